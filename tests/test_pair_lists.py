"""Sums over pairs, along flat lists and by receiver, against plain NumPy."""

import itertools

import equinox as eqx
import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import ipsjax as ips
from ipsjax._model.geometry import Geometry
from ipsjax._model.pair_lists import all_pairs
from ipsjax._runtime.plans import ACCELERATOR, JAX_ON_CPU, using_plan

KERNELS = [[lambda r: 1 - r, lambda r: r**2], [None, lambda r: 1 / (1 + r)]]
BASIS = ips.BSpline(1, 3, 1.0)


@pytest.mark.parametrize("budget", [3, 10, 1000])
@pytest.mark.parametrize("codes", [(0, 0), (0,) * 7, (0,) * 8, (2, 0, 2, 2, 0, 0, 0, 3)])
def test_the_tiles_hold_every_pair_once(codes, budget):
    with using_plan(JAX_ON_CPU._replace(pairs=budget)):
        tiles = all_pairs(Geometry(codes))
    found = []
    for (k, l), ends in (item for n in range(tiles.total) for item in tiles.tile(n).items()):
        real = [(i, j) for i, j in ends.T.tolist() if i != j]
        assert {(codes[i], codes[j]) for i, j in real} <= {(k, l)}
        found += real + [(j, i) for i, j in real if k == l]
    assert sorted(found) == list(itertools.permutations(range(len(codes)), 2))


@pytest.mark.slow
@pytest.mark.parametrize("plan", [JAX_ON_CPU, ACCELERATOR], ids=["flat", "by receiver"])
@pytest.mark.parametrize("box", [None, (2.3, 60.0), (3.5, 4.7, 9.0)], ids=["all", "thin", "3-D"])
def test_forces_between_two_types_with_a_gap_and_a_coincidence(box, plan):
    rng = np.random.default_rng(0)
    x, types = rng.uniform(0, box or (9, 9), (301, len(box or "xy"))), rng.integers(2, size=301)
    x[5], x[7] = np.nan, x[8]
    with using_plan(plan):
        system = ips.System(KERNELS, types, box=box, cutoff=box and 1.0)
        system = system.with_neighbours(x) if box else system
        found = jax.jit(lambda x: system(0.0, x, system.neighbours(x)))(x)
    assert (system._grid is None) == (box is None)
    options = {"box": np.array(box), "cutoff": 1.0} if box else {}
    wanted = reference.velocities(KERNELS, types, x, **options)
    assert_allclose(found, np.nan_to_num(wanted), atol=1e-12)


def equations(xs, most, box=None, types=None):
    data = ips.Trajectories([0, 1], xs, vs=xs[:, ::-1], box=box, types=types)
    known = {(1, 0): KERNELS[0][0]} if types is not None else None
    found = ips.normal_equations(data, BASIS, cutoff=1.0, max_neighbours=most, fixed=known)
    return found.matrix(), found.vector(0 if types is None else 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sides", "box", "typed"),
    [((12, 12), None, True), ((2, 200), None, False), ((6, 6, 6), (6, 6, np.inf), False)],
    ids=["two types", "a long strip", "a slab"],
)
def test_lists_sized_by_max_neighbours_give_the_eager_sums(sides, box, typed):
    rng = np.random.default_rng(0)
    xs = 1e3 + rng.uniform(0, sides, (2, 400, len(sides)))
    types = rng.integers(2, size=400) if typed else None
    # Exactly as many as the most crowded agent has.
    offsets = xs[:, None] - xs[:, :, None]
    offsets[..., :2] -= 6 * np.round(offsets[..., :2] / 6) * (box is not None)
    most = int(np.sum(np.linalg.norm(offsets, axis=-1) < 1, -1).max()) - 1
    found = jax.jit(lambda xs: equations(xs, most, box, types))(xs)
    for ours, theirs in zip(found, equations(xs, None, box, types), strict=True):
        assert_allclose(ours, theirs, rtol=1e-9)


def test_one_neighbour_too_many_is_an_error():
    xs = 2.0 * np.indices((20, 20)).reshape(2, -1).T[None].repeat(2, 0)
    compiled = eqx.filter_jit(lambda xs: equations(xs, 4))
    xs[1, :4] = xs[1, 210] + 0.6 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    assert_allclose(compiled(xs)[1], equations(xs, None)[1])
    xs[1, 4] = xs[1, 210] + 0.5
    with pytest.raises(eqx.EquinoxRuntimeError, match="a larger `max_neighbours`"):
        compiled(xs)


def test_max_neighbours_needs_a_cutoff():
    with pytest.raises(ValueError, match="needs a `cutoff`"):
        ips.normal_equations(reference.cloud(1, 3), BASIS, max_neighbours=8)


def test_a_sparse_crystal_and_a_box_that_changes_fit_their_true_count():
    crystal = 0.9 * np.indices((20, 20)).reshape(2, -1).T[None].repeat(2, 0)
    for box in ((200, 200), np.eye(2) * np.array([18.99, 19.01])[:, None, None]):
        found = jax.jit(lambda xs, box=box: equations(xs, 4, box))(crystal)
        assert_allclose(found[0], equations(crystal, None, box)[0], rtol=1e-9)


def test_a_kernel_that_is_nan_beyond_the_cutoff_has_a_gradient_in_empty_tiles():
    x = np.zeros((200, 1))
    x[1:] = 0.4 + np.arange(199)[:, None]

    def push(stiffness, x):
        hertz = [[lambda r: -stiffness * (1 - r / 0.5) ** 1.5 / r]]
        return ips.System(hertz, cutoff=0.5, normalize=False)(0.0, x)[1, 0]

    by_stiffness, by_x = jax.jit(jax.grad(push, (0, 1)))(1.0, x)
    assert by_stiffness == pytest.approx(0.2**1.5)
    assert np.isfinite(by_x).all()
