"""Moments of a recording, each with its past and its future, as one row for each agent."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._recording.steps import lengths
from .tracks import Tracks, breaks_in, seen_in

# Sightings that give a velocity of their own.
_ENOUGH = 3


class Scenes(NamedTuple):
    """Rows are in the order of their scenes."""

    scene: Int[np.ndarray, " n"]
    agent: Int[np.ndarray, " n"]
    kind: Int[np.ndarray, " n"]
    past: Float[np.ndarray, "n back+1 d"]
    """Up to the moment itself, with what was not seen filled in."""
    age: Int[np.ndarray, " n"]
    """How many frames before the moment the agent was first seen."""
    future: Float[np.ndarray, "n ahead d"]
    """NaN where it was not seen."""

    def only(self, rows: np.ndarray) -> "Scenes":
        return Scenes(*(array[rows] for array in self))


def scenes_from(
    windows: Sequence[Float[np.ndarray, "frames N d"]],
    kinds: Int[np.ndarray, " N"],
    back: int,
    fastest: Float[np.ndarray, " K"],
) -> Scenes:
    """Frame number `back` of each window is its moment."""
    present = [np.flatnonzero(seen_in(window[back])) for window in windows]
    paths = np.concatenate([w[:, own] for w, own in zip(windows, present, strict=True)], 1)
    agent = np.concatenate(present)
    scene = np.repeat(np.arange(len(windows)), list(map(len, present)))
    limit = fastest[kinds[agent]]
    paths = _own_tracks(paths.swapaxes(0, 1), back, limit)
    past, age = filled(paths[:, : back + 1])
    future = np.array(paths[:, back + 1 :])
    return Scenes(scene, agent, kinds[agent], _without_jumps(past, limit), age, future)


def scenes_at(tracks: Tracks, moments: Int[np.ndarray, "m 2"], back: int, ahead: int) -> Scenes:
    """Each moment is a run and a frame."""
    windows = [tracks.runs[run][frame - back : frame + ahead + 1] for run, frame in moments]
    return scenes_from(windows, tracks.kinds, back, tracks.fastest)


def _own_tracks(
    paths: Float[np.ndarray, "n frames d"], back: int, fastest: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "n frames d"]:
    """NaN wherever the agent may be another than the one at the moment."""
    too_far, long = breaks_in(paths, fastest)
    since = np.cumsum(seen_in(paths[:, : back + 1])[:, ::-1], 1)[:, ::-1]
    # With little seen since, what came before a long gap is still the best guide.
    long[:, : back + 1] &= since >= _ENOUGH
    track = np.cumsum(too_far | long, 1)
    return np.where((track == track[:, back, None])[..., None], paths, np.nan)


def filled(
    past: Float[np.ndarray, "n frames d"],
) -> tuple[Float[np.ndarray, "n frames d"], Int[np.ndarray, " n"]]:
    """Gaps are bridged by straight lines. Before it was seen, an agent had its mean velocity."""
    seen = seen_in(past)
    last = past.shape[1] - 1
    frames = np.arange(last + 1)[None]
    first = seen.argmax(1)[:, None]
    before = np.maximum.accumulate(np.where(seen, frames, 0), 1)
    after = np.minimum.accumulate(np.where(seen, frames, last)[:, ::-1], 1)[:, ::-1]
    before = np.where(frames < first, first, before)
    after = np.where(frames < first, last, after)
    ends = [np.take_along_axis(past, end[..., None], 1) for end in (before, after)]
    share = (frames - before) / np.maximum(after - before, 1)
    return ends[0] + share[..., None] * (ends[1] - ends[0]), last - first[:, 0]


def _without_jumps(
    past: Float[np.ndarray, "n frames d"], fastest: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "n frames d"]:
    """A jump becomes the agent's median move. The last position stays."""
    moves = np.diff(past, axis=1)
    jumps = lengths(moves) > fastest[:, None]
    rows = np.flatnonzero(jumps.any(1))
    usual = np.median(moves[rows], 1, keepdims=True)
    mended = np.where(jumps[rows][..., None], usual, moves[rows])
    past = past.copy()
    past[rows, :-1] = past[rows, -1:] - np.cumsum(mended[:, ::-1], 1)[:, ::-1]
    return past
