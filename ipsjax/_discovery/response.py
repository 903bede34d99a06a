"""From forces at one time scale to displacements at every frame up to the horizon.

A force that is an average over ten frames moves an agent after two frames, and after twenty,
by amounts that depend on how fast it acts and fades. Each is a number, which is learned.
Slow agents get numbers of their own: one that stands still is not carried off by a flow.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.interpolate import PchipInterpolator

from .._learning.findings import Response
from .._recording.steps import lengths
from .bench import FeatureCache, Group, Piece, Trial
from .menu import MEMORY
from .regression import Block, Regression, solved
from .scenes import filled
from .start import LAGS, slowness

# Errors beyond this quantile are shortened to it, so that tracking jumps do not set the noise.
_WILD = 0.99
# An agent is half slow at this share of its type's mean speed.
_SLOW = 0.5
# With so few columns, the loss can be nearer the mean miss than it is in the search. That matters
# where most agents go exactly straight, and are best left alone.
_QUADRATIC = 0.1
_ROUNDS = 5


class Carried(NamedTuple):
    """A trial's forces, carried to another number of frames."""

    residual: Float[np.ndarray, "r d"]
    """Out of each row's fold."""
    gains: Float[np.ndarray, "groups tables columns"]


def pushing(trial: Trial) -> list[Piece]:
    """Its pieces that are terms of a system, and have columns."""
    cache = trial.cache
    pieces = (piece for piece in trial.pieces if piece.name != MEMORY)
    return [piece for piece in pieces if any(cache.block(piece, g) for g in cache.groups)]


def _columns(trial: Trial, pieces: Sequence[Piece]) -> list[list[Block]]:
    """For each group, the forces and the memories, and then the same for slow agents.

    The forces are those learned from other folds, so a term that only fits chance gets no gain.
    """
    cache = trial.cache
    found = []
    for group, regression, levels in trial.each():
        parts = regression.held_out_parts(levels)
        none = np.zeros_like(regression.target)
        forces = [parts.get(cache.block(piece, group), none) for piece in pieces]  # type: ignore[arg-type]
        blocks = [Block(np.stack(forces, -1) / cache.start.lever(trial.frames))] if forces else []
        blocks += cache.blocks([p for p in trial.pieces if p.name == MEMORY], group)
        slow = slowness(group.agents.v, _slow_speed(group)) * (cache.start.order == 2)
        found.append(blocks + [Block(block.values * slow[:, None, None]) for block in blocks])
    return found


def _slow_speed(group: Group) -> float:
    return _SLOW * float(lengths(group.agents.v).mean()) or 1.0


def carried(trial: Trial, pieces: Sequence[Piece], spans: Sequence[int]) -> list[Carried]:
    cache = trial.cache
    columns = _columns(trial, pieces)
    lags = _remembered(trial)
    count = len(pieces) + 2 * len(lags)
    found = []
    for frames in spans:
        target = cache.target(frames)
        residual = target.copy()
        gains = np.zeros((len(columns), len(lags) + 1, 2 * count))
        for n, ((group, old, _), blocks) in enumerate(zip(trial.each(), columns, strict=True)):
            if not blocks:
                continue
            regression = Regression(target[group.rows], old.fold, old.folds, quadratic=_QUADRATIC)
            regression, levels = regression.settled(blocks, _ROUNDS)
            residual[group.rows] = regression.held_out_residual(levels)
            equations = regression.equations(blocks)
            gram = equations.gram.sum(0) + equations.penalty(list(levels.values()))
            # A shorter past has fewer memories: fewer columns of the same equations.
            for table, size in enumerate(len(pieces) + 2 * np.arange(len(lags) + 1)):
                kept = np.r_[:size, count : count + size]
                gains[n, table, kept] = solved(gram[np.ix_(kept, kept)], equations.rhs.sum(0)[kept])
        found.append(Carried(residual, gains))
    return found


def _remembered(trial: Trial) -> tuple[int, ...]:
    return trial.cache.lags if MEMORY in trial.names else ()


def response_of(trial: Trial, pieces: Sequence[Piece], types: int) -> Response:
    """`pieces` are those of `pushing`, in the order of the system's terms."""
    cache = trial.cache
    horizon = trial.cache.split.horizon
    spans = response_spans(cache)
    found = np.array([each.gains for each in carried(trial, pieces, spans)])
    frames = range(1, horizon + 1)
    if found.size and horizon > 1:
        found = PchipInterpolator(spans, found)(frames)
    found = found if found.size else np.zeros((horizon, *found.shape[1:]))
    gains = np.zeros((types, found.shape[2], horizon, found.shape[3]))
    covariance = np.zeros((types, horizon, horizon))
    slow = np.ones(types)
    together = np.zeros((types, horizon))
    targets = np.stack([cache.target(frame) for frame in frames], 1)
    for n, (group, blocks) in enumerate(zip(cache.groups, _columns(trial, pieces), strict=True)):
        gains[group.kind] = found[:, n].swapaxes(0, 1)
        slow[group.kind] = _slow_speed(group)
        errors = targets[group.rows]
        if blocks:
            columns = np.concatenate([block.values for block in blocks], -1)
            errors = errors - (columns @ gains[group.kind, -1].T).swapaxes(1, 2)
        covariance[group.kind], together[group.kind] = _spread(errors, group.agents.scene)
    step = cache.start.step
    lag = cache.start.lag
    return Response(
        step, lag, _remembered(trial), cache.tracks.fastest, slow, gains, covariance, together
    )


def _spread(
    errors: Float[np.ndarray, "n H d"], scene: Int[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "H H"], Float[np.ndarray, " H"]]:
    """The covariance between frames, and the correlation between the agents of a scene."""
    horizon = errors.shape[1]
    # Every row is seen at the horizon, and has no error at the moment itself.
    errors = filled(np.pad(errors, ((0, 0), (1, 0), (0, 0))))[0][:, 1:]
    sizes = lengths(errors).max(1)
    most = np.quantile(sizes, _WILD)
    errors = errors * np.divide(most, sizes, np.ones_like(sizes), where=sizes > most)[:, None, None]
    covariance = np.tensordot(errors, errors, ((0, 2), (0, 2))) / errors[:, 0].size
    sums = np.zeros((scene.max() + 1, *errors.shape[1:]))
    counts = np.bincount(scene)
    np.add.at(sums, scene, errors)
    between = np.sum(sums**2, (0, 2)) - np.sum(errors**2, (0, 2))
    whole = counts @ (counts - 1) * errors.shape[-1] * np.diag(covariance)
    return covariance, np.divide(between, whole, np.zeros(horizon), where=whole > 0).clip(0, 1)


def response_spans(cache: FeatureCache) -> list[int]:
    """The frames at which gains are learned. Between them they are interpolated."""
    horizon = cache.split.horizon
    return [*(lag for lag in LAGS if lag < horizon), horizon]


def scored_spans(cache: FeatureCache) -> list[int]:
    """A law should forecast well short of the horizon too."""
    return sorted({max(1, cache.split.horizon // part) for part in (4, 2, 1)})
