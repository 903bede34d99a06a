"""Where the splines' knots go."""

import numpy as np
from scipy.interpolate import BSpline as SciPySpline
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from ..coverage import Spread

DEGREE = 3
# Knots reach beyond the data by this share of their range, since new runs will go further.
_MARGIN = 0.15
# The least margin, over the largest value: for data that hardly spread at all.
_LEAST_MARGIN = 0.01
# The first knots follow the data's density on a grid of so many cells, blurred over a few so
# that chance clumps do not draw them.
_CELLS = 1024
_BLUR = 8
# An interval's squared error counts as at least this share of the largest, so that no
# stretch is left without knots.
_LEAST_ERROR = 1e-7
# Errors are blurred over so many intervals, so that neighbours have like widths.
_ERROR_BLUR = 0.7
# The squared error goes as a high power of the width. This root evens it out in two rounds.
_ROOT = 7


def _spaced(grid: np.ndarray, density: np.ndarray, intervals: int) -> np.ndarray:
    """Knots that cut a density, given per cell of `grid`, into equal parts."""
    total = np.r_[0, np.cumsum(density)]
    return np.interp(np.linspace(0, total[-1], intervals + 1), total, grid)


def first_knots(spread: Spread, intervals: int, radial: bool, limit: float | None) -> np.ndarray:
    """Half by length and half by mass, with a margin beyond the data, up to `limit`."""
    margin = _MARGIN * (spread.high - spread.low)
    if radial:
        margin = max(margin, _LEAST_MARGIN * spread.high)
    margin = margin or np.ptp(spread.edges)
    # Near 0 a kernel may be singular, so it is not fitted far below the data.
    low = max(spread.low - margin, spread.low / 2 if radial else -np.inf)
    grid = np.linspace(low, min(spread.high + margin, limit or np.inf), _CELLS + 1)
    mass = gaussian_filter1d(np.diff(spread.below(grid)), _BLUR, mode="nearest")
    return _spaced(grid, mass + 1 / len(mass), intervals)


def clamped(knots: np.ndarray) -> np.ndarray:
    return np.pad(knots, DEGREE, mode="edge")


def abscissae(knots: np.ndarray, degree: int = DEGREE) -> np.ndarray:
    """Greville's points: where each coefficient is about the spline's value."""
    padded = np.pad(knots, degree, mode="edge")
    return np.convolve(padded[1:-1], np.ones(degree) / degree, "valid")


def adapted_knots(
    knots: np.ndarray, coefficients: np.ndarray, spread: Spread, radial: bool
) -> np.ndarray:
    """As many knots, moved to even out an estimate's error of approximation.

    The error on an interval goes as the jump in the third derivative times the cube of
    its width.
    """
    widths = np.diff(knots)
    middles = (knots[1:] + knots[:-1]) / 2
    third = SciPySpline(clamped(knots), coefficients, DEGREE)(middles, DEGREE)
    jumps = np.pad(np.abs(np.diff(third)), 1, mode="edge")
    errors = (jumps[1:] + jumps[:-1]) * widths**3 * (middles if radial else 1)
    squares = errors**2 * np.diff(spread.below(knots))
    squares = maximum_filter1d(squares, 3) + _LEAST_ERROR * squares.max()
    if not squares.all():
        return knots
    density = np.exp(gaussian_filter1d(np.log(squares), _ERROR_BLUR, mode="nearest") / _ROOT)
    return _spaced(knots, density, len(widths))
