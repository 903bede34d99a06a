"""Each term's and weight's force against NumPy, and what is refused."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scenes
from numpy.testing import assert_allclose
from scenes import kernel, offsets, pull

import ipsjax as ips

RNG = np.random.default_rng(0)
X, V = RNG.normal(size=(2, 7, 2))
MASS, CHARGE, ANGLE = RNG.uniform(0.5, 2, 7), RNG.normal(size=7), RNG.uniform(-4, 4, 7)
FACING = np.stack([np.cos(ANGLE), np.sin(ANGLE)], -1)
CARRIED = {"m": MASS, "q": CHARGE, "angle": ANGLE, "hx": 3 * FACING[:, 0], "hy": 3 * FACING[:, 1]}


class Swirl(ips.AbstractPairTerm):
    variables = ("distance",)

    def push(self, pair):
        return pair.distance, jnp.array([-pair.offset[1], pair.offset[0]]) / pair.distance


class Homing(ips.AbstractAgentTerm):
    needs = ("position", "time")
    nest: jax.Array

    def push(self, agent):
        home = self.nest * agent.time - agent.position
        return jnp.linalg.norm(home), home / jnp.linalg.norm(home)


class Heavier(ips.AbstractWeight):
    attributes = ("m",)

    def __call__(self, pair):
        return pair.sender["m"] > pair.receiver["m"]


def swirl(x):
    turned = pull(lambda r: np.exp(-r) / np.where(r > 0, r, 1), x)
    return np.stack([-turned[..., 1], turned[..., 0]], -1)


def homing():
    home = 0.5 * np.array([1.0, 2.0]) - X
    return np.tanh(s := np.linalg.norm(home, axis=-1, keepdims=True)) * home / s


def view(heading):
    return pull(lambda r: r * np.sin(scenes.viewing_angles(X, heading)), X)


def wall(inward, distance):
    return (np.exp(-distance) - distance * np.sum(V * inward, -1))[:, None] * inward


def circle():
    size = np.linalg.norm([1, 0] - X, axis=-1)
    return wall(([1, 0] - X) / size[:, None], 1.5 - size)


def rectangle():
    normals = np.array([[np.cos(a), np.sin(a)] for a in 0.3 + np.arange(4) * np.pi / 2])
    gaps = np.array([4, 3, 4, 3]) + (X - [0.5, 0]) @ normals.T
    return wall(normals[gaps.argmin(1)], gaps.min(1))


def corners():
    turn = np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]])
    return [0.5, 0] + np.array([[4, 3], [-4, 3], [-4, -3], [4, -3], [4, 3]]) @ turn


def walled(boundary):
    return ips.Wall(lambda s: jnp.exp(-s), approach=lambda s: s, boundary=boundary)


def sideways(r, angle):
    return r * jnp.sin(angle)


TERMS = {
    "view": (ips.View(sideways), view(V)),
    "view by an angle": (ips.View(sideways, heading="angle"), view(FACING)),
    "view by a vector": (ips.View(sideways, heading=["hx", "hy"]), view(FACING)),
    "charges": (
        ips.AttributeKernel("q", lambda r, a: a / r**3, of="product"),
        pull(lambda r: np.outer(CHARGE, CHARGE) / np.where(r > 0, r, 1) ** 3, X),
    ),
    "difference": (
        ips.AttributeKernel("m", lambda r, a: a * r, of="difference"),
        pull(lambda r: (MASS - MASS[:, None]) * r, X),
    ),
    "field": (
        ips.LearnedField(lambda x, y, t: jnp.array([y * t, -x]), time=True),
        X[:, ::-1] * [0.5, -1],
    ),
    "circle": (walled(ips.Circle([1, 0], 1.5)), circle()),
    "rectangle": (walled(ips.Rectangle([0.5, 0], [8, 6], angle=0.3)), rectangle()),
    "polygon": (walled(ips.Polygon(corners())), rectangle()),
    "polygon, clockwise": (walled(ips.Polygon(corners()[::-1])), rectangle()),
    "own pair term": (Swirl(function=lambda r: jnp.exp(-r)), swirl(X)),
    "own agent term": (Homing(np.array([1.0, 2.0]), function=jnp.tanh), homing()),
}


def accelerations(system, x=X, v=V):
    return eqx.filter_jit(system)(0.5, (x, v))[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", TERMS)
def test_a_known_term_pushes_as_in_numpy_and_is_saved(name, tmp_path):
    term, wanted = TERMS[name]
    system = ips.SecondOrderSystem([[None]], terms=[term], attributes=CARRIED)
    assert_allclose(accelerations(system), wanted, atol=1e-12)
    ips.save(tmp_path / "a", system)
    assert_allclose(accelerations(ips.load(tmp_path / "a")), wanted, atol=1e-12)


def test_a_polygon_that_is_not_convex_knows_its_inside():
    ell = ips.Polygon([[0, 0], [4, 0], [4, 2], [2, 2], [2, 4], [0, 4]])
    system = ips.System([[None]], terms=[ips.Wall(lambda s: s, boundary=ell)])
    x = np.array([[1.7, 1.6], [3, 2.5], [-1, 3], [0.25, 3]])
    assert_allclose(system(0.0, x), [[-0.3, -0.4], [0, 0.5], [-1, 0], [0.25, 0]], atol=1e-12)


def test_weights_then_the_nearest_then_the_average_over_all_types(tmp_path):
    types = np.array([0, 1, 1, 0, 1, 0, 0])
    weights = [ips.BlindAngle(2.0), ips.Scaled(sender="q", receiver="q", inertia="m"), Heavier()]
    system = ips.SecondOrderSystem(
        [[kernel, None], [kernel, kernel]],
        types,
        alignment=[[lambda r: 1.0] * 2] * 2,
        weights=weights,
        nearest=2,
        normalize="neighbours",
        attributes=CARRIED,
    )
    r = offsets(X)[1]
    seen = (r > 0) & (scenes.viewing_angles(X, V) < np.pi - 1) & (MASS[:, None] < MASS)
    ranked = np.where(seen, r, np.inf)
    near = seen & (ranked <= np.sort(ranked, 1)[:, 1:2])
    weight = near * np.outer(CHARGE / MASS, CHARGE) / np.maximum(near.sum(1, keepdims=True), 1)
    wanted = pull(kernel, X, weight * (types[:, None] >= types))
    wanted += np.sum(weight[..., None] * offsets(V)[0], 1)
    assert_allclose(accelerations(system), wanted, atol=1e-12)
    ips.save(tmp_path / "a", system)
    assert_allclose(accelerations(ips.load(tmp_path / "a")), wanted, atol=1e-12)


def test_the_nearest_in_a_crowd_with_neighbour_lists():
    x = np.random.default_rng(1).uniform(0, 20, (400, 2))
    system = ips.System([[kernel]], cutoff=2.0, nearest=3, normalize=False).with_neighbours(x)
    assert system.neighbours(x) is not None
    near = scenes.nearest(x, 3) & (offsets(x)[1] < 2)
    assert_allclose(system(0.0, x), pull(kernel, x, near), atol=1e-12)


def test_coincident_and_absent_agents_leave_values_and_gradients_finite():
    terms = [term for term, _ in TERMS.values()]
    weights = [ips.BlindAngle(1.0), ips.Scaled(inertia="m")]
    system = ips.SecondOrderSystem([[kernel]], terms=terms, weights=weights, attributes=CARRIED)
    x, v = X.copy(), V.copy()
    x[1], x[2], v[3] = x[0], np.nan, 0

    def size(inputs):
        system, x, v = inputs
        return jnp.sum(system(0.0, (x, v))[1] ** 2)

    found = eqx.filter_jit(eqx.filter_value_and_grad(size))((system, x, v))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))


def test_simulation_keeps_the_origin_and_follows_attributes_by_run_and_in_time():
    ts, x0 = np.linspace(0, 1, 6), 50 + np.random.default_rng(2).normal(size=(3, 7, 2))
    mass = np.stack([MASS, 2 * MASS, MASS[::-1]])
    tank = ips.Wall(lambda s: s, boundary=ips.Circle([49, 50], 0.5))
    looking = ips.View(lambda r, angle: jnp.cos(angle), heading="angle")
    system = ips.System([[kernel]], terms=[tank, looking], weights=[ips.Scaled(sender="m")])

    def velocity(t, x):
        facing = np.stack([np.cos(ANGLE + 5 * t), np.sin(ANGLE + 5 * t)], -1)
        ahead = np.cos(scenes.viewing_angles(x, facing))
        size = np.linalg.norm([49, 50] - x, axis=-1, keepdims=True)
        pairs = pull(lambda r: kernel(r) + ahead, x, mass[:, None] / 7)
        return pairs + (0.5 - size) * ([49, 50] - x) / size

    wrapped = np.angle(np.exp(1j * (ANGLE + 5 * ts[:, None])))
    found = ips.simulate(system, x0, ts, attributes={"m": mass, "angle": wrapped}, rtol=1e-9)
    assert_allclose(found.xs, scenes.runge_kutta(velocity, x0, ts, 50), atol=1e-6)
    assert_allclose(found.vs[:, 2], velocity(ts[2], np.asarray(found.xs[:, 2])), atol=1e-10)
    assert_allclose(found[1].attributes["m"], [2 * MASS])


class Trapped(ips.System):
    def __call__(self, t, x, args=None):
        return super().__call__(t, x, args) - 5 * x


class Swept(ips.SecondOrderSystem):
    def __call__(self, t, state, args=None):
        v, a = super().__call__(t, state, args)
        return v + 1, a - state[0]


@pytest.mark.slow
def test_a_subclass_is_simulated_and_matched_through_its_own_call():
    ts, x0 = np.linspace(0, 1, 4), 3 + X[None]
    data = scenes.first_order(lambda t, x: pull(kernel, x) - 5 * x, x0, ts, 100)
    found = ips.simulate(Trapped([[kernel]]), x0, ts)
    assert_allclose(found.xs, data.xs, atol=1e-6)
    assert_allclose(found.vs, pull(kernel, data.xs) - 5 * data.xs, atol=1e-5)
    assert ips.trajectory_loss(Trapped([[kernel]]), data) < 1e-8
    assert ips.trajectory_loss(reference.SMOOTH, data) > 0.1
    # x″ = −x from x′ = 1.
    found = ips.simulate(Swept([[None]]), x0, ts)
    assert_allclose(found.xs[0, -1], x0[0] * np.cos(1) + np.sin(1), atol=1e-6)


class Careless(ips.AbstractAgentTerm):
    def push(self, agent):
        return agent.position[0], agent.position


class Lopsided(ips.AbstractPairTerm):
    def push(self, pair):
        return pair.offset, pair.distance


class Unlabelled(ips.AbstractPairTerm):
    def push(self, pair):
        return (pair.distance, pair.offset[0]), pair.offset


DATA = reference.cloud(2, 5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": [ips.View()]}, "`view` cannot be used: it needs a heading"),
        ({"weights": [ips.BlindAngle()]}, "`blind angle` cannot be used: it needs a heading"),
        ({"terms": [ips.View(heading="yaw")]}, "`view` needs the attribute 'yaw'"),
        ({"weights": [ips.Scaled(sender="mass")]}, "`scaled` needs the attribute 'mass'"),
        ({"terms": [ips.AttributeKernel("gone")]}, "'gone' must have a value for every agent"),
        ({"terms": [ips.Wall(approach=True)]}, "`wall` cannot be used: it needs a heading"),
        ({"terms": [ips.Wall(boundary=ips.Circle([0] * 3, 1))]}, "has 3 dimensions, not 2"),
        ({"terms": [ips.Wall([True, None])]}, "an entry for each of the 1 types"),
        ({"terms": [ips.LearnedField(ips.BSpline())]}, "2 arguments, and its basis is for 1"),
        ({"terms": [Careless()]}, "`careless` cannot be used: .* add 'position' to its `needs`"),
        ({"terms": [Lopsided()]}, "`lopsided` cannot be used: `push` must return a number"),
        ({"terms": [Unlabelled()]}, "`variables` must be a tuple of 2 labels"),
        ({"terms": [ips.BlindAngle()]}, "`blind angle` belongs in `weights`"),
        ({"terms": [ips.Wall]}, "`terms` must be a list such as"),
        ({"normalize": "mean"}, "`normalize` must be True, False or 'neighbours'"),
    ],
)
def test_a_term_that_lacks_what_it_needs_is_refused_by_name(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ips.fit(DATA.replace(attributes={"gone": [1, 2, np.nan, 4, 5, 6]}), **options)


def test_a_system_refuses_what_it_cannot_simulate():
    with pytest.raises(ValueError, match="`wall` cannot be used: its function is yet to be"):
        ips.System([[None]], terms=[ips.Wall()])
    with pytest.raises(ValueError, match="`blind angle` cannot be used: its shape is yet to be"):
        ips.System([[None]], weights=[ips.BlindAngle()])
    scaled = ips.System([[kernel]], weights=[ips.Scaled(sender="m")])
    with pytest.raises(ValueError, match="`scaled` needs the attribute 'm'"):
        ips.simulate(scaled, X, [0, 1])
    with pytest.raises(ValueError, match="is for 7 agents, and there are 5"):
        ips.simulate(scaled.with_attributes({"m": MASS}), X[:5], [0, 1])
    blind = ips.SecondOrderSystem([[kernel]], weights=[ips.BlindAngle(1.0)])
    with pytest.raises(ValueError, match="symplectic"):
        ips.simulate(blind, X, [0, 1], solver=diffrax.SemiImplicitEuler())
    with pytest.raises(ValueError, match="could be by run or by time"):
        ips.Trajectories([0, 1], np.zeros((2, 2, 3, 1)), attributes={"m": np.ones((2, 3))})


class Weighed(ips.System):
    def __call__(self, t, x, args=None):
        return -self.attributes["m"][:, None] * x


def test_a_subclass_is_given_each_runs_own_attributes():
    mass = np.stack([MASS, 2 * MASS])
    found = ips.simulate(Weighed([[None]]), np.stack([X, X]), [0, 1, 2], attributes={"m": mass})
    assert_allclose(found.xs[:, 1], X * np.exp(-mass)[..., None], atol=1e-6)


class WithOwnNames(ips.System):
    weights: np.ndarray
    nearest: str = eqx.field(static=True)

    def __init__(self, kernels, weights):
        super().__init__(kernels)
        self.weights, self.nearest = weights, "mine"


def test_a_subclass_may_have_fields_named_like_the_newer_arguments():
    system = WithOwnNames([[kernel]], MASS)
    assert (system.nearest, system.terms) == ("mine", ())
    assert_allclose(system.weights, MASS)
    assert_allclose(system(0.0, X), pull(kernel, X), atol=1e-12)


def test_a_wall_must_leave_a_periodic_axis_open():
    def walled(boundary):
        return ips.System([[None]], terms=[ips.Wall(jnp.exp, boundary=boundary)], box=[9, np.inf])

    with pytest.raises(ValueError, match="`wall` cannot be used: .* open along each periodic axis"):
        walled(ips.Circle([0, 0], 5))(0.0, X)
    channel = walled(ips.Rectangle([0, 0], [np.inf, 10]))
    inward = -np.sign(X) * [0, 1]
    assert_allclose(channel(0.0, X), np.exp(5 - np.abs(X[:, 1:])) * inward, atol=1e-12)
