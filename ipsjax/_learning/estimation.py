"""The steps of `fit`, in order: derivative, spaces, sums, solution, assessment."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._model.systems import AbstractSystem
from .._model.trajectories import Trajectories
from .._runtime.batching import add
from .assembly.driver import Resources, assemble
from .assembly.step import Sums
from .auto import assessment, estimator
from .auto.estimator import Search, Solved
from .auto.feature_noise import discounted, without_feature_noise
from .auto.knots import Spread
from .auto.motion import (
    Motion,
    choose_derivative,
    choose_smoothing,
    diagnose,
    sampling_warnings,
    smoothed_noise,
)
from .derivatives.base import AbstractDerivative
from .derivatives.given import Given
from .derivatives.names import Derivative, as_derivative, has_rates
from .derivatives.weak import WeakForm
from .distances import BINS, DistanceDistribution, survey
from .equations import rows_for, with_ranges
from .folds import plan_folds, pooled, sums_by_fold
from .layout import DRIFT, PROPULSION, Key, Layout, kernel_of
from .result import Fit, KernelEstimate
from .rows import Rows
from .solve import solve_layout
from .sources import Source
from .stochastic import Increments, diffusion_constants

# Agent-snapshots from which the motion is diagnosed, and on which knots are placed.
_GLANCE, _PILOT = 2**13, 2**14
# The closest knots, in units of the noise left in a smoothed position.
_FINEST = 3.5


class Request(NamedTuple):
    """The options of `fit` that are not part of the model."""

    derivative: Derivative
    noise: float | None
    stochastic: bool
    validate: bool
    folds: int
    search: Search
    resources: Resources


class _Solution(NamedTuple):
    coefficients: dict[Key, Any]
    sums: dict[int, Sums]
    rank: int | None = None
    solved: list[Solved] | None = None


def estimate(source: Source, layout: Layout, request: Request) -> Fit:
    search, resources, order = request.search, request.resources, layout.known.order
    names = source.first.type_names
    glance = source.sample(_GLANCE * (4 if search.placed else 1))
    motion = diagnose(glance)
    if request.noise is not None:
        motion = motion._replace(noise=request.noise)
    distances = survey(source, layout.geometry)
    length, agents = glance.xs.shape[1:3]
    folds = plan_folds(source.count_runs(), length, agents, request.folds)
    longest = 128 if folds.by == "runs" else max(2, min(128, length // (2 * folds.blocks)))
    scheme = _scheme(layout, glance, motion, request, longest)
    layout = with_ranges(layout, source, scheme, distances)

    validated = request.validate or search.penalised
    sample = source.sample(8 * _PILOT) if validated else glance
    spreads = _spreads(layout, distances, scheme, sample)
    if search.placed:
        layout = estimator.with_first_knots(layout, spreads, search)
        if isinstance(scheme, Given) and request.derivative is None and motion.noise > 0:
            scheme = _smoothed_if_better(layout, choose_smoothing(glance), sample, spreads, request)
    rows = _pilot_rows(layout, scheme, sample) if validated else None
    if rows is not None and search.placed:
        layout, pilot = estimator.with_adapted_knots(layout, rows, spreads, search, resources)
        if scheme.smoother is not None and motion.noise > 0:
            search = search._replace(finest=_FINEST * smoothed_noise(motion.noise, scheme.smoother))
            scheme = discounted(scheme, pilot, layout.geometry, motion, rows)

    def solve(scheme: AbstractDerivative) -> _Solution:
        modes = scheme.modes(order)
        if not validated:
            sums = source.total(
                lambda d: assemble(layout, rows_for(layout, scheme, d), resources, modes=modes), add
            )
            coefficients, ranks = solve_layout(layout, _checked(sums))
            return _Solution(coefficients, sums, int(sum(ranks)))
        sums = source.numbered_total(
            lambda d, first: sums_by_fold(
                layout, rows_for(layout, scheme, d), first, folds, resources, modes
            )
        )
        _checked(sums)
        solved = estimator.solve_validated(layout, sums, spreads, search)
        if not search.penalised:
            coefficients, ranks = solve_layout(layout, pooled(sums))
            return _Solution(coefficients, sums, int(sum(ranks)), solved)
        if scheme.smoother is not None:
            solved = without_feature_noise(solved, layout, source, scheme, resources)
        found = {key: s.coefficients[span] for s in solved for key, span in s.block.spans.items()}
        return _Solution(found, sums, None, solved)

    solution, diffusion = solve(scheme), None
    if request.stochastic:
        steps = Increments(motion.step, layout.geometry, layout.system(solution.coefficients))
        # Each pass at least halves what is left of the bias.
        for _ in range(2 if request.derivative is None else 0):
            scheme, solution = steps, solve(steps)
            steps = dataclasses.replace(steps, estimate=layout.system(solution.coefficients))
        diffusion = diffusion_constants(source, steps)
    system = layout.system(solution.coefficients, diffusion)

    estimates = _estimates(layout, system, solution, spreads)
    unknowns = sum(block.size for block in layout.blocks())
    choices = {"rates": scheme.describe()}
    warnings = _gaps(estimates, names, unknowns, solution.rank)
    r2, coercivity = np.full((2, len(names)), np.nan)
    if solution.solved is not None and rows is not None:
        r2 = assessment.held_out_r2(solution.solved, solution.sums, len(names))
        coercivity, relative = assessment.coarse_coercivity(layout, rows, spreads, resources)
        noisy = scheme.modes(order) is not None
        warnings += assessment.trust_warnings(
            estimates, r2, relative, names, noisy, request.stochastic
        )
        if request.derivative is None:
            warnings += sampling_warnings(scheme, np.asarray(rows.target))
        choices |= {"validation": folds.describe()} | _choices(solution.solved, search, names)
    if motion.noise > 0 and scheme.smoother is not None:
        choices["noise"] = f"{motion.noise:.3g} in each coordinate"
    if motion.diffusive and not request.stochastic and not has_rates(glance, order):
        warnings.insert(0, DIFFUSIVE)
    return Fit(
        system,
        names,
        estimates,
        distances,
        r2,
        coercivity,
        motion.noise,
        unknowns,
        solution.rank,
        choices,
        tuple(warnings),
    )


DIFFUSIVE = (
    "The paths look diffusive, like random walks, and the model has no noise in it. Fit a "
    "first-order law with `stochastic=True` (`--stochastic`) for an unbiased drift and a "
    "diffusion constant."
)


def _scheme(
    layout: Layout, sample: Trajectories, motion: Motion, request: Request, longest: int
) -> AbstractDerivative:
    order = layout.known.order
    if request.derivative is None:
        chooses = request.search.placed and not has_rates(sample, order)
        # Any symmetric scheme would mistake the spreading of random walks for repulsion.
        if request.stochastic or (chooses and motion.diffusive and order == 1):
            return Increments(motion.step, layout.geometry)
        if chooses:
            return choose_derivative(sample, motion, order, longest)
    return as_derivative(request.derivative, sample, order)


def _pilot_rows(layout: Layout, scheme: AbstractDerivative, sample: Trajectories) -> Rows:
    if isinstance(scheme, WeakForm):
        rows = scheme.pointwise(sample, layout.known.order)
        return estimator.thinned(
            rows if layout.needs_velocities else rows._replace(vs=None), _PILOT
        )
    return estimator.thinned(rows_for(layout, scheme, sample), _PILOT)


def _smoothed_if_better(
    layout: Layout,
    smoothing: tuple[int, int],
    sample: Trajectories,
    spreads: dict[Key, Spread],
    request: Request,
) -> AbstractDerivative:
    """Snapshots far apart look like noise too, so smoothing must earn its place."""

    def error(scheme: AbstractDerivative) -> float:
        rows = _pilot_rows(layout, scheme, sample)
        fits = estimator.pilot_fits(layout, rows, spreads, request.search, request.resources)
        return sum(trial.errors.sum() for _, trial in fits)

    return min((Given(), Given(smoothing)), key=error)


def _checked(sums: dict[int, Sums]) -> dict[int, Sums]:
    if not any(np.any(own.snapshots) for own in sums.values()):
        raise ValueError(
            "`data` must give some agent's rate: it needs velocities, or an agent that is "
            "seen in consecutive snapshots; got none."
        )
    if not all(
        np.isfinite(own.rhs).all() and np.isfinite(own.square).all() for own in sums.values()
    ):
        raise ValueError(
            "The normal equations are not finite. Check that the functions in `basis`, "
            "`fixed` and `field` are finite at every distance and place in the data."
        )
    return sums


def _spreads(
    layout: Layout,
    distances: DistanceDistribution,
    scheme: AbstractDerivative,
    sample: Trajectories,
) -> dict[Key, Spread]:
    spreads = {}
    for key in (term.key for term in layout.terms if term.key.kind != DRIFT):
        if key.kind == PROPULSION:
            vs: Any = rows_for(layout, scheme, sample).vs
            speeds = np.linalg.norm(vs[:, :, layout.geometry.members(key.k)], axis=-1)
            speeds = speeds[np.isfinite(speeds)]
            counts, edges = np.histogram(speeds, BINS, (0, speeds.max(initial=0) or 1.0))
            ends: Any = (speeds.min(), speeds.max()) if speeds.size else (0.0, 0.0)
        else:
            k, l = np.array([tied[1:] for tied in layout.tied_with(key)]).T
            counts, edges = distances.counts[k, l].sum(0), distances.edges
            ends = np.nan_to_num([distances.low[k, l].min(), distances.high[k, l].max()])
        spreads[key] = Spread(edges, counts, *map(float, ends))
    return spreads


def _estimates(
    layout: Layout, system: AbstractSystem, solution: _Solution, spreads: dict[Key, Spread]
) -> tuple[KernelEstimate, ...]:
    estimates = {}
    for index, block in enumerate(layout.blocks()):
        diagonal = np.zeros(block.size)
        for k, columns in block.columns.items():
            own = np.einsum("...ii->...i", solution.sums[k].half)[..., : len(columns)]
            diagonal[columns] += own.reshape(-1, len(columns)).sum(0)
        solved = solution.solved and solution.solved[index]
        covariance = solved.trial.covariance() if solved and len(solved.groups) > 1 else None
        for key, span in block.spans.items():
            if key.kind == DRIFT:
                continue
            spread = spreads[key]
            observed = (spread.low, spread.high) if spread.counts.any() else (np.nan, np.nan)
            empty = int(np.sum(diagonal[span] == 0))
            found = KernelEstimate(*key, kernel_of(system, key), observed, empty)
            if solved and covariance is not None:
                found = dataclasses.replace(
                    found, covariance=covariance[span, span], groups=len(solved.groups)
                )
                found = dataclasses.replace(
                    found, uncertainty=assessment.uncertainty(found, spread)
                )
            estimates[key] = found
    return tuple(estimates[term.key] for term in layout.terms if term.key in estimates)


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


def _choices(solved: list[Solved], search: Search, names: tuple[str, ...]) -> dict[str, str]:
    choices = {}
    for block, trial, _, _ in solved if search.penalised else ():
        text = f"penalty {trial.multiplier:g} on {trial.candidate.describe()}"
        if search.placed:
            trim = trial.candidate.trim
            sizes = {len(p.knots) - 1 for p in trial.priors if p.knots is not None}
            ends = "a margin beyond the data" if trim is None else f"trim {trim:g}"
            text = f"{max(sizes, default=0)} cubic intervals, {ends}; {text}"
        who = ", ".join(names[k] for k in block.columns)
        choices["splines" if len(names) == 1 else f"splines for {who}"] = text
    return choices
