"""Finite differences of any order of accuracy."""

import equinox as eqx
import numpy as np

from ..._model.trajectories import Trajectories
from ..._runtime import checks
from ..._runtime.precision import AnyArray, is_known, namespace
from ..rows import Rows
from .base import AbstractDerivative, precise_paths
from .stencils import along_time, stretches


class FiniteDifference(AbstractDerivative):
    """The derivative of the polynomial through `points` snapshots, at any spacing.

    Centred where it can be, and one-sided at the ends of a track.

    Args:
        points: From 3 to 15. The error falls as the time step to the power `points − 1`.
        tolerance: If given, a row's weight is 1 / (1 + (e / tolerance)²), where e is how
            much its derivative changes with two points fewer. That discounts the moments
            at which the sampling does not resolve the motion.
    """

    points: int = eqx.field(static=True)
    tolerance: float | None = eqx.field(static=True)

    def __init__(self, points: int = 7, *, tolerance: float | None = None) -> None:
        self.points = checks.whole_number("points", points, 3, 15)
        self.tolerance = None if tolerance is None else checks.positive("tolerance", tolerance)

    def rows(self, data: Trajectories, order: int) -> Rows:
        ts, xs = precise_paths(data, order)
        vs = None
        if order == 2:
            vs = along_time(ts, xs, 1, self.points) if data.vs is None else data.vs
        rates, weight = self._rates(data, order, self.points), None
        if self.tolerance is not None:
            doubts = self.doubts(data, order, rates) + self._of_short_stretches(data, order, rates)
            xp = namespace(doubts)
            weight = 1 / (1 + xp.nan_to_num(doubts) / self.tolerance**2)
            weight = xp.where(xp.isnan(doubts), np.nan, weight)
        return Rows(ts, data.xs, vs, rates, weight)

    def _rates(self, data: Trajectories, order: int, points: int) -> AnyArray:
        ts, xs = precise_paths(data, order)
        if order == 2 and data.vs is not None:
            return along_time(ts, data.vs, 1, points)
        return along_time(ts, xs, order, points)

    def doubts(self, data: Trajectories, order: int, rates: AnyArray) -> AnyArray:
        """The squared change in each of `rates` when the stencil is two points shorter."""
        return self._changes(data, order, rates, self._fewer(data, order))

    def _fewer(self, data: Trajectories, order: int) -> int:
        return max(order + 1, min(self.points, data.xs.shape[1]) - 2)

    def _changes(self, data: Trajectories, order: int, rates: AnyArray, points: int) -> AnyArray:
        change = rates - self._rates(data, order, points)
        xp = namespace(change)
        # Masked before it is squared, or NaN would reach the gradients.
        known = is_known(change)
        change = xp.where(known[..., None], change, 0)
        return xp.where(known, xp.einsum("...d,...d->...", change, change), np.nan)

    def _of_short_stretches(
        self, data: Trajectories, order: int, rates: AnyArray
    ) -> AnyArray | float:
        """A stretch that cuts both stencils to one length shows no doubt, yet deserves most.

        It is given that of the shortest stencil: its own, or else the mean of the others'.
        """
        xp = namespace(rates)
        seen = ~xp.isnan(rates[..., 0])
        if xp is np and seen.all():
            return 0.0
        begin, end = stretches(seen)
        short = seen & ~seen.all() & (end - begin <= self._fewer(data, order))
        if xp is np and not short.any():
            return 0.0
        longer = end - begin > order + 1
        changes = xp.where(longer, self._changes(data, order, rates, order + 1), 0)
        mean = changes.sum() / longer.sum(dtype=changes.dtype).clip(1)
        return xp.where(short, xp.where(longer, changes, mean), 0)

    def describe(self) -> str:
        text = f"{self.points}-point differences"
        if self.tolerance is not None:
            text += f"; a rate counts less if its likely error is over {self.tolerance:.2g}"
        return text
