"""The loops that Numba compiles, held to the JAX code that defines their results."""

import jax
import numpy as np
import pytest

import ipsjax as ips
from ipsjax._learning.assembly.driver import assemble
from ipsjax._learning.assembly.planning import Resources
from ipsjax._learning.rows import Rows, predicted_rates
from ipsjax._learning.specification import Model, make_layout
from ipsjax._runtime.plans import JAX_ON_CPU, using_plan

UNEVEN = ips.BSpline(3, knots=[0.3, 0.31, 0.33, 0.8, 1.0, 1.7, 2.5])
CASES = {
    "one type": ((12, 2), {}, {"basis": UNEVEN}),
    "pieces on a line": ((5, 1), {}, {"basis": ips.PiecewisePolynomial(3, 9, 2.0)}),
    "four dimensions": ((4, 4), {}, {"basis": ips.BSpline(2, 5, 3.0, beyond="constant")}),
    "every term, and unlike bases": (
        (7, 3),
        {"types": [1, 0, 2, 0, 1, 0, 1]},
        {
            "basis": [[UNEVEN, ips.PiecewisePolynomial(1, 4, 3.0), ips.BSpline(0, 3, 2.0)]] * 3,
            "order": 2,
            "alignment": ips.BSpline(1, 3, 3.0),
            "propulsion": ips.BSpline(2, 3, 2.0),
            "drift": True,
            "absent": [(0, 1)],
            "normalize": False,
        },
    ),
    "cells in a slab": (
        (300, 2),
        {"box": [4.0, np.inf], "types": np.arange(300) % 2},
        {"basis": ips.BSpline(3, 6, 0.5), "cutoff": 0.5},
    ),
}


def regression(name):
    """Random rows with gaps, weights, and two agents in one place."""
    (agents, d), given, model = CASES[name]
    rng = np.random.default_rng(len(name))
    xs, vs, target = 1.5 * rng.normal(size=(3, 2, 8, agents, d))
    xs[0, 0, 1] = xs[0, 0, 0]
    for values in (xs, vs, target):
        values[rng.random(values.shape[:3]) < 0.1] = np.nan
    layout = make_layout(ips.Trajectories(np.arange(8), xs, vs=vs, **given), Model(**model))
    weight = rng.random(xs.shape[:3]) * (rng.random(xs.shape[:3]) < 0.9)
    vs = vs if layout.order == 2 else None
    return layout, Rows(np.zeros((2, 8)), xs, vs, target, weight)


@pytest.fixture
def both_ways(compilations):
    def run(function):
        before = len(compilations)
        found = function()
        assert len(compilations) == before, "It went through JAX."
        with using_plan(JAX_ON_CPU):
            return found, function()

    return run


def assert_same(found, expected):
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-12 * np.nanmax(np.abs(theirs)))


def equations(layout, rows, strategy=None, **options):
    sums = assemble(layout, rows, Resources(strategy=strategy), **options)
    return {k: s._replace(half=s.half + s.half.swapaxes(-1, -2)) for k, s in sums.items()}


@pytest.mark.parametrize("name", CASES)
def test_sums_of_both_strategies(name, both_ways):
    layout, rows = regression(name)
    groups = [np.arange(0, 16, 3), np.arange(0), np.arange(1, 9)]
    found, expected = both_ways(lambda: equations(layout, rows, "dense", groups=groups))
    assert_same(found, expected)
    assert_same(equations(layout, rows, "scatter", groups=groups), expected)


@pytest.mark.parametrize("order", [None, 1, 2])
def test_sums_of_a_weak_form_and_of_a_filter(order, both_ways):
    layout, rows = regression("one type")
    rng = np.random.default_rng(0)
    modes = rng.normal(size=(2, 5))
    if order:
        rows = rows._replace(recursion=rng.normal(size=(2, 8, 12, order, 2 * order + 1)))
    assert_same(*both_ways(lambda: equations(layout, rows, modes=modes)))


@pytest.mark.parametrize("name", CASES)
def test_rates_and_distances(name, both_ways):
    layout, rows = regression(name)
    rng = np.random.default_rng(0)
    system = layout.system({slot.key: rng.normal(size=slot.size) for slot in layout.slots})
    assert_same(*both_ways(lambda: predicted_rates(system, layout.geometry, rows.snapshots)))
    data = ips.Trajectories(np.arange(8), rows.xs, **CASES[name][1])
    cutoff = layout.geometry.cutoff
    assert_same(*both_ways(lambda: ips.distance_distribution(data, cutoff=cutoff)))
