"""One short run for a picture, stepped by SciPy with the rates from a fit's own loops.

To compile a solver for it would take longer than the fit did.
"""

import numpy as np
from jaxtyping import Float
from scipy.integrate import RK45

from .._diagnostics.prediction import SKETCH_RTOL, SKETCH_STEPS
from .._model.frame import Snapshot
from .._model.geometry import Geometry
from .._model.systems import AbstractSystem
from .._runtime.precision import is_known
from .passes import rates_of


def stepped_by_scipy(
    system: AbstractSystem,
    geometry: Geometry,
    x: Float[np.ndarray, "N d"],
    v: Float[np.ndarray, "N d"] | None,
    ts: Float[np.ndarray, " L"],
) -> Float[np.ndarray, "1 L N d"]:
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

    atol = SKETCH_RTOL * (start[0, seen].std() / 10 or 1.0)
    solver = RK45(slope, ts[0], start[:, seen].ravel(), ts[-1], rtol=SKETCH_RTOL, atol=atol)
    for _ in range(SKETCH_STEPS):
        with np.errstate(all="ignore"):
            solver.step()
        if solver.status == "failed":
            break
        for n in np.flatnonzero((solver.t_old <= ts) & (ts <= solver.t)):
            xs[0, n, seen] = solver.dense_output()(ts[n]).reshape(len(start), -1, x.shape[1])[0]
        if solver.status == "finished":
            return xs + origin
    return np.full_like(xs, np.nan)
