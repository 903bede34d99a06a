"""The horizon, and the stretches of a recording that are learned from and held out."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._learning.budget import SCORED_ROWS
from .._recording.steps import lengths
from .scenes import Scenes, scenes_at
from .start import LAGS, best_start
from .tracks import Tracks, breaks_in, seen_in

FOLDS = 5
TEST = FOLDS - 1
"""The fold that plays no part in the choosing."""

# Under so many frames, forecasts are mostly about the tracker's jitter.
_SHORTEST_HORIZON = 16
# The horizon grows until constant velocity misses by this share of the way travelled.
_STRAYED = 0.4
# A stretch holds a past, a future, and as many moments again.
_HORIZONS_IN_A_STRETCH = 3
# Several stretches to a fold, spread over the recording, so that folds are alike.
_STRETCHES = 20
# Rows that are learned from whatever the budget: with fewer, few laws could be told apart.
_LEAST_LEARNED = 1000
# Rows on which the horizon is chosen, and the most agents in view that give them.
_HORIZON_ROWS = 3000
_HORIZON_AGENTS = 500
# However large the crowd, so many moments are taken.
_FEWEST_MOMENTS = 50
# With fewer rows than this in a fold, its score is chance.
_FEWEST_ROWS = 10
# Independent groups that standard errors should rest on, and the fewest agents in one.
_CLUSTERS = 40
_AGENTS_IN_A_CLUSTER = 4


class Stretch(NamedTuple):
    """Frames `first` to `last` of a run. No future crosses from one stretch into another."""

    run: int
    first: int
    last: int
    fold: int


class Split(NamedTuple):
    horizon: int
    """In frames. Each scene has as many before its moment."""
    stretches: list[Stretch]
    moments: Int[np.ndarray, "m 2"]
    scenes: Scenes
    rows: Int[np.ndarray, " r"]
    """The rows of `scenes` that are learned from and scored, in the order of their folds."""
    fold: Int[np.ndarray, " r"]
    cluster: Int[np.ndarray, " r"]
    """Errors in different clusters are taken to be independent."""
    available: float
    """About how many rows there would be with no budget."""

    def thinned(self, most: int) -> "Split":
        """With at most so many rows, evenly spaced."""
        kept = slice(None, None, math.ceil(len(self.rows) / most))
        return self._replace(rows=self.rows[kept], fold=self.fold[kept], cluster=self.cluster[kept])


def rows_within(budget: float) -> int:
    return max(_LEAST_LEARNED, int(budget * SCORED_ROWS))


def longest_horizon(tracks: Tracks) -> int:
    """The most frames ahead that leave enough stretches, and fit in a typical track."""
    if not tracks.runs:
        return 0
    runs = np.array(list(map(len, tracks.runs)))
    stretch = min(runs.sum() // FOLDS, _typical(runs))
    # A track need only hold a future and half a past.
    return int(min(stretch // _HORIZONS_IN_A_STRETCH, _track_length(tracks) // 2))


def _track_length(tracks: Tracks) -> float:
    spans: list[np.ndarray] = [np.zeros(1)]
    for run in tracks.runs:
        paths = run.swapaxes(0, 1)
        starts = np.logical_or(*breaks_in(paths, tracks.fastest[tracks.kinds]))
        starts[:, 0] = True
        spans.append(np.bincount(np.cumsum(starts), seen_in(paths).ravel()))
    return _typical(np.concatenate(spans))


def _typical(frames: Float[np.ndarray, " n"]) -> float:
    """Half of all the frames lie in spans at least this long."""
    ordered = np.sort(frames)
    return ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)]


def choose_horizon(tracks: Tracks) -> int:
    """The shortest at which constant velocity has clearly strayed, if it is still of any use."""
    longest = min(longest_horizon(tracks), LAGS[-1])
    spans = [lag for lag in LAGS if lag < longest]
    strayed = {span: _strayed(tracks, span) for span in spans}
    # A horizon near a track's length would learn only from the middle of the longest tracks.
    shortest = min(_SHORTEST_HORIZON, _track_length(tracks) // 6)
    clear = (span for span in spans if span >= shortest and strayed[span] >= _STRAYED)
    horizon = next(clear, longest)
    # Particles that collide can forget their velocities within a few frames.
    if strayed.get(2, 1) < 2 * _STRAYED and strayed.get(horizon, 0) > 1:
        return max(span for span in spans if span < horizon and strayed[span] <= 1)
    return horizon


def _strayed(tracks: Tracks, horizon: int) -> float:
    """The miss of constant velocity over that of standing still."""
    if not (stretches := _stretches(tracks, horizon)):
        return 1.0
    moments, _ = _moments(stretches, horizon, _HORIZON_ROWS / tracks.in_view)
    scenes = scenes_at(_fewer_agents(tracks), moments, horizon, horizon)
    scenes = scenes.only(seen_in(scenes.future[:, -1]) & (scenes.age > 0))
    truth = scenes.future[:, -1]
    if not (travelled := lengths(scenes.past[:, -1] - truth).sum()):
        return 1.0
    start = best_start(2, tracks.step, scenes.past, truth, horizon)
    return lengths(start.coasted(scenes.past, horizon) - truth).sum() / travelled


def _fewer_agents(tracks: Tracks) -> Tracks:
    """For a measure that needs no neighbours: a crowd is thinned, and a group is left whole."""
    kept = slice(None, None, math.ceil(tracks.in_view / _HORIZON_AGENTS))
    return tracks._replace(runs=[run[:, kept] for run in tracks.runs], kinds=tracks.kinds[kept])


def _stretches(tracks: Tracks, horizon: int) -> list[Stretch]:
    usable = [len(run) - horizon if len(run) > 2 * horizon else 0 for run in tracks.runs]
    length = max(_HORIZONS_IN_A_STRETCH * horizon, sum(usable) / _STRETCHES)
    length = max(1, min(length, sum(usable) / FOLDS))
    spans = []
    for run, frames in enumerate(usable):
        ends = horizon + np.linspace(0, frames, math.ceil(frames / length) + 1).astype(int)
        spans += [(run, a, b - 1) for a, b in itertools.pairwise(ends) if b - a > horizon]
    # Of five stretches, the middle one is the test.
    return [Stretch(*span, (n + 2) % FOLDS) for n, span in enumerate(spans)]


def _moment_counts(stretches: list[Stretch], horizon: int) -> list[int]:
    return [stretch.last - horizon - stretch.first + 1 for stretch in stretches]


def _moments(
    stretches: list[Stretch], horizon: int, wanted: float
) -> tuple[Int[np.ndarray, "m 2"], Int[np.ndarray, " m"]]:
    """Evenly spaced, and the number of each one's stretch."""
    ends = np.cumsum(_moment_counts(stretches, horizon))
    count = min(ends[-1], max(_FEWEST_MOMENTS, int(wanted)))
    chosen = np.linspace(0, ends[-1] - 1, count).round().astype(int)
    which = np.searchsorted(ends, chosen, "right")
    run, _, last, _ = np.array(stretches)[which].T
    return np.c_[run, last - horizon + 1 + chosen - ends[which]], which


def split(tracks: Tracks, horizon: int, budget: float = 1) -> Split | None:
    """`None` if there are too few data to fill every fold."""
    if horizon < 1 or len(stretches := _stretches(tracks, horizon)) < FOLDS:
        return None
    most = rows_within(budget)
    moments, stretch = _moments(stretches, horizon, most / tracks.in_view)
    scenes = scenes_at(tracks, moments, horizon, horizon)
    rows = np.flatnonzero((2 * scenes.age >= horizon) & seen_in(scenes.future[:, -1]))
    available = len(rows) * sum(_moment_counts(stretches, horizon)) / len(moments)
    if len(rows) > most:
        rows = rows[np.linspace(0, len(rows) - 1, most).astype(int)]
    fold = np.array([s.fold for s in stretches])[stretch[scenes.scene[rows]]]
    if np.bincount(fold, minlength=FOLDS).min() < _FEWEST_ROWS:
        return None
    order = np.argsort(fold, kind="stable")
    rows = rows[order]
    fold = fold[order]
    cluster = _clusters(scenes, moments, stretch, horizon, tracks.in_view)[rows]
    return Split(horizon, stretches, moments, scenes, rows, fold, cluster, available)


def split_somehow(tracks: Tracks, budget: float = 1) -> Split | None:
    """At the horizon that is chosen, or a shorter one if that leaves too little."""
    horizon = choose_horizon(tracks)
    while horizon and (found := split(tracks, horizon, budget)) is None:
        horizon //= 2
    return found if horizon else None


def _clusters(
    scenes: Scenes,
    moments: Int[np.ndarray, "m 2"],
    stretch: Int[np.ndarray, " m"],
    horizon: int,
    agents: float,
) -> Int[np.ndarray, " n"]:
    """Stretches, cut into shorter ones and then into strips of the crowd if they are few."""
    period = np.zeros(len(moments), int)
    most = math.ceil(_CLUSTERS / len(np.unique(stretch)))
    for own in (np.flatnonzero(stretch == number) for number in np.unique(stretch)):
        # Moments four horizons apart share neither past nor future.
        parts = np.clip(np.ptp(moments[own, 1]) // (4 * horizon), 1, most)
        period[own] = period.max() + 1 + np.arange(len(own)) * parts // len(own)
    strips = min(math.ceil(_CLUSTERS / period.max()), max(1, int(agents / _AGENTS_IN_A_CLUSTER)))
    places = scenes.past[:, -1] - scenes.past[:, -1].mean(0)
    longest_axis = np.linalg.eigh(places.T @ places)[1][:, -1]
    order = np.lexsort((places @ longest_axis, scenes.scene))
    rank = np.empty(len(order), int)
    rank[order] = np.arange(len(order)) - np.searchsorted(scenes.scene, scenes.scene)
    strip = rank * strips // np.bincount(scenes.scene)[scenes.scene]
    return period[scenes.scene] * strips + strip
