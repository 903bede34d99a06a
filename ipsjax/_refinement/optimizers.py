"""The default optimiser, and optax's others brought to one calling convention."""

from typing import Any

import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from .._runtime import checks


def default_optimizer() -> optax.GradientTransformationExtraArgs:
    search = optax.scale_by_backtracking_linesearch(3, decrease_factor=0.25, increase_factor=64)
    return optax.lbfgs(memory_size=10, linesearch=search)


def as_optimizer(
    given: optax.GradientTransformation | optax.MultiSteps,
) -> optax.GradientTransformation:
    if isinstance(given, optax.MultiSteps):
        return given.gradient_transformation()
    checks.instance("optimizer", given, optax.GradientTransformation, "an optax optimiser")
    state = given.init(optax.LookaheadParams.init_synced(jnp.zeros(1)))
    return _with_slow_copy(given) if isinstance(state, optax.LookaheadState) else given


def _with_slow_copy(lookahead: optax.GradientTransformation) -> optax.GradientTransformation:
    """`optax.lookahead` takes two copies of the parameters; the slow one goes in its state."""

    def init(z: PyTree) -> PyTree:
        return lookahead.init(optax.LookaheadParams.init_synced(z)), z

    def update(gradient: PyTree, state: PyTree, z: PyTree = None) -> tuple[Array, PyTree]:
        both: Any
        both, inner = lookahead.update(gradient, state[0], optax.LookaheadParams(z, state[1]))
        return both.fast, (inner, state[1] + both.slow)

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]
