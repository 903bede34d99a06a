"""The pieces of an experiment under jit, vmap and grad, against their eager selves and algebra."""

import itertools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
import scipy.interpolate
import scipy.linalg
from numpy.testing import assert_allclose

import ipsjax as ips
from ipsjax._learning.eigenvalues import smallest_eigenvalue

BASIS = ips.BSpline(3, 6, 3.0)
DATA = reference.snapshots([[np.cos]], [0] * 4, (6, 5, 2), noise=0.3)
PIECES = ips.PiecewisePolynomial(0, 3, 3.0)
R = np.linspace(0.2, 2.5, 5)


def coefficients(system):
    return system.kernels[0][0].coefficients


@pytest.mark.parametrize(
    ("scheme", "order"),
    [(ips.FiniteDifference(5, tolerance=0.01), 2), (ips.WeakForm(6, smoothing=(5, 2)), 2)],
)
def test_a_traced_scheme_steps_round_gaps_as_the_eager_one_does(scheme, order):
    rng = np.random.default_rng(0)
    ts = np.cumsum(rng.uniform(0.05, 0.15, (2, 14)), 1)
    xs = np.sin(ts[..., None, None] + rng.normal(size=(2, 1, 2, 2)))
    xs[0, [3, 5, 9], 0] = np.nan
    rows = scheme.rows(ips.Trajectories(ts, xs), order)

    def total(xs):
        found = scheme.rows(ips.Trajectories(ts, xs), order)
        return sum(jnp.nan_to_num(a).sum() for a in (found.target, found.weight)), found

    gradient, traced = jax.jit(jax.grad(total, has_aux=True))(xs)
    for found, wanted in zip(jax.tree.leaves(traced), jax.tree.leaves(rows), strict=True):
        assert_allclose(found, wanted, rtol=1e-7, atol=1e-9)
    assert np.isfinite(gradient).all()


def test_traced_measures_match_numpy_for_two_types_with_a_gap():
    data = reference.snapshots([[np.cos] * 2] * 2, [0, 1, 0, 1, 1], (40, 2, 2))
    data.xs[0, 0, 1] = np.nan
    r = np.linalg.norm(data.xs[:, :, [0, 2], None] - data.xs[:, :, None, [1, 3, 4]], axis=-1)
    r = r[~np.isnan(r)]
    truth = ips.System([[None, lambda r: 1.0], [None, None]], data.types)
    estimate = ips.System([[None, lambda r: r], [None, None]], data.types)

    @jax.jit
    def measures(data):
        rho = ips.distance_distribution(data, bins=500)
        return rho + rho, *(ips.kernel_error(estimate, truth, own) for own in (data, rho))

    rho, exact, binned = measures(data)
    assert_allclose(rho.counts[0, 1] / 2, np.histogram(r, rho.edges * (1 + 1e-14))[0])
    assert_allclose([rho.low[0, 1], rho.high[0, 1]], [r.min(), r.max()])
    assert exact == pytest.approx(np.linalg.norm(r * (r - 1)) / np.linalg.norm(r), rel=1e-12)
    assert binned == pytest.approx(float(exact), rel=1e-3)


def test_the_smallest_eigenvalue_has_two_derivatives_though_the_matrices_are_singular():
    a, b, g = (m @ m.T for m in np.random.default_rng(0).normal(size=(3, 4, 6)))
    # One column is empty, and one repeats another.
    wider = np.c_[np.eye(4), np.zeros(4), np.eye(4)[0]]

    def ours(s):
        return smallest_eigenvalue(wider.T @ (a + s * b) @ wider, wider.T @ (g + s**2 * a) @ wider)

    low, middle, high = (
        scipy.linalg.eigvalsh(a + s * b, g + s**2 * a)[0] for s in (0.4999, 0.5, 0.5001)
    )
    found = jax.jit(lambda s: (ours(s), *jax.value_and_grad(jax.grad(ours))(s)))(0.5)
    assert_allclose(found, [middle, (high - low) / 2e-4, (high - 2 * middle + low) / 1e-8], 1e-5)


def test_a_penalty_is_on_the_slope_of_the_force_and_validation_finds_the_best():
    candidates = np.array([1e-7, 1e-4, 1e-2, 1e2])

    @jax.jit
    def solved(data):
        equations = ips.normal_equations(data, BASIS, folds=3)
        penalty = equations.choose_penalty(candidates=candidates)
        return penalty, coefficients(equations.solve(penalty=penalty))

    # The coefficients of φ = r are the places of the splines. The first, at 0, is moved out.
    r = np.linspace(0, 3, 20)
    places = np.linalg.lstsq(BASIS(r), r)[0]
    rows = np.diff(np.diag([places[1] / 2, *places[1:]]), axis=0)

    def solve(a, b, strength):
        return np.linalg.solve(a + strength * np.trace(a) / np.sum(rows**2) * rows.T @ rows, b)

    folds = [ips.normal_equations(DATA[n::3], BASIS) for n in range(3)]
    a, b = np.array([f.matrix() for f in folds]), np.array([f.vector() for f in folds])
    losses = np.zeros(len(candidates))
    for (n, strength), fold in itertools.product(enumerate(candidates), range(3)):
        c = solve(a.sum(0) - a[fold], b.sum(0) - b[fold], strength)
        losses[n] += c @ a[fold] @ c - 2 * c @ b[fold]
    penalty, found = solved(DATA)
    assert penalty == candidates[losses.argmin()]
    assert candidates[0] < penalty < candidates[-1]
    assert_allclose(found, solve(a.sum(0), b.sum(0), penalty), rtol=1e-7)


def test_scaled_equations_forget_in_a_scan():
    old, new = (ips.normal_equations(part, BASIS) for part in (DATA[:3], DATA[3:]))
    stacked = jax.tree.map(lambda *a: np.stack(a), old, new)
    found, _ = jax.lax.scan(lambda past, now: (0.25 * past + now, None), 0 * old, stacked)
    for equations in (found, np.float64(0.25) * old + new):
        assert_allclose(equations.matrix(), (old.matrix() + 4 * new.matrix()) / 5)
    with pytest.raises(ValueError, match="under `vmap` too"):
        stacked.solve()


def test_a_map_over_experiments_takes_no_more_scratch_than_one_step_on_a_cpu():
    def vector(xs):
        return ips.normal_equations(ips.Trajectories(np.arange(50), xs, vs=xs), BASIS).vector()

    xs = jax.ShapeDtypeStruct((64, 16, 50, 10, 1), float)
    memory = jax.jit(lambda xs: jax.lax.map(vector, xs)).lower(xs).compile().memory_analysis()
    # Side by side, the 64 experiments' features would take some 200 MB.
    assert memory.temp_size_in_bytes < 2e7


def spread(rate, **options):
    """Under φ = rate, two agents 2 apart come to ±exp(−rate)."""
    data = ips.Trajectories([0.0, 1.0], np.array([[[-1.0], [1.0]], [[0.0], [0.0]]]))
    return ips.trajectory_loss(ips.System([[lambda r: rate]]), data, rtol=1e-2, **options)


def test_the_gradient_of_a_vmap_over_laws():
    rates = np.array([0.5, 1.0])
    slopes = jax.jit(jax.grad(lambda rates: jax.vmap(spread)(rates).sum()))(rates)
    assert_allclose(slopes, -2 * np.exp(-2 * rates), rtol=0.02)


def test_second_derivatives_need_the_direct_adjoint():
    for derivative in (jax.hessian(spread), jax.jacfwd(spread)):
        with pytest.raises(TypeError, match="forward-mode"):
            jax.eval_shape(derivative, 0.5)
    options = {"adjoint": diffrax.DirectAdjoint(), "solver": diffrax.Heun(), "max_steps": 16}
    found = jax.jit(jax.hessian(lambda rate: spread(rate, **options)))(0.5)
    assert found == pytest.approx(4 * np.exp(-1), rel=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (ips.fit, "`fit` cannot run under"),
        (lambda data: ips.coercivity(data, ips.BSpline()), "must have a fixed range"),
        (lambda data: ips.distance_distribution([data]), "must be one `Trajectories`"),
        (lambda data: ips.normal_equations(data, BASIS).choose_penalty(), "with `folds=4`"),
        (lambda data: -1 * ips.normal_equations(data, BASIS), "`weight` must be"),
        (lambda data: ips.normal_equations(data, BASIS).solve(penalty=data.ts), "one number"),
        (
            lambda data: ips.smooth(ips.normal_equations(data, PIECES).solve()),
            "`smooth` cannot run under",
        ),
        (lambda data: ips.normal_equations(data, PIECES).solve(penalty=1), "acts on a `BSpline`"),
        (lambda data: ips.System([[None]], cutoff=data.xs.max()), "`cutoff` must be concrete"),
    ],
)
def test_what_cannot_be_done_is_said_in_our_words(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.eval_shape(call, DATA)


def test_float64_arrays_that_a_float32_trace_has_seen_are_not_rounded_later():
    basis = ips.BSpline(3, 6, 3.0)
    kernel = ips.BasisKernel(basis, np.linspace(0.1, 1, 9))
    wanted = (
        ips.normal_equations(DATA, BASIS).vector(),
        jnp.asarray(basis(R)) @ np.linspace(0.1, 1, 9),
    )
    with jax.enable_x64(False):
        held = jax.make_jaxpr(lambda: (ips.normal_equations(DATA, basis).vector(), kernel(1.0)))()
        assert_allclose(ips.normal_equations(DATA, basis).vector(), wanted[0], rtol=1e-13)
        assert_allclose(kernel(R), wanted[1], rtol=1e-13)
    assert held.consts


def test_weight_decay_leaves_knots_and_ranges_alone_and_others_compile_nothing(compilations):
    def kernels(end):
        return [
            ips.BasisKernel(ips.BSpline(1, knots=[0.1, 1, end]), np.ones(3)),
            ips.BasisKernel(ips.PiecewisePolynomial(0, 2, end), np.ones(2)),
            ips.Tabulated(np.ones(3), 0.1, end),
        ]

    before, optimizer = kernels(4.0), optax.adamw(0.1, weight_decay=0.5)
    gradient = eqx.filter_grad(lambda ks: sum(k(1.5) for k in ks))(before)
    spline, pieces, table = eqx.apply_updates(
        before, optimizer.update(gradient, optimizer.init(before), before)[0]
    )
    assert (spline.coefficients < 1).all()
    assert [*spline.basis.knots, pieces.basis.r_max, table.r_min, table.r_max] == [
        0.1,
        1,
        4,
        4,
        0.1,
        4,
    ]
    [kernel(R) for kernel in before]
    compilations.clear()
    assert_allclose([np.asarray(kernel(R))[-1] for kernel in kernels(2.0)], [0.8, 0, 1])
    assert not compilations


class Steps(ips.AbstractBasis):
    dtype: type = eqx.field(static=True)
    size = property(lambda self: 3)
    width = property(lambda self: 1)

    def local(self, r):
        return jnp.minimum(r, 2).astype(self.dtype), jnp.ones_like(r)[None]


@pytest.mark.parametrize("dtype", [np.uint8, np.int64])
def test_a_users_basis_may_count_in_any_integers(dtype):
    assert_allclose(Steps(dtype)(R), np.eye(3)[[0, 0, 1, 1, 2]])
    found = ips.normal_equations(DATA, Steps(dtype)).vector()
    steps = [lambda r, n=n: np.minimum(r, 2) // 1 == n for n in range(3)]
    features = [reference.velocities([[step]], [0] * 4, DATA.xs) for step in steps]
    assert_allclose(found, [np.sum(f * DATA.vs) / (30 * 4) for f in features])
    with pytest.raises(ValueError, match="`Steps.local` must return integers"):
        Steps(float)(R)
