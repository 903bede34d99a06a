"""The Brownian motion that drives a stochastic run."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.batching import batch_max
from .terms import unwrapped

# What a path can give of each step, from the cheapest.
_AREAS = (diffrax.BrownianIncrement, diffrax.SpaceTimeLevyArea, diffrax.SpaceTimeTimeLevyArea)
# Times that span many decades hold more of their shortest step than can be numbered. Beyond
# this number, which float32 still tells from the next, a step is known by its time.
_MOST_STEPS = 2**22


def brownian_path(
    ts: Float[Array, " L"],
    step: Float[Array, ""],
    key: Array,
    shape: jax.ShapeDtypeStruct,
    solver: diffrax.AbstractSolver,
    controller: diffrax.AbstractStepSizeController | None,
) -> diffrax.AbstractBrownianPath:
    """The cheapest path that serves `solver`, and the user's `controller` if there is one."""
    least = getattr(unwrapped(solver), "minimal_levy_area", diffrax.AbstractBrownianIncrement)
    area: Any = next(area for area in _AREAS if issubclass(area, least))
    if controller is None and area is diffrax.BrownianIncrement:
        return StepwiseBrownianPath(ts[0], ts[-1], step, key, shape)
    adaptive = isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)
    tolerance = step / (64 if adaptive else 2)
    return diffrax.VirtualBrownianTree(ts[0], ts[-1], tolerance, shape, key, area)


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
        step = jnp.round(2 * (t0 - self.t0) / self.resolution)
        number = jnp.minimum(step, _MOST_STEPS).astype(np.uint32)
        words = jnp.append(number, jax.lax.bitcast_convert_type(t0, np.uint32))

        def folded(n: Array, key: Array) -> Array:
            is_used = (n == 0) | (step >= _MOST_STEPS)
            return jax.lax.select(is_used, jax.random.fold_in(key, words[n]), key)

        needed = jnp.where(batch_max(step >= _MOST_STEPS), len(words), 1)
        key = jax.lax.fori_loop(0, needed, folded, self.key)
        dt = (t1 - t0).astype(self.shape.dtype)
        # Drawn flat, which gives the same numbers and vectorises.
        normal = jax.random.normal(key, (self.shape.size,), self.shape.dtype)
        w = jnp.sqrt(dt) * normal.reshape(self.shape.shape)
        return diffrax.BrownianIncrement(dt=dt, W=w) if use_levy else w
