"""A penalty on the roughness of splines, in pure JAX."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.bases.base import Basis, factors_of, frozen
from .._model.bases.bspline import BSpline
from .layout import Block, Layout
from .roughness import is_smooth


def check_has_splines(layout: Layout) -> None:
    bases = [slot.basis for slot in layout.slots if slot.basis is not None]
    if not any(is_smooth(factor) for basis in bases for factor in factors_of(basis)):
        raise ValueError("`penalty` acts on a `BSpline` of degree 1 or more; got none.")


def roughness_of(layout: Layout, block: Block, matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """The penalty at strength 1, to be added to the block's normal `matrix`.

    Each function's has the trace of its part of `matrix`. A strength then means the same in
    any units, and for any amount of data.
    """
    total = jnp.zeros_like(matrix)
    for slot in layout.slots:
        span = block.spans.get(slot.key)
        if slot.basis is None or span is None or not any(map(is_smooth, factors_of(slot.basis))):
            continue
        own = _roughness(slot.basis, matrix)
        total = total.at[span, span].set(own * (jnp.trace(matrix[span, span]) / jnp.trace(own)))
    return total


def _roughness(basis: Basis, like_this: Array) -> Float[Array, "size size"]:
    """The sum, over the variables, of the squared differences along each."""
    factors = factors_of(basis)
    identities = [jnp.eye(factor.size, dtype=like_this.dtype) for factor in factors]
    total = jnp.zeros((basis.size, basis.size), like_this.dtype)
    for axis, factor in enumerate(factors):
        if is_smooth(factor):
            rows = _differences(factor, like_this)
            square = jnp.matmul(rows.T, rows, precision="highest")
            parts = [*identities[:axis], square, *identities[axis + 1 :]]
            total += functools.reduce(jnp.kron, parts)
    return total


def _differences(basis: BSpline, like_this: Array) -> Float[Array, "size-1 size"]:
    """Of the force between neighbouring splines, or of the function if it is not one of r.

    Where there are no data the force then stays level, as it does beyond the last knot. Higher
    differences, or those of φ, swing wide there: on noisy opinion, Morse and smooth kernels
    their median errors were up to 6 times as large.
    """
    levers = jnp.ones(basis.size, like_this.dtype)
    if basis.beyond == "force":
        knots = jnp.pad(frozen(basis.knots, like_this), basis.degree - 1, mode="edge")
        # Greville's abscissae, at which the coefficients are about the kernel's values.
        places = sum(knots[n : n + basis.size] for n in range(basis.degree)) / knots[-1]
        levers = jnp.maximum(places, places[1] / 2)
    return jnp.diff(jnp.diag(levers), axis=0)
