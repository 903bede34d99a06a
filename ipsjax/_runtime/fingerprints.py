"""Noticing that a user's function now computes something else.

`jit` knows a function by its identity, and so would keep the value that a global variable had at
the first call. A function's trace holds those values, and is cheap to take for one pair of agents.
"""

import contextlib
import hashlib
import inspect
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .precision import is_traced

Probe = tuple[Callable[..., PyTree], tuple[PyTree, ...]]
"""A function, and arguments to trace it with. A module may list its own, in `_probes()`."""

DIMENSIONS = (1, 2, 3)
"""Tried in turn for what takes a vector."""


def fingerprint(tree: PyTree) -> str:
    """Of what the users' code in `tree` computes now; empty if there is none."""
    texts = [_text(*probe) for node in _users_code(tree) for probe in _probes(node)]
    return hashlib.sha256(repr(texts).encode()).hexdigest() if texts else ""


def has_users_code(tree: PyTree) -> bool:
    return any(True for _ in _users_code(tree))


def _is_users(node: object) -> bool:
    owner = node if inspect.isfunction(node) else type(node)
    is_code = (callable(node) and not isinstance(node, type)) or hasattr(node, "_probes")
    return is_code and not (owner.__module__ or "").startswith("ipsjax.")


def _users_code(tree: PyTree) -> Iterator[PyTree]:
    found = {id(node): node for node in jax.tree.leaves(tree, _is_users) if _is_users(node)}
    for node in found.values():
        yield node
        # Such as the functions of a term, which its own probes do not call.
        if hasattr(node, "_probes"):
            yield from _users_code(list(vars(node).values()))


def _probes(node: Callable[..., PyTree]) -> list[Probe]:
    if hasattr(node, "_probes"):
        return node._probes()
    try:
        parameters = inspect.signature(node).parameters.values()
    except (TypeError, ValueError):  # Some built-in functions have none.
        return []
    one = np.ones(())
    count = sum(p.default is p.empty and p.kind is not p.VAR_KEYWORD for p in parameters)
    # A function of two arguments may be a field of time and place.
    fields = [(node, (one, np.ones(d))) for d in DIMENSIONS if count == 2]
    return [(node, (one,) * count), *fields]


def _text(function: Callable[..., PyTree], arguments: tuple[PyTree, ...]) -> str:
    # A module's own arrays are traced, so that other values of them compile nothing.
    arrays, rest = eqx.partition((function, arguments), eqx.is_array)

    def call(arrays: PyTree) -> PyTree:
        function, arguments = eqx.combine(arrays, rest)
        return function(*arguments)

    # These arguments may not suit it. If the real ones do not either, that call says why.
    with contextlib.suppress(Exception):
        trace = jax.make_jaxpr(call)(arrays)
        return str(trace.jaxpr) + repr([*map(_contents, trace.consts)])
    return ""


def _contents(constant: jax.Array | np.ndarray) -> str | int:
    if is_traced(constant):
        return id(constant)
    if jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    return hashlib.sha256(np.asarray(constant).tobytes()).hexdigest()
