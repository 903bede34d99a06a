"""Train a spline with weight decay. Its coefficients are its only leaves, and its knots stay."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ipsjax as ips

system = ips.System([[ips.BasisKernel(ips.BSpline(1, 1, 4.0), jnp.zeros(2))]])
x, optimizer = jnp.array([[0.0], [2.0]]), optax.adamw(0.1, weight_decay=1e-3)


def step(state, _):
    system, moments = state
    gradient = jax.grad(lambda s: (s(0.0, x)[0, 0] - 1) ** 2)(system)
    updates, moments = optimizer.update(gradient, moments, system)
    return (optax.apply_updates(system, updates), moments), None


(system, _), _ = jax.lax.scan(step, (system, optimizer.init(system)), length=200)
(coefficients,) = jax.tree.leaves(system)
assert np.allclose(coefficients, 1, atol=0.01)
assert system.kernels[0][0].basis.knots.tolist() == [0, 4]
