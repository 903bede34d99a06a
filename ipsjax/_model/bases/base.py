"""What a basis must provide, and the kernels that it spans."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._runtime import checks
from ..._runtime.precision import AnyArray, like
from ..kernels import AbstractKernel


class AbstractBasis(eqx.Module):
    """Functions ψ_0 … ψ_{size − 1} of r, at most `width` of them non-zero at any r.

    Assembly touches only those, so its cost follows `width` and not `size`.
    """

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @property
    @abc.abstractmethod
    def width(self) -> int: ...

    @property
    def stride(self) -> int:
        """A number that divides every index that `local` returns."""
        return 1

    @abc.abstractmethod
    def local(self, r: Float[Array, " *n"]) -> tuple[Int[Array, " *n"], Float[Array, "width *n"]]:
        """The index p of the first live function, and ψ_p(r) … ψ_{p + width − 1}(r).

        Values and gradients must be finite at r = 0.
        """

    @property
    def has_range(self) -> bool:
        """False if the basis is waiting to be told the largest distance."""
        return True

    def with_range(self, r_max: Any) -> "AbstractBasis":
        """This basis, with `r_max` filled in if it was left open."""
        return self

    def column_scales(self, diagonal: Float[Array, " size"]) -> Float[Array, " size"]:
        """The squared sizes by which the solver equilibrates the columns.

        Where the data do not fix the coefficients, it picks the smallest in this metric.
        """
        return diagonal

    def __call__(self, r: Any) -> Float[Array, "*n size"]:
        """Every basis function at `r`."""
        r = jnp.asarray(r, float)
        first, values = self.local(r.ravel())
        columns = first[None] + np.arange(self.width, dtype=np.int32)[:, None]
        rows = np.arange(r.size, dtype=np.int32)[None]
        table = jnp.zeros((r.size, self.size), r.dtype).at[rows, columns].set(values)
        return table.reshape(*r.shape, self.size)


class BasisKernel(AbstractKernel):
    """φ(r) = Σ_p coefficients[p] · ψ_p(r): what `fit` learns."""

    regular: ClassVar[bool] = True
    fixed: ClassVar[tuple[str, ...]] = ("basis",)
    basis: AbstractBasis
    coefficients: Float[AnyArray, " size"]

    def __init__(self, basis: AbstractBasis, coefficients: Any) -> None:
        checks.instance("basis", basis, AbstractBasis, "a basis such as BSpline")
        self.basis = basis
        self.coefficients = checks.float_array("coefficients", coefficients)
        if not basis.has_range:
            raise ValueError("`basis` must have a fixed range, got r_max=None.")
        if self.coefficients.shape != (basis.size,):
            raise ValueError(
                f"`coefficients` must have shape ({basis.size},), one for each basis "
                f"function, got {self.coefficients.shape}."
            )

    def evaluate(self, r: Float[Array, " *n"]) -> Float[Array, " *n"]:
        first, values = self.basis.local(r)
        coefficients = like(self.coefficients, r)
        terms = (values[a] * lookup(coefficients, first + a) for a in range(len(values)))
        return sum(terms, jnp.zeros_like(r))


def lookup(table: Array, index: Any) -> Array:
    """`table[index]` for indices known to be in range, without the checks."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def frozen(x: Any, r: Array) -> Array:
    """A basis's own array, which is never a parameter, in the dtype of `r`."""
    return jax.lax.stop_gradient(like(x, r))
