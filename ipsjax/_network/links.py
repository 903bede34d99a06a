"""How uncertain each weight is, and which stand out from zero."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import stdtrit

from .._pairwise.items import Items
from .._types.regression import whitening_of
from .alternation import Receiver, State, receivers

# Stretches of an agent's record that are left out in turn.
_STRETCHES = 32
# With fewer runs than this, each is cut into stretches, or no t-test would have any power.
_FEWEST_RUNS = 8
# The chance that any link at all is called real when it is not.
_FALSE_ALARM = 0.01
# A sender that accounts for under this share of the rates may only make up for the error of the
# splines and the differences, which is the same in every stretch.
_RESOLUTION = 1e-3


def links_of(
    items: Items, state: State, is_random: bool
) -> tuple[Bool[np.ndarray, "N N"], Float[np.ndarray, "N N"]]:
    """By one-sided t-tests, with Bonferroni's allowance for their number.

    Also the standard errors, with every sender free. That of a pair that never meets is infinite.
    """
    errors = np.full(state.weights.shape, np.inf)
    freedom = np.ones((len(state.weights), 1))
    mean_square = state.trial.total / state.regression.rows
    for receiver in receivers(items, state):
        stretches = _stretches(receiver.run, is_random)
        if receiver.target.size > len(receiver.senders) and len(stretches) > 1:
            freedom[receiver.number] = len(stretches) - 1
            errors[receiver.number, receiver.senders] = _jackknifed(
                receiver, stretches, mean_square
            )
    tests = max(1, int(np.isfinite(errors).sum()))
    links = state.weights > stdtrit(freedom, 1 - _FALSE_ALARM / tests) * errors
    np.fill_diagonal(errors, 0)
    return links, errors


def _stretches(run: Int[np.ndarray, " T"], is_random: bool) -> list[Int[np.ndarray, " _"]]:
    """Of windows. Without kicks a residual lasts through a run, so runs are kept whole."""
    runs = np.unique(run)
    if is_random or len(runs) < _FEWEST_RUNS:
        return np.array_split(np.arange(len(run)), min(_STRETCHES, len(run)))
    groups = np.array_split(runs, min(_STRETCHES, len(runs)))
    return [np.flatnonzero(np.isin(run, group)) for group in groups]


def _jackknifed(
    receiver: Receiver, stretches: list[Int[np.ndarray, " _"]], mean_square: float
) -> Float[np.ndarray, " n"]:
    _, senders, pushes, target, _ = receiver
    columns = pushes.reshape(target.size, -1)
    matrix = columns.T @ columns
    vector = target.ravel() @ columns
    whitening = whitening_of(matrix)
    whitened = (columns @ whitening.T).reshape(pushes.shape)
    residual = target - whitened @ (whitening @ vector)
    shifts = []
    for windows in stretches:
        own = whitened[windows].reshape(-1, len(senders))
        # It is singular if a sender is met in this stretch alone.
        rest = (1 + 1e-9) * np.eye(len(senders)) - own.T @ own
        shifts.append(np.linalg.solve(rest, residual[windows].ravel() @ own) @ whitening)
    lasting = (len(stretches) - 1) * np.var(shifts, 0)
    white = np.sum(residual**2) / (target.size - len(senders)) * np.sum(whitening**2, 0)
    floor = _RESOLUTION**2 * mean_square * target.size / np.diag(matrix)
    return np.sqrt(np.maximum(lasting, white) + floor)
