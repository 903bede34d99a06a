"""Two ways to add rows to the normal equations, and the choice between them.

Both add to a matrix H with A = H + Hᵀ, so that a pair of entries is written once.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._model.geometry import dot, pair_budget
from ..._runtime.batching import chunked, even_size, on_cpu
from ..._runtime.precision import HIGHEST, AnyArray
from .features import Entries

STRATEGIES = ("scatter", "dense")


def choose_strategy(entries: int, width: int, columns: int, d: int) -> str:
    """The cheaper strategy, by a count of operations per row.

    A multiply-add in a matrix product is far cheaper than a scattered one, and more
    so on an accelerator, where scattered writes contend.
    """
    scattered = entries * (entries + 1) / 2 * (width**2 + 4)
    multiplied = d * columns * (columns + 32) / (10 if on_cpu() else 400)
    return "scatter" if scattered < 3 * entries * width * d + multiplied else "dense"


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
    target: Float[Array, "B d"],
) -> tuple[Array, Array]:
    """One small block for each pair of entries: the cost does not grow with the basis.

    `half` is best a table with a block for each pair of cells. A block is then one run
    of memory, which XLA scatters three times faster than a window of a matrix.
    """
    first, cell, values, vector, _ = entries
    count, rows, width = values.shape

    def add(half: Array, pairs: tuple[AnyArray, ...]) -> tuple[Array, None]:
        e, f, share = pairs
        overlap = dot(vector[:, e], vector[:, f]) * share[:, None]
        blocks = (overlap[..., None] * values[e])[..., None] * values[f][..., None, :]
        if half.ndim == 2:
            return add_windows(half, [first[e], first[f]], blocks), None
        place = (cell[e] * len(half) + cell[f]).ravel()
        flat = half.reshape(-1, width**2).at[place]
        blocks = blocks.reshape(-1, width**2).astype(half.dtype)
        added = flat.add(blocks, mode="promise_in_bounds", wrap_negative_indices=False)
        return added.reshape(half.shape), None

    e, f = np.array(np.triu_indices(count), np.int32)
    pairs = (e, f, np.where(e == f, 0.5, 1).astype(values.dtype))
    at_once = even_size(len(e), 2 * pair_budget() // (rows * width**2))
    half, _ = jax.lax.scan(add, half, chunked(pairs, at_once, 0))
    along = dot(vector, target.T[:, None])
    return half, add_windows(rhs, [first], along[..., None] * values)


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


def design_matrix(entries: Entries, columns: int) -> Float[Array, "B d p"]:
    d, _, rows = entries.vector.shape
    windows = jnp.moveaxis(entries.vector, 0, -1)[..., None] * entries.values[:, :, None]
    top = jnp.arange(0, rows * d, d, dtype=np.int32)[None]
    corners = [jnp.broadcast_to(top, entries.first.shape), entries.first]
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
