"""The lists of pairs that the compiled loops go through: of all pairs, or Verlet's."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from .._model.neighbours import Grid
from .loops.forces import OFFSETS, TILE, Batch, Law, Listing
from .loops.pairs import Space, pairs_within
from .loops.stepping import DONE, STALE

# States taken abreast. With fewer, the vectorised loops do not pay for their starting; with more,
# they leave the first cache.
_FEWEST_LANES, _MOST_LANES = 16, 64

Blocks = tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"], Int[np.ndarray, " blocks"]]


def _in_blocks(law: Law, first: Int[np.ndarray, " n"], second: Int[np.ndarray, " n"]) -> Blocks:
    """By their types, and as places in a state."""
    types, d = law.drift.shape
    counts = np.array([len(first)])
    if types > 1:
        k, l = law.types[first], law.types[second]
        first, second = np.where(k <= l, first, second), np.where(k <= l, second, first)
        blocks = (np.minimum(k, l) * types + np.maximum(k, l)).astype(np.uint16)
        order, counts = np.argsort(blocks, kind="stable"), np.bincount(blocks)
        first, second = first[order], second[order]
    return first * d, second * d, np.cumsum(counts[counts > 0], dtype=np.uint64)


def _all_pairs(law: Law) -> Blocks:
    first, second = np.triu_indices(len(law.types), 1)
    return _in_blocks(law, first.astype(np.uint32), second.astype(np.uint32))


class Lists:
    def __init__(self, law: Law, space: Space, grid: Grid | None) -> None:
        skin = math.inf if grid is None else grid.skin
        self.law, self.space = law, space._replace(cutoff=space.cutoff + skin)
        blocks = _all_pairs(law) if grid is None else _in_blocks(law, *np.zeros((2, 0), np.uint32))
        nowhere = np.full(len(law.types) * len(space.sides), np.nan)
        self.first = Listing(*blocks, nowhere, (skin / 2) ** 2)

    def batch(self, states: int, size: int) -> Batch:
        """Room for up to so many states at once."""
        lanes = min(_MOST_LANES, states // _FEWEST_LANES * _FEWEST_LANES)
        lanes = lanes if lanes and self.first.slack == math.inf else 1
        types, d = self.law.drift.shape
        arrays = (np.zeros((rows, lanes)) for rows in (size, types, size))
        return Batch(*arrays, np.zeros((OFFSETS + d, TILE)), np.zeros((2, TILE), np.uint32))  # type: ignore[call-arg]

    def finish(self, loop: Callable[..., int], batch: Batch, *arguments: object) -> None:
        """Runs a loop to its end, with a new list whenever it asks for one."""
        listing = self.first
        while (outcome := loop(self.law, listing, batch, *arguments)) != DONE:
            if outcome == STALE:
                listing = self._searched(batch.states[: len(listing.x), 0].copy())

    def _searched(self, flat: Float[np.ndarray, " N*d"]) -> Listing:
        x = flat.reshape(1, len(self.law.types), -1)
        batches = pairs_within(self.space, x, np.isfinite(x).all(-1))
        found = [np.zeros((2, 0), np.uint32), *(np.array(pairs[:2]) for pairs in batches)]
        return Listing(*_in_blocks(self.law, *np.concatenate(found, 1)), flat, self.first.slack)
