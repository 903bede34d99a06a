"""Alternating least squares: the weights for given kernels, then the kernels for those weights.

The method is Lang, Wang, Lu and Maggioni's (2024).
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.optimize import nnls

from .._pairwise.items import Items
from .._types.regression import Regression, Trial, whitening_of

# The rounds end when one lowers the error by less than this share, or after so many.
_STILL = 1e-4
_ROUNDS = 100


class State(NamedTuple):
    """Weights, and the law that fits best under them."""

    weights: Float[np.ndarray, "N N"]
    regression: Regression
    trial: Trial

    @property
    def labels(self) -> Int[np.ndarray, " N"]:
        return self.trial.labels


class Receiver(NamedTuple):
    """One agent's regression on the pushes of its n senders, under the present kernels."""

    number: int
    senders: Int[np.ndarray, " n"]
    pushes: Float[np.ndarray, "T d n"]
    target: Float[np.ndarray, "T d"]
    """Less the agent's own forces."""
    run: Int[np.ndarray, " T"]


def state_of(items: Items, regression: Regression, weights: Float[np.ndarray, "N N"]) -> State:
    design = dataclasses.replace(regression.design, pooled=items.weighted(weights))
    regression = dataclasses.replace(regression, design=design)
    return State(weights, regression, regression.fit(np.zeros(len(weights), int)))


def receivers(items: Items, state: State) -> Iterator[Receiver]:
    """Those that anybody pushes, with only the windows in which they are seen."""
    weights, regression, trial = state
    space = regression.pair_space
    kernels = space @ trial.coefficients[0, : space.shape[1]]
    pushes = items.pushes(state.labels, kernels[None, :, None])[:, 0]
    _, windows, d = trial.residual.shape
    starts = np.searchsorted(items.receiver, np.arange(len(weights) + 1))
    for i, seen in enumerate(regression.design.seen):
        span = slice(starts[i], starts[i + 1])
        dense = np.zeros((windows * d, len(weights)))
        dense[items.row[span] - i * windows * d, items.sender[span]] = pushes[span]
        dense = (dense.reshape(windows, d, -1) * regression.root[i, :, None, None])[seen]
        if len(senders := np.flatnonzero(dense.any((0, 1)))):
            target = trial.residual[i, seen] + dense @ weights[i]
            yield Receiver(i, senders, dense[..., senders], target, regression.design.run[seen])


def alternated(items: Items, state: State, allowed: Bool[np.ndarray, "N N"]) -> State:
    """Weights that are not `allowed` are 0. The rest have a mean of 1, where they are positive."""
    error = np.inf
    for _ in range(_ROUNDS):
        weights = np.zeros_like(state.weights)
        for i, senders, pushes, target, _ in receivers(items, state):
            if (free := allowed[i, senders]).any():
                columns = pushes[..., free].reshape(target.size, -1)
                weights[i, senders[free]] = _non_negative(columns, target.ravel())
        if not weights.any():
            break
        state = state_of(items, state.regression, weights / weights[weights > 0].mean())
        if state.trial.error > (1 - _STILL) * error:
            break
        error = state.trial.error
    return state


def error_in_other_runs(items: Items, state: State) -> float:
    """The squared residuals in every other run, under weights that are learned from the rest."""
    error = float(np.sum(state.trial.residual**2))
    for i, senders, pushes, target, run in receivers(items, state):
        is_odd = np.unique(run, return_inverse=True)[1] % 2 == 1
        for held in (is_odd, ~is_odd) if is_odd.any() else ():
            met = pushes[~held].any((0, 1))
            weights = np.zeros(len(senders))
            if met.any():
                columns = pushes[~held][..., met].reshape(-1, met.sum())
                weights[met] = _non_negative(columns, target[~held].ravel())
            both = pushes[held] @ np.stack([weights, state.weights[i, senders]], 1)
            error += float(np.sum((target[held, :, None] - both) ** 2, (0, 1)) @ [1, -1])
    return error


def _non_negative(
    columns: Float[np.ndarray, "rows n"], target: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, " n"]:
    """Solved on a square root of the normal matrix, which is small."""
    matrix = columns.T @ columns
    whitening = whitening_of(matrix)
    scale = np.sqrt(np.diag(matrix))
    size = np.linalg.norm(target) or 1.0
    system = whitening @ matrix / scale
    return (
        nnls(system, whitening @ (target @ columns) / size, maxiter=30 * len(scale))[0]
        * size
        / scale
    )
