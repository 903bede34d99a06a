"""Rolling a law forward from a recorded snapshot."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._learning.derivatives.differences import FiniteDifference
from .._model.systems import AbstractSystem, attributes_read, is_stochastic
from .._model.trajectories import Trajectories, times_by_run
from .._runtime.dispatch import has_shortcut

# A picture needs little accuracy, and a stiff law must not hold up the report.
SKETCH_RTOL = 1e-4
SKETCH_STEPS = 2000


def start_of(
    system: AbstractSystem, data: Trajectories, run: int, step: int
) -> tuple[Float[np.ndarray, "N d"], Float[np.ndarray, "N d"] | None]:
    """The positions in one snapshot, and at second order the velocities."""
    one = data[run]
    x0, v0 = np.asarray(one.xs[0, step], float), None
    if system.order == 2:
        vs = FiniteDifference(5).rows(one, 1).target if one.vs is None else one.vs
        v0 = np.asarray(vs[0, step], float)
    return x0, v0


def predict(
    system: AbstractSystem, data: Trajectories, run: int, step: int, ts: Any, **options: Any
) -> Trajectories:
    """From one snapshot of `data` to the times `ts`. With no `key`, noise is left out."""
    # Here, so that a report that needs no solver does not wait for diffrax to be imported.
    from .._simulation.simulate import simulate

    one, (x0, v0) = data[run], start_of(system, data, run, step)
    if is_stochastic(system) and options.get("key") is None:
        system = eqx.tree_at(lambda s: s.diffusion, system, None)
    ts, recorded = np.asarray(ts, float), np.asarray(times_by_run(one))[0]
    attributes = {
        name: _continued(np.asarray(values)[0], recorded, ts)
        for name, values in attributes_read(system, one.attributes, one.xs).items()
    }
    paths = simulate(system, x0, ts, v0=v0, attributes=attributes, **options)
    return paths.replace(
        types=data.types, type_names=data.type_names, attributes=None, units=data.units
    )


@has_shortcut
def sketch(
    system: AbstractSystem, data: Trajectories, run: int, step: int, ts: Float[np.ndarray, " L"]
) -> Float[np.ndarray, "1 L N d"]:
    """The positions that `predict` gives, well enough for a picture; NaN if the solver fails."""
    roughly = {"rtol": SKETCH_RTOL, "max_steps": SKETCH_STEPS, "throw": False}
    return np.asarray(predict(system, data, run, step, ts, **roughly).xs)


def _continued(values: np.ndarray, recorded: np.ndarray, ts: np.ndarray) -> np.ndarray:
    """An attribute at the times `ts`: as it was recorded, and constant after that."""
    if len(values) == 1:
        return values[0]
    known = ~np.isnan(recorded)
    return np.stack([np.interp(ts, recorded[known], own[known]) for own in values.T], -1)[None]
