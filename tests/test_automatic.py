import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import ipsjax as ips

DATA = reference.cloud()
POSITIONS = DATA.replace(vs=None)
R = np.linspace(0.2, 4, 20)


def error(fit):
    return ips.kernel_error(fit, reference.SMOOTH, DATA)


@pytest.mark.slow
def test_clean_positions(compilations):
    fit = ips.fit(POSITIONS)
    assert error(fit) < 5e-4
    assert fit.r2[0] > 0.9999
    assert 0.1 < fit.coercivity[0] < 0.25
    assert not fit.warnings
    assert "7-point differences" in str(fit)
    force = np.array([1e2, 1e6]) * fit.system.kernels[0][0](np.array([1e2, 1e6]))
    assert force[0] == pytest.approx(force[1])
    compilations.clear()
    ips.fit(reference.cloud(seed=1).replace(vs=None))
    assert not compilations


@pytest.mark.parametrize("sigma", [0, 0.05])
def test_units_and_streaming_change_nothing(sigma):
    data = ips.additive_noise(POSITIONS, sigma, jax.random.key(0))
    wanted = ips.fit(data).system.kernels[0][0](R)
    for length, time in ((1e9, 1e-9), (1e-9, 1e9)):
        found = ips.fit(data.replace(xs=data.xs * length, ts=data.ts * time)).system.kernels[0][0]
        assert_allclose(found(R * length) * time, wanted, atol=1e-5)
    streamed = ips.fit(lambda: (data[n : n + 5] for n in range(0, 16, 5)))
    assert_allclose(streamed.system.kernels[0][0](R), wanted, atol=1e-6)


@pytest.mark.slow
def test_under_noise_the_error_falls_with_more_runs():
    data = ips.additive_noise(reference.cloud(1024).replace(vs=None), 0.08, jax.random.key(0))
    few, many = ips.fit(data[:16]), ips.fit(data)
    assert many.noise == pytest.approx(0.08 / 3**0.5, rel=0.05)
    assert "weak form" in many.choices["rates"]
    assert error(many) < min(0.02, error(few) / 3)


@pytest.mark.slow
def test_bands_cover_the_truth():
    covered, r = [], np.linalg.norm(DATA.xs[:, ::8, 0] - DATA.xs[:, ::8, 1], axis=-1).ravel()
    for seed in range(20):
        rng = np.random.default_rng(seed)
        # Half of the noise is constant along a path, so rows are far from independent.
        noise = 0.05 * (rng.normal(size=DATA.xs.shape) + rng.normal(size=(16, 1, 6, 2)))
        lower, upper = ips.fit(DATA.replace(vs=DATA.vs + noise)).band(0, 0, r)
        covered.append(
            np.mean((lower < reference.smooth_kernel(r)) & (reference.smooth_kernel(r) < upper))
        )
        assert np.median(upper - lower) < 0.15
    assert 0.88 < np.mean(covered) < 0.995


def test_few_runs_are_validated_on_blocks_of_time_or_on_agents():
    assert "blocks of time" in ips.fit(POSITIONS[:2]).choices["validation"]
    one = ips.Trajectories([0.0], DATA.xs[:1, :1], vs=DATA.vs[:1, :1])
    assert "agents" in ips.fit(one, basis=ips.BSpline(1, 2), validate=True).choices["validation"]


def test_choices_can_be_overridden():
    fit = ips.fit(POSITIONS, intervals=96, trim=0.05, penalty=3.0, derivative="central", folds=4)
    assert (fit.choices["rates"], fit.choices["validation"]) == (
        "3-point differences",
        "4 groups of runs",
    )
    assert "all but 5% of the data at each end; penalty 3 " in fit.choices["splines"]
    near = fit.system.kernels[0][0](np.array([0.0, 0.1]))
    assert near[0] == pytest.approx(near[1])


def test_random_walks_are_not_a_law():
    rng = np.random.default_rng(0)
    walks = ips.Trajectories(DATA.ts, np.cumsum(0.1 * rng.normal(size=DATA.xs.shape), 1))
    with pytest.warns(ips.FitWarning):
        fit = ips.fit(walks)
    text = " ".join(fit.warnings)
    assert fit.r2[0] < 0.01
    assert all(words in text for words in ("diffusive", "explains little", "told from zero"))


def test_a_rigid_formation_is_not_identified():
    angles = np.arange(6) * np.pi / 3
    xs = np.broadcast_to(np.stack([np.cos(angles), np.sin(angles)], 1), DATA.xs.shape)
    data = DATA.replace(xs=xs, vs=reference.velocities([[reference.smooth_kernel]], [0] * 6, xs))
    with pytest.warns(ips.FitWarning, match="cannot be identified"):
        ips.fit(data)


def test_agents_at_rest_give_a_zero_law():
    with pytest.warns(ips.FitWarning):
        fit = ips.fit(POSITIONS.replace(xs=DATA.xs[:, :1].repeat(41, 1)))
    assert_allclose(fit.system.kernels[0][0](R), 0, atol=1e-12)


def test_snapshots_too_far_apart_come_with_a_warning():
    with pytest.warns(ips.FitWarning, match="too far apart.*`refine`"):
        fit = ips.fit(reference.cloud(32, 4, end=3.0).replace(vs=None))
    assert error(fit) > 2 * fit.estimate().uncertainty
