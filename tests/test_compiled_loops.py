"""The loops that Numba compiles, held to the JAX code that defines their results."""

import dataclasses
import functools
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import ipsjax as ips
from ipsjax._diagnostics.prediction import sketch
from ipsjax._learning.assembly.driver import assemble
from ipsjax._learning.assembly.planning import Resources
from ipsjax._learning.assembly.step import folded
from ipsjax._learning.rows import Rows, predicted_rates
from ipsjax._learning.specification import Model, make_layout
from ipsjax._learning.tallies import tally
from ipsjax._model.terms.distance import Distance
from ipsjax._numba import scope
from ipsjax._numba.loops import functions
from ipsjax._numba.translation import translated
from ipsjax._runtime.batching import one_blas_thread
from ipsjax._runtime.plans import JAX_ON_CPU, using_plan

KEY = jax.random.key(0)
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


def assert_same(found, expected, share=1e-12):
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=share * np.nanmax(np.abs(theirs)))


def equations(layout, rows, strategy=None, **options):
    sums = assemble(layout, rows, Resources(strategy=strategy), **options)
    return {k: s._replace(half=s.half + s.half.swapaxes(-1, -2)) for k, s in sums.items()}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_sums_of_both_strategies(name, both_ways):
    layout, rows = regression(name)
    groups = [np.arange(0, 16, 3), np.arange(0), np.arange(1, 9)]
    found, expected = both_ways(lambda: equations(layout, rows, "dense", groups=groups))
    assert_same(found, expected)
    assert_same(equations(layout, rows, "scatter", groups=groups), expected)


@pytest.mark.parametrize("name", CASES)
def test_sums_that_are_left_as_tables_have_the_shapes_of_traced_ones(name):
    layout, rows = regression(name)
    scatter = Resources(strategy="scatter")
    tables = assemble(layout, rows, scatter, fold=False)
    traced = jax.eval_shape(lambda rows: assemble(layout, rows, scatter, fold=False), rows)
    assert jax.tree.map(np.shape, tables) == jax.tree.map(np.shape, traced)
    for k, sums in equations(layout, rows, "dense").items():
        half = folded(layout.bases_of(k), tables[k]).half
        assert_same(half + half.T, sums.half)


def test_equations_from_outside_jit_can_be_carried_through_a_scan():
    xs = np.random.default_rng(0).normal(size=(3, 3, 3, 2))

    def of(xs):
        return ips.normal_equations(ips.Trajectories([0, 1, 2], xs, vs=-xs), ips.BSpline(1, 8, 3.0))

    total, _ = jax.lax.scan(lambda old, xs: (old + of(xs), None), of(xs[:1]), xs[1:, None])
    assert isinstance(of(xs).matrix(), jax.Array)
    assert_same(total.matrix(), of(xs).matrix())


@pytest.mark.parametrize("order", [None, 1, 2])
def test_sums_of_a_weak_form_and_of_a_filter(order, both_ways):
    layout, rows = regression("one type")
    rng = np.random.default_rng(0)
    modes = rng.normal(size=(2, 5))
    if order:
        rows = rows._replace(recursion=rng.normal(size=(2, 8, 12, order, 2 * order + 1)))
    assert_same(*both_ways(lambda: equations(layout, rows, modes=modes)))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_rates_and_distances(name, both_ways):
    layout, rows = regression(name)
    rng = np.random.default_rng(0)
    system = layout.system({slot.key: rng.normal(size=slot.size) for slot in layout.slots})
    assert_same(*both_ways(lambda: predicted_rates(system, layout.geometry, rows.snapshots)))
    data = ips.Trajectories(np.arange(8), rows.xs, **CASES[name][1])
    cutoff = layout.geometry.cutoff
    assert_same(*both_ways(lambda: ips.distance_distribution(data, cutoff=cutoff)))


def test_distances_under_an_average_over_neighbours(both_ways):
    layout, rows = regression("cells in a slab")
    geometry = dataclasses.replace(layout.geometry, normalize="neighbours")
    arguments = (
        Distance(),
        (),
        geometry,
        layout.labels,
        rows.snapshots,
        [np.linspace(0, 0.5, 9)],
    )
    assert_same(*both_ways(lambda: tally(*arguments)))


def every_operation(r):
    smooth = jnp.tanh(r) + jnp.sin(r) * jnp.cos(r) - jnp.log1p(r) + jax.nn.sigmoid(-r) + r**1.5
    rough = jnp.clip(r, 0.5, 2) + jnp.floor(r) * jnp.sign(1 - r) + jnp.abs(r - 1) + (r > 1)
    inner = jnp.where((r > 0.2) & ~(r >= 0.7), jnp.log(r), jax.scipy.special.erfc(r) * r**-3)
    return jnp.where(r < 1.5, inner, jnp.exp(-r) * smooth) + jnp.maximum(rough, smooth)


@pytest.mark.parametrize(
    "kernel",
    [every_operation, ips.Truncated(ips.PowerLaw(-2, -2.5, offset=1), 0.6, power=12), lambda r: 3],
)
def test_a_translated_kernel_gives_the_same_values(kernel):
    source, parameters = translated(kernel)
    r = np.linspace(0.05, 3, 60)
    found, loop = np.zeros_like(r), functions.from_source(source).ctypes
    arrays = zip((np.append(parameters, 0.0), r, found), loop.argtypes, strict=False)
    loop(*(array.ctypes.data_as(kind) for array, kind in arrays), len(r))
    np.testing.assert_allclose(found, jax.jit(jax.vmap(kernel))(r), rtol=1e-12)


@pytest.mark.parametrize(
    "kernel",
    [
        ips.Tabulated([1, 2], 0, 1),
        lambda r: jnp.interp(r, jnp.arange(3.0), jnp.ones(3)),
        lambda r: r.astype(np.float32) ** 2,
        lambda r: r.astype(int) // 2,
        lambda r: jax.debug.print("{}", r) or r,
        lambda r: r * jax.random.normal(KEY),
        lambda r: functools.reduce(lambda rest, n: jnp.where(r < n, n, rest), range(100), r),
    ],
)
def test_what_needs_more_than_arithmetic_in_float64_is_not_translated(kernel):
    assert translated(kernel) is None


def test_kernels_that_differ_only_in_their_numbers_share_a_loop():
    (one, first), (two, second) = (translated(lambda r, a=a: a / r) for a in (2.0, 3.0))
    assert (one, first.tolist(), second.tolist()) == (two, [2], [3])


def test_a_users_kernel_is_read_anew_at_each_call():
    strength = [1.0]
    system = ips.System([[lambda r: strength[0] / r]])
    for strength[0] in 1.0, 3.0:
        assert ips.simulate(system, [[0.0], [1.0]], [0.0]).vs[0, 0, 0, 0] == strength[0] / 2


def test_threads_that_overlap_give_back_the_limit_on_blas():
    def limits():
        return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]

    with one_blas_thread():
        pass
    before, first, second = limits(), one_blas_thread(), one_blas_thread()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert 1 in limits()
    second.__exit__(None, None, None)
    assert limits() == before


def mixture():
    """Every term, kernels of both sorts, and pairs that are mutual, one-way and inert."""
    spline = ips.BasisKernel(UNEVEN, np.linspace(-1, 1, UNEVEN.size))
    soft = ips.Morse(0.3, 1.0, 1.0)
    return ips.SecondOrderSystem(
        [[spline, soft, None], [soft, None, spline], [spline, ips.Morse(0.1, 1.0, 2.0), soft]],
        [2, 0, 1, 0, 1, 2, 0],
        alignment=[[soft, None, None], [spline, None, None], [None, None, None]],
        propulsion=[spline, None, soft],
        drift=[[0, 1], [1, 0], [0, 0]],
    )


@pytest.mark.slow
def test_runs_take_the_steps_of_diffrax(both_ways):
    x0, v0 = 2 * np.random.default_rng(0).normal(size=(2, 300, 7, 2))
    x0[1, 3] = v0[2, 0, 1] = np.nan
    ts = np.linspace(0, 0.6, 7) + np.arange(300)[:, None]
    ts[4, 3:] = np.nan
    found, expected = both_ways(lambda: ips.simulate(mixture(), x0, ts, v0=v0, rtol=1e-3))
    # The error of the method is near 1e-3, so other steps would not agree so closely.
    assert_same(found, expected, 1e-8)
    alone = ips.simulate(mixture(), x0[:5], ts[:5], v0=v0[:5], rtol=1e-3)
    assert_same(alone, expected[:5], 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [diffrax.SemiImplicitEuler(), diffrax.Euler()])
def test_fixed_steps_with_lists_that_go_stale(solver, both_ways):
    rng = np.random.default_rng(0)
    x0, v0 = rng.uniform(0, 12, (2, 300, 2)), rng.normal(size=(2, 300, 2))
    x0[0, :40] = np.nan
    soft = ips.Morse(0.3, 1.0, 1.0)
    kernels, types = [[soft, None], [soft, soft]], np.arange(300) % 2
    system = ips.SecondOrderSystem(kernels, types, box=[12, np.inf], cutoff=1.0, normalize=False)
    options = {"v0": v0, "solver": solver, "dt0": 0.023}
    assert_same(*both_ways(lambda: ips.simulate(system, x0, [0, 0.1, 0.3], **options)), 1e-10)


def test_a_subclass_is_not_taken_for_its_parent():
    class Doubled(ips.BSpline):
        def local(self, r):
            first, values = super().local(r)
            return first, 2 * values

    xs, vs = np.random.default_rng(0).normal(size=(2, 3, 4, 2))
    data = ips.Trajectories(range(3), xs, vs=vs)
    plain, doubled = (ips.normal_equations(data, kind(1, 2, 5)) for kind in (ips.BSpline, Doubled))
    assert_same(doubled.matrix(), 4 * plain.matrix())


@pytest.mark.slow
def test_a_sketch_follows_the_simulation():
    layout, _ = regression("every term, and unlike bases")
    rng = np.random.default_rng(0)
    system = layout.system({slot.key: rng.normal(size=slot.size) for slot in layout.slots})
    x0, v0 = rng.normal(size=(2, 7, 3))
    x0[2] = np.nan
    paths = ips.simulate(system, x0 + 1e6, np.linspace(3, 3.3, 9), v0=v0)
    assert_same(sketch(system, paths, 0, 0, paths.ts) - 1e6, paths.xs - 1e6, 0.01)


def test_without_numba_the_work_goes_to_jax(monkeypatch, compilations):
    assert scope.has_numba()
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.setattr(scope, "has_numba", scope.has_numba.__wrapped__)
    assert not scope.has_numba()
    assert ips.simulate(ips.System([[lambda r: 1.0]]), np.eye(2), [0]).vs[0, 0, 0, 1] == 0.5
    assert compilations
