"""Choosing the terms and the neighbour rule, by forecasts of folds that were not learned from."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .bench import FeatureCache, Piece, Trial
from .crowd import Rule
from .evidence import Ratio, ratio
from .menu import BASIC, FURTHER, OWN, WALLS

# A richer model must lower the miss by this share, and by so many standard errors.
_TIE = 0.003
_ERRORS = 1.0
# A wall or a field ties the law to one place, and so must do more.
_TIE_OF_A_PLACE = 0.01
_ROUNDING = 1e3 * np.finfo(float).eps

Note = Callable[[str, Trial], None]
"""Is told of each candidate, by name."""


class Found(NamedTuple):
    alone: Trial
    """The best with no neighbours."""
    social: Trial | None
    """The best with them, whether or not it is better. `None` if there are none."""


def gain(simple: Trial, rich: Trial, among: Bool[np.ndarray, " r"] | bool = True) -> Ratio:
    """The share of `simple`'s miss that `rich` saves, in the folds that are chosen on."""
    rows = simple.cache.chosen_on & among
    cluster = simple.cache.split.cluster
    return ratio((simple.misses - rich.misses)[rows], simple.misses[rows], cluster[rows])


def beats(rich: Trial, simple: Trial, tie: float = _TIE) -> bool:
    saved = gain(simple, rich)
    # Exactly straight tracks leave nothing but rounding to explain.
    real = simple.miss > _ROUNDING * np.abs(simple.cache.scenes.past[:, -1]).max()
    return real and saved.value > tie and saved.value > _ERRORS * saved.error


def _tie(cache: FeatureCache, name: str) -> float:
    term = cache.library[name].term
    return _TIE_OF_A_PLACE if term is not None and "position" in term.needs else _TIE


def rule_of(trial: Trial) -> Rule | None:
    return next((piece.rule for piece in trial.pieces if piece.rule is not None), None)


def search(
    cache: FeatureCache,
    frames: int,
    names: Sequence[str],
    required: Sequence[str],
    rules: Sequence[Rule],
    note: Note,
) -> Found:
    """Terms among `names` are put in, simplest first, if they help. Then each must still help."""
    social = [name for name in (*required, *names) if cache.library[name].is_social]
    alone = Trial.empty(cache, frames).changed(Piece(n) for n in required if n not in social)
    for name in filter(names.__contains__, OWN):
        walls = [piece for piece in alone.pieces if name in WALLS and piece.name in WALLS]
        trial = alone.changed([Piece(name)], [w for w in walls if w.name not in required])
        if beats(trial, alone, _tie(cache, name)):
            alone = trial.reweighted()
    alone = _pruned(alone, required)
    note("no neighbours", alone)
    if not (social and rules):
        return Found(alone, None)

    first = [name for name in dict.fromkeys(social) if name in required or name in BASIC]
    best = None
    for rule in rules:
        trial = alone.changed(Piece(name, rule) for name in first)
        note(rule.describe(), trial)
        if best is None or beats(trial, best):
            best = trial
    assert best is not None
    chosen = rule_of(best)
    cache.forget(Piece(name, rule) for name in first for rule in rules if rule != chosen)
    best = best.reweighted()
    for name in filter(names.__contains__, FURTHER if beats(best, alone, 0) else ()):
        if beats(trial := best.changed([Piece(name, chosen)]), best):
            best = trial
    # The distance kernel stays, so that its band can show that it is small.
    return Found(alone, _pruned(best, [*required, "distance"]))


def _pruned(trial: Trial, kept: Sequence[str]) -> Trial:
    """Without the terms that others stand in for."""
    for piece in reversed(trial.pieces):
        if piece.name not in kept:
            simpler = trial.changed(drop=[piece])
            trial = trial if beats(trial, simpler, _tie(trial.cache, piece.name)) else simpler
    return trial
