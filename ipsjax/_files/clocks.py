"""Times, from frame numbers, stored times and timestamps."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._recording.clock import even_clock
from .clock_changes import without_clock_changes
from .options import Options, flag
from .sightings import Clock, Sightings

Times = Float[np.ndarray, " n"]


def from_frames(
    frames: Times, options: Options, step: float | None = None, what: str = "frame"
) -> tuple[Times, Clock]:
    """`step` is the time per frame that the file gives, if it gives one."""
    if step and options.dt and not np.isclose(step, options.dt, rtol=1e-3, atol=0):
        options.warn(f"{flag('dt')} overrides the file's own time per {what}, {step:g}")
    step = options.dt or step
    options.notes.append(f"time = {what} × {step:g}" if step else unscaled_note(what))
    return frames * (step or 1.0), Clock(counted=True, unscaled=not step)


def unscaled_note(what: str) -> str:
    return f"time is in {what}s; --dt gives the time per {what}"


def from_stored(times: Times, options: Options) -> Times:
    """The file's own times, which `dt` scales if there are no frame numbers to scale."""
    if options.dt is None or options.dt == 1:
        return times
    known = times[np.isfinite(times)]
    if np.array_equal(known, known.round()):
        options.notes.append(f"time = the stored count × {options.dt:g}")
    else:
        options.warn(
            f"the file has times of its own, and {flag('dt')} multiplies them by "
            f"{options.dt:g}; leave it out to keep them"
        )
    return times * options.dt


def as_written(times: Float[np.ndarray, " n"]) -> Times:
    """In float64. A float32 becomes the shortest decimal that it stands for, as 0.04."""
    if times.dtype.kind == "f" and times.dtype.itemsize == 4:
        return times.astype(np.float32).astype(str).astype(float)
    return times.astype(float)


def by_frame(times: Times, frames: Times, runs: Int[np.ndarray, " n"], options: Options) -> Times:
    """Stored times, put right by the frame numbers that stand beside them."""
    grouped = pd.Series(times).groupby([runs, frames], dropna=False)
    earliest = grouped.min()
    spread = (grouped.max() - earliest).max()
    # The frame says which rows are one snapshot, even if their clocks differ.
    if 0 < spread < np.median(np.diff(np.unique(earliest)) if earliest.nunique() > 1 else 0):
        return grouped.transform("mean").to_numpy()
    if spread > 0 or np.isnan(frames).any() or earliest.isna().any():
        return times
    stored = earliest.to_numpy()
    run, frame = (earliest.index.get_level_values(level).to_numpy() for level in (0, 1))
    if (backwards := (np.diff(stored) < 0) & (np.diff(run) == 0)).any():
        options.warn(
            f"the time goes back at frame {frame[backwards.argmax() + 1]:g}, and the time was "
            f"trusted; to trust the frames, give {flag('dt')}"
        )
        return times
    if not options.mend:
        return times
    even = stored.copy()
    clock = None
    for rows in np.split(np.arange(len(run)), np.flatnonzero(np.diff(run)) + 1):
        if own := even_clock(stored[rows], frame[rows]):
            even[rows] = own.start + own.step * frame[rows]
            clock = own
    if clock is None:
        return times
    options.warn(f"{clock.describe()}, as the frame numbers show; the even times are used")
    return even[grouped.ngroup().to_numpy()]


def from_start(seen: Sightings, options: Options) -> Sightings:
    """With timestamps counted from the start of each run."""
    if seen.clock.origin is None:
        return seen
    seen = without_clock_changes(seen, seen.clock.origin, options)
    options.notes.append("timestamps, as seconds from the start of each run")
    starts = pd.Series(seen.time).groupby(seen.run_codes).transform("min").to_numpy()
    return seen._replace(time=seen.time - starts, clock=seen.clock._replace(origin=None))
