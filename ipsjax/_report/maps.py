"""A learned function of several variables, as a map over the first two."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool
from matplotlib.axes import Axes
from scipy.ndimage import binary_closing

from .._learning.estimates import KernelEstimate, wording_of
from .._learning.values import values_of
from .._model.bases.base import factors_of
from .._model.bases.bspline import BSpline
from .curves import Picture, hatch
from .plots import COLOURS

# Cells across the map, and how many lie between two dots and between two arrows.
_CELLS, _DOTS, _ARROWS = 64, 3, 6
# The colours span this share of the values where there are data, so that a singular core
# does not wash out the rest.
_COLOURED = 0.98


def draw_map(ax: Axes, picture: Picture, value: str, components: Sequence[KernelEstimate]) -> None:
    """`components` are those of a vector field along the map's two axes, drawn as arrows."""
    estimate, coverage, force, compared, truth = picture
    assert coverage is not None
    spreads = [coverage.spread(n) for n in range(len(coverage.edges))]
    across, up = (np.linspace(s.low, s.high, _CELLS) for s in spreads[:2])
    medians = [s.quantile(0.5) for s in spreads[2:]]
    grid = np.broadcast_arrays(across[None], up[:, None], *medians)
    counts = coverage.counts.sum(tuple(range(2, len(spreads))))
    seen = _filled(counts > 0, isinstance(factors_of(estimate.kernel.basis)[1], BSpline))[
        tuple(np.searchsorted(s.edges[1:-1], a) for s, a in zip(spreads[:2], grid, strict=False))
    ]
    lever = grid[0] if force else 1
    values = np.ma.array(lever * values_of(estimate.kernel, *grid), mask=~seen)
    top = np.quantile(np.abs(values.compressed()), _COLOURED) if seen.any() else 0
    top = top or 1.0

    hatch(ax, across[0], across[-1])
    mesh = ax.pcolormesh(across, up, values, cmap="RdBu_r", vmin=-top, vmax=top, shading="nearest")
    ax.figure.colorbar(mesh, ax=ax).set_label(value)
    if estimate.covariance is not None:
        dots = [a[1::_DOTS, 1::_DOTS] for a in grid]
        lower, upper = estimate.band(*dots)
        unclear = (lower * upper <= 0) & seen[1::_DOTS, 1::_DOTS]
        ax.plot(dots[0][unclear], dots[1][unclear], ".", color="0.3", ms=2, label="band holds 0")
    if compared:
        true = np.ma.array(lever * values_of(truth, *grid), mask=~seen)
        levels = top * np.array([-0.6, -0.2, 0.2, 0.6])
        for field, colour, style in ((values, COLOURS[0], "-"), (true, COLOURS[1], "--")):
            ax.contour(across, up, field, levels, colors=colour, linestyles=style, linewidths=1)
    if len(components) == 2:
        part = np.s_[_ARROWS // 2 :: _ARROWS, _ARROWS // 2 :: _ARROWS]
        places = [a[part][seen[part]] for a in grid]
        arrows = [values_of(component.kernel, *places) for component in components]
        if np.any(arrows):
            ax.quiver(*places[:2], *arrows, angles="xy", pivot="middle", width=0.005)
    if medians:
        names = (name for name, _ in wording_of(estimate).variables[2:])
        held = ", ".join(f"{name} = {at:.3g}" for name, at in zip(names, medians, strict=True))
        ax.set_title(f"{ax.get_title()}\nat {held}", fontsize=10)
    ax.margins(0)


def _filled(seen: Bool[np.ndarray, "n m"], local: bool) -> Bool[np.ndarray, "n m"]:
    """With gaps of a few bins closed: the splines bridge those.

    Unless the functions of the second variable are `local`, they bridge any gap along it.
    """
    if not local:
        from_below = np.logical_or.accumulate(seen, 1)
        seen = from_below & np.logical_or.accumulate(seen[:, ::-1], 1)[:, ::-1]
    reach = max(1, len(seen) // 16)
    padded = np.pad(seen, reach, mode="edge")
    closed = binary_closing(padded, np.ones((reach + 1, reach + 1)))
    return closed[reach:-reach, reach:-reach] | seen
