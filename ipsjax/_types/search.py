"""The search over labellings: split a type, move agents, join two types."""

import dataclasses
import functools
import itertools
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._pairwise.spaces import LEVELS
from .moves import moves_of, spreads
from .regression import Labels, Regression, Trial, evidence
from .splits import signature, splits_of

DECISIVE = 5.0
"""The evidence that one more type needs: odds of 150 to 1."""
# Splits that are made after the last that paid. With many types, one alone may gain little.
_PATIENCE = 2
# So they are after one that leaves under this share of the error, though it may not pay yet.
_FALL = 0.75
# Rounds of moving agents. Two or three are usual.
_ROUNDS = 12
# Splits that are fitted at each count, and how many of the best of them are polished.
_TRIED = 4
_POLISHED = 2
# Products that are spent on trying single moves at each step. A fit costs as if it had so many
# more columns, and a fixed amount for each call.
_SEARCHING = 2e8
_OVERHEAD = 30
_CALL = 5e6
# Random starts for each count, on a short record.
_RESTARTS = 6
# The pairs of types, nearest first, whose joining is fitted.
_JOINED = 3
# An even spread that is cut in two leaves a variance of 1/12 in each part, in the units of
# `spreads`, and true types leave none. Among n agents chance leaves gaps, so the limit is lower
# by the factor exp(−_CLUMPING / n).
_GRADUAL = 0.06
_CLUMPING = 14


class Found(NamedTuple):
    best: Trial
    by_count: dict[int, Labels]
    """The best labelling that was met with each number of types."""


def best_of(trials: Iterable[Trial]) -> Trial:
    """An earlier one is kept unless a later is better; with more types, decisively so."""

    def better(best: Trial, trial: Trial) -> Trial:
        needed = DECISIVE * (trial.count - best.count)
        return trial if evidence(trial, best) > needed else best

    return functools.reduce(better, trials)


def polished(regression: Regression, trial: Trial) -> Trial:
    """With agents moved to the types that suit them. No type is emptied."""
    for _ in range(_ROUNDS if trial.count > 1 else 0):
        odds = moves_of(regression, trial).log_odds(trial)
        gains = odds.max(1)
        wanted = odds.argmax(1)
        for k in range(trial.count):
            members = np.flatnonzero(trial.labels == k)
            gains[members[gains[members].argmin()]] = 0
        movers = np.argsort(-gains)[: np.count_nonzero(gains > 0)]
        # Moves that each pay may not pay together, since the agents act on each other.
        for count in sorted({len(movers), len(movers) // 3, min(1, len(movers))} - {0})[::-1]:
            labels = trial.labels.copy()
            labels[movers[:count]] = wanted[movers[:count]]
            if evidence(moved := regression.fit(labels), trial) > 0:
                trial = moved
                break
        else:
            break
    return trial


def _improved(regression: Regression, trial: Trial) -> Trial:
    return settled(regression, polished(regression, trial), _SEARCHING)[0]


def split(regression: Regression, trial: Trial) -> Trial | None:
    """The best labelling found with one more type."""
    trials = [regression.fit(labels) for labels in splits_of(regression, trial, _TRIED)]
    trials.sort(key=lambda candidate: -evidence(candidate, trial))
    return best_of(_improved(regression, t) for t in trials[:_POLISHED]) if trials else None


def joined(regression: Regression, trial: Trial) -> Trial:
    """The best labelling found with one type fewer."""
    rise = -moves_of(regression, trial).log_odds(trial)
    costs = np.eye(trial.count)[trial.labels].T @ rise
    pairs = itertools.combinations(range(trial.count), 2)
    nearest = sorted(pairs, key=lambda pair: min(costs[pair], costs[pair[::-1]]))[:_JOINED]
    trials = (regression.fit(np.where(trial.labels == a, b, trial.labels)) for a, b in nearest)
    return _improved(regression, best_of(trials))


def search(regression: Regression, labels: Labels, most: int, exactly: bool = False) -> Found:
    """From `labels`, up to `most` types and down again."""
    best = trial = polished(regression, regression.fit(labels))
    met: dict[int, Trial] = {trial.count: trial}

    def note(trial: Trial) -> Trial:
        met[trial.count] = best_of([met.get(trial.count, trial), trial])
        return best_of([best, trial])

    falling = trial.count
    while trial.count < most and (exactly or trial.count < max(best.count, falling) + _PATIENCE):
        if (finer := split(regression, trial)) is None:
            break
        if finer.error < _FALL * trial.error and finer.freedom < regression.independent:
            falling = finer.count
        trial = finer
        best = note(trial)
    # On the way down, a type that an early split cut wrongly is put together again.
    while trial.count > (most if exactly else max(1, best.count - 1)):
        trial = joined(regression, trial)
        best = note(trial)
    if exactly:
        best = met[trial.count]
        if (finer := split(regression, best)) is not None:
            met[finer.count] = finer
            best = best_of([best, joined(regression, finer)])
    return Found(best, {count: own.labels for count, own in met.items()})


def restarted(regression: Regression, trial: Trial, exactly: bool) -> Trial:
    """The best of `trial` and some searches from random labels, with as many types or one fewer.

    A law that is free enough to follow a few paths holds its agents in whatever types they have.
    """
    rng = np.random.default_rng(0)
    agents = len(trial.labels)
    counts = {trial.count} if exactly else {trial.count, max(2, trial.count - 1)}
    starts = (rng.permutation(agents) % n for n in sorted(counts) for _ in range(_RESTARTS))
    best = best_of([trial, *(_improved(regression, regression.fit(start)) for start in starts)])
    if exactly or best is trial:
        return best
    if best.count > 2:
        best = best_of([best, joined(regression, best)])
    return without_gradual(regression, best)


def with_best_detail(
    regression: Regression, labels: Labels, optional: Collection[str]
) -> Regression:
    """With each function as coarse as the evidence favours. `optional` terms may be left out."""
    best = regression.fit(labels)
    kinds = [function.key.kind for function in regression.design.functions]
    for kind in dict.fromkeys(kinds):
        start = regression.levels
        for level in range(LEVELS + (kind in optional)):
            levels = tuple(level if k == kind else n for k, n in zip(kinds, start, strict=True))
            if levels == start:
                continue
            other = dataclasses.replace(regression, levels=levels)
            if evidence(trial := other.fit(labels), best) > 0:
                regression = other
                best = trial
    return regression


def without_gradual(regression: Regression, trial: Trial) -> Trial:
    """With those types joined that are only parts of one continuous range."""
    while (pair := gradual_pair(regression, trial)) is not None:
        trial = regression.fit(np.where(trial.labels == pair[0], pair[1], trial.labels))
    return trial


def gradual_pair(regression: Regression, trial: Trial) -> tuple[int, ...] | None:
    if trial.count == 1:
        return None
    spread, error = spreads(trial, moves_of(regression, trial))
    sizes = np.bincount(trial.labels)
    limit = _GRADUAL * np.exp(-_CLUMPING / np.add.outer(sizes, sizes))
    excess = np.triu(np.where(spread > 2 * error, spread / limit, 0), 1)
    return divmod(int(excess.argmax()), trial.count) if excess.max() > 1 else None


def settled(
    regression: Regression, trial: Trial, budget: float
) -> tuple[Trial, Float[np.ndarray, "N K"]]:
    """The labelling, and the log of each agent's odds of each type against its own.

    A law has been fitted to its own agents, and so flatters them. The closest moves are
    therefore made and the law fitted again, for `budget` products a round. One that pays is kept.
    """
    size = trial.coefficients.shape[1]
    most = int(budget / (regression.rows * (size + _OVERHEAD) ** 2 + trial.count * size**3 + _CALL))
    visited = {signature(trial.labels)}
    while True:
        odds = moves_of(regression, trial).log_odds(trial)
        can_leave = np.bincount(trial.labels)[trial.labels] > 1
        open_moves = np.argwhere(can_leave[:, None] & (np.eye(trial.count)[trial.labels] == 0))
        for agent, k in open_moves[np.argsort(-odds[tuple(open_moves.T)])[:most]]:
            moved = regression.fit(np.where(np.arange(len(odds)) == agent, k, trial.labels))
            odds[agent, k] = evidence(moved, trial)
            if odds[agent, k] > 0 and signature(moved.labels) not in visited:
                break
        else:
            return trial, odds
        trial = moved
        visited.add(signature(trial.labels))
