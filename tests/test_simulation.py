import diffrax
import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import ipsjax as ips

TS = np.array([0, 0.1, 0.25, 0.7, 1.0])
X0 = np.random.default_rng(0).normal(size=(5, 4, 2))


def contracted(rate, x0=X0):
    """With a constant kernel, every agent decays toward the centre."""
    centre = x0.mean(1, keepdims=True)
    return centre[:, None] + (x0 - centre)[:, None] * np.exp(-rate * TS)[:, None, None]


def constant(rate):
    return ips.System([[ips.Tabulated(np.array([rate, rate]), 0.0, 1.0)]])


def test_constant_kernel_in_any_units_with_x64_off():
    with jax.enable_x64(False):
        for length, time in ((1, 1), (1e-9, 1e9), (1e9, 1e-9)):
            data = ips.simulate(constant(2.0 / time), length * X0, time * TS, rtol=1e-10)
            assert_allclose(data.xs / length, contracted(2.0), atol=1e-8)
            assert_allclose(
                data.vs * time / length,
                -2 * (contracted(2.0) - X0.mean(1)[:, None, None]),
                atol=1e-8,
            )


@pytest.mark.slow
def test_two_types_match_scipy():
    problem = ips.presets.lennard_jones(alpha=2, beta=2)
    kernels, types = problem.system.kernels, problem.system.types
    exact = reference.solve(lambda x: reference.velocities(kernels, types, x), X0, problem.ts)
    assert_allclose(ips.simulate(problem.system, X0, problem.ts, rtol=1e-10).xs, exact, atol=1e-7)


def test_a_given_solver_converges_at_its_order():
    errors = [
        np.abs(
            ips.simulate(constant(2.0), X0, TS, solver=diffrax.Euler(), dt0=dt).xs - contracted(2.0)
        ).max()
        for dt in (0.01, 0.005)
    ]
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.05)


def test_second_order_closed_form():
    # ẍ = −4 (x − centre), and alignment damps the motion about the centre.
    system = ips.SecondOrderSystem(
        [[lambda r: 4.0]], alignment=[[lambda r: 4.0]], drift=[0.0, -1.0]
    )
    centre, t = X0.mean(1)[:, None, None], TS[:, None, None]
    exact = (
        centre + (X0[:, None] - centre) * (1 + 2 * t) * np.exp(-2 * t) + np.array([0, -0.5]) * t**2
    )
    assert_allclose(ips.simulate(system, X0, TS, rtol=1e-10).xs, exact, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "error"),
    [
        (diffrax.SemiImplicitEuler(), 1e-3),
        (diffrax.HalfSolver(diffrax.Heun()), 1e-5),
        (diffrax.Sil3(), 1e-4),
    ],
)
def test_solvers_of_other_forms_follow_a_spring(solver, error):
    springs = ips.SecondOrderSystem([[lambda r: 1.0]])
    centre = X0.mean(1, keepdims=True)
    found = ips.simulate(springs, X0, np.array([0, 1.0]), solver=solver, dt0=5e-4)
    assert_allclose(found.xs[:, 1], centre + (X0 - centre) * np.cos(1), atol=error)
    assert_allclose(found.vs[:, 1], (centre - X0) * np.sin(1), atol=error)


@pytest.mark.parametrize(
    ("solver", "message"),
    [(diffrax.SemiImplicitEuler(), "no alignment"), (diffrax.ShARK(), "no `diffusion`")],
)
def test_a_solver_for_other_equations_is_refused(solver, message):
    with pytest.raises(ValueError, match=message):
        ips.simulate(ips.presets.cucker_smale().system, X0, TS, solver=solver)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, diffrax.ShARK()])
def test_thermal_noise_reaches_the_right_variance(solver):
    system = ips.System([[lambda r: 2.0]], diffusion=0.3)
    data = ips.simulate(
        system, np.zeros((64, 4, 2)), np.linspace(0, 20, 101), key=jax.random.key(0), solver=solver
    )
    late = np.asarray(data.xs[:, 20:])
    assert late.var(2).mean() == pytest.approx(0.3 / 2 * 3 / 4, rel=0.03)
    assert np.diff(late.mean(2), axis=1).var() == pytest.approx(2 * 0.3 * 0.2 / 4, rel=0.05)


def test_a_failure_names_its_run():
    x0 = X0 * np.array([1e-3, 1e-3, 10, 1e-3, 1e-3])[:, None, None]
    system = ips.System([[lambda r: -(r**2)]])
    with pytest.raises(ips.SimulationError, match="run 2") as caught:
        ips.simulate(system, x0, TS)
    assert caught.value.runs == (2,)
    failed = np.isnan(ips.simulate(system, x0, TS, throw=False).xs).all((1, 2, 3))
    assert failed.tolist() == [False, False, True, False, False]


@pytest.mark.slow
def test_a_neighbour_list_grows_when_agents_crowd():
    x0 = np.random.default_rng(0).uniform(0, 10, (300, 2))
    system = ips.System([[lambda r: 1 - r]], normalize=False, cutoff=1.0, field=lambda t, x: -x)
    ts = np.array([0, 0.25])

    def rates(x):
        return (
            reference.velocities([[lambda r: 1 - r]], [0] * 300, x, normalize=False, cutoff=1.0) - x
        )

    assert_allclose(
        ips.simulate(system, x0, ts).xs, reference.solve(rates, x0[None], ts, 1e-7), atol=1e-4
    )


@pytest.mark.slow
def test_kept_lists_change_neither_a_noisy_path_nor_its_gradient():
    x0 = np.random.default_rng(0).uniform(0, 12, (300, 2))

    def end(strength, searching):
        kernels = [[lambda r: strength * (1 - r)]]
        system = ips.System(kernels, normalize=False, box=[12, 12], cutoff=1.0, diffusion=0.02)
        system = system.with_neighbours(x0) if searching else system
        start = x0 + 0 * strength  # Traced, so that all pairs are tested unless asked.
        return (ips.simulate(system, start, TS[:3], key=jax.random.key(0)).xs[0, -1] - x0) ** 2

    found, exact = (jax.value_and_grad(lambda s, b=b: end(s, b).sum())(-1.0) for b in (True, False))
    assert_allclose(found, exact, rtol=1e-10)


def test_noise_models():
    data = ips.Trajectories(np.arange(50), np.full((20, 50, 5, 2), 3.0), vs=np.ones((20, 50, 5, 2)))
    added = ips.additive_noise(data, 0.1, jax.random.key(0))
    scaled = ips.multiplicative_noise(data, 0.1, jax.random.key(0))
    assert_allclose(
        [added.xs.std(), added.vs.std(), scaled.xs.std()],
        np.array([1, 1, 3]) * 0.1 / 3**0.5,
        rtol=0.02,
    )
    assert abs(np.corrcoef(added.xs.ravel(), added.vs.ravel())[0, 1]) < 0.04
