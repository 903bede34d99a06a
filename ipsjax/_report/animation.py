"""Paths as an animated GIF."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.animation import PillowWriter

from .._model.trajectories import Trajectories, times_by_run
from .plots import COLOURS, plot_trajectories


def write_animation(path: Path, data: Trajectories, frames: int = 60) -> None:
    """The first run, as dots that move along its faded paths."""
    ax = plot_trajectories(data)
    for line in ax.lines:
        line.set_alpha(0.2)
    ts, xs = np.asarray(times_by_run(data))[0], np.asarray(data.xs)[0]
    if xs.shape[-1] == 1:
        xs = np.concatenate(np.broadcast_arrays(ts[:, None, None], xs), -1)
    types = np.zeros(xs.shape[1], int) if data.types is None else data.types
    dots = ax.scatter(
        xs[0, :, 0], xs[0, :, 1], s=24, c=[COLOURS[k % len(COLOURS)] for k in types], zorder=3
    )
    writer = PillowWriter(fps=15)
    with warnings.catch_warnings(), writer.saving(ax.figure, path, dpi=80):  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for step in np.unique(np.linspace(0, len(ts) - 1, frames).astype(int)):
            dots.set_offsets(xs[step, :, :2])
            ax.set_title(f"t = {ts[step]:.3g}")
            writer.grab_frame()
