"""Float64 in a local scope, whatever the caller's `jax_enable_x64` says."""

import functools
import operator
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

_P = ParamSpec("_P")
_T = TypeVar("_T")

# Arrays stay in NumPy where JAX would round them, so most fields take either kind.
# To a type checker the two share too little for a union of them to be usable.
if TYPE_CHECKING:
    AnyArray = Any
else:
    AnyArray = Array | np.ndarray

HIGHEST = jax.lax.Precision.HIGHEST


def is_eager() -> bool:
    """Whether no JAX transform is active.

    Looking for tracers among the arguments is not enough: a kernel may close over one.
    """
    here = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return here == jax.extend.core.get_opaque_trace_state()


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(trees))


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of them is traced, and else NumPy, which compiles nothing."""
    return jnp if is_traced(arrays) else np


def x64_is_on() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def to_numpy(tree: _T) -> _T:
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, Array) else x, tree)


def to_single(tree: _T) -> _T:
    """With each float64 array copied to the host in float32."""

    def one(leaf: object) -> object:
        is_double = isinstance(leaf, np.ndarray | np.generic | Array) and leaf.dtype == np.float64
        return np.asarray(leaf).astype(np.float32) if is_double else leaf

    return jax.tree.map(one, tree)


def fresh(tree: _T) -> _T:
    """With each NumPy float64 array under a new identity. Nothing is copied.

    JAX remembers by identity what it converted an array to, whatever the state of x64. One
    that a float32 trace has seen would come back rounded.
    """

    def one(node: object) -> object:
        # Not left to `tree.map`, since a user's dict may have keys that cannot be sorted.
        if type(node) is dict:
            return {key: fresh(value) for key, value in node.items()}
        return node.view() if type(node) is np.ndarray and node.dtype == np.float64 else node

    return jax.tree.map(one, tree, is_leaf=lambda node: type(node) is dict)


def in_double(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Run `function` with x64 on, unless it is called under a transform.

    If the caller has x64 off, the results come back as NumPy arrays: a float64 JAX
    array would be rounded by the first thing that they did with it.
    """

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        if x64_is_on() or not is_eager():
            return function(*args, **kwargs)
        with jax.enable_x64(True):
            return to_numpy(function(*fresh(args), **fresh(kwargs)))

    return wrapped


def is_numpy_double(x: object) -> bool:
    return isinstance(x, np.ndarray | np.floating) and x.dtype == np.float64


def is_known(vectors: Float[AnyArray, "*n d"]) -> Bool[AnyArray, " *n"]:
    """Whether no coordinate is NaN. NumPy's `any` is ten times slower along so short an axis."""
    each = (vectors[..., axis] for axis in range(vectors.shape[-1]))
    return functools.reduce(operator.and_, (values == values for values in each))


def as_float(x: Any) -> AnyArray:
    """`x` as a floating-point array, not rounded and not moved."""
    if not isinstance(x, Array):
        x = np.asarray(x)
    if jnp.issubdtype(x.dtype, jnp.floating):
        return x
    if jnp.issubdtype(x.dtype, jnp.complexfloating):
        raise TypeError("complex numbers are not supported")
    return x.astype(float)


def like(x: Any, reference: Any) -> Array:
    """`x` in the dtype of `reference`: parameters follow the data."""
    return jnp.asarray(x).astype(reference.dtype)
