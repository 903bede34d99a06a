"""Running on a mesh of the user's own.

With explicit axes, or inside `jax.shard_map`, an array's type says how it is spread over the
devices. diffrax's loops, and gathers and scatters like ours, do not keep those types. So they
are taken off on the way in and put back on the way out. No data move.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, AxisType, ManualAxisType, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .precision import is_eager, is_traced
from .static import Static

_P = ParamSpec("_P")
_T = TypeVar("_T")

_NO_MESH = AbstractMesh((), ())


def mesh_of(tree: PyTree) -> AbstractMesh:
    """The mesh of the context, or else of the first array that has one. It may be empty."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    meshes = (jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays))
    return next((mesh for mesh in meshes if not mesh.empty), _NO_MESH)


def on_any_mesh(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """For a function that takes and gives pytrees, and has no collectives.

    A result that is as long as the first sharded argument is sharded like it.
    """

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        if is_eager():
            if jax.sharding.get_abstract_mesh().empty:
                return function(*args, **kwargs)
            with jax.set_mesh(None):
                return function(*args, **kwargs)
        # A dict of the user's may have keys that cannot be sorted.
        given, structure = jax.tree.flatten((args, kwargs), _is_unsorted)
        mesh = mesh_of(given)
        if not (mesh.manual_axes or mesh.explicit_axes):
            return function(*args, **kwargs)
        arrays, rest = eqx.partition(given, _is_jax_array, is_leaf=_is_unsorted)

        def of_arrays(arrays: PyTree) -> _T:
            leaves = eqx.combine(arrays, rest, is_leaf=_is_unsorted)
            args, kwargs = jax.tree.unflatten(structure, leaves)
            return function(*args, **kwargs)

        return (_per_device if mesh.manual_axes else _by_the_compiler)(of_arrays, arrays, mesh)

    return wrapped


def _is_unsorted(node: object) -> bool:
    return isinstance(node, dict) and len({repr(jax.tree.map(type, key)) for key in node}) > 1


def _is_jax_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array)


def _on_arrays(change: Callable[[Array], Array], tree: _T) -> _T:
    return jax.tree.map(lambda leaf: change(leaf) if _is_jax_array(leaf) else leaf, tree)


def _by_the_compiler(function: Callable[[PyTree], _T], arrays: PyTree, mesh: AbstractMesh) -> _T:
    """As `jax.sharding.auto_axes`, which needs to be told the shape of the result."""
    types = [jax.typeof(array) for array in jax.tree.leaves(arrays)]
    first = next((t for t in types if t.ndim and t.sharding.spec[0] is not None), None)
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Auto))

    def explicit(array: Array) -> Array:
        by_run = first is not None and array.shape[:1] == first.shape[:1]
        spec = first.sharding.spec[:1] if first is not None and by_run else ()
        return jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec(*spec)))

    with jax.sharding.use_abstract_mesh(automatic):
        result = function(_on_arrays(lambda a: jax.sharding.reshard(a, PartitionSpec()), arrays))
    with jax.sharding.use_abstract_mesh(mesh):
        return _on_arrays(explicit, result)


def _per_device(function: Callable[[PyTree], _T], arrays: PyTree, mesh: AbstractMesh) -> _T:
    """Inside `shard_map`, where each device works alone."""
    varying = frozenset().union(*(jax.typeof(a).mat.varying for a in jax.tree.leaves(arrays)))

    def varied(array: Array) -> Array:
        """So that the gradient of what the devices share is summed over them."""
        missing = varying - jax.typeof(array).mat.varying
        return jax.lax.pcast(array, tuple(missing), to="varying") if missing else array

    plain = functools.partial(_retype.bind, mesh=_NO_MESH, kind=ManualAxisType())
    typed = functools.partial(_retype.bind, mesh=mesh, kind=ManualAxisType(varying=varying))

    def flat(inputs: list[Array]) -> tuple[PyTree, Static[_T]]:
        found, rest = eqx.partition(function(jax.tree.unflatten(structure, inputs)), _is_jax_array)
        return found, Static(rest)

    # Traced first, to find the arrays that a kernel closes over.
    inputs, structure = jax.tree.flatten(arrays)
    shapes = [
        jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=jax.typeof(a).weak_type) for a in inputs
    ]
    with jax.sharding.use_abstract_mesh(_NO_MESH), _explaining_closures():
        closed, result = jax.make_jaxpr(flat, return_shape=True)(shapes)
    captured = [
        constant if is_traced(constant) else np.asarray(constant) for constant in closed.consts
    ]

    # Rematerialised, or `shard_map` would put types on what a gradient keeps from inside.
    @jax.checkpoint
    def untyped(captured: list[Array], inputs: list[Array]) -> list[Array]:
        with jax.sharding.use_abstract_mesh(_NO_MESH):
            found = jax.core.eval_jaxpr(
                closed.jaxpr, list(map(plain, captured)), *map(plain, inputs)
            )
        return list(map(typed, found))

    found = untyped(*_on_arrays(varied, (captured, inputs)))
    outputs, rest = jax.tree.unflatten(jax.tree.structure(result), found)
    return eqx.combine(outputs, rest.value)


@contextlib.contextmanager
def _explaining_closures() -> Iterator[None]:
    try:
        yield
    except (AssertionError, TypeError, ValueError) as error:
        if "varying" not in str(error):
            raise
        raise TypeError(
            "Inside `shard_map`, an array that differs between the devices cannot be in a "
            "function's closure. Make it a field of an equinox module, or write "
            "`jax.tree_util.Partial(lambda a, r: ..., a)`."
        ) from error


# The identity, with another type. No public function takes the manual axes off a type, and the
# gradient of a nested `shard_map` with `check_vma=False` is refused. Without this, no solver's loop
# could run inside a user's `shard_map`.
_retype = Primitive("ipsjax_retype")
_retype.def_impl(lambda array, **_: array)
mlir.register_lowering(_retype, lambda context, array, **_: [array])
batching.defvectorized(_retype)


@_retype.def_abstract_eval
def _retyped(
    array: jax.core.ShapedArray, *, mesh: AbstractMesh, kind: ManualAxisType
) -> jax.core.ShapedArray:
    return array.update(sharding=NamedSharding(mesh, PartitionSpec()), manual_axis_type=kind)


def _typed_back(cotangent: Array, array: ad.UndefinedPrimal, **_: object) -> list[Array]:
    return [_retype.bind(cotangent, mesh=array.aval.sharding.mesh, kind=array.aval.mat)]


ad.deflinear2(_retype, _typed_back)
