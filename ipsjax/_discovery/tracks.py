"""A recording on an even clock, with no jumps across a periodic box."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._model.boxes import Box, minimum_image
from .._model.trajectories import Trajectories, times_by_run
from .._recording.steps import lengths

# A time within this share of a step from a frame is that frame's.
_ON_TIME = 0.02
# Between times further apart than this many steps, nothing is interpolated.
_WIDEST = 2.5
# A move over so many times the 99th percentile is a tracker's jump, and no velocity.
_JUMP = 3
# After more frames than this, a track may be somebody else's.
_LONG_GAP = 4


class Tracks(NamedTuple):
    runs: list[Float[np.ndarray, "_ N d"]]
    first: list[float]
    """The time of each run's first frame."""
    source: list[int]
    """Each run's number in the data. A long pause cuts a run in two."""
    step: float
    kinds: Int[np.ndarray, " N"]
    box: Box
    fastest: Float[np.ndarray, " K"]
    """For each type, the longest move between frames that is not a tracker's jump."""

    @property
    def in_view(self) -> float:
        """How many agents are in view of an agent, on average, with itself."""
        counts = np.concatenate([seen_in(run).sum(1) for run in self.runs])
        return float(counts @ counts / max(1, counts.sum()))


def seen_in(xs: Float[np.ndarray, "*n d"]) -> Bool[np.ndarray, " *n"]:
    return ~np.isnan(xs).any(-1)


def kinds_in(data: Trajectories) -> Int[np.ndarray, " N"]:
    return np.zeros(data.xs.shape[2], int) if data.types is None else data.types


def usual_step(data: Trajectories) -> float:
    """The median time between snapshots in which somebody is seen; NaN if no run has two."""
    clocks = zip(np.asarray(times_by_run(data), float), seen_in(np.asarray(data.xs)), strict=True)
    steps = np.concatenate([np.diff(ts[seen.any(1)]) for ts, seen in clocks])
    if not steps.size:
        return np.nan
    # The mean of those near the median is free of a clock's rounding.
    median = np.sort(steps)[(len(steps) - 1) // 2]
    return float(steps[np.abs(steps - median) < median / 2].mean())


def unwrapped(xs: Float[np.ndarray, "L N d"], box: Box) -> Float[np.ndarray, "L N d"]:
    """Continuous paths, across gaps too, that end where `xs` do."""
    if box is None:
        return xs
    frames = np.where(seen_in(xs), np.arange(len(xs))[:, None], 0)
    held = np.take_along_axis(xs, np.maximum.accumulate(frames)[..., None], 0)
    moves = np.diff(held, axis=0, prepend=held[:1])
    shifts = np.cumsum(np.nan_to_num(minimum_image(moves, box, -1) - moves), 0)
    return xs + shifts - shifts[-1:]


def resampled(
    ts: Float[np.ndarray, " L"],
    xs: Float[np.ndarray, "L N d"],
    times: Float[np.ndarray, " n"],
    step: float,
    widest: float = _WIDEST,
) -> Float[np.ndarray, "n N d"]:
    """Positions at `times`, along straight lines; NaN outside `ts`."""
    after = np.searchsorted(ts, times - _ON_TIME * step).clip(max=len(ts) - 1)
    before = np.maximum(after - 1, 0)
    on_time = np.abs(ts[after] - times) <= _ON_TIME * step
    before = np.where(on_time, after, before)
    span = ts[after] - ts[before]
    share = np.divide(times - ts[before], span, np.zeros(len(times)), where=span > 0)
    between = (ts[before] < times) & (times < ts[after]) & (span <= widest * step)
    found = xs[before] + share[:, None, None] * (xs[after] - xs[before])
    return np.where((on_time | between)[:, None, None], found, np.nan)


def tracks_of(data: Trajectories, longest_pause: int = 64) -> Tracks:
    """A pause of over `longest_pause` frames, with nobody in view, starts a new run."""
    step = usual_step(data)
    step = 1.0 if np.isnan(step) else step
    runs = []
    first = []
    source = []
    for number, ts in enumerate(np.asarray(times_by_run(data), float)):
        xs = np.asarray(data.xs[number], float)
        kept = np.flatnonzero(seen_in(xs).any(1))
        pauses = np.flatnonzero(np.diff(ts[kept]) > longest_pause * step)
        for part in filter(len, np.split(kept, pauses + 1)):
            frames = np.arange(int(np.ptp(ts[part]) / step + _ON_TIME) + 1)
            clock = _clock(ts[part], step)
            runs.append(resampled(clock, unwrapped(xs[part], data.box), frames * step, step))
            first.append(float(ts[part[0]]))
            source.append(number)
    kinds = kinds_in(data)
    fastest = [_fastest([run[:, kinds == k] for run in runs]) for k in range(len(data.type_names))]
    return Tracks(runs, first, source, step, kinds, data.box, np.array(fastest))


def _fastest(runs: list[Float[np.ndarray, "_ n d"]]) -> float:
    moves = np.concatenate([np.zeros(0), *(lengths(np.diff(run, axis=0)).ravel() for run in runs)])
    moves = moves[moves > 0]
    return _JUMP * float(np.quantile(moves, 0.99)) if moves.size else np.inf


def breaks_in(
    paths: Float[np.ndarray, "n frames d"], fastest: Float[np.ndarray, " n"]
) -> tuple[Bool[np.ndarray, "n frames"], Bool[np.ndarray, "n frames"]]:
    """The sightings that end a gap which nobody could have crossed, and those that end a long one.

    Agents that come and go may take turns in one place of the array, so either can be a newcomer.
    """
    seen = seen_in(paths)
    frames = np.arange(paths.shape[1])[None]
    last = np.maximum.accumulate(np.where(seen, frames, -1), 1)
    before = np.pad(last[:, :-1], ((0, 0), (1, 0)), constant_values=-1)
    gap = np.where(seen & (before >= 0), frames - before, 0)
    row, frame = np.nonzero(gap > 1)
    crossed = lengths(paths[row, frame] - paths[row, before[row, frame]])
    too_far = np.zeros(seen.shape, bool)
    # A jump is far beyond any real speed. Over several frames, half of it already is.
    too_far[row, frame] = crossed > gap[row, frame] * fastest[row] / 2
    return too_far, gap > _LONG_GAP


def _clock(ts: Float[np.ndarray, " L"], step: float) -> Float[np.ndarray, " L"]:
    """From 0, and on the frames if every interval is nearly a whole number of them."""
    frames = np.diff(ts) / step
    if np.all((np.abs(frames - frames.round()) < 5 * _ON_TIME) & (frames > 0.5)):
        return step * np.r_[0, np.cumsum(frames.round())]
    return ts - ts[0]
