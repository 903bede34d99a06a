"""Flat lists of pairs (i, j), in which two agents of one type appear once.

A list has a block for each ordered pair of types. It is cut into tiles of one shape, each with
a share of every block, so that a sum over it never holds more than a tile's pairs.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._runtime.batching import ceil_div
from .._runtime.precision import AnyArray, namespace
from .geometry import Geometry, pair_budget

Blocks = dict[tuple[int, int], Int[AnyArray, "*tiles 2 n"]]
"""By receiving and sending type: the receivers, and the senders. A pair (i, i) is padding."""

# A kept list has room for the most crowded agent's neighbours round every agent, so most of it
# is padding. In so many tiles, the padding that is summed is a small share.
_TILES_OF_A_KEPT_LIST = 12


class Tiles(NamedTuple):
    """`tile(n)` gives the blocks of tile n, for n below `total`."""

    tile: Callable[[Int[AnyArray, ""] | int], Blocks]
    total: int
    used: Int[Array, ""] | None = None
    """If given, the tiles from this one on are all padding."""


def all_pairs(geometry: Geometry) -> Tiles:
    """Agent a of one type meets agent a + s of the other, round a ring, for each shift s."""

    def shifts(k: int, l: int) -> int:
        return len(geometry.members(l)) // 2 if k == l else len(geometry.members(l))

    def block(k: int, l: int, number: Int[AnyArray, ""] | int) -> Int[AnyArray, "2 n"]:
        xp = namespace(number)
        receivers = xp.asarray(geometry.members(k), np.int32)
        senders = xp.asarray(geometry.members(l), np.int32)
        at_once = ceil_div(shifts(k, l), count)
        shift = number * at_once + xp.arange(at_once, dtype=np.int32)[:, None]
        rank = xp.arange(len(receivers), dtype=np.int32)[None]
        is_pair = shift < shifts(k, l)
        if k == l:
            shift = shift + 1
            # Half way round, each pair would be met from both of its ends.
            is_pair = is_pair & ((2 * shift < len(senders)) | (rank < shift))
        i = xp.broadcast_to(receivers[None], (at_once, len(receivers)))
        j = xp.where(is_pair, senders[(rank + shift) % len(senders)], i)
        ends = xp.stack([i.ravel(), j.ravel()])
        return ends[:, ends[0] != ends[1]] if count == 1 else ends

    pairs = geometry.type_pairs()
    total = sum(len(geometry.members(k)) * shifts(k, l) for k, l in pairs)
    count = min(ceil_div(total, pair_budget()), max((shifts(*pair) for pair in pairs), default=0))
    return Tiles(lambda number: {pair: block(*pair, number) for pair in pairs}, count)


def kept_pairs(blocks: Blocks, used: Int[Array, ""]) -> Tiles:
    def tile(number: Int[AnyArray, ""] | int) -> Blocks:
        return {pair: ends[number] for pair, ends in blocks.items()}

    return Tiles(tile, max(map(len, blocks.values()), default=0), used)


def empty_blocks(geometry: Geometry) -> Blocks:
    """With room for all the neighbours that the geometry's grid allows."""
    room = {
        (k, l): ceil_div(len(geometry.members(k)) * geometry.width(k, l), 2 if k == l else 1)
        for k, l in geometry.type_pairs()
    }
    count = max(_TILES_OF_A_KEPT_LIST, ceil_div(sum(room.values()), pair_budget()))
    return {pair: jnp.zeros((count, 2, ceil_div(n, count)), np.int32) for pair, n in room.items()}


def packed(
    geometry: Geometry, senders: dict[tuple[int, int], Int[Array, "Nk room"]]
) -> tuple[Blocks, Int[Array, ""]]:
    """Each receiver's senders, which end in -1s, laid end to end; and the tiles that they need."""
    blocks, needed = empty_blocks(geometry), [jnp.zeros((), np.int32)]
    for (k, l), rows in senders.items():
        count, _, size = blocks[k, l].shape
        lengths = jnp.sum(rows >= 0, 1, dtype=np.int32)
        ends = jnp.cumsum(lengths, dtype=np.int32)
        places = (ends - lengths)[:, None] + np.arange(rows.shape[1], dtype=np.int32)[None]
        places = jnp.where(rows >= 0, places, count * size)
        receivers = jnp.broadcast_to(geometry.members(k).astype(np.int32)[:, None], rows.shape)
        blank = jnp.zeros(count * size, np.int32)
        ends_of_pairs = (blank.at[places].set(own, mode="drop") for own in (receivers, rows))
        blocks[k, l] = jnp.stack([own.reshape(count, size) for own in ends_of_pairs], 1)
        needed.append((ends[-1] + size - 1) // size)
    return blocks, functools.reduce(jnp.maximum, needed)
