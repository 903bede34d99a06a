"""The plain loop for steps that are known beforehand, against diffrax's own on plain arrays."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback
from numpy.testing import assert_allclose

import ipsjax as ips
from ipsjax._simulation import discrete_adjoint

X0 = np.random.default_rng(0).normal(size=(4, 2))
# Three times fall within one step, and none but the ends on a step's edge.
TS = np.array([0.1, 0.12, 0.13, 0.16, 0.8, 1.1])
CONSTANT = diffrax.ConstantStepSize()


def kernel(a, r):
    return a / (1 + r**2) - 0.5


def wind(t, x):
    return jnp.sin(3 * t) * x[::-1]


def by_diffrax(a, x0, ts, solver, dt0):
    def velocities(t, x, _):
        offsets = x[None] - x[:, None]
        r = jnp.sqrt(jnp.sum(offsets**2, -1) + jnp.eye(len(x)))
        return jnp.mean(kernel(a, r)[..., None] * offsets, 1) + jax.vmap(wind, (None, 0))(t, x)

    term, saveat = diffrax.ODETerm(velocities), diffrax.SaveAt(ts=ts)
    return diffrax.diffeqsolve(term, solver, ts[0], ts[-1], dt0, x0, saveat=saveat).ys


def by_ipsjax(a, x0, ts, solver, dt0):
    system = ips.System([[lambda r: kernel(a, r)]], field=wind)
    return ips.simulate(system, x0, ts, solver=solver, dt0=dt0, stepsize_controller=CONSTANT).xs[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "dt0"),
    [(diffrax.Euler(), 0.07), (diffrax.Tsit5(), 0.3), (diffrax.Midpoint(), 0.0017)],
    ids=["Euler", "Tsit5", "three segments"],
)
def test_paths_and_gradients_are_those_of_diffrax(solver, dt0):
    assert 2 * discrete_adjoint._SEGMENT_STEPS < 1 / 0.0017

    def of(paths):
        def score(*given):
            xs = paths(*given, solver, dt0)
            return jnp.sum(jnp.cos(xs)), xs

        return jax.jit(jax.grad(score, (0, 1, 2), has_aux=True))(1.5, X0, TS)

    found, wanted = (jax.tree.leaves(of(paths)) for paths in (by_ipsjax, by_diffrax))
    for ours, theirs in zip(found, wanted, strict=True):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)


def test_runs_of_different_lengths_and_too_few_steps():
    ts = np.array([[0, 0.5, 1], [0, 0.25, np.nan], [0, 1, 3]])
    x0 = np.broadcast_to(np.array([[-1], [1]], np.float32), (3, 2, 1))
    options = {"solver": diffrax.Euler(), "dt0": 0.125, "max_steps": 8}
    paths = ips.simulate(ips.System([[lambda r: 1.0]]), x0, ts, throw=False, **options)
    assert_allclose(paths.xs[:2, :, 1, 0], 0.875 ** (8 * ts[:2]), rtol=1e-6)
    assert np.isnan(paths.xs[2]).all()
    with pytest.raises(ips.SimulationError, match="run 2: it ran out of steps"):
        ips.simulate(ips.System([[lambda r: 1.0]]), x0, ts, **options)


@pytest.mark.slow
def test_a_random_path_and_its_gradient_are_the_same_through_either_loop():
    def score(a, adjoint):
        system = ips.System([[lambda r: kernel(a, r)]], diffusion=a / 10)
        options = {"key": jax.random.key(0), "dt0": 0.003, "adjoint": adjoint}
        return jnp.sum(jnp.cos(ips.simulate(system, X0, TS, **options).xs))

    # A number of checkpoints asks for diffrax's loop.
    adjoints = None, diffrax.RecursiveCheckpointAdjoint(checkpoints=20)
    found, wanted = (
        jax.jit(jax.value_and_grad(score), static_argnums=1)(1.5, adjoint) for adjoint in adjoints
    )
    assert_allclose(found, wanted, rtol=1e-10)


def test_a_gradient_keeps_no_pairs():
    def spread(a, x0):
        system = ips.System([[lambda r: kernel(a, r)]])
        paths = ips.simulate(system, x0, [0, 1], solver=diffrax.Euler(), dt0=0.1, max_steps=10)
        return paths.xs.var() + paths.vs.var()

    x0 = jax.ShapeDtypeStruct((3000, 2), float)
    memory = jax.jit(jax.grad(spread)).lower(1.0, x0).compile().memory_analysis()
    # One number for each pair would take 36 MB.
    assert memory.temp_size_in_bytes < 6e6


class Halved(diffrax.ConstantStepSize):
    def init(self, terms, t0, t1, y0, dt0, *others):
        return super().init(terms, t0, t1, y0, dt0 / 2, *others)


def test_a_subclass_of_the_controller_is_obeyed():
    options = {"solver": diffrax.Euler(), "stepsize_controller": Halved(), "dt0": 0.5}
    paths = ips.simulate(ips.System([[lambda r: 1.0]]), np.array([[-1.0], [1]]), [0, 1], **options)
    assert paths.xs[0, 1, 1, 0] == pytest.approx(0.75**4)


@pytest.mark.parametrize("agents", [3, 200])
def test_a_gradient_passes_a_kernel_with_a_side_effect(agents):
    def spread(a):
        def noisy(r):
            io_callback(lambda: None, None)
            return kernel(a, r)

        x0 = np.arange(float(agents))[:, None]
        return ips.simulate(ips.System([[noisy]]), x0, [0, 1], solver=diffrax.Euler()).vs.var()

    assert jax.eval_shape(jax.grad(spread), 1.0).shape == ()
