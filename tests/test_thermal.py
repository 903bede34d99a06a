"""Thermal noise at both orders, against exact variances and data that NumPy made."""

import functools
import re

import equinox as eqx
import jax
import numpy as np
import pytest
import thermal
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

import ipsjax as ips
from ipsjax._learning.filtering.gains import Levels, gains_for
from ipsjax._report.tables import summary

KEY = jax.random.key(0)
OPTIONS = {"stochastic": True, "normalize": False}
INERTIAL = {"order": 2, "alignment": True, "propulsion": True, **OPTIONS}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ts", "step"),
    [
        (np.linspace(0, 2, 41), 0.04),
        (np.linspace(0, 2, 41), 0.1),
        (np.r_[0, np.geomspace(1e-6, 1e3, 40)], None),
    ],
)
def test_free_steps_have_the_right_variance_whatever_the_saved_times(ts, step):
    free = ips.System([[None]], diffusion=0.5)
    xs = np.asarray(ips.simulate(free, np.zeros((4, 200, 3)), ts, key=KEY, dt0=step).xs)
    steps = np.diff(xs, axis=1) / np.sqrt(np.diff(ts))[:, None, None]
    assert_allclose(np.mean(steps**2, (0, 2, 3)), 1, atol=0.12)
    assert abs(np.mean(steps[:, 1:] * steps[:, :-1])) < 0.02


def test_a_damped_oscillator_reaches_equipartition(tmp_path):
    friction, stiffness, diffusion = 1.5, 4.0, 0.6
    law = ips.SecondOrderSystem(
        [[None]],
        propulsion=lambda s: -friction,
        field=lambda t, x: -stiffness * x,
        diffusion=diffusion,
    )
    ips.save(tmp_path / "a", law)
    paths = ips.simulate(
        ips.load(tmp_path / "a"), np.zeros((4, 100, 2)), np.linspace(0, 20, 101), key=KEY
    )
    temperature = diffusion / friction
    assert np.mean(paths.vs[:, 25:] ** 2) == pytest.approx(temperature, rel=0.04)
    assert np.mean(paths.xs[:, 25:] ** 2) == pytest.approx(temperature / stiffness, rel=0.04)


def test_the_gains_settle_to_those_of_riccatis_equation():
    h, diffusion, variance = 0.1, 0.7, 0.003
    levels = Levels(*map(np.array, ([diffusion], variance, [[0.0, 0.0]], 1e4, 0.0)))
    there = np.ones((61, 1), bool)
    gains = gains_for(levels, np.zeros(1, int), np.full(60, h), there, there)
    kicks = 2 * diffusion * np.array([[h**3 / 3, h**2 / 2], [h**2 / 2, h]])
    ahead = solve_discrete_are(np.array([[1, 0], [h, 1]]), np.eye(2, 1), kicks, variance)
    assert_allclose(gains.gain[-1, 0], ahead[0] / (ahead[0, 0] + variance), rtol=1e-8)


@functools.cache
def runs(order):
    return thermal.steady_runs(order, 0, 8, 513)


def force_error(system, order):
    r = thermal.distances(runs(order))
    return thermal.relative_error(r * system.kernels[0][0](r), r * thermal.kernel(r))


@pytest.mark.slow
def test_diffusion_and_localisation_noise_are_told_apart(tmp_path):
    ips.save(tmp_path / "a", ips.fit(thermal.located(runs(1), 0.05, 1), **OPTIONS))
    fit = ips.load(tmp_path / "a")
    assert force_error(fit.system, 1) < 0.12
    assert fit.system.diffusion[0] == pytest.approx(thermal.DIFFUSION, rel=0.05)
    assert fit.noise == pytest.approx(0.05, rel=0.05)
    assert 0 < summary(fit)["types"][0]["diffusion_error"] < 0.01
    assert 0 < fit.noise_error < 0.001
    assert 0.4 < force_error(fit.system, 1) / fit.estimate().uncertainty < 2


@pytest.mark.slow
def test_known_noise_is_kept_through_gaps_and_strays_in_a_stream():
    rng, data = np.random.default_rng(2), thermal.located(runs(1), 0.05, 1)
    data.xs[rng.random(data.xs.shape[:3]) < 0.15] = np.nan
    data.xs[:, 100, 0] += 3
    fit = ips.fit(lambda: iter([data]), noise=0.05, **OPTIONS)
    assert fit.noise == pytest.approx(0.05)
    assert len(fit.repairs.strays) == np.isfinite(data.xs[:, 100, 0, 0]).sum()
    assert force_error(fit.system, 1) < 0.14
    assert fit.system.diffusion[0] == pytest.approx(thermal.DIFFUSION, rel=0.06)


@pytest.mark.slow
def test_a_noise_that_the_data_reject_is_named():
    with pytest.warns(ips.FitWarning) as raised:
        ips.fit(thermal.located(runs(1), 0.05, 1), noise=0.0, **OPTIONS)
    named = re.search(r"do not agree with .* about (0\.\d+)", str(raised[0].message))
    assert float(named[1]) == pytest.approx(0.05, rel=0.15)


@pytest.mark.slow
def test_paths_that_a_tracker_smoothed_are_named():
    xs = runs(1).xs.copy()
    xs[:, 1:] = (xs[:, 1:] + xs[:, :-1]) / 2
    with pytest.warns(ips.FitWarning) as raised:
        fit = ips.fit(runs(1).replace(xs=xs), **OPTIONS)
    assert fit.system.diffusion[0] < 0.6 * thermal.DIFFUSION
    assert "smoother than thermal noise allows" in str(raised[0].message)


@pytest.mark.slow
def test_friction_and_alignment_are_found_under_kicks():
    fit = ips.fit(thermal.located(runs(2), 0.02, 1), **INERTIAL)
    system, r = fit.system, thermal.distances(runs(2))
    assert force_error(system, 2) < 0.06
    assert thermal.relative_error(system.alignment[0][0](r), thermal.alignment(r)) < 0.2
    assert system.propulsion[0](0.8) == pytest.approx(-thermal.FRICTION, rel=0.3)
    assert system.diffusion[0] == pytest.approx(thermal.DIFFUSION, rel=0.06)
    assert fit.noise == pytest.approx(0.02, rel=0.03)


def test_options_that_cannot_work_are_named():
    basis = ips.BSpline(3, 4)
    with pytest.warns(ips.FitWarning, match="velocities look like random walks"):
        ips.fit(runs(2), basis=basis, order=2)
    with pytest.warns(ips.FitWarning) as raised:
        ips.fit(runs(1), basis=basis, noise=0.1)
    assert any("`noise` has no effect" in str(warning.message) for warning in raised)
    with pytest.raises(ValueError, match="`method` must be one of"):
        ips.refine(ips.System([[Scaled(np.ones(()))]]), runs(1), method="best")


class Scaled(eqx.Module):
    strength: jax.Array

    def __call__(self, r):
        return self.strength * thermal.kernel(r)


@pytest.mark.slow
def test_a_stochastic_law_is_refined_through_the_filter():
    start = ips.System([[Scaled(np.array(0.5))]], normalize=False, diffusion=2.0)
    system = ips.refine(start, thermal.located(runs(1), 0.05, 1), steps=6).system
    assert system.kernels[0][0].strength == pytest.approx(1, rel=0.06)
    assert system.diffusion[0] == pytest.approx(thermal.DIFFUSION, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("substeps", [1, 8])
def test_the_law_is_right_whether_or_not_every_euler_step_was_saved(substeps):
    """A force relaxes by a quarter within a frame, so the two kinds of step differ by as much."""
    data = thermal.cells(20, 2000, seed=0, substeps=substeps)
    fit = ips.fit(data, cutoff=1.5, **OPTIONS)
    assert ("Euler" in fit.choices["rates"]) == (substeps == 1)
    assert thermal.cell_force_error(fit.system, data) < 0.06
    assert fit.system.diffusion[0] == pytest.approx(thermal.CELL_DIFFUSION, rel=0.05)
