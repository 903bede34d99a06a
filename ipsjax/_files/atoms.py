"""What the formats of molecular simulations share: frames, cells, steps and restarts."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._model.trajectories import CLOCK_UNIT
from .boxes import boxed, wrapped
from .cells import Labels, labels
from .clocks import from_frames
from .options import Options, ReadError, flag
from .sightings import WRAPPED, Clock, Sightings, complete


class Frames(NamedTuple):
    """One entry for each frame. The atoms' rows follow each other in the same order."""

    sizes: Int[np.ndarray, " F"]
    counts: Float[np.ndarray, " F"]
    """What `dt` multiplies."""
    counted: str
    """What those count: "step" or "frame"."""
    times: Float[np.ndarray, " F"] | None
    cells: Float[np.ndarray, "F d d"] | None
    periodic: Bool[np.ndarray, " d"]

    @property
    def of_rows(self) -> Int[np.ndarray, " n"]:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)


def ids_by_order(frames: Frames, types: Labels | None) -> Labels:
    """Each atom's place in its frame, for a file that has no ids."""
    count = int(frames.sizes[0])
    same = np.all(frames.sizes == count)
    if not same or (types is not None and np.ptp(types.codes.reshape(-1, count), axis=0).any()):
        raise ReadError("with no ids, every frame must list the same atoms in the same order.")
    return Labels(np.tile(np.arange(count), len(frames.sizes)), list(map(str, range(count))))


def unwrapped(
    xs: Float[np.ndarray, "n d"], images: Float[np.ndarray, "n d"], frames: Frames
) -> Float[np.ndarray, "n d"]:
    """Moved by `images` edges of each frame's own cell."""
    if frames.cells is None or not images.any():
        return xs
    frame = frames.of_rows
    return xs + sum(images[:, [k]] * frames.cells[frame, k] for k in range(xs.shape[1]))


def with_images(
    xs: Float[np.ndarray, "n d"], images: Float[np.ndarray, "n d"] | None, frames: Frames
) -> dict[str, Float[np.ndarray, "n d"]]:
    """The vectors of positions, from those in the cell and their image flags."""
    if images is None or not images.any():
        return {"xs": xs}
    return {"xs": unwrapped(xs, images, frames), WRAPPED: xs}


def from_atoms(
    frames: Frames,
    ids: Labels,
    types: Labels | None,
    vectors: dict[str, Float[np.ndarray, "n d"]],
    attributes: Mapping[str, Float[np.ndarray, " n"]],
    units: Mapping[str, str],
    options: Options,
    lines: Int[np.ndarray, " n"] | None = None,
) -> Sightings:
    frame = frames.of_rows
    if not len(frame):
        raise ReadError("it holds no atoms.")
    box = None
    if frames.cells is not None:
        box, changing, is_replaced = boxed(frame, frames.cells, frames.periodic, options)
        attributes = {**attributes, **changing}
        if WRAPPED not in vectors and (changing or is_replaced or options.several):
            vectors = vectors | {
                WRAPPED: wrapped(vectors["xs"], frame, frames.cells, frames.periodic)
            }
        if is_replaced:
            # In a box of another size, an agent that has gone round k times is off k times as much.
            is_closed = np.isfinite(options.box or ())
            vectors = vectors | {"xs": np.where(is_closed, vectors[WRAPPED], vectors["xs"])}
    frames = _told_apart(frames, vectors["xs"], options)
    times, clock, is_stored = _times(frames, options)
    if not is_stored:
        units = {quantity: name for quantity, name in units.items() if quantity != "time"}
    if clock.unscaled and frames.counted == "step":
        units = {**units, CLOCK_UNIT: "step"}
    steps = np.diff(times)
    run = None
    if (steps < 0).any():
        run = labels(pd.Series(np.r_[0, np.cumsum(steps < 0)])).rows(frame)
        options.warn(
            f"the clock is set back, and each time starts a new run: {len(run.names)} in all"
        )
    lines = np.arange(1, len(frame) + 1) if lines is None else lines
    seen = Sightings(lines, run, ids, types, times[frame], vectors, box, clock, attributes, units)
    # A run that is continued writes its first step twice.
    stale = np.r_[steps == 0, False][frame]
    options.drop(
        int(stale.sum()), "rows of steps that were written twice, of which the later is kept"
    )
    return complete(seen.rows(~stale) if stale.any() else seen, options)


def _told_apart(frames: Frames, xs: Float[np.ndarray, "n d"], options: Options) -> Frames:
    """Numbered in order, if most frames differ from one that has the same step.

    A minimiser or a converter may never advance the step.
    """
    is_timed = frames.times is not None and np.ptp(frames.times) > 0 and options.dt is None
    repeated = np.flatnonzero(np.diff(frames.counts) == 0)
    if is_timed or 2 * len(repeated) < len(frames.sizes):
        return frames
    snapshots = np.split(xs, np.cumsum(frames.sizes)[:-1])
    if all(np.array_equal(snapshots[n], snapshots[n + 1], equal_nan=True) for n in repeated):
        return frames
    options.warn(
        f"different frames carry the same step, so the frames are counted instead, and "
        f"{flag('dt')} is the time per frame"
    )
    counts = np.arange(len(frames.sizes), dtype=float)
    return frames._replace(counts=counts, counted="frame", times=None)


def _times(frames: Frames, options: Options) -> tuple[Float[np.ndarray, " F"], Clock, bool]:
    """The frames' times, where they came from, and whether they are the stored ones."""
    stored = frames.times
    # Converters write a time of 0 in every frame if they know none.
    if stored is not None and len(stored) > 1 and np.ptp(stored) == 0:
        stored = None
    if stored is not None and options.dt is None:
        options.notes.append("times as written")
        return stored, Clock(), True
    times, clock = from_frames(frames.counts, options, what=frames.counted)
    if stored is not None and not np.allclose(np.diff(stored), np.diff(times), 1e-3, 0):
        options.warn(f"{flag('dt')} overrides the file's own times; leave it out to keep them")
    is_absent = len(times) == 1 and frames.counted == "frame" and stored is None
    return times, clock._replace(absent=is_absent), False
