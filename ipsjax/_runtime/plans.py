"""How work is sized for the hardware. A plan changes no answer by more than rounding."""

import contextlib
import contextvars
import os
from collections.abc import Iterator
from typing import NamedTuple

import jax


class Plan(NamedTuple):
    pairs: int
    """Pairs of agents in one step."""
    lockstep: int | None
    """The most runs in one vmap, where each waits for the slowest."""
    batches_in_a_slab: int
    """Such vmaps in one call."""
    product_gain: int
    """How many times cheaper a multiply-add is in a matrix product than scattered."""
    on_host: bool
    """Whether the device is the host: its memory is free to read, and its cores run loops
    one each."""
    loops: bool = False
    """Whether work outside a transform may go to the loops that Numba compiles."""


# Measured. The pairs fit the cache, a wider vmap vectorises no better, and four of them
# outweigh a call's dispatch.
JAX_ON_CPU = Plan(pairs=2**14, lockstep=16, batches_in_a_slab=4, product_gain=10, on_host=True)
CPU = JAX_ON_CPU._replace(loops=True)
# Estimated. The pairs fill some 10⁵ threads many times over, and scattered writes contend.
ACCELERATOR = Plan(pairs=2**22, lockstep=None, batches_in_a_slab=1, product_gain=400, on_host=False)

_NAMED = {"cpu": CPU, "jax": JAX_ON_CPU, "accelerator": ACCELERATOR}
_chosen: contextvars.ContextVar[Plan | None] = contextvars.ContextVar("plan", default=None)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def current_plan() -> Plan:
    """That of `using_plan`, or of the variable IPSJAX_PLAN, or else of the back end."""
    if (chosen := _chosen.get()) is not None:
        return chosen
    name = os.environ.get("IPSJAX_PLAN") or ("cpu" if on_cpu() else "accelerator")
    if name not in _NAMED:
        raise ValueError(f"IPSJAX_PLAN must be 'cpu', 'jax' or 'accelerator', got {name!r}.")
    return _NAMED[name]


@contextlib.contextmanager
def using_plan(plan: Plan) -> Iterator[None]:
    """In this thread. `jit` does not see it: `cache_key` tells ipsjax's own compiled code."""
    token = _chosen.set(plan)
    try:
        yield
    finally:
        _chosen.reset(token)


def fitted_size(most: int, needed: int) -> int:
    """The size of a piece that may hold `most` items, when there are `needed` in all.

    It is a power of two, so that like amounts share their compiled code and padding at most
    doubles the work. On the host a full piece takes microseconds, and one size serves all.
    """
    if current_plan().on_host:
        return most
    return min(most, 1 << max(0, needed - 1).bit_length())
