"""The pairs of agents within reach of each other, each listed once."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._model.boxes import widths_of
from ..._model.geometry import Geometry
from .compiling import compiled

# Pairs in a batch. With their features they fit a core's cache, and they take some hundreds of
# microseconds, beside which Python's share is small.
_BATCH = 2**15
# Indices are unsigned, which spares the test for negative ones. A plain 1 would make them floats.
_ONE = np.uint64(1)


class Space(NamedTuple):
    """An upright box, cut into cells at least `cutoff` wide. An open axis is `inf` long, and is
    wrapped round its ring of cells."""

    sides: tuple[float, ...]
    cutoff: float
    cells: tuple[int, ...]
    widths: tuple[float, ...]

    @staticmethod
    def of(geometry: Geometry, d: int) -> "Space":
        grid, endless = geometry.grid, (math.inf,) * d
        cells, widths = ((1,) * d, endless) if grid is None else (grid.cells, grid.widths)
        return Space(widths_of(geometry.box) or endless, geometry.cutoff or math.inf, cells, widths)

    @property
    def limit(self) -> float:
        """The largest square whose root is below the cut-off, so a lattice is cut as in JAX."""
        square = self.cutoff * self.cutoff
        while square < math.inf and math.sqrt(square) >= self.cutoff:
            square = math.nextafter(square, 0)
        return square

    @property
    def periods(self) -> tuple[float, ...]:
        return tuple(side if side < math.inf else 0.0 for side in self.sides)

    @property
    def frequencies(self) -> tuple[float, ...]:
        return tuple(1 / side for side in self.sides)


class Pairs(NamedTuple):
    """Agent i of snapshot s has the number s·N + i."""

    first: Int[np.ndarray, " n"]
    second: Int[np.ndarray, " n"]
    offsets: Float[np.ndarray, "d room"]
    """From the first to the nearest image of the second. Only the first n count."""
    distances: Float[np.ndarray, " n"]


def pairs_within(
    space: Space, xs: Float[np.ndarray, "S N d"], seen: Bool[np.ndarray, "S N"]
) -> Iterator[Pairs]:
    """In batches, each of which overwrites the one before."""
    snapshots, count, d = xs.shape
    agents = np.flatnonzero(seen).astype(np.uint32)
    x, homes, cells = xs.reshape(-1, d).take(agents, 0), agents // count, math.prod(space.cells)
    if cells > 1:
        places = (np.floor(x / space.widths) % space.cells).astype(int).T
        homes = homes * cells + np.ravel_multi_index(tuple(places), space.cells, "wrap")
        order = np.argsort(homes, kind="stable")
        agents, x, homes = agents[order], x.take(order, 0), homes[order].astype(np.uint32)
    starts = np.searchsorted(homes, np.arange(snapshots * cells + 1, dtype=np.uint32))
    layout = x.T.copy(), agents, homes, starts.astype(np.uint32), cells_around(space.cells)
    room = _BATCH + count
    first, second = np.empty((2, room), np.uint32)
    batch = Pairs(first, second, np.empty((d, room)), np.empty(room))
    begin = np.int64(0)
    while begin < len(agents):
        found, begin = list_pairs(
            *layout, space.periods, space.frequencies, space.limit, begin, *batch
        )
        yield Pairs(first[:found], second[:found], batch.offsets, batch.distances[:found])


@functools.lru_cache(8)
def cells_around(cells: tuple[int, ...]) -> Int[np.ndarray, "cells stretches 2"]:
    """Each cell and its later neighbours, as stretches of cells: the first, and one past the
    last. A ring of fewer than three visits none twice."""
    steps = np.array(list(itertools.product(*[(0, 1, -1)[:n] for n in cells])))
    places = np.indices(cells).reshape(len(cells), -1, 1) + steps.T[:, None]
    around = np.sort(np.ravel_multi_index(tuple(places), cells, "wrap"))
    later = around >= np.arange(len(around))[:, None]
    joined = (np.diff(around) == 1) & later[:, :-1]
    opens, closes = (later & ~np.pad(joined, ((0, 0), side)) for side in ((1, 0), (0, 1)))
    stretches = np.zeros((len(around), opens.sum(1).max(), 2), np.uint32)
    for end, marks in enumerate((opens, closes)):
        stretches[np.nonzero(marks)[0], marks.cumsum(1)[marks] - 1, end] = around[marks] + end
    return stretches


@compiled
def list_pairs(
    x: Float[np.ndarray, "d m"],
    agents: Int[np.ndarray, " m"],
    homes: Int[np.ndarray, " m"],
    starts: Int[np.ndarray, " S*cells+1"],
    around: Int[np.ndarray, "cells stretches 2"],
    periods: tuple[float, ...],
    frequencies: tuple[float, ...],
    limit: float,
    begin: np.int64,
    first: Int[np.ndarray, " room"],
    second: Int[np.ndarray, " room"],
    offsets: Float[np.ndarray, "d room"],
    distances: Float[np.ndarray, " room"],
) -> tuple[np.int64, np.int64]:
    """Of agents that are sorted by their cell, `homes`, from number `begin` until the room is
    used up. Returns how many pairs were listed, and where to begin the next time."""
    count = np.uint64(0)
    for a in range(np.uint64(begin), np.uint64(len(agents))):
        before, own = count, homes[a] % np.uint32(len(around))
        for n in range(around.shape[1]):
            low = np.uint64(starts[np.uint64(homes[a] - own + around[own, n, 0])])
            high = np.uint64(starts[np.uint64(homes[a] - own + around[own, n, 1])])
            low = low if low > a else a + _ONE
            if high <= low:
                continue
            if count + high - low > len(first):
                return np.int64(before), np.int64(a)
            # Loops this simple are vectorised.
            for b in range(high - low):
                distances[count + b] = 0.0
                second[count + b] = agents[low + b]
            for axis in range(len(periods)):
                here, period, frequency = x[axis, a], periods[axis], frequencies[axis]
                for b in range(high - low):
                    step = x[axis, low + b] - here
                    step -= period * np.rint(step * frequency)
                    offsets[axis, count + b] = step
                    distances[count + b] += step * step
            count += high - low
        if limit < math.inf:
            count, candidates = before, count
            # `first` holds the places of those that are kept. A branch would be mispredicted.
            for b in range(before, candidates):
                first[count] = b
                count += np.uint64(distances[b] <= limit)
            for b in range(before, count):
                distances[b], second[b] = distances[first[b]], second[first[b]]
                for axis in range(len(periods)):
                    offsets[axis, b] = offsets[axis, first[b]]
        agent = agents[a]
        for b in range(before, count):
            first[b], distances[b] = agent, math.sqrt(distances[b])
    return np.int64(count), np.int64(len(agents))


@compiled
def count_distances(
    first: Int[np.ndarray, " n"],
    second: Int[np.ndarray, " n"],
    distances: Float[np.ndarray, " n"],
    types: Int[np.ndarray, " S*N"],
    ends: tuple[float, float],
    counts: Int[np.ndarray, "K K bins"],
    low: Float[np.ndarray, "K K"],
    high: Float[np.ndarray, "K K"],
) -> None:
    """Adds each pair, under the types of its first and its second agent."""
    bins = counts.shape[2]
    scale = bins / (ends[1] - ends[0])
    for n in range(len(distances)):
        k, l, r = types[first[n]], types[second[n]], distances[n]
        if r < low[k, l]:
            low[k, l] = r
        if r > high[k, l]:
            high[k, l] = r
        if ends[0] <= r <= ends[1]:
            place = int((r - ends[0]) * scale)
            counts[k, l, np.uint64(place if place < bins else bins - 1)] += 1
