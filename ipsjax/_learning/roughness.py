"""How rough a curve is: the differences that both `fit` and `refine` penalise."""

from typing import TypeGuard

import numpy as np
import scipy.sparse
from jaxtyping import Float

from .._model.bases.base import Basis
from .._model.bases.bspline import BSpline

# The order that is penalised by default. It leaves a parabola alone.
ORDER = 3


def is_smooth(basis: Basis | None) -> TypeGuard[BSpline]:
    return isinstance(basis, BSpline) and basis.degree > 0


def differences(points: Float[np.ndarray, " n"], order: int) -> scipy.sparse.csr_array:
    """The matrix that takes values at `points` to their differences of this order.

    They are divided differences, so a polynomial of lower degree gives 0 at any spacing. At
    even spacing they are the plain ones, such as 1, −2, 1.
    """
    rows = max(0, len(points) - order)
    spacing = np.ptp(points) / max(1, len(points) - 1)
    weights = np.ones((len(points), 1))
    for n in range(1, order + 1):
        wider = np.zeros((max(0, len(points) - n), n + 1))
        wider[:, 1:] += weights[1:]
        wider[:, :-1] -= weights[:-1]
        weights = wider * (n * spacing / (points[n:] - points[:-n]))[:, None]
    columns = np.add.outer(np.arange(rows), np.arange(order + 1))
    starts = (order + 1) * np.arange(rows + 1)
    return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), starts), (rows, len(points)))
