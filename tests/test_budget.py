"""The budget chooses how much data is used, says so, and leaves the model as it is."""

import numpy as np
import pytest
import thermal
from scenes import offsets

import ipsjax as ips
from ipsjax._discovery import discover as front
from ipsjax._learning.filtering.scheme import filter_geometry
from ipsjax._learning.sources import Source
from ipsjax._learning.stages.sampling import _joined, _sampled
from ipsjax._model.recorded_space import geometry_of

SPRING = ips.FunctionBasis([lambda r: 1.0])


@pytest.mark.slow
def test_a_small_budget_keeps_the_filter_and_its_bands_are_those_of_the_sample():
    data = thermal.located(thermal.steady_runs(1, 0, 4, 2000), 0.05, 1)
    fit = ips.fit(data, stochastic=True, normalize=False, budget=0.04)
    assert fit.choices["rates"].startswith("a filter")
    assert fit.choices["data"].startswith("2,128 snapshots, 27% of all")
    assert fit.noise == pytest.approx(0.05, rel=0.06)
    # From n numbers, a variance is known to √(2 / n) at best.
    best = thermal.DIFFUSION * np.sqrt(2 / (2128 * 16))
    assert best < fit.diffusion_error[0] < 3 * best
    assert abs(fit.system.diffusion[0] - thermal.DIFFUSION) < 0.04
    r = thermal.distances(data)
    low, high = fit.band(0, 0, r)
    assert np.mean((low < thermal.kernel(r)) & (thermal.kernel(r) < high)) > 0.85


@pytest.mark.slow
def test_a_regression_is_sampled_with_its_attributes_and_keeps_its_agents():
    rng = np.random.default_rng(0)
    xs, mass = rng.normal(size=(3, 500, 4, 2)), rng.uniform(1, 2, 4)
    pulls = mass[None, None, None, :, None] * (xs[:, :, None] - xs[:, :, :, None])
    data = ips.Trajectories(np.arange(500), xs, vs=2 * pulls.mean(3), attributes={"mass": mass})
    options = {"basis": SPRING, "weights": [ips.Scaled(sender="mass")]}
    assert "data" not in ips.fit(data, **options).choices
    fit = ips.fit(data, budget=1e-6, **options)
    assert fit.choices["data"].startswith("192 snapshots, 13% of all")
    assert fit.estimate().kernel.coefficients == pytest.approx([2])
    np.testing.assert_allclose(fit.system(0.0, xs[0, 0]), data.vs[0, 0])


def test_stretches_come_from_all_over_a_stream_and_avoid_its_pauses():
    def batch(runs, frames, number):
        xs = np.zeros((runs, frames, 2, 2))
        xs[..., 0], xs[..., 1] = number, np.arange(frames)[None, :, None]
        xs[:, 200:400] = np.nan
        return ips.Trajectories(np.arange(frames), xs)

    stream = [batch(4, 600, 0), batch(20, 30, 1), batch(4, 600, 2)]
    sample = _joined(list(_sampled(Source(stream), 0.2, 50)))
    number, frame = sample.xs[:, 0, 0].T
    assert np.bincount(number.astype(int)).tolist() == [10, 3, 10]
    assert set(frame // 200) == {0, 2}
    np.testing.assert_array_equal(sample.ts, sample.xs[:, :, 0, 1])


@pytest.mark.parametrize("agents", [100, 1000, 10_000])
def test_under_a_cutoff_the_filters_lists_do_not_grow_with_the_crowd(agents):
    data = thermal.cells(agents, 3, seed=0, substeps=1)
    assert filter_geometry(geometry_of(data, cutoff=1.5), data).width(0, 0) <= 24


def test_a_forecast_of_a_crowd_is_that_of_each_far_part():
    """The whole has neighbour lists, and a part has too few agents for them."""
    part = thermal.cells(150, 4, seed=0).replace(box=None)
    whole = part.replace(xs=np.concatenate([part.xs, part.xs + 100], 2))
    law = ips.System([[lambda r: r - 1]], normalize=False, cutoff=1.0, diffusion=0.06)
    alone, together = (ips.forecast(law, past, [0.2]).xs for past in (part, whole))
    np.testing.assert_allclose(together[:, :, :150], alone, atol=1e-3)


@pytest.mark.filterwarnings("ignore::ipsjax.FitWarning")
class TestDiscover:
    @pytest.mark.slow
    def test_a_crowd_far_over_the_budget_gets_the_thermal_law(self):
        data = thermal.cells(100, 400, seed=1)
        law = ips.discover(data, budget=0.2)
        assert law.choices["law"] == "first order, stochastic"
        assert (law.findings.terms, law.findings.time_scale) == (("distance",), 0)
        assert {"data", "data for the choosing"} <= set(law.choices)
        assert law.findings.call.endswith("budget=0.2)")
        assert thermal.cell_force_error(law.system, data) < 0.1
        assert law.system.diffusion[0] == pytest.approx(thermal.CELL_DIFFUSION, rel=0.1)

    @pytest.mark.slow
    @pytest.mark.parametrize("reach", [1.0, np.inf])
    def test_a_large_crowd_may_feel_everyone_or_not(self, monkeypatch, reach):
        monkeypatch.setattr(front, "find_instant_law", lambda *_: None)
        rng = np.random.default_rng(0)
        path = [rng.uniform(0, 14, (5, 200, 2)) * rng.uniform(0.7, 1.4, (5, 1, 2))]
        for _ in range(14):
            delta, r = offsets(path[-1])
            kernel = np.sin(r / 2) / 40 if reach > 1 else np.minimum(r - 1, 0)
            kicks = 0.01 * rng.normal(size=path[-1].shape)
            path.append(path[-1] + 0.02 * (kernel[..., None] * delta).sum(-2) + kicks)
        data = ips.Trajectories(np.arange(15), np.stack(path, 1))
        law = ips.discover(data, order=1, terms=["distance"], others=False, budget=0.05)
        assert law.choices["neighbours"].startswith("everyone,") == (reach > 1)
        assert "sightings" in law.choices["data"]


def followers():
    """Four agents, each drawn to the next, in snapshots that give their velocities."""
    xs = np.random.default_rng(0).normal(size=(40, 20, 4, 2))
    return ips.Trajectories(np.arange(20), xs, vs=np.roll(xs, -1, 2) - xs)


@pytest.mark.slow
def test_a_network_is_found_from_a_sample():
    found = ips.find_network(followers(), order=1, stochastic=False, budget=0.1)
    np.testing.assert_array_equal(found.links, np.roll(np.eye(4), 1, 1))
    assert found.fit.choices["data for the network"].startswith("204 windows of time, 26% of all")


def test_types_are_found_from_a_sample():
    xs = followers().xs
    pulls = np.array([1, 1, 1, 3])[None, None, :, None] * (xs.mean(2, keepdims=True) - xs)
    found = ips.find_types(followers().replace(vs=pulls), order=1, stochastic=False, budget=0.2)
    assert found.types.tolist() == [0, 0, 0, 1]
    assert found.fit.choices["data for the types"].startswith("102 windows of time")


def test_too_large_a_network_is_refused_with_the_budget_that_it_needs():
    with pytest.raises(ValueError, match=r"at most 400 agents.*budget=3"):
        ips.find_network(ips.Trajectories([0, 1], np.zeros((2, 500, 1))))


@pytest.mark.parametrize("function", [ips.fit, ips.discover, ips.find_types, ips.find_network])
@pytest.mark.parametrize("budget", [0, "all"])
def test_a_budget_must_be_a_positive_number(function, budget):
    with pytest.raises(ValueError, match="`budget` must be a positive"):
        function(followers(), budget=budget)
