"""Learning terms beside the kernels, from data that NumPy made."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scenes
from numpy.testing import assert_allclose
from scenes import kernel, pull
from test_terms import Swirl, swirl

import ipsjax as ips
from ipsjax._report.tables import kernel_table

R = np.linspace(0.4, 2.5, 8)


def fitted(make):
    scene = make(seed=1)
    fit = ips.fit(scene.data, **scene.options)
    assert scenes.kernel_error(fit, scene) < 0.01
    return fit


@pytest.mark.slow
def test_an_unknown_trap_and_swirl(tmp_path):
    ips.save(tmp_path / "a", fitted(scenes.in_a_trap))
    fit = ips.load(tmp_path / "a")
    x = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    true = scenes.trap_and_swirl(x)
    assert_allclose(fit.system.terms[0].function(*x.T), true, atol=0.005)
    lower, upper = fit.estimate(kind="field", part=1).band(*x.T)
    assert np.mean((lower < true[:, 1]) & (true[:, 1] < upper)) > 0.85
    assert np.median(upper - lower) < 0.03
    table = kernel_table(fit).query("kind == 'field' and part == 0 and r**2 + s2**2 < 2")
    assert_allclose(table["phi"], scenes.trap_and_swirl(table[["r", "s2"]].values)[:, 0], atol=0.01)
    (arrows,) = (c for c in ips.plot_kernel(fit, kind="field").collections if hasattr(c, "U"))
    middle = np.linalg.norm(arrows.XY, axis=1) < 1.5
    wanted = scenes.trap_and_swirl(arrows.XY[middle])
    assert_allclose(np.c_[arrows.U, arrows.V][middle], wanted, atol=0.01)


@pytest.mark.slow
def test_an_unknown_round_wall():
    fit = fitted(scenes.in_a_round_tank)
    (wall,) = fit.system.terms
    assert_allclose(wall.boundary.centre, scenes.CENTRE, atol=1e-3)
    # The wall is put where the farthest agent went, which shifts s.
    s = R[:5] + wall.boundary.radius - scenes.RADIUS
    assert_allclose(fit.estimate(kind="wall").kernel(s), scenes.wall_push(R[:5]), atol=0.005)
    assert_allclose(fit.estimate(kind="wall", part=1).kernel(s), 0, atol=0.005)
    assert "wall: a circle of radius" in str(fit)


@pytest.mark.slow
def test_an_unknown_blind_angle():
    (blind,) = fitted(scenes.with_a_blind_angle).system.weights
    assert blind.angle == pytest.approx(scenes.BLIND, abs=0.005)


@pytest.mark.slow
def test_twenty_masses_under_one_kernel():
    fit, data = fitted(scenes.with_twenty_masses), scenes.with_twenty_masses(1).data
    x = data.xs[0, 0]
    wanted = pull(scenes.gravity, x, data.attributes["mass"])
    assert_allclose(fit.system(0.0, (x, 0 * x))[1], wanted, atol=1e-3)


@pytest.mark.slow
def test_six_nearest_neighbours():
    fit = fitted(scenes.with_six_neighbours)
    assert fit.distances.counts.sum() == 16 * 51 * 20 * 6


@pytest.mark.slow
def test_a_turned_rectangle_is_found_and_no_blind_angle_is_invented():
    rng, turn = np.random.default_rng(0), 0.4
    axes = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    along = rng.uniform(-1, 1, (6, 20, 6, 2)) * [2.8, 1.8]
    gaps = [3, 2] - np.abs(along)
    inward = -np.sign(along) * (gaps == gaps.min(-1, keepdims=True)) @ axes
    xs, angle = along @ axes + [5, 1], rng.uniform(-3, 3, along.shape[:3])
    vs = pull(kernel, xs) + np.exp(-gaps.min(-1, keepdims=True)) * inward
    vs += 0.003 * rng.normal(size=vs.shape)
    data = ips.Trajectories(np.arange(20), xs, vs=vs, attributes={"angle": angle})
    options = {"terms": [ips.Wall()], "weights": [ips.BlindAngle(heading="angle")]}
    system = ips.fit(data, basis=ips.BSpline(3, 12), **options).system
    assert system.weights[0].angle == 0
    found = system.terms[0].boundary
    assert_allclose(
        [*found.centre, found.angle, -np.diff(found.sides)[0]], [5, 1, turn, 2], atol=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize(("d", "time"), [(1, False), (1, True), (3, False)])
def test_a_field_in_other_dimensions_and_in_time(d, time):
    data = reference.snapshots([[kernel]], [0] * 5, (8, 30, d))
    clock = 1 + time * data.ts[:, None, None] / 30
    data = data.replace(xs=data.xs - 1, vs=data.vs + clock * (data.xs[..., ::-1] - 1) ** 2)
    field = ips.LearnedField(time=time, intervals=1 if d == 3 else None)
    system = ips.fit(data, terms=[field]).system
    assert_allclose(system(data.ts[7], data.xs[0, 7]), data.vs[0, 7], atol=1e-3)
    assert_allclose(system.kernels[0][0](R[:4]), kernel(R[:4]), atol=2e-3)


def test_a_field_in_a_periodic_box_repeats_with_it():
    box = np.array([2.0])
    data = reference.snapshots([[kernel]], [0] * 5, (8, 30, 1), box=box)
    images = 2.0 * np.random.default_rng(0).integers(-3, 3, data.xs.shape)
    data = data.replace(xs=data.xs + images, vs=data.vs + np.sin(np.pi * data.xs))
    system = ips.fit(data, terms=[ips.LearnedField()]).system
    assert_allclose(system(0.0, data.xs[0, 0] + 40), data.vs[0, 0], atol=1e-3)


@pytest.mark.slow
def test_viewing_angle_and_attribute_kernels_of_two_types_from_a_stream():
    rng, types = np.random.default_rng(0), np.array([0, 1, 0, 1, 1, 0])
    xs, size = rng.normal(size=(16, 40, 6, 2)), rng.uniform(1, 2, (16, 6))
    angle = np.cumsum(rng.uniform(0, 0.5, xs.shape[:3]), 1) % (2 * np.pi)
    theta = scenes.viewing_angles(xs, np.stack([np.cos(angle), np.sin(angle)], -1))
    by_type = np.array([[1, 2], [0, -1]])[types][:, types]
    sums = (size[:, None] + size[..., None])[:, None]

    def total(r):
        return kernel(r) + by_type * np.exp(-r) * np.cos(2 * theta) + sums / (1 + r)

    carried = {"angle": angle, "size": size}
    data = ips.Trajectories(np.arange(40), xs, vs=pull(total, xs, 1 / 3), types=types)
    data = data.replace(attributes=carried)
    terms = [
        ips.View(heading="angle", harmonics=2),
        ips.AttributeKernel("size", of="sum", degree=1),
    ]
    fit = ips.fit([data[:9], data[9:]], terms=terms, absent=[(1, 0)], basis=ips.BSpline(3, 8))
    found = fit.estimate(0, 1, kind="view").kernel(R[:, None], np.array([[0, np.pi / 2]]))
    assert_allclose(found, 2 * np.exp(-R[:, None]) * [[1, -1]], atol=0.03)
    larger, smaller = (fit.estimate(0, 0, kind="size").kernel(R, a) for a in (3.5, 2.5))
    assert_allclose(larger - smaller, 1 / (1 + R), atol=0.02)
    with pytest.raises(ValueError, match="No view kernel was learned for the pair"):
        fit.estimate(1, 0, kind="view")


@pytest.mark.parametrize("derivative", ["forward", "central", "weak"])
def test_a_heading_with_gaps_is_taken_at_each_schemes_own_times(derivative):
    ts, rng = np.linspace(0, 1, 41), np.random.default_rng(0)
    start = rng.uniform(-3, 3, (8, 1, 5))

    def velocity(t, x):
        facing = np.stack([np.cos(start[:, 0] + 6 * t), np.sin(start[:, 0] + 6 * t)], -1)
        return pull(lambda r: 0.2 * np.cos(scenes.viewing_angles(x, facing)), x)

    angle = np.angle(np.exp(1j * (start + 6 * ts[:, None])))
    angle[:, 5:-5:4, 0] = np.nan
    data = scenes.first_order(velocity, rng.normal(size=(8, 5, 2)), ts, attributes={"a": angle})
    space = ips.ProductBasis(*(ips.FunctionBasis([f]) for f in (lambda r: 1.0, jnp.cos)))
    terms = [ips.View(space, heading="a")]
    system = ips.fit(
        data, basis=ips.BSpline(), distance=False, terms=terms, derivative=derivative
    ).system
    assert system.kernels[0][0] is None
    assert system.terms[0].function.coefficients[0] == pytest.approx(0.2, rel=0.01)


@pytest.mark.slow
def test_a_users_own_term_fits_gets_a_band_refines_and_is_saved(tmp_path):
    x0 = np.random.default_rng(0).normal(size=(16, 6, 2))
    data = scenes.first_order(
        lambda t, x: pull(kernel, x) + 3 * swirl(x), x0, np.linspace(0, 2, 41)
    )
    fit = ips.fit(data, terms=[Swirl()])
    lower, upper = fit.estimate(kind="swirl").band(R)
    assert_allclose([lower, upper], [3 * np.exp(-R)] * 2, atol=0.003)
    ips.save(tmp_path / "a", fit)
    again = ips.simulate(ips.load(tmp_path / "a"), x0[:2], data.ts)
    assert_allclose(again.xs, data.xs[:2], atol=2e-3)

    guess = Swirl(function=ips.BasisKernel(ips.FunctionBasis([lambda r: jnp.exp(-r)]), [1.0]))
    coarse = ips.Trajectories(data.ts[::10], data.xs[:, ::10])
    refined = ips.refine(ips.System([[kernel]], terms=[guess]), coarse, steps=8).system
    assert refined.terms[0].function.coefficients[0] == pytest.approx(3, rel=1e-3)


@pytest.mark.slow
def test_refinement_reads_attributes_and_leaves_the_wall_where_it_is():
    rng = np.random.default_rng(0)
    mass, x0 = rng.uniform(0.5, 2, (8, 5)), scenes.CENTRE + rng.uniform(-1, 1, (8, 5, 2))

    def velocity(t, x):
        return pull(lambda r: 0 * r - 0.7, x, mass[:, None] / 5) + scenes.round_wall(x)

    data = scenes.first_order(velocity, x0, np.linspace(0, 1, 4), 40, attributes={"m": mass})
    shapes = [ips.FunctionBasis([f]) for f in (lambda r: 1.0, lambda s: jnp.exp(-s / 0.4))]
    pair, push = (
        ips.BasisKernel(shape, [start]) for shape, start in zip(shapes, (-0.2, 1.0), strict=True)
    )
    tank = ips.Wall(push, boundary=ips.Circle(scenes.CENTRE, scenes.RADIUS))
    system = ips.System([[pair]], terms=[tank], weights=[ips.Scaled(sender="m")])
    refined = ips.refine(system, data, steps=12).system
    found = [refined.kernels[0][0].coefficients, refined.terms[0].function.coefficients]
    assert_allclose(np.ravel(found), [-0.7, 3], rtol=1e-3)
    assert eqx.tree_equal(refined.terms[0].boundary, tank.boundary)


def test_terms_pass_through_jit_and_grad_and_mixed_precision():
    data = reference.snapshots([[lambda r: 0 * r + 2]], [0] * 5, (4, 10, 2))
    axis = ips.BSpline(1, knots=[-1, 3], beyond="constant")
    options = {
        "terms": [ips.LearnedField(ips.ProductBasis(axis, axis))],
        "weights": [ips.Scaled(sender="m")],
    }

    def learned(mass, **more):
        trapped = data.replace(vs=data.vs - data.xs, attributes={"m": mass * jnp.ones(5)})
        law = ips.normal_equations(trapped, ips.BSpline(0, 1, 9.0), **options, **more).solve()
        return law.kernels[0][0].coefficients[0], law.terms[0].function(jnp.array(0.5), 1.5)

    (value, field), slope = jax.jit(jax.value_and_grad(learned, has_aux=True))(2.0)
    assert_allclose([value, slope, *field], [1, -0.5, -0.5, -1.5], atol=1e-8)
    assert_allclose(learned(2.0, precision="mixed")[1], [-0.5, -1.5], atol=1e-4)


def test_one_agent_in_a_field():
    xs = np.random.default_rng(0).normal(size=(6, 40, 1, 1))
    fit = ips.fit(ips.Trajectories(np.arange(40), xs, vs=-(xs**3)), terms=[ips.LearnedField()])
    assert_allclose(fit.estimate(kind="field").kernel(R[:4] - 1), -((R[:4] - 1) ** 3), atol=1e-4)


def test_other_labels_compile_nothing(compilations):
    kernels = [[lambda r, a=k - l: np.cos(a + r) for l in range(3)] for k in range(3)]
    for types in ([0, 0, 0, 1, 1, 1, 2, 2, 2], [2, 1, 0, 2, 2, 1, 0, 2, 2]):
        compilations.clear()
        fit = ips.fit(reference.snapshots(kernels, types, (8, 20, 2)), intervals=8)
        assert_allclose(np.mean(fit.band(2, 0, R[:4]), 0), np.cos(2 + R[:4]), atol=1e-3)
    assert not compilations
