"""Who influences whom, in networks that ipsjax did not simulate."""

import jax
import numpy as np
import pytest
from scenes import offsets
from societies import influence, network

import ipsjax as ips
from ipsjax._network.find import _of_absences
from ipsjax._network.solving import doubts, solve_network
from ipsjax._pairwise.observation import recording_of
from ipsjax._pairwise.question import Question, at_best_order

SMALL = {"agents": 6, "density": 0.4, "runs": 12, "frames": 30}


def solved(data, **options):
    """The network alone, which costs far less than the law."""
    return at_best_order(recording_of(data, "test"), Question(**options), solve_network, 2048)


def scaled(truth):
    return truth / truth[truth > 0].mean()


@pytest.mark.slow
def test_the_network_and_kernel_are_found_and_the_law_saves_simulates_and_draws(tmp_path):
    data, truth, _ = network(1, **SMALL)
    found = ips.find_network(data)
    assert np.array_equal(found.links, truth > 0)
    assert np.allclose(found.weights, scaled(truth), atol=0.003)
    r = np.array([0.5, 1.5, 2.5])
    assert np.allclose(found.system.kernels[0][0](r), truth[truth > 0].mean() * influence(r), 0.01)
    assert f"agent {truth.sum(0).argmax()} (" in str(found).splitlines()[-1].split(",")[0]

    ips.save(tmp_path / "law.ipsjax", found.fit)
    law = ips.load(tmp_path / "law.ipsjax")
    assert np.allclose(ips.simulate(law.system, data.xs[:, 0], data.ts).xs, data.xs, atol=0.005)

    graph = ips.plot_network(found).axes[0]
    angles = [np.arctan2(*np.transpose(arrow._posA_posB)) for arrow in graph.patches]
    drawn = {tuple(np.round(ends * 6 / (2 * np.pi)).astype(int) % 6) for ends in angles}
    assert drawn == {(j, i) for i, j in np.argwhere(truth)}


def test_the_weight_is_the_sum_that_it_says_whatever_the_types():
    rng = np.random.default_rng(0)
    matrix, x, types = rng.uniform(size=(5, 5)), rng.normal(size=(5, 2)), [1, 0, 1, 0, 0]
    kernels = [[lambda r: 1 / r] * 2] * 2
    system = ips.System(kernels, types, normalize=False, weights=[ips.Network(matrix)])
    rates = jax.jit(lambda x: system(0.0, x))(x)
    delta, r = offsets(x)
    assert np.allclose(rates, np.einsum("ij,ijd->id", matrix / (r + np.eye(5)), delta))
    with pytest.raises(ValueError, match="is for 5 agents, and there are 4"):
        system.with_types([0, 0, 1, 1])(0.0, x[:4])
    for bad in (-matrix, matrix[:4], np.nan * matrix):
        with pytest.raises(ValueError, match="`matrix` must"):
            ips.Network(bad)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"noise": 0.3}, {"order": 2, "noise": 0.01}, {"kicks": 0.1, "noise": 0.3, "frames": 100}],
)
def test_errors_cover_the_truth_and_no_link_is_false(options):
    data, truth, _ = network(2, **SMALL | options)
    found = solved(data)
    assert found.problem.layout.order == options.get("order", 1)
    assert not np.any(found.links & (truth == 0))
    assert found.links.sum() >= 0.8 * np.count_nonzero(truth)
    true = truth / truth[found.links].mean()
    assert np.all(np.abs(found.state.weights - true) <= 4 * found.errors)


def test_strangers_have_no_links():
    found = solved(network(3, **SMALL | {"density": 0, "kicks": 0.3}).data)
    assert not found.links.any()
    assert "No link stands out" in next(doubts(found))


def test_refusals():
    with pytest.raises(ValueError, match="too few snapshots for a weight"):
        ips.find_network(network(0, runs=1, frames=14).data)
    with pytest.raises(ValueError, match="runs share no network"):
        ips.find_network(network(0, **SMALL | {"shuffled": True}).data)
    with pytest.raises(ValueError, match="normalize"):
        ips.find_network(network(0, **SMALL).data, normalize="neighbours")


def test_agents_that_are_missing_from_some_runs_bring_a_warning():
    data = network(1, **SMALL).data
    xs = data.xs.copy()
    xs[:6, :, 4:] = np.nan
    assert _of_absences(data.replace(xs=xs), True)
    assert not _of_absences(data.replace(xs=xs), False)
    assert not _of_absences(data, True)
