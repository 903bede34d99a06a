import shutil
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from numpy.testing import assert_allclose

import ipsjax as ips
from ipsjax._refinement import objective
from ipsjax._refinement.shooting import plan_shooting

DATA = reference.cloud(12, 4, end=3.0).replace(vs=None)


class Own(eqx.Module):
    """`reference.smooth_kernel` at (1.5, 2)."""

    pull: jax.Array
    decay: jax.Array

    def __call__(self, r):
        return self.pull / (1 + r**2) - 2 * jnp.exp(-self.decay * r)


def own(pull=1.0, decay=3.0):
    return ips.System([[Own(np.array(pull), np.array(decay))]])


def found(result):
    return np.array(jax.tree.leaves(result.system))


@pytest.mark.slow
def test_loss_and_gradient_match_scipy_and_finite_differences():
    xs = DATA.xs[:3].copy()
    xs[0, 1, 2] = np.nan

    def by_scipy(pull):
        def rates(x):
            return reference.velocities(
                [[lambda r: pull / (1 + r**2) - 2 * np.exp(-3 * r)]], [0] * 6, x
            )

        paths = [
            reference.solve(rates, xs[:, 0], DATA.ts[:3])[:, 1:],
            reference.solve(rates, xs[:, 2], DATA.ts[2:])[:, 1:],
        ]
        return np.nanmean(np.sum((np.concatenate(paths, 1) - xs[:, 1:]) ** 2, -1), -1).mean()

    loss = eqx.filter_value_and_grad(ips.trajectory_loss)
    value, gradient = loss(own(), ips.Trajectories(DATA.ts, xs), window=2, rtol=1e-10)
    assert value == pytest.approx(by_scipy(1.0), rel=1e-7)
    assert gradient.kernels[0][0].pull == pytest.approx(
        (by_scipy(1.0001) - by_scipy(0.9999)) / 2e-4, rel=1e-5
    )


@pytest.mark.slow
def test_a_users_own_parameters_are_recovered():
    result = ips.refine(own(), DATA, rtol=1e-7, steps=20)
    assert_allclose(found(result), [1.5, 2], rtol=1e-4)
    assert result.held_out_loss[result.best_step] == result.held_out_loss.min()


@pytest.mark.slow
def test_agents_and_snapshots_that_are_not_seen():
    xs = DATA.xs.copy()
    xs[:8, [0, 2], 0] = np.nan
    result = ips.refine(own(), DATA.replace(xs=xs), rtol=1e-7, steps=20)
    assert_allclose(found(result), [1.5, 2], rtol=1e-4)
    assert "left out: 16." in str(result)
    xs = DATA.xs.repeat(2, 1)[:, :-1]
    xs[:, 1::2] = np.nan
    sparse = ips.Trajectories(np.arange(7) / 2, xs)
    assert plan_shooting(own(), sparse, "auto", "auto", holdout=0.2, seed=0).window == 2


@pytest.mark.slow
def test_a_spline_from_coarse_snapshots_improves():
    data = reference.cloud(32, 4, end=3.0).replace(vs=None)
    fit = ips.fit(data, basis=ips.BSpline(3, 8))
    before, after = (
        ips.kernel_error(s, reference.SMOOTH, data) for s in (fit, ips.refine(fit, data, steps=25))
    )
    assert after < min(0.02, before / 5)


@pytest.mark.slow
def test_a_table_of_few_values_is_not_held_flat_by_the_penalty():
    knots = np.linspace(0, 6, 13)
    values = np.cos(2 * knots) / (1 + knots)

    def rates(x):
        return reference.velocities([[lambda r: np.interp(r, knots, values)]], [0] * 6, x)

    data = DATA.replace(ts=DATA.ts / 5, xs=reference.solve(rates, DATA.xs[:, 0], DATA.ts / 5, 1e-8))
    result = ips.refine(ips.System([[ips.Tabulated(0 * values, 0, 6)]]), data)
    assert_allclose(result.system.kernels[0][0].values[:9], values[:9], atol=1e-3)


@pytest.mark.slow
def test_frozen_and_positive_leaves_with_another_adjoint():
    options = {
        "frozen": lambda s: s.kernels[0][0].decay,
        "positive": lambda s: s.kernels[0][0].pull,
    }
    result = ips.refine(own(0.1, 2.0), DATA, **options, adjoint=diffrax.ForwardMode())
    assert_allclose(found(result), [1.5, 2], rtol=1e-3)
    assert result.system.kernels[0][0].decay == 2
    assert "under a tenth of its start" not in str(result)

    def rates(x):
        return reference.velocities(
            [[lambda r: 0.05 / (1 + r**2) - 2 * np.exp(-2 * r)]], [0] * 6, x
        )

    weak = DATA.replace(xs=reference.solve(rates, DATA.xs[:, 0], DATA.ts, 1e-6))
    fallen = ips.refine(own(1.0, 2.0), weak, **options, adjoint=diffrax.ForwardMode(), steps=8)
    assert "under a tenth of its start" in str(fallen)


def test_an_optimiser_that_accumulates_gradients():
    result = ips.refine(
        own(), DATA, optimizer=optax.MultiSteps(optax.sgd(0.3), 2), steps=2, rtol=1e-7
    )
    first, waiting, moved = result.held_out_loss
    assert waiting == first
    assert moved < first


def test_lookahead_keeps_its_share_of_the_fast_steps():
    ahead, back = (
        found(ips.refine(own(), DATA, optimizer=optimizer, steps=2, rtol=1e-7))
        for optimizer in (optax.sgd(0.1), optax.lookahead(optax.sgd(0.1), 2, 0.9))
    )
    assert_allclose(back - [1, 3], 0.9 * (ahead - [1, 3]))


def test_diverging_steps_are_rejected_and_the_start_is_kept():
    start = own(1.5, 2.0)
    result = ips.refine(
        start, DATA, optimizer=optax.sgd(1e14), precondition=False, steps=3, rtol=1e-7
    )
    assert result.rejected.any()
    assert "rejected" in str(result)
    assert_allclose(found(result), [1.5, 2], rtol=0)


def test_a_resumed_run_repeats_an_unbroken_one(tmp_path):
    options = {"optimizer": optax.adam(0.1), "batch_size": 8, "rtol": 1e-7}
    whole = ips.refine(own(), DATA, steps=8, **options)
    ips.refine(own(), DATA, steps=3, checkpoint=tmp_path / "state", **options)
    resumed = ips.refine(own(), DATA, steps=8, checkpoint=tmp_path / "state", **options)
    assert_allclose(resumed.held_out_loss, whole.held_out_loss, rtol=1e-12)
    assert whole.held_out_loss[-1] < whole.held_out_loss[0] / 2
    with pytest.raises(ValueError, match="from another system"):
        ips.refine(own(1.1), DATA, checkpoint=tmp_path / "state", **options)


def test_a_checkpoint_is_refused_under_any_other_objective_or_optimiser(tmp_path):
    class Doubled(Own):
        def __call__(self, r):
            return 2 * super().__call__(r)

    def resume(optimizer=None, kernel=Own, **law):
        system = ips.System([[kernel(np.array(1.0), np.array(3.0))]], **law)
        optimizer = optimizer or optax.adam(0.1)
        ips.refine(system, DATA, optimizer=optimizer, steps=1, rtol=1e-7, checkpoint=tmp_path / "a")

    resume()
    before = (tmp_path / "a").read_bytes()
    changes = [
        ({"optimizer": optax.adam(0.01)}, "optimiser or learning rate"),
        ({"optimizer": optax.adamw(0.1)}, "optimiser or learning rate"),
        ({"cutoff": 9.0}, "`cutoff`"),
        ({"normalize": False}, "`normalize`"),
        ({"field": lambda t, x: -x / 100}, "`field`"),
        ({"kernel": Doubled}, "another law"),
    ]
    for change, message in changes:
        with pytest.raises(ValueError, match=message):
            resume(**change)
    assert (tmp_path / "a").read_bytes() == before
    resume()


@pytest.mark.slow
def test_types_are_matched_by_name_and_tied_kernels_stay_one(tmp_path):
    data = DATA.replace(types=["dog", "sheep"] * 3)
    start = ips.System(
        [[own(1 + k / 9 + l / 7).kernels[0][0] for l in (0, 1)] for k in (0, 1)], data.types
    )
    result = ips.refine(start, data, steps=2, tie=True)
    ips.save(tmp_path / "a", result)
    refined = ips.load(tmp_path / "a")
    assert refined.type_names == ("dog", "sheep")
    (same, one), (other, _) = result.system.kernels
    assert one.pull == other.pull != same.pull
    assert one.pull != start.kernels[0][1].pull
    with pytest.raises(ValueError, match=r"law's types, \['dog', 'sheep'\]; got \['sheep', 'wolf"):
        ips.refine(refined, DATA.replace(types=["sheep", "wolf"] * 3))


@pytest.mark.slow
def test_a_checkpoint_of_version_1_resumes(tmp_path):
    path = shutil.copy(Path(__file__).parent / "saved/checkpoint-1.npz", tmp_path)
    rounded = ips.Trajectories(np.arange(4.0), DATA.xs.round(3))
    with pytest.raises(ValueError, match="from another law"):
        ips.refine(ips.System(own().kernels, normalize=False), rounded, rtol=1e-7, checkpoint=path)
    # It holds three steps, which is more than this call would take afresh.
    assert len(ips.refine(own(), rounded, rtol=1e-7, steps=1, checkpoint=path).train_loss) == 4
    result = ips.refine(own(), rounded, rtol=1e-7, steps=12, checkpoint=path)
    assert_allclose(found(result), [1.5, 2], rtol=0.01)


@pytest.mark.slow
def test_a_crowd_with_a_cutoff_keeps_its_lists():
    def crowd(strength):
        kernels = [[ips.PowerLaw(strength, 1.0, offset=-strength)]]
        return ips.System(kernels, normalize=False, box=[12, 12], cutoff=1.0)

    def rates(x):
        options = {"normalize": False, "box": [12, 12], "cutoff": 1.0}
        return reference.velocities([[lambda r: r - 1]], [0] * 300, x, **options)

    x0, ts = np.random.default_rng(0).uniform(0, 12, (1, 300, 2)), np.array([0, 0.3])
    data = ips.Trajectories(ts, reference.solve(rates, x0, ts, 1e-6) % 12, box=[12, 12])
    result = ips.refine(crowd(0.7), data, steps=8, frozen=lambda s: s.kernels[0][0].exponent)
    assert_allclose(found(result), [1, 1, -1], rtol=0.01)


@pytest.mark.slow
def test_noise_in_the_starts_does_not_pass_for_a_gain():
    noisy = ips.additive_noise(reference.cloud(12).replace(vs=None), 0.1, jax.random.key(0))
    shot = ips.refine(own(1.5, 2.0), noisy, steps=6, method="shooting")
    assert_allclose(found(shot), [1.5, 2], rtol=0)
    # The filter has no starts to mislead it, and moves only by the error of the sample.
    assert_allclose(found(ips.refine(own(1.5, 2.0), noisy, steps=6)), [1.5, 2], rtol=0.03)
    systems = own(0.5, 3.0), ips.refine(own(0.5, 3.0), noisy, steps=12)
    before, after = (ips.kernel_error(s, reference.SMOOTH, DATA) for s in systems)
    assert after < before / 4


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (reference.SMOOTH, "nothing to train"),
        (own().with_types([0] * 5), "must have 5 agents"),
        (ips.System([[abs] * 2] * 2, [0, 1] * 3), "the system's `types`"),
    ],
)
def test_bad_input(system, message):
    with pytest.raises(ValueError, match=message):
        ips.refine(system, DATA.replace(types=[0] * 6))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["shooting", "filter"])
def test_float32_finds_the_law_of_float64_far_from_the_origins(method, monkeypatch):
    data = reference.cloud(8, 21).replace(vs=None)
    moved = data.replace(ts=data.ts + 1e6, xs=data.xs + 1e5)
    slab, programs = objective._slab, []

    def noted(*arguments):
        programs.extend([] if programs else [slab.lower(*arguments).as_text()])
        return slab(*arguments)

    wanted = found(ips.refine(own(1.3, 2.3), data, steps=10, method=method))
    monkeypatch.setattr(objective, "_slab", noted)
    result = ips.refine(own(1.3, 2.3), moved, steps=10, method=method, precision="mixed")
    assert_allclose(found(result), wanted, rtol=2e-3)
    assert_allclose(wanted, [1.5, 2], rtol=0.01)
    assert "f32" in programs[0]
    assert "f64" not in programs[0]
