"""Sharding runs over the devices of one process."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_T = TypeVar("_T")

Devices = int | str | Sequence[Any] | None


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


def mesh_size(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def sharded(function: Callable[[Any, Any], _T], common: Any, runs: Any, mesh: Mesh | None) -> _T:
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


def by_run(tree: _T, mesh: Mesh | None) -> _T:
    """Ask the compiler to shard the first axis.

    For code that may be differentiated: inside `sharded`, diffrax's checkpointed loop
    cannot be reversed.
    """
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec("runs")))
