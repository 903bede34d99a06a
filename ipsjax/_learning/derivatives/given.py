"""Rates that came with the data."""

import equinox as eqx

from ..._model.trajectories import Trajectories, times_by_run
from ..rows import Rows
from .base import AbstractDerivative


class Given(AbstractDerivative):
    """`vs`, or `accs` at second order. `smoothing` is as in `WeakForm`."""

    smoothing: tuple[int, int] | None = eqx.field(static=True, default=None)

    def rows(self, data: Trajectories, order: int) -> Rows:
        target, name = (data.vs, "vs") if order == 1 else (data.accs, "accs")
        if target is None:
            raise ValueError(f"derivative='given' needs `data.{name}`, got None.")
        xs = data.xs if self.smoothing is None else self.smoothed(data)
        return Rows(times_by_run(data), xs, data.vs if order == 2 else None, target)

    @property
    def smoother(self) -> tuple[int, int] | None:
        return self.smoothing

    def describe(self) -> str:
        if self.smoothing is None:
            return "given with the data"
        return f"given with the data; positions smoothed over {self.smoothing[0]} snapshots"
