"""One snapshot, ready for pair queries: displacements, the cut-off and missing agents.

Simulation, assembly and diagnostics all see pairs through a `Frame`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime.batching import batched_map, lookup
from .._runtime.precision import AnyArray, like
from .attributes import Attributes
from .boxes import minimum_image, periodic_axes, straightened, widths_of
from .changing_box import lattice_in, placed
from .geometry import Geometry, dot, norm
from .neighbours import CellList, NeighbourList, fill_cells, find_neighbours, turned

_T = TypeVar("_T")

# Pairs in a tile when a list is kept. With no candidates to hold, a tile can be large
# enough for XLA to share among cores.
_LISTED_PAIRS = 2**19


class Snapshot(NamedTuple):
    """The state of all agents at one time; or, with more axes in front, at many."""

    t: Float[AnyArray, " *S"]
    x: Float[AnyArray, "*S N d"]
    v: Float[AnyArray, "*S N d"] | None = None
    attributes: Attributes | None = None


class Labels(NamedTuple):
    """The agents' types as data, so that other labels need no new compilation."""

    types: Int[AnyArray, " N"]
    every: Int[AnyArray, " K"]
    """The numbers 0 to K − 1. Their shape tells compiled code how many types there are."""

    @staticmethod
    def of(codes: tuple[int, ...], count: int) -> "Labels":
        return Labels(np.array(codes, np.int32), np.arange(count, dtype=np.int32))


class Pairs(NamedTuple):
    """From senders to receivers, or to one. Those not `live` have `r` and `weight` 0."""

    receivers: Int[Array, " #n"]
    senders: Int[Array, " n"]
    delta: Float[Array, "d n"]
    r: Float[Array, " n"]
    live: Bool[Array, " n"]
    weight: Float[Array, " n"]
    overflow: Bool[Array, ""]


@jax.tree_util.register_pytree_node_class
class Frame:
    """A snapshot with its coordinates first, and NaN taken out.

    Types are the geometry's, which are static. With `labels` they are data, and the geometry
    must be pooled. A neighbour list, `near`, must be good for the snapshot.
    """

    _LEAVES = ("seen", "t", "x", "v", "attributes", "types", "shares", "lattice", "cells", "near")

    def __init__(
        self,
        geometry: Geometry,
        snapshot: Snapshot,
        near: NeighbourList | None = None,
        labels: Labels | None = None,
    ) -> None:
        t, x, v, attributes = snapshot
        self.geometry = geometry
        self.near = near
        self.seen = ~jnp.isnan(x).any(-1)
        if v is not None:
            self.seen &= ~jnp.isnan(v).any(-1)
        # NaN is taken out here, once: masking later would leave it in the gradients.
        self.x = jnp.where(self.seen[:, None], x, 0).T
        self.v = None if v is None else jnp.where(self.seen[:, None], v, 0).T
        self.t = jnp.nan_to_num(t)
        self.attributes = {
            name: jnp.where(self.seen, like(values, x), 0)
            for name, values in (attributes or {}).items()
        }
        self.x = placed(self.x, self.attributes)
        self.lattice = lattice_in(geometry.box, self.attributes, self.seen)
        groups = [geometry.members(l) for l in range(max(geometry.codes) + 1)]
        self.types = None
        if labels is None or len(labels.every) == 1:
            counts = jnp.stack([self.seen[agents].sum(dtype=x.dtype) for agents in groups])
        else:
            self.types = jnp.asarray(labels.types)
            is_of_type = self.types[None] == labels.every[:, None]
            counts = jnp.sum(is_of_type & self.seen[None], 1, dtype=x.dtype)
        self.shares = 1 / jnp.maximum(counts, 1)
        self.cells: list[CellList | None] = [
            None
            if geometry.grid is None or near is not None or not len(agents)
            else fill_cells(geometry.grid, l, self.x, self._on_grid(self.x), self.seen, agents)
            for l, agents in enumerate(groups)
        ]

    def tree_flatten(self) -> tuple[list[object], Geometry]:
        return [getattr(self, name) for name in self._LEAVES], self.geometry

    @classmethod
    def tree_unflatten(cls, geometry: Geometry, leaves: list[object]) -> "Frame":
        frame = object.__new__(cls)
        vars(frame).update(zip(cls._LEAVES, leaves, strict=True), geometry=geometry)
        return frame

    def weight(self, l: int) -> Float[Array, ""]:
        """1 / N_l, counting the agents seen in this snapshot, if the law has that factor."""
        return self.shares[l] if self.geometry.normalize is True else jnp.ones((), self.x.dtype)

    def _nearest_image(self, delta: Float[Array, "d n"]) -> Float[Array, "d n"]:
        # A cut-off is at most half the box's width, though a skin or a change may exceed that.
        grid = self.geometry.grid
        exact = self.geometry.cutoff is None or (grid is not None and grid.skin > 0)
        if self.lattice is None:
            return minimum_image(delta, self.geometry.box, exact=exact)
        return self.lattice.fold(delta)

    def _on_grid(self, x: Float[Array, "d *n"]) -> Float[Array, "d *n"]:
        normals = None if self.lattice is None else jnp.asarray(self.lattice.normals)
        grid, box = self.geometry.grid, self.geometry.box
        places = straightened(x, box, normals)
        return places if grid is None or grid.most is None else turned(places, widths_of(box))

    def measure(
        self, delta: Float[Array, "d n"], live: Bool[Array, " n"]
    ) -> tuple[Float[Array, "d n"], Float[Array, " n"], Bool[Array, " n"]]:
        """Raw differences as displacements, distances and which pairs interact."""
        delta = self._nearest_image(delta)
        r = norm(delta)
        if self.geometry.cutoff is not None:
            live &= r < self.geometry.cutoff
        return delta, jnp.where(live, r, 0), live

    def stand_in(self, r: Float[Array, " n"]) -> Float[Array, ""]:
        """A distance at which to evaluate pairs that are then dropped.

        It must be one at which the law is finite, or the gradient would be 0 · NaN. So it is a real
        one if there is any, and else within the cut-off.
        """
        farthest = jax.lax.stop_gradient(r).max()
        cutoff = self.geometry.cutoff
        return jnp.where(farthest > 0, farthest, 1 if cutoff is None else cutoff / 2)

    def between(
        self,
        receivers: Int[AnyArray, " n"],
        senders: Int[AnyArray, " n"],
        weight: Float[Array, " #n"],
    ) -> Pairs:
        """Any pairs. An agent and itself make none."""
        delta = lookup(self.x, np.s_[:, senders]) - lookup(self.x, np.s_[:, receivers])
        live = lookup(self.seen, senders) & lookup(self.seen, receivers) & (senders != receivers)
        delta, r, live = self.measure(delta, live)
        weight = jnp.where(live, weight, 0)
        return Pairs(receivers, senders, delta, r, live, weight, jnp.zeros((), bool))

    def pairs(self, k: int, rank: Int[Array, ""], l: int) -> Pairs:
        """The senders of group l within the cut-off of agent number `rank` of group k."""
        i = self.agent(k, rank)
        senders, overflow = None, jnp.zeros((), bool)
        if self.geometry.grid is not None:
            senders, overflow = self.search(k, rank, l)

        def of_senders(values: Array) -> Array:
            if senders is not None:
                return values[..., senders]
            if len(everyone := self.geometry.members(l)) < len(self.seen):
                values = values[..., everyone]
            if k != l:
                return values
            # Two slices and a select leave out the agent itself without a gather.
            before = (
                jax.lax.broadcasted_iota(np.int32, values[..., 1:].shape, values.ndim - 1) < rank
            )
            return jnp.where(before, values[..., :-1], values[..., 1:])

        if senders is None:
            numbers, live = (
                of_senders(jnp.arange(len(self.seen), dtype=np.int32)),
                of_senders(self.seen),
            )
        else:
            numbers, live = senders, senders >= 0
            if self.near is not None:
                live &= of_senders(self.seen)
        delta, r, live = self.measure(
            of_senders(self.x) - self.x[:, i][:, None], live & self.seen[i]
        )
        weight = self.weight(l)
        if self.types is not None and self.geometry.normalize is True:
            weight = of_senders(self.shares[self.types])
        return Pairs(i[None], numbers, delta, r, live, jnp.where(live, weight, 0), overflow)

    def search(
        self, k: int, rank: Int[Array, ""], l: int, once: bool = False
    ) -> tuple[Int[Array, " n"], Bool[Array, ""]]:
        """The senders within reach, padded with -1, and whether there was no room for all.

        With `once`, two agents of one group are found by only one of them.
        """
        if self.near is not None:
            return self.near.senders[k, l][rank], self.near.overflow
        grid, cells, i = self.geometry.grid, self.cells[l], self.agent(k, rank)
        assert grid is not None and cells is not None and self.geometry.cutoff is not None
        here = self.x[:, i]
        reach = self.geometry.cutoff + grid.skin

        def is_near(positions: Float[Array, "d n"]) -> Bool[Array, " n"]:
            apart = self._nearest_image(jax.lax.stop_gradient(positions - here[:, None]))
            return dot(apart, apart) < reach**2

        place = self._on_grid(here)
        senders, overflow = find_neighbours(grid, l, cells, i, place, is_near, once and k == l)
        if self.lattice is not None:
            # The box may have shrunk until a cell is narrower than the reach. Three are all seen.
            box = self.geometry.box
            across = np.round(np.array(widths_of(box)) / grid.widths)[periodic_axes(box)]
            counts = jnp.asarray(across * (across > 3), here.dtype)
            overflow |= jnp.any(reach * counts * norm(jnp.asarray(self.lattice.normals).T) > 1)
        return senders, overflow & self.seen[i]

    def agent(self, k: int, rank: Int[Array, ""]) -> Int[Array, ""]:
        return jnp.asarray(self.geometry.members(k), np.int32)[rank]

    def for_each(self, k: int, function: Callable[[Int[Array, ""]], _T]) -> _T:
        """`function(rank)` for every agent of group k, a tile at a time."""
        ranks = jnp.arange(len(self.geometry.members(k)), dtype=np.int32)
        tile = self.geometry.tile(k)
        if self.near is not None:
            listed = sum(s.shape[1] for (j, _), s in self.near.senders.items() if j == k)
            tile = max(tile, _LISTED_PAIRS // max(1, listed))
        return batched_map(function, ranks, tile)
