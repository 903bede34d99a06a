import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import ipsjax as ips


def gaussian(runs, agents, d, types=None):
    return ips.Trajectories(
        [0.0], np.random.default_rng(0).normal(size=(runs, 1, agents, d)), types=types
    )


def test_distances_and_kernel_error_match_numpy():
    data = gaussian(400, 5, 2, [0, 1, 0, 1, 1])
    r = np.linalg.norm(data.xs[:, 0, :, None] - data.xs[:, 0, None], axis=-1)
    across = r[:, [0, 2]][:, :, [1, 3, 4]].ravel()
    rho = ips.distance_distribution(data, bins=4000)
    assert_allclose(rho.counts[0, 1], np.histogram(across, rho.edges * (1 + 1e-14))[0])
    assert_allclose([rho.low[0, 1], rho.high[0, 1]], [across.min(), across.max()])
    truth = ips.System([[lambda r: 1.0, None], [None, None]], data.types)
    estimate = ips.System([[lambda r: 1.0, lambda r: r], [None, None]], data.types)
    wanted = np.sqrt(np.mean(across**4) / np.mean(r[:, 0, 2] ** 2))
    assert ips.kernel_error(estimate, truth, data) == pytest.approx(wanted, rel=1e-12)
    assert ips.kernel_error(estimate, truth, rho) == pytest.approx(wanted, rel=1e-4)


def test_trajectory_error():
    a = ips.Trajectories([0, 1], np.zeros((2, 2, 3, 1)), types=[0, 0, 1])
    xs = np.zeros((2, 2, 3, 1))
    xs[0, 1, :, 0], xs[1, 0, :, 0] = [2, 0, 1], [np.nan, 3, 4]
    assert_allclose(ips.trajectory_error(a, a.replace(xs=xs), per_run=True), [3**0.5, 5])
    assert np.isnan(ips.trajectory_error(a, a.replace(xs=xs * np.nan)))


@pytest.mark.slow
@pytest.mark.parametrize(("agents", "d"), [(3, 1), (10, 3)])
def test_coercivity_of_a_gaussian_cloud_is_the_theorems(agents, d):
    found = ips.coercivity(gaussian(8000, agents, d), ips.PiecewisePolynomial(0, 12))
    assert found == pytest.approx([(agents - 1) / agents**2], rel=0.07)


def test_traced_coercivity_trims_and_skips_empty_intervals_as_the_eager_one_does():
    data, basis = gaussian(200, 3, 1), ips.PiecewisePolynomial(0, 12, 9.0)
    traced = jax.jit(lambda data: ips.coercivity(data, basis, trim=0.02))(data)
    assert_allclose(traced, ips.coercivity(data, basis, trim=0.02), rtol=1e-9)
    assert traced > 1.05 * ips.coercivity(data, basis, trim=0)


def test_coercivity_vanishes_for_a_rigid_triangle():
    xs = np.broadcast_to([[0.0], [1], [3]], (5, 1, 3, 1))
    assert (
        ips.coercivity(ips.Trajectories([0.0], xs), ips.PiecewisePolynomial(0, 12, 3.5))[0] < 1e-12
    )


def test_smoothing_joins_the_midpoints_of_occupied_intervals():
    kernel = ips.BasisKernel(ips.PiecewisePolynomial(1, 5, 5.0), [0, 0, 1, 7, 0, 0, 3, -7, 0, 0])
    smoothed = ips.smooth(ips.System([[kernel]])).kernels[0][0]
    assert_allclose(smoothed(np.array([0, 1.5, 2, 2.5, 3.5, 9])), [1, 1, 1.5, 2, 3, 3])
    assert ips.smooth(reference.SMOOTH).kernels[0][0] is reference.smooth_kernel
