"""The law of the types that were found."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from .._learning.auto import assessment
from .._learning.estimates import KernelEstimate
from .._learning.layout import Key, Layout, function_in
from .._learning.result import Fit
from .._learning.sources import Source
from .._learning.specification import Model, make_layout
from .._learning.stages.survey import survey
from .._model.terms.base import is_of_distance
from .._model.trajectories import Trajectories
from .._pairwise.spaces import LEVELS, subspace
from .._runtime.precision import in_double
from .regression import FOLDS, Labels
from .sorting import Sorting

# `fit` tunes a kernel for each pair of types, which in a crowd takes minutes for more types
# than this. The search's own law is then taken.
_MOST_REFITTED = 6


def law_of(typed: Trajectories, sorting: Sorting) -> Fit:
    """The types of `typed` group the agents as `sorting` does."""
    # Under thermal noise only `fit` is unbiased, and finds the diffusion.
    if sorting.trial.count <= _MOST_REFITTED or sorting.problem.is_random:
        return sorting.problem.fitted(typed, sorting.regression.left_out)
    # Splines that are just fine enough have a bias as large as their band. These are finer.
    levels = tuple(n if n == LEVELS else max(0, n - 1) for n in sorting.regression.levels)
    finer = dataclasses.replace(sorting.regression, levels=levels)
    sorting = sorting._replace(regression=finer, trial=finer.fit(sorting.trial.labels))
    return in_double(_as_searched)(typed, sorting)


def _as_searched(data: Trajectories, sorting: Sorting) -> Fit:
    problem = sorting.problem
    trial = sorting.trial
    layout = make_layout(data, Model(**problem.arguments(sorting.regression.left_out)))
    bases = {(f.key.kind, f.key.part): f.basis for f in problem.design.functions}
    layout = layout.with_bases(lambda slot: bases[slot.key.kind, slot.key.part])
    distances, coverages = survey(Source(data, distributed=False), layout, problem.scheme)
    # The search's number for each type.
    numbers = trial.labels[np.unique(layout.geometry.codes, return_index=True)[1]]
    maps = dict(_maps(layout, sorting, numbers))
    system = layout.system({key: m @ trial.coefficients[numbers[key.k]] for key, m in maps.items()})

    # To first order, leaving a fold out adds twice its squared scores to its squared residuals.
    errors = np.sum(trial.residual**2, (1, 2)) + 2 * np.sum(trial.scores**2, (1, 2))
    totals = np.sum(sorting.regression.target**2, (1, 2))
    r2 = 1 - (np.bincount(trial.labels, errors) / np.bincount(trial.labels, totals))[numbers]
    estimates = []
    for key in filter(coverages.__contains__, maps):
        k = numbers[key.k]
        term = layout.term(key)
        coverage = coverages[key]
        scores = (
            np.concatenate(trial.scores[trial.labels == k]) @ (maps[key] @ trial.whitening[k].T).T
        )
        wording = term.wording(key.part)
        estimate = KernelEstimate(
            *key[:3],
            function_in(system, key),  # type: ignore[arg-type]
            observed=(float(coverage.low[0]), float(coverage.high[0])),
            empty=0,
            groups=FOLDS * int(np.sum(trial.labels == k)),
            part=key.part,
            _wording=wording,
            _coverage=None if is_of_distance(term) else coverage,
        )
        of_force = wording.force is not None and wording.effect is not None
        bias = assessment.of_differencing(estimate, coverage, of_force, r2[key.k])
        estimate = dataclasses.replace(estimate, covariance=scores.T @ scores + bias)
        uncertainty = assessment.uncertainty(estimate, coverage, of_force)
        estimates.append(dataclasses.replace(estimate, uncertainty=uncertainty))
    choices = {"rates": f"averages over windows; {problem.scheme.describe().split('; ')[-1]}"}
    choices |= sorting.regression.design.usage("data")
    if sorting.regression.items is None:
        choices["kernels"] = "each type responds to all the others alike"
    return Fit(
        system,
        data.type_names,
        tuple(estimates),
        distances,
        r2,
        np.full(trial.count, np.nan),
        problem.noise,
        trial.coefficients.size,
        None,
        choices,
        (),
        data._units,
    )


def _maps(
    layout: Layout, sorting: Sorting, numbers: Labels
) -> Iterator[tuple[Key, Float[np.ndarray, "size C"]]]:
    """From a receiving type's coefficients in the search, to those of each of its functions."""
    regression = sorting.regression
    trial = sorting.trial
    columns = np.eye(trial.coefficients.shape[1])
    width = regression.pair_space.shape[1]
    blocks = 1 if regression.items is None else trial.count
    shares = np.bincount(trial.labels) / len(trial.labels)
    ends = {True: 0, False: blocks * width}
    for function, level in zip(regression.design.functions, regression.levels, strict=True):
        space = subspace(function.basis, level)
        start = ends[function.of_pairs]
        ends[function.of_pairs] += space.shape[1]
        for key in (slot.key for slot in layout.slots):
            if (key.kind, key.part) != (function.key.kind, function.key.part):
                continue
            first = start
            factor = 1.0
            if function.of_pairs:
                first += width * (numbers[key.l] % blocks)
                # The search divides by N, and the law by N_l.
                factor = shares[numbers[key.l]] if layout.geometry.normalize is True else 1.0
            yield key, factor * space @ columns[first : first + space.shape[1]]
