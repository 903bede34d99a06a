"""Functions of one number that a loop calls by address, so that it is compiled once for all laws.

Each is `sizes(parameters, arguments, found, count)`, on pointers to float64.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numba
import numpy as np
from jaxtyping import Float
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.typing import Signature
from numba.extending import intrinsic

from ..._model.bases.pieces import Pieces
from .compiling import OPTIONS
from .curves import Curves
from .lanes import LANES

_POINTER = types.CPointer(types.float64)
_compile = numba.cfunc(types.void(_POINTER, _POINTER, _POINTER, types.intp), **OPTIONS)
# Of `curve_parameters`: the numbers before the grid, and those of each piece.
_HEAD, _PIECE = 6, 3 + LANES


@functools.cache
def from_source(source: str) -> CFunc:
    names: dict[str, object] = {"math": math, "np": np}
    # As calls to the C library. LLVM would compute its own versions on both sides of a branch.
    for name, count in {"exp": 1, "log": 1, "sin": 1, "cos": 1, "pow": 2}.items():
        names[name] = types.ExternalFunction(name, types.float64(*[types.float64] * count))
    exec(source, names)
    return _compile(names["sizes"])


@functools.cache
def of_curves() -> CFunc:
    return _compile(_curve)


def curve_parameters(
    basis: Pieces, coefficients: Float[np.ndarray, " size"]
) -> Float[np.ndarray, " p"]:
    """Its range, its grid, and then each piece's span and cubic, as in `Curves`."""
    table = Curves.of({(0, 0): (basis, 0)}, 1)
    live = np.append(coefficients, np.zeros(LANES))[table.columns[:, None] + np.arange(LANES)]
    pieces = np.c_[table.spans, np.einsum("pma,pa->pm", table.cubics, live)]
    places = _HEAD + len(table.guesses) + _PIECE * np.append(table.places[0, 2], table.guesses)
    return np.r_[table.ranges[0], len(table.guesses) - 1, places, pieces.ravel()]


def _curve(table: np.ndarray, arguments: np.ndarray, found: np.ndarray, count: int) -> None:
    low, inside, scale, end, last, beyond = (
        table[0],
        table[1],
        table[2],
        table[3],
        table[4],
        table[5],
    )
    for n in range(count):
        r = arguments[n] if arguments[n] > low else low
        if r > inside:
            found[n] = table[int(beyond) + 3] * (end / r if end > 0 else 1.0)
            continue
        at = int(table[_HEAD + int(min((r - low) * scale, last))])
        while r >= table[at + 2]:
            at += _PIECE
        s = (r - table[at]) * table[at + 1]
        found[n] = table[at + 3] + s * (table[at + 4] + s * (table[at + 5] + s * table[at + 6]))


@intrinsic
def call(
    _: object,
    address: types.Integer,
    parameters: types.Integer,
    arguments: types.Integer,
    found: types.Integer,
    count: types.Integer,
) -> tuple[Signature, Callable[..., None]]:
    """The function at `address`. Its arrays are given by address too."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> None:
        pointer = ir.DoubleType().as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer] * 3 + [values[4].type])
        arrays = [builder.inttoptr(value, pointer) for value in values[1:4]]
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), [*arrays, values[4]])

    return types.void(*[types.uintp] * 4, types.intp), emit
