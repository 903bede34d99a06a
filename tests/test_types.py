"""Types are found in societies that ipsjax did not simulate, and not where there are none."""

import json

import commands
import jax
import numpy as np
import pandas as pd
import pytest
from societies import mixture, paths, right, seen

import ipsjax as ips
from ipsjax._pairwise.question import Question
from ipsjax._types.find import labelled
from ipsjax._types.law import law_of


def sorted_in(data, count=None, **options):
    """The labels alone, which cost far less than the law."""
    return labelled(data, Question(**options), count)[0]


def said(found, words):
    return any(words in text for text in found.warnings)


@pytest.fixture(scope="module")
def three():
    return mixture((4, 3, 1), 1, runs=6, frames=30)


@pytest.mark.slow
def test_three_types_in_any_units_and_order_of_agents(three):
    found = sorted_in(three.data)
    # The largest type comes first, as in the truth.
    assert found.types.tolist() == three.truth.tolist()
    assert found.chances.min() > 0.99
    assert np.allclose(found.probabilities.sum(1), 1)
    assert found.evidence[3] == 0
    assert max(found.evidence[count] for count in (1, 2, 4)) < -5
    assert not found.warnings

    order = np.random.default_rng(0).permutation(8)
    other = ips.Trajectories(1e3 * three.data.ts, 1e-6 * (three.data.xs[:, :, order] + 50))
    assert sorted_in(other).types.tolist() == three.truth[order].tolist()


def test_a_count_that_is_given_is_kept_and_doubted(three):
    found = sorted_in(three.data, 2, order=1)
    assert found.types.max() == 1
    assert found.evidence[3] > 5
    assert said(found, "number of types is in doubt")


def test_types_that_differ_only_in_what_they_do_to_others():
    data, truth, _ = mixture((5, 3), 2, differ="sender", runs=6, frames=30)
    assert sorted_in(data).types.tolist() == truth.tolist()


@pytest.mark.slow
def test_the_order_is_chosen_and_alignment_alone_tells_types_apart():
    data, truth, _ = mixture((5, 3), 3, differ="alignment", order=2, runs=6, frames=30, noise=0.01)
    found, sorting = labelled(data, Question())
    assert found.types.tolist() == truth.tolist()
    assert (sorting.problem.layout.order, sorting.regression.left_out) == (2, ["drift"])


@pytest.mark.slow
def test_two_streams_whose_drifts_cancel_under_thermal_noise():
    rng = np.random.default_rng(4)
    heading = np.array([[1.0, 0], [-1, 0]])[np.arange(8) % 2]
    ts, xs = paths(
        lambda x, v: heading, rng.normal(size=(2, 8, 2)), rng, frames=60, step=0.05, kicks=0.4
    )
    assert right(sorted_in(seen(ts, xs, rng, 0.1)).types, np.arange(8) % 2) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ({}, None),
        # So few paths can be learned by heart.
        ({"runs": 1, "noise": 0}, None),
        # From these starts, more types could stand in for the trap.
        ({"trap": 0.3, "runs": 4, "seed": 4}, "pushes the whole group"),
        ({"spread": 0.3}, "differ by degrees"),
    ],
)
def test_one_type_stays_one(options, warning):
    society = mixture((12,), **{"seed": 1, "runs": 6, "frames": 30} | options)
    found = sorted_in(society.data, order=1)
    assert not found.types.any()
    assert said(found, warning) if warning else not found.warnings


@pytest.mark.slow
def test_an_agent_that_is_never_seen_is_in_doubt(three):
    xs = np.concatenate([three.data.xs, np.full((6, 30, 1, 2), np.nan)], 2)
    found = sorted_in(three.data.replace(xs=xs), order=1)
    assert right(found.types[:8], three.truth) == 1
    assert found.chances[8] < 0.7
    assert said(found, "in doubt for 1 of the 9")


def test_noise_alone_decides_nothing():
    xs = np.random.default_rng(0).normal(size=(1, 100, 8, 2)).cumsum(1)
    found = sorted_in(ips.Trajectories(np.arange(100.0), xs))
    assert not found.types.any()
    assert said(found, "No law stands out")


@pytest.mark.slow
def test_many_types_have_the_true_forces_within_their_bands():
    strengths = np.repeat(1.4 ** np.arange(7), 2)[:, None]
    rng = np.random.default_rng(5)

    def rate(x, v):
        delta = x[:, None] - x[:, :, None]
        return strengths * (np.exp(-np.linalg.norm(delta, axis=-1, keepdims=True)) * delta).mean(2)

    data = seen(*paths(rate, rng.normal(size=(8, 14, 2)), rng, frames=30, step=0.02), rng, 0.05)
    found, sorting = labelled(data, Question(order=1))
    assert found.types.tolist() == np.repeat(np.arange(7), 2).tolist()
    law, r = law_of(found.on(data), sorting), np.array([0.7, 1.5, 2.2])
    for k, l in ((0, 6), (6, 2)):
        # The law divides by the 2 agents of a type, and the truth by all 14.
        true = 1.4**k * np.exp(-r) / 7
        low, high = law.band(k, l, r, level=0.999)
        assert np.all((low < true) & (true < high) & (high - low < 0.5 * true))
        assert np.allclose(law.system.kernels[k][l](r), true, rtol=0.03)


@pytest.mark.slow
def test_refusals(three):
    data = three.data
    with pytest.raises(ValueError, match="too few snapshots of each agent"):
        ips.find_types(ips.Trajectories(data.ts[:6], data.xs[0, :6]))
    with pytest.raises(ValueError, match="identities seem to differ between runs"):
        ips.find_types(mixture((5, 3), 0, shuffled=True, runs=6, frames=30).data, order=1)
    with pytest.raises(ValueError, match="count"):
        ips.find_types(data, count=9)
    with pytest.raises(ValueError, match="at least 2 agents"):
        ips.find_types(data.replace(xs=data.xs[:, :, :1]))
    with pytest.raises(TypeError, match="concrete"):
        jax.jit(ips.find_types)(data)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        ["fit"],
        ["discover", "--order", "1", "--no-others", "--term", "distance", "--time-scale", "0.05"],
    ],
)
def test_a_command_finds_and_shows_the_types(command, tmp_path):
    data, truth, _ = mixture((4, 2), 6, runs=6, frames=30, noise=0)
    ips.save(tmp_path / "tracks.csv", data)
    commands.run(*command, tmp_path / "tracks.csv", "--find-types", "-o", tmp_path / "out")
    table = pd.read_csv(tmp_path / "out/types.csv")
    assert table["type"].tolist() == truth.tolist()
    assert np.allclose(table[["x", "y"]], data.xs[0, 0])
    assert ips.load(tmp_path / "out/fit.ipsjax").system.types.tolist() == truth.tolist()
    facts = json.loads((tmp_path / "out/summary.json").read_text("utf-8"))
    assert facts["found_types"]["evidence"]["1"] < -5
    assert "Found 2 types, of 4, 2 agents" in (tmp_path / "out/report.html").read_text("utf-8")


@pytest.mark.slow
def test_one_short_run_is_searched_from_other_starts_and_doubted():
    # Splitting and joining alone leave two of these agents wrong.
    data, truth, _ = mixture((5, 3, 3), 3, runs=1, frames=60)
    found = sorted_in(data)
    assert right(found.types, truth) == 1
    assert said(found, "record is short")


@pytest.mark.slow
def test_groups_that_are_the_datas_own_keep_their_numbers_and_names(three):
    named = three.data.replace(types=2 - three.truth, type_names=("1", "2", "3"))
    found = sorted_in(named, order=1)
    assert found.types.tolist() == named.types.tolist()
    assert found.chances.min() > 0.99
    assert found.on(named).type_names == ("1", "2", "3")
    assert not found.warnings
    assert said(found.beside(named.replace(types=np.arange(8) % 3)), "not the recording's own")
