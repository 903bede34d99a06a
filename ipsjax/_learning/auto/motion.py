"""What kind of motion the data show, and the derivative that suits it."""

from typing import NamedTuple

import numpy as np

from ..._model.geometry import unwrap
from ..._model.trajectories import Trajectories, times_by_run
from ..._runtime.batching import even_size
from ..derivatives.base import AbstractDerivative
from ..derivatives.differences import FiniteDifference
from ..derivatives.stencils import along_time
from ..derivatives.weak import WeakForm

# The median of the square of a standard normal variable.
_MEDIAN_SQUARE = 0.4549
# How much more a squared bias in a smoothed position counts than its variance.
_BIAS = 100
# A rate is discounted if its likely error is so many times that which one rate in ten exceeds.
_TOLERATED = 3
# Where that error is over this share of the rates, their bias outgrows the bands.
_COARSE = 0.04
LONGEST_WINDOW = 128
"""Steps in a weak form's window. Longer ones lower the noise little, and make fewer groups."""
# Fewer differences than this give no usable median.
_FEWEST_DIFFERENCES = 16
# Doubling the lag doubles a random walk's level. These bounds allow for noise, which lowers the
# first ratio most, and for drift, which raises both.
_FIRST_DOUBLING = (1.25, 3.2)
_SECOND_DOUBLING = (1.4, 3.2)
# It multiplies the level by 8 if the velocity is a random walk, and by 64 if the path is smooth.
_KICKED = (4.5, 11.0)
# It leaves the level of white noise as it is, to within this ratio.
_WHITE = 1.6
# A squared difference over so many times the typical one (5 σ) is a fast event, and not noise.
_RARE = 25
# The smoothers that are tried, in snapshots: each about 1.6 times the last.
_WIDTHS = (5, 7, 11, 17, 27, 45, 75, 125)
# A smoother that removes less than this share of the noise is too weak to measure it by.
_WEAKEST = 1e-3
# Standard errors by which one smoother must beat another.
_STANDARD_ERRORS = 5
# Noise swamps the rates at this share of them: in a plain difference, and in the scheme's own.
_SWAMPING_STEP = 0.05
_SWAMPING_RATE = 0.1
# No rate is discounted for an error under this share of the rates, which a spline cannot
# resolve: good rows in rare fast moments would be lost.
_LEAST_TOLERANCE = 3e-4


class Motion(NamedTuple):
    """`noise` is the standard deviation of white noise in a coordinate, 0 if none shows."""

    noise: float
    diffusive: bool
    step: float
    kicked: bool = False
    """Whether the velocities, and not the positions, look like random walks."""


def _squared_differences(ts: np.ndarray, xs: np.ndarray, order: int, lag: int) -> np.ndarray:
    """Squared divided differences, scaled so that white noise keeps its variance."""
    length = xs.shape[1] - order * lag
    nodes = [slice(j * lag, j * lag + length) for j in range(order + 1)]
    times = np.stack([ts[:, node] for node in nodes], -1)
    gaps = (times[..., None] - times[..., None, :]) / (times[..., -1:] - times[..., :1])[..., None]
    weights = 1 / (gaps + np.eye(order + 1)).prod(-1)
    weights /= np.linalg.norm(weights, axis=-1, keepdims=True)
    found = sum(
        weights[..., j, None, None] * (xs[:, node] - xs[:, nodes[0]])
        for j, node in enumerate(nodes)
    )
    squares = np.square(found)
    # Exact zeros are agents at rest, or an axis that is not used.
    return squares[squares > 0]


def diagnose(sample: Trajectories) -> Motion:
    """Doubling the lag leaves the differences of white noise as they are, doubles the
    variance of a random walk's, and multiplies a smooth path's many times over."""
    ts = np.asarray(times_by_run(sample))
    xs = unwrap(sample.xs, sample.box)
    steps = np.diff(ts)
    step = float(np.nanmedian(steps)) if np.isfinite(steps).any() else 1.0
    ts = ts[:1] if (ts == ts[:1]).all() else ts
    length = xs.shape[1]

    def level(order: int, lag: int) -> float:
        squares = _squared_differences(ts, xs, order, lag)
        return (
            float(np.median(squares)) / _MEDIAN_SQUARE
            if len(squares) >= _FEWEST_DIFFERENCES
            else np.nan
        )

    diffusive = kicked = False
    if length >= 9:
        one, two, four = (level(min(3, (length - 1) // 4), lag) for lag in (1, 2, 4))
        ratios = ((two / one, _FIRST_DOUBLING), (four / two, _SECOND_DOUBLING))
        diffusive = all(low < ratio < high for ratio, (low, high) in ratios)
        kicked = length > 12 and all(_KICKED[0] < ratio < _KICKED[1] for ratio, _ in ratios)
    noise = 0.0
    if length >= 7 and not diffusive:
        order = min(6, (length - 1) // 2)
        if level(order, 2) < _WHITE * (typical := level(order, 1)):
            # The noise may vary from place to place, so this is a mean.
            noise = float(
                np.minimum(_squared_differences(ts, xs, order, 1), _RARE * typical).mean() ** 0.5
            )
    return Motion(noise, diffusive, step, kicked)


def smoothed_noise(noise: float, smoothing: tuple[int, int]) -> float:
    """What is left of white noise in a smoothed position."""
    impulses = np.eye(smoothing[0])[None, :, :, None]
    weights = along_time(np.arange(float(smoothing[0]))[None], impulses, 0, *smoothing)
    return noise * float(np.sqrt(np.sum(weights**2) / smoothing[0]))


def choose_smoothing(sample: Trajectories) -> tuple[int, int]:
    """The local polynomials that leave least noise and, above all, least bias.

    The fit averages noise out and corrects for the rest; a bias stays whole.
    """
    ts = np.asarray(times_by_run(sample))
    xs = unwrap(sample.xs, sample.box)
    # A probe of unit noise measures each smoother, gaps and uneven times included.
    probe = np.random.default_rng(0).choice([-1.0, 1.0], (*xs.shape[:3], 1))
    both = np.concatenate([xs, probe], -1)
    widths = sorted({min(w, xs.shape[1]) for w in _WIDTHS})
    options = [(w, degree) for w in widths for degree in (2, 1)]
    removed, expected, kept = np.zeros((3, len(options)))
    for n, option in enumerate(options):
        smooth = along_time(ts, both, 0, *option)
        squares = (smooth - both) ** 2
        removed[n] = np.nanmean(squares[..., :-1])
        expected[n] = np.nanmean(squares[..., -1])
        kept[n] = np.nanmean(smooth[..., -1] ** 2)
    variance = np.min(
        removed / expected.clip(_WEAKEST),
        where=expected > _WEAKEST,
        initial=removed.max() / _WEAKEST,
    )
    risk = kept + _BIAS * (removed / variance - expected)
    # The strongest smoother that no other beats by more than the sampling error.
    chance = (
        _STANDARD_ERRORS
        * _BIAS
        * np.sqrt(np.abs(kept - kept[:, None]) / np.isfinite(xs[..., 0]).sum())
    )
    beaten = (risk[:, None] > risk + chance).any(1)
    best = np.where(beaten, np.inf, kept).argmin()
    width, degree = options[best]
    # Where bias shows at all, it matters well before it can be measured.
    return (
        (width, degree) if best == kept.argmin() else (max(widths[0], width // 4 * 2 + 1), degree)
    )


def _swamped(
    scheme: FiniteDifference, sample: Trajectories, motion: Motion, order: int, rates: np.ndarray
) -> bool:
    """Whether noise in the positions is a large part of the `rates` that `scheme` gives."""
    if not motion.noise or sample.xs.shape[1] <= order + 1:
        return False
    size = np.sqrt(np.nanmean(rates**2))
    if motion.noise / motion.step**order > _SWAMPING_STEP * size:
        return True
    if sample.vs is not None:
        return False
    # The one-sided stencils at the ends of tracks magnify noise, and `size` with it.
    probe = np.random.default_rng(0).choice([-1.0, 1.0], (*sample.xs.shape[:3], 1))
    ts = np.asarray(times_by_run(sample))
    probe = probe + 0 * sample.xs[..., :1]
    gain = np.sqrt(np.nanmean(along_time(ts, probe, order, scheme.points) ** 2))
    return bool(gain * motion.noise > _SWAMPING_RATE * size)


def choose_derivative(
    sample: Trajectories, motion: Motion, order: int, longest: int
) -> AbstractDerivative:
    """High-order differences, or a weak form if noise would swamp them."""
    differences = FiniteDifference(5 + 2 * order)
    rates = np.asarray(differences.rows(sample, order).target)
    if not np.isfinite(rates).any():
        return differences
    if _swamped(differences, sample, motion, order, rates):
        smoothing = choose_smoothing(sample)
        length = sample.xs.shape[1] - order
        window = even_size(length, longest)
        return WeakForm(window, smoothing=smoothing)
    errors = differences.doubts(sample, order, rates)
    least = _LEAST_TOLERANCE * np.sqrt(np.nanmean(rates**2))
    tolerance = max(_TOLERATED * np.sqrt(np.nanquantile(errors, 0.9)), least)
    return FiniteDifference(differences.points, tolerance=tolerance or None)


def sampling_warnings(chosen: AbstractDerivative, rates: np.ndarray) -> list[str]:
    """Whether the snapshots are too far apart for what `choose_derivative` chose."""
    if not isinstance(chosen, FiniteDifference) or chosen.tolerance is None:
        return []
    if chosen.tolerance / _TOLERATED <= _COARSE * np.sqrt(np.nanmean(rates**2)):
        return []
    return [
        "The snapshots are too far apart, or the paths too rough, for their differences to "
        "give accurate rates. The kernels can be further off than their bands show. "
        "`refine` matches the paths themselves, and needs no differences."
    ]
