"""Driving any optax optimiser over an objective that is evaluated outside jit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .objective import Objective


class State(NamedTuple):
    """All that a checkpoint holds. The parameters are `origin + whitening @ z`."""

    origin: Float[np.ndarray, " P"]
    whitening: Float[np.ndarray, "P *P"]
    z: Float[np.ndarray, " P"]
    scale: Float[np.ndarray, ""]
    """The loss at `origin`; the optimiser sees the loss over this."""
    shrink: Float[np.ndarray, ""]
    """Updates are multiplied by this, which falls each time that a step diverges."""
    optimizer: Any
    best: Float[np.ndarray, " P"]
    history: Float[np.ndarray, "steps 3"]
    """The training loss, the held-out loss, and whether the step was rejected."""

    def theta(self, z: Any = None) -> Float[np.ndarray, " P"]:
        z = np.asarray(self.z if z is None else z)
        return self.origin + (
            self.whitening @ z if self.whitening.ndim == 2 else self.whitening * z
        )


def default_optimizer() -> optax.GradientTransformationExtraArgs:
    search = optax.scale_by_backtracking_linesearch(3, decrease_factor=0.25, increase_factor=64)
    return optax.lbfgs(memory_size=10, linesearch=search)


class Descent:
    def __init__(self, objective: Objective, optimizer: optax.GradientTransformation) -> None:
        self.objective = objective
        self.optimizer = optax.with_extra_args_support(optimizer)
        self._last: tuple[bytes, tuple[float, np.ndarray]] | None = None

    def evaluate(self, theta: np.ndarray, batch: np.ndarray) -> tuple[float, np.ndarray]:
        """A line search ends where the next step starts, so the last value is kept."""
        key = theta.tobytes() + batch.tobytes()
        if self._last is None or self._last[0] != key:
            with jax.disable_jit(False):
                self._last = key, self.objective.value_and_grad(theta, batch)
        return self._last[1]

    def fresh(self, z: np.ndarray) -> Any:
        return self.optimizer.init(jnp.asarray(z))

    def restarted(self, state: State, batch: np.ndarray, damping: float | None) -> State:
        """With fresh coordinates about the present parameters, and a fresh optimiser."""
        theta, scale = state.theta(), 1.0
        whitening = np.ones_like(theta)
        if damping is not None:
            value = self.evaluate(theta, batch)[0]
            scale = value if 0 < value < np.inf else float(state.scale)
            whitening = self.objective.whitening(theta, batch, scale, damping) * np.sqrt(scale)
        z = np.zeros_like(theta)
        fresh = self.fresh(z)
        return state._replace(
            origin=theta, whitening=whitening, z=z, scale=np.array(scale), optimizer=fresh
        )

    def _value_fn(self, state: State, batch: np.ndarray) -> Callable[..., Array]:
        def forward(z: Array) -> tuple[Array, Array]:
            value, gradient = self.evaluate(state.theta(z), batch)
            t = state.whitening
            gradient = gradient @ t if t.ndim == 2 else gradient * t
            return jnp.asarray(value / state.scale), jnp.asarray(gradient / state.scale)

        value_fn = jax.custom_vjp(lambda z: forward(z)[0])
        value_fn.defvjp(forward, lambda gradient, weight: (weight * gradient,))
        return lambda z: value_fn(z)

    def step(self, state: State, batch: np.ndarray) -> tuple[State, float]:
        """The state after one update, and its loss on `batch`."""
        value_fn, z = self._value_fn(state, batch), jnp.asarray(state.z)
        # With jit off a line search runs as Python and sees concrete points. It then
        # shares the objective's one compiled slab, its threads and its bounded memory.
        with jax.disable_jit():
            value, gradient = jax.value_and_grad(value_fn)(z)
            updates, optimizer = self.optimizer.update(
                gradient, state.optimizer, z, value=value, grad=gradient, value_fn=value_fn
            )
        state = state._replace(z=np.asarray(z + state.shrink * updates), optimizer=optimizer)
        if not np.isfinite(state.z).all():
            return state, np.inf
        return state, self.evaluate(state.theta(), batch)[0]
