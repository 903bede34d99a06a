"""The law left to itself, beside the recording: would it pass for the real thing?"""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from matplotlib.figure import FigureBase

from ..._discovery.crowd import AgentStates, Rule, links_of
from ..._discovery.forecast import forecast
from ..._discovery.tracks import seen_in, tracks_of
from ..._learning.result import Fit, FitWarning
from ..._model.boxes import Box, is_tilted
from ..._model.trajectories import Trajectories
from ..._recording.steps import lengths
from ..plots import COLOURS, panels
from ..text import with_unit

Paths = Float[np.ndarray, "M L N d"]

# The most runs, frames and sightings that are simulated: a few seconds' work.
_RUNS, _FRAMES, _SIGHTINGS = 6, 300, 40_000
# Bins of a histogram, and the share of the values at its top that it leaves out.
_BINS, _TAIL = 30, 0.01


class FreeRun(NamedTuple):
    """Both are NaN wherever either is, so that they hold the same agents."""

    recorded: Paths
    simulated: Paths
    step: float
    lag: int
    """Speeds are taken over so many frames."""
    box: Box


def free_run(fit: Fit, data: Trajectories, seed: int) -> FreeRun | None:
    """From the start of the fullest stretches. `None` if nobody is there to simulate."""
    assert fit.findings is not None
    tracks = tracks_of(data)
    back = round(fit.findings.horizon / tracks.step)
    longest = min(_FRAMES, max(2 * back, int(_SIGHTINGS / tracks.in_view)))
    frames = min(longest, max(map(len, tracks.runs)) - back - 1)

    def sightings(window: Float[np.ndarray, "L N d"]) -> int:
        return int((seen_in(window[back:]) & seen_in(window[back])[None]).sum())

    windows = []
    for run in filter(lambda run: len(run) > 2 * back, tracks.runs):
        padded = np.pad(run, ((0, frames), (0, 0), (0, 0)), constant_values=np.nan)
        starts = range(back, len(run) - back, back + frames // 4)
        options = [padded[start - back : start + frames + 1] for start in starts]
        windows += options if len(tracks.runs) == 1 else [max(options, key=sightings)]
    windows.sort(key=sightings, reverse=True)
    count = int(np.clip(_SIGHTINGS / (frames * tracks.in_view), 1, _RUNS))
    if not windows or not sightings(windows[0]):
        return None
    xs, ts = np.stack(windows[:count]), tracks.step * np.arange(-back, frames + 1)
    past = Trajectories(ts[: back + 1], xs[:, : back + 1], types=data.types, box=data.box)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        simulated = np.array(forecast(fit, past, ts[back:], key=jax.random.key(seed)).xs)
    if fit._response is None:
        # A law that holds at each instant moves the agents, and leaves out the camera.
        simulated += fit.noise * np.random.default_rng(seed).normal(size=simulated.shape)
    unseen = np.isnan(simulated + xs[:, back:])
    both = (np.where(unseen, np.nan, paths) for paths in (xs[:, back:], simulated))
    return FreeRun(next(both), next(both), tracks.step, max(1, back // 4), data.box)


def _measures(paths: Paths, run: FreeRun) -> list[Float[np.ndarray, " _"]]:
    """Speeds, distances to the nearest neighbour, and each frame's polarisation."""
    moves = paths[:, run.lag :] - paths[:, : -run.lag]
    sizes = lengths(moves)
    moving = sizes > 0
    headings = np.where(moving[..., None], moves / np.where(moving, sizes, 1)[..., None], 0)
    several = moving.sum(-1) > 1
    polarisation = lengths(headings.sum(-2))[several] / moving.sum(-1)[several]
    frames = paths.reshape(-1, *paths.shape[2:])
    scene, agent = np.nonzero(seen_in(frames))
    x = frames[scene, agent]
    crowd = AgentStates(scene, agent, 0 * agent, x, x)
    links = links_of(crowd, crowd, Rule(nearest=1), None if is_tilted(run.box) else run.box)
    return [sizes[np.isfinite(sizes)] / (run.lag * run.step), links.distance, polarisation]


def distribution_figure(
    run: FreeRun, kinds: Int[np.ndarray, " N"], units: Mapping[str, str]
) -> FigureBase:
    """Of the most numerous type."""
    most = kinds == np.bincount(kinds).argmax()
    labels = [
        with_unit("speed", "{length}/{time}", units),
        with_unit("distance to the nearest neighbour", "{length}", units),
        "polarisation (1: all head one way)",
    ]
    recorded, simulated = (
        _measures(paths[:, :, most], run) for paths in (run.recorded, run.simulated)
    )
    shown = [each for each in zip(labels, recorded, simulated, strict=True) if len(each[1])]
    axes = panels(max(1, len(shown)), (3.9, 2.8))
    for ax, (label, real, made) in zip(axes, shown, strict=False):
        top = np.quantile(np.r_[real, made], 1 - _TAIL)
        edges = np.linspace(0, 1 if label == labels[-1] else top or 1, _BINS + 1)
        shares = [np.histogram(values, edges)[0] / max(1, len(values)) for values in (real, made)]
        ax.stairs(shares[0], edges, fill=True, color="0.78", label="recorded")
        ax.stairs(shares[1], edges, color=COLOURS[0], linewidth=1.8, label="simulated")
        ax.set(xlabel=label, yticks=[], xlim=edges[[0, -1]])
    if shown:
        axes[0].legend(frameon=False)
    return axes[0].figure
