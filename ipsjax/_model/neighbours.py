"""Cell lists of fixed capacity: who lies within the cut-off, in O(N) and under jit.

Space is cut into cells at least one cut-off wide. An open axis is wrapped round a
ring of cells like a periodic one; the far agents that then share a cell fail the
distance test. So one static grid serves a cloud however it moves or spreads.
"""

import itertools
import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime.precision import AnyArray

# With fewer agents than this, or more axes, testing every pair is quicker.
FEWEST_AGENTS = 256
_MOST_AXES = 3
# A line whose slope is the golden ratio covers a torus most evenly.
_TURN = math.atan((1 + 5**0.5) / 2)


class Grid(NamedTuple):
    """Cells per axis, their widths, and the room for agents of each type.

    Agents are sought out to the cut-off plus `skin`.
    """

    cells: tuple[int, ...]
    widths: tuple[float, ...]
    per_cell: tuple[int, ...]
    per_agent: tuple[int, ...]
    skin: float = 0.0
    most: int | None = None
    """For a grid that has seen no positions: the most neighbours, of all types together."""

    def pooled(self) -> "Grid":
        """For all the types as one."""
        total = sum if self.most is None else max
        return self._replace(per_cell=(total(self.per_cell),), per_agent=(total(self.per_agent),))

    def widened(self, factor: float) -> "Grid":
        return self._replace(
            per_cell=tuple(math.ceil(factor * n) for n in self.per_cell),
            per_agent=tuple(math.ceil(factor * n) for n in self.per_agent),
        )

    def candidates(self) -> int:
        """How many agents each agent tests."""
        return len(_offsets(self.cells)) * sum(self.per_cell)


def _offsets(cells: tuple[int, ...]) -> Int[np.ndarray, "n d"]:
    # A ring of fewer than three cells must not visit one twice.
    return np.array(list(itertools.product(*[(0, 1, -1)[:n] for n in cells])), np.int32)


def _cell(grid: Grid, x: Float[AnyArray, "d *n"], xp: ModuleType) -> Int[AnyArray, "d *n"]:
    """Cell coordinates, of shape (d, ...), of positions of that shape."""
    return xp.stack(
        [
            (xp.floor(x[a] / width) % n).astype(np.int32)
            for a, (n, width) in enumerate(zip(grid.cells, grid.widths, strict=True))
        ]
    )


def _flat(grid: Grid, cell: Int[AnyArray, "d *n"]) -> Int[AnyArray, " *n"]:
    index = 0
    for a, n in enumerate(grid.cells):
        index = index * n + cell[a] % n
    return index


def plan_grid(
    frames: Float[np.ndarray, "S N d"],
    codes: tuple[int, ...],
    box: tuple[float, ...] | None,
    cutoff: float,
    room: float,
    skin: float,
    fewest_agents: int = FEWEST_AGENTS,
) -> Grid | None:
    """A grid with `room` times what a few of `frames` need, or `None` if none pays."""
    _, agents, d = frames.shape
    if agents < fewest_agents or d > _MOST_AXES:
        return None
    # Here, since it takes a third of a second to import and small systems never need it.
    from scipy.spatial import KDTree

    # A population may grow, and the last frame may only pad a short run.
    fullest = np.isnan(frames[..., 0]).sum(1).argmin()
    picked = np.unique([*np.linspace(0, len(frames) - 1, 3).astype(int), fullest])
    frames = np.asarray(frames[picked], float)
    sides = np.array(box or (math.inf,) * d)
    periodic = np.isfinite(sides)
    seen = ~np.isnan(frames).any(-1)
    extent = np.ptp(frames[seen], axis=0) if seen.any() else np.zeros(d)
    reach = cutoff + skin
    across = np.maximum(1, np.floor(sides / reach))
    cells = np.where(periodic, across, 2 ** np.ceil(np.log2(extent / reach + 3)))
    while cells.prod() > 4 * agents:
        cells[cells.argmax()] //= 2
    widths = np.where(periodic, sides / cells, reach)
    per_cell, per_agent = np.ones((2, max(codes) + 1), int)
    grid = Grid(tuple(map(int, cells)), tuple(widths.tolist()), (), (), skin)
    ring = np.where(periodic, sides, 0.0)
    for x, here in zip(frames, seen, strict=True):
        # The second pass catches a tiny negative number that wrapped to the side itself.
        x = x[here]
        x[:, periodic] = x[:, periodic] % sides[periodic] % sides[periodic]
        types = np.asarray(codes)[here]
        for l in np.unique(types):
            senders = x[types == l]
            crowd = np.bincount(_flat(grid, _cell(grid, senders.T, np))).max()
            tree = KDTree(senders, boxsize=ring if periodic.any() else None)
            probes = x[:: max(1, len(x) // 2000)]
            near = np.max(tree.query_ball_point(probes, reach, return_length=True))
            per_cell[l], per_agent[l] = max(per_cell[l], crowd), max(per_agent[l], near)
    # Rounded up, so that like data compile once.
    grid = grid._replace(
        per_cell=tuple(4 * math.ceil(room * n / 4) for n in per_cell),
        per_agent=tuple(8 * math.ceil(room * n / 8) for n in per_agent),
    )
    return grid if sum(grid.per_agent) < agents / 2 else None


def blind_grid(
    codes: tuple[int, ...], sides: tuple[float, ...], cutoff: float, most: int, slack: float
) -> Grid | None:
    """A grid for positions that are not known, or `None` if none pays. Use it on `turned` ones.

    Cells are about a cut-off wide, and all axes are wrapped round rings with a cell for each agent.
    A cell of that width is smaller than an agent's reach, so it gets room for one's neighbours.
    The box may shrink by the factor `slack`.
    """
    agents, periodic = len(codes), np.isfinite(sides)
    cutoff *= slack
    if agents < FEWEST_AGENTS or len(sides) > _MOST_AXES or most >= agents / 2:
        return None
    across = np.maximum(1, np.floor(np.array(sides) / cutoff))
    cells, widths = np.ones(len(sides)), np.full(len(sides), cutoff)
    # From the shortest axis, so that the others get the cells which it cannot use.
    for done, axis in enumerate(np.argsort(across)):
        cells[axis] = max(3, math.ceil((agents / cells.prod()) ** (1 / (len(sides) - done))))
        if periodic[axis]:
            # The box must be a whole number of rings.
            rings = max(1, across[axis] // cells[axis])
            cells[axis] = across[axis] // rings
            widths[axis] = sides[axis] / (rings * cells[axis])
    types = max(codes) + 1
    per_cell = math.ceil((most + 1) * np.prod(widths / cutoff) * slack ** len(sides))
    room = (per_cell,) * types, (most,) * types
    return Grid(tuple(map(int, cells)), tuple(widths.tolist()), *room, most=most)


def turned(x: Float[Array, "d *n"], sides: tuple[float, ...] | None) -> Float[Array, "d *n"]:
    """Rotated within the open axes, by no special angle.

    A long, thin crowd that lay along an axis would wind round the ring onto the same few cells.
    """
    rows = list(x)
    is_open = np.isinf(sides or (np.inf,) * len(x))
    for a, b in itertools.combinations(np.flatnonzero(is_open), 2):
        first, second = rows[a], rows[b]
        rows[a] = math.cos(_TURN) * first - math.sin(_TURN) * second
        rows[b] = math.sin(_TURN) * first + math.cos(_TURN) * second
    return jnp.stack(rows)


class NeighbourList(NamedTuple):
    """Who is near whom, for each receiving and sending type, and where all then were."""

    senders: dict[tuple[int, int], Int[Array, "Nk room"] | Int[Array, "tiles 2 n"]]
    """A row for each receiver, with -1 in an empty slot; or the blocks of a flat list."""
    x: Float[Array, "N d"]
    overflow: Bool[Array, ""]
    used: Int[Array, ""] | None = None
    """The tiles in use, if the list is flat."""


class CellList(NamedTuple):
    """One type's agents by cell: indices (-1 in an empty slot) and positions."""

    agents: Int[Array, "cells room"]
    positions: Float[Array, "d cells room"]
    overflow: Bool[Array, ""]


def fill_cells(
    grid: Grid,
    l: int,
    x: Float[Array, "d N"],
    places: Float[Array, "d N"],
    seen: Bool[Array, " N"],
    senders: Int[np.ndarray, " Nl"],
) -> CellList:
    """`places` are the positions in the coordinates of the grid, which is upright."""
    x, places = jax.lax.stop_gradient((x, places))
    total, room = math.prod(grid.cells), grid.per_cell[l]
    cell = jnp.where(seen[senders], _flat(grid, _cell(grid, places[:, senders], jnp)), total)
    cell, order = jax.lax.sort_key_val(cell, jnp.asarray(senders, np.int32))
    counts = jnp.zeros(total + 1, np.int32).at[cell].add(1)
    starts = jnp.cumsum(counts, dtype=np.int32) - counts
    slot = jnp.arange(len(senders), dtype=np.int32) - starts[cell]
    agents = jnp.full((total, room), -1, np.int32).at[cell, slot].set(order, mode="drop")
    return CellList(agents, x[:, agents], counts[:total].max() > room)


def find_neighbours(
    grid: Grid,
    l: int,
    cells: CellList,
    agent: Int[Array, ""],
    x: Float[Array, " d"],
    is_near: Callable[[Float[Array, "d n"]], Bool[Array, " n"]],
    once: bool,
) -> tuple[Int[Array, " room"], Bool[Array, ""]]:
    """The others round `agent`, at `x`, that pass `is_near`, padded with -1; and an overflow flag.

    With `once`, a pair is found by only one of its two agents.
    """
    offsets = _offsets(grid.cells)
    # Whether a cell is as far from the agent's own one way round the ring as the other.
    is_mutual = np.all(2 * offsets % np.array(grid.cells)[None] == 0, 1)
    if once:
        # Of two opposite cells, one is enough.
        ahead = _flat(grid, offsets.T) <= _flat(grid, -offsets.T)
        offsets, is_mutual = offsets[ahead], is_mutual[ahead]
    own = _cell(grid, jax.lax.stop_gradient(x), jnp)
    around = _flat(grid, own[:, None] + offsets.T)
    agents = cells.agents[around]
    is_other = jnp.where((is_mutual & once)[:, None], agents > agent, agents != agent)
    near = is_near(cells.positions[:, around].reshape(len(x), -1))
    near &= (is_other & (agents >= 0)).ravel()
    agents = agents.ravel()
    room = grid.per_agent[l]
    found, count = _first_true(near, room)
    kept = jnp.where(jnp.arange(room, dtype=np.int32) < count, agents[found], -1)
    return kept, cells.overflow | (count > room)


def _first_true(mask: Bool[Array, " n"], size: int) -> tuple[Int[Array, " size"], Int[Array, ""]]:
    """`jnp.flatnonzero(mask, size=size)` and the count, by rank and select on bits.

    A scan and a scatter over every candidate would cost more than the distances did.
    """
    bits = jnp.pad(mask, (0, -len(mask) % 32)).reshape(-1, 32).astype(np.uint32)
    words = (bits << np.arange(32, dtype=np.uint32)[None]).sum(-1, dtype=np.uint32)
    counts = jax.lax.population_count(words).astype(np.int32)
    ends = jnp.cumsum(counts, dtype=np.int32)
    wanted = jnp.arange(size, dtype=np.int32)
    at = jnp.searchsorted(ends, wanted, side="right", method="scan_unrolled")
    at = jnp.minimum(at, len(words) - 1).astype(np.int32)
    word, rank, index = words[at], wanted - (ends - counts)[at], 32 * at
    for half in (16, 8, 4, 2, 1):
        low = jax.lax.population_count(word & ((1 << half) - 1)).astype(np.int32)
        upper = rank >= low
        word = jnp.where(upper, word >> half, word)
        rank = jnp.where(upper, rank - low, rank)
        index = jnp.where(upper, index + half, index)
    return jnp.minimum(index, len(mask) - 1), ends[-1]
