"""The chosen law in the test fold, which played no part in the choosing."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._recording.steps import lengths
from .attempts import Attempt
from .bench import FeatureCache, Trial
from .choosing import STILL, STRAIGHT
from .evidence import Ratio, ratio
from .response import carried, pushing, response_spans
from .scenes import Scenes
from .splitting import TEST
from .start import best_start

NEIGHBOURS = "all the neighbours"
ALONE = "the law without neighbours"
LAW = "the law"


class Examples(NamedTuple):
    """Forecasts of held-out scenes, to draw beside the truth."""

    scenes: Scenes
    frames: list[int]
    paths: Float[np.ndarray, "n frames d"]
    straight: Float[np.ndarray, "n d"]
    """Where constant velocity ends."""


class Scores(NamedTuple):
    miss: Ratio
    held_out: dict[str, float]
    adds: dict[str, tuple[float, float, float]]
    r2: Float[np.ndarray, " K"]
    examples: Examples


def _at_horizon(trial: Trial) -> Float[np.ndarray, " r"]:
    return lengths(carried(trial, pushing(trial), [trial.cache.split.horizon])[0].residual)


def _errors(trial: Trial) -> tuple[list[int], Float[np.ndarray, "r frames d"]]:
    spans = response_spans(trial.cache)
    return spans, np.stack([each.residual for each in carried(trial, pushing(trial), spans)], 1)


def _coasted(
    cache: FeatureCache, order: int, rows: Int[np.ndarray, " n"]
) -> Float[np.ndarray, "n d"]:
    """The baseline is given its best lag in the test itself, so the law gets no favour."""
    past = cache.scenes.past[rows]
    truth = cache.scenes.future[rows, -1]
    horizon = cache.split.horizon
    return best_start(order, cache.tracks.step, past, truth, horizon).coasted(past, horizon)


def scores_of(trial: Trial, attempt: Attempt | None, types: int) -> Scores:
    """Those of `attempt`, if there is one. What each term adds is always judged by `trial`."""
    cache = trial.cache
    split = trial.cache.split
    tested = np.flatnonzero(split.fold == TEST)
    truth = cache.scenes.future[:, -1]
    cluster = split.cluster
    straight = lengths(truth[tested] - _coasted(cache, 2, tested))
    full = _at_horizon(trial)[tested]

    social = [piece for piece in trial.pieces if piece.rule is not None]
    dropped = {piece.name: [piece] for piece in trial.pieces}
    dropped |= {NEIGHBOURS: social} if social else {}
    without = {
        name: _at_horizon(trial.changed(drop=pieces).reweighted())[tested]
        for name, pieces in dropped.items()
    }
    gains = {name: ratio(own - full, straight, cluster[tested]) for name, own in without.items()}
    adds = {name: (gain.value, *gain.interval()) for name, gain in gains.items()}
    others = {STILL: lengths(truth[tested] - _coasted(cache, 1, tested)), STRAIGHT: straight}
    others |= {ALONE: without[NEIGHBOURS]} if social else {}
    held_out = {name: ratio(own, straight, cluster[tested]).value for name, own in others.items()}

    if attempt is None:
        rows = tested
        (spans, errors) = _errors(trial)
        errors = errors[rows]
    else:
        kept = split.fold[attempt.rows] == TEST
        rows = attempt.rows[kept]
        errors = attempt.errors[kept]
        spans = list(range(1, split.horizon + 1))
    scenes = cache.scenes.only(rows)
    coasted = _coasted(cache, 2, rows)
    misses = lengths(errors[:, -1])
    miss = ratio(misses, lengths(truth[rows] - coasted), cluster[rows])
    left, whole = (
        np.bincount(scenes.kind, sizes**2, types)
        for sizes in (misses, lengths(cache.target(split.horizon)[rows]))
    )
    r2 = 1 - np.divide(left, whole, np.full(types, np.nan), where=whole > 0)
    examples = Examples(scenes, spans, scenes.future[:, np.subtract(spans, 1)] - errors, coasted)
    return Scores(miss, held_out | {LAW: miss.value}, adds, r2, examples)
