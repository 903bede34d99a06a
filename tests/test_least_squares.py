import jax
import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import ortho_group

import ipsjax as ips

TYPES = np.array([1, 0, 2, 0, 1, 1, 0])
KERNELS = [[lambda r, a=k - l / 2: np.cos(a + r) for l in range(3)] for k in range(3)]
BASIS = ips.PiecewisePolynomial(1, 3, 3.6)
DATA = reference.snapshots(KERNELS, TYPES, (12, 10, 3), noise=0.1)
R = np.linspace(0.3, 2.3, 9)


def values(system, r=R):
    return np.array([k(r) for row in system.kernels for k in row if k is not None])


@pytest.mark.parametrize("strategy", ["scatter", "dense"])
def test_agrees_with_dense_least_squares(strategy):
    xs = DATA.xs.copy()
    xs[np.random.default_rng(0).random(xs.shape[:3]) < 0.1] = np.nan
    xs[3, 6:] = np.nan
    functions = [lambda r, c=c, p=p: (r // 1.2 == c) * r**p for c in range(3) for p in range(2)]
    wanted = reference.least_squares(functions, TYPES, xs, DATA.vs)
    system = ips.fit(DATA.replace(xs=xs), basis=BASIS, strategy=strategy).system
    assert system.kernels[2][2] is None
    table = np.array([function(R) for function in functions])
    assert_allclose(values(system), np.concatenate(wanted)[:-1] @ table, atol=1e-8)


@pytest.mark.parametrize(
    "basis",
    [
        ips.PiecewisePolynomial(2, 2),
        ips.BSpline(3, 4),
        ips.FunctionBasis([lambda r: 1e-12, lambda r: r, lambda r: 1e12 * r**2, lambda r: 1 / r]),
    ],
)
def test_a_kernel_in_the_space_is_recovered_with_x64_off(basis):
    data = reference.snapshots([[lambda r: 1 - r + r**2 / 3]], [0] * 5, (8, 10, 2))
    with jax.enable_x64(False):
        found = ips.fit(data.replace(xs=data.xs + 1e3), basis=basis).system.kernels[0][0](R)
    assert_allclose(found, 1 - R + R**2 / 3, atol=1e-9)


@given(st.integers(0, 2**31), st.sampled_from([1e-9, 1.0, 1e9]))
def test_rotation_translation_units_and_relabelling_change_nothing(seed, unit):
    rng = np.random.default_rng(seed)
    turn, order = ortho_group.rvs(3, random_state=rng), np.arange(7)
    for k in range(3):
        order[k == TYPES] = rng.permutation(order[k == TYPES])
    xs, vs = ((a @ turn)[:, :, order] * unit for a in (DATA.xs + rng.normal(size=3), DATA.vs))
    moved = ips.normal_equations(
        DATA.replace(xs=xs, vs=vs), ips.PiecewisePolynomial(1, 3, 3.6 * unit)
    )
    assert_allclose(
        values(moved.solve(), R * unit),
        values(ips.normal_equations(DATA, BASIS).solve()),
        atol=1e-8,
    )


def test_the_order_of_the_types_changes_nothing():
    order = np.argsort(TYPES)
    data = DATA.replace(xs=DATA.xs[:, :, order], vs=DATA.vs[:, :, order], types=TYPES[order])
    assert_allclose(*(values(ips.fit(d, basis=BASIS).system) for d in (data, DATA)), atol=1e-9)


@given(st.integers(1, 11), st.sampled_from([None, 7]))
def test_chunks_and_sums_of_batches_change_nothing(split, chunk_size):
    whole = ips.normal_equations(DATA, BASIS)
    parts = sum(
        ips.normal_equations(d, BASIS, chunk_size=chunk_size) for d in (DATA[:split], DATA[split:])
    )
    assert_allclose(parts.matrix(1), whole.matrix(1), atol=1e-13)
    assert_allclose(values(parts.solve()), values(whole.solve()), atol=1e-9)


def test_empty_intervals_and_collinear_functions_are_reported():
    data = reference.snapshots([[lambda r: 0 * r + 2]], [0] * 5, (8, 10, 2))
    fit = ips.fit(data, basis=ips.PiecewisePolynomial(0, 4, 12.0))
    assert (fit.rank, fit.unknowns, fit.estimate().empty) == (1, 4, 3)
    assert "3 basis functions are empty" in fit.warnings[0]
    assert_allclose(fit.system.kernels[0][0](np.array([0.0, 1, 5, 1e9])), [2, 2, 0, 0], atol=1e-12)
    fit = ips.fit(data, basis=ips.FunctionBasis([lambda r: 1.0, lambda r: 1.0, lambda r: r]))
    assert fit.rank == 2
    assert fit.estimate().own_coefficients() == pytest.approx([1, 1, 0], abs=1e-7)
    assert_allclose(fit.system.kernels[0][0].coefficients, [1, 1, 0], atol=1e-7)


def test_fixed_absent_and_tied_kernels_with_a_field_and_a_drift():
    kernels = [[lambda r: 1 / r, lambda r: 2 - r], [lambda r: 2 - r, None]]
    data = reference.snapshots(kernels, [0, 1, 0, 1, 1], (8, 10, 2))
    data = data.replace(vs=data.vs - 3 * data.xs + [0.5, -1], type_names=["a", "b"])
    options = {"fixed": {("a", "a"): kernels[0][0]}, "absent": [(1, 1)], "tie": [(0, 1)]}
    options |= {"basis": ips.BSpline(1, 2), "field": lambda t, x: -3 * x, "drift": True}
    fit = ips.fit(data, **options)
    assert (fit.unknowns, fit.system.kernels[1][1]) == (7, None)
    assert_allclose(values(fit.system), [1 / R, 2 - R, 2 - R], atol=1e-9)
    assert_allclose(fit.system.drift, [[0.5, -1]] * 2, atol=1e-9)
    noisy = ips.fit(ips.additive_noise(data, 0.01, jax.random.key(0)), **options).system
    assert_allclose(noisy.kernels[0][1](R), noisy.kernels[1][0](R), rtol=0)


def test_cutoff_in_a_periodic_box_with_a_crowded_snapshot():
    geometry = {"normalize": False, "box": np.array([2.0, 2.0]), "cutoff": 0.15}
    xs = np.random.default_rng(0).uniform(0, 2, (1, 5, 400, 2))
    xs[0, 1] *= 0.6  # The neighbour list is planned on other snapshots, and overflows here.
    vs = reference.velocities([[lambda r: 1 - 4 * r]], [0] * 400, xs, **geometry)
    data = ips.Trajectories(np.arange(5), xs, vs=vs, box=geometry.pop("box"))
    system = ips.fit(data, basis=ips.BSpline(1, 3), **geometry).system
    assert_allclose(system.kernels[0][0](R / 16), 1 - R / 4, atol=1e-9)


def test_mixed_precision_is_close():
    far = DATA.replace(xs=DATA.xs + 1e6)
    found = values(ips.fit(far, basis=BASIS, precision="mixed").system)
    assert 1e-10 < np.abs(found - values(ips.fit(far, basis=BASIS).system)).max() < 1e-4


def test_a_second_call_compiles_nothing(compilations):
    ips.fit(DATA, basis=BASIS)
    compilations.clear()
    ips.fit(reference.snapshots(KERNELS, TYPES, (30, 10, 3), seed=1), basis=BASIS)
    assert not compilations
    jax.jit(lambda x: x + 1)(0.5)
    assert compilations


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (ips.Trajectories([0, 1], np.zeros((2, 1, 2))), {}, "at least 2 agents"),
        (ips.Trajectories([0], DATA.xs[:, :1]), {}, "at least 2 snapshots"),
        (ips.Trajectories([0, 1], np.full((2, 3, 2), np.nan)), {}, "some agent's rate"),
        (DATA, {"basis": [[BASIS]]}, "3 by 3 table"),
        (DATA, {"derivative": "central", "stochastic": True}, "cancels the drift"),
        (DATA, {"alignment": True}, "needs order=2"),
        (DATA, {"absent": [(0, 5)]}, "`absent` must name types"),
        (DATA, {"derivative": "best"}, "`derivative` must be one of"),
        (DATA, {"basis": ips.PiecewisePolynomial(1, 10**6)}, "at most 20,000 unknowns"),
        (DATA.xs, {}, "must be Trajectories"),
        (iter([DATA]), {}, "generator is spent"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ips.fit(data, **options)


def test_equations_with_other_ranges_do_not_add():
    other = ips.normal_equations(DATA, ips.PiecewisePolynomial(1, 3, 3.7))
    with pytest.raises(ValueError, match="add only if"):
        other + ips.normal_equations(DATA, BASIS)


@pytest.mark.slow
def test_equations_add_only_on_the_same_functions():
    def of(power, known=1.0, **options):
        basis = ips.FunctionBasis([lambda r: r**power])
        return ips.normal_equations(DATA[:2], basis, fixed={(0, 0): lambda r: known * r}, **options)

    first = of(1.0)
    assert_allclose((first + of(1.0)).vector(1), first.vector(1))
    for other in (of(2.0), of(1.0, known=1.0 + 1e-9), of(1.0, field=lambda t, x: x)):
        with pytest.raises(ValueError, match="add only if"):
            first + other
