"""Figures of kernels and of paths. Each draws on the matplotlib axes that it is given."""

import math
import warnings
from pathlib import Path
from typing import IO, Any

import equinox as eqx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._learning.distances import distance_distribution
from .._learning.layout import DISTANCE, PROPULSION, Key, kernel_of
from .._learning.result import Fit, KernelEstimate, design
from .._model.bases.base import BasisKernel
from .._model.bases.bspline import BSpline
from .._model.geometry import unwrap
from .._model.kernels import elementwise
from .._model.systems import as_system
from .._model.trajectories import Trajectories, times_by_run
from .._runtime import checks
from .._runtime.precision import in_double
from .text import label

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
# The most agents drawn, and the most panels in a figure.
_AGENTS, _PANELS = 100, 36
# A prediction is cut off if it strays by more than so many widths of the true paths.
_STRAY = 3


def panels(
    count: int, size: tuple[float, float] = (3.9, 3.0), columns: int | None = None
) -> list[Axes]:
    """A figure that pyplot does not know of, so that no back end or window is needed."""
    columns = columns or (count if count <= 3 else math.ceil(count**0.5))
    rows = math.ceil(count / columns)
    grow = 1.4 if count == 1 else 1
    figure = Figure((grow * size[0] * columns, grow * size[1] * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, n + 1) for n in range(count)]


def save_figure(figure: Any, target: Path | IO[bytes], dpi: int = 130) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|.*does not support")
        # The layout makes no room for a legend or a title that is wider than the figure.
        figure.savefig(
            target, format="png", dpi=dpi, bbox_inches="tight", metadata={"Software": None}
        )


def values_of(kernel: Any, r: Any) -> np.ndarray:
    if kernel is None:
        return np.zeros_like(r)
    if isinstance(kernel, BasisKernel) and isinstance(kernel.basis, BSpline):
        return design(kernel.basis, r) @ np.asarray(kernel.coefficients)
    return np.asarray(in_double(eqx.filter_jit(elementwise))(kernel, r))


def draw_density(ax: Axes, edges: np.ndarray, counts: np.ndarray, top: float, **style: Any) -> None:
    """ρ along the bottom of the axes, with no scale."""
    group = max(1, int(top / edges[1] / 70))
    starts = np.arange(0, len(counts), group)
    heights = np.add.reduceat(counts, starts)
    style = {"fill": True, "color": "0.8", "zorder": 0, **style}
    steps = 0.3 * heights / max(1, heights.max())
    ax.stairs(steps, edges[np.r_[starts, len(counts)]], transform=ax.get_xaxis_transform(), **style)


def _draw_estimate(ax: Axes, fit: Fit, estimate: KernelEstimate, truth: Any, force: bool) -> None:
    kind, k, l = key = Key(estimate.kind, estimate.receiver, estimate.sender)
    ax.set_title(label(estimate.label(fit.type_names)), fontsize=10)
    ax.set_xlabel("speed s" if kind == PROPULSION else "distance r")
    force = force and kind in (DISTANCE, PROPULSION)
    names = {DISTANCE: ("φ(r)", "force r·φ(r)"), PROPULSION: ("γ(s)", "thrust s·γ(s)")}
    hint = {DISTANCE: "\n← repels    attracts →", PROPULSION: "\n← brakes    drives →"}.get(
        kind, ""
    )
    ax.set_ylabel(names.get(kind, ("alignment χ(r)",))[force] + hint)
    low, high = estimate.observed
    if np.isnan(low):
        ax.text(0.5, 0.5, "never seen", ha="center", transform=ax.transAxes)
        return
    top = 1.06 * high or 1.0
    r = np.unique(np.r_[np.linspace(0, top, 301)[1:], np.linspace(low, high, 200)])
    r = np.resize(r[r > 0], 512)
    r.sort()
    lever, inside = r if force else np.ones_like(r), (r >= low) & (r <= high)
    curve = lever * values_of(estimate.kernel, r)
    ax.axhline(0, color="0.5", linewidth=0.6)
    ax.plot(r, curve, color=COLOURS[0], label="learned")
    shown = [curve[inside], [0]]
    if estimate.covariance is not None:
        ends = lever * np.array(estimate.band(r))
        ax.fill_between(r, *ends, color=COLOURS[0], alpha=0.2, linewidth=0, label="95% band")
        # Where data are rare the band can be so wide as to flatten the rest.
        below = np.cumsum(fit.distances.counts[k, l])
        share = np.interp(r, fit.distances.centres, below / max(1, below[-1]))
        shown.append(
            ends[:, inside & ((np.abs(share - 0.5) < 0.49) | (kind == PROPULSION))].ravel()
        )
    if truth is not None:
        true = lever * values_of(kernel_of(truth, key), r)
        ax.plot(r, true, "--", color=COLOURS[1], label="true")
        shown.append(true[inside])
    if kind != PROPULSION:
        draw_density(
            ax, fit.distances.edges, fit.distances.counts[k, l], top, label="distances seen"
        )
    for span, name in (((0, low), None), ((high, top), "no data")):
        ax.axvspan(*span, facecolor="none", edgecolor="0.8", hatch="////", linewidth=0, label=name)
    values = np.concatenate(shown)
    bottom, ceiling = (np.min(values[np.isfinite(values)]), np.max(values[np.isfinite(values)]))
    room = (ceiling - bottom) or 1.0
    ax.set(xlim=(0, top), ylim=(bottom - 0.25 * room, ceiling + 0.1 * room))


def plot_kernel(
    fit: Fit,
    k: int | str = 0,
    l: int | str | None = None,
    *,
    kind: str = DISTANCE,
    ax: Axes | None = None,
    truth: Any = None,
    force: bool = True,
) -> Axes:
    """One kernel with its band, over its ρ, hatched where there are no data.

    Args:
        fit: What `fit` returned.
        k: The type acted on; with `l` and `kind`, as in `Fit.estimate`.
        ax: Where to draw. The default is a new figure, `ax.figure`.
        truth: A system to draw beside the fit.
        force: Draw the force r·φ(r), and not φ(r).
    """
    checks.instance("fit", fit, Fit, "a Fit")
    ax = ax or panels(1)[0]
    truth = truth and as_system("truth", truth)
    _draw_estimate(ax, fit, fit.estimate(k, l, kind=kind), truth, force)
    return ax


def plot_kernels(fit: Fit, *, axes: Any = None, truth: Any = None, force: bool = True) -> Figure:
    """`plot_kernel` of every learned kernel (the first 36), on `axes` or in a new figure."""
    checks.instance("fit", fit, Fit, "a Fit")
    estimates = fit.estimates[:_PANELS] if axes is None else fit.estimates
    chosen = panels(max(1, len(estimates))) if axes is None else list(np.ravel(axes))
    if len(chosen) < len(estimates):
        raise ValueError(
            f"`axes` must hold {len(estimates)} axes, one a kernel; got {len(chosen)}."
        )
    for ax, estimate in zip(chosen, estimates, strict=False):
        _draw_estimate(ax, fit, estimate, truth and as_system("truth", truth), force)
    figure: Any = chosen[0].figure
    if len(estimates) < len(fit.estimates):
        figure.suptitle(f"The first {len(estimates)} of {len(fit.estimates)} kernels", fontsize=20)
    if axes is None and estimates:
        figure.legend(
            *chosen[0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=5,
            frameon=False,
            fontsize=9,
        )
    return figure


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
    if data.xs.shape[-1] == 1:
        ax.set(xlabel="time", ylabel="x")
    else:
        ax.set(xlabel="x", ylabel="y")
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


def refinement_figure(before: Any, result: Any, data: Trajectories) -> Figure:
    """The losses, and each distance kernel before and after."""
    rho, names = (distance_distribution(data, bins=2048, cutoff=before.cutoff), data.type_names)
    pairs = [(k, l) for k, l in np.argwhere(rho.counts.any(-1)) if before.kernels[k][l] is not None]
    losses, *axes = panels(1 + len(pairs[:_PANELS]))
    losses.semilogy(result.train_loss, color=COLOURS[0], label="training")
    losses.semilogy(result.held_out_loss, color=COLOURS[1], label="held out")
    losses.axvline(result.best_step, color="0.5", linestyle=":", label="returned")
    losses.set(xlabel="step", ylabel="loss")
    losses.legend(fontsize=8)
    for ax, (k, l) in zip(axes, pairs, strict=False):
        r = np.linspace(rho.low[k, l], rho.high[k, l], 512)
        ax.plot(r, r * values_of(before.kernels[k][l], r), "--", color="0.4", label="before")
        ax.plot(r, r * values_of(result.system.kernels[k][l], r), color=COLOURS[0], label="refined")
        draw_density(ax, rho.edges, rho.counts[k, l], r[-1])
        ax.set(xlabel="distance r", ylabel="force r·φ(r)", xlim=(0, r[-1]))
        ax.set_title(label(f"effect of {names[l]} on {names[k]}") * (len(names) > 1), fontsize=10)
        ax.legend(fontsize=8)
    return losses.figure  # type: ignore[return-value]
