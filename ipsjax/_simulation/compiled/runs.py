"""Many runs through the compiled loops, shared among the cores."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._loops.forces import OFFSETS, TILE, Law, Listing
from ..._loops.pairs import Space, pairs_within
from ..._loops.stepping import DONE, STALE, Method, Progress, Runs, advance, rates_at
from ..._model.geometry import Geometry
from ..._model.systems import AbstractSystem
from ..._runtime.batching import even_size, in_threads, workers
from ..._runtime.outcomes import OK
from ..._runtime.precision import is_known
from ..integrate import Path, Settings, Start
from .law import law_of
from .methods import method_for

# Numbers saved by one task. Its arrays then stay in the cache until they are copied out.
_SAVED = 2**17
# Tasks for each core, so that none waits long for the slowest.
_TASKS = 4


def solved(
    system: AbstractSystem, geometry: Geometry, start: Start, settings: Settings
) -> tuple[Path, Float[np.ndarray, "M L N d"]] | None:
    """As `in_slabs`, or `None` if the loops do not know the solver or the law."""
    ts, x0 = np.asarray(start.ts), np.asarray(start.x)
    (count, length), (agents, d) = ts.shape, x0.shape[1:]
    space = Space.of(geometry, d)
    method = method_for(system, settings)
    if method is None or (found := law_of(system, geometry, space)) is None:
        return None
    law, _parameters = found
    halves = np.stack([x0] if start.v is None else [x0, np.asarray(start.v)], 1)
    seen = is_known(halves).all(1)
    runs, origins = _runs(ts, halves, seen, geometry, len(system.kernels), method, settings)
    results = np.empty((system.order + 1, count, length, agents, d))
    skin = math.inf if geometry.grid is None else geometry.grid.skin
    everyone = None if geometry.grid else _all_pairs(law)

    def solve(span: slice) -> None:
        own = Runs(*(array[span] for array in runs))
        own = own._replace(states=np.empty((len(own.ts), length, halves[0].size)))
        own.states[:, 0] = runs.states[span, 0]
        rates = _solved(law, method, own, _Lister(law, space, skin, everyone))
        states, rates = (a.reshape(len(a), length, -1, agents * d) for a in (own.states, rates))
        flat = results[:, span].reshape(len(results), len(states), length, agents * d)
        np.add(states[:, :, 0], np.tile(origins[span], agents), flat[0])
        flat[1:] = np.moveaxis(rates, 2, 0)
        flat[:, np.isnan(ts[span]) | (own.status != OK)[:, None]] = np.nan

    size = even_size(count, min(_SAVED // (length * halves[0].size), count // (_TASKS * workers())))
    spans = [slice(first, first + size) for first in range(0, count, size)]
    list(in_threads(solve, spans, threads=None if len(spans) > 1 else 1))
    vs = results[1] if system.order == 2 else None
    return Path(results[0], vs, runs.status, results[0, :, -1]), results[-1]  # type: ignore[arg-type]


def _runs(
    ts: Float[np.ndarray, "M L"],
    halves: Float[np.ndarray, "M order N d"],
    seen: Bool[np.ndarray, "M N"],
    geometry: Geometry,
    types: int,
    method: Method,
    settings: Settings,
) -> tuple[Runs, Float[np.ndarray, "M 1 d"]]:
    """With the origins, steps and tolerances that `integrate` takes, and only the first states."""
    ts = np.where(np.isnan(ts), np.nanmax(ts, 1, keepdims=True), ts)
    there = seen[:, None, :, None]
    states = np.where(there, halves, 0)
    origins = states[:, 0].sum(1, keepdims=True) / np.maximum(seen.sum(1), 1)[:, None, None]
    states[:, 0] -= origins * there[:, 0]
    spans, intervals = np.where(ts[:, -1] > ts[:, 0], np.ptp(ts, 1), 1), max(1, ts.shape[1] - 1)
    spreads = np.sqrt(np.mean(states[:, 0] ** 2, (1, 2)))
    atol = method.rtol * np.where(spreads > 0, spreads / 10, 1)
    if settings.atol is not None:
        atol = np.full(len(ts), float(settings.atol))
    atol = np.stack([atol, atol * intervals**0.5 / spans], 1)[:, : halves.shape[1], None, None]
    atol = np.broadcast_to(np.where(there, atol, np.inf), halves.shape).reshape(len(ts), -1).copy()
    dt0 = spans / intervals if settings.dt0 is None else np.full(len(ts), float(settings.dt0))
    counts = seen @ np.eye(types)[list(geometry.codes)]
    shares = 1 / np.maximum(counts, 1) if geometry.normalize else np.ones_like(counts)
    states = np.where(there, states, np.nan).reshape(len(ts), 1, -1)
    return Runs(
        np.ascontiguousarray(ts), dt0, atol, shares, states, np.zeros(len(ts), int)
    ), origins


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


class _Lister:
    """Runs a loop to its end, with a new list of pairs whenever it asks for one."""

    def __init__(self, law: Law, space: Space, skin: float, everyone: Blocks | None) -> None:
        self.law, self.space = law, space._replace(cutoff=space.cutoff + skin)
        d = len(space.sides)
        blocks = everyone or _in_blocks(law, *np.zeros((2, 0), np.uint32))
        scratch, kept = np.zeros((OFFSETS + d, TILE)), np.zeros((2, TILE), np.uint32)
        nowhere = np.full(len(law.types) * d, np.nan)
        self.listing = Listing(*blocks, nowhere, (skin / 2) ** 2, scratch, kept)

    def finish(self, loop: Callable[[Listing], int], ahead: Float[np.ndarray, " n"]) -> None:
        while (outcome := loop(self.listing)) != DONE:
            if outcome == STALE:
                self._search(ahead[: len(self.listing.x)].copy())

    def _search(self, flat: Float[np.ndarray, " N*d"]) -> None:
        x = flat.reshape(1, len(self.law.types), -1)
        found = [
            np.stack(pairs[:2]) for pairs in pairs_within(self.space, x, np.isfinite(x).all(-1))
        ]
        first, second = np.concatenate([np.zeros((2, 0), np.uint32), *found], 1)
        self.listing = Listing(*_in_blocks(self.law, first, second), flat, *self.listing[4:])


def _solved(law: Law, method: Method, runs: Runs, lister: _Lister) -> Float[np.ndarray, "M L n"]:
    """Fills in `runs`, and gives the rates."""
    size, rates = runs.states.shape[2], np.empty_like(runs.states)
    counts, stages = np.zeros(4, int), np.zeros((len(method.errors), size))
    progress = Progress(counts, np.zeros(2), np.zeros(size), np.zeros(size), stages)
    if runs.ts.shape[1] > 1:
        lister.finish(lambda listing: advance(law, listing, method, runs, progress), progress.ahead)
    counts[:] = 0
    lister.finish(lambda listing: rates_at(law, listing, runs, progress, rates), progress.ahead)
    return rates
