"""What it would do to the residuals if one agent were of another type, under the same law."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .regression import FOLDS, Regression, Trial


class Moves(NamedTuple):
    """With u the change in the prediction and e the residual, in each half of the record."""

    along: Float[np.ndarray, "N 2 K"]
    """Σ e·u."""
    size: Float[np.ndarray, "N 2 K"]
    """Σ u·u."""

    def log_odds(self, trial: Trial) -> Float[np.ndarray, "N K"]:
        """Of each type against the agent's own."""
        others = np.bincount(trial.labels) - np.eye(trial.count)[trial.labels]
        odds = (2 * self.along - self.size).sum(1) / (2 * trial.dispersion) + np.log1p(others)
        return odds - np.take_along_axis(odds, trial.labels[:, None], 1)


def moves_of(regression: Regression, trial: Trial) -> Moves:
    """An agent changes both how it responds and what it does to the others."""
    labels = trial.labels
    count = trial.count
    agents, _, d = trial.residual.shape
    half = regression.fold >= FOLDS // 2
    columns = regression.columns(labels)
    change = columns.reshape(trial.residual.size, -1) @ trial.coefficients.T
    change = change.reshape(*trial.residual.shape, count)
    change -= (regression.target - trial.residual)[..., None]
    in_half = np.stack([~half, half], 1).astype(float)
    along = in_half @ np.einsum("ntdk,ntd->ntk", change, trial.residual)
    size = in_half @ np.einsum("ntdk,ntdk->ntk", change, change)
    if (items := regression.items) is None:
        return Moves(along, size)

    space = regression.pair_space
    kernels = trial.coefficients[:, : count * space.shape[1]].reshape(count, count, -1)
    pushes = items.pushes(labels, space @ kernels.swapaxes(1, 2))
    pushes -= np.take_along_axis(pushes, labels[items.sender, None], 1)
    pushes *= regression.root.ravel()[items.row // d, None]
    residual = trial.residual.ravel()[items.row]
    place = 2 * items.sender + half.ravel()[items.row // d]
    for l, push in enumerate(pushes.T):
        along[..., l] += np.bincount(place, push * residual, 2 * agents).reshape(agents, 2)
        size[..., l] += np.bincount(place, push**2, 2 * agents).reshape(agents, 2)
    return Moves(along, size)


def spreads(trial: Trial, moves: Moves) -> tuple[Float[np.ndarray, "K K"], ...]:
    """How much the agents of two types differ among themselves, and its standard error.

    Each agent has a place on the line from one type's law, at 0, to the other's, at 1. This is
    the variance of those places within a type. It is taken between the two halves of the record,
    so that noise adds nothing to it.
    """
    member = np.eye(trial.count)[trial.labels].T

    def of_pairs(values: Float[np.ndarray, "N K"]) -> Float[np.ndarray, "K K"]:
        return member @ values + (member @ values).T

    def over(top: Float[np.ndarray, "*n"], bottom: Float[np.ndarray, "*n"]) -> np.ndarray:
        return top / np.where(bottom > 0, bottom, np.inf)

    weight = moves.size.prod(1)
    places = over(moves.along, moves.size)
    # The noise shows in how far an agent's two places lie apart.
    scatter = (places[:, 0] - places[:, 1]) ** 2 * over(weight, moves.size.sum(1))
    noise = over(of_pairs(scatter), of_pairs((weight > 0).astype(float)))
    scale = of_pairs(weight)
    return over(of_pairs(moves.along.prod(1)), scale), over(noise, np.sqrt(scale))
