"""The one place where work may leave JAX for a quicker way to the same result."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from .plans import current_plan
from .precision import is_eager
from .providers import provider

_P = ParamSpec("_P")
_T = TypeVar("_T")


def has_shortcut(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Outside a transform, first ask the shortcut of the same name, which may decline."""

    @functools.wraps(function)
    def dispatched(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        found = None
        if current_plan().loops and is_eager():
            found = getattr(provider("shortcuts"), function.__name__)(*args, **kwargs)
        return function(*args, **kwargs) if found is None else found

    return dispatched
