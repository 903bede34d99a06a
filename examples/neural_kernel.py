"""Learn a kernel with a small neural network, from four snapshots of each run."""

import jax
import jax.numpy as jnp

import ipsjax as ips

truth = ips.System([[lambda r: 2 * jnp.exp(-r) - 0.3]])
x0 = jax.random.normal(jax.random.key(0), (12, 5, 2))
data = ips.simulate(truth, x0, jnp.linspace(0, 1.5, 4)).replace(vs=None)

start = ips.System([[ips.NeuralKernel(key=jax.random.key(1), length=2.0, width=8)]])
result = ips.refine(start, data, steps=20)
error = ips.kernel_error(result, truth, data)
print(result, f"Kernel error: {error:.2g}", sep="\n")
