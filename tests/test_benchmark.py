"""`ipsjax bench` times equal work on both sides. No time is asserted."""

import json

import jax
import pytest
from commands import run

from ipsjax._benchmark import races


@pytest.fixture(autouse=True)
def _keep_the_other_tests_compiled_code(monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", lambda: None)


def test_the_table_has_a_row_for_each_race(monkeypatch):
    monkeypatch.setattr(races, "every_race", lambda: [races.gradient(2, 3)])
    *_, row = run("bench", "--repeats", 1, "--float32").splitlines()
    cells = [cell.strip() for cell in row.split("|")]
    assert cells[1] == "Gradient through `simulate`: 2 × 3 agents"
    assert float(cells[-2]) < 1e-5


@pytest.mark.slow
def test_both_sides_find_the_same(monkeypatch):
    def every_race():
        return [races.gradient(1, races.CROWD), *races.compiled_calls(2, 3)]

    monkeypatch.setattr(races, "every_race", every_race)
    rows = json.loads(run("bench", "--repeats", 1, "--json"))["rows"]
    assert [row["difference"] < 1e-9 for row in rows] == [True] * 3
    assert [row["theirs"]["peak_bytes"] is None for row in rows] == [False, True, True]


@pytest.mark.slow
def test_the_thermal_sides_agree_within_their_noise():
    race = races.thermal_gradient(400, 12)
    ours, theirs = (jax.jit(side)(*race.arguments) for side in (race.ours, race.theirs))
    assert abs(ours / theirs - 1).max() < 0.2
