"""Where a forecast starts from, and what it remembers of the agent's own past."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._recording.steps import lengths

Past = Float[np.ndarray, "n frames d"]
Vectors = Float[np.ndarray, "n d"]

LAGS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
"""Numbers of frames, each about √2 times the last."""


class Start(NamedTuple):
    """At first order, the mean of the last `lag` positions, at rest. At second order, the last
    position, with the mean velocity over the last `lag` frames."""

    order: int
    lag: int
    step: float

    def position(self, past: Past) -> Vectors:
        return past[:, -self.lag :].mean(1) if self.order == 1 else past[:, -1]

    def velocity(self, past: Past) -> Vectors:
        if self.order == 1:
            return np.zeros_like(past[:, -1])
        return _mean_velocity(past, self.lag, self.step)

    def coasted(self, past: Past, frames: int) -> Vectors:
        """Where each agent would be with no force: the baseline of this order."""
        return self.position(past) + frames * self.step * self.velocity(past)

    def lever(self, frames: int) -> float:
        """How far a steady unit force moves an agent from `coasted`.

        A mean over the past is that of its middle, so the force has acted since then.
        """
        if self.order == 1:
            return (frames + (self.lag - 1) / 2) * self.step
        return frames * (frames + self.lag) / 2 * self.step**2

    def other_lags(self, back: int) -> tuple[int, ...]:
        return tuple(lag for lag in LAGS if lag <= back and lag != self.lag)

    def memories(self, past: Past, lags: tuple[int, ...]) -> Float[np.ndarray, "n d 2*lags"]:
        """How the velocity over each lag differs from the present one: along it, and across.

        So an agent that has been braking or turning can go on doing so, and one that has
        kept its course feels nothing.
        """
        velocity = self.velocity(past)
        speed = lengths(velocity)[:, None]
        heading = velocity / np.where(speed > 0, speed, 1)
        columns = np.empty((*velocity.shape, 2 * len(lags)))
        for n, lag in enumerate(lags):
            change = _mean_velocity(past, lag, self.step) - velocity
            along = heading * np.sum(heading * change, 1, keepdims=True)
            columns[..., 2 * n] = along
            columns[..., 2 * n + 1] = change - along
        return columns


def _mean_velocity(past: Past, lag: int, step: float) -> Vectors:
    return (past[:, -1] - past[:, -1 - lag]) / (lag * step)


def slowness(velocity: Vectors, half: Float[np.ndarray, " n"] | float) -> Float[np.ndarray, " n"]:
    """1 at rest, a half at the speed `half`, and toward 0 beyond it."""
    return 1 / (1 + (lengths(velocity) / half) ** 2)


def best_start(order: int, step: float, past: Past, truth: Vectors, frames: int) -> Start:
    """The start whose baseline misses `truth`, which is so many `frames` ahead, by the least."""
    starts = [Start(order, lag, step) for lag in LAGS if lag < past.shape[1]]
    return min(starts, key=lambda start: lengths(start.coasted(past, frames) - truth).mean())
