"""What the general readers pass over, and the few bad rows that they leave out."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ipsjax as ips
from ipsjax._files.read import read_with_notes

FRAME, AGENT = np.indices((40, 4)).reshape(2, -1)
X = 10.0 + 7 * AGENT + FRAME * (AGENT + 1) / 8
Y = 30.0 - 5 * AGENT + FRAME / 4
XS = np.stack([X, Y], -1).reshape(1, 40, 4, 2)
LONG = pd.DataFrame({"frame": FRAME, "id": AGENT, "x": X, "y": Y})
LINES = LONG.assign(type="ewe").to_csv(index=False).splitlines()


def read(tmp_path, text, **options):
    (tmp_path / "a.csv").write_text(text, "utf-8")
    return read_with_notes(tmp_path / "a.csv", options)


@pytest.mark.parametrize(
    ("columns", "option", "value"),
    [
        ({"worldX": Y, "worldY": X}, "position", "worldX,worldY"),
        ({"x (mm)": Y, "y (mm)": X}, "position", "x,y"),
        ({"Altitude": X}, "position", "x,y,Altitude"),
        ({"GPS_Time": FRAME / 5}, "time", "GPS_Time"),
        ({"vehicle_class": AGENT % 2}, "type", "vehicle_class"),
        ({"sceneName": AGENT // 2}, "run", "sceneName"),
        ({"tank": AGENT // 2}, "run", "tank"),
        ({"dt": 0.1}, "dt", 0.1),
        ({"box_length": 99}, "box", "99,99"),
        ({"is_valid": FRAME < 39}, "unseen", ""),
    ],
)
def test_what_is_passed_over_is_named_with_the_flag_that_settles_it(columns, option, value):
    rows = LONG.assign(**columns)
    with pytest.warns(
        ips.ReadWarning, match=f"passed over '{re.escape(min(columns))}'.*--{option}"
    ):
        assert_array_equal(ips.read(rows).xs, XS)
    assert read_with_notes(rows, {option: value})[1].warnings == []


def test_corners_become_centres_under_the_names_that_the_warning_gives():
    boxes = LONG.assign(x=X - 2, y=Y - 1, w=4, h=2)
    with pytest.warns(ips.ReadWarning, match="call them left and top"):
        ips.read(boxes)
    with pytest.warns(ips.ReadWarning, match="at its box's centre"):
        assert_array_equal(ips.read(boxes, names="frame,id,left,top,w,h").xs, XS)


def test_harmless_columns_raise_no_alarm():
    rows = LONG.assign(
        size_x=X, size_y=Y, xerr=X, yerr=Y, dx=X, dy=Y, area=X, video_name="a", valid=1
    )
    _, options = read_with_notes(rows, {"id": "id"})
    assert options.warnings == []
    assert "id = 'id' (from --id); frame = 'frame' (by name)" in "".join(options.notes)


def test_marked_rows_are_left_out():
    wanted = np.where((FRAME == 7).reshape(1, 40, 4, 1), np.nan, XS)
    for rows, options in [
        (LONG.assign(lost=FRAME == 7), {}),
        (LONG.assign(fix=np.where(FRAME == 7, "none", "3D")), {"unseen": "fix=none"}),
    ]:
        with pytest.warns(ips.ReadWarning, match="Left out 4 rows with"):
            assert_array_equal(ips.read(rows, **options).xs, wanted)
    assert_array_equal(ips.read(LONG.assign(lost=FRAME == 7), unseen="").xs, XS)


def test_a_stated_frame_rate_or_unit_is_used(tmp_path):
    assert ips.read(LONG.assign(FPS=25)).ts[1] == 0.04
    data, _ = read(tmp_path, "Frame rate,50,Units,mm\n" + LONG.to_csv(index=False))
    assert (data.ts[1], data.units) == (0.02, {"length": "mm", "time": "s"})


def test_a_time_of_day_follows_its_date():
    stamps = pd.Series(pd.Timestamp("2024-05-01 22:00") + pd.to_timedelta(10 * FRAME, "min"))
    rows = LONG.drop(columns="frame").assign(date=stamps.dt.date, time=stamps.dt.strftime("%H:%M"))
    assert_array_equal(ips.read(rows).ts, 600 * np.arange(40))


def test_points_of_one_animal_are_not_agents():
    rows = pd.DataFrame({"t": FRAME, "nose_x": X, "nose_y": Y, "tail_x": Y, "tail_y": X})[
        AGENT == 0
    ]
    with pytest.warns(ips.ReadWarning, match="passed over 'tail_x'"):
        assert_array_equal(ips.read(rows).xs, XS[:, :, :1])
    assert ips.read(rows, bodypart="").xs.shape[2] == 2
    names = [
        f"fish{k}_{part}_{axis}" for part in ("head", "tail") for k in range(2) for axis in "xy"
    ]
    poses = pd.DataFrame(XS.reshape(40, 8), columns=names)
    assert_array_equal(ips.read(poses, bodypart="tail").xs, XS[:, :, 2:])


@pytest.mark.parametrize("form", ["head{}_{}", "fish{}_centroid_{}", "raw {} {}"])
def test_one_point_of_each_animal_is_an_agent(form):
    names = [form.format(k, axis) for k in range(4) for axis in "xy"]
    assert_array_equal(ips.read(pd.DataFrame(XS.reshape(40, 8), columns=names)).xs, XS)


def test_an_agent_that_never_has_a_type_has_one_of_its_own():
    with pytest.warns(ips.ReadWarning, match="have no type, such as '0'"):
        data = ips.read(LONG.assign(team=np.array(["", "a", "b", "b"])[AGENT]), type="team")
    assert [data.type_names[k] for k in data.types] == ["untyped", "a", "b", "b"]


def test_one_track_needs_no_id_unless_a_column_could_be_one():
    assert_array_equal(ips.read(LONG[AGENT == 1].drop(columns="id")).xs, XS[:, :, 1:2])
    own_clocks = LONG.assign(frame=FRAME + AGENT / 4).rename(columns={"id": "collar"})
    for rows in (own_clocks, own_clocks.sort_values(["collar", "frame"]).drop(columns="collar")):
        with pytest.raises(ips.ReadError, match="--id"):
            ips.read(rows)


def test_an_empty_name_and_a_z_that_only_the_ball_has():
    rows = LONG.rename(columns={"id": "player"}).assign(name=None, z=np.where(AGENT, np.nan, X))
    with pytest.warns(ips.ReadWarning, match="'z', which most agents lack"):
        assert_array_equal(ips.read(rows).xs, XS)


@pytest.mark.parametrize("form", ["[{} {} ]", "({}, {})", "(np.float64({}), np.float64({}))", None])
def test_coordinates_in_one_cell(tmp_path, form):
    cells = [form.format(*x) if form else x for x in XS.reshape(-1, 2)]
    rows = pd.DataFrame({"Step": FRAME, "AgentID": AGENT, "pos": cells})
    data = read(tmp_path, rows.to_csv(index=False))[0] if form else ips.read(rows)
    assert_array_equal(data.xs, XS)


@pytest.mark.parametrize("space", [" ", "\u00a0", "\u202f", "'"])
def test_thousands_set_apart(tmp_path, space):
    rows = LONG.assign(
        **{k: [f"1{space}{v + 100:.3f}".replace(".", ",") for v in LONG[k]] for k in "xy"}
    )
    rows = rows.assign(frame=pd.to_datetime(FRAME, unit="s"), id=[f"ewe {k}" for k in AGENT])
    data, _ = read(tmp_path, rows.rename(columns={"frame": "time"}).to_csv(index=False, sep=";"))
    assert_array_equal(data.xs, XS + 1100)


@pytest.mark.parametrize(
    "row",
    [
        "20,0,oops,1,ewe",
        "20,0,inf,1,ewe",
        "twenty,0,1,1,ewe",
        "20,0,1,1,ram",
        "20,0,1,1,",
        "20,0,1,1,ewe,1",
        "20,0,1,1,ewe,1,1,1",
        '20,0,"1,1,ewe',
        "20,0,1,1,ewe\n20,0,2,2,ewe",
    ],
)
def test_one_bad_row_is_left_out_and_counted(tmp_path, row):
    data, options = read(tmp_path, "\n".join([*LINES[:81], row, *LINES[82:]]))
    wanted = XS.copy()
    wanted[0, 20, 0] = np.nan
    assert_array_equal(data.xs, wanted)
    assert options.dropped
    with pytest.raises(ips.ReadError):
        read(tmp_path, "\n".join([*LINES[:9], row, *LINES[82:90]]))


def test_a_long_file_that_is_cut_off_loses_its_last_row(tmp_path):
    data, options = read(tmp_path, "\n".join(LINES)[:-7])
    assert np.isnan(data.xs).sum() == 2
    assert "cut off" in options.dropped[0]


def test_eastings_from_two_utm_zones_are_not_mixed():
    zone = 34 + (X > 30)
    rows = LONG.drop(columns=["x", "y"]).assign(
        easting=X + 6e5 * (35 - zone), northing=Y, zone=zone
    )
    with pytest.raises(ips.ReadError, match="UTM zones 34, 35"):
        ips.read(rows)
    with pytest.raises(ips.ReadError, match="UTM zones 34, 35"):
        ips.read([rows[AGENT == 0], rows[AGENT == 3]])
    data = ips.read(rows.assign(lon=24 + (X - 30) / 55_800, lat=60 + Y / 111_412))
    assert_allclose(data.xs - data.xs[0, 0, 0], XS - XS[0, 0, 0], atol=2e-3)


def test_files_numbered_in_two_series_are_not_joined_in_silence(tmp_path):
    for agent, name in enumerate(["monday_1", "monday_2", "friday_1", "friday_2"]):
        LONG[agent == AGENT].drop(columns="id").to_csv(tmp_path / f"{name}.csv", index=False)
    with pytest.warns(ips.ReadWarning, match="'friday_' and 'monday_'"):
        ips.read(tmp_path)


@pytest.mark.parametrize("comment", ["dt = 0.1", "10 fps", "sample rate: 10 Hz"])
def test_a_step_above_the_table_is_not_passed_over_in_silence(tmp_path, comment):
    assert comment in read(tmp_path, "\n".join([f"# {comment}", *LINES]))[1].warnings[0]


def test_row_numbers_are_not_taken_for_agents():
    numbered = LONG.assign(id=range(len(LONG)))
    assert_array_equal(ips.read(numbered.assign(vehicle_id=AGENT)).xs, XS)
    with pytest.warns(ips.ReadWarning, match="each row is taken for a new agent"):
        ips.read(numbered.assign(mmsi=AGENT))


def test_points_of_no_track_are_not_an_agent_in_silence():
    rows = LONG.assign(id=AGENT - 1)
    with pytest.warns(ips.ReadWarning, match="'id=-1'"):
        ips.read(rows)
    assert_array_equal(read_with_notes(rows, {"unseen": "id=-1"})[0].xs, XS[:, :, 1:])


def test_a_full_width_digit_is_the_same_id(tmp_path):
    text = "\n".join(LINES).replace("\n0,1,", "\n0,\uff11,")
    assert_array_equal(read(tmp_path, text)[0].xs, XS)
