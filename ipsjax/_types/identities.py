"""Whether an agent's number stands for the same kind of agent in every run."""

import dataclasses

import numpy as np

from .._pairwise.observation import Recording
from .._pairwise.question import at_best_order, is_long_enough
from .regression import Labels, evidence
from .search import DECISIVE
from .sorting import WINDOWS, Sorting, sort_agents

# One labelling that leaves less than this share of the motion suits every run.
_SUITS = 0.1
# A run's own types account for the misfit if they leave less than this share of it.
_MENDED = 0.05
# The longest runs that are sorted alone. Two of them must disagree with the whole.
_RUNS = 3


def runs_that_disagree(recording: Recording, whole: Sorting) -> list[int]:
    """Two runs that each have clear types of their own, or none.

    A poor law also gives each run types that the others lack. But those neither come in the same
    numbers, nor explain all the motion.
    """
    data = recording.data
    problem = whole.problem
    if len(data.xs) < 2 or whole.missed < _SUITS:
        return []
    order = problem.layout.order
    question = dataclasses.replace(problem.question, order=order, stochastic=problem.is_random)
    sightings = np.isfinite(data.xs[..., 0]).sum((1, 2))
    met: dict[object, tuple[int, Labels]] = {}
    for tried, run in enumerate(np.argsort(-sightings, kind="stable")[:_RUNS].tolist()):
        alone = recording._replace(data=data[run])
        if (tried == _RUNS - 1 and not met) or not is_long_enough(alone, order):
            break
        own = at_best_order(alone, question, lambda problem: sort_agents(problem, None), WINDOWS)
        if own.trial.count == 1 or not _beats(own, whole.trial.labels):
            continue
        labels = own.trial.labels[own.regression.design.seen.any(1)]
        marks: list[object] = [tuple(sorted(np.bincount(labels)))]
        marks += ["mended"] * (own.missed < _MENDED * whole.missed and not own.is_short)
        for earlier, theirs in (met[mark] for mark in marks if mark in met):
            if _beats(own, theirs):
                return [earlier, run]
        met |= dict.fromkeys(marks, (run, own.trial.labels))
    return []


def _beats(sorting: Sorting, labels: Labels) -> bool:
    return evidence(sorting.trial, sorting.regression.fit(labels)) > 2 * DECISIVE
