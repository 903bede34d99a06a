"""What `fit` returns."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from .._model.systems import AbstractSystem
from .._runtime.providers import provider
from .coverage import Coverage
from .distances import DistanceDistribution
from .estimates import KernelEstimate, wording_of
from .findings import Findings, Response
from .repairs import Repairs
from .specification import type_index

if TYPE_CHECKING:
    import pandas as pd


class FitWarning(UserWarning):
    """A reason not to trust a fit. The same text is in `Fit.warnings`."""


def warning_lines(warnings: tuple[str, ...]) -> list[str]:
    return ["Warnings", *(f"  {text}" for text in warnings)] if warnings else []


def percent(share: float) -> str:
    return "over 100%" if share > 0.995 else f"{100 * share:.2g}%"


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
        repairs: The stray points, swaps and gaps that were mended, counted and listed.
        noise_error: The standard error of `noise`, if the filter found it.
        diffusion_error: Likewise, of each type's diffusion constant.
        failed_checks: What the residuals showed that the law cannot explain: `"position"`,
            `"together"` or `"time"`. The bands then say too little.
        interacts: Whether the agents were shown to affect each other. `None` unless the law
            comes from `discover`.
        findings: How `discover` chose the law, and how well it forecasts; or `None`.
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
    _units: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())
    repairs: Repairs | None = None
    noise_error: float | None = None
    diffusion_error: Float[np.ndarray, " K"] | None = None
    failed_checks: tuple[str, ...] = eqx.field(static=True, default=())
    interacts: bool | None = eqx.field(static=True, default=None)
    findings: Findings | None = None
    _response: Response | None = None
    """For a law that holds at a time scale, and not at each instant."""

    def estimate(
        self, k: int | str = 0, l: int | str | None = None, *, kind: str = "distance", part: int = 0
    ) -> KernelEstimate:
        """The effect of type l on type k, each given by number or name; l defaults to k.

        `kind` names the term, and `part` picks among its functions if it has several.
        """
        k = type_index("k", k, self.type_names)
        l = k if l is None else type_index("l", l, self.type_names)
        for found in self.estimates:
            if (found.kind, found.receiver, found.sender, found.part) == (kind, k, l, part):
                return found
        parts = {found.part for found in self.estimates if found.kind == kind}
        if part not in parts:
            learned = dict.fromkeys((found.kind, found.part) for found in self.estimates)
            listed = ", ".join(f"{name!r}" + f" (part {n})" * (n > 0) for name, n in learned)
            asked = f"{kind!r}" + f" (part {part})" * (part != 0)
            raise ValueError(f"`kind` must be one of those learned, {listed}; got {asked}.")
        raise ValueError(
            f"No {kind} kernel was learned for the pair {(k, l)}: it is fixed or absent, "
            "or there are no such pairs of agents."
        )

    def band(
        self, k: int | str, l: int | str, r: ArrayLike, *, level: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray]:
        """Short for `estimate(k, l).band(r)`."""
        return self.estimate(k, l).band(r, level=level)

    def to_dataframe(self) -> "pd.DataFrame":
        """Each learned function where the data reach, with its 95% band.

        The columns are those of the commands' `kernels.csv`.
        """
        return table_of(self, str)

    def _repr_html_(self) -> str:
        return provider("notebook").fit_html(self)

    def __str__(self) -> str:
        names, system = self.type_names, self.system
        diffusion = getattr(system, "diffusion", None)
        kind = ("First", "Second")[system.order - 1] + "-order"
        lines = [f"{kind}{'' if diffusion is None else ' stochastic'} law"]
        lines += ["Kernels"] if self.estimates else []
        labels = [estimate.label(names) for estimate in self.estimates]
        for label, estimate in zip(labels, self.estimates, strict=True):
            text = "never seen" if np.isnan(estimate.observed[0]) else f"seen {extent(estimate)}"
            if np.isfinite(estimate.uncertainty):
                text += f", uncertain by {uncertain_by(self, estimate)}"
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
            if self.diffusion_error is not None:
                parts[-1] += f" ± {self.diffusion_error[k]:.2g}"
            if system.drift is not None:
                parts.append(f"drift ({', '.join(f'{v:.3g}' for v in system.drift[k])})")
            if parts:
                shown.append(f"  {name:<{max(map(len, names))}}  {', '.join(parts)}")
        lines += ["Types", *shown] if shown else []
        lines += [] if self.findings is None else self.findings.lines()
        lines += ["Choices", *(f"  {what}: {text}" for what, text in self.choices.items())]
        lines += warning_lines(self.warnings)
        return "\n".join(lines)

    def __repr__(self) -> str:
        return str(self)


def uncertain_by(fit: Fit, estimate: KernelEstimate) -> str:
    text = percent(estimate.uncertainty)
    return f"{text} or more" if fit.failed_checks and not text.startswith("over") else text


def extent(estimate: KernelEstimate) -> str:
    """The range of each of its arguments in the data, in words."""
    if (coverage := estimate._coverage) is None or len(coverage.low) == 1:
        return "from {:.3g} to {:.3g}".format(*estimate.observed)
    ends = zip(coverage.low, coverage.high, strict=True)
    return "over " + " × ".join(f"[{low:.3g}, {high:.3g}]" for low, high in ends)


def coverage_of(fit: Fit, estimate: KernelEstimate) -> Coverage | None:
    """`None` only for a propulsion that was saved in version 1, which did not keep it."""
    if estimate._coverage is None and wording_of(estimate).effect is not None:
        return Coverage.of_distance(fit.distances, estimate.receiver, estimate.sender)
    return estimate._coverage


def table_of(fit: Fit, text: Callable[[str], str]) -> "pd.DataFrame":
    # Here, so that a fit does not wait for pandas to be imported.
    from .table import function_table

    functions = [(estimate, coverage_of(fit, estimate)) for estimate in fit.estimates]
    return function_table(functions, fit.type_names, text)
