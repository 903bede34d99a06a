"""The size, pace and gaps of a recording, in a few numbers."""

from typing import NamedTuple

import numpy as np

from .._model.recorded_space import followed
from .._model.trajectories import Trajectories
from .steps import displacements, lengths

# No step of a thermal path is ten times the median, so one that is marks a slip of the tracker.
JUMP = 10


class Summary(NamedTuple):
    step: float | None
    """The median time between snapshots."""
    is_even: bool
    duration: float
    """That of the longest run."""
    most_at_once: int
    gaps: int
    """Stretches in which an agent is not seen, between two sightings."""
    unseen: int
    """The points in those stretches."""
    move: float | None
    """The median distance that a moving agent covers in a step."""
    jumps: int
    extent: list[tuple[float, float]]


def summarise(data: Trajectories) -> Summary:
    xs = np.asarray(data.xs)
    ts = np.atleast_2d(np.asarray(data.ts))
    intervals = np.diff(ts)
    intervals = intervals[np.isfinite(intervals)]
    step = float(np.median(intervals)) if intervals.size else None

    seen = np.isfinite(xs).all(-1)
    begun = np.logical_or.accumulate(seen, 1)
    unfinished = np.logical_or.accumulate(seen[:, ::-1], 1)[:, ::-1]
    hidden = begun & unfinished & ~seen

    moves = lengths(displacements(np.asarray(followed(data).xs), data.box))
    moves = moves[moves > 0]
    move = float(np.median(moves)) if moves.size else None
    low = np.fmin.reduce(xs, (0, 1, 2)).tolist()
    high = np.fmax.reduce(xs, (0, 1, 2)).tolist()
    return Summary(
        step=step,
        is_even=step is None or bool(np.ptp(intervals) < 1e-3 * step),
        duration=float(np.nanmax(np.fmax.reduce(ts, 1) - ts[:, 0])),
        most_at_once=int(seen.sum(-1).max()),
        gaps=int((hidden[:, 1:] & seen[:, :-1]).sum()),
        unseen=int(hidden.sum()),
        move=move,
        jumps=0 if move is None else int((moves > JUMP * move).sum()),
        extent=list(zip(low, high, strict=True)),
    )
