"""Whether stored velocities are the rate of the positions, and accelerations that of velocities."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._model.boxes import Box, minimum_image, widths_of
from .steps import displacements, lengths

# A rate that changes by less than half between snapshots is integrated to 2% by the trapezoid rule.
_SMOOTH = 0.5
# Sums over more steps rise above noise in the positions.
_WINDOWS = (1, 4, 16)
# One factor must explain this share of the moves, each to within `_SCATTER` of its length.
_SHARE = 0.7
_SCATTER = 0.3
# Above the trapezoid rule's error, and below the 20% between 25 and 30 frames a second.
_TOLERANCE = 0.1
# Fewer moves than this can agree by chance.
_FEWEST = 10
# Where agents mostly rest, their rates are noise. Those over this share of the top rates are not.
_FAST = 0.2


class Mismatch(NamedTuple):
    """The values change `factor` times as fast as their stored rates say."""

    factor: float
    reversed_axes: tuple[int, ...]
    is_swapped: bool = False
    """Whether x and y have changed places, as an image's rows and columns do."""
    is_unexplained: bool = False
    """Whether they plainly disagree, and no factor, sign or swap says how."""

    @property
    def is_only_scale(self) -> bool:
        return not (self.reversed_axes or self.is_swapped or self.is_unexplained)

    def describe(self, rates: str, values: str) -> str:
        if self.is_unexplained:
            return f"the {rates} disagree with the change in the {values}"
        faults = []
        if abs(np.log(self.factor)) > _TOLERANCE:
            size = "small" if self.factor > 1 else "large"
            ratio = float(f"{max(self.factor, 1 / self.factor):.3g}")
            faults.append(f"are {ratio:,g} times too {size}")
        if self.reversed_axes:
            axes = ", ".join("xyz"[k] if k < 3 else f"axis {k}" for k in self.reversed_axes)
            faults.append(f"have the wrong sign in {axes}")
        if self.is_swapped:
            faults.append("have x and y swapped")
        return f"the {rates} {' and '.join(faults)} for the change in the {values}"


AGREEMENT = Mismatch(1.0, ())


def rate_mismatch(
    ts: Float[np.ndarray, "M L"],
    values: Float[np.ndarray, "M L N d"],
    rates: Float[np.ndarray, "M L N d"],
    box: Box = None,
) -> Mismatch | None:
    """`None` if they agree, or if the snapshots are too far apart or too noisy to tell."""
    found = compare_rates(ts, values, rates, box)
    return None if found == AGREEMENT else found


def acceleration_mismatch(
    ts: Float[np.ndarray, "M L"],
    xs: Float[np.ndarray, "M L N d"],
    accs: Float[np.ndarray, "M L N d"],
    box: Box,
) -> Mismatch | None:
    """As `rate_mismatch`, with the velocities that the positions have between snapshots."""
    vs = displacements(xs, box) / np.diff(ts)[..., None, None]
    return rate_mismatch((ts[:, 1:] + ts[:, :-1]) / 2, vs, (accs[:, 1:] + accs[:, :-1]) / 2)


def compare_rates(
    ts: Float[np.ndarray, "M L"],
    values: Float[np.ndarray, "M L N d"],
    rates: Float[np.ndarray, "M L N d"],
    box: Box = None,
) -> Mismatch | None:
    """`AGREEMENT`, another `Mismatch`, or `None` if there is no telling."""
    mean = (rates[:, 1:] + rates[:, :-1]) / 2
    speeds = lengths(mean)
    if not (speeds > 0).any():
        return None
    smooth = _is_smooth(rates)
    moved = displacements(values, box)
    expected = None
    for among in (speeds > 0, speeds > _FAST * np.nanquantile(speeds, 0.99)):
        if (smooth & among).sum() < 0.5 * among.sum():
            continue
        expected = np.where(
            (smooth & among)[..., None], mean * np.diff(ts)[..., None, None], np.nan
        )
        if box is not None and _agree_round_the_box(moved, expected, box):
            return AGREEMENT
        if found := _closest(moved, expected):
            return found
        if moved.shape[-1] > 1:
            swapped = _closest(moved, expected[..., [1, 0, *range(2, moved.shape[-1])]])
            if swapped:
                return swapped._replace(is_swapped=True)
    if expected is not None and _plainly_differ(moved, expected, box):
        return AGREEMENT._replace(is_unexplained=True)
    return None


def _is_smooth(rates: Float[np.ndarray, "M L N d"]) -> Bool[np.ndarray, "M L-1 N"]:
    return lengths(np.diff(rates, axis=1)) < _SMOOTH * lengths(rates[:, 1:] + rates[:, :-1]) / 2


def _plainly_differ(
    moved: Float[np.ndarray, "M L N d"], expected: Float[np.ndarray, "M L N d"], box: Box
) -> bool:
    """Whether they differ by more than noise in the values could explain.

    Noise makes moves rough, and longer. So it explains neither smooth ones nor short ones.
    """
    sizes = lengths(moved)[:, 1:]
    wanted = lengths(expected)[:, 1:]
    usable = (sizes > 0) & (wanted < min(widths_of(box) or [np.inf]) / 2)
    is_far = lengths(moved - expected)[:, 1:] > _SMOOTH * np.maximum(sizes, wanted)
    is_plain = is_far & (_is_smooth(moved) | (sizes < _SMOOTH * wanted))
    is_enough = usable.sum() >= max(_FEWEST, 0.5 * np.isfinite(sizes + wanted).sum())
    return bool(is_enough and is_plain[usable].mean() > _SHARE)


def _closest(
    moved: Float[np.ndarray, "M L N d"], expected: Float[np.ndarray, "M L N d"]
) -> Mismatch | None:
    trials = (_one_factor(_summed(moved, w), _summed(expected, w)) for w in _WINDOWS)
    return min(filter(None, trials), default=(0.0, None))[1]


def _agree_round_the_box(
    moved: Float[np.ndarray, "... d"], expected: Float[np.ndarray, "... d"], box: Box
) -> bool:
    """An agent that goes over half way round between snapshots only seems to move otherwise."""
    errors = lengths(minimum_image(moved - expected, box, -1))
    close = errors < 0.05 * np.minimum(lengths(expected), min(widths_of(box) or [np.inf]))
    return bool(close.sum() > _SHARE * np.isfinite(errors).sum())


def _summed(moves: Float[np.ndarray, "M L N d"], window: int) -> Float[np.ndarray, "n d"]:
    runs, length, agents, d = moves.shape
    count = length // window
    return moves[:, : count * window].reshape(runs, count, window, agents, d).sum(2).reshape(-1, d)


def _one_factor(
    moved: Float[np.ndarray, "n d"], expected: Float[np.ndarray, "n d"]
) -> tuple[float, Mismatch] | None:
    """The factor and signs that turn `expected` into `moved`, if any do, after their scatter."""
    usable = (lengths(moved) > 0) & (lengths(expected) > 0)
    if usable.sum() < max(_FEWEST, 0.5 * np.isfinite(moved + expected).all(-1).sum()):
        return None
    moved, expected = moved[usable], expected[usable]
    logs = np.log(lengths(moved) / lengths(expected))
    middle = float(np.median(logs))
    votes = np.sign(moved * expected).sum(0)
    # An axis along which nothing moves votes at random.
    signs = np.where(votes < -0.5 * len(moved), -1, 1)
    errors = lengths(moved - np.exp(middle) * signs * expected) / lengths(moved)
    if np.mean(errors < _SCATTER) < _SHARE:
        return None
    # The median's standard error is 1.86 median deviations over √n; five of them are no chance.
    chance = 5 * 1.86 * np.median(np.abs(logs - middle)) / np.sqrt(len(logs))
    factor = float(np.exp(middle)) if abs(middle) > _TOLERANCE + chance else 1.0
    return float(np.median(errors)), Mismatch(factor, tuple(np.flatnonzero(signs < 0).tolist()))
