"""A law's velocities or accelerations in one snapshot, or in many at once."""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._runtime.batching import batched_map, even_size
from .._runtime.closures import rematerialised
from .._runtime.modules import with_fields
from .._runtime.precision import like
from .frame import Snapshot
from .neighbours import NeighbourList
from .systems import (
    AbstractSystem,
    attributes_of,
    geometry_for,
    has_own_call,
    sum_of_terms,
)
from .verlet import blank_list, renewed


def response(
    system: AbstractSystem, snapshot: Snapshot, near: NeighbourList | None = None
) -> tuple[Float[Array, "N d"], Bool[Array, ""]]:
    """Velocities, or accelerations at second order (0 for an agent that is NaN), and
    whether a neighbour list overflowed. The list `near` must be good for the snapshot."""
    if has_own_call(system):
        return own_rates(system, snapshot)[-1], jnp.zeros((), bool)
    return sum_of_terms(system, snapshot, near)


def own_rates(system: AbstractSystem, snapshot: Snapshot) -> list[Float[Array, "N d"]]:
    """dx/dt, and at second order dv/dt, from the system's own `__call__`."""
    t, x, v, attributes = snapshot
    own = with_fields(system, _attributes=attributes_of(system, len(x), attributes), _grid=None)
    call = cast(Callable[..., Array], own)
    rates = [call(t, x, None)] if v is None else list(call(t, (x, v), None))
    seen = ~jnp.isnan(x if v is None else x + v).any(-1, keepdims=True)
    return [jnp.where(seen, like(rate, x), 0) for rate in rates]


def responses(
    system: AbstractSystem, snapshots: Snapshot
) -> tuple[Float[Array, "M L N d"], Bool[Array, " M"]]:
    """`response` in snapshots of shape (M, L), and each run's overflow flag."""
    geometry = geometry_for(system, snapshots.x)
    flat = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), snapshots)
    flat = flat._replace(t=jnp.nan_to_num(flat.t))
    size = even_size(len(flat.t), geometry.frames_at_once())
    # Rematerialised, so that a gradient keeps the snapshots and not their pairs.
    of_one = rematerialised(functools.partial(response, system))

    def with_list(near: NeighbourList, snapshot: Snapshot) -> tuple[NeighbourList, tuple]:
        near = renewed(geometry, snapshot.x, near)
        return near, of_one(snapshot, near)

    has_skin = geometry.grid is not None and geometry.grid.skin > 0
    if has_skin and size == 1 and not has_own_call(system):
        # One after another, so that a neighbour list serves several.
        rates, overflow = jax.lax.scan(with_list, blank_list(geometry, flat.x[0]), flat)[1]
    else:
        rates, overflow = batched_map(of_one, flat, size)
    return rates.reshape(snapshots.x.shape), overflow.reshape(snapshots.t.shape).any(1)
