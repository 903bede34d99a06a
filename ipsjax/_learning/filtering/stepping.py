"""Whether a first-order law acts all the time, or once between snapshots.

A simulation that saves each of its Euler steps is no sample of a continuous path: read as one,
its forces and D come out too large, by about h J / 2 for a step h and a Jacobian J of the force.
The kicks tell the two apart. In continuous motion an agent passes some of its kick on to its
neighbours within the step, so the innovations ε of agents i ≠ j have

    Cov(ε_i, ε_j) = h J_ij Var(ε),

to first order in h. In an Euler step they are independent. So the slope of ε_i on
h Σ_{j ≠ i} J_ij ε_j is 1 or 0.
"""

import numpy as np
from jaxtyping import Float

from ..._model.trajectories import Trajectories
from ..rows import predicted_rates, with_attributes
from .scheme import Filtered

Vectors = Float[np.ndarray, "M S N d"]

# Standard errors by which the slope must lie nearer to 0 than to that of continuous motion.
_ERRORS = 3


def takes_euler_steps(scheme: Filtered, data: Trajectories) -> bool:
    """False unless it is shown. `scheme` must be under a law that fits `data`."""
    rows = with_attributes(scheme.rows(data, 1), data)
    innovations = np.nan_to_num(rows.target)
    steps = np.nan_to_num(np.diff(data.ts))[..., None, None]

    def change_in_force(shift: Vectors) -> Vectors:
        ahead, behind = (
            predicted_rates(scheme.law, scheme.geometry, rows.snapshots._replace(x=x))
            for x in (rows.xs + shift, rows.xs - shift)
        )
        return np.asarray(ahead - behind) / 2

    # Reversing a random half of the agents cancels each one's effect on itself, and that of its
    # own half. Earlier innovations serve as the coin, so the agents' order does not matter.
    coin = np.sum(np.roll(innovations, 1, 1) * np.roll(innovations, 2, 1), -1, keepdims=True)
    signs = np.where(coin < 0, -1, 1)
    difference = change_in_force(innovations) - signs * change_in_force(signs * innovations)
    passed_on = np.where(np.isnan(rows.target), 0, steps * difference / 2)
    if not (size := np.sum(passed_on**2)):
        return False
    products = np.sum(innovations * passed_on, -1)
    # Each product is there twice, once for each agent of the pair.
    error = np.sqrt(2 * np.sum(products**2)) / size
    # Localisation noise dilutes the slope by the square of Kalman's gain, and otherwise raises it.
    gain = 1 - scheme.levels.variance * np.median(np.asarray(rows.weight))
    return bool(products.sum() / size + _ERRORS * error < gain**2 / 2)
