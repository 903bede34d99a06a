"""Noticing that a user's function now computes something else.

`jit` knows a function by its identity, and so would keep the value that a global variable had at
the first call. A function's trace holds those values, and is cheap to take for one pair of agents.
"""

import contextlib
import hashlib
import inspect
from collections.abc import Callable, Iterator, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .precision import is_traced

Probe = tuple[Callable[..., PyTree], tuple[PyTree, ...]]
"""A function, and arguments to trace it with. A module lists its own, in `_probes`."""

Shape = tuple[int | None, int]
"""A number of agents, if it is known, and of dimensions."""

_USUAL_SHAPES: tuple[Shape, ...] = (None, 1), (None, 2), (None, 3)
# More than any term's function could be learned in.
_MOST_ARGUMENTS = 6


def fingerprint(tree: PyTree, shape: Shape | None = None) -> str:
    """Of what the users' code in `tree` computes now; empty if there is none."""
    shapes = _USUAL_SHAPES if shape is None else (shape,)
    traces = [(_text(*probe) for probe in _probes(node, shapes)) for node in _users_code(tree)]
    # The first probe that suits a function shows what it reads.
    texts = [next(filter(None, attempts), "") for attempts in traces]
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


def _probes(node: Callable[..., PyTree], shapes: Sequence[Shape]) -> list[Probe]:
    if hasattr(node, "_probes"):
        return node._probes(shapes)
    # It may be a function of a few numbers, of an array of distances, or of time and place.
    one = np.ones(())
    calls: list[tuple[np.ndarray, ...]] = [(one,) * count for count in range(_MOST_ARGUMENTS + 1)]
    calls += [(np.ones(1),), *((one, np.ones(d)) for _, d in shapes)]
    return [(node, arguments) for arguments in calls if _takes(node, arguments)]


def _takes(function: Callable[..., PyTree], arguments: tuple[PyTree, ...]) -> bool:
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        return False
    except ValueError:  # Some built-in functions have no signature.
        pass
    return True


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
