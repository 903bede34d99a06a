"""A system as a vector field in a loop of the user's, with a neighbour list."""

import jax
import jax.numpy as jnp
import numpy as np

import ipsjax as ips

# A ring of agents that each have two neighbours, one of them moved.
x0 = 0.8 * jnp.arange(300.0)[:, None].at[10].add(0.1)
law = ips.System([[lambda r: 1.0]], normalize=False, box=[240], cutoff=1.0).with_neighbours(x0)


def step(state, _):
    x, near = state
    near = law.neighbours(x, near)
    return (x + 0.25 * law(0.0, x, near), near), None


(x, _), _ = jax.lax.scan(step, (x0, law.neighbours(x0)), length=2)
moved = x[:, 0] - 0.8 * np.arange(300)
assert np.allclose(moved[8:13], 0.08 * np.array([1, 4, 6, 4, 1]) / 16, atol=1e-4)
