"""`discover`, on groups that were simulated in NumPy."""

import jax
import numpy as np
import pytest
import strangers

import ipsjax as ips
from ipsjax._discovery import discover as front
from ipsjax._discovery.crowd import AgentStates, Rule, links_of
from ipsjax._discovery.splitting import TEST, split_somehow
from ipsjax._discovery.tracks import tracks_of

pytestmark = pytest.mark.filterwarnings("ignore::ipsjax.FitWarning")

SCHOOL = {"pull": 0.4, "matching": 0.8}


@pytest.fixture(scope="module", autouse=True)
def _no_instant_laws():
    """Each costs a whole fit. The docstring's example and the experiments try them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(front, "find_instant_law", lambda *_: None)
        yield


@pytest.fixture(scope="module")
def school():
    return strangers.group("tank", 1, agents=8, frames=1000, **SCHOOL)


@pytest.fixture(scope="module")
def law(school, _no_instant_laws):
    return ips.discover(school)


def test_a_school_is_found_to_attract_and_align(law):
    assert law.interacts
    assert (law.system.order, law.system.diffusion is None) == (2, False)
    assert {"distance", "alignment"} <= set(law.findings.terms)
    r = np.array([0.6, 1.0])
    assert law.band(0, 0, 1.0)[0] > 0
    assert np.all(law.estimate(kind="alignment").band(r)[0] > 0)
    assert law.findings.adds["all the neighbours"][1] > 0
    assert law.findings.interval[1] < 1


@pytest.mark.slow
def test_over_one_frame_the_law_is_near_the_true_one():
    data = strangers.group("trap", 2, order=1, agents=6, frames=2500, pull=0.6)
    law = ips.discover(
        data, order=1, terms=["field", "distance"], others=False, normalize=False, time_scale=0.1
    )
    r = np.array([0.4, 0.7])
    # The pull fades a little within the frame.
    assert law.system.kernels[0][0](r) == pytest.approx(0.6 * np.exp(-(r**2) / 2), rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("place", ["vortices", "swirl", "goal", "gusts"])
def test_sharing_a_place_is_not_interacting(place):
    law = ips.discover(strangers.group(place, 3, agents=8, frames=500))
    assert law.interacts is False
    assert law.system.kernels[0][0] is None
    assert law.findings.miss < 1


def test_surrogates_see_through_a_flow_that_the_law_leaves_out():
    data = strangers.group("swirl", 4, agents=24, frames=300)
    law = ips.discover(data, order=2, terms=["propulsion", "alignment"], others=False)
    assert law.findings.adds["alignment"][0] > 0.01
    assert not law.interacts
    assert any("was fixed" in text for text in law.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("agents", [3, 8])
def test_a_goal_that_differs_between_short_runs_is_no_interaction(agents):
    rng = np.random.default_rng(agents)
    goal = 5 * rng.normal(size=(30, 1, 2))
    x, v = rng.normal(size=(2, 30, agents, 2))
    path = [x + goal]
    for _ in range(30):
        v = v + 0.1 * (goal - path[-1] - 0.5 * v) + 0.3 * rng.normal(size=v.shape)
        path.append(path[-1] + 0.1 * v)
    assert not ips.discover(ips.Trajectories(0.1 * np.arange(31), np.stack(path, 1))).interacts


def test_gaps_and_empty_snapshots_leave_the_noise_as_it_was(school):
    options = {"terms": ["propulsion"], "others": False, "horizon": 1.6, "time_scale": 0.4}
    whole = ips.discover(school, **options).system.diffusion
    xs = np.full((1, 3000, 8, 2), np.nan)
    xs[:, ::3] = school.xs
    xs[0, np.random.default_rng(0).random((3000, 8)) < 0.2] = np.nan
    sparse = ips.discover(ips.Trajectories(np.arange(3000) / 30, xs), **options)
    assert sparse.system.diffusion == pytest.approx(whole, rel=0.25)


@pytest.mark.slow
def test_the_call_gives_the_same_law(law, school):
    again = eval(law.findings.call, {"ips": ips, "data": school})
    assert again.findings.miss == pytest.approx(law.findings.miss, rel=1e-9)
    for first, second in zip(law.estimates, again.estimates, strict=True):
        np.testing.assert_allclose(second.kernel.coefficients, first.kernel.coefficients, 1e-6)


@pytest.mark.slow
def test_the_test_fold_plays_no_part_in_the_choosing(law, school):
    xs = school.xs.copy()
    divided = split_somehow(tracks_of(school))
    for _, first, last, fold in divided.stretches:
        if fold == TEST:
            # Its end is the past of the next stretch, so only its start is spoilt.
            own = xs[0, first + 1 : last - divided.horizon]
            own += 0.02 * np.sin(np.arange(len(own)) / 3)[:, None, None]
    spoilt = ips.discover(school.replace(xs=xs), horizon=law.findings.horizon)
    assert spoilt.findings.candidates == pytest.approx(law.findings.candidates, rel=1e-6)
    assert spoilt.findings.miss != pytest.approx(law.findings.miss, rel=1e-3)


@pytest.mark.slow
def test_units_origin_and_the_order_of_agents_change_nothing(law, school):
    other = ips.discover(ips.Trajectories(1e3 + school.ts / 50, 7 + 1e4 * school.xs[:, :, ::-1]))
    assert other.findings.terms == law.findings.terms
    assert other.findings.miss == pytest.approx(law.findings.miss, rel=1e-4)
    r = np.array([0.5, 1.0])
    found = other.system.kernels[0][0](1e4 * r)
    np.testing.assert_allclose(found, 50**2 * law.system.kernels[0][0](r), rtol=1e-3)


def test_walkers_who_take_turns_in_a_slot_are_kept_apart():
    rng = np.random.default_rng(0)
    xs = np.full((1200, 4, 2), np.nan)
    for slot in range(4):
        for first in range(5 * slot, 1170, 21):
            start, velocity = rng.normal(size=(2, 1, 2))
            xs[first : first + 20, slot] = 3000 * start + np.arange(20)[:, None] * velocity
    xs += 0.01 * rng.normal(size=xs.shape)
    law = ips.discover(ips.Trajectories(np.arange(1200.0), xs))
    assert law.findings.horizon == 10
    assert law.findings.held_out["standing still"] > 50
    assert law.findings.miss < 1.02
    assert not law.interacts


@pytest.mark.parametrize(("velocity", "order"), [(0.0, 1), (1.0, 2)])
def test_too_few_data_get_the_simplest_law(velocity, order):
    ts = np.arange(6.0)
    jitter = 0.01 * np.random.default_rng(0).normal(size=(6, 3, 2))
    data = ips.Trajectories(ts, velocity * ts[:, None, None] + jitter)
    with pytest.warns(ips.FitWarning, match="too few data"):
        law = ips.discover(data)
    assert (law.system.order, law.interacts) == (order, False)
    assert ips.forecast(law, data, [7.0]).xs == pytest.approx(7 * velocity, abs=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": ["alignement"]}, "must be one of"),
        ({"terms": ["alignment"], "order": 1}, "cannot hold 'alignment'"),
        ({"terms": [ips.LearnedField(time=True)]}, "`fit` takes any"),
        ({"horizon": 500}, "at most .* frames"),
        ({"time_scale": 50}, "as far as the horizon"),
        ({"time_scale": 0, "terms": ["memory"]}, "no memory"),
    ],
)
def test_choices_that_cannot_work_are_refused(school, options, message):
    with pytest.raises(ValueError, match=message):
        ips.discover(school, **options)


@pytest.mark.parametrize("box", [None, (4.0, np.inf), ((4.0, 0.0), (1.5, 4.0))])
@pytest.mark.parametrize("rule", [Rule(), Rule(cutoff=1.2), Rule("neighbours", 1.5, 3)])
def test_neighbours_are_those_of_a_search_through_all_images(box, rule):
    x = np.random.default_rng(0).uniform(0, 4, (3, 15, 2))
    scene, agent = np.indices(x.shape[:2]).reshape(2, -1)
    crowd = AgentStates(scene, agent, 0 * agent, x.reshape(-1, 2), x.reshape(-1, 2))
    if rule.nearest and np.ndim(box) == 2:
        with pytest.raises(ValueError, match="tilted"):
            links_of(crowd, crowd, rule, box)
        return
    edges = np.nan_to_num(box if np.ndim(box) == 2 else np.diag(box or (0, 0)), posinf=0)
    images = (np.indices((5, 5)).reshape(2, -1).T - 2) @ edges
    delta = (x[:, None] - x[:, :, None])[..., None, :] + images[None, None, None]
    r = np.sort(np.linalg.norm(delta, axis=-1).min(-1), -1)[..., 1:][..., : rule.nearest]
    found = links_of(crowd, crowd, rule, box).distance
    np.testing.assert_allclose(np.sort(found), np.sort(r[r < (rule.cutoff or np.inf)]))


class TestForecasts:
    @staticmethod
    def past(school, frames=17, agents=slice(None)):
        xs = np.stack([school.xs[0, n - frames : n, agents] for n in (200, 400, 600)])
        return ips.Trajectories(0.1 * np.arange(1 - frames, 1), xs)

    def test_they_beat_constant_velocity_on_a_new_smaller_group(self, law):
        new = strangers.group("tank", 9, agents=6, runs=60, frames=80, **SCHOOL)
        past, truth = new.replace(ts=new.ts[:56], xs=new.xs[:, :56]), new.xs[:, -1]
        ahead = ips.forecast(law, past, new.ts[56:])
        assert ahead.xs.shape == (60, 24, 6, 2)
        straight = past.xs[:, -1] + 24 * (past.xs[:, -1] - past.xs[:, -2])
        misses = [np.linalg.norm(x - truth, axis=-1).mean() for x in (ahead.xs[:, -1], straight)]
        assert misses[0] < 0.9 * misses[1]

    def test_whoever_was_seen_last_is_forecast_and_an_empty_scene_is_nan(self, law, school):
        xs = self.past(school).xs
        xs[0, :-1, 0] = xs[0, 5:9, 1] = xs[0, -1, 2] = xs[1] = np.nan
        past = self.past(school).replace(xs=xs)
        ahead = ips.forecast(law, past, [0.0, 0.25, 5.0]).xs
        np.testing.assert_array_equal(np.isnan(ahead[:, 2]), np.isnan(xs[:, -1]))
        np.testing.assert_allclose(ahead[:, 0], xs[:, -1])
        assert np.isnan(ips.forecast(law, past[1], [1.0]).xs).all()

    def test_samples_spread_as_the_real_errors_do(self, law, school):
        past = self.past(school)
        drawn = ips.forecast(law, past, [0.8], key=jax.random.key(0), samples=100).xs
        spread = drawn.reshape(3, 100, 8, 2).std(1).mean()
        starts = np.arange(20, 980, 8)
        windows = np.stack([school.xs[0, n - 17 : n] for n in starts])
        guesses = ips.forecast(law, past.replace(xs=windows), [0.8]).xs[:, 0]
        assert spread == pytest.approx((guesses - school.xs[0, starts + 7]).std(), rel=0.15)

    def test_a_saved_law_forecasts_the_same(self, law, school, tmp_path):
        ips.save(tmp_path / "law.ipsjax", law)
        loaded = ips.load(tmp_path / "law.ipsjax")
        assert (loaded.interacts, str(loaded)) == (True, str(law))
        found = (ips.forecast(model, self.past(school), [1.0]).xs for model in (law, loaded))
        np.testing.assert_array_equal(*found)

    def test_times_on_another_clock_are_refused(self, law, school):
        with pytest.raises(ValueError, match="clock of `past`"):
            ips.forecast(law, self.past(school), [-1.0])
        late = self.past(school).replace(ts=1.7e9 + self.past(school).ts)
        with pytest.raises(ValueError, match="ends at 1700000000,"):
            ips.forecast(law, late, [1.7e9 - 5])
        with pytest.raises(ValueError, match="periodic box"):
            ips.forecast(law, self.past(school).replace(box=(4, 4)), [1.0])
        with pytest.raises(ValueError, match="needs a `key`"):
            ips.forecast(law, self.past(school), [1.0], samples=2)

    @pytest.mark.slow
    def test_a_springs_state_is_filtered_from_a_noisy_past_with_gaps(self):
        """Two agents with φ = 1 swing about their middle at a frequency of 1."""
        rng, ts = np.random.default_rng(0), 0.1 * np.arange(60)
        start, velocity = rng.normal(size=(2, 8, 1, 1, 2))
        half = start * np.cos(ts)[None, :, None, None] + velocity * np.sin(ts)[None, :, None, None]
        xs = np.concatenate([half, -half], 2)
        spring = ips.SecondOrderSystem([[lambda r: 1 + 0 * r]])

        def error(seen):
            ahead = ips.forecast(spring, ips.Trajectories(ts[:40], seen), ts[40:]).xs
            return np.sqrt(np.mean((ahead[:, -1] - xs[:, -1]) ** 2))

        assert error(xs[:, :40]) < 1e-5
        noisy = xs[:, :40] + 0.05 * rng.normal(size=(8, 40, 2, 2))
        noisy[:, 20:24, 0] = np.nan
        # From the last two points alone it would be about 1.
        assert error(noisy) < 0.08
