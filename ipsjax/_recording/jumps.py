"""Steps of a track that its other steps cannot account for.

Each step's velocity is compared with the median of the steps round it (Hampel's filter). A
median follows any steady change exactly, so neither a sharp turn nor a collision counts. Where
a cubic through those steps fits them better, as on a fast smooth curve, it is used instead. A
stray point makes two jumps, out and back, and a swap makes one in each of two tracks.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtri

from .._model.geometry import minimum_image
from .._runtime.precision import is_known
from .steps import Box, lengths

# Steps on each side that give the median. It then bears four wrong steps: two stray points.
_REACH = 4
# A jump is so many times the median departure of the steps round it.
_LOCAL = 5
# That median counts as at most so many times the third smallest, which on a smooth path is half
# of it.
_FLICKER = 10
# And noise like that of the whole recording gives one so large this rarely.
_CHANCE = 1e-6
# A step's departure from the median, over that from the mean of the next two steps: between
# 0.63, for white noise, and 0.82, for a random walk.
_DEPARTURE = 0.75
# Nothing under this share of its own step, or of a typical one, is a jump, however smooth the
# paths are.
_SMALLEST = 0.02
# Steps that differ by less than this share are equal but for the rounding of their times.
_EVEN = 1e-9


class Tracks(NamedTuple):
    """Every sighting, track after track and in order of time."""

    run: Int[np.ndarray, " n"]
    agent: Int[np.ndarray, " n"]
    snapshot: Int[np.ndarray, " n"]
    t: Float[np.ndarray, " n"]
    x: Float[np.ndarray, "n d"]
    first: Int[np.ndarray, " n"]
    """The first sighting of the same track."""
    last: Int[np.ndarray, " n"]

    @staticmethod
    def of(ts: Float[np.ndarray, "M L"], xs: Float[np.ndarray, "M L N d"]) -> "Tracks":
        seen = is_known(xs).swapaxes(1, 2)
        run, agent, snapshot = np.nonzero(seen)
        counts = seen.sum(-1).ravel()
        ends = np.cumsum(counts)
        first, last = (ends - counts).repeat(counts), (ends - 1).repeat(counts)
        x = xs.reshape(-1, xs.shape[3]).take(
            (run * xs.shape[1] + snapshot) * xs.shape[2] + agent, 0
        )
        return Tracks(run, agent, snapshot, ts[run, snapshot], x, first, last)


class Jumps(NamedTuple):
    """Each is the step from sighting `start` to the next."""

    start: Int[np.ndarray, " j"]
    size: Float[np.ndarray, "j d"]
    """The part of the step that the expected `velocity` does not account for."""
    velocity: Float[np.ndarray, "j d"]
    limit: Float[np.ndarray, " j"]
    """The largest size that would not have been a jump."""


def _median(values: np.ndarray) -> float:
    """Of those above 0: exact zeros are agents at rest."""
    values = values[values > 0]
    return float(np.median(values)) if values.size else 0.0


def _by_cubic(
    times: Float[np.ndarray, "j w"], steps: Float[np.ndarray, "j w"], u: Float[np.ndarray, "d j w"]
) -> tuple[Float[np.ndarray, "j d"], Float[np.ndarray, " j"]]:
    """The mean velocity over the step at time 0, from the others, and the size of its error."""
    # Most windows are even and centred, and share one regression.
    slots = np.arange(-_REACH, _REACH + 1.0)[None]
    step = steps[:, _REACH, None]
    uneven = np.flatnonzero(lengths(times / step - slots) + lengths(steps / step - 1) > _EVEN)
    predictor, residual, spread = _regressions(slots, np.ones_like(slots))
    velocity = (u @ predictor[0]).T
    left = u @ residual[0].T
    squares = np.einsum("djw,djw->j", left, left) * spread
    predictor, residual, spread = _regressions(times[uneven], steps[uneven])
    velocity[uneven] = np.einsum("djw,jw->jd", u[:, uneven], predictor)
    squares[uneven] = np.sum((residual @ u[:, uneven].transpose(1, 2, 0)) ** 2, (1, 2)) * spread
    return velocity, np.sqrt(squares)


def _regressions(
    times: Float[np.ndarray, "j w"], steps: Float[np.ndarray, "j w"]
) -> tuple[Float[np.ndarray, "j w"], Float[np.ndarray, "j w w"], Float[np.ndarray, " j"]]:
    """What takes a window to the prediction, and to the residuals; and what takes their squares
    to the prediction's squared error."""
    others = (times != 0)[..., None]
    t, h = (a / np.abs(times).max(1, keepdims=True) for a in (times, steps))
    # The mean of each power over a step, which over a gap is not its value in the middle.
    means = np.stack([np.ones_like(t), t, t**2 + h**2 / 12, t**3 + t * h**2 / 4], -1)
    powers, own = means * others, means[np.arange(len(t)), others[..., 0].argmin(1), None]
    # The ridge is for windows that repeat their steps, whose answer is not used.
    inverse = np.linalg.inv(powers.swapaxes(1, 2) @ powers + 1e-12 * np.eye(4))
    solver = inverse @ powers.swapaxes(1, 2)
    residual = np.eye(times.shape[1]) * others - powers @ solver
    freedom = times.shape[1] - 1 - 4
    leverage = np.sum(own @ inverse * own, (1, 2))
    return (own @ solver)[:, 0], residual, (1 + leverage) / freedom


def find_jumps(tracks: Tracks, box: Box) -> Jumps:
    d = tracks.x.shape[1]
    within = tracks.first[1:] == tracks.first[:-1]
    dt = np.where(within, np.diff(tracks.t), np.nan)
    u = minimum_image(np.diff(tracks.x, axis=0), box, -1) / dt[:, None]
    usual = _median(dt)
    # Only a step that differs from a neighbour can be a jump, so few need a median.
    changes = lengths(np.diff(u, axis=0)) * usual
    bends = lengths(u[1:-1] - (u[2:] + u[:-2]) / 2) * usual
    rare = np.sqrt(chdtri(d, _CHANCE) / chdtri(d, 0.5))
    floor = max(_DEPARTURE * rare * _median(bends), _SMALLEST * _median(lengths(u)) * usual)
    padded = np.r_[np.nan, changes, np.nan]
    long_enough = (tracks.last - tracks.first)[:-1] > _REACH
    start = np.flatnonzero(
        long_enough & (np.fmax(padded[1:], padded[:-1]) * dt > floor * usual / 2)
    )

    low, high = tracks.first[start], tracks.last[start] - 1
    begin = np.clip(start - _REACH, low, np.maximum(low, high - 2 * _REACH))
    around = begin[:, None] + np.arange(2 * _REACH + 1)
    # In a short track the window wraps round, which repeats some steps.
    short = high - low < 2 * _REACH
    around[short] = low[short, None] + np.arange(2 * _REACH + 1) % (high - low + 1)[short, None]
    windows = u.T.take(around, 1)
    velocity = np.sort(windows)[..., _REACH].T
    departures = windows - velocity.T[..., None]
    departures = np.sqrt(np.sort(np.einsum("djw,djw->jw", departures, departures)))
    scatter = departures[:, _REACH]
    # Strays that alternate with good points spoil most steps, but as many out as back.
    flickers = (_FLICKER * departures[:, 2] < scatter) & ~short
    scatter = np.where(flickers, _FLICKER * departures[:, 2], scatter)
    middles = (tracks.t[1:] + tracks.t[:-1]) / 2
    curved, left = _by_cubic(middles[around] - middles[start, None], dt[around], windows)
    better = (left < scatter) & ~short
    velocity, scatter = np.where(better[:, None], curved, velocity), np.where(better, left, scatter)
    size = (u[start] - velocity) * dt[start, None]
    limit = np.maximum(_LOCAL * scatter * dt[start], floor * np.sqrt(dt[start] / usual))
    limit = np.maximum(limit, _SMALLEST * lengths(velocity) * dt[start])
    jumped = lengths(size) > limit
    return Jumps(start[jumped], size[jumped], velocity[jumped], limit[jumped])
