"""Smooth splines that continue tamely beyond their range."""

from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..._runtime import checks
from ..._runtime.batching import lookup
from ..._runtime.precision import AnyArray, is_traced
from .base import AbstractBasis, Stack, frozen
from .pieces import Pieces


class BSpline(AbstractBasis):
    """B-splines of `degree` on `intervals` equal pieces of [r_min, r_max], or on `knots`.

    Below the first knot φ keeps its value there, so the force r·φ falls linearly to
    zero. Above the last knot the force keeps its value, so speeds stay bounded.

    Args:
        degree: 1 gives hat functions, 3 cubic splines.
        intervals: There are `intervals + degree` functions.
        r_max: The last knot. `None` takes the largest distance seen.
        r_min: The first knot.
        knots: Increasing knots, both ends included, in place of the three above.
        beyond: `"constant"` keeps the function itself constant above the last knot. That is
            for a variable that is not a distance, and its `knots` may be negative.
    """

    _is_static: ClassVar[bool] = True
    degree: int = eqx.field(static=True)
    intervals: int = eqx.field(static=True)
    uniform: bool = eqx.field(static=True)
    r_min: Float[AnyArray, ""]
    knots: Float[AnyArray, " intervals+1"] | None
    beyond: str = eqx.field(static=True)

    def __init__(
        self,
        degree: int = 3,
        intervals: int = 16,
        r_max: Float[ArrayLike, ""] | None = None,
        *,
        r_min: float = 0.0,
        knots: Float[ArrayLike, " n"] | Sequence[float] | None = None,
        beyond: str = "force",
    ) -> None:
        checks.one_of("beyond", beyond, ("force", "constant"))
        self.beyond = beyond
        self.degree = checks.whole_number("degree", degree, 0)
        self.uniform = knots is None
        if knots is None:
            self.intervals = checks.whole_number("intervals", intervals, 1, 10**6)
            self.r_min = np.asarray(checks.positive("r_min", r_min, or_zero=True))
            if r_max is not None:
                r_max = checks.positive_leaf("r_max", r_max)
                xp = jnp if is_traced(r_max) else np
                knots = xp.linspace(float(r_min), r_max, self.intervals + 1, dtype=float)
        else:
            if r_max is not None or r_min != 0:
                raise ValueError("Give `knots`, or `r_min` and `r_max`; got both.")
            knots = checks.float_array("knots", knots)
            if knots.ndim != 1 or len(knots) < 2:
                raise ValueError(f"`knots` must have shape (n,) with n ≥ 2, got {knots.shape}.")
            self.intervals, self.r_min = len(knots) - 1, knots[0, ...]
        self.knots = knots
        if knots is not None and not is_traced(knots):
            values = np.asarray(knots)
            if (values[0] < 0 and beyond == "force") or not np.all(np.diff(values) > 0):
                raise ValueError(
                    "The knots must be 0 or more and strictly increasing, with `r_max` "
                    f"above `r_min`; got {np.array2string(values, threshold=8)}."
                )

    @property
    def size(self) -> int:
        return self.intervals + self.degree

    @property
    def width(self) -> int:
        return self.degree + 1

    @property
    def has_range(self) -> bool:
        return self.knots is not None

    def with_range(self, r_max: Float[ArrayLike, ""]) -> "BSpline":
        if self.has_range:
            return self
        r_min = 0.0 if is_traced(self.r_min) else float(self.r_min)
        return BSpline(self.degree, self.intervals, r_max, r_min=r_min, beyond=self.beyond)

    def local(self, r: Float[Array, " *n"]) -> tuple[Int[Array, " *n"], Float[Array, "width *n"]]:
        return _Splines(frozen(self.knots, r)[None], *self._form).local(0, r)

    @property
    def _form(self) -> tuple[int, bool, str]:
        return self.degree, self.uniform, self.beyond

    @classmethod
    def _stacked(cls, bases: Sequence[Self]) -> Stack | None:
        if cls is not BSpline or len({(b.intervals, b._form) for b in bases}) > 1:
            return None
        knots: list[AnyArray] = [basis.knots for basis in bases]
        return _Splines(jnp.stack(knots) if is_traced(knots) else np.stack(knots), *bases[0]._form)

    def _pieces(self) -> Pieces:
        knots = np.asarray(self.knots, float)
        beyond = np.zeros((1, self.width, self.width))
        beyond[0, 0, -1] = 1
        polynomials = np.concatenate([_polynomials(knots, self.degree), beyond])
        cells = np.minimum(np.arange(self.intervals + 1), self.intervals - 1)
        decays = self.beyond == "force"
        return Pieces(knots, self.uniform, cells, polynomials, closed=False, decays=decays)

    def column_scales(self, diagonal: Float[Array, " size"]) -> Float[Array, " size"]:
        # A function that the data barely touch must not get a huge coefficient.
        padded = jnp.pad(diagonal, 1)
        return jnp.maximum(diagonal, jnp.maximum(padded[2:], padded[:-2]))


def _polynomials(knots: Float[np.ndarray, " n+1"], p: int) -> Float[np.ndarray, "n p+1 p+1"]:
    """The Cox-de Boor recurrence on each interval, carried out on the coefficients of powers."""
    n, lengths = len(knots) - 1, np.diff(knots)
    padded = np.r_[[knots[0]] * p, knots, [knots[-1]] * p]
    values = np.zeros((n, p + 1, p + 1))
    values[:, 0, 0] = 1
    for degree in range(p):
        below, values = values, np.zeros_like(values)
        for j in range(degree + 1):
            start, end = (padded[p + step :][:n] for step in (j - degree, j + 1))
            share = below[:, :, j] / (end - start)[:, None]
            raised = np.roll(share, 1, 1) * lengths[:, None]
            values[:, :, j] += share * (end - knots[:-1])[:, None] - raised
            values[:, :, j + 1] += share * (knots[:-1] - start)[:, None] + raised
    return values


class _Splines(Stack):
    """B-splines that differ only in where their knots are."""

    knots: Float[AnyArray, "bases m"]
    degree: int = eqx.field(static=True)
    uniform: bool = eqx.field(static=True)
    beyond: str = eqx.field(static=True)

    def local(
        self, which: Int[Array, " *n"] | int, r: Float[Array, " *n"]
    ) -> tuple[Int[Array, " *n"], Float[Array, "width *n"]]:
        knots, p = frozen(self.knots, r), self.degree
        intervals = knots.shape[1] - 1
        low, high = _own(knots[:, :1], which, 0), _own(knots[:, -1:], which, 0)
        past = r > high
        tail = high / jnp.where(past, r, high) if self.beyond == "force" else jnp.ones_like(r)
        r = jnp.where(past, high, jnp.where(r < low, low, r))
        if self.uniform:
            # In units of an interval the knots are whole numbers. With nothing to look up,
            # XLA vectorises the recurrence.
            r = (r - low) * (intervals / (high - low))
            start = jax.lax.stop_gradient(jnp.clip(jnp.floor(r), 0, intervals - 1))
            cell = jnp.clip(start.astype(np.int32), 0, intervals - 1)

            def knot(step: int) -> Array:
                return jnp.clip(start + step, 0, intervals)

            def over_span(step: int, length: int) -> Array:
                return 1 / (knot(step + length) - knot(step))
        else:
            cell = _bisect(knots, which, r)
            padded = jnp.pad(knots, ((0, 0), (p, p)), mode="edge")

            def knot(step: int) -> Array:
                return _own(padded, which, cell + p + step)

            def over_span(step: int, length: int) -> Array:
                return _own(1 / (padded[:, length:] - padded[:, :-length]), which, cell + p + step)

        # The Cox-de Boor recurrence, on the knots with their ends repeated. Steps count from
        # the knot at which the cell starts.
        below = [r - knot(-j) for j in range(p)]
        above = [knot(1 + j) - r for j in range(p)]
        values = [tail]
        for n in range(p):
            shares = [values[j] * over_span(j - n, n + 1) for j in range(n + 1)]
            falling = [above[j] * shares[j] for j in range(n + 1)]
            rising = [below[n - j] * shares[j] for j in range(n + 1)]
            middle = [a + b for a, b in zip(falling[1:], rising, strict=False)]
            values = [falling[0], *middle, rising[-1]]
        return cell, jnp.stack(values)


def _own(
    table: Float[Array, "bases m"], which: Int[Array, " *n"] | int, index: Int[Array, " *n"] | int
) -> Float[Array, " *n"]:
    """`table[which, index]`, as one flat look-up."""
    place = index if len(table) == 1 else which * table.shape[1] + index
    return table.ravel()[place] if isinstance(place, int) else lookup(table.ravel(), place)


def _bisect(
    knots: Float[Array, "bases m"], which: Int[Array, " *n"] | int, r: Float[Array, " *n"]
) -> Int[Array, " *n"]:
    """The interval of each r, by a branch-free binary search."""
    intervals = knots.shape[1] - 1
    levels = (intervals - 1).bit_length()
    starts = jnp.pad(knots[:, :-1], ((0, 0), (0, 2**levels - intervals)), constant_values=np.inf)
    cell = jnp.zeros(r.shape, np.int32)
    for level in reversed(range(levels)):
        probe = cell + 2**level
        cell = jnp.where(_own(starts, which, probe) <= r, probe, cell)
    return cell
