"""Sharding runs over the devices of one process."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .batching import chunked
from .meshes import mesh_of

_T = TypeVar("_T")

Devices = int | str | Sequence[jax.Device] | None


def make_mesh(devices: Devices) -> Mesh | None:
    """A one-axis mesh from a count, `"all"` or a list of this process's devices."""
    if devices is None:
        return None
    local = jax.local_devices()
    chosen: list[Any] = []
    if isinstance(devices, str):
        chosen = local if devices == "all" else []
    elif isinstance(devices, int):
        chosen = local[:devices] if 1 <= devices <= len(local) else []
    elif isinstance(devices, jax.Device):
        return make_mesh([devices])
    elif isinstance(devices, Sequence | np.ndarray):
        given: list[Any] = list(devices)
        if all(isinstance(d, jax.Device) for d in given):
            # Under `jax.distributed` each process works on its own share of the list.
            chosen = [d for d in given if d.process_index == jax.process_index()]
    if not chosen or len(set(chosen)) != len(chosen):
        raise ValueError(
            f"`devices` must be 'all', a number from 1 to {len(local)} or a list of "
            f"distinct devices from `jax.devices()`, got {devices!r}."
        )
    return Mesh(np.array(chosen), ("runs",))


def sharding_by_run(starts: object) -> NamedSharding | None:
    """How concrete starts, of shape (M, N, d), are spread over this process's devices."""
    if not isinstance(starts, jax.Array) or starts.ndim != 3 or not starts.is_fully_addressable:
        return None
    sharding = starts.sharding
    if not isinstance(sharding, NamedSharding) or not any(sharding.spec[:1]):
        return None
    return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))


def mesh_size(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def sharded(
    function: Callable[[PyTree, PyTree], _T], common: PyTree, runs: PyTree, mesh: Mesh | None
) -> _T:
    """`function(common, runs)`, the first axis of `runs` and of the result sharded."""
    if mesh is None:
        return function(common, runs)
    arrays, static = eqx.partition(common, eqx.is_array)
    return jax.shard_map(
        lambda arrays, runs: function(eqx.combine(arrays, static), runs),
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec("runs")),
        out_specs=PartitionSpec("runs"),
        check_vma=False,  # diffrax's loops do not mark which carries vary by device.
    )(arrays, runs)


def in_shares(runs: _T) -> _T | None:
    """With a new first axis for the devices of the user's own mesh; `None` if there is none.

    A loop over a sharded axis would take the devices in turn. One inside a `vmap` over the
    shares keeps them all at work.
    """
    mesh, count = mesh_of(runs), len(jax.tree.leaves(runs)[0])
    shares = math.gcd(count, math.prod(mesh.shape[axis] for axis in mesh.auto_axes))
    return None if shares == 1 else chunked(runs, count // shares)


def by_run(tree: _T, mesh: Mesh | None) -> _T:
    """Ask the compiler to shard the first axis.

    For code that may be differentiated: inside `sharded`, diffrax's checkpointed loop
    cannot be reversed.
    """
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec("runs")))
