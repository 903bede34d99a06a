"""Coordinates in which the loss has curvature about 1, and a penalty on rough splines."""

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int
from scipy.ndimage import maximum_filter1d

from .parameters import Parameters

# How much more a bend in a spline's change is damped than the change itself.
_STIFFNESS = 1000
# The penalty is on differences of this order, so it leaves a parabola alone.
ROUGH = 3


def differences(
    parameters: Parameters, order: int
) -> tuple[scipy.sparse.csr_array, Int[np.ndarray, " D"]]:
    """The matrix that takes θ to the differences along each curve, and their middle entries."""
    leaf = parameters.leaf_of
    first = np.flatnonzero(parameters.along_r[order:] & (leaf[order:] == leaf[:-order]))
    stencil = np.diff(np.eye(order + 1), order)[:, 0]
    places = np.arange(len(first)).repeat(order + 1), np.add.outer(first, range(order + 1)).ravel()
    shape = len(first), len(leaf)
    return scipy.sparse.csr_array((np.tile(stencil, len(first)), places), shape), first + order // 2


def whiten(
    parameters: Parameters,
    theta: Float[np.ndarray, " P"],
    curvature: Float[np.ndarray, "P *P"],
    loss: float,
    damping: float,
    share: float,
) -> tuple[Float[np.ndarray, "P *P"], Float[np.ndarray, " D"]]:
    """T with Tᵀ G T about I, and the weights at which the penalty is `share` of the loss.

    G is `curvature`, with the penalty's and the damping. If that is only a diagonal, so is
    T, and there is no penalty.
    """
    # One long step could send a positive parameter to 0, where its gradient vanishes.
    # So a unit step in a logarithm is made to cost as much as the whole loss.
    trust = 2 * loss * parameters.logarithms()
    dense = curvature.ndim == 2
    scales = _floored(parameters, theta, trust + (np.diag(curvature) if dense else curvature))
    unit = np.where(scales > 0, scales, np.inf) ** -0.5
    rough, middles = differences(parameters, ROUGH)
    if not dense:
        return unit, np.zeros(len(middles))
    weights = scales[middles] * share * loss / (scales[middles] @ (rough @ theta) ** 2 or np.inf)
    # Damping also holds back wiggles, so that a spline's broad shape is found first.
    bends, middles = differences(parameters, 2)
    stiffness = bends.T * (damping * _STIFFNESS * scales[middles]) @ bends
    matrix = curvature + np.diag(trust) + (2 * rough.T * weights @ rough + stiffness).toarray()
    sizes, vectors = np.linalg.eigh(matrix * unit * unit[:, None])
    return unit[:, None] * (vectors / np.sqrt(np.maximum(sizes, 0) + damping)) @ vectors.T, weights


def _floored(
    parameters: Parameters, theta: Float[np.ndarray, " P"], diagonal: Float[np.ndarray, " P"]
) -> Float[np.ndarray, " P"]:
    """An entry that the data barely touch must not move further than its neighbours.

    It may where the kernel is large, as in a repulsive core, and then in proportion.
    """
    leaf = parameters.leaf_of
    floor = 0.1 * (np.bincount(leaf, diagonal) / np.bincount(leaf))[leaf]
    for n in np.unique(leaf[parameters.along_r]):
        own = leaf == n
        if (typical := diagonal[own] @ theta[own] ** 2) > 0:
            local = maximum_filter1d(theta[own] ** 2, 9)
            floor[own] /= 1 + local * diagonal[own].sum() / typical
    return diagonal + floor
