"""Tilted and changing boxes, against a search of every nearby image."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ipsjax as ips
from ipsjax._model.boxes import as_box, minimum_image

TILTED = np.array([[6.0, 0, 0], [2.9, 5.5, 0], [-2.5, 2.6, 5]])
SOFT = ips.FunctionBasis([ips.Formula("1/r"), ips.Formula("1")])


def nearest(delta, edges, reach=3):
    """Of `delta`, of shape (..., d), among its images under the rows of `edges`."""
    delta = delta - np.round(delta @ np.linalg.pinv(edges)) @ edges
    counts = np.array(list(itertools.product(range(-reach, reach + 1), repeat=len(edges))))
    images = delta[..., None, :] + counts @ edges
    best = np.linalg.norm(images, axis=-1).argmin(-1)
    return np.take_along_axis(images, best[..., None, None], -2)[..., 0, :]


def soft_forces(x, edges, cutoff=1.5):
    """φ(r) = 1 − 1.5 / r, within the cut-off."""
    delta = nearest(x[None] - x[:, None], edges, 1)
    r = np.linalg.norm(delta, axis=-1) + np.diag(np.full(len(x), np.inf))
    return (np.where(r < cutoff, 1 - 1.5 / r, 0)[..., None] * delta).sum(1)


def coefficients(data, **options):
    options = {"cutoff": 1.5, "normalize": False} | options
    return ips.fit(data, basis=SOFT, **options).estimate().own_coefficients()


@pytest.mark.parametrize(
    "cell",
    [
        TILTED,
        [[1, 0], [3.4, 0.8]],
        [[1, 0], [0.5, 0.75**0.5]],
        [[0, 1, 1], [1, 0, 1], [1, 1, 0]],
        [[4, 0, 0], [1.9, 3, 0], [0, 0, np.inf]],
    ],
    ids=["triclinic", "skewed past half", "hexagonal", "face-centred", "slab"],
)
def test_the_nearest_image(cell):
    cell = np.array(cell, float)
    delta = np.random.default_rng(0).normal(0, 20, (2000, len(cell)))
    wanted = nearest(delta, cell[np.isfinite(cell).all(1)], 5)
    assert_allclose(minimum_image(delta, as_box(cell), -1), wanted, atol=1e-10)


@pytest.mark.slow
def test_a_law_in_a_tilted_box_is_simulated_saved_and_learned(tmp_path):
    x0 = np.random.default_rng(0).random((2, 12, 3)) @ TILTED
    law = ips.System(ips.Formula("1 - 1.5/r"), box=TILTED, normalize=False)
    data = ips.simulate(law, x0, np.linspace(0, 0.02, 3))
    assert_allclose(data.vs[1, 0], soft_forces(x0[1], TILTED, np.inf), atol=1e-10)
    ips.save(tmp_path / "a.ipsjax", data)
    assert_allclose(coefficients(ips.load(tmp_path / "a.ipsjax"), cutoff=None), [-1.5, 1])
    with pytest.raises(ValueError, match="half the box's smallest width, 2.1"):
        ips.fit(data, cutoff=2.4)
    with pytest.raises(ValueError, match="upright box"):
        ips.fit(data, terms=[ips.LearnedField()])


def lammps_frame(step, x, force, cell):
    (lx, _, _), (xy, ly, _), (xz, yz, lz) = cell
    across = [0, xy, xz, xy + xz]
    bounds = [(min(across), lx + max(across), xy), (min(0, yz), ly + max(0, yz), xz), (0, lz, yz)]
    rows = [(n, *a, *b) for n, (a, b) in enumerate(zip(x, force, strict=True))]
    return "\n".join(
        [
            f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n{len(x)}",
            "ITEM: BOX BOUNDS xy xz yz pp pp pp",
            *(" ".join(map(str, row)) for row in bounds),
            "ITEM: ATOMS id x y z fx fy fz",
            *(" ".join(map(str, row)) for row in rows),
            "",
        ]
    )


@pytest.mark.slow
def test_a_crowd_in_a_box_that_swells_and_shears(tmp_path):
    """With enough atoms for cell lists, some of them several boxes away, and a file a frame."""
    rng = np.random.default_rng(1)
    for step, (swell, shear) in enumerate([(2.0, 0), (1.7, -2), (2.3, -4)]):
        cell = swell * TILTED + [[0, 0, 0], [shear, 0, 0], [0, 0, 0]]
        x = rng.uniform(-2, 3, (300, 3)) @ cell
        text = lammps_frame(step, x, soft_forces(x, cell), cell)
        (tmp_path / f"dump.{step}").write_text(text)
    data = ips.read(tmp_path)
    assert_allclose(coefficients(data, order=2), [-1.5, 1])
    assert abs(coefficients(data.replace(box=data.box), order=2)[1] - 1) > 0.3


@pytest.fixture(scope="module")
def breathing():
    """Euler steps, which forward differences undo exactly, wrapped into each step's own box."""
    ts = np.arange(30) * 0.05
    cells = (4 + 0.4 * np.sin(9 * ts))[:, None, None] * np.eye(2)
    xs = [np.random.default_rng(2).uniform(0, 4, (10, 2))]
    for now, later in itertools.pairwise(cells):
        xs.append((xs[-1] + 0.05 * soft_forces(xs[-1], now)) % np.diag(later))
    assert (np.abs(np.diff(xs, axis=0)) > 2).sum() > 5
    return ips.Trajectories(ts, np.array(xs), box=cells), cells


def test_positions_alone_cross_the_walls_of_a_box_that_changes(breathing):
    data, _ = breathing
    assert_allclose(coefficients(data), [-1.5, 1])

    def solved(data):
        return ips.normal_equations(data, SOFT, cutoff=1.5, normalize=False).solve()

    assert_allclose(jax.jit(solved)(data).kernels[0][0](np.array([1.0])), -0.5)


def test_distances_are_measured_in_each_snapshots_box(breathing):
    data, cells = breathing
    apart = [nearest(x[None] - x[:, None], cell) for x, cell in zip(data.xs[0], cells, strict=True)]
    r = np.linalg.norm(apart, axis=-1)
    found = ips.distance_distribution(data, bins=10, r_max=4.0)
    assert found.counts[0, 0].tolist() == np.histogram(r[r > 0], found.edges)[0].tolist()


def test_the_measures_see_the_same_pairs_as_in_an_open_plane(breathing):
    """Two agents at a time, so that their nearest images can be laid out without a box."""
    data, cells = breathing
    x = data.xs[0, :, :2]
    apart = np.array([nearest(b - a, cell) for (a, b), cell in zip(x, cells, strict=True)])
    boxed = ips.Trajectories(data.ts, x + [[[0, 0], [8, 0]]] @ cells / 4, box=cells)
    opened = ips.Trajectories(data.ts, np.stack([0 * apart, apart], 1))
    laws = [ips.System([[ips.Formula(text)]]) for text in ("1", "r")]
    assert_allclose(*(ips.kernel_error(*laws, one) for one in (boxed, opened)))
    # Moving agents by whole edges of its own snapshot's box changes no pair.
    turns = np.arange(10)[:, None] * np.ones(2)
    moved = data.replace(xs=data.xs + turns @ cells)
    assert_allclose(*(ips.coercivity(one, SOFT) for one in (moved, data)))


def test_what_needs_one_box_says_so(breathing):
    data, cells = breathing
    with pytest.raises(ValueError, match="box that changes.*--box"):
        ips.refine(ips.System(ips.Formula("1"), box=data.box), data)
    with pytest.raises(ValueError, match=r"shape \(30, 2, 2\)"):
        data.replace(box=cells[1:])
    with pytest.raises(ValueError, match="independent"):
        data.replace(box=[[1, 2], [2, 4]])
