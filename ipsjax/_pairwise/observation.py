"""From a recording to rates, and the windows of time over which they are averaged."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._learning.assembly.planning import make_resources
from .._learning.auto.motion import Motion, choose_smoothing, diagnose
from .._learning.derivatives.base import AbstractDerivative, concrete_paths
from .._learning.derivatives.differences import FiniteDifference
from .._learning.derivatives.evidence import rows_for
from .._learning.derivatives.forward import ForwardDifference
from .._learning.derivatives.given import Given
from .._learning.derivatives.names import has_rates
from .._learning.derivatives.weak import WeakForm
from .._learning.layout import Layout
from .._learning.mending import Mending, mended
from .._learning.rows import Rows, predicted_rates
from .._learning.sources import Source
from .._learning.stages.shapes import with_shapes
from .._model.recorded_space import followed
from .._model.trajectories import Trajectories, times_by_run
from .._runtime import checks
from .._runtime.modules import with_fields
from .._runtime.precision import is_traced, to_numpy

# Runs, snapshots and agents on which the kind of motion is judged, at most.
_JUDGED = np.s_[:16, :512, :32]
# Windows are widened until noise is this share of the mean squared rate: 3% of its size.
_QUIET = 1e-3
# Each width is about 1.5 times the last. Wider windows would average the forces away.
_WIDTHS = (3, 5, 7, 11, 15, 23, 31, 47, 63, 95, 127)
_WIDEST_CLEAN = 31
# A recording must hold so many windows end to end, or there is nothing to compare.
_FEWEST_WINDOWS = 8
# `diagnose` needs 13 snapshots to see kicks, and a few more for a steady median.
_FEWEST_JUDGED = 24
# Sightings from which a wall's shape or a blind angle is found.
_SHAPED = 2**16


class Recording(NamedTuple):
    """Mended data of one type, and their kind of motion."""

    data: Trajectories
    motion: Motion
    stride: int
    """Every so-manyth snapshot is enough, since noise hides the kicks between nearer ones."""

    @property
    def is_random(self) -> bool:
        return self.motion.diffusive or self.motion.kicked


class Observation(NamedTuple):
    rows: Rows
    """The target is less the known forces."""
    taper: Float[np.ndarray, " W"]
    """The weight of each row in a window."""
    noise_share: float
    """Of a window's mean squared rate, what noise in the positions accounts for."""
    is_random: bool
    scheme: AbstractDerivative


def recording_of(data: Trajectories, caller: str) -> Recording:
    checks.instance("data", data, Trajectories, "Trajectories, such as `read` returns")
    if is_traced(data):
        raise TypeError(f"`{caller}` needs concrete arrays. Call it outside jit, vmap and grad.")
    data = to_numpy(data).replace(types=None)
    doubles = {name: getattr(data, name) for name in ("ts", "xs", "vs", "accs")}
    doubles = {name: np.asarray(a, float) for name, a in doubles.items() if a is not None}
    if data.xs.shape[2] < 2:
        raise ValueError(f"`{caller}` needs at least 2 agents, got 1.")
    data, _ = mended(followed(with_fields(data, **doubles)), Mending())
    excerpt = _excerpt(data)
    motion = coarse = diagnose(excerpt)
    stride = 1
    # Localisation noise hides thermal motion at short lags.
    while coarse.noise and excerpt.xs.shape[1] >= 2 * stride * _FEWEST_JUDGED:
        stride *= 2
        coarse = diagnose(_strided(excerpt, stride))
        if coarse.diffusive or coarse.kicked:
            return Recording(data, coarse._replace(noise=motion.noise), stride)
    return Recording(data, motion, 1)


def _excerpt(data: Trajectories) -> Trajectories:
    """Of the agents that are seen most; ties go by place, so their order does not matter."""
    runs, times, agents = _JUDGED
    xs = data.xs[runs, times]
    seen = np.isfinite(xs[..., 0]).sum((0, 1))
    ranked = np.lexsort((np.nansum(xs[..., 0], (0, 1)), -seen))
    spaced = ranked[: np.count_nonzero(2 * seen >= seen.max())]
    spaced = spaced[:: max(1, len(spaced) // agents.stop)]
    return Trajectories(times_by_run(data)[runs, times], xs[:, :, spaced], box=data.box)


def _strided(data: Trajectories, stride: int) -> Trajectories:
    arrays = {name: getattr(data, name) for name in ("xs", "vs", "accs")}
    arrays = {name: a[:, ::stride] for name, a in arrays.items() if a is not None}
    attributes = {name: a[:, ::stride] if a.ndim == 3 else a for name, a in data.attributes.items()}
    return with_fields(data, ts=data.ts[..., ::stride], attributes=attributes, **arrays)


def observe(
    recording: Recording, layout: Layout, stochastic: bool | None, enough: int
) -> tuple[Layout, Observation]:
    """The layout comes back with its shapes settled, such as a wall's.

    `enough` is the number of windows of each agent that will be used.
    """
    data = recording.data
    order = layout.order
    is_random = recording.is_random if stochastic is None else stochastic
    taper = np.ones(1)
    noise_share = 0.0
    scheme: AbstractDerivative = FiniteDifference(3 + 2 * order)
    if has_rates(data, order):
        scheme = Given()
    elif is_random:
        # A symmetric scheme shares its kicks with the features, which cancels the drift.
        scheme = ForwardDifference()
        data = _strided(data, recording.stride)
    elif recording.motion.noise:
        excerpt = _excerpt(data)
        taper, noise_share = _quietest_taper(excerpt, recording.motion, order)
        scheme = WeakForm(smoothing=choose_smoothing(excerpt))
    else:
        taper = _taper(_covering_width(data, enough), order)
    if not all(component.is_settled for component in layout.components):
        sample = Source(data, distributed=False).sample(_SHAPED)
        layout = with_shapes(
            layout, scheme, sample, make_resources(None, None, None, "double", None)
        )
    rows = to_numpy(rows_for(layout, scheme, data)._replace(weight=None))
    if isinstance(scheme, ForwardDifference) and rows.xs.shape[1] > _FEWEST_WINDOWS:
        # A rate shares its noise with the snapshots that it is taken from, and so looks like a
        # pull toward everyone. Earlier snapshots share none.
        earlier = jax.tree.map(lambda a: a[:, :-order], rows)
        rows = earlier._replace(target=rows.target[:, order:])
    if layout.has_known_part:
        known = predicted_rates(layout.known(), layout.geometry, rows.snapshots)
        rows = rows._replace(target=rows.target - known)
    return layout, Observation(to_numpy(rows), taper, noise_share, is_random, scheme)


def _taper(width: int, order: int) -> Float[np.ndarray, " W"]:
    """It starts and ends level, so that the noise of neighbouring rates cancels."""
    bump = np.sin(np.pi * np.arange(1, width + 1) / (width + 1)) ** (1 + order)
    return bump / bump.sum()


def _covering_width(data: Trajectories, windows: int) -> int:
    """That at which so many windows use all the data.

    An animal's jitter is not white, and so is not diagnosed as noise. Averaging still removes it.
    """
    seen = np.isfinite(data.xs[..., 0])
    tracks = np.count_nonzero(seen[:, 0]) + np.count_nonzero(seen[:, 1:] & ~seen[:, :-1])
    widest = min(2 * np.median(seen.sum((0, 1))) / windows, seen.sum() / tracks / _FEWEST_WINDOWS)
    return max((width for width in _WIDTHS if width <= min(widest, _WIDEST_CLEAN)), default=1)


def _quietest_taper(
    excerpt: Trajectories, motion: Motion, order: int
) -> tuple[Float[np.ndarray, " W"], float]:
    """The narrowest bump under which the noise is small, or else the most telling one."""
    ts, xs = concrete_paths(excerpt, order)
    runs, length = xs.shape[:2]
    rates = xs
    for _ in range(order):
        rates = np.diff(rates, axis=1) / np.diff(ts)[..., None, None]
        ts = (ts[:, 1:] + ts[:, :-1]) / 2
    widest = min(length - order, runs * length // _FEWEST_WINDOWS)
    best = (-np.inf, np.ones(1), 1.0)
    for width in (w for w in _WIDTHS if w <= widest):
        taper = _taper(width, order)
        windows = np.lib.stride_tricks.sliding_window_view(rates, width, 1)
        squares = np.square(windows[:, :: width // 2] @ taper)
        if not np.isfinite(squares).any():
            break
        gain = np.sum(np.diff(np.pad(taper, order), order) ** 2) / motion.step ** (2 * order)
        share = min(1.0, gain * motion.noise**2 / np.nanmean(squares))
        if share < _QUIET:
            return taper, share
        # Wider windows are fewer, and those that meet a gap are lost.
        information = (1 / share - 1) / width * np.isfinite(squares).mean()
        if information > best[0]:
            best = (information, taper, share)
    return best[1:]
