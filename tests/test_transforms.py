"""jit, vmap, grad and CUDA lowering of simulate → normal_equations → solve."""

import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import ipsjax as ips

TS = np.linspace(0, 0.3, 4)
X0 = np.random.default_rng(0).normal(size=(3, 4, 2))
X0[0, 1] = X0[0, 0]
# Some of these functions are empty.
BASIS = ips.BSpline(2, 5, 12.0)


def system_of(a):
    return ips.System([[lambda r: a / (1 + r**2)]])


def learned(a, x0):
    data = ips.simulate(system_of(a), x0, TS, rtol=1e-11)
    law = ips.normal_equations(data.replace(vs=None), BASIS, derivative=3).solve(penalty=1e-4 * a)
    error = ips.kernel_error(law, system_of(a), data)
    return jnp.array([law.kernels[0][0](1.0), error, ips.coercivity(data, BASIS)[0]])


@pytest.mark.slow
def test_gradients_of_a_kernel_its_error_and_coercivity_with_coincident_agents(capfd):
    @jax.jit
    @jax.vmap
    def values_and_slopes(a, x0, which):
        values, pull = jax.vjp(learned, a, x0)
        return values, pull(which)

    direction = np.random.default_rng(1).normal(size=X0.shape)
    steps = 1e-5 * np.array([[0, 0], [0, 0], [0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    values, (by_a, by_x0) = values_and_slopes(
        1.3 + steps[:, 0], X0 + steps[:, 1, None, None, None] * direction, np.eye(7, 3)
    )
    assert_allclose(by_a[:3], (values[3] - values[4]) / 2e-5, rtol=1e-5)
    assert_allclose(np.tensordot(by_x0[:3], direction, 3), (values[5] - values[6]) / 2e-5, 1e-3)
    assert values[0, 0] == pytest.approx(0.65, rel=0.1)
    assert capfd.readouterr().err == ""


def test_a_singular_kernel_has_finite_gradients_at_coincidence():
    def speed(x):
        return jnp.sum(ips.System([[lambda r: r**-3]])(0.0, x) ** 2)

    assert np.isfinite(jax.jit(jax.grad(speed))(X0[0])).all()


def test_float32_stays_float32_under_strict_promotion():
    def run(x0):
        data = ips.simulate(system_of(1.0), x0, TS.astype(np.float32))
        return data.xs, ips.normal_equations(data, BASIS).solve().kernels[0][0].coefficients

    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        assert {a.dtype for a in jax.eval_shape(run, X0.astype(np.float32))} == {
            np.dtype("float32")
        }


def test_equations_keep_every_term_when_they_leave_jit():
    data = ips.Trajectories(TS[:3], X0, vs=np.ones_like(X0))
    equations = jax.jit(lambda data: ips.normal_equations(data, BASIS, drift=True))(data)
    assert_allclose(equations.solve().drift, [[1, 1]], atol=1e-8)


def everything(x0):
    data, optimizer = ips.simulate(system_of(1.0), x0, TS, throw=False), optax.adam(0.1)
    both = [ips.normal_equations(data, BASIS, strategy=s) for s in ("scatter", "dense")]
    system = (both[0] + both[1]).solve()
    gradient = eqx.filter_grad(ips.trajectory_loss)(system, data)
    updates, _ = optimizer.update(gradient, optimizer.init(system))
    return eqx.apply_updates(system, updates).kernels[0][0].coefficients


@pytest.mark.slow
def test_simulation_assembly_solve_and_a_refinement_step_lower_for_cuda():
    # diffrax's own run-time checks are host callbacks, which cannot be exported.
    environment = os.environ | {"EQX_ON_ERROR": "nan"}
    text = subprocess.check_output([sys.executable, __file__], env=environment, text=True)
    assert "stablehlo.scatter" in text
    assert "lapack" not in text
    assert "python_gpu_callback" not in text


if __name__ == "__main__":
    print(jax.export.export(jax.jit(everything), platforms=["cuda"])(X0).mlir_module())
