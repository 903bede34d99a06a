"""Arrays that are part of a model's structure, such as knots, and are never trained."""

import functools
import inspect
import warnings
from collections.abc import Callable, Hashable
from typing import Generic, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from .fingerprints import Shape, fingerprint
from .plans import current_plan
from .precision import fresh, is_traced

_P = ParamSpec("_P")
_T = TypeVar("_T")


@jax.tree_util.register_pytree_node_class
class Static(Generic[_T]):
    """A pytree with no leaves, which holds `value` and compares by its contents.

    A stopped gradient does not protect a leaf, since weight decay moves it anyway. A value
    that is traced has to show its leaves.
    """

    def __init__(self, value: _T, *, shown: bool = False) -> None:
        self.value = value
        self.shown = shown or is_traced(value)

    def tree_flatten(self) -> tuple[tuple[_T, ...], "Static[_T] | None"]:
        return ((self.value,), None) if self.shown else ((), self)

    @classmethod
    def tree_unflatten(cls, hidden: "Static[_T] | None", leaves: tuple[_T, ...]) -> "Static[_T]":
        if hidden is None:
            return cls(leaves[0], shown=True)
        _warn_if_loading()
        return hidden

    @functools.cached_property
    def _contents(self) -> tuple[object, list[Hashable]]:
        leaves, structure = jax.tree.flatten(self.value)
        return structure, list(map(_by_value, leaves))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._contents == other._contents

    def __hash__(self) -> int:
        return hash(self._contents[0])

    def __reduce__(self) -> tuple[Callable[..., object], tuple[_T]]:
        return functools.partial(Static, shown=self.shown), (self.value,)

    def __repr__(self) -> str:
        return repr(self.value)


def _warn_if_loading() -> None:
    """A file of leaves holds nothing that is `Static`, so no check could tell a wrong template.

    Equinox gives a node with no leaves no other sign that it is being loaded.
    """
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_code is not eqx.tree_deserialise_leaves.__code__:
        frame, depth = frame.f_back, depth + 1
    if frame is not None:
        warnings.warn(
            "`tree_deserialise_leaves` keeps the template's knots and ranges, since they are not "
            "leaves. If the saved ones differed, the loaded law is wrong. Save with `ipsjax.save`, "
            "or pass both the law and the template through `ipsjax.knots_as_leaves`.",
            stacklevel=depth + 1,
        )


def _by_value(leaf: Hashable) -> Hashable:
    if not eqx.is_array(leaf):
        return leaf
    array = np.asarray(leaf)
    return array.shape, array.dtype, array.tobytes()


def _remade(tree: _T, remake: Callable[[object], Static]) -> _T:
    def one(node: object) -> object:
        return remake(node.value) if isinstance(node, Static) else node

    return jax.tree.map(one, tree, is_leaf=lambda node: isinstance(node, Static))


def with_static_shown(tree: _T) -> _T:
    return _remade(tree, lambda value: Static(fresh(with_static_shown(value)), shown=True))


def with_static_hidden(tree: _T) -> _T:
    return _remade(tree, lambda value: Static(with_static_hidden(value)))


def cache_key(tree: object, shape: Shape | None = None) -> Hashable:
    """What a trace depends on beside its arguments: the plan, and what users' code reads."""
    return current_plan(), fingerprint(with_static_shown(tree), shape)


def filter_jit(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """`eqx.filter_jit`, traced anew if the `cache_key` changes.

    What is `Static` is passed as arrays, so that other knots compile nothing.
    """

    def keyed(key: Hashable, args: tuple, kwargs: dict) -> _T:
        return function(*args, **kwargs)

    keyed.__name__ = keyed.__qualname__ = function.__name__
    jitted = eqx.filter_jit(keyed)

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        shown = with_static_shown((args, kwargs))
        return jitted((current_plan(), fingerprint(shown)), *shown)

    return wrapped
