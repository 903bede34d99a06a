"""Two ways to add rows to the normal equations, and the choice between them.

Both add to a matrix H with A = H + Hᵀ, so that a pair of entries is written once.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._model.geometry import dot, pair_budget
from ..._runtime.batching import chunked, even_size, lookup
from ..._runtime.plans import current_plan
from ..._runtime.precision import HIGHEST, AnyArray
from .features import Entries

STRATEGIES = ("scatter", "dense")
# In scattered multiply-adds: finding a block's place, and writing one number of a design.
_PLACING, _WRITING = 4, 3
# Clearing and reading a design's column costs as much as its product with so many more.
_CLEARING = 32
# With so many rows, one pair of entries fills a step, and is sliced out instead of gathered.
_MANY_ROWS = 512


def choose_strategy(entries: int, width: int, columns: int, d: int) -> str:
    """The cheaper strategy, by a count of operations per row.

    A multiply-add in a matrix product is far cheaper than a scattered one, and more
    so on an accelerator, where scattered writes contend.
    """
    scattered = entries * (entries + 1) / 2 * (width**2 + _PLACING)
    multiplied = d * columns * (columns + _CLEARING) / current_plan().product_gain
    return "scatter" if scattered < _WRITING * entries * width * d + multiplied else "dense"


def add_windows(array: Array, corners: list[Int[Array, " *n"]], windows: Array) -> Array:
    """Add each of `windows` to `array`, with its first element at `corners`."""
    axes = tuple(range(array.ndim))
    numbers = jax.lax.ScatterDimensionNumbers(tuple(a + 1 for a in axes), (), axes)
    return jax.lax.scatter_add(
        array,
        jnp.stack(corners, -1).reshape(-1, array.ndim),
        windows.reshape(-1, *windows.shape[-array.ndim :]).astype(array.dtype),
        numbers,
        mode="promise_in_bounds",
    )


def add_by_scatter(
    half: Float[Array, "p p"] | Float[Array, "cells cells width*width"],
    rhs: Float[Array, " p"],
    entries: Entries,
    starts: Int[Array, " cells"],
    target: Float[Array, "B d"],
) -> tuple[Array, Array]:
    """One small block for each pair of entries: the cost does not grow with the basis.

    `half` is best a table with a block for each pair of cells. A block is then one run
    of memory, which XLA scatters three times faster than a window of a matrix.
    """
    cell, values, vector, _ = entries
    width, count, rows = values.shape

    def of(array: Array, entry: AnyArray) -> Array:
        return lookup(array, np.s_[:, entry])

    def add_blocks(half: Array, pairs: tuple[AnyArray, ...]) -> tuple[Array, None]:
        e, f, share = pairs
        overlap = dot(of(vector, e), of(vector, f)) * share[:, None]
        blocks = (overlap[None] * of(values, e))[:, None] * of(values, f)[None]
        blocks, cells = blocks.transpose(2, 3, 0, 1), (lookup(cell, e), lookup(cell, f))
        if half.ndim == 2:
            return add_windows(half, [lookup(starts, c) for c in cells], blocks), None
        place = (cells[0] * len(half) + cells[1]) * width**2
        added = add_windows(half.ravel(), [place], blocks.reshape(-1, width**2))
        return added.reshape(half.shape), None

    def add_entry(rhs: Array, e: Int[AnyArray, ""]) -> tuple[Array, None]:
        along = dot(of(vector, e), target.T)[:, None] * of(values, e).T
        return add_windows(rhs, [lookup(starts, lookup(cell, e))], along), None

    e, f = np.array(np.triu_indices(count), np.int32)
    pairs = (e, f, np.where(e == f, 0.5, 1).astype(values.dtype))
    at_once = even_size(len(e), 2 * pair_budget() // (rows * width**2))
    at_once = 1 if rows >= _MANY_ROWS and current_plan().on_host else at_once
    half, _ = jax.lax.scan(add_blocks, half, chunked(pairs, at_once, 0))
    return half, jax.lax.scan(add_entry, rhs, np.arange(count, dtype=np.int32))[0]


def fold_table(
    table: Float[Array, "cells cells width*width"], starts: Int[np.ndarray, " cells"], p: int
) -> Float[Array, "p p"]:
    """The matrix that a table of blocks stands for."""
    cells, width = len(table), math.isqrt(table.shape[-1])
    blocks = table.reshape(cells, cells, width, width)
    if np.array_equal(starts, width * np.arange(cells)):
        matrix = blocks.swapaxes(1, 2).reshape(cells * width, -1)
        return jnp.pad(matrix, (0, p - len(matrix)))
    corners = list(jnp.meshgrid(starts, starts, indexing="ij"))
    return add_windows(jnp.zeros((p, p), table.dtype), corners, blocks)


def design_matrix(
    entries: Entries, starts: Int[Array, " cells"], columns: int
) -> Float[Array, "B d p"]:
    d, _, rows = entries.vector.shape
    windows = (entries.vector[:, None] * entries.values[None]).transpose(2, 3, 0, 1)
    top = jnp.arange(0, rows * d, d, dtype=np.int32)[None]
    corners = [jnp.broadcast_to(top, entries.cell.shape), lookup(starts, entries.cell)]
    table = add_windows(jnp.zeros((rows * d, columns), windows.dtype), corners, windows)
    return table.reshape(rows, d, columns)


def add_by_product(
    half: Float[Array, "p p"],
    rhs: Float[Array, " p"],
    design: Float[Array, "*B p"],
    target: Float[Array, " *B"],
) -> tuple[Array, Array]:
    """A matrix product: the cost does not grow with the square of the neighbours."""
    design = design.reshape(-1, len(rhs))
    square = jnp.matmul(design.T, design, precision=HIGHEST)
    along = jnp.matmul(target.ravel(), design, precision=HIGHEST)
    return half + 0.5 * square.astype(half.dtype), rhs + along.astype(rhs.dtype)
