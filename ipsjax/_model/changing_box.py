"""A box that differs between snapshots, as under a barostat.

The static `box` is then the mean. Each entry of the cell that changes travels as an attribute,
such as "box.ax" for the x of the first edge. So it follows the snapshots through every slice,
batch and window, and reaches the `Frame` that measures their pairs.
"""

import itertools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._runtime.precision import AnyArray
from .attributes import Attributes
from .boxes import Box, Lattice, as_box, cell_of, is_tilted, periodic_axes

ENTRIES = {f"box.{'abc'[a]}{'xyz'[b]}": (a, b) for a, b in itertools.product(range(3), repeat=2)}
# What `followed` took from each coordinate. No column has such a name.
SHIFTS = ("\0shift x", "\0shift y", "\0shift z")
# Cells that were stored as angles, or in float32, are off by this share of a side.
_ROUNDING = 1e-6


def split_cells(
    cells: Float[np.ndarray, "*S d d"],
) -> tuple[Box, dict[str, Float[np.ndarray, " *S"]]]:
    """The mean box, and the entries that change. A snapshot that is empty may have NaN."""
    d = cells.shape[-1]
    known = cells.reshape(-1, d, d)
    known = known[~np.isnan(known).any((1, 2))]
    is_open = np.einsum("fkk->fk", known) == np.inf
    if d > 3 or not len(known) or (is_open != is_open[0]).any():
        raise ValueError("A `box` that changes must keep its periodic axes, at most three.")
    known = np.where(is_open[..., None], 0, known)
    slack = _ROUNDING * np.linalg.norm(known[0], axis=1, keepdims=True)
    changes = np.abs(known - known.mean(0)).max(0) > slack
    mean = np.where(changes, known.mean(0), known[0])
    mean = np.where(np.abs(mean) > slack, mean, 0) + np.diag(np.where(is_open[0], np.inf, 0))
    entries = {n: cells[..., a, b] for n, (a, b) in ENTRIES.items() if max(a, b) < d}
    return as_box(mean), {name: entries[name] for name in entries if changes[ENTRIES[name]]}


def box_changes(attributes: Mapping[str, object] | None) -> bool:
    return any(name in ENTRIES for name in attributes or ())


def of_the_box(attributes: Attributes | None) -> Attributes:
    """Those that a `Frame` needs to measure the pairs."""
    return {n: a for n, a in (attributes or {}).items() if n in ENTRIES or n in SHIFTS}


def edges_from(box: Box, attributes: Attributes, like: AnyArray) -> Float[AnyArray, "*S p d"]:
    """From entries of the shape and dtype of `like`. NaN stands for the mean."""
    xp, cell = like.__array_namespace__(), cell_of(box)
    rows = [[xp.full_like(like, value) for value in edge] for edge in cell]
    for name in ENTRIES.keys() & attributes.keys():
        a, b = ENTRIES[name]
        rows[a][b] = xp.where(xp.isnan(attributes[name]), rows[a][b], attributes[name])
    return xp.stack([xp.stack(rows[a], -1) for a in np.flatnonzero(periodic_axes(box))], -2)


def placed(x: Float[Array, "d N"], attributes: Attributes) -> Float[Array, "d N"]:
    """Positions from `followed`, each back at an image of its agent."""
    if SHIFTS[0] not in attributes:
        return x
    return x + jnp.stack([attributes[name] for name in SHIFTS[: len(x)]])


def lattice_in(box: Box, attributes: Attributes, seen: Bool[Array, " N"]) -> Lattice | None:
    """That of one snapshot, if the box changes."""
    names = sorted(ENTRIES.keys() & attributes.keys())
    if box is None or not names:
        return None
    first = jnp.argmax(seen)
    entries = {name: jnp.where(seen[first], attributes[name][first], np.nan) for name in names}
    tilted = is_tilted(box) or any(ENTRIES[name][0] != ENTRIES[name][1] for name in names)
    return jax.lax.stop_gradient(
        Lattice.of(edges_from(box, entries, entries[names[0]]), box, tilted)
    )
