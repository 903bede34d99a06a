"""A term of the user's, learned under jit beside the distance kernel."""

import jax
import jax.numpy as jnp
import numpy as np

import ipsjax as ips


class Swirl(ips.AbstractPairTerm):
    variables = ("distance",)

    def push(self, pair):
        return pair.distance, jnp.array([-pair.offset[1], pair.offset[0]])


xs = np.random.default_rng(0).normal(size=(6, 4, 2))
inward = xs.mean(1, keepdims=True) - xs
vs = 2 * inward + 3 * inward[..., ::-1] * [-1, 1]
steps = ips.BSpline(0, 1, 9.0)


@jax.jit
def velocities(data, x):
    return ips.normal_equations(data, steps, terms=[Swirl(function=steps)]).solve()(0.0, x)


assert np.allclose(velocities(ips.Trajectories(np.arange(6), xs, vs=vs), xs[0]), vs[0], atol=1e-4)
