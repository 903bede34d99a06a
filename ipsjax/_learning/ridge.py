"""Solving symmetric equations that may be singular, by Cholesky's factor and a small ridge.

NumPy arrays go to LAPACK, so that the many small solves of validation compile nothing. JAX
arrays stay in JAX, and pass through its transforms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int
from scipy.linalg import lapack

from .._runtime.precision import HIGHEST, AnyArray

# Rounding in a long sum can leave a matrix a little indefinite. The ridge then grows by this
# factor, up to the size of the diagonal itself.
_GROWTH = 100
# The first ridge when a penalty has made the matrix definite: a few dozen roundings.
_LEAST_RIDGE = 1e-14
# The first ridge when there is a null space, as a power of the machine's epsilon. It balances
# the cube of the ridge's bias against the rounding that the null space amplifies.
_NULL_RIDGE = 0.69


class Factor(NamedTuple):
    """L Lᵀ is the matrix, with `ridge` times its scales added to the diagonal."""

    ridge: Float[AnyArray, ""]
    lower: Float[AnyArray, "p p"]

    def solve(self, vector: Float[AnyArray, " p"]) -> Float[AnyArray, " p"]:
        if isinstance(self.lower, np.ndarray):
            return lapack.dpotrs(self.lower, vector, lower=True)[0] if len(vector) else vector
        half = solve_triangular(self.lower, vector, lower=True)
        return solve_triangular(self.lower, half, lower=True, trans=1)

    def root_of_inverse(self) -> Float[np.ndarray, "p p"]:
        """R, where Rᵀ R is the inverse."""
        return lapack.dtrtri(self.lower, lower=True)[0] if len(self.lower) else self.lower

    def inverse(self) -> Float[np.ndarray, "p p"]:
        root = self.root_of_inverse()
        return root.T @ root


def _cholesky(matrix: Float[AnyArray, "p p"], diagonal: Float[AnyArray, " p"]) -> AnyArray:
    """Of `matrix` with another diagonal. It ends in NaN if that is not positive definite."""
    places = np.diag_indices(len(diagonal))
    if not isinstance(matrix, np.ndarray):
        return jax.lax.linalg.cholesky(matrix.at[places].set(diagonal), symmetrize_input=False)
    shifted = matrix.copy()
    shifted[places] = diagonal
    lower, failed = lapack.dpotrf(shifted.T, lower=True, overwrite_a=True)
    return np.full_like(lower, np.nan) if failed else lower


def _with_least_ridge(
    matrix: Float[AnyArray, "p p"],
    diagonal: Float[AnyArray, " p"],
    scales: Float[AnyArray, " #p"] | float,
    ridge: Float[AnyArray, ""] | float,
) -> Factor:
    def attempt(ridge: AnyArray) -> Factor:
        return Factor(ridge, _cholesky(matrix, diagonal + ridge * scales))

    def has_failed(factor: Factor) -> AnyArray:
        last = factor.lower[-1, -1]
        return (last != last) & (factor.ridge < 1)

    factor = attempt(ridge)
    if not isinstance(matrix, np.ndarray):
        return jax.lax.while_loop(has_failed, lambda old: attempt(_GROWTH * old.ridge), factor)
    while has_failed(factor):
        factor = attempt(_GROWTH * factor.ridge)
    return factor


def factorise(matrix: Float[np.ndarray, "p p"], ridge: float = _LEAST_RIDGE) -> Factor:
    """Of a matrix that is meant to be definite, but for columns that are empty."""
    if not len(matrix):
        return Factor(ridge, matrix)
    diagonal = np.diag(matrix)
    diagonal = np.where(diagonal > 0, diagonal, 1)
    return _with_least_ridge(matrix, diagonal, diagonal, ridge)


def solve_smallest(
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
    least = jnp.asarray(jnp.finfo(rhs.dtype).eps ** _NULL_RIDGE, rhs.dtype)
    factor = _with_least_ridge(scaled, jnp.diagonal(scaled), 1, least)

    def damp(v: Array) -> Array:
        return factor.ridge * factor.solve(v)

    def solve(_: object, b: Array) -> Array:
        x = damp(b + damp(b + damp(b))) / factor.ridge
        return x - damp(damp(damp(x)))

    def apply(x: Array) -> Array:
        return unit * jnp.matmul(matrix, unit * x, precision=HIGHEST)

    solution = jax.lax.custom_linear_solve(apply, unit * rhs, solve, symmetric=True)
    # A pivot that the ridge alone could have made is not counted.
    rank = jnp.sum(jnp.diagonal(factor.lower) ** 2 > _GROWTH * factor.ridge)
    return unit * solution, rank
