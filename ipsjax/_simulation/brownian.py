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

    times: tuple[Float[Array, ""], Float[Array, ""]]
    resolution: Float[Array, ""]
    key: Array
    shape: jax.ShapeDtypeStruct = eqx.field(static=True)

    def __init__(self, t0: Any, t1: Any, resolution: Any, key: Array, shape: Any) -> None:
        self.times, self.resolution, self.key, self.shape = (t0, t1), resolution, key, shape

    t0 = property(lambda self: self.times[0])  # type: ignore[assignment]
    t1 = property(lambda self: self.times[1])  # type: ignore[assignment]
    levy_area = property(lambda self: diffrax.BrownianIncrement)  # type: ignore[assignment]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True, use_levy: bool = False) -> Any:
        t0, t1 = jax.lax.stop_gradient((t0, t1))
        step = jnp.round(2 * (t0 - self.t0) / self.resolution).astype(np.uint32)
        key = jax.random.fold_in(self.key, step)
        dt = (t1 - t0).astype(self.shape.dtype)
        w = jnp.sqrt(dt) * jax.random.normal(key, self.shape.shape, self.shape.dtype)
        return diffrax.BrownianIncrement(dt=dt, W=w) if use_levy else w
