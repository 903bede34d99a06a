"""Each quantity's own unit, on reading; and a dump's forces, back through a LAMMPS table."""

import re
import shutil
import subprocess

import h5py
import numpy as np
import pandas as pd
import pytest
from commands import run
from numpy.testing import assert_allclose

import ipsjax as ips
from ipsjax._cli.work.lammps import lammps
from ipsjax._files.read import read_with_notes
from ipsjax._files.units import conversion


@pytest.mark.parametrize(
    ("old", "new", "factor"),
    [
        ("km/h", "m/s", 1 / 3.6),
        ("Angstrom ps-1", "nanometers/picosecond", 0.1),
        ("m s⁻²", "mm/ms^2", 1e-3),
        ("kJ/(mol*Angstrom)", "kilojoules/mole/nanometer", 10),
        ("kcal mol-1 Å-1 amu-1", "Å/fs²", 4.184e-4),
        ("eV/Å/Da", "Å/ps**2", 9648.533212),
        ("10 nm", "µm", 0.01),
        ("knots", "km/h", 1.852),
        ("px/s", "px/min", 60),
        ("px/s", "m/s", None),
        ("m/s", "m", None),
        ("furlong", "m", None),
    ],
)
def test_conversions(old, new, factor):
    assert conversion(old, new) == (factor and pytest.approx(factor, rel=1e-9))


def test_each_dataset_of_h5md_has_its_own_unit(tmp_path):
    timed = {"position": "nm", "velocity": "Angstrom fs-1", "force": "kJ mol-1 Angstrom-1"}
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_group("h5md")
        group = file.create_group("particles/all")
        for name, unit in timed.items():
            group[f"{name}/value"] = np.arange(12.0).reshape(2, 2, 3)
            group[f"{name}/value"].attrs["unit"] = unit
            group[f"{name}/step"] = [0, 1]
            group[f"{name}/time"] = [0.0, 2.0]
            group[f"{name}/time"].attrs["unit"] = "ps"
        group["mass"] = [0.004, 0.004]
        group["mass"].attrs["unit"] = "kg mol-1"
        group["box/edges"] = [200.0] * 3
        group["box/edges"].attrs["unit"] = "Angstrom"
        group["box"].attrs["boundary"] = ["periodic"] * 3
    data, _ = read_with_notes(tmp_path / "a.h5", {})
    assert (data.box, data.units) == ((20, 20, 20), {"length": "nm", "time": "ps"})
    assert_allclose(data.vs, 100 * data.xs)
    # 1 kJ/mol/nm on one dalton is 1 nm/ps².
    assert_allclose(data.accs, 10 / 4 * data.xs)


def test_a_tables_rates_are_converted_as_far_as_the_units_are_known():
    rows = pd.DataFrame({"t (s)": 0, "id": [1, 2], "x (mm)": [0, 1]})

    def read(**columns):
        return read_with_notes(rows.assign(**columns), {})

    assert read(**{"vx (km/h)": 3.6})[0].vs == pytest.approx(1000)
    assert read(**{"fx (N)": 6, "mass (g)": 2000})[0].accs.ravel().tolist() == [3000] * 2
    data, options = read(**{"vx (px/s)": 1})
    assert data.vs is None
    assert "cannot be converted to mm/s" in options.dropped[0]
    assert "no known unit of speed" in read(**{"vx (BL/s)": 1})[1].warnings[0]
    rows = rows.rename(columns={"t (s)": "frame"})
    assert read(**{"vx (m/s)": 1})[0].vs.ravel().tolist() == [1000] * 2


MASS = 39.948
START = """
units {style}
region box block 0 18 0 18 0 18 units box
create_box 1 box
create_atoms 1 random 40 7 box
mass 1 39.948
{pairs}
dump 1 all custom 1 {name} id type x y z fx fy fz
dump_modify 1 sort id format float %.12g units {stated}
run 0
"""
COULOMB = "pair_style yukawa 0.0 8.0\npair_coeff 1 1 10.0"
POWERS = ips.FunctionBasis([lambda r: 1.0, lambda r: 1 / r, lambda r: r**-3])


def spring_fit(data, **options):
    return ips.fit(data, order=2, normalize=False, cutoff=8.0, basis=POWERS, **options)


def spring_dump(path, start="", frames=1):
    """Forces of (8 − r) / 2 between atoms that are closer than 8."""
    xs = np.random.default_rng(0).uniform(0, 18, (40, 3))
    offsets = (xs[:, None] - xs + 9) % 18 - 9
    r = np.linalg.norm(offsets, axis=-1) + 99 * np.eye(40)
    forces = ((np.maximum(8 - r, 0) / 2 / r)[..., None] * offsets).sum(1)
    for step in range(frames):
        start += f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n40\nITEM: BOX BOUNDS pp pp pp\n"
        start += "0 18\n" * 3 + "ITEM: ATOMS id x y z fx fy fz\n"
        # A unit force gives this mass 4.184e-4 / MASS Å/fs².
        moved = xs + 0.5 * 4.184e-4 / MASS * forces * step**2
        start += pd.DataFrame(np.c_[moved, forces]).to_csv(sep=" ", header=False)
    path.write_text(start)
    return path


def assert_is_the_spring(table, rtol=1e-6):
    _, r, _, force = np.loadtxt(table.read_text("utf-8").splitlines()[-5000:]).T
    assert_allclose(force, (8 - r) / 2, atol=4 * rtol)


@pytest.mark.slow
@pytest.mark.parametrize("style", ["lj", "real", "metal"])
@pytest.mark.parametrize("is_stated", [True, False])
@pytest.mark.parametrize("mass", [None, MASS])
def test_a_table_holds_the_dumps_own_forces(tmp_path, style, is_stated, mass):
    dump = spring_dump(tmp_path / "a.dump", f"ITEM: UNITS\n{style}\n" * is_stated)
    ips.save(tmp_path / "fit.ipsjax", spring_fit(ips.read(dump, mass=mass)))
    run("lammps", tmp_path, "-o", tmp_path / "t", "--units", style, "--mass", MASS)
    assert_is_the_spring(tmp_path / "t")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("lmp"), reason="LAMMPS is not installed")
@pytest.mark.parametrize(("style", "stated"), [("lj", "no"), ("real", "no"), ("metal", "yes")])
def test_lammps_gives_its_forces_back_from_the_table(tmp_path, style, stated):
    def dump(name, pairs):
        script = START.format(style=style, pairs=pairs, name=name, stated=stated)
        command = ["lmp", "-screen", "none", "-log", "none"]
        subprocess.run(command, input=script, text=True, cwd=tmp_path, check=True)
        return tmp_path / name

    fit = spring_fit(ips.read(dump("true", COULOMB), mass=MASS))
    lines = ips.write_lammps_table(tmp_path / "t", fit, units=style, masses=[MASS])
    again = ips.read(dump("again", lines)).accs
    assert_allclose(again, ips.read(tmp_path / "true").accs, atol=5e-3)


def test_a_law_of_the_motion_is_not_taken_for_one_of_the_forces(tmp_path):
    dump = spring_dump(tmp_path / "a.dump", frames=3)
    options = {"units": "real", "masses": [MASS]}
    fit = spring_fit(ips.read(dump, dt=1), derivative=ips.FiniteDifference(3))
    ips.write_lammps_table(tmp_path / "t", fit, **options)
    assert_is_the_spring(tmp_path / "t", 1e-3)
    in_steps = spring_fit(ips.read(dump), derivative=ips.FiniteDifference(3))
    with pytest.warns(UserWarning, match="counts the simulation's steps"):
        ips.write_lammps_table(tmp_path / "t", in_steps, **options)
    assert_is_the_spring(tmp_path / "t", 1e-3)
    with pytest.raises(ValueError, match="counts the simulation's steps"):
        ips.write_lammps_table(tmp_path / "t", in_steps, units="metal", masses=[MASS])


def test_an_export_that_is_unsure_of_the_units_asks(tmp_path):
    data = ips.read(spring_dump(tmp_path / "a.dump"), mass=MASS)
    options = {"units": "real", "masses": [MASS]}
    with pytest.warns(UserWarning, match="export the fit"):
        ips.write_lammps_table(tmp_path / "t", spring_fit(data).system, r_min=1, **options)
    with pytest.warns(UserWarning, match="the same `masses`"):
        ips.write_lammps_table(tmp_path / "t", spring_fit(data))
    units = {"length": "Å", "time": "fs"}
    bare = ips.Trajectories(data.ts, data.xs, accs=data.accs, box=data.box, units=units)
    for own in (bare, data):
        by_hand = spring_fit(own.replace(accs=4.184e-4 * own.accs))
        with pytest.warns(UserWarning, match="unit is not known"):
            ips.write_lammps_table(tmp_path / "t", by_hand, **options)
        assert_is_the_spring(tmp_path / "t")
    in_nm = spring_fit(data.replace(units={"length": "nm"}))
    with pytest.raises(ValueError, match="in nm"):
        ips.write_lammps_table(tmp_path / "t", in_nm, **options)


def test_the_commands_doubts_reach_the_terminal(tmp_path, capsys):
    fit = spring_fit(ips.read(spring_dump(tmp_path / "a.dump")))
    ips.save(tmp_path / "a.ipsjax", fit.system)
    lammps(tmp_path / "a.ipsjax", tmp_path / "t", "39.9", None, False, units="real", r_min=1)
    assert "does not keep the units" in capsys.readouterr().err


def test_a_table_that_is_too_coarse_names_enough_points(tmp_path):
    law = ips.SecondOrderSystem([[ips.LennardJones(1.0, 2 ** (1 / 6))]], normalize=False)
    with pytest.warns(UserWarning, match="interpolation") as said:
        ips.write_lammps_table(tmp_path / "t", law, r_min=0.45, r_max=20)
    points = int(re.search(r"--points (\d+)", str(said[0].message))[1])
    ips.write_lammps_table(tmp_path / "t", law, r_min=0.45, r_max=20, points=points)
    _, at, _, force = np.loadtxt((tmp_path / "t").read_text("utf-8").splitlines()[-points:]).T
    r = np.linspace(0.95, 2, 500)
    true = 48 * r**-13 - 24 * r**-7
    error = np.linalg.norm(r * np.interp(r**2, at**2, force / at) - true) / np.linalg.norm(true)
    assert 5e-4 < error < 5e-3
    ips.save(tmp_path / "law.ipsjax", law)
    assert "# Warning: With 5,000" in run(
        "lammps", tmp_path / "law.ipsjax", "-o", tmp_path / "t", "--r-max", 20
    )


@pytest.mark.slow
def test_a_refinement_that_keeps_its_start_keeps_the_unit_of_its_forces(tmp_path):
    data = ips.read(spring_dump(tmp_path / "a.dump", frames=5), dt=1)
    ips.save(tmp_path / "a.ipsjax", ips.refine(spring_fit(data), data, steps=0))
    ips.write_lammps_table(
        tmp_path / "t", ips.load(tmp_path / "a.ipsjax"), units="real", masses=[MASS], r_min=1
    )
    assert_is_the_spring(tmp_path / "t", 1e-3)


@pytest.mark.slow
def test_a_refinement_keeps_the_units_of_its_data(tmp_path):
    starts = np.random.default_rng(0).normal(size=(8, 3, 1))
    data = ips.simulate(ips.System([[ips.PowerLaw(2.0, 1.0)]]), starts, [0, 0.5, 1])
    data = data.replace(units={"length": "nm"})
    refined = ips.refine(ips.System([[ips.PowerLaw(1.0, 1.0)]]), data, steps=1)
    with pytest.raises(ValueError, match="in nm"):
        ips.write_lammps_table(tmp_path / "t", refined, units="real", masses=[1])


@pytest.mark.parametrize("mass", [None, MASS])
def test_a_saved_table_still_says_that_it_holds_forces(tmp_path, mass):
    data = ips.read(spring_dump(tmp_path / "a.dump", frames=2), mass=mass).replace(box=None)
    ips.save(tmp_path / "a.csv", data)
    assert ips.read(tmp_path / "a.csv")._units == data._units != ()
