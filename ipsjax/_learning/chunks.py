"""Evaluating terms and bases on host arrays of any length, with one compiled shape."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from .._model.bases.base import Basis, windows
from .._runtime.static import filter_jit

_T = TypeVar("_T")

# Large enough to outweigh a call's overhead, and small enough to pad a few agents to.
_CHUNK = 8192

_windows = filter_jit(windows)


def in_chunks(function: Callable[[PyTree], _T], count: int, arrays: PyTree) -> _T:
    """`function` of `arrays`, whose last axes are `count` long, as are those of its results."""

    def chunk(array: np.ndarray, first: int) -> np.ndarray:
        part = array[..., first : first + _CHUNK]
        missing = [(0, 0)] * (array.ndim - 1) + [(0, _CHUNK - part.shape[-1])]
        # With real values if there are any, since a term need not be finite at 0.
        return np.pad(part, missing, "wrap" if count else "constant") if missing[-1][1] else part

    found = [
        function(jax.tree.map(lambda array, first=first: chunk(array, first), arrays))
        for first in range(0, max(count, 1), _CHUNK)
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts, -1)[..., :count], *found)


def basis_values(
    basis: Basis, arguments: Sequence[Float[np.ndarray, " n"]], count: int
) -> tuple[Int[np.ndarray, "live n"], Float[np.ndarray, "live n"]]:
    """At each of `count` places, the numbers of the functions that are not 0, and their values."""
    given = tuple(arguments), np.zeros(count)
    first, values = in_chunks(lambda chunk: _windows(basis, *chunk), count, given)
    columns = np.add.outer(np.arange(len(values), dtype=np.int32), first)
    live = len(values) * len(first)
    return columns.reshape(live, count), np.reshape(values, (live, count))
