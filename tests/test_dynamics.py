"""Learning with inertia, with thermal noise, and from LAMMPS."""

import shutil

import numpy as np
import pytest
import reference
from lammps_mixture import learned_mixture, pair_force_errors
from lammps_table import force_error
from numpy.testing import assert_allclose

import ipsjax as ips


@pytest.mark.parametrize(("noise", "error"), [(0, 2e-3), (0.003, 0.03)])
def test_alignment_and_propulsion_from_positions(noise, error):
    def rates(state):
        x, v = state[:, 0], state[:, 1]
        pull = reference.velocities([[reference.smooth_kernel]], [0] * 6, x)
        align = reference.velocities([[lambda r: 1 / (1 + r)]], [0] * 6, x, vectors=v)
        return np.stack([v, pull + align + (1 - np.sum(v**2, -1, keepdims=True)) * v / 2], 1)

    ts = np.linspace(0, 2, 81)
    xs = reference.solve(rates, np.random.default_rng(0).normal(size=(16, 2, 6, 2)), ts)[:, :, 0]
    xs += noise * np.random.default_rng(1).normal(size=xs.shape)
    system = ips.fit(ips.Trajectories(ts, xs), order=2, alignment=True, propulsion=True).system
    r, speed = np.linspace(0.4, 3, 9), np.linspace(0.4, 1.5, 9)
    assert_allclose(system.kernels[0][0](r), reference.smooth_kernel(r), atol=error)
    assert_allclose(system.alignment[0][0](r), 1 / (1 + r), atol=error)
    assert_allclose(system.propulsion[0](speed), (1 - speed**2) / 2, atol=error)


def test_drift_and_diffusion_without_the_bias_of_the_step():
    # Exact samples of a steady state, in which forward differences are 14% low.
    rate, step, diffusion, rng = 1.5, 0.2, 0.3, np.random.default_rng(0)
    xs = np.zeros((64, 300, 6, 2))
    for t in range(1, 300):
        kick, centre = rng.normal(size=(64, 6, 2)), xs[:, t - 1].mean(1, keepdims=True)
        decay, common = np.exp(-rate * step), kick.mean(1, keepdims=True)
        inner = (xs[:, t - 1] - centre) * decay + (kick - common) * np.sqrt(
            diffusion / rate * (1 - decay**2)
        )
        xs[:, t] = centre + common * np.sqrt(2 * diffusion * step) + inner
    data = ips.Trajectories(step * np.arange(280), xs[:, 20:])
    basis = ips.FunctionBasis([lambda r: 1.0])
    system = ips.fit(data, basis=basis, stochastic=True).system
    assert system.kernels[0][0].coefficients[0] == pytest.approx(rate, rel=0.03)
    assert system.diffusion[0] == pytest.approx(diffusion, rel=0.02)
    with pytest.warns(ips.FitWarning, match="look diffusive"):
        ips.fit(data, basis=basis)
    with pytest.raises(ValueError, match="stochastic system's paths cannot be matched"):
        ips.refine(system, data, method="shooting")
    with pytest.raises(ValueError, match="`key` must be"):
        ips.simulate(system, xs[:, 0], data.ts)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("lmp"), reason="LAMMPS is not installed")
def test_a_lammps_mixture_from_wrapped_positions_and_back_as_a_table(tmp_path):
    fit = learned_mixture(tmp_path)
    assert max(pair_force_errors(fit).values()) < 0.02
    assert force_error(tmp_path, ips.write_lammps_table(tmp_path / "learned.table", fit)) < 0.005
