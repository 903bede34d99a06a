"""Least squares from normal equations that may be singular, under jit."""

import contextlib
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from .._runtime.batching import in_threads, one_blas_thread, workers
from .._runtime.precision import HIGHEST, AnyArray, is_eager
from .assembly.step import Sums, folded
from .layout import Block, Key, Layout


def solve_semidefinite(
    matrix: Float[Array, "p p"], rhs: Float[Array, " p"], scales: Float[Array, " p"]
) -> tuple[Float[Array, " p"], Int[Array, ""]]:
    """The solution that is smallest in the metric `scales`, and the rank.

    A Cholesky factor of A + δI stands in for the pseudo-inverse, at a tenth of its
    cost. With R = δ(A + δI)⁻¹, which is 1 on the null space and tiny elsewhere, the
    series (1 + R + R²) takes the ridge's bias out, and 1 − R³ then removes the rounding
    error that the null space has amplified.
    """
    scales = jax.lax.stop_gradient(scales)
    live = jnp.diagonal(matrix) > 0
    unit = jnp.where(live, jax.lax.rsqrt(jnp.where(live, scales, 1)), 0)
    scaled = jax.lax.stop_gradient(matrix) * unit[:, None] * unit[None]
    diagonal = np.arange(len(rhs))

    def factorise(ridge: Array) -> tuple[Array, Array]:
        shifted = scaled.at[diagonal, diagonal].add(ridge)
        return ridge, jax.lax.linalg.cholesky(shifted, symmetrize_input=False)

    # Rounding in a long sum can leave A a little indefinite.
    ridge, factor = jax.lax.while_loop(
        lambda state: jnp.isnan(state[1][-1, -1]) & (state[0] < 1e-2),
        lambda state: factorise(100 * state[0]),
        factorise(jnp.asarray(jnp.finfo(rhs.dtype).eps ** 0.69, rhs.dtype)),
    )

    def damp(v: Array) -> Array:
        half = solve_triangular(factor, v, lower=True)
        return ridge * solve_triangular(factor, half, lower=True, trans=1)

    def solve(_: Any, b: Array) -> Array:
        x = damp(b + damp(b + damp(b))) / ridge
        return x - damp(damp(damp(x)))

    def apply(x: Array) -> Array:
        return unit * jnp.matmul(matrix, unit * x, precision=HIGHEST)

    solution = jax.lax.custom_linear_solve(apply, unit * rhs, solve, symmetric=True)
    return unit * solution, jnp.sum(jnp.diagonal(factor) ** 2 > 100 * ridge)


def merge(block: Block, sums: dict[int, Sums]) -> tuple[AnyArray, AnyArray]:
    """A block's normal matrix and right-hand side, over any leading axes."""
    matrix: Any = 0
    rhs: Any = 0
    for k, columns in block.columns.items():
        half, b = sums[k].half[..., : len(columns), : len(columns)], sums[k].rhs
        a, b = half + half.swapaxes(-1, -2), b[..., : len(columns)]
        if len(block.columns) == 1:
            return a, b
        # Gathered, not scattered, so that NumPy and JAX arrays go the same way.
        source = np.zeros(block.size, int)
        source[columns] = np.arange(len(columns))
        has = np.isin(np.arange(block.size), columns).astype(b.dtype)
        has = has.reshape((1,) * (b.ndim - 1) + (-1,))
        matrix += a[..., source, :][..., source] * has[..., None] * has[..., None, :]
        rhs += b[..., source] * has
    return matrix, rhs


@eqx.filter_jit
def _solve_block(
    layout: Layout, index: int, sums: dict[int, Sums]
) -> tuple[Float[Array, " p"], Int[Array, ""]]:
    block = layout.blocks()[index]
    sums = {k: folded(layout.terms_of(k), own) for k, own in sums.items()}
    matrix, rhs = map(jnp.asarray, merge(block, sums))
    scales = diagonal = jnp.diagonal(matrix)
    for term in layout.terms:
        if term.basis is not None and (span := block.spans.get(term.key)):
            scales = scales.at[span].set(term.basis.column_scales(diagonal[span]))
    if block.size < 1000:
        return solve_semidefinite(matrix, rhs, scales)

    # A fine partition leaves many columns empty, and the cost goes as the cube of the rest.
    order = jnp.argsort(diagonal == 0, stable=True)

    def on_first(count: int) -> tuple[Array, Array]:
        live = order[:count]
        found, rank = solve_semidefinite(matrix[live[:, None], live[None]], rhs[live], scales[live])
        return jnp.zeros_like(rhs).at[live].set(found), rank

    sizes = np.array([3, 5, 8]) * block.size // 8
    fits = jnp.sum(jnp.sum(diagonal != 0) > sizes)
    return jax.lax.switch(fits, [functools.partial(on_first, int(size)) for size in sizes])


def solve_layout(
    layout: Layout, sums: dict[int, Sums]
) -> tuple[dict[Key, Any], list[Int[Array, ""]]]:
    """Every term's coefficients, and each block's rank."""
    blocks = layout.blocks()

    def solve(index: int) -> Any:
        found = _solve_block(layout, index, {k: sums[k] for k in blocks[index].columns})
        return jax.tree.map(np.asarray, found) if is_eager() else found

    with one_blas_thread() if len(blocks) >= workers() else contextlib.nullcontext():
        solved = list(in_threads(solve, range(len(blocks))))
    coefficients = {
        key: solution[span]
        for block, (solution, _) in zip(blocks, solved, strict=True)
        for key, span in block.spans.items()
    }
    return coefficients, [rank for _, rank in solved]
