"""The gradient of a vmap over laws and starts. Under φ = a, a pair closes as exp(−a t)."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import ipsjax as ips


def squared_end(a, x0):
    paths = ips.simulate(ips.System([[lambda r: a]]), x0, [0, 1], solver=diffrax.Euler(), dt0=0.002)
    return jnp.sum(paths.xs[0, -1] ** 2)


rates, starts = jnp.array([0.5, 1.0]), jnp.array([[[-1.0], [1.0]], [[-2.0], [2.0]]])
slopes = jax.jit(jax.grad(lambda a: jax.vmap(squared_end)(a, starts).sum()))(rates)
assert np.allclose(slopes, [-4 * np.exp(-1), -16 * np.exp(-2)], rtol=0.01)
