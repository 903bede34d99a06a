"""Many runs, as slabs of one shape, across cores and devices."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from .._model.frame import Snapshot
from .._model.responses import responses
from .._model.systems import AbstractSystem, geometry_for, is_stochastic
from .._runtime.batching import (
    aligned_empty,
    batched_map,
    ceil_div,
    chunked,
    even_size,
    in_threads,
    pad,
    take,
)
from .._runtime.compiling import traced_once
from .._runtime.devices import by_run, in_shares, mesh_size, sharded
from .._runtime.plans import current_plan
from .._runtime.precision import is_eager
from .._runtime.static import filter_jit
from .._runtime.turns import in_turns
from .integrate import NOT_FINITE, OK, Path, Settings, Start, integrate


def in_slabs(
    system: AbstractSystem, start: Start, settings: Settings, size: int, mesh: Mesh | None
) -> tuple[Path, Array | None]:
    """Solve slabs of one shape, so that another M seldom compiles again."""
    runs, devices = len(start.x), mesh_size(mesh)
    plan = current_plan()
    if not is_eager():
        padded = pad(start, devices * ceil_div(runs, devices))
        whole = functools.partial(_solve_slab, system, padded, settings, size, mesh)
        if mesh is not None:
            return take(whole(), slice(runs))
        frames = geometry_for(system, start.x).frames_at_once()
        return in_turns(whole, min(frames, plan.lockstep or frames) // size)
    if not plan.on_host:
        # Nothing leaves the device, so its queue never runs dry.
        size = even_size(ceil_div(runs, devices), size)
        slabs = chunked(start, devices * size)
        parts = [
            _solve_slab(system, take(slabs, n), settings, size, mesh) for n in range(len(slabs.x))
        ]
        return jax.tree.map(lambda *a: jnp.concatenate(a)[:runs], *parts)
    slab = devices * min(plan.batches_in_a_slab * size, ceil_div(runs, devices))
    keys = None if start.key is None else jax.random.key_data(start.key)
    host = jax.tree.map(np.asarray, start._replace(key=keys))

    def solve(first: int) -> tuple[Path, Array | None]:
        part = pad(take(host, slice(first, first + slab)), slab)
        if start.key is not None:
            impl = jax.random.key_impl(start.key)
            part = part._replace(key=jax.random.wrap_key_data(part.key, impl=impl))
        return _solve_slab(system, part, settings, size, mesh)

    threads = None if mesh is None else 1
    firsts = range(0, runs, slab)
    for first, part in zip(firsts, in_threads(solve, firsts, threads=threads), strict=True):
        if first == 0:
            out = jax.tree.map(lambda x: aligned_empty((runs, *x.shape[1:]), x.dtype), part)
        for whole, piece in zip(jax.tree.leaves(out), jax.tree.leaves(part), strict=True):
            whole[first : first + slab] = np.asarray(piece)[: runs - first]
    return jax.device_put(out, may_alias=True)


@filter_jit
@traced_once(Path)
def _solve_slab(
    system: AbstractSystem, start: Start, settings: Settings, size: int, mesh: Mesh | None
) -> tuple[Path, Array | None]:
    def on_device(
        common: tuple[AbstractSystem, Settings], start: Start
    ) -> tuple[Path, Array | None]:
        system, settings = common
        path = batched_map(lambda one: integrate(system, one, settings, size == 1), start, size)
        absent = jnp.isnan(start.x if start.v is None else start.x + start.v).any(-1)
        hidden = absent[:, None] | jnp.isnan(start.ts)[..., None]

        def blank(values: Array, status: Array) -> Array:
            return jnp.where((hidden | (status != OK)[:, None, None])[..., None], jnp.nan, values)

        xs, vs = jax.tree.map(lambda a: blank(a, path.status), (path.xs, path.vs))
        path = path._replace(xs=xs, vs=vs)
        if is_stochastic(system):
            return path, None
        attributes = jax.tree.map(lambda a: jnp.broadcast_to(a, xs.shape[:3]), start.attributes)
        rates, overflow = responses(system, Snapshot(start.ts, xs, vs, attributes))
        broken = overflow | ~jnp.isfinite(rates).all((1, 2, 3))
        status = jnp.where(broken & (path.status == OK), NOT_FINITE, path.status)
        return path._replace(status=status), blank(rates, status)

    if mesh is None:
        shares = in_shares(start)
    elif isinstance(settings.adjoint, diffrax.ForwardMode):
        shares = None
    else:
        shares = by_run(chunked(start, len(start.x) // mesh.size), mesh)
    if shares is None:
        return sharded(on_device, (system, settings), start, mesh)
    found = jax.vmap(lambda share: on_device((system, settings), share))(shares)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), found)
