"""A learned function as a measurement, against which any other curve can be held."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._learning.coverage import Spread
from .._learning.estimates import KernelEstimate, design, wording_of

# Curves are sampled on about so many panels, with Gauss's points in each.
_PANELS, _POINTS = 96, 4
# The share of the weight that is spread evenly, so that no stretch between data is left free.
_EVEN = 1e-6
# Curves are not compared point by point over this share of the data at each end. The gaps between
# the last few distances let a spline swing far more than its band says.
_RARE = 0.005


class Evidence(NamedTuple):
    """In coordinates where length is that of the normal equations, and the kernel's is 1.

    Attributes:
        r: Where curves are sampled: all over the range that was seen.
        weights: The share of the data that each sample stands for.
        reading: Takes a curve's samples to what the fit would have given, had that been the law.
        measured: What the fit did give.
        covariance: Of `measured`.
        groups: How many independent groups that rests on.
        learned: The learned function at `r`.
        levers: The weight of each sample in the norm of L²(ρ), in which `learned` is 1. It is 0
            at the rare ends.
        width: The standard error of `learned`, in that norm.
        bias: The share by which a missing force may have moved the kernel, beyond its band.
    """

    r: Float[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]
    reading: Float[np.ndarray, "m n"]
    measured: Float[np.ndarray, " m"]
    covariance: Float[np.ndarray, "m m"]
    groups: int
    learned: Float[np.ndarray, " n"]
    levers: Float[np.ndarray, " n"]
    width: float
    bias: float

    @property
    def typical(self) -> float:
        """The geometric mean of r in the data."""
        return float(np.exp(self.weights @ np.log(self.r)))


def evidence_of(estimate: KernelEstimate, spread: Spread, bias: float) -> Evidence:
    assert estimate.covariance is not None
    r, weights = _samples(estimate, spread)
    values = design(estimate.kernel.basis, r)
    levers = np.sqrt(weights) * (1 if wording_of(estimate).force is None else r)
    weighted = values * levers[:, None]
    sizes = np.linalg.norm(weighted, axis=0)
    sizes[sizes == 0] = 1
    projection = np.linalg.pinv(weighted / sizes, rcond=1e-12) * levers / sizes[:, None]
    if (metric := estimate._metric) is None:
        # The normal equations that neighbours would give if they were unrelated.
        root, resolution = _root(weighted.T @ weighted), np.eye(len(sizes))
    else:
        root, resolution = _root(np.asarray(metric.matrix)), np.asarray(metric.resolution)
    coefficients = np.asarray(estimate.kernel.coefficients, float)
    root = root / np.linalg.norm(root @ coefficients)
    covariance = root @ np.asarray(estimate.covariance) @ root.T
    reading = root @ resolution @ projection
    size = np.linalg.norm(weighted @ coefficients)
    common = np.abs(np.cumsum(weights) - 0.5) < 0.5 - _RARE
    variance = np.sum(weighted[common].T @ weighted[common] * np.asarray(estimate.covariance))
    return Evidence(
        r,
        weights,
        reading,
        measured=root @ coefficients,
        covariance=covariance,
        groups=estimate.groups,
        learned=values @ coefficients,
        levers=common * levers / size,
        width=float(np.sqrt(max(variance, 0)) / size),
        bias=bias,
    )


def _samples(estimate: KernelEstimate, spread: Spread) -> tuple[np.ndarray, np.ndarray]:
    low, high = estimate.observed
    knots = getattr(estimate.kernel.basis, "knots", None)
    if knots is None:
        edges = np.linspace(low, high, max(_PANELS, estimate.kernel.basis.size) + 1)
    else:
        knots = np.unique(np.r_[low, np.asarray(knots, float).clip(low, high), high])
        places = np.linspace(0, 1, len(knots))
        cuts = -(-_PANELS // (len(knots) - 1))
        edges = np.interp(np.linspace(0, 1, cuts * (len(knots) - 1) + 1), places, knots)
    shares = np.diff(spread.below(edges))
    shares = shares / (shares.sum() or 1) + _EVEN / len(shares)
    nodes, weights = np.polynomial.legendre.leggauss(_POINTS)
    r = edges[:-1, None] + np.diff(edges)[:, None] * (nodes[None] + 1) / 2
    weights = shares[:, None] * weights[None]
    return r.ravel(), weights.ravel() / weights.sum()


def _root(matrix: Float[np.ndarray, "p p"]) -> Float[np.ndarray, "m p"]:
    """R, where Rᵀ R is the matrix."""
    scales = np.sqrt(np.diag(matrix).clip(0))
    scales[scales == 0] = 1
    sizes, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
    kept = sizes > len(sizes) * np.finfo(float).eps * sizes[-1]
    return (vectors[:, kept] * np.sqrt(sizes[kept])).T * scales
