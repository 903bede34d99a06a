"""Two ways to add rows to the normal equations, and the choice between them.

Both add to a matrix H with A = H + Hᵀ, so that a pair of entries is written once.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._model.geometry import dot
from ..._runtime.batching import on_cpu
from ..._runtime.precision import HIGHEST
from .features import Entries

STRATEGIES = ("scatter", "dense")


def choose_strategy(entries: int, width: int, columns: int, d: int) -> str:
    """The cheaper strategy, by a count of operations per row.

    A multiply-add in a matrix product is far cheaper than a scattered one, and more
    so on an accelerator, where scattered writes contend.
    """
    scattered = entries * (entries + 1) / 2 * (width**2 + 2)
    multiplied = d * columns * (columns + 16) / (16 if on_cpu() else 400)
    return "scatter" if scattered < entries * (width * d + 2) + multiplied else "dense"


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
    half: Float[Array, "p p"],
    rhs: Float[Array, " p"],
    entries: Entries,
    target: Float[Array, "B d"],
) -> tuple[Array, Array]:
    """One small block for each pair of entries: the cost does not grow with the basis."""
    first, values = entries.first, jnp.swapaxes(entries.values, 1, 2)
    vector = jnp.swapaxes(entries.vector, 0, 1)
    e, f = np.triu_indices(first.shape[1])
    halved = np.where(e == f, 0.5, 1).astype(values.dtype)[None]
    overlap = dot(vector[:, :, e], vector[:, :, f]) * halved
    blocks = (overlap[..., None] * values[:, e])[..., None] * values[:, f][:, :, None]
    along = dot(vector, target.T[..., None])
    return (
        add_windows(half, [first[:, e], first[:, f]], blocks),
        add_windows(rhs, [first], along[..., None] * values),
    )


def design_matrix(entries: Entries, columns: int) -> Float[Array, "B d p"]:
    rows, d, _ = entries.vector.shape
    windows = jnp.einsum("bdn,bwn->bndw", entries.vector, entries.values, precision=HIGHEST)
    top = jnp.arange(0, rows * d, d, dtype=np.int32)[:, None]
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
