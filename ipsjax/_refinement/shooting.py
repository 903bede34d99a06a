"""Where windows start, how long they are, and which are held out."""

from typing import NamedTuple

import numpy as np

from .._learning.auto.motion import choose_derivative, diagnose, smoothed_noise
from .._learning.derivatives.stencils import along_time
from .._learning.sources import Source
from .._model.geometry import unwrap
from .._model.trajectories import Trajectories, times_by_run
from .._runtime import checks
from .._runtime.batching import ceil_div
from .loss import window_length


class Shooting(NamedTuple):
    arrays: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]
    """As in `Objective`."""
    window: int
    start_noise: float
    """The noise that is left in an estimated start."""
    train: np.ndarray
    held_out: np.ndarray


def plan_shooting(
    data: Trajectories, order: int, window: int | str | None, starts: str, holdout: float, seed: int
) -> Shooting:
    checks.one_of("starts", starts, ("auto", "observed", "smoothed"))
    ts, xs = np.asarray(times_by_run(data), float), np.asarray(data.xs, float)
    sample = Source(data).sample(2**15)
    motion = diagnose(sample)
    smoothing = None
    if starts != "observed" and motion.noise > 0:
        smoothing = choose_derivative(sample.replace(vs=None), motion, 1, 128).smoother
    smoothing = smoothing or ((5, 2) if starts == "smoothed" else None)
    first, vs, noise = xs, None, 0.0
    if smoothing is not None:
        first = along_time(ts, unwrap(xs, data.box), 0, *smoothing)
        noise = smoothed_noise(motion.noise, smoothing)
    if order == 2 and data.vs is not None:
        vs = np.asarray(data.vs, float)
    elif order == 2:
        vs = along_time(ts, unwrap(xs, data.box), 1, *(smoothing or (9,)))
    if window == "auto":
        # Under noise a window must be long enough for the motion to show.
        window = 1 if smoothing is None else max(24, 2 * smoothing[0])
    window = window_length(window, data)  # type: ignore[arg-type]

    runs, length = xs.shape[:2]
    seen = ~np.isnan(xs[..., 0])
    can_start = ~np.isnan(first[..., 0] if vs is None else first[..., 0] + vs[..., 0])
    later = np.logical_or.reduceat(seen[:, 1:], np.arange(0, length - 1, window), axis=1)
    usable = np.flatnonzero((can_start[:, :-1:window] & later).any(-1))
    if not usable.size:
        raise ValueError("`data` must have an agent that is seen twice in one window, got none.")
    per_run = ceil_div(length - 1, window)
    if runs >= 5:
        chosen = np.random.default_rng(seed).permutation(runs)[: int(np.ceil(holdout * runs))]
        held = np.isin(usable // per_run, chosen)
    else:
        held = np.arange(len(usable)) >= len(usable) - np.ceil(holdout * len(usable))
    if held.all() or not held.any():
        return Shooting((ts, xs, first, vs), window, noise, usable, usable)
    return Shooting((ts, xs, first, vs), window, noise, usable[~held], usable[held])
