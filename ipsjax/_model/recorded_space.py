"""The space of a recording: its geometry, and its paths through a box that changes."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._runtime.modules import with_fields
from .._runtime.precision import AnyArray, is_traced
from .attributes import Attributes, by_run
from .boxes import periodic_axes, widths_of
from .changing_box import ENTRIES, SHIFTS, box_changes, edges_from, of_the_box
from .geometry import Geometry, as_cutoff, as_nearest, as_normalize
from .trajectories import Trajectories


def geometry_of(
    data: Trajectories,
    *,
    normalize: bool | str = True,
    cutoff: float | None = None,
    nearest: int | None = None,
) -> Geometry:
    codes = data._types or (0,) * data.xs.shape[-2]
    geometry = Geometry(
        codes,
        as_normalize(normalize),
        data.box,
        as_cutoff(cutoff, data.box),
        nearest=as_nearest(nearest),
    )
    return geometry.with_grid(data.xs, shrinkage=shrinkage(data))


def box_attributes(data: Trajectories) -> Attributes:
    """Those `of_the_box`, of shape (M, L, N)."""
    return {
        name: values.__array_namespace__().broadcast_to(
            by_run(values, len(data.xs)), data.xs.shape[:3]
        )
        for name, values in of_the_box(data.attributes).items()
    }


def edges_of(data: Trajectories) -> Float[AnyArray, "M L p d"]:
    """The periodic edges in each snapshot."""
    traced = is_traced(data)
    largest = jnp.nanmax if traced else np.fmax.reduce
    entries = {name: largest(values, -1) for name, values in box_attributes(data).items()}
    like = data.xs[..., 0, 0]
    return edges_from(data.box, entries, jnp.asarray(like) if traced else np.asarray(like))


def shrinkage(data: Trajectories) -> float:
    """The most by which the mean box is wider than that of a snapshot, as a factor."""
    if not box_changes(data.attributes) or is_traced(data):
        return 1.0
    widths = np.array(widths_of(data.box))[periodic_axes(data.box)]
    return float(np.max(widths * np.linalg.norm(np.linalg.pinv(edges_of(data)), axis=-2)))


def followed(data: Trajectories) -> Trajectories:
    """With paths that run on smoothly through the walls of a box that changes.

    Each crossing is undone with the edges of its own snapshot, which gives the true moves.
    Later on the agent is then no longer at an image of itself, so the difference is kept
    for `placed` to add back.
    """
    if not box_changes(data.attributes) or SHIFTS[0] in data.attributes:
        return data
    edges = edges_of(data)
    xp = edges.__array_namespace__()
    xs = xp.asarray(data.xs)
    steps = xp.nan_to_num(xp.diff(xs, axis=1, prepend=xs[:, :1]))
    crossings = (steps[..., None] * xp.linalg.pinv(edges)[:, :, None]).sum(-2).round()

    def way(counts: Float[AnyArray, "M L N p"]) -> Float[AnyArray, "M L N d"]:
        return (counts[..., None] * edges[:, :, None]).sum(-2)

    undone = xp.cumsum(way(crossings), 1)
    shifts = undone - way(xp.cumsum(crossings, 1))
    # An agent that is filled in later must know the box too.
    rows = np.cumsum(periodic_axes(data.box)) - 1
    entries = {
        name: xp.broadcast_to(edges[:, :, None, rows[a], b], xs.shape[:3])
        for name, (a, b) in ENTRIES.items()
        if name in data.attributes
    }
    kept = dict(zip(SHIFTS, xp.moveaxis(shifts, -1, 0), strict=False))
    return with_fields(data, xs=xs - undone, attributes=data.attributes | entries | kept)
