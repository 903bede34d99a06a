"""The filter as a way to turn positions into rows."""

import dataclasses

import equinox as eqx
import numpy as np

from ..._model.geometry import Geometry
from ..._model.recorded_space import shrinkage
from ..._model.systems import AbstractSystem
from ..._model.trajectories import Trajectories, times_by_run
from ..derivatives.base import AbstractDerivative
from ..repairs import FILLED
from ..rows import Rows
from .gains import Levels
from .levels import (
    Score,
    first_levels,
    followed,
    followed_with_room,
    likeliest,
    score_of,
    with_response,
)
from .tracking import Run


def runs_in(data: Trajectories) -> Run:
    """`data`'s attributes must be as `for_terms` leaves them."""
    attributes = dict(data.attributes)
    filled = attributes.pop(FILLED, np.zeros(data.xs.shape[:3]))
    return Run(np.asarray(times_by_run(data)), data.xs, filled <= 0, attributes)


def filter_geometry(geometry: Geometry, data: Trajectories) -> Geometry:
    """With neighbour lists even for a small crowd: the filter's cost is all in its pairs."""
    return geometry.with_grid(data.xs, shrinkage=shrinkage(data), fewest_agents=0)


class Filtered(AbstractDerivative):
    """The innovations under a `law`. Regressing them gives one step of Gauss-Newton for it.

    A change in the law changes each prediction, and through the filter the later ones too. Each
    row carries that recursion, and assembly applies it to the features, from the start of each
    `window`. Cutting it short there costs a little precision, and no bias.
    """

    law: AbstractSystem
    levels: Levels
    geometry: Geometry = eqx.field(static=True)
    window: int = eqx.field(static=True)
    noise_is_known: bool = eqx.field(static=True)

    @staticmethod
    def start(
        law: AbstractSystem,
        geometry: Geometry,
        window: int,
        sample: Trajectories,
        noise: float | None,
    ) -> "Filtered":
        levels = first_levels(runs_in(sample), law, noise)
        return Filtered(law, levels, geometry, window, noise is not None).under(law, sample)[0]

    def under(self, law: AbstractSystem, sample: Trajectories) -> tuple["Filtered", Score]:
        """With another law, and the levels that suit it in `sample`."""
        runs = runs_in(sample)
        (_, pushed, _), geometry = followed_with_room(law, self.geometry, self.levels, runs)
        levels = with_response(self.levels, pushed, law)
        levels, score = likeliest(law, levels, runs, pushed, self.noise_is_known)
        return dataclasses.replace(self, law=law, levels=levels, geometry=geometry), score

    def score(self, data: Trajectories) -> Score:
        runs = runs_in(data)
        return score_of(
            self.law, self.levels, runs, followed(self.law, self.geometry, self.levels, runs)[1]
        )

    def noise_left(self, data: Trajectories) -> float:
        """The localisation noise that is left in a typical filtered position."""
        gains = followed(self.law, self.geometry, self.levels, runs_in(data))[2]
        kept = gains.gain[..., 0][gains.counted]
        return float(np.sqrt(np.median(kept) * self.levels.variance)) if kept.size else 0.0

    def rows(self, data: Trajectories, order: int) -> Rows:
        runs = runs_in(data)
        innovation, pushed, gains = followed(self.law, self.geometry, self.levels, runs)
        push = np.broadcast_to(gains.push[:, :, None], gains.gain.shape)
        # An agent that appears takes its position as it is seen, whatever the law.
        kept = np.eye(order) - gains.gain[..., None] * np.eye(order)[0]
        kept *= ~gains.starts[..., None, None]
        return Rows(
            runs.ts[:, :-1] + self.levels.continuous * np.diff(runs.ts) / 2,
            pushed.middle[:, :, 0],
            pushed.middle[:, :, 1] if order == 2 else None,
            np.where(gains.counted[..., None], innovation, np.nan),
            1 / gains.variance,
            recursion=np.concatenate([gains.transition, kept, push[..., None]], -1),
        )

    def pointwise(self, data: Trajectories, order: int) -> Rows:
        """Rows that stand alone: each innovation as the force that would have caused it."""
        rows = self.rows(data, order)
        push = rows.recursion[..., 0, -1]  # type: ignore[index]
        weight = rows.weight * push**2  # type: ignore[operator]
        return rows._replace(target=rows.target / push[..., None], weight=weight, recursion=None)

    def modes(self, order: int) -> np.ndarray:
        return np.eye(self.window)

    def describe(self) -> str:
        text = "a filter, which predicts each snapshot from the earlier ones"
        if not self.levels.continuous:
            text += "; by one Euler step, since the kicks show no motion in between"
        return text
