"""Choosing the order, the terms and the time scale of a law that holds over some frames."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._model.trajectories import Trajectories
from .._recording.steps import lengths
from .bench import FeatureCache, Piece, Trial
from .crowd import Rule
from .evidence import mean_of
from .interaction import Test, test_interaction
from .menu import MEMORY, NAMES, rules_for
from .response import carried, pushing, scored_spans
from .search import Found, Note, beats, rule_of, search
from .splitting import Split
from .start import LAGS
from .tracks import Tracks
from .wishes import Options, frames_in

Tell = Callable[[str], None]
"""Is told of each stage as it starts."""

ORDERS = {1: "first order", 2: "second order"}
STILL = "standing still"
STRAIGHT = "constant velocity"
# Inertia must lower the miss by this share. A camera's blur alone gives it about 1%.
_INERTIA = 0.02
# A longer time scale must lower the miss by this share, since a shorter one blurs the law less.
_BLUR = 0.003


class Problem(NamedTuple):
    data: Trajectories
    tracks: Tracks
    split: Split
    options: Options
    local_only: bool = False
    """Whether the agents were found not to feel everyone, so that only local rules are left."""

    def caches(self) -> Iterator[FeatureCache]:
        """One for each order that the law may have, the second first."""
        yield self.cache(self.options.order or 2)
        if self.options.order is None:
            try:
                first_order = self.cache(1)
            except ValueError:
                # A term that reads velocities has settled the order.
                return
            yield first_order

    def cache(self, order: int, lag: int | None = None) -> FeatureCache:
        """With its options, if the user's terms allow this order."""
        cache = FeatureCache(self.tracks, self.split, order, lag)
        positions = cache.scenes.past[cache.chosen_on, -1]
        cache.library = self.options.library(self.data, order, positions)
        return cache

    def rules(self, cache: FeatureCache) -> list[Rule]:
        if (rule := self.options.rule(self.data)) is not None:
            return [rule]
        rules = rules_for(cache.agents, self.tracks.in_view, self.tracks.box)
        return [rule for rule in rules if rule.is_local or not self.local_only]

    def searched(
        self, cache: FeatureCache, frames: int, rules: list[Rule], note: Note, memory: bool = True
    ) -> Found:
        required = self.options.required
        names = [n for n in NAMES if n in cache.library and n not in required]
        names = [name for name in names if memory or name != MEMORY]
        return search(cache, frames, names, required, rules, note)


class Chosen(NamedTuple):
    found: dict[int, Found]
    """For each order that was tried."""
    order: int
    test: Test
    baselines: dict[int, Trial]
    """Standing still and constant velocity, by their orders."""
    candidates: dict[str, float]
    """The miss of each model that was compared, over that of constant velocity."""


def best_in(found: Found) -> Trial:
    better = found.social is not None and found.social.miss < found.alone.miss
    return found.social if found.social is not None and better else found.alone


def choose(problem: Problem, tell: Tell) -> Chosen:
    horizon = problem.split.horizon
    baselines = {
        o: Trial.empty(FeatureCache(problem.tracks, problem.split, o), horizon) for o in ORDERS
    }
    misses = {STILL: baselines[1].miss, STRAIGHT: baselines[2].miss}
    found: dict[int, Found] = {}
    for cache in problem.caches():
        order = cache.start.order

        def note(name: str, trial: Trial, order: int = order) -> None:
            misses[f"{ORDERS[order]}, {name}"] = trial.miss

        tell(f"Trying laws of {ORDERS[order]}")
        rules = problem.rules(cache)
        if 2 in found and found[2].social is not None and baselines[1].miss > baselines[2].miss:
            # Velocities last, so first order has little hope: it gets only the best rule.
            rules = [rule_of(found[2].social) or rules[0]]
        found[order] = problem.searched(cache, horizon, rules, note)
        if (social := found[order].social) is not None:
            note("the best terms", social)
    order = _order(found, baselines[2])
    tell("Testing whether they interact")
    test = test_interaction(found[order], spans_tested(horizon))
    straight = misses[STRAIGHT] or np.nan
    return Chosen(found, order, test, baselines, {k: v / straight for k, v in misses.items()})


def spans_tested(horizon: int) -> list[int]:
    """Slow effects show over the horizon, and quick ones over a small part of it."""
    return sorted({horizon, max(1, horizon // 8)}, reverse=True)


def _order(found: dict[int, Found], straight: Trial) -> int:
    if len(found) == 1:
        return next(iter(found))
    first = best_in(found[1])
    second = best_in(found[2])
    return 2 if beats(second, first, _INERTIA) or straight.miss < first.miss else 1


def pieces_for(chosen: Chosen, options: Options) -> tuple[Piece, ...]:
    """Neighbours stay only if they were shown to matter, or were asked for.

    They are in one order however they were found, so that the call that fixes them gives the
    same law.
    """
    alone, social = chosen.found[chosen.order]
    asked = any(alone.cache.library[name].is_social for name in options.required)
    trial = social if social is not None and (chosen.test.passed or asked) else alone
    return tuple(sorted(trial.pieces, key=lambda p: list(trial.cache.library).index(p.name)))


def at_best_time_scale(problem: Problem, cache: FeatureCache, pieces: tuple[Piece, ...]) -> Trial:
    """The one whose forces, carried to each of several horizons, miss by the least."""
    horizon = problem.split.horizon
    fixed = problem.options.time_scale
    if fixed:
        frames = frames_in("time_scale", fixed, problem.tracks.step, horizon)
        return Trial.empty(cache, frames).settled(pieces)
    spans = scored_spans(cache)
    best = None
    least = np.inf
    for frames in [
        *(lag for lag in LAGS if lag.bit_count() == 1 and 1.5 * lag <= horizon),
        horizon,
    ]:
        trial = Trial.empty(cache, frames).settled(pieces)
        residuals = [each.residual for each in carried(trial, pushing(trial), spans)]
        misses = [mean_of(lengths(residual[cache.chosen_on])) for residual in residuals]
        miss = np.nanprod(misses) ** (1 / len(spans))
        if best is None or miss < (1 - _BLUR) * least:
            best = trial
            least = miss
    assert best is not None
    return best
