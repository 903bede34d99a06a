"""Rolling a law forward from a recorded snapshot."""

from typing import Any

import equinox as eqx
import numpy as np

from .._learning.derivatives.differences import FiniteDifference
from .._model.systems import AbstractSystem, is_stochastic
from .._model.trajectories import Trajectories
from .._simulation.simulate import simulate


def predict(
    system: AbstractSystem, data: Trajectories, run: int, step: int, ts: Any, **options: Any
) -> Trajectories:
    """From one snapshot of `data` to the times `ts`. With no `key`, noise is left out."""
    one = data[run]
    x0, v0 = np.asarray(one.xs[0, step], float), None
    if system.order == 2:
        vs = FiniteDifference(5).rows(one, 1).target if one.vs is None else one.vs
        v0 = np.asarray(vs[0, step], float)
    if is_stochastic(system) and options.get("key") is None:
        system = eqx.tree_at(lambda s: s.diffusion, system, None)
    paths = simulate(system, x0, np.asarray(ts, float), v0=v0, **options)
    return paths.replace(types=data.types, type_names=data.type_names)
