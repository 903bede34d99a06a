"""A sum over the pairs of many snapshots, as one loop that JAX can transform."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._model.frame import Frame, Labels, Snapshot
from .._model.geometry import Geometry
from .._runtime.batching import chunked, even_size
from .._runtime.devices import in_shares

_T = TypeVar("_T")


def scan_tiles(
    add_tile: Callable[[_T, Frame, Int[Array, ""], int], _T],
    start: _T,
    geometry: Geometry,
    snapshots: Snapshot,
    labels: Labels | None = None,
) -> _T:
    """`add_tile(total, frames, first rank, tile)` over snapshots of shape (M, L).

    The result has a first axis, with a total for each device. All pairs are looked at, since
    a neighbour list that overflowed could not be made longer.
    """
    geometry = dataclasses.replace(geometry, grid=None)
    groups = set(geometry.codes)
    tile = max(map(geometry.tile, groups))
    firsts = np.arange(0, max(len(geometry.members(k)) for k in groups), tile, dtype=np.int32)

    # Rematerialised, so that a gradient keeps the positions and not every pair.
    @jax.checkpoint
    def add_chunk(total: _T, chunk: Snapshot) -> tuple[_T, None]:
        frames = jax.vmap(lambda one: Frame(geometry, one, labels=labels))(chunk)
        step = jax.checkpoint(lambda total, first: (add_tile(total, frames, first, tile), None))
        return jax.lax.scan(step, total, firsts)[0], None

    def of_share(share: Snapshot) -> _T:
        size = even_size(len(share.x), geometry.frames_at_once())
        return jax.lax.scan(add_chunk, start, chunked(share, size, np.nan))[0]

    flat = jax.tree.map(lambda a: jnp.asarray(a).reshape(-1, *a.shape[2:]), snapshots)
    if (shares := in_shares(flat)) is None:
        return jax.tree.map(lambda a: a[None], of_share(flat))
    return jax.vmap(of_share)(shares)
