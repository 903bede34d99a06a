"""A learned function of one variable, with its band."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from .._learning.coverage import Coverage
from .._learning.estimates import KernelEstimate
from .._learning.values import values_of
from .._model.terms.functions import Function
from .plots import COLOURS, draw_density

# A fixed number of points, so that a function in JAX compiles once.
_POINTS = 512
# The view reaches this share beyond the data.
_MARGIN = 0.06
# In this share of the data at each end, the band can be so wide as to flatten the rest, so
# the view is not made to hold it.
_RARE = 0.01
# A stretch with no data inside the range is hatched if it is this share of the view.
_WIDE = 0.02
# Room under the curve, for the histogram, and over it.
_BELOW, _ABOVE = 0.25, 0.1


class Picture(NamedTuple):
    estimate: KernelEstimate
    coverage: Coverage | None
    force: bool
    """Whether to multiply by the first argument."""
    compared: bool
    truth: Function | None
    """`None` is drawn as 0, if `compared`."""


def hatch(ax: Axes, left: float, right: float) -> None:
    is_named = any(patch.get_label() == "no data" for patch in ax.patches)
    ax.axvspan(
        left,
        right,
        facecolor="none",
        edgecolor="0.8",
        hatch="////",
        lw=0,
        label=None if is_named else "no data",
        zorder=0,
    )


def _gaps(coverage: Coverage, narrowest: float) -> list[tuple[float, float]]:
    edges, filled = coverage.edges[0], np.flatnonzero(coverage.counts)
    ends = zip(edges[filled[:-1] + 1], edges[filled[1:]], strict=True)
    return [(left, right) for left, right in ends if right - left >= narrowest]


def draw_curve(ax: Axes, picture: Picture) -> None:
    estimate, coverage, force, compared, truth = picture
    low, high = estimate.observed
    from_zero = coverage is None or coverage.edges[0][0] == 0
    left = 0 if from_zero else low - _MARGIN * (high - low)
    # A variable that is never negative, such as a distance, is not drawn so.
    left = max(left, 0) if low >= 0 else left
    right = (high + _MARGIN * (high - left)) or 1.0
    r = np.r_[np.linspace(left, right, 301)[1:], np.linspace(low, high, 200)]
    # A kernel may be singular at 0.
    r = np.sort(np.resize(r[r > left], _POINTS))
    lever = r if force else np.ones_like(r)
    inside = (r >= low) & (r <= high)
    curve = lever * values_of(estimate.kernel, r)
    ax.axhline(0, color="0.5", linewidth=0.6)
    ax.plot(r, curve, color=COLOURS[0], label="learned")
    shown = [curve[inside], np.zeros(1)]
    if estimate.covariance is not None:
        ends = lever * np.array(estimate.band(r))
        ax.fill_between(r, *ends, color=COLOURS[0], alpha=0.2, linewidth=0, label="95% band")
        share = 0.5 if coverage is None else coverage.spread().below(r)
        shown.append(ends[:, inside & (np.abs(share - 0.5) < 0.5 - _RARE)].ravel())
    if compared:
        true = lever * values_of(truth, r)
        ax.plot(r, true, "--", color=COLOURS[1], label="true")
        shown.append(true[inside])
    if coverage is not None:
        draw_density(ax, coverage.edges[0], coverage.counts, right, label="where the data are")
    hatch(ax, left, low)
    hatch(ax, high, right)
    for gap in [] if coverage is None else _gaps(coverage, _WIDE * (right - left)):
        hatch(ax, *gap)
    values = np.concatenate(shown)
    values = values[np.isfinite(values)]
    room = np.ptp(values) or 1.0
    ax.set(xlim=(left, right), ylim=(values.min() - _BELOW * room, values.max() + _ABOVE * room))
