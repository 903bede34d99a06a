"""How uncertain each weight is, and which stand out from zero."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import stdtrit

from .._pairwise.items import Items
from .._types.regression import whitening_of
from .alternation import Receiver, State, receivers

# Stretches of an agent's record that are left out in turn.
_STRETCHES = 32
# The chance that any link at all is called real when it is not.
_FALSE_ALARM = 0.01
# A sender that accounts for under this share of the rates may only make up for the error of the
# splines and the differences, which is the same in every stretch.
_RESOLUTION = 1e-3


def errors_of(items: Items, state: State) -> Float[np.ndarray, "N N"]:
    """Standard errors, with every sender free. They are infinite for a pair that never meets."""
    errors = np.full(state.weights.shape, np.inf)
    np.fill_diagonal(errors, 0)
    mean_square = state.trial.total / state.regression.rows
    for receiver in receivers(items, state):
        errors[receiver.number, receiver.senders] = _jackknifed(receiver, mean_square)
    return errors


def _jackknifed(receiver: Receiver, mean_square: float) -> Float[np.ndarray, " n"]:
    """A residual lasts from one window to the next, so whole stretches are left out."""
    _, senders, pushes, target = receiver
    if target.size <= len(senders) or len(target) < 2:
        return np.full(len(senders), np.inf)
    columns = pushes.reshape(target.size, -1)
    matrix, vector = columns.T @ columns, target.ravel() @ columns
    whitening = whitening_of(matrix)
    columns = columns @ whitening.T
    residual = target.ravel() - columns @ (whitening @ vector)
    count, shifts = min(_STRETCHES, len(target)), []
    for rows in np.array_split(np.arange(target.size).reshape(target.shape), count):
        own = columns[rows.ravel()]
        rest = (1 + 1e-9) * np.eye(len(senders)) - own.T @ own
        shifts.append(np.linalg.solve(rest, residual[rows.ravel()] @ own) @ whitening)
    lasting = (count - 1) * np.var(shifts, 0)
    white = residual @ residual / (target.size - len(senders)) * np.sum(whitening**2, 0)
    floor = _RESOLUTION**2 * mean_square * target.size / np.diag(matrix)
    return np.sqrt(np.maximum(lasting, white) + floor)


def standing_out(
    weights: Float[np.ndarray, "N N"], errors: Float[np.ndarray, "N N"]
) -> Bool[np.ndarray, "N N"]:
    """By one-sided t-tests, with Bonferroni's allowance for their number."""
    tests = max(1, np.count_nonzero(np.isfinite(errors) & (errors > 0)))
    return weights > stdtrit(_STRETCHES - 1, 1 - _FALSE_ALARM / tests) * errors
