"""Helpers for the fields of equinox modules."""

import dataclasses
from collections.abc import Callable
from typing import Generic, TypeVar

import equinox as eqx

_T = TypeVar("_T")
_M = TypeVar("_M", bound=eqx.Module)


class Yielding(Generic[_T]):
    """A read-only attribute that a subclass may replace with a field of the same name."""

    def __init__(self, get: Callable[..., _T]) -> None:
        self._get = get

    def __get__(self, instance: object, owner: type) -> _T:
        if instance is None:
            # Or a dataclass would take it for that field's default.
            raise AttributeError("This attribute belongs to instances.")
        return self._get(instance)


def with_fields(module: _M, **fields: object) -> _M:
    """A copy with fields replaced and nothing checked. Unlike `eqx.tree_at`, it also
    reaches static fields."""
    assert fields.keys() <= {field.name for field in dataclasses.fields(module)}
    # Not `copy.copy`: equinox would take the copy for one still being built, and never free it.
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **fields)
    return changed
