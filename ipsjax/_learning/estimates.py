"""One learned function, with its band."""

import functools
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.interpolate import BSpline as SciPySpline
from scipy.special import stdtrit

from .._model.bases.base import AbstractBasis, Basis, BasisKernel, check_arguments, factors_of
from .._model.bases.bspline import BSpline
from .._model.bases.functions import FunctionBasis
from .._model.systems import HOUSED
from .._model.terms.base import Wording
from .._runtime import checks
from .._runtime.precision import in_double
from .coverage import Coverage
from .layout import Key
from .metric import Metric

# Arguments are padded to a power of two, and to at least this, so that few lengths compile.
_FEWEST_PADDED = 256


def design(basis: Basis, *arguments: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n size"]:
    """Every basis function at the `arguments`, in float64."""
    check_arguments(basis, len(arguments))

    def by_row(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (a[:, :, None] * b[:, None]).reshape(len(a), a.shape[1] * b.shape[1])

    return functools.reduce(by_row, map(_of_one, factors_of(basis), arguments))


def _of_one(basis: AbstractBasis, r: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n size"]:
    """SciPy does splines, as JAX would compile for every length."""
    if not isinstance(basis, BSpline):
        padded = np.resize(r, max(_FEWEST_PADDED, 2 ** (len(r) - 1).bit_length()))
        return np.asarray(in_double(basis)(padded))[: len(r)]
    knots = np.asarray(basis.knots, float)
    splines = SciPySpline(np.pad(knots, basis.degree, "edge"), np.eye(basis.size), basis.degree)
    values = splines(r.clip(knots[0], knots[-1]))
    if basis.beyond == "force":
        values *= (knots[-1] / np.maximum(r, knots[-1]))[:, None]
    return values


class KernelEstimate(eqx.Module):
    """One learned function, and what the data say about it.

    Attributes:
        kind: The name of its term, such as `"distance"`, `"alignment"` or `"wall"`.
        receiver: The type acted on.
        sender: The type that acts; in a term with no sender, the receiver again.
        kernel: The function itself.
        observed: The smallest and largest value of its first argument in the data.
        empty: How many of its basis functions no data reach.
        covariance: Of the coefficients, if the fit was validated.
        groups: How many independent groups the covariance rests on.
        uncertainty: The standard error over the size of the force, both in L²(ρ).
        part: Which of its term's functions it is, such as a field's component.
    """

    kind: str = eqx.field(static=True)
    receiver: int = eqx.field(static=True)
    sender: int = eqx.field(static=True)
    kernel: BasisKernel
    observed: tuple[float, float]
    empty: int
    covariance: Float[np.ndarray, "size size"] | None = None
    groups: int = 0
    uncertainty: float = float("nan")
    part: int = eqx.field(static=True, default=0)
    _wording: Wording | None = None
    _coverage: Coverage | None = None
    """`None` for a function of distance alone, whose coverage is the fit's `distances`."""
    _metric: Metric | None = None
    """Of a function of one variable, if `fit` validated it."""

    def label(self, names: Sequence[str]) -> str:
        wording = wording_of(self)
        if len(names) == 1:
            return wording.title
        if wording.effect is None:
            return f"{wording.title} of {names[self.receiver]}"
        return f"{wording.effect} of {names[self.sender]} on {names[self.receiver]}"

    def own_coefficients(self) -> list[float] | None:
        """The coefficients, if they multiply the user's own functions and so mean something."""
        own = isinstance(self.kernel.basis, FunctionBasis)
        return np.asarray(self.kernel.coefficients).tolist() if own else None

    def band(
        self, r: ArrayLike, *others: ArrayLike, level: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of a pointwise confidence band for the kernel.

        A function of several variables takes them all, as arrays that broadcast together.
        """
        if not 0 < checks.positive("level", level) < 1:
            raise ValueError(f"`level` must lie between 0 and 1, got {level!r}.")
        if self.covariance is None:
            raise ValueError(
                "This kernel has no band: fit with `validate=True`, on data that can be "
                "split into two groups or more."
            )
        r, *rest = np.broadcast_arrays(*(np.asarray(a, float) for a in (r, *others)))
        values = design(self.kernel.basis, *map(np.ravel, (r, *rest)))
        centre = values @ np.asarray(self.kernel.coefficients)
        error = np.sqrt(np.maximum(np.sum(values @ self.covariance * values, 1), 0))
        error *= stdtrit(self.groups - 1, (1 + level) / 2)
        return (centre - error).reshape(r.shape), (centre + error).reshape(r.shape)


def wording_of(estimate: KernelEstimate) -> Wording:
    if estimate._wording is not None:
        return estimate._wording
    return next(kind for kind in HOUSED if kind.name == estimate.kind)().wording(0)


def key_of(estimate: KernelEstimate) -> Key:
    return Key(estimate.kind, estimate.receiver, estimate.sender, estimate.part)
