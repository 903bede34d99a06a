"""From a simulation's cell in each frame to the box of `Trajectories`."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._model.boxes import Box, cell_of, is_tilted
from .._model.changing_box import ENTRIES, split_cells
from .options import Options, ReadError, flag
from .sightings import WRAPPED, Sightings


class Boxed(NamedTuple):
    box: Box
    entries: dict[str, Float[np.ndarray, " n"]]
    """Those of the cell that change, for each row."""
    is_replaced: bool = False
    """Whether an option has put one box in place of a cell that changes."""


def boxed(
    frame: Int[np.ndarray, " n"],
    cells: Float[np.ndarray, "F d d"],
    periodic: Bool[np.ndarray, " d"],
    options: Options,
) -> Boxed:
    """Each row of a cell is one of its edges."""
    d = len(periodic)
    if options.box is not None and len(options.box) != d:
        raise ReadError(f"{flag('box')} must give {d} side lengths, got {len(options.box)}.")
    if not periodic.any():
        return Boxed(None, {})
    # An edge and its opposite have the same images.
    cells = cells * np.where(np.einsum("fkk->fk", cells) < 0, -1, 1)[..., None]
    try:
        box, entries = split_cells(np.where(periodic[:, None], cells, np.diag([np.inf] * d)))
    except ValueError:
        if options.box is not None:
            return Boxed(tuple(options.box), {})
        raise ReadError(
            f"its periodic cell, {cells[0].tolist()}, has no volume. Give the sides with "
            f"{flag('box')}, with inf for an open axis."
        ) from None
    if options.box is None:
        return Boxed(box, {name: values[frame] for name, values in entries.items()})
    if is_tilted(box) or entries or not np.allclose(options.box, np.array(box), 1e-4, 0):
        options.notes.append("--box overrides the file's own box")
    return Boxed(tuple(options.box), {}, is_replaced=bool(entries))


def shared_box(parts: list[Sightings], d: int, options: Options) -> Boxed:
    """Of several files, in d dimensions."""
    changing = any(name in ENTRIES for part in parts for name in part.attributes)
    if options.box is not None or (len({part.box for part in parts}) == 1 and not changing):
        return Boxed(parts[0].box, {})
    cells = []
    for part in parts:
        own = np.tile(cell_of(part.box or (np.inf,) * d), (len(part.time), 1, 1))
        for name in ENTRIES.keys() & part.attributes.keys():
            own[:, *ENTRIES[name]] = part.attributes[name]
        cells.append(own)
    try:
        return Boxed(*split_cells(np.concatenate(cells)))
    except ValueError:
        raise ReadError(
            "the files are not periodic along the same axes. Read them separately, or give one "
            f"box with {flag('box')}."
        ) from None


def wrapped(
    xs: Float[np.ndarray, "n d"],
    frame: Int[np.ndarray, " n"],
    cells: Float[np.ndarray, "F d d"],
    periodic: Bool[np.ndarray, " d"],
    origins: Float[np.ndarray, "F d"] | None = None,
) -> Float[np.ndarray, "n d"]:
    """Each position's image in its own frame's cell.

    Without `origins`, positions that are all in or next to a cell at 0 are left as they are.
    """
    inverses = np.linalg.pinv(cells)
    offsets = xs if origins is None else xs - origins[frame]
    fractions = sum(offsets[:, [k]] * inverses[frame, k] for k in range(xs.shape[1]))
    images = np.nan_to_num(np.floor(fractions)) * periodic
    if origins is None and np.abs(images).max() <= 1:
        return xs
    return xs - sum(images[:, [k]] * cells[frame, k] for k in range(xs.shape[1]))


def under_barostat(seen: Sightings, options: Options) -> Sightings:
    """With the `WRAPPED` positions if the cell changes within a run, and in any case without them.

    An unwrapped position is x + n L(t), so each of its steps holds n ΔL, which is no motion
    (von Bülow, Bullerjahn and Hummer, J. Chem. Phys. 153, 021101).
    """
    vectors = dict(seen.vectors)
    inside = vectors.pop(WRAPPED, None)
    entries = pd.DataFrame({name: a for name, a in seen.attributes.items() if name in ENTRIES})
    if inside is None or entries.empty or np.array_equal(inside, vectors["xs"], equal_nan=True):
        return seen._replace(vectors=vectors)
    by_run = entries.groupby(seen.run_codes)
    if (by_run.max() > by_run.min()).any(axis=None):
        mended = "so they were wrapped; --no-mend (`mend=False`) keeps them"
        outcome = mended if options.mend else "which biases a fit to the motion"
        options.warn(f"the cell changes, and unwrapped positions move with it, {outcome}")
        vectors["xs"] = inside if options.mend else vectors["xs"]
    return seen._replace(vectors=vectors)
