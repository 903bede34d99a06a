"""Brownian motion for solves whose steps are fixed in advance."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class StepwiseBrownianPath(diffrax.AbstractBrownianPath):
    """Draws each step's increment from a key made of the step's number.

    A step always gets the same increment, so checkpointed adjoints work, and at a
    fraction of the cost of `diffrax.VirtualBrownianTree`. It cannot be subdivided:
    no step may be rejected, or be shorter than `resolution`.
    """

    t0: Float[Array, ""]
    t1: Float[Array, ""]
    resolution: Float[Array, ""]
    key: Array
    shape: jax.ShapeDtypeStruct = eqx.field(static=True)
    levy_area: Any = eqx.field(static=True, default=diffrax.BrownianIncrement)

    def evaluate(
        self, t0: Any, t1: Any = None, left: bool = True, use_levy: bool = False
    ) -> Any:
        t0, t1 = jax.lax.stop_gradient((t0, t1))
        step = jnp.round(2 * (t0 - self.t0) / self.resolution).astype(np.uint32)
        key = jax.random.fold_in(self.key, step)
        dt = (t1 - t0).astype(self.shape.dtype)
        w = jnp.sqrt(dt) * jax.random.normal(key, self.shape.shape, self.shape.dtype)
        return diffrax.BrownianIncrement(dt=dt, W=w) if use_levy else w
