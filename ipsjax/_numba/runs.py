"""Many runs through the compiled loops, shared among the cores."""

import numpy as np
from jaxtyping import Bool, Float

from .._model.geometry import Geometry
from .._model.systems import AbstractSystem
from .._runtime.batching import aligned_empty, even_size, in_threads, workers
from .._runtime.outcomes import NOT_FINITE, OK
from .._runtime.precision import is_known
from .._simulation.integrate import Path, Rates, Settings, Start
from .law import law_of
from .lists import Lists
from .loops.pairs import Space
from .loops.stepping import Method, Progress, Runs, advance, rates_at
from .methods import method_for

# The most numbers that one task saves, which bounds its scratch memory at some tens of MB.
_SAVED = 2**20
# Tasks for each core, so that none waits long for the slowest.
_TASKS = 2
_RUNS_IN_A_LANE = 4


def solved(
    system: AbstractSystem, geometry: Geometry, start: Start, settings: Settings
) -> tuple[Path, Rates] | None:
    """As `solve_runs`, or `None` if the loops do not know the solver or the law."""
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
    results = aligned_empty((system.order + 1, count, length, agents, d), float)
    lists = Lists(law, space, geometry.grid)

    def solve(span: slice) -> None:
        flat = results[:, span].reshape(len(results), -1, length, agents * d)
        # At first order the states are the positions, and are written in place.
        states, rates = (
            flat if system.order == 1 else np.empty((2, *flat.shape[1:3], 2 * agents * d))
        )
        states[:, 0] = runs.states[span, 0]
        own = Runs(*(array[span] for array in runs))._replace(states=states)
        _solve(lists, method, own, rates)
        if system.order == 2:
            flat[:2], flat[2] = np.split(states, 2, -1), rates[..., agents * d :]
        flat[0] += np.tile(origins[span], agents)
        flat[:, np.isnan(ts[span]) | (own.status != OK)[:, None]] = np.nan

    size = even_size(count, min(_SAVED // (length * halves[0].size), count // (_TASKS * workers())))
    spans = [slice(first, first + size) for first in range(0, count, size)]
    list(in_threads(solve, spans, threads=None if len(spans) > 1 else 1))
    vs = results[1] if system.order == 2 else None
    path = Path(results[0], vs, runs.status, results[0, :, -1])  # type: ignore[arg-type]
    return path, Rates(results[-1], path.status)


def _solve(lists: Lists, method: Method, runs: Runs, rates: Float[np.ndarray, "M L n"]) -> None:
    """Fills in the states and the status of `runs`, and the rates."""
    count, length, size = runs.states.shape
    if length > 1:
        # Each lane has a few runs, so that few are idle while the last ones finish.
        batch = lists.batch(count // _RUNS_IN_A_LANE, size)
        progress = Progress.start(batch.states.shape[1], len(method.errors), size)
        lists.finish(advance, batch, method, runs, progress)
    runs.states[runs.status != OK] = np.nan
    states, shares = runs.states.reshape(-1, size), runs.shares.repeat(length, 0)
    batch, done = lists.batch(len(states), size), np.zeros(1, int)
    lists.finish(rates_at, batch, states, shares, rates.reshape(-1, size), done)
    absent = runs.atol == np.inf
    broken = ~(np.isfinite(rates.sum(1)) | absent).all(1)
    runs.status[broken & (runs.status == OK)] = NOT_FINITE
    if absent.any():
        rates[np.broadcast_to(absent[:, None], rates.shape)] = np.nan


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
