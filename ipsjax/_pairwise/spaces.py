"""Coarser spaces within a design's splines, for data too noisy to fix them all."""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from .._learning.estimates import design
from .._model.bases.base import AbstractBasis, Basis, factors_of
from .._model.bases.bspline import BSpline
from .design import Columns

LEVELS = 5
"""Level n keeps every 2ⁿ-th knot. Level `LEVELS` leaves the function out."""


def subspace(basis: Basis, level: int) -> Float[np.ndarray, "size coarser"]:
    """The coarser functions, as sums of those of `basis`."""
    if level == LEVELS:
        return np.zeros((basis.size, 0))
    factors = (_of_factor(factor, level) for factor in factors_of(basis))
    return functools.reduce(np.kron, factors, np.ones((1, 1)))


def _of_factor(basis: AbstractBasis, level: int) -> Float[np.ndarray, "size coarser"]:
    if not isinstance(basis, BSpline) or not level:
        return np.eye(basis.size)
    knots = np.asarray(basis.knots)
    fewer = np.r_[knots[: -1 : 2**level], knots[-1]]
    coarse = BSpline(basis.degree, knots=fewer, beyond=basis.beyond)
    # More points in each interval than a polynomial there has coefficients.
    points = np.linspace(knots[:-1], knots[1:], basis.degree + 3).ravel()
    return np.linalg.lstsq(design(basis, points), design(coarse, points))[0]


def subspaces(
    functions: Sequence[Columns], levels: Sequence[int], of_pairs: bool
) -> Float[np.ndarray, "size coarser"]:
    """For all of a sender's columns, or all of an agent's own."""
    both = zip(functions, levels, strict=True)
    blocks = [subspace(f.basis, level) for f, level in both if f.of_pairs == of_pairs]
    return block_diag(np.zeros((0, 0)), *blocks)
