"""The figure of a refinement."""

import numpy as np
from matplotlib.figure import Figure

from .._learning.distances import BINS, distance_distribution
from .._learning.values import values_of
from .._model.systems import AbstractSystem
from .._model.trajectories import Trajectories
from .._refinement.result import Refinement
from .plots import COLOURS, MOST_PANELS, draw_density, panels
from .text import label


def refinement_figure(before: AbstractSystem, result: Refinement, data: Trajectories) -> Figure:
    """The losses, and each distance kernel before and after."""
    rho = distance_distribution(data, bins=BINS, cutoff=before.cutoff, nearest=before._nearest)
    names = data.type_names
    pairs = [(k, l) for k, l in np.argwhere(rho.counts.any(-1)) if before.kernels[k][l] is not None]
    losses, *axes = panels(1 + len(pairs[:MOST_PANELS]))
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
