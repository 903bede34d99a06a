"""The files of particular trackers, simulators and data sets, each with the same three tracks."""

import csv
import io
import json
import pickle
import sqlite3

import ase
import c3d
import h5py
import numpy as np
import pandas as pd
import pytest
import xlwt
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io.trajectory import Trajectory
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import ipsjax as ips
from ipsjax._files.read import read_with_notes

FRAME, AGENT = np.indices((12, 3)).reshape(2, -1)
X = 10.0 + 20 * AGENT + FRAME * (AGENT + 1)
Y = 30.0 - 5 * AGENT + FRAME
Z = 2.0 + AGENT + FRAME / 4
XYZ = np.stack([X, Y, Z], -1).reshape(12, 3, 3)
XY = XYZ[..., :2]
LONG = pd.DataFrame({"frame": FRAME, "id": AGENT, "x": X, "y": Y})
STEPS = np.arange(12)
MM, M, PX = {"length": "mm", "time": "s"}, {"length": "m", "time": "s"}, {"length": "px"}


def lines(*columns, sep=","):
    rows = pd.concat(
        [pd.DataFrame(c) if np.ndim(c) else pd.Series([c] * len(columns[0])) for c in columns],
        axis=1,
    )
    return rows.to_csv(index=False, header=False, sep=sep)


def quoted(*rows):
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_ALL, lineterminator="\n").writerows(rows)
    return text.getvalue()


def motive():
    objects = [("Rigid Body", name, "Rotation", "XYZW") for name in "abc"]
    objects += [("Rigid Body", name, "Position", "XYZ") for name in "abc"]
    objects += [("Marker", "a:1", "Position", "XYZ")]
    columns = [(*facts, axis) for *facts, axes in objects for axis in axes]
    kinds, names, quantities, axes = (",".join(row) for row in zip(*columns, strict=True))
    head = "Format Version,1.23,Export Frame Rate,100,Length Units,Millimeters\n\n"
    head += f",Type,{kinds}\n,Name,{names}\n,ID,{names}\n,,{quantities}\n"
    rows = lines(STEPS, STEPS / 100, np.ones((12, 12)), XYZ.reshape(12, 9), XYZ[:, 0] + 1)
    return f"{head}Frame,Time (Seconds),{axes}\n{rows}"


def vicon():
    plates = "Devices\n1000\n,,Plate\nFrame,Sub Frame,Fx\n,,N\n" + "1,0,5\n" * 400
    head = "Objects\n50\n,,a:a,,,,,,b:b,,,,,,c:c,,,,,\n"
    head += f"Frame,Sub Frame{',RX,RY,RZ,TX,TY,TZ' * 3}\n,{',rad,rad,rad,mm,mm,mm' * 3}\n"
    rows = lines(STEPS + 1, 0, np.concatenate([0 * XYZ, XYZ], -1).reshape(12, 18))
    return f"{plates}\n{head}{rows}\n{plates}"


def trc():
    head = "PathFileType 4 (X/Y/Z) a.trc\nDataRate NumFrames NumMarkers Units\n20 12 3 mm\n"
    head += "Frame# Time a   b   c  \n  X1 Y1 Z1 X2 Y2 Z2 X3 Y3 Z3\n\n"
    return head.replace(" ", "\t") + lines(STEPS + 1, STEPS / 20, XYZ.reshape(12, 9), sep="\t")


def via():
    shapes = [
        lambda x, y: {"name": "rect", "x": x - 2, "y": y - 1, "width": 4, "height": 2},
        lambda x, y: {"name": "circle", "cx": x, "cy": y, "r": 3},
        lambda x, y: {"all_points_x": [x - 1, x + 1, x], "all_points_y": [y - 1, y - 1, y + 1]},
    ]
    names = [
        "#filename",
        "file_attributes",
        "region_id",
        "region_shape_attributes",
        "region_attributes",
    ]
    regions = [
        [f"cam2_{n:03}.jp2", "{}", (k + n) % 3, json.dumps(shapes[k](x, y)), json.dumps({"id": k})]
        for n, k, x, y in LONG.itertuples(index=False)
    ]
    return quoted(names, *regions, ["cam2_099.jp2", "{}", 0, "{}", "{}"])


def sumo():
    steps = (
        f'<timestep time="{n / 2}">'
        + "".join(
            f'<vehicle id="0.{10**k}" x="{x}" y="{y}" type="car"/>'
            for k, (x, y) in enumerate(XY[n])
        )
        + "</timestep>"
        for n in STEPS
    )
    return f"<?xml version='1.0'?><!--{' ' * 3000}--><fcd-export>{''.join(steps)}</fcd-export>"


def mtrackj():
    starts = ["Cluster 1\nTrack 1\n", "Track 2 FF0000 true\n", "Cluster 2\nTrack 1\n"]
    tracks = (
        start + lines(["Point"] * 12, STEPS + 1, XY[:, k], 1, STEPS, 1, sep=" ")
        for k, start in enumerate(starts)
    )
    return "MTrackJ 1.5.1 Data File\nAssembly 1\n" + "".join(tracks)


def behaviorspace(reporters, cells):
    head = [["BehaviorSpace results (NetLogo 6.4.0)"], ["[run number]", "[step]", *reporters]]
    return quoted(*head, *([1, n, *(str(c).replace(",", "") for c in cells(n))] for n in STEPS))


def axis_lists(n):
    return XY[n].T.tolist()


def sleap_frames():
    columns = {"frame_idx": STEPS}
    for place in range(3):
        animal = (STEPS + place) % 3
        columns |= {f"inst{place}.track": animal, f"inst{place}.track_score": 1.0}
        for part, shift in (("head", 0), ("tail.tip", 1)):
            points = XY[STEPS, animal] + shift
            columns |= {f"inst{place}.{part}.{a}": points[:, k] for k, a in enumerate("xy")}
    return pd.DataFrame(columns).to_csv(index=False)


SIDES = np.c_[4 + 2 * AGENT, 2 + 0 * AGENT]
CORNERS = (np.c_[X, Y] - SIDES / 2).astype(int)
# The text, its positions, its step and its units.
TEXTS = {
    "Motive": (motive(), XYZ, 0.01, MM),
    "Vicon": (vicon(), XYZ, 0.02, MM),
    "TRC": (trc(), XYZ, 0.05, MM),
    "Vicon, with a row more": (vicon().replace("TZ\n", "TZ\n-,-\n"), XYZ, 0.02, MM),
    "TRC, with strays": (trc().replace("\n3\t", "\t\t\t\t1\t2\t3\n3\t"), XYZ, 0.05, MM),
    "SLEAP, reworded": (sleap_frames().replace("inst0.track_s", "Inst0.Track S"), XY, 1, PX),
    "DeepLabCut, one animal": (
        "scorer,s,s\nbodyparts,head,head\ncoords,x,y\n" + lines(STEPS, XY[:, 0]),
        XY[:, :1],
        1,
        PX,
    ),
    "VIA": (via(), XY, 1, PX),
    "SUMO": (sumo(), XY, 0.5, M),
    "MTrackJ": (mtrackj(), XY, 1, PX),
    "SLEAP's frames": (sleap_frames(), XY, 1, PX),
    "BehaviorSpace, sorted": (
        behaviorspace([f"map [t -> [{a}cor] of t] sort turtles" for a in "xy"], axis_lists),
        XY,
        1,
        {},
    ),
    "BehaviorSpace, named": (
        behaviorspace(
            ["[(list who xcor ycor)] of turtles"],
            lambda n: [np.roll(np.c_[:3, XY[n]], n, 0).tolist()],
        ),
        XY,
        1,
        {},
    ),
    "Stanford": (
        lines(AGENT, CORNERS, CORNERS + SIDES, FRAME, 0, 0, 1, "Biker", sep=" ")
        + '1 0 0 5 5 12 1 0 0 "Biker"\n',
        XY,
        1,
        PX,
    ),
    "corners": (
        "id,x_min,y_min,x_max,y_max,frame\n" + lines(AGENT, CORNERS, CORNERS + SIDES, FRAME),
        XY,
        1,
        {},
    ),
    "MOT15": (
        "1,9,5,5,2,2,0,-1,-1,-1\n" + lines(FRAME + 1, AGENT, CORNERS, SIDES, 1, -1, -1, -1),
        XY,
        1,
        PX,
    ),
    "highD": (
        "frame,id,x,y,width,height,xVelocity,yVelocity,precedingId,laneId\n"
        + lines(FRAME + 1, AGENT, CORNERS, SIDES, 25 * (AGENT + 1), 25, 0, 2),
        XY,
        0.04,
        M,
    ),
    "NGSIM": (
        "Vehicle_ID,Frame_ID,Global_Time,Local_X,Local_Y,Global_X,Global_Y\n"
        + lines(AGENT, FRAME, 1113433135300 + 100 * FRAME, X, Y, Y + 6e6, X + 2e6),
        XY,
        0.1,
        {"length": "ft", "time": "s"},
    ),
    "Argoverse": (
        "track_id,object_type,timestep,position_x,position_y,scenario_id\n"
        + lines(AGENT, "bus", FRAME, X, Y, "a"),
        XY,
        0.1,
        M,
    ),
}


def check(path, xs, step, units, **options):
    data, log = read_with_notes(path, options)
    assert_allclose(data.xs, xs[None], rtol=1e-6)
    assert_allclose(np.diff(data.ts), step, rtol=1e-6)
    assert data.units == units
    return data, log


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_text_needs_no_flags(tmp_path, name, newline):
    text, *wanted = TEXTS[name]
    (tmp_path / "a.txt").write_text(text, "utf-8-sig", newline=newline)
    check(tmp_path / "a.txt", *wanted)


def test_motives_markers_can_be_chosen(tmp_path):
    (tmp_path / "a.csv").write_text(motive())
    check(tmp_path / "a.csv", XYZ[:, :1] + 1, 0.01, MM, key="Marker")


@pytest.mark.parametrize("reporter", ["[{}cor] of turtles", "sort [{}cor] of turtles"])
def test_netlogos_lists_in_no_fixed_order_are_refused(tmp_path, reporter):
    (tmp_path / "a.csv").write_text(behaviorspace(map(reporter.format, "xy"), axis_lists))
    with pytest.raises(ips.ReadError, match="list who xcor ycor"):
        ips.read(tmp_path / "a.csv")


def test_netlogos_worlds(tmp_path):
    for n in STEPS:
        world = [["export-world data (NetLogo 6.4.0)"], [], ["GLOBALS"]]
        world += [
            ["min-pxcor", "max-pxcor", "min-pycor", "max-pycor", "ticks"],
            [0, 99, -5, 49, 5 * n],
        ]
        world += [[], ["TURTLES"], ["who", "xcor", "ycor", "label", "breed"]]
        world += [[k, *XY[n, k], '""', f"{{breed {kind}}}"] for k, kind in enumerate("aab")]
        (tmp_path / f"w{n}.csv").write_text(
            quoted(*world, [], ["PATCHES"], ["pxcor", "pycor"], [0, 0])
        )
    data, log = check(tmp_path, XY, 5, {})
    assert (data.type_names, "100,55" in log.warnings[0]) == (("a", "b"), True)


def test_vaderes_walkers_are_placed_along_their_footsteps(tmp_path):
    text = (
        "#IDXCOL=2\npedestrianId simTime endTime-PID1 startX-PID1 startY-PID1 endX-PID1 endY-PID1\n"
    )
    for k, times in enumerate([np.array([0, 0.7, 1.5, 2.1]), np.array([0, 0.9, 2.3])]):
        text += lines(
            [k] * (len(times) - 1),
            times[:-1],
            times[1:],
            2 * times[:-1],
            k,
            2 * times[1:],
            k,
            sep=" ",
        )
    (tmp_path / "postvis.traj").write_text(text)
    xs = np.array([[[t, 0], [t, 1]] for t in range(5)])
    check(tmp_path / "postvis.traj", xs, 0.5, M, snap=0.5)


def test_ethovision_has_a_sheet_or_a_file_for_each_animal(tmp_path):
    def sheet(arena, k):
        rows = [["Number of header lines:", 6], ["Trial name", "Trial 1"], ["Arena name", arena]]
        rows += [["Subject name", f"Subject {k}"]]
        rows += [["Trial time", "X center", "Y center", "X nose", "Y nose"], ["s", *["cm"] * 4]]
        rows += np.c_[STEPS / 25, XY[:, k], XY[:, k] + 1].tolist()
        return pd.DataFrame([dict(enumerate(row)) for row in rows])

    (tmp_path / "texts").mkdir()
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for arena, k in np.ndindex(2, 3):
            options = {"index": False, "header": False}
            sheet(arena, k).to_excel(book, sheet_name=f"Track {arena} {k}", **options)
            sheet(arena, k).to_csv(
                tmp_path / f"texts/{arena}-{k}.txt", sep=";", encoding="utf-16", **options
            )
    for name in ("a.xlsx", "texts"):
        data = ips.read(tmp_path / name)
        assert_array_equal(data.xs, [XY, XY])
        assert (data.ts[1], data.units) == (0.04, {"length": "cm", "time": "s"})
    assert_array_equal(ips.read(tmp_path / "texts", bodypart="nose").xs[0], XY + 1)


def test_trexs_videos_are_runs(tmp_path):
    for video, k in np.ndindex(2, 3):
        x, y = XY[:, k].T + video
        columns = {"frame": STEPS, "X#wcentroid": x, "Y#wcentroid": y, "frame_rate": [25.0]}
        np.savez(tmp_path / f"tank_{video}_id{k}.npz", **columns)
    data = ips.read(tmp_path)
    assert_array_equal(data.xs, [XY, XY + 1])
    assert data.ts[1] == 0.04


def test_old_excel(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("tracks")
    for n, row in enumerate([list(LONG), *LONG.to_numpy().tolist()]):
        for k, cell in enumerate(row):
            sheet.write(n, k, cell)
    book.save(tmp_path / "a.xls")
    check(tmp_path / "a.xls", XY, 1, {})


def test_jupedsim(tmp_path):
    base = sqlite3.connect(tmp_path / "a #1.sqlite")
    LONG.rename(columns={"x": "pos_x", "y": "pos_y"}).to_sql("trajectory_data", base, index=False)
    pd.DataFrame({"key": ["version", "fps"], "value": ["2", "12.5"]}).to_sql("metadata", base)
    base.close()
    check(tmp_path / "a #1.sqlite", XY, 0.08, M)


@pytest.mark.filterwarnings("ignore:No analog data")
def test_c3d(tmp_path):
    points = np.concatenate([XYZ, np.zeros((12, 3, 2))], -1).astype(np.float32)
    points[5, 1, 3] = -1
    writer = c3d.Writer(point_rate=50.0, point_units="mm")
    writer.set_point_labels(["a", "b", "c"])
    writer.add_frames([(frame, np.zeros((0, 0))) for frame in points])
    with open(tmp_path / "a.c3d", "wb") as file:
        writer.write(file)
    check(tmp_path / "a.c3d", np.where(points[..., 3:4] < 0, np.nan, XYZ), 0.02, MM)


def test_ase(tmp_path):
    with Trajectory(tmp_path / "a.traj", "w") as file:
        for xs in XYZ:
            atoms = ase.Atoms(
                "Ar2Kr", xs, cell=[99, 98, 0], pbc=[True, True, False], masses=[2] * 3
            )
            atoms.set_velocities((XYZ[1] - XYZ[0]) / (5 * ase.units.fs))
            atoms.calc = SinglePointCalculator(atoms, forces=np.full((3, 3), 4.0))
            file.write(atoms)
    data, log = check(tmp_path / "a.traj", XYZ, 5, {"length": "Å"}, dt=5)
    assert (data.box, data.type_names, log.warnings) == ((99, 98, np.inf), ("Ar", "Kr"), [])
    assert_allclose(data.vs[0, 0], (XYZ[1] - XYZ[0]) / 5)
    assert_allclose(data.accs, 2 * ase.units.fs**2, rtol=1e-6)


def test_the_cell_tracking_challenges_masks(tmp_path):
    (tmp_path / "man_track.txt").write_text("1 0 11 0\n")
    for n, centres in enumerate(XY.astype(int)):
        mask = np.zeros((50, 90), np.uint16)
        for label, (x, y) in enumerate(centres, 300):
            mask[y - 1 : y + 2, x - 2 : x + 3] = label
        Image.fromarray(mask).save(tmp_path / f"man_track{n:03}.tif", compression="tiff_lzw")
    check(tmp_path, XY, 1, PX)
    with pytest.raises(ips.ReadError, match="positions are in the images"):
        ips.read(tmp_path / "man_track.txt")


def stored(path, arrays, **attributes):
    """`attributes` holds those of each array, and under `root` the file's own."""
    with h5py.File(path, "w") as file:
        file.update(arrays)
        for name, own in attributes.items():
            file["/" if name == "root" else name].attrs.update(own)
    return path


def test_the_pedestrian_archive(tmp_path):
    rows = {"trajectory": LONG.assign(z=1.5 + AGENT / 10).to_records(index=False)}
    check(
        stored(tmp_path / "a.h5", rows, trajectory={"fps": 25.0, "x": "x (meter [m])"}), XY, 0.04, M
    )


def test_mdtraj(tmp_path):
    atoms = [
        {"index": k, "name": "A", "element": name} for k, name in enumerate(["Ar", "Kr", "Ar"])
    ]
    arrays = {"coordinates": XYZ, "time": STEPS / 2, "cell_lengths": np.full((12, 3), 200.0)}
    arrays |= {"cell_angles": np.tile([90.0, 90, 60], (12, 1))}
    arrays |= {"topology": [json.dumps({"chains": [{"residues": [{"atoms": atoms}]}]})]}
    units = {name: {"units": "nanometers"} for name in ("coordinates", "cell_lengths")}
    path = stored(
        tmp_path / "a.h5",
        arrays,
        root={"conventions": "Pande"},
        time={"units": "picoseconds"},
        **units,
    )
    data, _ = check(path, XYZ, 0.5, {"length": "nm", "time": "ps"})
    assert_allclose(data.box, [[200, 0, 0], [100, 100 * 3**0.5, 0], [0, 0, 200]])
    assert data.types.tolist() == [0, 1, 0]
    assert ips.read(path, key="coordinates").box == data.box
    with pytest.warns(ips.ReadWarning, match="passed over 'cell_lengths'"):
        assert ips.read(path, axes="time,agent,xy").box is None


def test_btrack_counts_its_rows_among_the_filtered_objects(tmp_path):
    coords = np.r_[np.zeros((2, 5)), np.c_[FRAME, X, Y, 0 * X, 0 * X]]
    rows = np.arange(36).reshape(12, 3).T.ravel()
    rows[5] = -1
    arrays = {
        "objects/obj_type_1/coords": coords,
        "objects/obj_type_1/properties/area": coords[:, 1],
    }
    arrays |= {
        "tracks/obj_type_1/tracks": rows,
        "tracks/obj_type_1/map": [[0, 12], [12, 24], [24, 36]],
    }
    path = stored(tmp_path / "a.h5", arrays, **{"tracks/obj_type_1": {"f_expr": "area>=10"}})
    wanted = XY.copy()
    wanted[5, 0] = np.nan
    check(path, wanted, 1, {})


def test_trackpys_store(tmp_path):
    blocks = {"values_block_0": ["y", "x"], "values_block_1": ["frame", "particle"]}
    kinds = {f"{block}_kind": np.bytes_(pickle.dumps(names, 0)) for block, names in blocks.items()}
    record = [("index", int), ("values_block_0", float, 2), ("values_block_1", int, 2)]
    arrays = {
        f"Frame_{n}/table": np.array([(k, XY[n, k, ::-1], (n, k)) for k in range(3)], record)
        for n in STEPS
    }
    groups = {f"Frame_{n}": {"pandas_type": "frame_table"} for n in STEPS}
    check(stored(tmp_path / "a.h5", arrays, **groups, **dict.fromkeys(arrays, kinds)), XY, 1, {})


def test_sleaps_untracked_animals_are_not_taken_for_tracks(tmp_path):
    def analysis(xs, **root):
        arrays = {"tracks": xs.transpose(1, 2, 0)[:, :, None], "node_names": ["head"]}
        return stored(
            tmp_path / "a.h5", arrays | {"track_names": [f"track_{k}" for k in range(3)]}, root=root
        )

    slow = XY[0] + (XY - XY[0]) / 10
    assert check(analysis(slow), slow, 1, PX)[1].warnings == []
    with pytest.warns(ips.ReadWarning, match="never tracked"):
        ips.read(analysis(slow, sleap_io_version="0.9.5"))
    with pytest.raises(ips.ReadError, match="not tracked"):
        ips.read(analysis(np.array([np.roll(xs, n, 0) for n, xs in enumerate(slow)])))


def test_plain_arrays_keep_their_units_and_name_what_is_passed_over(tmp_path):
    arrays = {
        "run/pos": XY,
        "run/box": [9.0, 9.0],
        "run/smoothed": XY + 1,
        "run/species": [0, 1, 1],
    }
    units = {"run/pos": {"units": "mm"}, "run/box": {"unit": "cm"}, "run": {"fps": 20}}
    data, log = check(stored(tmp_path / "a.h5", arrays, **units), XY, 0.05, MM)
    assert data.box == (90, 90)
    assert "'smoothed', which may be other coordinates" in log.warnings[1]
    assert "'species', which may be types" in log.warnings[2]


def test_a_wide_table_says_which_body_part_it_follows(tmp_path):
    (tmp_path / "a.csv").write_text(sleap_frames())
    with pytest.warns(ips.ReadWarning, match="'head'; --bodypart"):
        ips.read(tmp_path / "a.csv")
    assert_allclose(ips.read(tmp_path / "a.csv", bodypart="tail.tip").xs[0], XY + 1)


def test_the_markers_of_trc_keep_their_numbered_order(tmp_path):
    (tmp_path / "a.trc").write_text(trc().replace("\ta\t\t", "\tz\t\t"))
    assert_allclose(ips.read(tmp_path / "a.trc").xs[0], XYZ)


def test_trc_starts_at_time_zero_with_a_step_that_is_given(tmp_path):
    (tmp_path / "a.trc").write_text(trc())
    assert_allclose(ips.read(tmp_path / "a.trc", dt=0.5).ts, STEPS / 2)
