"""From a regression to a network, and the reasons to doubt it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._learning.result import percent
from .._pairwise.items import Items
from .._pairwise.question import POOR, RegressionProblem
from .._types.regression import Regression
from .._types.search import with_best_detail
from .alternation import State, alternated, error_in_other_runs, state_of
from .links import links_of

# Rows that the typical agent must have for each sender that it meets.
_ROWS_PER_WEIGHT = 2
# The first rounds use so coarse a kernel, since equal weights would mislead a fine one.
_FIRST_LEVEL = 2
# Weights differ if they explain so many times what as many useless numbers would.
_TELLING = 2
# Equal weights that leave over this share of the motion are an average of unlike runs.
_UNLIKE = 0.1


class Solved(NamedTuple):
    problem: RegressionProblem
    state: State
    errors: Float[np.ndarray, "N N"]
    links: Bool[np.ndarray, "N N"]
    is_complete: bool
    """Whether the links alone fit as well as all the weights."""
    is_even: bool
    """Whether equal weights do."""

    @property
    def missed(self) -> float:
        return self.problem.missed(self.state.trial.error / self.state.trial.total)

    @property
    def is_mixed_up(self) -> bool:
        """Whether the runs have nothing in common but an average."""
        several = len(np.unique(self.problem.design.run)) > 1 and not self.problem.is_random
        return several and self.is_even and self.missed > _UNLIKE


def solve_network(problem: RegressionProblem) -> Solved:
    """Raises `ValueError` if there are too few rows for so many weights."""
    design = problem.design.where_kept()
    items = Items(design)
    met = np.zeros((len(design.seen),) * 2, bool)
    met[items.receiver, items.sender] = True
    is_sample = len(design.run) < design.available
    _check_rows(design.seen.sum(1) * design.target.shape[-1], met, is_sample)
    levels = (_FIRST_LEVEL,) * len(design.functions)
    state = state_of(items, Regression(design, None, levels, 1.0 * design.seen), 1.0 * met)
    for _ in range(2):
        state = alternated(items, state, met)
        regression = state.regression.reweighted(state.trial)
        regression = with_best_detail(regression, state.labels, problem.optional)
        state = state_of(items, regression, state.weights)
    state = alternated(items, state, met)
    links, errors = links_of(items, state, problem.is_random)

    def fits_as_well(other: State, fewer: int) -> bool:
        return other.trial.error - state.trial.error <= fewer * state.trial.dispersion

    even = state_of(items, state.regression, 1.0 * met)
    is_even = fits_as_well(even, _TELLING * int(met.sum()))
    if problem.missed(state.trial.error / state.trial.total) > POOR:
        # Weights can fit a few unlike runs by chance, but then fail in the others.
        is_even |= error_in_other_runs(items, state) > even.trial.error
    # Weights that cannot be negative turn noise into faint links, which weaken the real ones.
    pruned = alternated(items, state, links)
    is_complete = bool(links.any()) and fits_as_well(pruned, 1 + int(np.sum(met & ~links)))
    best = pruned if is_complete else state
    if links.any():
        errors /= state.weights[links].mean()
        best = state_of(items, best.regression, best.weights / best.weights[links].mean())
    return Solved(problem, best, errors, links & (best.weights > 0), is_complete, is_even)


def _check_rows(rows: np.ndarray, met: Bool[np.ndarray, "N N"], is_sample: bool) -> None:
    if not met.any():
        raise ValueError("No two agents ever act on each other. Check `cutoff` and `distance`.")
    have, need = (int(np.median(a[met.any(1)])) for a in (rows, _ROWS_PER_WEIGHT * met.sum(1)))
    if have < need:
        remedy = "Raise the `budget`" if is_sample else "Add runs of the same agents"
        raise ValueError(
            f"There are too few snapshots for a weight between each pair: the typical agent gives "
            f"{have:,} numbers, and at least {need:,} are needed. {remedy}, or "
            "give a `cutoff`."
        )


def doubts(solved: Solved) -> Iterator[str]:
    if not solved.links.any():
        yield (
            "No link stands out from zero, so do not read a network into the weights. Add runs "
            "from other starts."
        )
    elif not solved.is_complete:
        yield (
            "There are more links than could be singled out, so a pair that is not among `links` "
            "may still have one. Add runs from other starts."
        )
    if solved.is_even and solved.links.any():
        yield (
            "The weights cannot be told from equal ones. Either everyone acts on everyone alike, "
            "or the agents' numbers differ between runs."
        )
    if solved.missed > POOR and not solved.problem.is_random:
        yield (
            f"The law on this network leaves {percent(solved.missed)} of the motion unexplained. "
            "A force that it lacks can pass for links: try other `terms`."
        )
