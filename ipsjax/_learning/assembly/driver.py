"""Feeding chunks of one shape to the compiled step, across cores and devices."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float, Int

from ..._model.geometry import Geometry, pair_budget
from ..._runtime import checks
from ..._runtime.batching import add, ceil_div, chunked, in_threads, pad, take, workers
from ..._runtime.compiling import traced_once
from ..._runtime.devices import Devices, make_mesh, mesh_size, sharded
from ..._runtime.precision import AnyArray, is_eager
from ..layout import Layout
from ..rows import Rows, in_windows, with_baseline
from .features import entry_count
from .step import Sums, Task, add_chunk
from .strategies import STRATEGIES, choose_strategy


class Resources(NamedTuple):
    """How to compute. Only `single` changes the answer by more than rounding."""

    chunk_size: int | None = None
    memory: float | None = None
    strategy: str | None = None
    single: bool = False
    mesh: Mesh | None = None


def make_resources(
    chunk_size: int | None,
    memory: float | None,
    strategy: str | None,
    precision: str,
    devices: Devices,
) -> Resources:
    checks.one_of("strategy", strategy, (None, *STRATEGIES))
    checks.one_of("precision", precision, ("double", "mixed"))
    return Resources(
        None if chunk_size is None else checks.whole_number("chunk_size", chunk_size),
        None if memory is None else checks.positive("memory", memory),
        strategy,
        precision == "mixed",
        make_mesh(devices),
    )


def assemble(
    layout: Layout,
    rows: Rows,
    resources: Resources,
    *,
    modes: Float[AnyArray, "modes W"] | None = None,
    groups: list[Int[np.ndarray, " _"]] | None = None,
    with_gram: bool = False,
    fold: bool = True,
) -> dict[int, Sums]:
    """Each receiving type's sums. With `groups`, lists of windows, they gain an axis."""
    geometry = layout.geometry
    rows = with_baseline(rows, layout.known, geometry)
    rows = in_windows(rows, 1 if modes is None else modes.shape[1])
    while True:
        plans = {
            k: _plan(layout, k, geometry, rows, modes, (with_gram, fold), resources)
            for k in layout.receivers
        }
        if not is_eager():
            return {k: _traced(*plan, rows, resources) for k, plan in plans.items()}
        sums = _eager(plans, jax.tree.map(np.asarray, rows), groups, resources)
        if not any(np.any(s.overflows) for s in sums.values()):
            return sums
        geometry = geometry.widened()


def _plan(
    layout: Layout,
    k: int,
    geometry: Geometry,
    rows: Rows,
    modes: Any,
    flags: tuple[bool, bool],
    resources: Resources,
) -> tuple[Task, int]:
    """The task, and the windows in a chunk. Neither depends on the number of runs."""
    terms, window, d = layout.terms_of(k), rows.xs.shape[1], rows.xs.shape[-1]
    n, width = entry_count(terms, geometry), max(term.width for term in terms)
    strategy = resources.strategy or choose_strategy(n, width, layout.size(k), d)
    strategy = strategy if modes is None else "dense"
    # The numbers held for one row while it is added.
    held = n * (width + 1) * (d + 1) + (geometry.grid.candidates() if geometry.grid else 0)
    held += 0 if strategy == "scatter" else d * layout.size(k)
    room = 32 * pair_budget()
    if resources.memory is not None:
        room = min(room, int(resources.memory / (16 * workers())))
    fit, agents = max(1, room // (held * window)), len(geometry.members(k))
    size = max(1, min(fit // agents, room // (window * len(geometry.codes) * 8 * d)))
    if resources.chunk_size is not None:
        size = max(1, min(len(rows.xs), resources.chunk_size // window))
    return Task(terms, modes, geometry, strategy, min(agents, fit), *flags), size


def _narrowed(rows: Rows) -> Rows:
    """In float32, about each snapshot's centre so that the origin costs no digits."""
    xp = rows.xs.__array_namespace__()
    seen = ~xp.isnan(rows.xs)
    centre = xp.sum(xp.where(seen, rows.xs, 0), axis=-2, keepdims=True)
    centre /= xp.maximum(xp.sum(seen, axis=-2, keepdims=True), 1)
    rows = rows._replace(xs=rows.xs - centre)
    return jax.tree.map(lambda a: a.astype(np.float32), rows)


def _on_devices(task: Task, sums: Sums, rows: Rows, mesh: Mesh | None) -> Sums:
    """`add_chunk`; with a mesh, each device adds its share to its own row of `sums`."""
    if mesh is None:
        return add_chunk(task, sums, rows)

    def local(task: Task, shard: tuple[Sums, Rows]) -> Sums:
        return take(add_chunk(task, take(shard[0], 0), shard[1]), None)

    return sharded(local, task, (sums, rows), mesh)


_kept_step = traced_once(Sums)(_on_devices)


def _traced(task: Task, size: int, rows: Rows, resources: Resources) -> Sums:
    mesh, devices = resources.mesh, mesh_size(resources.mesh)
    dtype = jax.dtypes.canonicalize_dtype(rows.xs.dtype)
    rows = _narrowed(rows) if resources.single else rows
    size = devices * min(size, ceil_div(len(rows.xs), devices))
    # Rematerialised, so that a gradient keeps the inputs and not every pair feature.
    step = jax.checkpoint(lambda sums, chunk: (_on_devices(task, sums, chunk, mesh), None))
    start = task.zeros(dtype) if mesh is None else task.zeros(dtype, devices)
    sums, _ = jax.lax.scan(step, start, chunked(rows, size, np.nan))
    return task.finish(sums, mesh is not None)


@dataclasses.dataclass(frozen=True)
class _Static:
    structure: Any
    leaves: tuple[Any, ...]
    mesh: Mesh | None


@functools.lru_cache(maxsize=256)
def _compiled(static: _Static) -> tuple[Callable[..., Sums], ...]:
    """Start, step and finish. The step updates its sums in place, and avoids
    `eqx.filter_jit`, whose dispatch would cost as much as a chunk."""
    rest, mesh = jax.tree.unflatten(static.structure, static.leaves), static.mesh

    def zeros(arrays: Task) -> Sums:
        return eqx.combine(arrays, rest).zeros(float, *([mesh.size] if mesh else []))

    def step(arrays: Task, sums: Sums, rows: Rows) -> Sums:
        return _kept_step(eqx.combine(arrays, rest), sums, rows, mesh)

    def finish(arrays: Task, sums: Sums) -> Sums:
        return eqx.combine(arrays, rest).finish(sums, mesh is not None)

    where = mesh and NamedSharding(mesh, PartitionSpec("runs"))
    return (jax.jit(zeros, out_shardings=where), jax.jit(step, donate_argnums=1), jax.jit(finish))


def _eager(
    plans: dict[int, tuple[Task, int]],
    rows: Rows,
    groups: list[Int[np.ndarray, " _"]] | None,
    resources: Resources,
) -> dict[int, Sums]:
    mesh = resources.mesh
    threads = 1 if mesh else workers()
    useful: Any = ~np.isnan(rows.target[..., 0]).all((1, 2))
    jobs, ready = [], {}
    for k, (task, size) in plans.items():
        arrays, rest = eqx.partition(task, eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        functions = _compiled(_Static(structure, tuple(leaves), mesh))
        ready[k] = (*functions, jax.device_put(arrays) if not mesh else arrays)
        # A second copy of a large matrix costs more to add than its core would save.
        large = sum(term.size for term in task.terms) > 1000
        lanes = max(1, threads // len(plans)) if large else threads
        lanes = min(lanes, ceil_div(len(rows.xs), size))
        shares = groups or np.array_split(np.flatnonzero(useful), lanes)
        jobs += [(n, k, share[useful[share]]) for n, share in enumerate(shares)]
    # The types take turns, so that their steps compile side by side.
    jobs.sort(key=lambda job: job[0])

    def run(job: tuple[int, int, np.ndarray]) -> Sums:
        _, k, share = job
        zeros, step, finish, arrays = ready[k]
        # Committed to their device, as a kept step's results are, or it would compile twice.
        sums = jax.tree.map(lambda a: jax.device_put(a, a.sharding), zeros(arrays))
        size = plans[k][1] * mesh_size(mesh)
        for count, start in enumerate(range(0, len(share), size)):
            index: Any = share[start : start + size]
            if index[-1] - index[0] == len(index) - 1:
                index = slice(index[0], index[-1] + 1)
            chunk = jax.tree.map(lambda a, i=index: a[i].astype(float, copy=False), rows)
            chunk = _narrowed(chunk) if resources.single else chunk
            sums = step(arrays, sums, pad(chunk, size, np.nan))
            if count % 16 == 15:
                # Or the queue of chunks that wait for the device would grow with M.
                jax.block_until_ready(sums)
        return jax.tree.map(np.asarray, finish(arrays, sums) if mesh or plans[k][0].fold else sums)

    parts: dict[int, list[Sums]] = {k: [] for k in plans}
    for (_, k, _), sums in zip(jobs, in_threads(run, jobs, threads=threads), strict=True):
        parts[k].append(sums)
    if groups is None:
        return {k: functools.reduce(add, found) for k, found in parts.items()}
    return {k: jax.tree.map(lambda *a: np.stack(a), *found) for k, found in parts.items()}
