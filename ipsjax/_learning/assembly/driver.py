"""Feeding chunks of one shape to the compiled step, across cores and devices."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, DTypeLike, Float, Int

from ..._model.component import needed
from ..._model.geometry import Geometry, with_enough_room
from ..._runtime.batching import add, ceil_div, chunked, even_size, in_threads, pad, take, workers
from ..._runtime.devices import in_shares, mesh_size, sharded
from ..._runtime.dispatch import has_shortcut
from ..._runtime.precision import AnyArray, is_eager
from ..._runtime.static import cache_key
from ..._runtime.transfers import fetched, to_host
from ..layout import Layout
from ..rows import Rows, in_windows, predicted_rates, refusing_overflow
from .planning import LARGE, Resources, plan
from .step import Sums, Task, add_chunk

# Chunks in flight. Without a bound, the queue that waits for the device would grow with M.
_QUEUE = 16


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
    if layout.has_known_part and rows.recursion is None:
        rows = rows._replace(
            baseline=predicted_rates(layout.known(), layout.geometry, rows.snapshots)
        )
    rows = in_windows(rows, 1 if modes is None else modes.shape[1])
    return sum_windows(layout, rows, resources, modes, groups, with_gram, fold)


@has_shortcut
def sum_windows(
    layout: Layout,
    rows: Rows,
    resources: Resources,
    modes: Float[AnyArray, "modes W"] | None,
    groups: list[Int[np.ndarray, " _"]] | None,
    with_gram: bool,
    fold: bool,
) -> dict[int, Sums]:
    """`assemble`, for rows that have their baseline and are cut into windows."""
    longest = len(rows.xs) if groups is None else max(map(len, groups))
    windows = ceil_div(longest, mesh_size(resources.mesh))

    def attempt(geometry: Geometry) -> tuple[dict[int, Sums], bool]:
        plans = {
            k: plan(
                layout,
                k,
                geometry,
                rows,
                resources,
                modes,
                windows=windows,
                with_gram=with_gram,
                fold=fold,
            )
            for k in layout.receivers
        }
        if not is_eager():
            return {k: _traced(*own, rows, groups, resources) for k, own in plans.items()}, False
        sums = _eager(plans, to_host(rows), groups, resources)
        return sums, any(np.any(own.overflows) for own in sums.values())

    return with_enough_room(attempt, layout.geometry.pooled())


def _narrowed(task: Task, rows: Rows) -> Rows:
    """In float32; if no term reads positions, about each snapshot's centre, so that the
    origin costs no digits."""
    if not needed([*task.features.terms, *task.features.weights], "position"):
        xp = rows.xs.__array_namespace__()
        seen = ~xp.isnan(rows.xs)
        centre = xp.sum(xp.where(seen, rows.xs, 0), axis=-2, keepdims=True)
        centre /= xp.maximum(xp.sum(seen, axis=-2, keepdims=True), 1)
        rows = rows._replace(xs=rows.xs - centre)
    return jax.tree.map(lambda a: a.astype(np.float32), rows)._replace(ts=rows.ts)


def _on_devices(task: Task, sums: Sums, rows: Rows, mesh: Mesh | None) -> Sums:
    """`add_chunk`; with a mesh, each device adds its share to its own row of `sums`."""
    if mesh is None:
        return add_chunk(task, sums, rows)

    def local(task: Task, shard: tuple[Sums, Rows]) -> Sums:
        return take(add_chunk(task, take(shard[0], 0), shard[1]), None)

    return sharded(local, task, (sums, rows), mesh)


def _traced(
    task: Task,
    size: int,
    rows: Rows,
    groups: list[Int[np.ndarray, " _"]] | None,
    resources: Resources,
) -> Sums:
    dtype = jax.dtypes.canonicalize_dtype(rows.xs.dtype)
    rows = _narrowed(task, rows) if resources.single else rows
    of = functools.partial(_scanned, task, size, dtype, resources.mesh)
    if groups is not None:
        sums = _by_group(of, rows, groups)
    elif resources.mesh is None and (shares := in_shares(rows)) is not None:
        sums = jax.tree.map(lambda a: a.sum(0), jax.vmap(of)(shares))
    else:
        sums = of(rows)
    if task.geometry.grid is None:
        return sums
    return refusing_overflow(sums, sums.overflows > 0)


def _by_group(of: Callable[[Rows], Sums], rows: Rows, groups: list[Int[np.ndarray, " _"]]) -> Sums:
    def one(index: Int[Array, " longest"]) -> Sums:
        own = take(jax.tree.map(jnp.asarray, rows), index)
        return of(
            own._replace(target=jnp.where(index[:, None, None, None] < 0, np.nan, own.target))
        )

    longest = max(map(len, groups))
    filled = np.flatnonzero([len(group) for group in groups])
    found = jax.lax.map(one, np.stack([pad(groups[n], longest, -1) for n in filled]))
    return jax.tree.map(
        lambda a: jnp.zeros_like(a, shape=(len(groups), *a.shape[1:])).at[filled].set(a), found
    )


def _scanned(task: Task, size: int, dtype: DTypeLike, mesh: Mesh | None, rows: Rows) -> Sums:
    devices = mesh_size(mesh)
    size = devices * even_size(ceil_div(len(rows.xs), devices), size)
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
    version: Hashable


@functools.lru_cache(maxsize=256)
def _compiled(static: _Static) -> tuple[Callable[..., Sums], ...]:
    """Start, step and finish. The step updates its sums in place, and avoids
    `eqx.filter_jit`, whose dispatch would cost as much as a chunk."""
    rest, mesh = jax.tree.unflatten(static.structure, static.leaves), static.mesh

    def zeros(arrays: Task) -> Sums:
        return eqx.combine(arrays, rest).zeros(float, *([mesh.size] if mesh else []))

    def step(arrays: Task, sums: Sums, rows: Rows) -> Sums:
        return _on_devices(eqx.combine(arrays, rest), sums, rows, mesh)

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
        functions = _compiled(_Static(structure, tuple(leaves), mesh, cache_key(task)))
        ready[k] = (*functions, jax.device_put(arrays) if not mesh else arrays)
        lanes = max(1, threads // len(plans)) if task.features.size > LARGE else threads
        lanes = min(lanes, ceil_div(len(rows.xs), size))
        shares = groups or np.array_split(np.flatnonzero(useful), lanes)
        jobs += [(n, k, share[useful[share]]) for n, share in enumerate(shares)]
    # The types take turns, so that their steps compile side by side.
    jobs.sort(key=lambda job: job[0])

    def run(job: tuple[int, int, np.ndarray]) -> Sums:
        _, k, share = job
        zeros, step, finish, arrays = ready[k]
        sums = zeros(arrays)
        size = plans[k][1] * mesh_size(mesh)
        for count, start in enumerate(range(0, len(share), size)):
            index: Any = share[start : start + size]
            if index[-1] - index[0] == len(index) - 1:
                index = slice(index[0], index[-1] + 1)
            chunk = jax.tree.map(lambda a, i=index: a[i].astype(float, copy=False), rows)
            chunk = _narrowed(plans[k][0], chunk) if resources.single else chunk
            sums = step(arrays, sums, pad(chunk, size, np.nan))
            if (count + 1) % _QUEUE == 0:
                jax.block_until_ready(sums)
        return finish(arrays, sums) if mesh or plans[k][0].fold else sums

    parts: dict[int, list[Sums]] = {k: [] for k in plans}
    for (_, k, _), sums in zip(jobs, in_threads(run, jobs, threads=threads), strict=True):
        parts[k].append(sums)
    if groups is None:
        return {k: functools.reduce(add, fetched(found)) for k, found in parts.items()}
    return {k: jax.tree.map(lambda *a: np.stack(a), *fetched(found)) for k, found in parts.items()}
