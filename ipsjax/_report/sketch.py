"""A prediction that is good enough for a picture, and quick to make once."""

import numpy as np
from jaxtyping import Float
from scipy.integrate import RK45

from .._diagnostics.prediction import predict, start_of
from .._learning.compiled.scope import has_plain_forces
from .._loops.scope import has_plain_pairs
from .._model.frame import Snapshot
from .._model.systems import AbstractSystem, geometry_for
from .._model.trajectories import Trajectories
from .._runtime.precision import is_known

# A picture needs little accuracy, and a stiff law must not hold up the report.
_RTOL, _MOST_STEPS = 1e-4, 2000


def sketch(
    system: AbstractSystem, data: Trajectories, run: int, step: int, ts: Float[np.ndarray, " L"]
) -> Float[np.ndarray, "1 L N d"]:
    """The positions that `predict` gives with no thermal noise; NaN if the solver fails.

    Where the fit's own loops can give the rates, SciPy steps them. To compile a solver for this
    one short run would take longer than the fit did.
    """
    x, v = start_of(system, data, run, step)
    geometry = geometry_for(system, x)
    if not (has_plain_pairs(geometry, system._weights, None) and has_plain_forces(system)):
        roughly = {"rtol": _RTOL, "max_steps": _MOST_STEPS, "throw": False}
        return np.asarray(predict(system, data, run, step, ts, **roughly).xs)
    from .._learning.compiled.passes import rates_of

    # At second order the velocities are scaled to lengths, so that one tolerance serves both.
    duration, rates = ts[1] - ts[0], rates_of(system, geometry.with_grid(x), x.shape[1])
    start = np.array([x] if v is None else [x, v * duration])
    seen = is_known(start).all(0)
    xs = np.full((1, len(ts), *x.shape), np.nan)
    if not seen.any():
        return xs
    origin = x[seen].mean(0)
    start[0] -= origin

    def slope(t: float, flat: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        state = np.full(start.shape, np.nan)
        state[:, seen] = flat.reshape(len(start), -1, x.shape[1])
        if v is None:
            return rates(Snapshot(t, state[0]))[seen].ravel()
        force = rates(Snapshot(t, state[0], state[1] / duration))
        return np.array([state[1] / duration, force * duration])[:, seen].ravel()

    atol = _RTOL * (start[0, seen].std() / 10 or 1.0)
    solver = RK45(slope, ts[0], start[:, seen].ravel(), ts[-1], rtol=_RTOL, atol=atol)
    for _ in range(_MOST_STEPS):
        with np.errstate(all="ignore"):
            solver.step()
        if solver.status == "failed":
            break
        for n in np.flatnonzero((solver.t_old <= ts) & (ts <= solver.t)):
            xs[0, n, seen] = solver.dense_output()(ts[n]).reshape(len(start), -1, x.shape[1])[0]
        if solver.status == "finished":
            return xs + origin
    return np.full_like(xs, np.nan)
