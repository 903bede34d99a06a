"""A mesh of the user's own. Under φ = rate, each run shrinks to its centre as exp(−rate t)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import ipsjax as ips

X0 = np.random.default_rng(0).normal(size=(6, 3, 1))
X0 -= X0.mean(1, keepdims=True)
TS = np.array([0, 0.5, 1])
EXACT = X0[:, None] * np.exp(-0.7 * TS)[:, None, None]


def mesh_and_starts(*kinds):
    mesh = jax.make_mesh((3,), ("runs",), kinds or None)
    return mesh, jax.device_put(X0, NamedSharding(mesh, P("runs")))


def system_of(rate):
    return ips.System([[lambda r: rate]])


def assert_exact_and_sharded(xs):
    assert_allclose(xs, EXACT, atol=1e-6)
    assert [shard.data.shape[0] for shard in xs.addressable_shards] == [2, 2, 2]


@pytest.mark.slow
def test_a_whole_experiment_on_the_default_axes():
    @jax.jit
    def experiment(x0):
        data = ips.simulate(system_of(0.7), x0, TS)
        law = ips.normal_equations(data, ips.BSpline(0, 1, 9.0)).solve()
        return data.xs, ips.kernel_error(law, system_of(1.4), data)

    mesh, x0 = mesh_and_starts()
    with jax.set_mesh(mesh):
        xs, error = experiment(x0)
    assert_exact_and_sharded(xs)
    assert error == pytest.approx(0.5)


def test_automatic_axes_keep_the_runs_where_they_are():
    x0 = mesh_and_starts(AxisType.Auto)[1]
    assert_exact_and_sharded(jax.jit(lambda x: ips.simulate(system_of(0.7), x, TS).xs)(x0))


@pytest.mark.slow
def test_shard_map_sums_equations_and_gradients_over_the_devices():
    mesh, x0 = mesh_and_starts()

    @jax.shard_map(mesh=mesh, in_specs=(P(), P("runs")), out_specs=(P(), (P("runs"), P())))
    def size(rate, x0):
        data = ips.simulate(system_of(rate), x0, TS)
        equations = jax.lax.psum(ips.normal_equations(data, ips.BSpline(0, 1, 9.0)), "runs")
        return jax.lax.psum(jnp.sum(data.xs[:, -1] ** 2), "runs"), (data.xs, equations)

    gradient, (xs, equations) = jax.jit(jax.grad(size, has_aux=True))(0.7, x0)
    assert_exact_and_sharded(xs)
    assert gradient == pytest.approx(-2 * np.sum(EXACT[:, -1] ** 2), rel=1e-5)
    assert_allclose(equations.vector(), 0.7 * np.mean(EXACT**2), rtol=1e-5)


def test_a_sharded_array_in_a_closure_is_explained():
    mesh, x0 = mesh_and_starts()

    @jax.shard_map(mesh=mesh, in_specs=P("runs"), out_specs=P("runs"))
    def paths(x0):
        rate = x0.std()
        return ips.simulate(ips.System([[lambda r: rate * r]]), x0, TS).xs

    with pytest.raises(TypeError, match="in a function's closure"):
        jax.eval_shape(paths, x0)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["explicit", "automatic", "devices"])
def test_a_gradient_through_fixed_steps_under_noise(way):
    def size(rate, x0, devices=None):
        system = ips.System([[lambda r: rate]], diffusion=1e-12)
        paths = ips.simulate(system, x0, TS, key=jax.random.key(0), dt0=0.01, devices=devices)
        return jnp.sum(paths.xs[:, -1] ** 2)

    slope = jax.jit(jax.grad(size), static_argnums=2)
    if way == "explicit":
        mesh, x0 = mesh_and_starts()
        with jax.set_mesh(mesh):
            found = slope(0.7, x0)
    else:
        found = (
            slope(0.7, X0, 3) if way == "devices" else slope(0.7, mesh_and_starts(AxisType.Auto)[1])
        )
    assert found == pytest.approx(-2 * np.sum(EXACT[:, -1] ** 2), rel=1e-4)
