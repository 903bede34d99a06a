"""Choose a kernel that gathers scattered agents onto a ring of radius 1."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import ipsjax as ips

x0 = jax.random.normal(jax.random.key(0), (8, 6, 2))
basis, optimizer = ips.BSpline(2, 5, r_max=4.0), optax.adam(0.2)


def off_the_ring(coefficients):
    system = ips.System([[ips.BasisKernel(basis, coefficients)]])
    x = ips.simulate(system, x0, jnp.array([0.0, 4.0]), rtol=1e-4, max_steps=256).xs[:, -1]
    radii = jnp.linalg.norm(x - x.mean(1, keepdims=True), axis=-1)
    return jnp.mean((radii - 1) ** 2)


@eqx.filter_jit
def step(coefficients, state):
    loss, gradient = jax.value_and_grad(off_the_ring)(coefficients)
    updates, state = optimizer.update(gradient, state)
    return coefficients + updates, state, loss


coefficients = jnp.zeros(basis.size, float)
state = optimizer.init(coefficients)
for _ in range(200):
    coefficients, state, loss = step(coefficients, state)
error = float(loss) ** 0.5
print(f"The agents end {error:.2g} from the ring.")
