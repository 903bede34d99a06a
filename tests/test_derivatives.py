import numpy as np
import pytest
from numpy.testing import assert_allclose

import ipsjax as ips


def circling(ts):
    phase = ts[..., None, None] + np.array([[0, 1], [2, 3]])
    return ips.Trajectories(ts, np.sin(phase)), np.cos(phase)


@pytest.mark.parametrize(
    ("scheme", "order", "accuracy"),
    [
        (ips.ForwardDifference(), 1, 1),
        (ips.FiniteDifference(3), 1, 2),
        (ips.FiniteDifference(7), 1, 6),
        (ips.FiniteDifference(7), 2, 5),
    ],
)
def test_order_of_accuracy_on_uneven_times(scheme, order, accuracy):
    errors = []
    for step in (0.04, 0.02):
        data, vs = circling(
            step * np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, (2, 20)), 1)
        )
        found = scheme.rows(data, order).target
        errors.append(np.abs(found - (vs if order == 1 else -data.xs)[:, : found.shape[1]]).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(accuracy, abs=0.3)


def test_no_stencil_crosses_a_gap_or_the_box():
    data, vs = circling(0.01 * np.arange(30.0))
    xs = data.xs.copy()
    xs[0, 11:, 0] += 0.37
    xs[0, [10, 12], 0] = np.nan
    found = ips.FiniteDifference(7).rows(data.replace(xs=xs % 0.1, box=[0.1, 0.1]), 1).target
    vs[10:13, 0] = np.nan
    assert_allclose(found[0], vs, atol=1e-9)


def test_weak_form_whitens_differenced_noise():
    for order in (1, 2):
        modes = ips.WeakForm(20, count=6).modes(order)
        response = modes @ np.diff(np.eye(20 + order), order, axis=0)
        covariance = response @ response.T
        assert_allclose(covariance / covariance[0, 0], np.eye(6), atol=1e-9)
