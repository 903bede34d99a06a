"""Potentials, against closed forms, the law's own forces and JAX MD."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from commands import run
from lammps_mixture import PAIRS
from laws import LAWS, runs
from numpy.testing import assert_allclose

import ipsjax as ips

R = np.linspace(0.8, 2.4, 9)
X = np.random.default_rng(0).uniform(0, 5, (7, 2))
TYPES = [0, 1, 0, 0, 1, 0, 0]


def mixture(**options):
    """Kob and Andersen's."""
    kernels = {pair: ips.LennardJones(e, 2 ** (1 / 6) * s) for pair, (e, s) in PAIRS.items()}
    table = [[kernels[min(k, l), max(k, l)] for l in range(2)] for k in range(2)]
    return ips.SecondOrderSystem(table, TYPES, **{"normalize": False, "cutoff": 2.5} | options)


def test_potentials_match_their_closed_forms():
    assert_allclose(
        ips.potential(ips.LennardJones(2.0, 2 ** (1 / 6)))(R), 8 * (R**-12 - R**-6), atol=1e-12
    )
    far = 1.5e11 * R
    assert_allclose(ips.potential(ips.PowerLaw(1.3e20, -3.0))(far), -1.3e20 / far, rtol=1e-10)
    spring = ips.PowerLaw(3.0, 0.0)
    assert_allclose(ips.potential(spring, zero_at=2)(R), 1.5 * (R**2 - 4), atol=1e-12)
    with pytest.raises(ValueError, match="does not fade"):
        ips.potential(spring)


def test_a_potentials_derivatives_are_exact_even_in_single_precision():
    def well(epsilon, r):
        return ips.potential(ips.LennardJones(epsilon, 1.0))(r)

    with jax.enable_x64(False):
        slopes = jax.jit(jax.grad(well, (0, 1)))(2.0, 1.2)
        assert ips.potential(ips.LennardJones(2.0, 1.0))(jnp.ones(())) == pytest.approx(-2)
    assert_allclose(slopes, [1.2**-12 - 2 * 1.2**-6, 24 * (1.2**-7 - 1.2**-13)], rtol=1e-4)


@pytest.mark.slow
def test_the_energys_slope_is_the_laws_force_over_the_masses():
    """With the factors 1 / 5 and 1 / 2, only masses in the ratio 2 to 5 make it reciprocal."""
    law, masses = mixture(normalize=True, box=[5, 5]), np.array([2.0, 5.0])
    with pytest.raises(ValueError, match=r"not reciprocal.*2\.5 times"):
        ips.energy(law, X)
    slope = jax.jit(jax.grad(lambda x: ips.energy(law, x, masses=masses)))(X)
    assert_allclose(-slope / masses[TYPES, None], law(0.0, (X, X))[1], rtol=1e-9, atol=1e-12)


def test_energies_of_snapshots_with_absent_and_coincident_agents():
    law = ips.System([[ips.Formula("-exp(-r**2 / 2)")]])
    xs = np.array([[[0.0], [0], [1]], [[0], [np.nan], [2]]])
    assert_allclose(ips.energy(law, xs), [(1 + 2 * np.exp(-0.5)) / 3, np.exp(-2) / 2])
    assert_allclose(law(0.0, xs[1])[0], [-2 * np.exp(-2) / 2])


@pytest.mark.parametrize(
    ("law", "reason"),
    [
        (mixture(alignment=[[abs, None], [None, abs]]), "alignment depends on velocity"),
        (mixture(drift=[1.0, 0]), r"drift acts on each agent.*ignore=\['drift'\]"),
        (mixture(nearest=2), "other neighbours"),
        (mixture(weights=[ips.BlindAngle(1.0)]), "with the weight"),
        (ips.System([[abs, abs], [None, abs]], TYPES), "only one acts"),
        (
            ips.System(
                [[None, ips.Morse(1, 1, 1)], [ips.Morse(1, 1.1, 1), None]], [0, 1], cutoff=3
            ),
            "not reciprocal.*tie=True",
        ),
        (ips.System([[abs]], cutoff=1), "number of agents"),
        (ips.System([[abs]], normalize=False), "Give `r_max`"),
    ],
)
def test_a_law_with_no_table_is_refused_with_the_reason(law, reason, tmp_path):
    with pytest.raises(ValueError, match=reason):
        ips.write_lammps_table(tmp_path / "pair.table", law)
    assert not list(tmp_path.iterdir())


def test_the_command_writes_forces_in_lammpss_units(tmp_path):
    """An eV / Å on a gram per mole is 9648.53 Å / ps²."""
    spring = ips.PowerLaw(9648.533212, 0.0)
    law = ips.SecondOrderSystem([[spring]], normalize=False, cutoff=2.0, propulsion=abs)
    ips.save(tmp_path / "law.ipsjax", law)
    table = tmp_path / "my pair.table"
    command = ["lammps", tmp_path / "law.ipsjax", "-o", table, "--units", "metal", "--mass", 3]
    assert "--ignore propulsion" in run(*command, fails=True)
    assert f'pair_coeff 1 1 "{table}" PAIR_1_1 2.0' in run(*command, "--ignore", "propulsion")
    _, r, energy, force = np.loadtxt(table.read_text("utf-8").splitlines()[-5000:]).T
    assert_allclose(force, -3 * r)
    assert_allclose(energy, 1.5 * (r**2 - 4), atol=1e-10)


@pytest.mark.slow
def test_a_table_continues_a_learned_repulsion_below_the_data(tmp_path):
    true = LAWS["Power"][0]
    fit = ips.fit(runs(true, 0), normalize=False)
    ips.write_lammps_table(tmp_path / "pair.table", fit)
    _, r, _, force = np.loadtxt((tmp_path / "pair.table").read_text("utf-8").splitlines()[-5000:]).T
    assert r[0] == pytest.approx(fit.estimate().observed[0] / 2)
    assert_allclose(force, -r * true(r) / 9, rtol=0.01)


@pytest.mark.filterwarnings("ignore:scatter inputs:FutureWarning")
def test_jax_md_gets_the_same_energy_with_any_list():
    jax_md = pytest.importorskip("jax_md")
    displacement, _ = jax_md.space.periodic(5.0)
    energy, x = ips.jax_md_energy(mixture(), displacement), jnp.asarray(X)
    pairs = [(i, j) for i in range(7) for j in range(i)]
    r = np.array([np.linalg.norm((X[i] - X[j] + 2.5) % 5 - 2.5) for i, j in pairs]).clip(max=2.5)
    e, s = np.array([PAIRS[tuple(sorted((TYPES[i], TYPES[j])))] for i, j in pairs]).T
    true = np.sum(4 * e * ((s / r) ** 12 - (s / r) ** 6 - (s / 2.5) ** 12 + (s / 2.5) ** 6))
    assert_allclose(jax.jit(energy)(x), true, rtol=1e-9)
    for layout in jax_md.partition.NeighborListFormat:
        with jax.numpy_rank_promotion("allow"):
            lists = jax_md.partition.neighbor_list(displacement, 5.0, 2.5, format=layout)
            near = lists.allocate(x)
        assert_allclose(jax.jit(energy)(x, neighbor=near), true, rtol=1e-9)


def test_data_as_a_dataframe_and_in_a_notebook():
    xs = np.random.default_rng(0).normal(size=(2, 5, 3, 2))
    xs[1, 2, 0] = np.nan
    data = ips.Trajectories(np.arange(5.0), xs, types=["=<b>", "b", "b"], units={"length": "m"})
    table = data.to_dataframe()
    assert (len(table), table["type"][0], table.attrs["units"]) == (29, "=<b>", {"length": "m"})
    assert_allclose(table.query("run == 1 and id == 2")[["x", "y"]], xs[1, :, 2])
    assert list(data.replace(xs=xs.repeat(2, -1)).to_dataframe())[-4:] == ["x1", "x2", "x3", "x4"]
    page = data._repr_html_()
    assert "=&lt;b&gt; (1)" in page
    assert "<img" in page


def test_a_fit_as_a_dataframe_and_in_a_notebook():
    true = LAWS["Gaussian"][0]
    fit = ips.fit(runs(true, 0))
    table = fit.to_dataframe()
    assert_allclose(table["phi"], true(table["r"]), atol=1e-3)
    assert np.all(table["lower"] < table["upper"])
    assert "<img" in fit._repr_html_()


def test_a_dataframe_is_read_back_with_its_box_and_units():
    xs = np.random.default_rng(0).uniform(0, 1, (1, 3, 4, 2))
    data = ips.Trajectories([0, 1, 2], xs, box=[5.0, 6.0], units={"length": "µm", "time": "s"})
    back = ips.read(data.to_dataframe())
    assert (back.box, back.units) == (data.box, data.units)


def test_a_snapshot_with_no_agents_has_no_energy():
    assert np.isnan(ips.energy(mixture(), np.stack([X, np.nan * X]))).tolist() == [False, True]
