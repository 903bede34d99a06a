"""What `fit` returns."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float
from scipy.interpolate import BSpline as SciPySpline
from scipy.special import stdtrit

from .._model.bases.base import AbstractBasis, BasisKernel
from .._model.bases.bspline import BSpline
from .._model.bases.functions import FunctionBasis
from .._model.systems import AbstractSystem
from .._runtime import checks
from .._runtime.precision import in_double
from .distances import DistanceDistribution
from .layout import ALIGNMENT, DISTANCE, PROPULSION
from .specification import type_index


class FitWarning(UserWarning):
    """A reason not to trust a fit. The same text is in `Fit.warnings`."""


def percent(share: float) -> str:
    return "over 100%" if share > 0.995 else f"{100 * share:.2g}%"


def design(basis: AbstractBasis, r: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n size"]:
    """`basis(r)` in float64. SciPy does splines, as JAX would compile for every length."""
    if not isinstance(basis, BSpline):
        padded = np.resize(r, 2 ** max(8, (len(r) - 1).bit_length()))
        return np.asarray(in_double(basis)(padded))[: len(r)]
    knots = np.asarray(basis.knots, float)
    splines = SciPySpline(np.pad(knots, basis.degree, "edge"), np.eye(basis.size), basis.degree)
    return splines(r.clip(knots[0], knots[-1])) * (knots[-1] / np.maximum(r, knots[-1]))[:, None]


class KernelEstimate(eqx.Module):
    """One learned function, and what the data say about it.

    Attributes:
        kind: `"distance"`, `"alignment"` or `"propulsion"`.
        receiver: The type acted on.
        sender: The type that acts; for propulsion, the receiver again.
        kernel: The function itself.
        observed: The smallest and largest distance (or speed) in the data.
        empty: How many of its basis functions no data reach.
        covariance: Of the coefficients, if the fit was validated.
        groups: How many independent groups the covariance rests on.
        uncertainty: The standard error over the size of the force, both in L²(ρ).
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

    def label(self, names: Sequence[str]) -> str:
        if len(names) == 1:
            return "propulsion" if self.kind == PROPULSION else f"{self.kind} kernel"
        if self.kind == PROPULSION:
            return f"propulsion of {names[self.receiver]}"
        what = "effect" if self.kind == DISTANCE else "alignment effect"
        return f"{what} of {names[self.sender]} on {names[self.receiver]}"

    def own_coefficients(self) -> list[float] | None:
        """The coefficients, if they multiply the user's own functions and so mean something."""
        own = isinstance(self.kernel.basis, FunctionBasis)
        return np.asarray(self.kernel.coefficients).tolist() if own else None

    def band(self, r: Any, *, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of a pointwise confidence band for the kernel."""
        if not 0 < checks.positive("level", level) < 1:
            raise ValueError(f"`level` must lie between 0 and 1, got {level!r}.")
        if self.covariance is None:
            raise ValueError(
                "This kernel has no band: fit with `validate=True`, on data that can be "
                "split into two groups or more."
            )
        r = np.asarray(r, float)
        values = design(self.kernel.basis, r.ravel())
        centre = values @ np.asarray(self.kernel.coefficients)
        error = np.sqrt(np.maximum(np.sum(values @ self.covariance * values, 1), 0))
        error *= stdtrit(self.groups - 1, (1 + level) / 2)
        return (centre - error).reshape(r.shape), (centre + error).reshape(r.shape)


class Fit(eqx.Module):
    """A learned law, and how far to trust it. `print` gives a summary.

    Attributes:
        system: The law.
        type_names: A name for each type.
        estimates: Each learned kernel, with its observed range and band.
        distances: The distribution of distances in the data.
        r2: For each type, the share of the squared rates that is predicted in data held
            out from the fit. NaN if not validated.
        coercivity: For each type, the coercivity constant over a few broad shapes of
            each kernel. NaN if not validated.
        noise: The standard deviation of white noise found in the positions.
        unknowns: How many coefficients there are.
        rank: How many of them the data determine; `None` for a penalised fit.
        choices: What was chosen, in words.
        warnings: Reasons for doubt, in words.
    """

    system: AbstractSystem
    type_names: tuple[str, ...]
    estimates: tuple[KernelEstimate, ...]
    distances: DistanceDistribution
    r2: Float[np.ndarray, " K"]
    coercivity: Float[np.ndarray, " K"]
    noise: float
    unknowns: int
    rank: int | None
    choices: dict[str, str]
    warnings: tuple[str, ...]

    def estimate(
        self, k: int | str = 0, l: int | str | None = None, *, kind: str = DISTANCE
    ) -> KernelEstimate:
        """The effect of type l on type k, each given by number or name; l defaults to k."""
        checks.one_of("kind", kind, (DISTANCE, ALIGNMENT, PROPULSION))
        k = type_index("k", k, self.type_names)
        l = k if l is None else type_index("l", l, self.type_names)
        for estimate in self.estimates:
            if (estimate.kind, estimate.receiver, estimate.sender) == (kind, k, l):
                return estimate
        raise ValueError(
            f"No {kind} kernel was learned for the pair {(k, l)}: it is fixed or absent, "
            "or there are no such pairs of agents."
        )

    def band(
        self, k: int | str, l: int | str, r: Any, *, level: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray]:
        """Short for `estimate(k, l).band(r)`."""
        return self.estimate(k, l).band(r, level=level)

    def __str__(self) -> str:
        names, system = self.type_names, self.system
        diffusion = getattr(system, "diffusion", None)
        kind = ("First", "Second")[system.order - 1] + "-order"
        lines = [f"{kind}{'' if diffusion is None else ' stochastic'} law", "Kernels"]
        labels = [estimate.label(names) for estimate in self.estimates]
        for label, estimate in zip(labels, self.estimates, strict=True):
            low, high = estimate.observed
            text = "never seen" if np.isnan(low) else f"seen from {low:.3g} to {high:.3g}"
            if np.isfinite(estimate.uncertainty):
                text += f", uncertain by {percent(estimate.uncertainty)}"
            if coefficients := estimate.own_coefficients():
                text += f", coefficients {', '.join(f'{c:.8g}' for c in coefficients)}"
            lines.append(f"  {label:<{max(map(len, labels))}}  {text}")
        facts = {"held-out R²": self.r2, "coercivity": self.coercivity, "diffusion": diffusion}
        shown = []
        for k, name in enumerate(names):
            parts = [
                f"{what} {values[k]:.3g}"
                for what, values in facts.items()
                if values is not None and not np.isnan(values[k])
            ]
            if system.drift is not None:
                parts.append(f"drift ({', '.join(f'{v:.3g}' for v in system.drift[k])})")
            if parts:
                shown.append(f"  {name:<{max(map(len, names))}}  {', '.join(parts)}")
        lines += ["Types", *shown] if shown else []
        lines += ["Choices", *(f"  {what}: {text}" for what, text in self.choices.items())]
        lines += ["Warnings", *(f"  {text}" for text in self.warnings)] if self.warnings else []
        return "\n".join(lines)

    def __repr__(self) -> str:
        return str(self)
