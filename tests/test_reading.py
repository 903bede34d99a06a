import gzip
import io

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import ipsjax as ips

TS = np.array([0, 0.5, 1, 1.5, 2])
XS = (np.arange(5)[:, None, None] / 8 + np.array([[1.25, -7], [30.5, 2], [-11, 19]]))[None]
IDS, TYPES = [2, 9, 10], ["é", "b", "é"]
TABLE = pd.DataFrame(
    [
        (t, i, kind, *XS[0, n, a])
        for n, t in enumerate(TS)
        for a, (i, kind) in enumerate(zip(IDS, TYPES, strict=True))
    ],
    columns=["time", "id", "type", "x", "y"],
)
CSV = TABLE.to_csv(index=False, lineterminator="\n")
HEAD, BODY = CSV.split("\n", 1)


def read(tmp_path, content, name="tracks.csv", **options):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return ips.read(path, **options)


def stamped(form):
    times = pd.Timestamp("2024-03-25 10:00") + pd.to_timedelta(TABLE["time"], "s")
    return TABLE.assign(time=times.dt.strftime(form)).to_csv(index=False)


SPELLINGS = {
    "plain": CSV,
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16, unmarked": CSV.encode("utf-16-be"),
    "an empty column of runs": TABLE.assign(run="").to_csv(index=False),
    "gzip": gzip.compress(CSV.encode()),
    "semicolons": TABLE.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=","),
    "tabs": CSV.replace(",", "\t"),
    "spaces": "# " + CSV.replace(",", "   "),
    "names in a comment": "# time id type x y\n" + BODY.replace(",", ";"),
    "padded": CSV.replace(",", " , "),
    "old line ends": CSV.replace("\n", "\r"),
    "no last line end": CSV.rstrip(),
    "trailing delimiters": CSV.replace("\n", ",\n"),
    "units": "Time (s),Track ID, TYPE ,X [µm],y_um\n" + BODY,
    "title and comments": f"Trial 3, pen B\n\n# by A\n{HEAD}\n\n"
    + BODY.replace("\n1.0,", "\n# pause\n,,,,\n1.0,"),
    "shuffled": TABLE.sample(frac=1, random_state=0).iloc[:, ::-1].to_csv(),
    "ids as floats": TABLE.astype({"id": float}).to_csv(index=False),
    "timestamps": stamped("%Y-%m-%dT%H:%M:%S.%fZ"),
    "day first": stamped("%d/%m/%Y %H:%M:%S.%f"),
    "clock": stamped("%H:%M:%S.%f"),
}


def check(data, types=True):
    assert_allclose(data.ts, TS)
    assert_array_equal(data.xs, XS)
    assert not types or [data.type_names[k] for k in data.types] == TYPES


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spelling_changes_nothing(tmp_path, spelling):
    check(read(tmp_path, SPELLINGS[spelling]))


def test_a_code_page_is_guessed_aloud(tmp_path):
    with pytest.warns(ips.ReadWarning, match="Windows-1252"):
        check(read(tmp_path, CSV.encode("cp1252")))
    check(read(tmp_path, CSV.encode("cp850"), encoding="cp850"))


def test_two_encodings_of_an_accent_are_one_name():
    table = pd.DataFrame(
        {"t": [0, 1], "id": ["é", "e\u0301"], "type": ["e\u0301", "é"], "x": [3, 4]}
    )
    data = ips.read(pd.concat([table, table.assign(id="z")]))
    assert (data.xs.shape, data.type_names) == ((1, 2, 2, 1), ("e\u0301",))


def test_grouped_thousands():
    for cells in (["1.234,5", "912,8"], ["1,234.5", "912.8"]):
        table = pd.DataFrame({"t": 0, "id": [1, 2], "x": cells})
        assert ips.read(table).xs.ravel().tolist() == [1234.5, 912.8]


def test_other_tables(tmp_path):
    check(ips.read(TABLE.set_index(["time", "id"])))
    check(read(tmp_path, TABLE.to_parquet(), "a.parquet"))
    TABLE.to_excel(tmp_path / "a.xlsx", index=False, startrow=2)
    check(ips.read(tmp_path / "a.xlsx"))
    check(read(tmp_path, BODY, names="time,id,type,x,y"))
    check(read(tmp_path, "a,b,c,d,e\n" + BODY, time="a", id="b", type="c", position="d,e"))
    for form in ("{axis}{id}", "{id}_{axis} (px)"):
        names = [form.format(axis=axis, id=i) for i in IDS for axis in "xy"]
        check(ips.read(pd.DataFrame(XS.reshape(5, 6), columns=names).iloc[:, ::-1], dt=0.5), False)


def test_trackers(tmp_path):
    rows = [(n, i, *XS[0, n, a]) for n in range(5) for a, i in enumerate(IDS)]
    trackmate = "LABEL,ID,TRACK_ID,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME\n"
    trackmate += "Label,Spot ID,Track ID,X,Y,Z,T,Frame\n" * 2 + ",,,(um),(um),(um),(sec),\n"
    trackmate += "".join(
        f"ID{s},{s},{i},{x},{y},0,{n / 2},{n}\n" for s, (n, i, x, y) in enumerate(rows)
    )
    check(read(tmp_path, trackmate), False)
    trackpy = "frame,y,x,mass,frame,particle\n" + "".join(
        f"{n},{y},{x},1,{n},{i}\n" for n, i, x, y in rows
    )
    check(read(tmp_path, trackpy, dt=0.5), False)
    petrack = "# PeTrack project: a.pet\n# framerate: 2 fps\n# id frame x/m y/m z/m\n"
    check(
        read(tmp_path, petrack + "".join(f"{i}\t{n}\t{x}\t{y}\t1.{i}\n" for n, i, x, y in rows)),
        False,
    )

    levels = (["net"], list(map(str, IDS)), ["nose", "tail"], ["x", "y", "likelihood"])
    columns = pd.MultiIndex.from_product(
        levels, names=["scorer", "individuals", "bodyparts", "coords"]
    )
    poses = np.ones((5, 3, 2, 3))
    poses[:, :, 1, :2], poses[2, 1, 0, 2] = XS[0], 0.1
    table = pd.DataFrame(poses.reshape(5, -1), columns=columns)
    check(read(tmp_path, table.to_csv(), dt=0.5, bodypart="tail"), False)
    with pytest.warns(ips.ReadWarning, match="1 points with a likelihood below 0.6"):
        assert np.argwhere(np.isnan(ips.read(table).xs[..., 0])).tolist() == [[0, 2, 1]]


def test_arrays(tmp_path):
    np.save(tmp_path / "a.npy", XS[0].transpose(1, 0, 2))
    check(ips.read(tmp_path / "a.npy", dt=0.5, axes="agent,time,xy"), False)
    np.savez(tmp_path / "a.npz", xs=XS, ts=TS, types=TYPES)
    check(ips.read(tmp_path / "a.npz"))
    scipy.io.savemat(tmp_path / "a.mat", {"herd": XS[0], "t": TS})
    check(ips.read(tmp_path / "a.mat"), False)
    many = np.concatenate([XS[0], XS[0] + 50], 1)
    np.save(tmp_path / "b.npy", many.transpose(2, 1, 0))
    assert_array_equal(ips.read(tmp_path / "b.npy").xs[0], many)


def test_files_are_runs_and_gaps_stay_gaps(tmp_path):
    (tmp_path / "a.csv").write_text(CSV, "utf-8")
    TABLE[TABLE["time"] != 1].assign(id=TABLE["id"] + 100)[:-1].to_csv(tmp_path / "b.csv")
    data = ips.read([tmp_path / "a.csv", tmp_path / "b.csv"])
    wanted = XS.repeat(2, 0)[:, :, [1, 0, 2]]
    wanted[1, 2], wanted[1, 4, 2] = np.nan, np.nan
    assert_array_equal(data.xs, wanted)


def test_short_tracks_share_slots_without_touching():
    track, age = np.divmod(np.arange(10_000), 5)
    data = ips.read(
        pd.DataFrame({"id": track, "frame": track // 2 + age, "x": 100.0 * track + age})
    )
    assert data.xs.shape[2] <= 12
    assert np.count_nonzero(~np.isnan(data.xs)) == 10_000
    assert set(np.nan_to_num(np.diff(data.xs, axis=1), nan=1).ravel()) == {1}


def dump(columns, rows, bounds="pp pp ff\n-1 3\n0 8\n0 1"):
    frame = f"ITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS {bounds}\nITEM: ATOMS id type {columns}\n"
    return "".join(
        f"ITEM: TIMESTEP\n{step}\n{frame}10 1 {rows[1]}\n9 2 {rows[0]}\n" for step in (0, 50)
    )


@pytest.mark.parametrize(
    ("columns", "rows"),
    [
        ("xu yu zu", ["4 2 0.1234567890123456", "0 -4 0.5"]),
        ("x y z ix iy iz", ["0 2 0.1234567890123456 1 0 0", "0 4 0.5 0 -1 0"]),
        ("xsu ysu zsu", ["1.25 0.25 0.1234567890123456", "0.25 -0.5 0.5"]),
    ],
)
def test_lammps(tmp_path, columns, rows):
    text = dump(columns + " vx vy vz fx fy fz", [row + " 1 2 3 4 5 6" for row in rows])
    data = read(tmp_path, gzip.compress(text.encode()), "dump.gz", dt=0.01)
    assert_array_equal(data.xs[0, 1], [[4, 2, 0.1234567890123456], [0, -4, 0.5]])
    assert (data.box, data.types.tolist(), data.ts.tolist()) == ((4, 8, np.inf), [1, 0], [0, 0.5])
    assert (data.vs[0, 0, 0].tolist(), data.accs[0, 0, 0].tolist()) == ([1, 2, 3], [4, 5, 6])


def test_extended_xyz(tmp_path):
    frame = '2\nLattice="5 0 0 0 6 0 0 0 7" Properties=species:S:1:pos:R:3:forces:R:3\n'
    data = read(
        tmp_path,
        (2 * (frame + "O 0.1234567890123 1 2 7 8 9\nH 3 4 5 0 0 0\n")).encode("utf-16"),
        "a.xyz",
    )
    assert_allclose(data.box, (5, 6, 7))
    assert (data.xs[0, 1, 0, 0], data.accs[0, 1, 0, 2], data.type_names) == (
        0.1234567890123,
        9,
        ("H", "O"),
    )


def test_rows_that_are_left_out_are_counted(tmp_path):
    with pytest.warns(
        ips.ReadWarning, match="1 rows with no position; 2 sightings that lack an id"
    ):
        check(read(tmp_path, CSV + "2.0,11,b,NA,\n2.0,,b,1,1\n1.0,,b,1,1\n"))


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


BROKEN = {
    "no header row.*--names": BODY,
    "no column holds positions.*--position": "time,id,type,p,q\n" + BODY,
    "which agent.*--id": "time,who,type,x,y\n" + BODY,
    "rows 2 and 17: the agent '2' appears twice": CSV + "0.0,2,é,1,1\n",
    "the agent '2' changes type": CSV + "2.5,2,b,1,1\n",
    "row 17 has 'oops' in the column 'x'": CSV + "2.5,2,é,oops,1\n",
    "row 17 has an infinite": CSV + "2.5,2,é,inf,1\n",
    "row 17 has more fields": CSV + "2.5,2,é,1,5,1\n",
    "cut off: its last row, 17": CSV + "2.5,2,é,1",
    "compressed file is cut off": gzip.compress(CSV.encode())[:-20],
    "no row with a position": HEAD + "\n",
    "is empty": "",
    "may have a decimal comma": 't,id,x\n0,1,"1,234"\n0,2,7\n',
    "day or the month first": "time,id,x\n01/02/2024,1,0\n01/03/2024,1,1\n",
    "never.* loaded": npy(np.array({}, object)),
    "are unclear.*--axes": npy(np.zeros((9, 8, 7))),
    "cut off or damaged": npy(XS)[:-9],
    "cut off in the frame at step 0": dump("x y z", ["1 2 3"] * 2).partition("\n9 2")[0],
    "no volume.*--box": dump("x y z", ["1 2 3"] * 2, "pp pp pp\n0 1\n0 0\n0 1"),
    "over the limit of 32": "t,id,type,x\n" + "".join(f"0,{n},{n},0\n" for n in range(40)),
}


@pytest.mark.parametrize("message", BROKEN)
def test_a_broken_file_is_explained(tmp_path, message):
    with pytest.raises(ips.ReadError, match=message):
        read(tmp_path, BROKEN[message])
