"""A law's velocities or accelerations in many snapshots at once."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._runtime.batching import batched_map, chunked, even_size
from .forces import has_few_agents
from .geometry import Frame
from .neighbours import NeighbourList
from .systems import AbstractSystem, geometry_for, response, response_in, with_external
from .verlet import blank_list, renewed


def responses(
    system: AbstractSystem,
    ts: Float[Array, "M L"],
    xs: Float[Array, "M L N d"],
    vs: Float[Array, "M L N d"] | None,
) -> tuple[Float[Array, "M L N d"], Bool[Array, " M"]]:
    """`response` in every snapshot, and each run's overflow flag."""
    geometry = geometry_for(system, xs)
    flat = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), (jnp.nan_to_num(ts), xs, vs))
    size = even_size(ts.size, geometry.frames_at_once())
    if size == 1 and geometry.grid is not None and geometry.grid.skin > 0:

        def in_turn(near: NeighbourList, snapshot: tuple[Array, ...]) -> tuple[NeighbourList, Any]:
            t, x, v = snapshot
            near = renewed(geometry, x, near)
            return near, response_in(system, t, Frame(geometry, x, v, near))

        _, (rates, overflow) = jax.lax.scan(in_turn, blank_list(geometry, xs[0, 0]), flat)
        return rates.reshape(xs.shape), overflow.reshape(ts.shape).any(1)
    if not has_few_agents(geometry):
        rates, overflow = batched_map(lambda f: response(system, *f), flat, size)
        return rates.reshape(xs.shape), overflow.reshape(ts.shape).any(1)

    def side_by_side(chunk: tuple[Array, Array, Array | None]) -> Array:
        # With snapshots on the last axis, XLA vectorises over them: twice as fast.
        t, x, v = chunk
        frames = jax.vmap(lambda x, v: Frame(geometry, x, v), out_axes=-1)(x, v)
        force, _ = system._internal_forces(frames)
        finish = jax.vmap(lambda *a: with_external(system, *a), in_axes=(0, -1, -1))
        return finish(t, frames, force)

    rates = jax.lax.map(side_by_side, chunked(flat, size)).reshape(-1, *xs.shape[2:])
    return rates[: ts.size].reshape(xs.shape), jnp.zeros(len(xs), bool)
