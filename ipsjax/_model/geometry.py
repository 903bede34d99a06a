"""Pair geometry: displacements, the box, the cut-off, missing agents and weights.

Simulation, assembly and diagnostics all see pairs through this module. Coordinates
come first, (d, ...), so that XLA vectorises over pairs and not over two or three axes.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime import checks
from .._runtime.batching import batched_map, on_cpu
from .._runtime.precision import is_traced
from .neighbours import CellList, Grid, NeighbourList, fill_cells, find_neighbours, plan_grid
from .population import members

_T = TypeVar("_T")


def as_box(box: Any) -> tuple[float, ...] | None:
    """Side lengths, from a sequence or a diagonal cell matrix; inf is an open axis."""
    if box is None:
        return None
    if is_traced(box):
        raise TypeError("`box` must be concrete, got a traced array. Close over it.")
    sides = np.asarray(box, float)
    if sides.ndim == 2 and sides.shape[0] == sides.shape[1]:
        if np.any(sides != np.diag(np.diag(sides))):
            raise ValueError(f"`box` must be orthogonal, got the tilted cell {sides.tolist()}.")
        sides = np.diag(sides)
    if sides.ndim != 1 or not sides.size or not np.all(sides > 0):
        raise ValueError(
            f"`box` must hold one positive side length per axis, got {sides.tolist()}."
        )
    return tuple(sides.tolist())


def check_box_axes(box: tuple[float, ...] | None, d: int) -> None:
    if box is not None and len(box) != d:
        raise ValueError(f"`box` must hold {d} side lengths, one per axis, got {box}.")


def as_cutoff(cutoff: Any, box: tuple[float, ...] | None) -> float | None:
    if cutoff is None:
        return None
    radius = checks.positive("cutoff", cutoff)
    if box is not None and radius > min(box) / 2:
        raise ValueError(
            f"`cutoff` must be at most half the shortest side of the box, "
            f"{min(box) / 2:g}, or an agent would meet two images of another; got "
            f"{radius:g}."
        )
    return radius


def minimum_image(delta: Any, box: tuple[float, ...] | None, axis: int = 0) -> Any:
    """Displacements, with coordinates along `axis`, folded into the box."""
    if box is None:
        return delta
    shape = [1] * delta.ndim
    shape[axis] = len(box)
    sides = np.reshape(box, shape)
    period = np.where(np.isfinite(sides), sides, 0).astype(delta.dtype)
    return delta - period * (delta * (1 / sides).astype(delta.dtype)).round()


def unwrap(xs: Any, box: tuple[float, ...] | None) -> Any:
    """Paths of shape (..., L, N, d) with their jumps across the box taken out."""
    if box is None:
        return xs
    xp: Any = np if isinstance(xs, np.ndarray) else jnp
    steps = xp.diff(xs, axis=-3, prepend=xs[..., :1, :, :])
    jumps = xp.nan_to_num(minimum_image(steps, box, -1) - steps)
    return xs + xp.cumsum(jumps, axis=-3)


def dot(a: Float[Array, "d *n"], b: Float[Array, "d *n"]) -> Float[Array, " *n"]:
    if len(a) > 4:
        return (a * b).sum(0)
    # Written out: a reduction over so short an axis would stop XLA from fusing.
    return functools.reduce(operator.add, (a[i] * b[i] for i in range(len(a))))


def norm(vector: Float[Array, "d *n"]) -> Float[Array, " *n"]:
    """Euclidean length, with a gradient of 0 and not NaN at the origin."""
    square = dot(vector, vector)
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


@dataclasses.dataclass(frozen=True)
class Geometry:
    """Everything about pairs that does not change with time. Static under jit."""

    codes: tuple[int, ...]
    normalize: bool = True
    box: tuple[float, ...] | None = None
    cutoff: float | None = None
    grid: Grid | None = None

    def members(self, k: int) -> Int[np.ndarray, " Nk"]:
        return members(self.codes, k)

    def has_pairs(self, k: int, l: int) -> bool:
        return len(self.members(k)) > 0 and len(self.members(l)) > (k == l)

    def width(self, k: int, l: int) -> int:
        """How many senders of type l an agent of type k looks at."""
        if self.grid is not None:
            return self.grid.per_agent[l]
        return len(self.members(l)) - (k == l)

    def _looked_at(self) -> int:
        return len(self.codes) if self.grid is None else self.grid.candidates()

    def tile(self, k: int) -> int:
        """How many receivers of type k to handle at once, to stay in the cache."""
        return min(len(self.members(k)), max(1, pair_budget() // self._looked_at()))

    def frames_at_once(self) -> int:
        return max(1, pair_budget() // (len(self.codes) * self._looked_at()))

    def with_grid(self, frames: Any, room: float = 1.2, skin: float = 0.0) -> "Geometry":
        """With a neighbour grid sized for `frames`, (..., N, d), if one pays."""
        if self.cutoff is None or is_traced(frames):
            return self
        frames = np.asarray(frames).reshape(-1, *frames.shape[-2:])
        grid = plan_grid(frames, self.codes, self.box, self.cutoff, room, skin)
        return dataclasses.replace(self, grid=grid)

    def widened(self) -> "Geometry":
        """With more room, after an overflow."""
        assert self.grid is not None
        grid = self.grid.widened(1.5)
        pays = sum(grid.per_agent) < len(self.codes)
        return dataclasses.replace(self, grid=grid if pays else None)


def pair_budget() -> int:
    """Pairs per step: a CPU wants them in its cache, an accelerator wants many."""
    return 2**14 if on_cpu() else 2**22


class Pairs(NamedTuple):
    """A list of pairs. Those that do not interact have `r` and `weight` 0."""

    senders: Int[Array, " n"]
    delta: Float[Array, "d n"]
    r: Float[Array, " n"]
    weight: Float[Array, " n"]
    overflow: Bool[Array, ""]


@jax.tree_util.register_pytree_node_class
class Frame:
    """One snapshot, ready for pair queries. A list, `near`, must be good for it."""

    def __init__(
        self,
        geometry: Geometry,
        x: Float[Array, "N d"],
        v: Float[Array, "N d"] | None = None,
        near: NeighbourList | None = None,
    ) -> None:
        self.geometry, self.near = geometry, near
        self.seen = ~jnp.isnan(x).any(-1)
        if v is not None:
            self.seen &= ~jnp.isnan(v).any(-1)
        # NaN is taken out here, once: masking later would leave it in the gradients.
        self.x = jnp.where(self.seen[:, None], x, 0).T
        self.v = None if v is None else jnp.where(self.seen[:, None], v, 0).T
        types = range(max(geometry.codes) + 1)
        counts = [self.seen[geometry.members(l)].sum(dtype=x.dtype) for l in types]
        self.shares = [1 / jnp.maximum(count, 1) for count in counts]
        self.cells: list[CellList | None] = [
            None
            if geometry.grid is None or near is not None or not len(geometry.members(l))
            else fill_cells(geometry.grid, l, self.x, self.seen, geometry.members(l))
            for l in types
        ]

    def tree_flatten(self) -> tuple[tuple[Any, ...], Geometry]:
        return (self.seen, self.x, self.v, self.shares, self.cells, self.near), self.geometry

    @classmethod
    def tree_unflatten(cls, geometry: Geometry, leaves: tuple[Any, ...]) -> "Frame":
        frame = object.__new__(cls)
        frame.geometry = geometry
        frame.seen, frame.x, frame.v, frame.shares, frame.cells, frame.near = leaves
        return frame

    def weight(self, l: int) -> Float[Array, ""]:
        """1 / N_l, counting the agents seen in this snapshot, or 1."""
        return self.shares[l] if self.geometry.normalize else jnp.ones((), self.x.dtype)

    def measure(
        self, delta: Float[Array, "d n"], valid: Bool[Array, " n"]
    ) -> tuple[Float[Array, "d n"], Float[Array, " n"], Bool[Array, " n"]]:
        """Raw differences as displacements, distances and which pairs interact."""
        delta = minimum_image(delta, self.geometry.box)
        r = norm(delta)
        if self.geometry.cutoff is not None:
            valid &= r < self.geometry.cutoff
        return delta, jnp.where(valid, r, 0), valid

    def pairs(self, k: int, rank: Int[Array, ""], l: int) -> Pairs:
        """The senders of type l, as the agent that is number `rank` of type k sees them."""
        geometry, i = self.geometry, self.agent(k, rank)
        if geometry.grid is None:
            everyone = geometry.members(l)
            senders, there = jnp.asarray(everyone, np.int32), self.x[:, everyone]
            valid = self.seen[everyone]
            if k == l:
                # Two slices and a select leave out the agent itself without a gather.
                before = jnp.arange(len(everyone) - 1, dtype=np.int32) < rank
                senders = jnp.where(before, senders[:-1], senders[1:])
                there = jnp.where(before[None], there[:, :-1], there[:, 1:])
                valid = jnp.where(before, valid[:-1], valid[1:])
            overflow = jnp.zeros((), bool)
        else:
            senders, overflow = self.search(k, rank, l)
            there, valid = self.x[:, senders], senders >= 0
            if self.near is not None:
                valid &= self.seen[senders]
        delta, r, valid = self.measure(there - self.x[:, i][:, None], valid & self.seen[i])
        return Pairs(senders, delta, r, jnp.where(valid, self.weight(l), 0), overflow)

    def search(
        self, k: int, rank: Int[Array, ""], l: int
    ) -> tuple[Int[Array, " n"], Bool[Array, ""]]:
        """The senders within reach, padded with -1, and whether there was no room for all."""
        if self.near is not None:
            return self.near.senders[k, l][rank], self.near.overflow
        grid, cells, i = self.geometry.grid, self.cells[l], self.agent(k, rank)
        assert grid is not None and cells is not None and self.geometry.cutoff is not None
        here, reach = self.x[:, i], self.geometry.cutoff + grid.skin

        def is_near(others: Array, positions: Array) -> Array:
            apart = jax.lax.stop_gradient(positions - here[:, None])
            apart = minimum_image(apart, self.geometry.box)
            return (others != i) & (dot(apart, apart) < reach**2)

        senders, overflow = find_neighbours(grid, l, cells, here, is_near)
        return senders, overflow & self.seen[i]

    def agent(self, k: int, rank: Int[Array, ""]) -> Int[Array, ""]:
        return jnp.asarray(self.geometry.members(k), np.int32)[rank]

    def relative_velocity(self, k: int, rank: Int[Array, ""], pairs: Pairs) -> Float[Array, "d n"]:
        assert self.v is not None
        return self.v[:, pairs.senders] - self.v[:, self.agent(k, rank)][:, None]

    def for_each(self, k: int, function: Callable[[Int[Array, ""]], _T]) -> _T:
        """`function(rank)` for every agent of type k, a tile at a time."""
        ranks = jnp.arange(len(self.geometry.members(k)), dtype=np.int32)
        tile = self.geometry.tile(k)
        if self.near is not None:
            # With no candidates to hold, a tile can be large enough for XLA to share among cores.
            tile = max(
                tile,
                2**19
                // max(1, sum(s.shape[1] for (j, _), s in self.near.senders.items() if j == k)),
            )
        return batched_map(function, ranks, tile)
