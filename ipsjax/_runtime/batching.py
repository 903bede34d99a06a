"""Cutting work into pieces of one shape, and running the pieces side by side."""

import functools
import importlib
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl
from jaxtyping import Array, Bool, DTypeLike, Int, PyTree

from .plans import current_plan, using_plan
from .precision import AnyArray, is_eager, x64_is_on

_S = TypeVar("_S")
_T = TypeVar("_T")


def workers() -> int:
    """How many compiled calls to keep in flight.

    XLA runs loops and scatters on one CPU core, so the others are kept busy with
    separate calls. An accelerator is filled by one.
    """
    if not current_plan().on_host:
        return 1
    affinity = getattr(os, "sched_getaffinity", None)
    return min(16, len(affinity(0)) if affinity else os.cpu_count() or 1)


def in_threads(
    function: Callable[[_S], _T], items: Iterable[_S], *, threads: int | None = None
) -> Iterator[_T]:
    """`map`, in order, with a bounded number of results in flight."""
    threads = workers() if threads is None else threads
    if threads == 1 or not is_eager():
        yield from map(function, items)
        return
    # These settings are local to a thread.
    x64 = x64_is_on()
    plan = current_plan()
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def work(item: _S) -> _T:
        with jax.enable_x64(x64), using_plan(plan), jax.default_device(device):
            return jax.block_until_ready(function(item))

    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[_T]] = deque()
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike, *, zeroed: bool = False) -> np.ndarray:
    """An array that XLA's CPU client can adopt without a copy."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = (np.zeros if zeroed else np.empty)(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(dtype).reshape(shape)


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def even_size(total: int, most: int) -> int:
    """The piece size, at most `most`, that covers `total` with the least padding."""
    return ceil_div(total, ceil_div(total, max(1, most)))


def pad(tree: _T, length: int, fill: float | None = None) -> _T:
    """Lengthen each leaf's first axis, with `fill` or else with its last entry."""

    def one(x: Any) -> Any:
        missing = length - x.shape[0]
        if missing == 0:
            return x
        xp: Any = np if isinstance(x, np.ndarray) else jnp
        last = x[-1:] if fill is None else xp.asarray(fill, x.dtype)
        return xp.concatenate([x, xp.broadcast_to(last, (missing, *x.shape[1:]))])

    return jax.tree.map(one, tree)


def take(tree: _T, index: Any) -> _T:
    return jax.tree.map(lambda x: x[index], tree)


def lookup(table: Array, index: Int[AnyArray, " *n"] | tuple[slice, Int[AnyArray, " *n"]]) -> Array:
    """`table[index]` for indices known to be in range, without the checks."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def chunked(tree: _T, size: int, fill: float | None = None) -> _T:
    """Reshape each leaf from (n, ...) to (⌈n / size⌉, size, ...), padding the end."""
    count = ceil_div(jax.tree.leaves(tree)[0].shape[0], size)
    padded = pad(tree, count * size, fill)
    return jax.tree.map(lambda x: x.reshape(count, size, *x.shape[1:]), padded)


def batched_map(function: Callable[[PyTree], _T], tree: PyTree, size: int) -> _T:
    """`vmap`, `size` entries at a time.

    Unlike `lax.map(batch_size=)` it pads the remainder, so `function` compiles once.
    """
    total = jax.tree.leaves(tree)[0].shape[0]
    if total == 1:
        return take(function(take(tree, 0)), None)
    if size <= 1:
        return jax.lax.map(function, tree)
    if total <= size:
        return jax.vmap(function)(tree)
    out = jax.lax.map(jax.vmap(function), chunked(tree, even_size(total, size)))
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])[:total], out)


@jax.custom_batching.custom_vmap
def batch_max(number: Int[Array, ""] | Bool[Array, ""]) -> Int[Array, ""] | Bool[Array, ""]:
    """`number`; under `vmap`, the largest in the batch.

    A `cond` whose test differs across a batch runs both branches. One that tests this does not.
    """
    return number


@batch_max.def_vmap
def _(size: int, is_batched: list[bool], numbers: Array) -> tuple[Array, bool]:
    return batch_max(numbers.max(0) if is_batched[0] else numbers), False


def computed_once(tree: _T, probe: jax.Array) -> _T:
    """`tree`, written to memory here; NaN if the first number of `probe` is NaN.

    On a CPU, XLA would compute it anew inside each loop that reads it, and it ignores
    `optimization_barrier`. It cannot see through a conditional.
    """
    if not current_plan().on_host or not probe.size:
        return tree

    def spoilt(x: jax.Array) -> jax.Array:
        return jnp.full_like(x, np.nan if jnp.issubdtype(x.dtype, jnp.floating) else 0)

    return jax.lax.cond(
        jnp.isnan(probe.ravel()[0]), lambda: jax.tree.map(spoilt, tree), lambda: tree
    )


def add(a: _T, b: _T) -> _T:
    return jax.tree.map(lambda x, y: x + y, a, b)


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    # SciPy brings a library of its own, which must be loaded to be found.
    importlib.import_module("scipy.linalg")
    return threadpoolctl.ThreadpoolController()


class _OneThread:
    """The limit holds for the whole process, so the last thread to leave lifts it."""

    def __init__(self) -> None:
        self.lock, self.users, self.limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.limit.enter_context(_blas().limit(limits=1, user_api="blas"))
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.close()


_ONE_THREAD = _OneThread()


def one_blas_thread() -> AbstractContextManager[None]:
    """For many small factorisations, which threads only slow down."""
    return _ONE_THREAD
