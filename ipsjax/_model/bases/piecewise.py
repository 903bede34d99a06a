"""The paper's space."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..._runtime import checks
from ..._runtime.precision import AnyArray, like
from .base import AbstractBasis, frozen
from .pieces import Pieces


class PiecewisePolynomial(AbstractBasis):
    """Discontinuous polynomials on a uniform partition of [0, r_max]; 0 beyond it.

    Each interval carries the Legendre polynomials up to `degree`, so there are
    `intervals * (degree + 1)` functions. `r_max=None` takes the largest distance seen.
    """

    _is_static: ClassVar[bool] = True
    degree: int = eqx.field(static=True)
    intervals: int = eqx.field(static=True)
    r_max: Float[AnyArray, ""] | None

    def __init__(
        self, degree: int, intervals: int, r_max: Float[ArrayLike, ""] | None = None
    ) -> None:
        self.degree = checks.whole_number("degree", degree, 0)
        self.intervals = checks.whole_number("intervals", intervals)
        self.r_max = None if r_max is None else checks.positive_leaf("r_max", r_max)

    @property
    def size(self) -> int:
        return self.intervals * self.width

    @property
    def width(self) -> int:
        return self.degree + 1

    @property
    def stride(self) -> int:
        return self.width

    @property
    def has_range(self) -> bool:
        return self.r_max is not None

    def with_range(self, r_max: Float[ArrayLike, ""]) -> "PiecewisePolynomial":
        if self.has_range:
            return self
        return PiecewisePolynomial(self.degree, self.intervals, r_max)

    def local(self, r: Float[Array, " *n"]) -> tuple[Int[Array, " *n"], Float[Array, "width *n"]]:
        r_max = frozen(self.r_max, r)
        inside = r <= r_max
        place = jnp.where(inside, r, r_max) * (self.intervals / r_max)
        cell = jnp.clip(place.astype(np.int32), 0, self.intervals - 1)
        s = 2 * (place - like(cell, r)) - 1
        legendre = [like(inside, r), jnp.where(inside, s, 0)]
        for n in range(1, self.degree):
            legendre.append(((2 * n + 1) * s * legendre[n] - n * legendre[n - 1]) / (n + 1))
        return cell * self.width, jnp.stack(legendre[: self.width])

    def _pieces(self) -> Pieces:
        powers = range(self.width)
        polynomials = np.zeros((self.intervals + 1, self.width, self.width))
        # The shifted Legendre polynomials.
        polynomials[:-1] = [
            [(-1) ** (n + m) * math.comb(n, m) * math.comb(n + m, m) for n in powers]
            for m in powers
        ]
        edges = np.linspace(0, np.asarray(self.r_max, float), self.intervals + 1)
        cells = np.minimum(np.arange(self.intervals + 1), self.intervals - 1)
        return Pieces(edges, True, cells * self.width, polynomials, closed=True, decays=False)

    def column_scales(self, diagonal: Float[Array, " size"]) -> Float[Array, " size"]:
        # One scale an interval: a lone sample near its midpoint must not get a huge slope.
        return jnp.repeat(diagonal.reshape(-1, self.width).max(1), self.width)
