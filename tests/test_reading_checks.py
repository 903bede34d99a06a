"""A recording is checked against itself, mended where there is one reading, and shown."""

import json
import re
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import ipsjax as ips
from ipsjax._cli.main import app
from ipsjax._files.write import long_table
from ipsjax._recording.check import check_recording

RNG = np.random.default_rng(0)
CENTRES = RNG.uniform(10, 20, (2, 1, 6, 2))
PHASES = RNG.uniform(0, 6, (2, 1, 6, 2))
RATES = RNG.uniform(1, 2, (2, 1, 6, 2))


def swinging(ts):
    angles = RATES * ts[:, None, None] + PHASES
    xs = CENTRES + np.sin(angles)
    return ips.Trajectories(ts, xs, vs=RATES * np.cos(angles), accs=-(RATES**2) * np.sin(angles))


FULL = swinging(np.arange(40) * 0.04)
BARE = FULL.replace(vs=None, accs=None)
LOST = RNG.random((2, 40, 6, 1)) < 0.05
PADDED = BARE.replace(ts=np.arange(40) / 30, xs=BARE.xs[:, np.arange(40) * 5 // 6])

FAULTS = {
    "velocities are 25 times too small": FULL.replace(vs=FULL.vs * 0.04),
    "velocities are 1.2 times too large": FULL.replace(ts=FULL.ts * 1.2),
    "velocities have the wrong sign in y": FULL.replace(vs=FULL.vs * [1, -1]),
    "times too large for the change in the positions": FULL.replace(
        xs=FULL.xs + RNG.normal(0, 0.02, FULL.xs.shape), vs=10 * FULL.vs
    ),
    "velocities have x and y swapped": FULL.replace(vs=FULL.vs[..., ::-1]),
    "160 points": BARE.replace(xs=BARE.xs * (np.arange(6) < 4)[:, None]),
    "at exactly (0, 0)": BARE.replace(xs=BARE.xs * (RNG.random((2, 40, 6, 1)) < 0.5)),
    "accelerations are 40 times too large": FULL.replace(accs=40 * FULL.accs),
    "too large for the change in the positions. If they are forces": BARE.replace(
        accs=9 * FULL.accs
    ),
    "accelerations disagree": FULL.replace(accs=FULL.accs + [0, 9.81]),
    "velocities disagree": FULL.replace(vs=FULL.vs[..., ::-1] * [1, -1] + [0, 3]),
    "look like degrees": BARE.replace(xs=BARE.xs / 50 + [-0.3, 51]),
    "every sixth frame repeats the last": PADDED,
    "even steps of 1/30": BARE.replace(ts=np.round(np.arange(40) / 30, 2)),
    f"{LOST.sum()} points at exactly (0, 0)": BARE.replace(xs=np.where(LOST, 0, BARE.xs)),
    "(-9999, -9999)": BARE.replace(xs=np.where(LOST, -9999, BARE.xs)),
    "degrees of longitude": BARE.replace(xs=BARE.xs / 1e5 + [18, 64]),
}


@pytest.mark.parametrize("words", FAULTS)
def test_each_fault_is_found_alone(words):
    (finding,) = check_recording(FAULTS[words])
    assert words in finding


def clean_recordings(rng):
    ts = np.arange(40.0)
    walk = rng.normal(size=(2, 40, 6, 2)).cumsum(1)
    walk -= walk[:, :1]
    yield from (swinging(ts * step) for step in (1e-3, 0.04, 0.3, 0.8, 1.5, 3, 10))
    yield swinging(np.sort(rng.uniform(0, 4, 40)).round(6))
    yield swinging(np.delete(np.arange(44), [7, 18, 29, 40]) / 10)
    yield ips.Trajectories(ts, walk, vs=-0.01 * walk)
    yield ips.Trajectories(ts, walk + ts[:, None, None], vs=np.ones_like(walk))
    yield ips.Trajectories(ts, walk, vs=0 * walk)
    yield ips.Trajectories(ts, walk[:, :, :2, :1].round())
    yield ips.Trajectories(ts, (0.3 * walk[:, :, :3]).round())
    yield ips.Trajectories(ts, 0 * walk + CENTRES, vs=0 * walk, accs=0 * walk)
    yield ips.Trajectories(ts, walk * (np.arange(6) > 0)[:, None])
    yield ips.Trajectories(ts, walk[:, np.r_[:15, [15] * 10, 15:30]])
    for rate in (0.3, 1, 5):
        decay = (CENTRES - 15) * np.exp(-rate * ts)[:, None, None]
        yield ips.Trajectories(ts, decay.round(4), vs=-rate * decay)
    for speed in (0.1, 7.0):
        flight = CENTRES + speed * ts[:, None, None]
        yield ips.Trajectories(ts, flight % 10, vs=0 * flight + speed, box=[10, 10])
    yield ips.Trajectories(ts[:1], walk[:, :1], vs=walk[:, :1])
    yield ips.Trajectories(ts, np.nan * walk)


def test_no_false_alarms():
    for seed in range(10):
        for number, data in enumerate(clean_recordings(np.random.default_rng(seed))):
            assert check_recording(data) == [], (seed, number)


def test_large_and_traced_recordings():
    wrong = FAULTS["velocities are 25 times too small"]
    many = {name: np.tile(getattr(wrong, name), (30, 1, 20, 1)) for name in ("xs", "vs")}
    assert "25 times" in check_recording(ips.Trajectories(wrong.ts, **many))[0]
    assert jax.eval_shape(check_recording, wrong) == []


def reread(data, words, **options):
    with pytest.warns(ips.ReadWarning, match=words):
        return ips.read(long_table(data), **options)


def test_velocities_give_the_step_of_frames():
    table = long_table(FULL.replace(ts=np.arange(40))).rename(columns={"time": "frame"})
    with pytest.warns(ips.ReadWarning, match="25 times.*step of 0.04.*--dt"):
        assert_allclose(ips.read(table).ts, FULL.ts)
    with pytest.warns(ips.ReadWarning, match="left out.*--dt .* of 0.04"):
        assert ips.read(table, dt=0.1).vs is None
    assert_array_equal(ips.read(table, dt=0.04).vs, FULL.vs)


def test_rates_per_frame_are_rescaled_and_others_left_out():
    data = reread(FULL.replace(vs=FULL.vs * 0.04, accs=FULL.accs * 0.04**2), "25 times.*--velocity")
    assert_allclose(data.vs, FULL.vs)
    assert_allclose(data.accs, FULL.accs)
    flipped = FULL.replace(vs=FULL.vs * [1, -1])
    assert reread(flipped, "wrong sign in y").vs is None
    assert_array_equal(reread(flipped, "wrong sign in y", mend=False).vs, flipped.vs)


def test_a_clock_in_another_unit_takes_both_rates_with_it():
    data = reread(FULL.replace(ts=1000 * FULL.ts), "Left out the accelerations")
    assert (data.vs, data.accs) == (None, None)
    assert_array_equal(reread(FULL.replace(vs=3.6 * FULL.vs), "3.6 times").accs, FULL.accs)


def test_velocities_are_checked_where_agents_mostly_hover():
    rng = np.random.default_rng(0)
    ts = np.arange(200) / 100
    burst = np.exp(-(((ts - 1) / 0.1) ** 2))[:, None, None] * rng.uniform(0.5, 1, (3, 2))
    xs = (burst.cumsum(0) / 100 + rng.uniform(1, 2, (3, 2))).round(3)
    data = ips.Trajectories(ts, xs, vs=burst + rng.normal(0, 0.003, xs.shape))
    assert check_recording(data) == []
    assert reread(data.replace(ts=1000 * ts), "times too large").vs is None


@pytest.mark.parametrize("minutes", [10, 60])
def test_the_hour_that_comes_twice(minutes):
    instants = pd.date_range("2022-10-29 22:00", periods=40, freq=f"{minutes}min", tz="UTC")
    table = long_table(BARE[0].replace(ts=np.arange(40)))
    local = instants.tz_convert("Europe/Paris").tz_localize(None)
    table["time"] = local[table["time"].astype(int)]
    with pytest.warns(ips.ReadWarning, match="clocks go back.*2022-10-30 02:00"):
        data = ips.read(table)
    assert_array_equal(data.ts, 60 * minutes * np.arange(40))
    assert_array_equal(data.xs, BARE.xs[:1])
    with pytest.raises(ips.ReadError, match="clocks go back"):
        ips.read(table, mend=False)


def test_stand_ins_are_not_seen():
    data = reread(FULL.replace(xs=np.where(LOST, -1, FULL.xs)), f"{LOST.sum()} points")
    assert_array_equal(data.xs, np.where(LOST, np.nan, FULL.xs))
    assert_array_equal(data.vs, np.where(LOST, np.nan, FULL.vs))


def test_repeated_frames_are_padding_or_losses():
    marked = PADDED.replace(attributes={"a": PADDED.xs[..., 0]})
    data = reread(marked, "every sixth frame", attributes="a")
    assert_allclose(data.ts, FULL.ts[:33])
    assert_array_equal(data.xs, FULL.xs[:, :33])
    assert_array_equal(data.attributes["a"], data.xs[..., 0])
    stalled = BARE.xs.copy()
    stalled[:, [7, 20, 24]] = stalled[:, [6, 19, 23]]
    data = reread(BARE.replace(xs=stalled), "6 frames repeat")
    assert np.flatnonzero(np.isnan(data.xs[0, :, 0, 0])).tolist() == [7, 20, 24]


@pytest.mark.parametrize(
    ("rate", "digits"), [(30, 2), (60, 2), (24, 3), (30, 1), (30000 / 1001, 3)]
)
def test_a_rounded_clock_is_made_even(rate, digits):
    table = long_table(BARE.replace(ts=np.arange(40)))
    table = table.assign(frame=table["time"], time=(table["time"] / rate).round(digits))
    with pytest.warns(ips.ReadWarning, match="even steps"):
        assert_allclose(ips.read(table).ts, np.arange(40) / rate, rtol=1e-4)


def test_an_uneven_clock_is_kept():
    ts = np.delete(np.arange(41), 20) / 10
    table = long_table(BARE.replace(ts=np.arange(40)))
    data = ips.read(table.assign(frame=table["time"], time=ts[table["time"].astype(int)]))
    assert_allclose(data.ts[~np.isnan(data.xs[0, :, 0, 0])], ts)


def test_inspect(tmp_path):
    xs = BARE.xs.copy()
    xs[0, 5:8, 1] = np.nan
    xs[1, 20, 2] += 5
    table = long_table(BARE.replace(xs=xs)).rename(columns={"x": "x (mm)", "y": "y (mm)"})
    table.to_csv(tmp_path / "a.csv", index=False)
    command = ["inspect", str(tmp_path / "a.csv"), "-o", str(tmp_path)]
    facts = json.loads(CliRunner().invoke(app, [*command, "--json"]).output)["data"]
    wanted = {"agents": 6, "runs": 2, "gaps": 1, "unseen": 3, "jumps": 2, "units": {"length": "mm"}}
    assert {name: facts[name] for name in wanted} == wanted
    assert "step        0.04\n" in CliRunner().invoke(app, [*command, "--no-mend"]).output
    assert (tmp_path / "tracks.png").read_bytes().startswith(b"\x89PNG")


def test_the_cost_of_a_crowd_is_said_before_it_is_paid(compilations):
    """Warnings are errors here, so the fit stops at the warning."""
    xs = np.random.default_rng(0).uniform(0, 100, (8, 30_000, 2))
    # At 3 agents to a unit of area, a circle of radius 2.3 holds 50.
    with pytest.raises(ips.FitWarning, match=r"7.2e\+09 pairs.* 60 min.*--cutoff.*: 2.[2-4] keeps"):
        ips.fit(ips.Trajectories(np.arange(8), xs))
    assert not compilations


@pytest.mark.slow
def test_a_fits_warning_names_the_callers_line():
    xs = np.random.default_rng(0).normal(size=(3, 2, 1))
    data = ips.Trajectories([0, 1, 2], xs, vs=xs)
    with pytest.warns(ips.FitWarning, match="has no effect") as said:
        ips.fit(data, basis=ips.PiecewisePolynomial(0, 1, 9.0), noise=0.1)
    assert {warning.filename for warning in said} == {__file__}


@pytest.mark.slow
def test_inspect_loads_no_estimator(tmp_path):
    (tmp_path / "a.csv").write_text("time (s),id,x (mm)\n0,1,0\n1,1,2\n")
    command = [sys.executable, "-X", "importtime", "-m", "ipsjax", "inspect", tmp_path / "a.csv"]
    done = subprocess.run([*command, "-o", tmp_path], capture_output=True, text=True, check=True)
    assert "length in mm, time in s" in done.stdout
    assert not re.findall(r"ipsjax._learning|diffrax|scipy.spatial", done.stderr)
