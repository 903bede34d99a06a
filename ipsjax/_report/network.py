"""A network as a figure."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from .._network.result import FoundNetwork
from .._runtime import checks
from .plots import COLOURS, panels

# The most arrows, and numbered agents, that can still be told apart.
_ARROWS, _NUMBERED = 300, 50


def plot_network(found: FoundNetwork) -> Figure:
    """The links as arrows from sender to receiver, beside all the weights as a matrix.

    An arrow's width follows its weight, and an agent's size its `influence`. In the matrix a dot
    marks a link, and grey a pair of which the data say nothing.
    """
    checks.instance("found", found, FoundNetwork, "what `find_network` returns")
    graph, matrix = panels(2, (4.8, 4.4))
    _draw_graph(graph, found)
    matrix.set_facecolor("0.75")
    known = np.where(np.isfinite(found.errors), found.weights, np.nan)
    image = matrix.imshow(known, cmap="Blues", vmin=0, interpolation="nearest")
    size = min(3.0, 60 / len(known))
    matrix.plot(*np.nonzero(found.links)[::-1], "o", color=COLOURS[1], markersize=size)
    matrix.set(xlabel="sender j", ylabel="receiver i", title="weights; a dot stands out from zero")
    matrix.locator_params(integer=True)
    figure = matrix.figure
    assert isinstance(figure, Figure)
    figure.colorbar(image, ax=matrix, shrink=0.8)
    return figure


def _draw_graph(ax: Axes, found: FoundNetwork) -> None:
    """On a circle, clockwise from the top."""
    agents = len(found.weights)
    angles = 2 * np.pi * np.arange(agents) / agents
    places = np.stack([np.sin(angles), np.cos(angles)], 1)
    share = found.influence / (found.influence.max() or 1)
    widths = min(1.0, _NUMBERED / 2 / agents) * (12 + 12 * share)
    links = np.argwhere(found.links)[np.argsort(-found.weights[found.links])[:_ARROWS]]
    for i, j in links[::-1]:
        strength = found.weights[i, j] / found.weights.max()
        arrow = FancyArrowPatch(
            tuple(places[j]),
            tuple(places[i]),
            arrowstyle="-|>",
            # Bent, so that a link and its reverse lie apart.
            connectionstyle="arc3,rad=0.12",
            shrinkA=widths[j] / 2,
            shrinkB=widths[i] / 2,
            mutation_scale=10,
            linewidth=0.3 + 1.7 * strength,
            color=COLOURS[0],
            alpha=0.3 + 0.6 * strength,
        )
        ax.add_patch(arrow)
    ax.scatter(
        places[:, 0], places[:, 1], s=widths**2, color="w", edgecolors="k", linewidths=0.8, zorder=3
    )
    for number, (x, y) in enumerate(places if agents <= _NUMBERED else ()):
        ax.text(x, y, str(number), ha="center", va="center_baseline", fontsize=7, zorder=4)
    title = "who acts on whom" + f": the {_ARROWS} strongest" * (
        len(links) < int(found.links.sum())
    )
    ax.set(xlim=(-1.15, 1.15), ylim=(-1.15, 1.15), aspect="equal", title=title)
    ax.set_axis_off()
