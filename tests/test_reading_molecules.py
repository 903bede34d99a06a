"""Simulators' files: cells, clocks, masses and the order of the atoms."""

import struct

import chemfiles
import gsd.hoomd
import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import ipsjax as ips
from ipsjax._files.read import read_with_notes

XS = np.array([[1.0, 2, 3], [9, 5, 0.5]]) + np.arange(4)[:, None, None] / 8


def read(tmp_path, text, name="a.dump", **options):
    (tmp_path / name).write_text(text)
    return read_with_notes(tmp_path / name, options)


def dump(columns, frames, steps=None, sides=None, start=""):
    text = start
    for number, rows in enumerate(frames):
        side = sides[number] if sides else 10
        text += f"ITEM: TIMESTEP\n{steps[number] if steps else number}\n"
        text += f"ITEM: NUMBER OF ATOMS\n{len(rows)}\nITEM: BOX BOUNDS pp pp pp\n"
        text += f"0 {side}\n0 10\n0 10\nITEM: ATOMS {columns}\n"
        text += "".join(" ".join(map(str, row)) + "\n" for row in rows)
    return text


def atoms(before=((1,), (2,)), after=((), ()), xs=XS):
    return [[(*b, *x, *a) for b, x, a in zip(before, frame, after, strict=True)] for frame in xs]


def test_lammps_columns_in_any_form(tmp_path):
    data, _ = read(tmp_path, dump("id element xu y zs", atoms([(1, "Kr"), (2, "Na")])))
    assert_allclose(data.xs[0], XS * [1, 1, 10])
    assert data.type_names == ("Kr", "Na")
    data, options = read(tmp_path, dump("x y z vx vy", atoms([(), ()], [(1, 1)] * 2)))
    assert_array_equal(data.xs[0], XS)
    assert (data.vs, options.dropped) == (None, ["the velocities, which lack vz"])
    assert "order of the rows" in options.warnings[0]


def test_a_reset_clock_starts_a_run(tmp_path):
    data, _ = read(tmp_path, dump("id x y z", atoms(), steps=[0, 5, 0, 5]))
    assert_array_equal(data.xs, XS.reshape(2, 2, 2, 3))


def test_a_dump_for_each_frame(tmp_path):
    for step, rows in zip([0, 50, 100, 150], atoms(), strict=True):
        (tmp_path / f"dump.{step}").write_text(dump("id x y z", [rows], [step]))
    data = ips.read(tmp_path, dt=0.01)
    assert_array_equal(data.xs[0], XS)
    assert_allclose(data.ts, [0, 0.5, 1, 1.5])


def test_lammps_forces_become_accelerations_in_its_units(tmp_path):
    rows = atoms(after=[(2, 8, 0, 0), (4, 8, 0, 0)])
    text = dump("id x y z mass fx fy fz", rows)
    assert read(tmp_path, text)[0].accs[0, 0, :, 0].tolist() == [4, 2]
    assert read(tmp_path, text, mass="")[0].accs[0, 0, :, 0].tolist() == [8, 8]
    assert read(tmp_path, text, acceleration="")[0].accs is None
    data, _ = read(tmp_path, "ITEM: UNITS\nreal\n" + text)
    assert_allclose(data.accs[0, 0, :, 0], [4 * 4.184e-4, 2 * 4.184e-4])
    assert data.units == {"length": "Å"}


def test_a_box_that_changes(tmp_path):
    swelling = dump(
        "id x y z ix iy iz", atoms(after=[(0, 0, 0), (5, 0, 0)]), sides=[10, 11, 12, 13]
    )
    data, options = read(tmp_path, swelling)
    assert (data.box, len(options.warnings)) == ((11.5, 10, 10), 1)
    assert data.attributes["box.ax"][0, :, 0].tolist() == [10, 11, 12, 13]
    assert_allclose(data.xs[0, :, 1, 0], XS[:, 1, 0])
    fixed, _ = read(tmp_path, swelling, box="11.5,10,10")
    assert (fixed.box, fixed.attributes) == ((11.5, 10, 10), {})
    # Five turns of the mean box would be off by five times as much as one.
    assert np.ptp(fixed.xs[0, :, :, 0]) < 13


@pytest.mark.parametrize("files", [1, 4])
def test_under_a_barostat_every_form_of_coordinates_reads_alike(tmp_path, files):
    sides = [10, 10.5, 10.25, 11]
    images = np.array([[-3, 0, 0], [5, 1, 0]])
    far = XS + images * np.array([[side, 10, 10] for side in sides])[:, None]
    for columns, rows in [("x y z ix iy iz", atoms(after=images)), ("xu yu zu", atoms(xs=far))]:
        for part in np.split(np.arange(4), files):
            frames = [rows[n] for n in part]
            text = dump(f"id {columns}", frames, list(part + 1), [sides[n] for n in part])
            (tmp_path / f"dump.{part[0]}").write_text(text)
        with pytest.warns(ips.ReadWarning, match="were wrapped"):
            assert_allclose(ips.read(tmp_path).xs[0], XS)


def test_different_frames_with_one_step_are_all_kept(tmp_path):
    data, options = read(tmp_path, dump("id x y z", atoms(), steps=[7] * 4), dt=0.5)
    assert_array_equal(data.xs[0], XS)
    assert (data.ts[1], "the same step" in options.warnings[0]) == (0.5, True)
    again, _ = read(tmp_path, dump("id x y z", atoms(xs=XS[[0, 1, 1, 2]]), steps=[0, 5, 5, 10]))
    assert_array_equal(again.xs[0], XS[:3])


def test_a_tilted_box_is_unwrapped_with_its_own_edges(tmp_path):
    text = dump("id xs ys zs ix iy iz", [[(1, 0.5, 0.5, 0.5, 0, 1, 0), (2, 0, 0, 0.25, 0, 0, 0)]])
    text = text.replace("pp pp pp\n0 10\n0 10\n0 10", "xy xz yz pp pp pp\n-2 10 -2\n0 10 0\n0 10 0")
    data, _ = read(tmp_path, text)
    assert data.box == ((10, 0, 0), (-2, 10, 0), (0, 0, 10))
    assert_allclose(data.xs[0, 0], [[2, 15, 5], [0, 0, 2.5]])
    assert read(tmp_path, text, box="inf,inf,inf")[0].box == (np.inf,) * 3


def xyz(comment, frames):
    return "".join(
        f"{len(rows)}\n{comment.format(time=number / 4)}\n"
        + "".join(" ".join(map(str, row)) + "\n" for row in rows)
        for number, rows in enumerate(frames)
    )


@pytest.mark.parametrize(
    ("pbc", "box"),
    [("", (10, 11, 12)), ('pbc="T T F"', (10, 11, np.inf)), ("PBC=[False, False, False]", None)],
)
def test_xyz_is_periodic_as_it_says(tmp_path, pbc, box):
    text = xyz(f'Lattice="10 0 0 0 11 0 0 0 12" {pbc}', atoms([("Ar",), ("Kr",)]))
    assert read(tmp_path, text, "a.xyz")[0].box == box


def test_xyz_columns_times_and_ids(tmp_path):
    columns = "Z:I:1:species:S:1:pos:r:3:id:I:1:momenta:R:3:masses:R:1:forces:r:3"
    after = [(7, 1, 1, 1, 2, 8, 0, 0), (30, 2, 2, 2, 4, 8, 0, 0)]
    frames = atoms([(18, "Ar"), (36, "Kr")], after)
    frames[1].reverse()
    text = xyz(f"Time={{time}} Properties={columns}", frames)
    data, _ = read(tmp_path, text, "a.extxyz")
    assert_array_equal(data.xs[0], XS)
    assert_array_equal(data.vs, 0.5)
    assert data.ts.tolist() == [0, 0.25, 0.5, 0.75]
    assert (data.accs[0, 1, :, 0].tolist(), data.type_names) == ([4, 2], ("Ar", "Kr"))
    by_element, _ = read(tmp_path, text, "a.xyz", mass="element")
    assert_allclose(by_element.accs[0, 0, :, 0], [8 / 39.948, 8 / 83.798], rtol=1e-4)
    data, options = read(tmp_path, text, "a.xyz", dt=2)
    assert (data.ts[1], "overrides" in options.warnings[0]) == (2, True)


def test_xyz_frames_may_differ_in_their_columns(tmp_path):
    first = xyz("Properties=pos:R:3:species:S:1:q:R:1", atoms([(), ()], [("H", 1)] * 2)[:2])
    second = xyz("Properties=species:S:1:pos:R:3", atoms([("H",)] * 2)[2:])
    data, options = read(tmp_path, first + second, "a.xyz")
    assert_array_equal(data.xs[0], XS)
    assert options.dropped == ["q, which only some frames have"]


def written(path, side):
    with chemfiles.Trajectory(str(path), "w") as file:
        for number, xs in enumerate(XS):
            frame = chemfiles.Frame()
            for x in xs:
                frame.add_atom(chemfiles.Atom("Ar"), x)
            frame.cell = chemfiles.UnitCell([side] * 3)
            frame["time"] = 0.04 * number
            frame["name"] = f"argon t= {0.04 * number:.5f}"
            frame["has_positions"] = bool(number != 1 or path.stem != "sparse")
            file.write(frame)
    return path


@pytest.mark.parametrize("suffix", ["trr", "xtc", "gro"])
def test_gromacs_times_are_kept(tmp_path, suffix):
    data = ips.read(written(tmp_path / f"a.{suffix}", 20))
    assert (data.ts.tolist(), data.vs) == ([0, 0.04, 0.08, 0.12], None)
    assert data.units == {"length": "Å", "time": "ps"}
    assert_allclose(data.xs[0], XS, atol=0.006)


def test_frames_without_positions_are_left_out(tmp_path):
    with pytest.warns(ips.ReadWarning, match="1 frames that have no positions"):
        data = ips.read(written(tmp_path / "sparse.trr", 20))
    assert_allclose(data.xs[0][~np.isnan(data.xs[0, :, 0, 0])], XS[[0, 2, 3]], atol=1e-5)


@pytest.mark.parametrize("real", [">f4", ">f8"])
def test_trr_forces(tmp_path, real):
    def frame(step, forces):
        blocks = [np.array(a, real).tobytes() for a in (2 * np.eye(3), XS[step] / 10, forces)]
        cell, xs, fs = map(len, blocks)
        sizes = struct.pack(">13i", 0, 0, cell, 0, 0, 0, 0, xs, 0, fs, 2, step, 0)
        start = struct.pack(">3i", 1993, 13, 12) + b"GMX_trn_file"
        return start + sizes + np.array([step, 0], real).tobytes() + b"".join(blocks)

    path = tmp_path / "a.trr"
    path.write_bytes(b"".join(frame(n, [[40 * n, 0, 0], [0, 0, -80]]) for n in range(3)))
    # 40 kJ/mol/nm on 40 daltons is 1 nm/ps².
    assert_allclose(ips.read(path, mass=40).accs[0, 1], [[10, 0, 0], [0, 0, -20]])
    with pytest.warns(ips.ReadWarning, match="no masses.*kJ/mol/Å"):
        assert ips.read(path).accs[0, 2, 0, 0] == 8
    assert ips.read(path, acceleration="").accs is None
    path.write_bytes(frame(0, []) + frame(1, np.ones((2, 3))))
    with pytest.warns(ips.ReadWarning, match="forces, which only some frames have"):
        assert ips.read(path).accs is None


def test_amber_forces(tmp_path):
    with scipy.io.netcdf_file(written(tmp_path / "a.nc", 20), "a", version=2) as amber:
        amber.createVariable("forces", "f", ("frame", "atom", "spatial"))[:4] = XS
    assert_allclose(ips.read(tmp_path / "a.nc", mass=4.184).accs[0], 100 * XS)


def test_pdb_cells(tmp_path):
    assert ips.read(written(tmp_path / "a.pdb", 1)).box is None
    lines = written(tmp_path / "b.pdb", 20).read_text().splitlines(keepends=True)
    cell = next(line for line in lines if line.startswith("CRYST1"))
    once = cell + "".join(line for line in lines if line != cell)
    assert_allclose(read(tmp_path, once, "c.pdb")[0].box, 20)


@pytest.mark.parametrize("moving", [True, False])
def test_gsd(tmp_path, moving):
    with gsd.hoomd.open(tmp_path / "a.gsd", "w") as file:
        for number, xs in enumerate(XS):
            frame = gsd.hoomd.Frame()
            frame.configuration.step = 10 * number
            frame.configuration.box = [20, 30, 0, 0, 0, 0]
            frame.particles.N = 2
            frame.particles.types = ["big", "small"]
            frame.particles.typeid = [1, 0]
            frame.particles.mass = [1, 4]
            frame.particles.position = xs * [1, 1, 0]
            frame.particles.image = [[1, 0, 0], [0, 0, 0]]
            frame.particles.velocity = np.full((2, 3), 1 + number * moving)
            frame.log["particles/md/pair/LJ/forces"] = np.full((2, 3), 8.0)
            file.append(frame)
    data, options = read_with_notes(tmp_path / "a.gsd", {"dt": 0.1, "attributes": "mass"})
    assert_allclose(data.xs[0], XS[..., :2] + [[20, 0], [0, 0]])
    assert (data.box, data.types.tolist(), data.ts[1]) == ((20, 30), [1, 0], 1)
    assert (data.accs[0, 0, :, 0].tolist(), data.attributes["mass"].tolist()) == ([8, 2], [1, 4])
    assert (data.vs is not None, not options.dropped) == (moving, moving)


@pytest.mark.parametrize("listed", [True, False])
def test_h5md(tmp_path, listed):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_group("h5md")
        group = file.create_group("particles/all")
        group["box/edges"] = [10.0, 11, 12]
        group["box"].attrs["boundary"] = ["periodic", "periodic", "none"]
        group["mass"] = [2.0, 2]
        group.create_dataset("species", data=[1, 1], dtype=h5py.enum_dtype({"Ne": 1}))
        ids = np.array([[5, 7], [7, 5], [5, -1], [5, 7]])
        order = (ids != 5).astype(int)
        timed = {"position": XS[np.arange(4)[:, None], order], "force": np.full((4, 2, 3), 8.0)}
        timed["image"] = np.ones((4, 2, 3), int)
        group.create_dataset("id/value", data=ids, fillvalue=-1)
        for name in (*timed, "id"):
            if name in timed:
                group[f"{name}/value"] = timed[name]
            group[f"{name}/step"] = 10 * np.arange(4) if listed else 10
            group[f"{name}/time"] = np.arange(4) / 2 if listed else 0.5
        group["position/value"].attrs["unit"] = "nm"
        group["position/time"].attrs["unit"] = "ps"
        group["velocity/value"] = np.ones((2, 2, 3))
        group["velocity/step"] = [0, 20]
    data, options = read_with_notes(tmp_path / "a.h5", {})
    wanted = XS + [10, 11, 0]
    wanted[2, 1] = np.nan
    assert_array_equal(data.xs[0], wanted)
    assert (data.box, data.type_names, data.ts[1]) == ((10, 11, np.inf), ("Ne",), 0.5)
    assert (data.accs[0, 0, 0, 0], data.vs, data.units) == (4, None, {"length": "nm", "time": "ps"})
    assert "'velocity', which is not stored at every step" in options.dropped[0]


def test_a_dump_that_is_cut_off_anywhere_loses_only_its_last_frame(tmp_path):
    text = dump("id x y z", atoms())
    for end in range(text.rindex("ITEM: TIMESTEP") + 1, text.rindex(" "), 3):
        data, options = read(tmp_path, text[:end])
        assert_array_equal(data.xs[0], XS[:3])
        assert options.dropped == ["1 last frame, where the file is cut off"]
    assert_array_equal(read(tmp_path, text[:-1])[0].xs[0], XS)


def test_wrapping_under_a_barostat_is_reported_and_can_be_declined(tmp_path):
    far = XS + np.array([50, 0, 0])
    text = dump("id xu yu zu", atoms(xs=far), sides=[10, 10.5, 10.25, 11])
    assert "were wrapped" in read(tmp_path, text)[1].warnings[0]
    assert_array_equal(read(tmp_path, text, mend=False)[0].xs[0], far)
