"""Ids, run names and type names, on the way in and on the way out."""

from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from commands import run
from numpy.testing import assert_array_equal

import ipsjax as ips
from ipsjax._learning.repairs import Repairs
from ipsjax._report.tables import repair_table
from ipsjax._report.types import type_table


def table(ids, frames=3):
    rows = [(n, name, 10.0 * k + n / 8, k) for n in range(frames) for k, name in enumerate(ids)]
    return pd.DataFrame(rows, columns=["frame", "id", "x", "y"])


def through_csv(tmp_path, rows):
    rows.to_csv(tmp_path / "a.csv", index=False)
    return ips.read(tmp_path / "a.csv")


@pytest.mark.parametrize(
    "ids",
    [
        ["0.0", "0.1", "0.10", "0.2"],
        ["007", "7", "10"],
        ["1000", "1e3", "F", "T"],
        ["90071992547409921", "90071992547409922"],
        ["'=a", "+ctrl", "=a", "@b"],
    ],
)
@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "ipsjax"])
def test_different_ids_stay_different_and_keep_their_spelling(tmp_path, ids, suffix):
    data = through_csv(tmp_path, table(ids))
    assert_array_equal(data.xs[0, 0, :, 1], range(len(ids)))
    ips.save(tmp_path / f"b.{suffix}", data)
    again = ips.read(tmp_path / f"b.{suffix}").to_dataframe()
    assert again.sort_values(["time", "y"])["id"][: len(ids)].tolist() == ids


@pytest.mark.parametrize("spelled", ["1.0", "1.", "1.000000e+00"])
def test_a_whole_number_is_one_id_however_it_is_written(tmp_path, spelled):
    rows = table(["1", "2", "10"])
    rows.loc[3, "id"] = spelled
    assert through_csv(tmp_path, rows).to_dataframe()["id"].tolist() == [1, 2, 10] * 3


def test_names_that_look_alike_are_one_and_near_misses_are_named():
    rows = table(["ewe 0", "ewe 1"])
    rows.loc[2, "id"] = "ewe\u00a00"
    assert ips.read(rows).xs.shape[2] == 2
    rows.loc[2, "id"] = "Ewe  0"
    with pytest.warns(ips.ReadWarning, match="differ only in their spaces"):
        assert ips.read(rows).xs.shape[2] == 3


def test_runs_and_types_are_written_as_text_and_read_back(tmp_path):
    first = table(["a", "b"]).assign(run="=day 1", type=["+ctrl", "-ctrl"] * 3)
    data = ips.read(pd.concat([first, first.assign(run="night", id=["c", "d"] * 3)]))
    ips.save(tmp_path / "a.csv", data)
    assert (tmp_path / "a.csv").read_text().splitlines()[1].startswith("'=day 1,0.0,a,'+ctrl")
    again = ips.read(tmp_path / "a.csv")
    assert again.type_names == ("+ctrl", "-ctrl")
    assert again[1].to_dataframe()[["run", "id"]].iloc[0].tolist() == ["night", "c"]


def test_files_name_their_runs_and_keep_their_order(tmp_path):
    for number in (2, 10):
        table([5, 6]).assign(y=number).to_csv(tmp_path / f"day{number}.csv", index=False)
    rows = ips.read(sorted(tmp_path.iterdir())).to_dataframe()
    assert rows["run"].unique().tolist() == ["day10", "day2"]
    assert ips.read(ips.read(tmp_path).to_dataframe()).xs[:, 0, 0, 1].tolist() == [2, 10]


def test_tracks_that_share_a_slot_keep_their_own_ids():
    track, age = np.divmod(np.arange(2000), 5)
    data = ips.read(pd.DataFrame({"id": track, "frame": track // 2 + age, "x": track + age / 8}))
    rows = data.to_dataframe()
    assert data.xs.shape[2] < 20
    assert_array_equal(rows["id"], rows["x"] // 1)


def test_names_compile_nothing_and_never_reach_another_recording():
    first, second = ips.read(table(["a", "b"])), ips.read(table(["c", "d"]))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    same = jax.jit(lambda data: data)
    same(first)
    assert set(same(second).to_dataframe()["id"]) == {0, 1}
    assert set(second.replace(xs=2 * second.xs).to_dataframe()["id"]) == {"c", "d"}
    assert set(second.replace(xs=second.xs[:, :, 1:]).to_dataframe()["id"]) == {0}


@pytest.mark.slow
def test_a_prediction_names_its_run_and_its_agents(tmp_path):
    rows = pd.concat([table([1, 2]).assign(run="a"), table([7, 9]).assign(run="b")])
    rows.to_csv(tmp_path / "a.csv", index=False)
    ips.save(tmp_path / "law.ipsjax", ips.System([[ips.Formula("0.001")]]))
    run("predict", tmp_path / "law.ipsjax", tmp_path / "a.csv", "-o", tmp_path, "--from-run", 1)
    start = pd.read_csv(tmp_path / "prediction.csv")[:2]
    assert start[["run", "id", "x"]].to_numpy().tolist() == [["b", 7, 0], ["b", 9, 10]]


def test_repairs_and_found_types_are_listed_under_the_files_ids():
    data = ips.read(table(["=a", "b", "c"]))
    none = Repairs.none()
    repairs = SimpleNamespace(
        strays=np.array([[0, 1, 2]]), swaps=np.array([[0, 2, 0, 1]]), jumps=none.jumps
    )
    listed = repair_table(SimpleNamespace(repairs=repairs), data)
    assert listed[["agent", "id", "other_id"]].values.tolist() == [[2, "c", ""], [0, "'=a", "b"]]
    found = SimpleNamespace(types=np.arange(3), chances=np.ones(3))
    assert type_table(found, data)["id"].tolist() == ["'=a", "b", "c"]
