"""Many runs, as slabs of one shape, across cores and devices."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from .._model.frame import Snapshot
from .._model.responses import responses
from .._model.systems import AbstractSystem, is_stochastic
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
from .._runtime.devices import by_run, in_shares, mesh_size, sharded
from .._runtime.modules import with_fields
from .._runtime.plans import current_plan
from .._runtime.precision import is_eager
from .._runtime.static import cache_key, with_static_shown
from .integrate import NOT_FINITE, OK, Path, Rates, Settings, Start, integrate


def in_slabs(
    system: AbstractSystem, start: Start, settings: Settings, size: int, mesh: Mesh | None
) -> tuple[Path, Rates | None]:
    """Solve slabs of one shape, so that another M seldom compiles again."""
    runs, devices = len(start.x), mesh_size(mesh)
    plan = current_plan()
    system = with_static_shown(system)
    settings = with_fields(
        settings, version=cache_key(system, (start.x.shape[1], start.x.shape[2]))
    )
    if not is_eager():
        padded = pad(start, devices * ceil_div(runs, devices))
        return take(_solve_slab(system, padded, settings, size, mesh), slice(runs))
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

    def solve(first: int) -> tuple[Path, Rates | None]:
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


@eqx.filter_jit
def _solve_slab(
    system: AbstractSystem, start: Start, settings: Settings, size: int, mesh: Mesh | None
) -> tuple[Path, Rates | None]:
    def on_device(
        common: tuple[AbstractSystem, Settings], start: Start
    ) -> tuple[Path, Rates | None]:
        system, settings = common

        def solve(one: Start) -> Path:
            ts = start.ts[0] if settings.same_times else one.ts
            return integrate(system, one._replace(ts=ts), settings)

        path = batched_map(solve, start, size)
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
        return path, Rates(blank(rates, status), status)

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
