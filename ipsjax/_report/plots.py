"""What all figures share, and the figure of paths."""

import math
import warnings
from pathlib import Path
from typing import IO, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._model.geometry import unwrap
from .._model.trajectories import Trajectories, times_by_run
from .._runtime import checks
from .text import label, with_unit

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
# The most agents drawn, and the most panels in a figure, that can still be told apart.
_AGENTS, MOST_PANELS = 100, 36
DPI = 130
# Bars across a histogram, and its height over that of its panel.
_BARS, _BAR_HEIGHT = 70, 0.3
# A prediction is cut off if it strays by more than so many widths of the true paths.
_STRAY = 3
# Round a saved figure, in inches.
_MARGIN = 0.1


def panels(
    count: int, size: tuple[float, float] = (3.9, 3.0), columns: int | None = None
) -> list[Axes]:
    """A figure that pyplot does not know of, so that no back end or window is needed."""
    columns = columns or (count if count <= 3 else math.ceil(count**0.5))
    rows = math.ceil(count / columns)
    grow = 1.4 if count == 1 else 1
    figure = Figure((grow * size[0] * columns, grow * size[1] * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, n + 1) for n in range(count)]


def save_figure(figure: Any, target: Path | IO[bytes], dpi: int = DPI) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|.*does not support")
        # The layout makes no room for a legend or a title that is wider than the figure.
        # Asked for a tight box itself, `savefig` would draw everything once more.
        figure.set_dpi(dpi)
        if engine := figure.get_layout_engine():
            engine.execute(figure)
            figure.set_layout_engine(None)
        box = figure.get_tightbbox().padded(_MARGIN)
        figure.savefig(target, format="png", dpi=dpi, bbox_inches=box, metadata={"Software": None})


def draw_density(ax: Axes, edges: np.ndarray, counts: np.ndarray, top: float, **style: Any) -> None:
    """ρ along the bottom of the axes, with no scale."""
    group = max(1, int((top - edges[0]) / (edges[1] - edges[0]) / _BARS))
    starts = np.arange(0, len(counts), group)
    heights = np.add.reduceat(counts, starts)
    style = {"fill": True, "color": "0.8", "zorder": 0, **style}
    steps = _BAR_HEIGHT * heights / max(1, heights.max())
    ax.stairs(steps, edges[np.r_[starts, len(counts)]], transform=ax.get_xaxis_transform(), **style)


def plot_trajectories(
    data: Trajectories,
    predicted: Trajectories | None = None,
    *,
    run: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """One run's paths, coloured by type, ending in dots; `predicted` ones are dashed.

    On a line they are drawn against time; otherwise in the first two coordinates. Of a
    large crowd the 100 agents that are seen longest are drawn.
    """
    checks.instance("data", data, Trajectories, "Trajectories")
    checks.whole_number("run", run, 0, len(data.xs) - 1)
    ax = ax or panels(1, (4.2, 3.6))[0]
    seen = (~np.isnan(np.asarray(data.xs[run, ..., 0]))).sum(0)
    agents = np.argsort(-seen, kind="stable")[: min(_AGENTS, np.count_nonzero(seen))]
    types = np.zeros(len(seen), int) if data.types is None else data.types
    for paths, style in ((data, "-"), (predicted, "--")):
        true = ax.dataLim.get_points().copy()
        if paths is None:
            continue
        xs = unwrap(np.asarray(paths.xs[run]), paths.box)[:, agents]
        if xs.shape[-1] == 1:
            xs = np.concatenate(
                np.broadcast_arrays(np.asarray(times_by_run(paths))[run, :, None, None], xs), -1
            )
        last = len(xs) - 1 - np.isfinite(xs[::-1, :, 1]).argmax(0)
        for k in np.unique(types[agents]):
            own, colour = np.flatnonzero(types[agents] == k), COLOURS[k % len(COLOURS)]
            ax.plot(xs[:, own, 0], xs[:, own, 1], style, color=colour, linewidth=0.9, alpha=0.8)
            name = (
                label(data.type_names[k], 20) if style == "-" and len(data.type_names) > 1 else None
            )
            ends = xs[last[own], own]
            # A leading space keeps matplotlib from hiding a name that starts with "_".
            ax.plot(
                *ends.T[:2],
                "o",
                color=colour,
                markersize=4,
                fillstyle="full" if style == "-" else "none",
                label=name and " " + name,
            )
    x, y = (with_unit(axis, "{length}", data.units) for axis in "xy")
    if data.xs.shape[-1] == 1:
        ax.set(xlabel=with_unit("time", "{time}", data.units), ylabel=x)
    else:
        ax.set(xlabel=x, ylabel=y)
        ax.set_aspect("equal", "datalim")
    # Past the last observation a prediction may rightly go anywhere.
    if predicted is not None and np.nanmax(predicted.ts) <= np.nanmax(data.ts):
        _keep_in_view(ax, true)
    if len(data.type_names) > 1:
        ax.legend(fontsize=8, framealpha=0.6)
    return ax


def _keep_in_view(ax: Axes, true: np.ndarray) -> None:
    """Do not let a prediction that runs away shrink the paths within corners `true` to a dot."""
    if not np.isfinite(true).all():
        return
    widths = np.ptp(true, axis=0)
    width = widths[1] if ax.get_aspect() == "auto" else widths.max()
    strays = (ax.dataLim.get_points() - true) * [[-1], [1]]
    if 0 < _STRAY * width < strays.max():
        ax.dataLim.set_points(true + [[-1], [1]] * np.minimum(strays, width / 2))
        ax.autoscale_view()
        note = "the prediction runs out of view"
        ax.text(
            0.5, 0.04, note, ha="center", fontsize=8, backgroundcolor="w", transform=ax.transAxes
        )


def share_view(true: Axes, predicted: Axes) -> None:
    """Give two panels of paths the same limits."""
    corners = true.dataLim.get_points().copy()
    predicted.update_datalim(corners)
    _keep_in_view(predicted, corners)
    true.update_datalim(predicted.dataLim.get_points())
    true.autoscale_view()
    predicted.autoscale_view()
