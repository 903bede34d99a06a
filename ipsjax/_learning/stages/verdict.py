"""Stage 7: bands, scores and warnings, gathered into a `Fit`."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._model.bases.base import AbstractBasis
from ..._model.terms.base import is_of_distance
from ..._model.trajectories import Trajectories
from ..._runtime.batching import one_blas_thread
from ..auto import assessment
from ..auto.estimator import Coverages, Search, Solved
from ..auto.motion import sampling_warnings
from ..derivatives.differences import FiniteDifference
from ..derivatives.names import has_rates
from ..estimates import KernelEstimate, wording_of
from ..filtering.scheme import Filtered
from ..layout import Key, Layout, function_in
from ..metric import Metric, metrics_of
from ..repairs import Repairs
from ..result import Fit, percent
from ..solve import merge
from .checking import advice, check_residuals
from .diagnosis import Diagnosis
from .placement import Placement
from .request import Request
from .solved import Solution
from .survey import Survey

_DIFFUSIVE = (
    "The paths look diffusive, like random walks, and the model has no noise in it. Fit a "
    "first-order law with `stochastic=True` (`--stochastic`) for an unbiased drift and a "
    "diffusion constant."
)
_KICKED = (
    "The velocities look like random walks, and the model has no noise in it. Fit with `order=2, "
    "stochastic=True` (`--order 2 --stochastic`), or friction and alignment come out near 0."
)
_NOISE_UNUSED = (
    "`noise` has no effect with this `basis` or `derivative`. Leave them out, or use "
    "`derivative='weak'`."
)
# Kernels shrink by about the share of the agents that are missing. Under this it goes unsaid.
_FEW_MISSING = 0.01


class Verdict(NamedTuple):
    fit: Fit
    urgent: list[str]
    """Those of its warnings that are about the data or the model, whatever the basis."""


def assess(
    first: Trajectories,
    repairs: Repairs,
    solution: Solution,
    placement: Placement,
    surveyed: Survey,
    diagnosis: Diagnosis,
    request: Request,
) -> Verdict:
    """`first` is the first piece of the data."""
    layout, _, search, pilot = placement
    names = first.type_names
    motion = diagnosis.motion
    scheme = solution.scheme
    r2, coercivity = np.full((2, len(names)), np.nan)
    if solution.solved is not None and pilot is not None:
        r2 = assessment.held_out_r2(solution.solved, solution.sums, len(names))
    with one_blas_thread():
        estimates = _estimates(layout, solution, surveyed.coverages, r2)
    unknowns = sum(block.size for block in layout.blocks())
    choices = {"rates": scheme.describe()}
    choices |= {c.name: c.describe() for c in layout.components if c.describe()}
    warnings = _gaps(estimates, names, unknowns, solution.rank)
    urgent = [*diagnosis.faults, *solution.warnings, *_of_gaps(repairs)]
    pattern = None
    if solution.solved is not None and pilot is not None:
        coercivity, relative = assessment.coarse_coercivity(
            layout, pilot, surveyed.coverages, surveyed.distances, request.resources
        )
        if pattern := check_residuals(layout, solution, r2, diagnosis.excerpt):
            warnings.append(advice(pattern, layout.order))
        noisy = scheme.smoother is not None
        warnings += assessment.trust_warnings(
            estimates, r2, relative, names, noisy, request.stochastic
        )
        if request.derivative is None:
            warnings += sampling_warnings(scheme, np.asarray(pilot.target))
        choices["validation"] = diagnosis.folds.describe()
        choices |= _spline_choices(solution.solved, search, names)
    if motion.noise > 0 and scheme.smoother is not None:
        choices["noise"] = f"{motion.noise:.3g} in each coordinate"
    if solution.noise is not None:
        error = "" if request.noise is not None else f" ± {solution.noise_error:.2g}"
        choices["noise"] = f"{solution.noise:.3g}{error} in each coordinate"
    elif request.noise and scheme.smoother is None and (request.derivative or not search.placed):
        urgent.append(_NOISE_UNUSED)
    if str(repairs):
        choices["mended"] = str(repairs)
    if not request.stochastic and not has_rates(first, layout.order):
        urgent += [_DIFFUSIVE] * motion.diffusive + [_KICKED] * motion.kicked
    if pattern is not None:
        # Not beyond the point at which a kernel would be called indistinguishable from zero.
        least = min(pattern.effect, assessment.VAGUE)
        estimates = tuple(
            dataclasses.replace(e, uncertainty=max(e.uncertainty, least)) for e in estimates
        )
    fit = Fit(
        solution.system,
        names,
        estimates,
        surveyed.distances,
        r2,
        coercivity,
        motion.noise if solution.noise is None else solution.noise,
        unknowns,
        solution.rank,
        choices,
        (*urgent, *warnings),
        first._units,
        repairs,
        solution.noise_error,
        solution.diffusion_error,
        () if pattern is None else (pattern.kind,),
    )
    return Verdict(fit, urgent)


def _of_gaps(repairs: Repairs) -> list[str]:
    share = repairs.unbridged / max(1, repairs.sightings + repairs.unbridged)
    if share < _FEW_MISSING:
        return []
    return [
        f"{percent(share)} of the points lie in gaps that were not filled in. If those agents "
        "were there, their pull is missing, and the kernels come out about that much too weak."
    ]


def _estimates(
    layout: Layout, solution: Solution, coverages: Coverages, r2: np.ndarray
) -> tuple[KernelEstimate, ...]:
    """Of every function that has an argument."""
    estimates = {}
    for index, block in enumerate(layout.blocks()):
        diagonal = np.zeros(block.size)
        for k, columns in block.columns.items():
            own = np.einsum("...ii->...i", solution.sums[k].half)[..., : len(columns)]
            diagonal[columns] += own.reshape(-1, len(columns)).sum(0)
        solved = solution.solved and solution.solved[index]
        covariance = _covariance(layout, solved, solution) if solved else None
        metrics = _metrics(layout, solved, solution) if solved else {}
        for key, span in block.spans.items():
            if (coverage := coverages.get(key)) is None:
                continue
            term = layout.term(key)
            found = KernelEstimate(
                key.kind,
                key.k,
                key.l,
                function_in(solution.system, key),  # type: ignore[arg-type]
                observed=(float(coverage.low[0]), float(coverage.high[0])),
                empty=int(np.sum(diagonal[span] == 0)),
                part=key.part,
                _wording=term.wording(key.part),
                _coverage=None if is_of_distance(term) else coverage,
                _metric=metrics.get(key),
            )
            if solved and covariance is not None:
                own = covariance[span, span]
                if solution.uncorrected is not None:
                    correction = solution.coefficients[key] - solution.uncorrected[key]
                    own = own + np.outer(correction, correction)
                wording = wording_of(found)
                of_force = wording.force is not None and wording.effect is not None
                if isinstance(solution.scheme, FiniteDifference):
                    own = own + assessment.of_differencing(found, coverage, of_force, r2[key.k])
                found = dataclasses.replace(found, covariance=own, groups=len(solved.groups))
                uncertainty = assessment.uncertainty(found, coverage, of_force)
                found = dataclasses.replace(found, uncertainty=uncertainty)
            estimates[key] = found
    return tuple(estimates[slot.key] for slot in layout.slots if slot.key in estimates)


def _covariance(layout: Layout, solved: Solved, solution: Solution) -> np.ndarray | None:
    if len(solved.groups) < 2:
        return None
    if not isinstance(solution.scheme, Filtered):
        return solved.trial.covariance()
    # The filter's rows are independent, and have variance 1 but for their factor 1 / N_k.
    fewest = min(len(layout.geometry.members(k)) for k in solved.block.columns)
    return solved.trial.posterior(1 / max(1, fewest))


def _metrics(layout: Layout, solved: Solved, solution: Solution) -> dict[Key, Metric]:
    block = solved.block
    trial = solved.trial
    curves = [slot.key for slot in layout.slots if isinstance(slot.basis, AbstractBasis)]
    keys = [key for key in curves if key in block.spans]
    matrix = np.asarray(merge(block, solution.sums)[0]).sum(0)
    with one_blas_thread():
        found = metrics_of(matrix, trial.embedding, trial.penalty, [block.spans[k] for k in keys])
    return dict(zip(keys, found, strict=True))


def _gaps(
    estimates: tuple[KernelEstimate, ...], names: tuple[str, ...], unknowns: int, rank: int | None
) -> list[str]:
    """Warnings about the parts of the space that the data do not reach."""
    found = [
        f"The {e.label(names)} cannot be identified: no such pair was ever seen. It is set to 0."
        for e in estimates
        if np.isnan(e.observed[0])
    ]
    if rank is not None and rank < unknowns:
        found.append(
            f"The data determine {rank} of the {unknowns} coefficients (the rank); "
            f"{sum(e.empty for e in estimates)} basis functions are empty. What is left open "
            "is made as small as can be, so a kernel is 0 on an empty interval."
        )
    return found


def _spline_choices(solved: list[Solved], search: Search, names: tuple[str, ...]) -> dict[str, str]:
    choices = {}
    for block, trial, _, _ in solved if search.penalised else ():
        text = f"penalty {trial.multiplier:g} on {trial.candidate.describe()}"
        if search.placed:
            trim = trial.candidate.trim
            sizes = {len(p.knots) - 1 for p in trial.priors if p.knots is not None}
            ends = "reaching a little beyond the data" if trim is None else "over the data's range"
            if trim:
                ends = f"over all but {100 * trim:g}% of the data at each end"
            text = f"{max(sizes, default=0)} cubic intervals {ends}; {text}"
        who = ", ".join(names[k] for k in block.columns)
        choices["splines" if len(names) == 1 else f"splines for {who}"] = text
    return choices
