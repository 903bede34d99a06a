"""Where the splines' knots go."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import BSpline as SciPySpline
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

DEGREE = 3


class Spread(NamedTuple):
    """The distribution of a kernel's argument: a histogram, and its exact extremes."""

    edges: Float[np.ndarray, " bins+1"]
    counts: Float[np.ndarray, " bins"]
    low: float
    high: float

    @property
    def centres(self) -> Float[np.ndarray, " bins"]:
        return np.clip((self.edges[1:] + self.edges[:-1]) / 2, self.low, self.high)

    def _shares(self) -> Float[np.ndarray, " bins+1"]:
        return np.r_[0, np.cumsum(self.counts)] / max(1, self.counts.sum())

    def below(self, r: np.ndarray) -> np.ndarray:
        return np.interp(r, self.edges, self._shares())

    def quantile(self, share: float) -> float:
        return float(np.clip(np.interp(share, self._shares(), self.edges), self.low, self.high))


def _spaced(grid: np.ndarray, density: np.ndarray, intervals: int) -> np.ndarray:
    """Knots that cut a density, given per cell of `grid`, into equal parts."""
    total = np.r_[0, np.cumsum(density)]
    return np.interp(np.linspace(0, total[-1], intervals + 1), total, grid)


def first_knots(spread: Spread, intervals: int, cutoff: float | None) -> np.ndarray:
    """Half by length and half by mass, with a margin beyond the distances seen."""
    margin = max(0.15 * (spread.high - spread.low), 0.01 * spread.high) or spread.edges[-1]
    low = max(spread.low - margin, 0.5 * spread.low)
    grid = np.linspace(low, min(spread.high + margin, cutoff or np.inf), 1025)
    mass = gaussian_filter1d(np.diff(spread.below(grid)), 8, mode="nearest")
    return _spaced(grid, mass + 1 / len(mass), intervals)


def clamped(knots: np.ndarray) -> np.ndarray:
    return np.pad(knots, DEGREE, mode="edge")


def abscissae(knots: np.ndarray, degree: int = DEGREE) -> np.ndarray:
    """Greville's points: where each coefficient is about the spline's value."""
    padded = np.pad(knots, degree, mode="edge")
    return np.convolve(padded[1:-1], np.ones(degree) / degree, "valid")


def adapted_knots(knots: np.ndarray, coefficients: np.ndarray, spread: Spread) -> np.ndarray:
    """As many knots, moved to even out an estimate's error of approximation.

    The error on an interval goes as the jump in the third derivative times the cube of
    its width.
    """
    widths, middles = np.diff(knots), (knots[1:] + knots[:-1]) / 2
    third = SciPySpline(clamped(knots), coefficients, DEGREE)(middles, DEGREE)
    jumps = np.pad(np.abs(np.diff(third)), 1, mode="edge")
    errors = (jumps[1:] + jumps[:-1]) * widths**3 * middles
    squares = errors**2 * np.diff(spread.below(knots))
    squares = maximum_filter1d(squares, 3) + 1e-7 * squares.max()
    if not squares.all():
        return knots
    density = np.exp(gaussian_filter1d(np.log(squares), 0.7, mode="nearest") / 7)
    return _spaced(knots, density, len(widths))
