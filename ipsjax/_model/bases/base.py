"""What a basis must provide, and the kernels that it spans."""

import abc
import functools
import math
from collections.abc import Sequence
from typing import ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..._runtime import checks
from ..._runtime.batching import lookup
from ..._runtime.fingerprints import Probe, Shape
from ..._runtime.precision import AnyArray, like
from ..._runtime.static import Static, with_static_shown
from ..kernels import AbstractKernel
from .pieces import MOST_DEGREE, Pieces

_Tree = TypeVar("_Tree")


class AbstractBasis(eqx.Module):
    """Functions ψ_0 … ψ_{size − 1} of r, at most `width` of them non-zero at any r.

    Assembly touches only those, so its cost follows `width` and not `size`.
    """

    _is_static: ClassVar[bool] = False
    """Whether its arrays are never parameters, so that a kernel keeps them out of its leaves."""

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

    def with_range(self, r_max: Float[ArrayLike, ""]) -> "AbstractBasis":
        """This basis, with `r_max` filled in if it was left open."""
        return self

    def column_scales(self, diagonal: Float[Array, " size"]) -> Float[Array, " size"]:
        """The squared sizes by which the solver equilibrates the columns.

        Where the data do not fix the coefficients, it picks the smallest in this metric.
        """
        return diagonal

    @classmethod
    def _stacked(cls, bases: Sequence[Self]) -> "Stack | None":
        """Several bases as one table in which each r picks its own, if they allow it."""
        return None

    def _probes(self, shapes: Sequence[Shape]) -> list[Probe]:
        return [(lambda basis, r: basis.local(r), (self, np.ones(1)))]

    def _pieces(self) -> Pieces | None:
        return None

    def __call__(self, r: Float[ArrayLike, " *n"]) -> Float[Array, "*n size"]:
        """Every basis function at `r`."""
        r = jnp.asarray(r, float)
        first, values = _local(self, r.ravel())
        columns = first[None] + np.arange(self.width, dtype=np.int32)[:, None]
        rows = np.arange(r.size, dtype=np.int32)[None]
        table = jnp.zeros((r.size, self.size), r.dtype).at[rows, columns].set(values)
        return table.reshape(*r.shape, self.size)


class Stack(eqx.Module):
    """Bases of one form, evaluated together at a cost that does not grow with their number."""

    @abc.abstractmethod
    def local(
        self, which: Int[Array, " *n"], r: Float[Array, " *n"]
    ) -> tuple[Int[Array, " *n"], Float[Array, "width *n"]]:
        """`bases[which].local(r)`, for each element."""


class ProductBasis(eqx.Module):
    """Functions of several variables: every product of one function from each factor.

    ```python
    axis = ips.BSpline(3, knots=np.linspace(-4, 4, 9), beyond="constant")
    plane = ips.ProductBasis(axis, axis)  # 121 functions of (x, y)
    ```
    """

    factors: tuple[AbstractBasis, ...]

    def __init__(self, *factors: AbstractBasis) -> None:
        for factor in factors:
            checks.instance("factors", factor, AbstractBasis, "bases such as BSpline")
        self.factors = factors

    @property
    def size(self) -> int:
        return math.prod(factor.size for factor in self.factors)

    @property
    def width(self) -> int:
        """The last factor's functions are neighbours among the columns, and form a window."""
        return self.factors[-1].width if self.factors else 1

    @property
    def stride(self) -> int:
        return self.width if self.factors and self.factors[-1].size == self.width else 1

    @property
    def has_range(self) -> bool:
        return all(factor.has_range for factor in self.factors)

    def column_scales(self, diagonal: Float[Array, " size"]) -> Float[Array, " size"]:
        """As in `AbstractBasis`, along each factor in turn."""
        scales = diagonal.reshape([factor.size for factor in self.factors])
        for axis, factor in enumerate(self.factors):
            scales = jnp.apply_along_axis(factor.column_scales, axis, scales)
        return scales.ravel()


Basis = AbstractBasis | ProductBasis


def factors_of(basis: Basis) -> tuple[AbstractBasis, ...]:
    return basis.factors if isinstance(basis, ProductBasis) else (basis,)


def pieces_of(basis: Basis | None) -> Pieces | None:
    """Its form for the compiled loops. A subclass has none: it may evaluate in another way."""
    if type(basis) is ProductBasis and not basis.factors:
        return Pieces(np.arange(2.0), True, np.zeros(2, int), np.ones((2, 1, 1)), True, False)
    if not isinstance(basis, AbstractBasis) or "_pieces" not in vars(type(basis)):
        return None
    return basis._pieces() if basis.width <= MOST_DEGREE + 1 else None


def check_arguments(basis: Basis, count: int) -> None:
    if count != len(factors_of(basis)):
        raise ValueError(f"This function takes {len(factors_of(basis))} arguments, got {count}.")


def window_count(basis: Basis) -> int:
    return math.prod(factor.width for factor in factors_of(basis)[:-1])


def _local(
    basis: AbstractBasis, r: Float[Array, " *n"]
) -> tuple[Int[Array, " *n"], Float[Array, "width *n"]]:
    """`basis.local(r)`, checked, since the basis may be a user's."""
    first, values = map(jnp.asarray, basis.local(r))
    fits = first.shape in ((), r.shape) and values.shape == (basis.width, *r.shape)
    if not fits or not jnp.issubdtype(first.dtype, jnp.integer):
        raise ValueError(
            f"`{type(basis).__name__}.local` must return integers shaped like r, and values with "
            f"the {basis.width} functions on the first axis. For r of shape {r.shape} it gave "
            f"{first.dtype} of shape {first.shape}, and values of shape {values.shape}."
        )
    return jnp.broadcast_to(first, r.shape).astype(np.int32), like(values, r)


def windows(
    basis: Basis, arguments: Sequence[Float[Array, " *n"]], like_this: Float[Array, " *n"]
) -> tuple[Int[Array, "windows *n"], Float[Array, "width windows *n"]]:
    """The functions that are not 0, as runs of `width` columns: where each starts, and values."""
    if not factors_of(basis):
        return jnp.zeros((1, *like_this.shape), np.int32), jnp.ones_like(like_this)[None, None]
    *outer, (last, argument) = zip(factors_of(basis), arguments, strict=True)
    first, values = _local(last, argument)
    starts, scaled, step = [first], [values], last.size
    for factor, argument in reversed(outer):
        first, values = _local(factor, argument)
        places = range(factor.width)
        starts = [start + (first + a) * step for a in places for start in starts]
        scaled = [window * values[a][None] for a in places for window in scaled]
        step *= factor.size
    return jnp.stack(starts), jnp.stack(scaled, 1)


def _held(basis: Basis) -> Basis | Static[Basis]:
    is_static = all(factor._is_static for factor in factors_of(basis))
    return Static(basis) if is_static else basis


class BasisKernel(AbstractKernel):
    """φ(r) = Σ_p coefficients[p] · ψ_p(r): what `fit` learns.

    In a `ProductBasis` it takes an argument for each factor. The knots and range of a built-in
    basis are not among its leaves, so no optimiser moves them; see `knots_as_leaves`.
    """

    regular: ClassVar[bool] = True
    fixed: ClassVar[tuple[str, ...]] = ("_basis",)
    _basis: Basis | Static[Basis] = eqx.field(converter=_held)
    coefficients: Float[AnyArray, " size"]

    def __init__(self, basis: Basis, coefficients: ArrayLike) -> None:
        checks.instance("basis", basis, Basis, "a basis such as BSpline")
        self._basis = basis
        self.coefficients = checks.float_array("coefficients", coefficients)
        if not basis.has_range:
            raise ValueError("`basis` must have a fixed range, got r_max=None.")
        if self.coefficients.shape != (basis.size,):
            raise ValueError(
                f"`coefficients` must have shape ({basis.size},), one for each basis "
                f"function, got {self.coefficients.shape}."
            )

    @property
    def basis(self) -> Basis:
        return self._basis.value if isinstance(self._basis, Static) else self._basis

    def evaluate(self, r: Float[Array, " *n"], *others: Float[Array, " *n"]) -> Float[Array, " *n"]:
        check_arguments(self.basis, 1 + len(others))
        first, values = windows(self.basis, (r, *others), r)
        coefficients = like(self.coefficients, r)
        terms = (values[a] * lookup(coefficients, first + a) for a in range(len(values)))
        return functools.reduce(jnp.add, terms).sum(0)


def knots_as_leaves(tree: _Tree) -> _Tree:
    """The same kernels or systems, with their knots and ranges among the pytree's leaves.

    Those with different knots can then be stacked, `eqx.tree_at` reaches the knots, and
    `eqx.tree_serialise_leaves` keeps them. Do not train the result: weight decay would move them.

    ```python
    kernels = [ips.BasisKernel(ips.BSpline(1, 1, end), [0.0, 1.0]) for end in (1.0, 2.0)]
    stacked = jax.tree.map(lambda *a: jnp.stack(a), *ips.knots_as_leaves(kernels))
    assert np.allclose(jax.vmap(lambda kernel: kernel(0.5))(stacked), [0.5, 0.25])
    ```
    """
    return with_static_shown(tree)


def pieces_in(kernel: object) -> Pieces | None:
    """`pieces_of` a kernel's basis. The loops would read beyond coefficients that are too few."""
    fits = type(kernel) is BasisKernel and kernel.coefficients.shape == (kernel.basis.size,)
    return pieces_of(kernel.basis) if isinstance(kernel, BasisKernel) and fits else None


def frozen(x: ArrayLike | None, r: Array) -> Array:
    """A basis's own array, which is never a parameter, in the dtype of `r`."""
    return jax.lax.stop_gradient(like(x, r))
