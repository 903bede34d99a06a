"""Verlet lists: neighbours out to the cut-off plus a skin, kept while nobody moves far."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.batching import batch_max
from .._runtime.static import filter_jit
from .frame import Frame, Snapshot
from .geometry import Geometry, dot, minimum_image
from .neighbours import NeighbourList
from .pair_lists import empty_blocks, kept_pairs, packed


def blank_list(geometry: Geometry, x: Float[Array, "N d"]) -> NeighbourList:
    """A list that has seen nobody, and so is due for a search."""
    nowhere, overflow = jnp.full_like(x, np.nan), jnp.zeros((), bool)
    if geometry.suits_flat_lists:
        return NeighbourList(empty_blocks(geometry), nowhere, overflow, jnp.zeros((), np.int32))
    senders = {
        (k, l): jnp.full((len(geometry.members(k)), geometry.width(k, l)), -1, np.int32)
        for k, l in geometry.type_pairs()
    }
    return NeighbourList(senders, nowhere, overflow)


@filter_jit
def _searched(geometry: Geometry, x: Float[Array, "N d"], flat: bool) -> NeighbourList:
    frame = Frame(geometry, Snapshot(jnp.zeros((), x.dtype), x))
    found = {
        (k, l): frame.for_each(k, functools.partial(frame.search, k, l=l, once=flat))
        for k, l in geometry.type_pairs()
    }
    overflow = jnp.array([flags.any() for _, flags in found.values()], bool).any()
    senders = {pair: rows for pair, (rows, _) in found.items()}
    if not flat:
        return NeighbourList(senders, x, overflow)
    blocks, used = packed(geometry, senders)
    return NeighbourList(blocks, x, overflow | (used > kept_pairs(blocks, used).total), used)


def renewed(
    geometry: Geometry, x: Float[Array, "N d"], old: NeighbourList, share: float = 1.0
) -> NeighbourList:
    """`old`, or a new list once some agent has used up `share` of its half of the skin."""
    assert geometry.grid is not None
    x, old = jax.lax.stop_gradient((x, old))
    moved = minimum_image((x - old.x).T, geometry.box)
    near = dot(moved, moved) <= (share * geometry.grid.skin / 2) ** 2
    # An agent that has gone needs no neighbours; one that has just come fails `near`.
    stale = batch_max(~jnp.all(near | jnp.isnan(x).any(-1)))
    flat = old.used is not None
    # A loop of one round or none, since a `cond` would copy the list that it keeps.
    return jax.lax.while_loop(
        lambda state: state[0], lambda _: (False, _searched(geometry, x, flat)), (stale, old)
    )[1]
