"""A key gives the same random path in every release, however the call is transformed."""

import jax
import numpy as np

import ipsjax as ips

system = ips.System([[lambda r: 1.0]], diffusion=0.5)
x0 = np.array([[0.0], [1.0]], np.float32)


def path(key, **options):
    return ips.simulate(system, x0, [0, 0.3, 1], key=key, **options).xs[0, 1:].ravel()


keys = jax.random.split(jax.random.key(0), 2)
found = [path(keys[0]), jax.jit(jax.vmap(lambda key: path(key, dt0=0.08)))(keys)[1]]
wanted = [[1.4278, 1.22347, 1.91887, 0.01746], [0.25474, 0.93029, 1.35453, 0.97539]]
assert np.allclose(found, wanted, atol=2e-5)
