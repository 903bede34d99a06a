"""From a regression to a labelling, how sure it is, and the evidence for its number of types."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from .._model.population import MAX_TYPES
from .._pairwise.items import Items
from .._pairwise.question import RegressionProblem
from .regression import Labels, Regression, Trial, evidence
from .search import (
    DECISIVE,
    best_of,
    restarted,
    search,
    settled,
    split,
    with_best_detail,
    without_gradual,
)

WINDOWS = 512
"""Of each agent. Without thermal noise, more add time and little else."""
# Products that are spent on checking the closest moves by fitting again: about a second.
_CHECKING = 3e9
# With fewer independent numbers than this for each coefficient, wrong labels can fit as well.
_ROOM = 4
# The same, for a recording of so few runs.
_ROOM_IN_FEW = 6
_FEW_RUNS = 2
# A push on the whole group can be told from its members' pulls only if it has so many.
_FEWEST_IN_GROUP = 4


class Sorting(NamedTuple):
    problem: RegressionProblem
    regression: Regression
    trial: Trial
    probabilities: Float[np.ndarray, "N K"]
    evidence: dict[int, float]
    gradual: bool
    """Whether more types would fit better, but only as the parts of a continuous range."""
    steered: bool
    """Whether they would fit better, but only by standing in for a push on the whole group."""

    @property
    def missed(self) -> float:
        return self.problem.missed(self.trial.error / self.trial.total)

    @property
    def is_short(self) -> bool:
        """Whether the law is so free that it could learn these few paths by heart."""
        return self.regression.independent < _ROOM * self.trial.freedom

    @property
    def is_ambiguous(self) -> bool:
        return _is_ambiguous(self.regression, self.trial)


def _is_ambiguous(regression: Regression, trial: Trial) -> bool:
    """Whether wrong labels could follow the paths right down to the noise."""
    few = len(np.unique(regression.design.run)) <= _FEW_RUNS
    return few and regression.independent < _ROOM_IN_FEW * trial.freedom


class _Searched(NamedTuple):
    regression: Regression
    trial: Trial
    by_count: dict[int, Labels]
    gradual: bool


def sort_agents(problem: RegressionProblem, count: int | None) -> Sorting:
    """First by how each agent responds, which is cheap; then also by what it does to others."""
    design = problem.design
    labels = np.zeros(len(design.target), int)
    start = Regression(design, None, (1,) * len(design.functions), design.seen.astype(float))
    found = _searched(start, labels, count, problem.optional)
    if design.by_sender.nnz:
        found = _with_senders(found, count, problem.optional)
    regression = found.regression
    trial = found.trial
    if trial.count > 1 and _is_ambiguous(regression, trial):
        found.by_count[trial.count] = trial.labels
        trial = restarted(regression, trial, count is not None)
    steered = count is None and _is_steered(regression, trial)
    if steered:
        regression = with_best_detail(regression, labels, problem.optional)
        found.by_count[found.trial.count] = found.trial.labels
        trial = regression.fit(labels)
    trial, odds = settled(regression, trial, _CHECKING)
    alternatives = {n: labels for n, labels in found.by_count.items() if n != trial.count}
    support = {n: evidence(regression.fit(labels), trial) for n, labels in alternatives.items()}
    support = dict(sorted((support | {trial.count: 0.0}).items()))
    return Sorting(problem, regression, trial, softmax(odds, 1), support, found.gradual, steered)


def _is_steered(regression: Regression, trial: Trial) -> bool:
    """Whether all that the types explain is a push on the whole group, as by a trap or a gust."""
    if trial.count == 1 or np.median(regression.design.seen.sum(0)) < _FEWEST_IN_GROUP:
        return False
    root = regression.root[..., None]

    def about_the_group(own: Trial) -> Trial:
        common = np.sum(root * own.residual, 0) ** 2 / np.maximum(np.sum(root**2, 0), 1e-300)
        error = own.error - float(common.sum())
        return dataclasses.replace(own, error=error, dispersion=own.dispersion * error / own.error)

    return evidence(about_the_group(trial), about_the_group(regression.fit(0 * trial.labels))) < 0


def _searched(
    regression: Regression, labels: Labels, count: int | None, optional: list[str]
) -> _Searched:
    """The weights and the detail depend on the labels, so a search that moves is made again."""
    by_count: dict[int, Labels] = {}
    for again in (False, True):
        before = labels.max()
        regression = regression.reweighted(regression.fit(labels))
        # Under one type, the drifts of two streams cancel. So no term is dropped at first.
        is_first = regression.items is None and not again
        regression = with_best_detail(regression, labels, () if is_first else optional)
        found = search(regression, labels, count or MAX_TYPES, exactly=count is not None)
        trial = found.best if count else without_gradual(regression, found.best)
        labels = trial.labels
        by_count = by_count | found.by_count
        if labels.max() == before and not is_first:
            break
    return _Searched(regression, trial, by_count, trial.count < found.best.count)


def _with_senders(found: _Searched, count: int | None, optional: list[str]) -> _Searched:
    """The better of `found` and a labelling under which the sender's type matters too."""
    whole = found.regression.design
    design = whole.where_kept()
    root = found.regression.root[:, whole.kept]
    plain = dataclasses.replace(found.regression, design=design, root=root)
    paired = dataclasses.replace(plain, items=Items(design))
    labels = found.trial.labels
    if design is not whole:
        # In a large crowd the search is dear, so one step must show that it is needed.
        trials = [plain.fit(labels), paired.fit(labels)]
        if count is None and (finer := split(paired, trials[1])) is not None:
            trials.append(finer)
        if evidence(best_of(trials), trials[0]) < DECISIVE:
            return found
    other = _searched(paired, labels, count, optional)
    # On the same rows and weights, the simpler law gets its own best detail.
    alternatives = [other]
    for alternative in (found, other):
        plain = dataclasses.replace(other.regression, items=None)
        plain = with_best_detail(plain, alternative.trial.labels, optional)
        alternatives.append(
            alternative._replace(regression=plain, trial=plain.fit(alternative.trial.labels))
        )
    winner = best_of(alternative.trial for alternative in alternatives)
    best = next(alternative for alternative in alternatives if alternative.trial is winner)
    if best.regression.items is None and design is not whole:
        return found
    by_counts = [found.by_count, other.by_count][:: 1 if best is other else -1]
    return best._replace(by_count=by_counts[0] | by_counts[1])
