"""Stray points, swaps and gaps: planted in data that NumPy made, then found and fitted through."""

import functools

import mishaps
import numpy as np
import pytest
import scenes
import thermal
from numpy.testing import assert_allclose, assert_array_equal

import ipsjax as ips
from ipsjax._learning.mending import Mending, mended
from ipsjax._report import page, tables

STRAYS, SWAPS = [[0, 7, 3], [5, 20, 0], [5, 21, 0], [12, 44, 19]], [[2, 30, 4, 9], [11, 9, 1, 2]]


@functools.cache
def scene_of(make=mishaps.ring):
    return make(np.random.default_rng(0))


def planted():
    """The ring, with `STRAYS`, `SWAPS` and a gap of three snapshots."""
    data = scene_of().data
    xs = data.xs.copy()
    xs[*np.transpose(STRAYS)] += [0.4, -0.3]
    for run, snapshot, i, j in SWAPS:
        xs[run, snapshot:, [i, j]] = xs[run, snapshot:, [j, i]]
    xs[3, 10:13, 6] = np.nan
    return data.replace(xs=xs)


def test_each_mishap_is_listed_and_the_true_paths_come_back():
    spoilt = planted()
    whole, repairs = mended(spoilt, Mending())
    assert (sorted(repairs.strays.tolist()), repairs.swaps.tolist()) == (STRAYS, SWAPS)
    assert (len(repairs.jumps), repairs.bridged, repairs.unbridged) == (0, 3 + len(STRAYS), 0)
    assert_allclose(whole.xs, scene_of().data.xs, atol=1e-4)
    assert_array_equal(spoilt.xs, planted().xs)


def test_units_origin_rotation_and_a_periodic_box_change_nothing():
    data = planted()
    turned = data.replace(xs=1e-7 * data.xs @ [[0.6, 0.8], [-0.8, 0.6]] + 1e-5, ts=1e4 * data.ts)
    for other in (turned, data.replace(xs=data.xs % 5, box=[5, 5])):
        repairs = mended(other, Mending())[1]
        assert (sorted(repairs.strays.tolist()), repairs.swaps.tolist()) == (STRAYS, SWAPS)


@pytest.mark.parametrize("make", mishaps.SYSTEMS)
def test_nothing_is_found_in_sound_tracks(make):
    data = scene_of(make).data
    for noise in (0, 0.003):
        given = mishaps.spoilt(data, np.random.default_rng(1), noise=noise)
        whole, repairs = mended(given, Mending())
        assert whole is given, repairs


@pytest.mark.parametrize("order", [1, 2])
def test_thermal_kicks_are_not_strays(order):
    assert not str(mended(thermal.steady_runs(order, 0, 2, 300), Mending())[1])


def test_a_few_strays_among_noisy_points():
    data = mishaps.spoilt(scene_of().data, np.random.default_rng(1), noise=0.01)
    data.xs[*np.transpose(STRAYS)] += [0.4, -0.3]
    assert sorted(mended(data, Mending())[1].strays.tolist()) == STRAYS


@pytest.mark.parametrize(
    ("faults", "error"),
    [
        ({"missing": 0.2}, 0.003),
        ({"strays": 0.01}, 0.003),
        ({"swaps": 0.02}, 0.003),
        ({"missing": 0.15, "strays": 0.01, "swaps": 0.02, "noise": 0.001}, 0.02),
    ],
)
def test_the_law_comes_back(faults, error):
    scene = scene_of()
    fit = ips.fit(mishaps.spoilt(scene.data, np.random.default_rng(2), **faults))
    found, covered = mishaps.error_and_cover(fit, scene)
    assert found < error
    assert covered > 0.8


def test_snapshots_that_lack_an_agent_for_long_are_left_out():
    scene = scene_of()
    xs = scene.data.xs.copy()
    xs[:, 12:37, :3] = np.nan
    fit = ips.fit(scene.data.replace(xs=xs))
    assert (fit.repairs.left_out, fit.repairs.unbridged) == (16 * 25, 0)
    assert "400 snapshots left out" in str(fit)
    assert mishaps.error_and_cover(fit, scene)[0] < 0.003


def test_agents_that_return_under_new_identities_were_absent_but_passers_by_were_not():
    data = scene_of().data
    xs = np.concatenate([data.xs, data.xs[:, :, :4]], 2)
    xs[:, 20:, :4] = xs[:, :24, 20:] = np.nan
    whole, _ = mended(ips.Trajectories(data.ts, xs), Mending())
    assert np.flatnonzero(np.isnan(whole.xs).all((0, 2, 3))).tolist() == [20, 21, 22, 23]
    assert mended(ips.Trajectories(data.ts, xs), Mending(gaps=False))[1].unbridged == 16 * 4 * 4

    entry = np.random.default_rng(0).integers(-15, 51, (16, 1, 20, 1))
    since = np.arange(51)[:, None, None] - entry
    passing = data.replace(xs=np.where((since >= 0) & (since < 15), data.xs, np.nan))
    assert mended(passing, Mending())[1].left_out == 0


def test_repairs_are_the_same_in_a_stream_and_are_saved_and_reported(tmp_path):
    data = planted()
    ips.save(tmp_path / "a", ips.fit([data[:8], data[8:]]))
    fit = ips.load(tmp_path / "a")
    assert (fit.repairs.strays.tolist(), fit.repairs.swaps.tolist()) == (STRAYS, SWAPS)
    assert "4 stray points set aside, 2 swaps undone, 7 missing points filled in" in str(fit)
    assert tables.summary(fit)["repairs"]["swaps"] == 2
    table = tables.repair_table(fit, data)
    assert table["what"].tolist() == ["stray", "swap", "stray", "stray", "swap", "stray"]
    assert_allclose(table[["time", "x", "y"]].iloc[0], [data.ts[7], *data.xs[0, 7, 3]])


@pytest.mark.filterwarnings("ignore::ipsjax.FitWarning")
def test_each_option_turns_its_repair_off():
    data = planted()
    assert not len(ips.fit(data, undo_swaps=False).repairs.swaps)
    assert not len(ips.fit(data, drop_strays=False).repairs.strays)
    scene = scene_of()
    gappy = mishaps.spoilt(scene.data, np.random.default_rng(2), missing=0.2)
    fit = ips.fit(gappy, fill_gaps=False)
    assert mishaps.error_and_cover(fit, scene)[0] > 0.1
    assert "lie in gaps that were not filled in" in fit.warnings[0]


def test_an_explicit_basis_is_mended_only_on_request():
    basis = ips.BSpline(3, 8)
    assert not str(ips.fit(planted(), basis=basis).repairs)
    assert ips.fit(planted(), basis=basis, undo_swaps=True).repairs.swaps.tolist() == SWAPS


def test_the_rates_of_a_short_stretch_are_discounted():
    ts = np.linspace(0, 2, 21)
    xs = np.exp(ts)[:, None, None].repeat(2, 1)
    xs[[2, 7], 0] = np.nan
    weight = ips.FiniteDifference(7, tolerance=1e-3).rows(ips.Trajectories(ts, xs), 1).weight[0]
    assert weight[[0, 1, 3, 4, 5, 6], 0].max() < 0.01
    assert min(weight[8:, 0].min(), weight[:, 1].min()) > 0.9


def with_force(extra):
    x0, ts = scene_of().data.xs[:, 0], scene_of().data.ts
    return scenes.first_order(lambda t, x: scenes.pull(scenes.kernel, x) + extra(t, x), x0, ts)


@pytest.mark.parametrize(
    ("extra", "check", "advice"),
    [
        (lambda t, x: -0.3 * x, "position", "LearnedField"),
        (lambda t, x: np.array([0.1, 0]), "together", "drift=True"),
    ],
)
def test_a_missing_force_is_named_and_no_tiny_uncertainty_is_shown(extra, check, advice):
    with pytest.warns(ips.FitWarning, match=advice):
        fit = ips.fit(with_force(extra))
    assert fit.failed_checks == (check,)
    assert fit.estimate().uncertainty > 0.02
    assert "or more" in str(fit)
    assert "a force is missing" in page.verdict(fit)


def test_agents_that_are_never_seen_fail_a_check():
    with pytest.warns(ips.FitWarning, match="agents that are n(ot|ever) seen"):
        ips.fit(mishaps.spoilt(scene_of().data, np.random.default_rng(0), hidden=5))


def test_inertia_under_a_first_order_law_is_named():
    x0, v0 = np.random.default_rng(0).normal(size=(2, 16, 20, 2))
    ts = scene_of().data.ts
    data = scenes.second_order(lambda x, v: scenes.pull(scenes.kernel, x), x0, v0, ts)
    with pytest.warns(ips.FitWarning) as raised:
        ips.fit(data)
    assert any("order=2" in str(warning.message) for warning in raised)
