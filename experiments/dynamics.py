"""Inertia, thermal noise and recordings: the figures in docs/models.md.

The recordings are read from the folder named by IPSJAX_TEST_DATA.
"""

import os
import tempfile
from pathlib import Path

import jax
import numpy as np
from common import peak_gigabytes, positions, row, run_parts, runs_of, timed
from lammps_mixture import learned_mixture, pair_force_errors

import ipsjax as ips

DATA = Path(os.environ.get("IPSJAX_TEST_DATA", "."))


def melt():
    """The melt: force error on [0.9, 2.45], seconds to read and fit with compiling, GB."""

    def learn():
        return ips.fit(
            ips.read(DATA / "lj_melt/dump.lammpstrj.gz"), order=2, normalize=False, cutoff=2.5
        )

    (fit, seconds, _), r = timed(learn, 0), np.linspace(0.9, 2.45, 500)
    true = 24 * (r**-7 - 2 * r**-13)
    row(
        np.linalg.norm(r * fit.system.kernels[0][0](r) - true) / np.linalg.norm(true),
        seconds,
        peak_gigabytes(),
    )


def planets():
    """From Mars: relative errors in the GM of the Sun and of Jupiter, and seconds."""
    data = ips.read(DATA / "planets/planets.csv", type="body")
    fit, seconds, _ = timed(
        lambda: ips.fit(data, basis=ips.FunctionBasis([lambda r: r**-3]), order=2), 0
    )
    known = {"sun": 2.959122082855911e-4, "jupiter": 2.82534584085505e-7}
    row(
        *(
            abs(fit.estimate("mars", body).kernel.coefficients[0] / gm - 1)
            for body, gm in known.items()
        ),
        seconds,
    )


def mixture():
    """A LAMMPS mixture from wrapped positions: each pair's force error."""
    with tempfile.TemporaryDirectory() as scratch:
        row(*pair_force_errors(learned_mixture(Path(scratch))).values())


def flocking():
    """From the positions of 32 runs: kernel errors, and the mill's error in γ."""
    problem = ips.presets.cucker_smale()
    fit, new = (
        ips.fit(positions(runs_of(problem, 32, 0)), order=2, alignment=True),
        runs_of(problem, 256, 1),
    )
    row(
        "Cucker-Smale",
        *(ips.kernel_error(fit, problem.system, new, kind=k) for k in ("distance", "alignment")),
    )
    problem, speed = ips.presets.mill(), np.linspace(0.3, 1.3, 50)
    fit = ips.fit(positions(runs_of(problem, 32, 0)), order=2, propulsion=True)
    gamma = np.abs(fit.system.propulsion[0](speed) - (1 - speed**2)).max()
    row("Mill", ips.kernel_error(fit, problem.system, runs_of(problem, 64, 1)), gamma)


def noisy_flocking():
    """From 64 runs' positions with noise uniform on ±σ: σ, and the two kernels' errors."""
    problem = ips.presets.cucker_smale()
    data, new = positions(runs_of(problem, 64, 0)), runs_of(problem, 256, 1)
    for sigma in (0.01, 0.05):
        fit = ips.fit(ips.additive_noise(data, sigma, jax.random.key(2)), order=2, alignment=True)
        kinds = ("distance", "alignment")
        row(sigma, *(ips.kernel_error(fit, problem.system, new, kind=k) for k in kinds))


def brownian():
    """128 runs of a droplet, after t = 5: errors in the drift and in the diffusion constant."""
    problem = ips.presets.brownian()
    data = runs_of(problem, 256, 0)
    data = data.replace(ts=data.ts[100:], xs=data.xs[:, 100:])
    fit = ips.fit(data[:128], stochastic=True)
    row(
        ips.kernel_error(fit, problem.system, data[128:]),
        abs(fit.system.diffusion[0] / problem.system.diffusion[0] - 1),
    )


def animals():
    """Held-out R²: the fish at second order with alignment, and with propulsion too; the sheep."""
    fish = ips.read(DATA / "fish/test_trajectories.npy")
    row(*(ips.fit(fish, order=2, alignment=True, propulsion=p).r2[0] for p in (False, True)))
    row(*ips.fit(ips.read(DATA / "sheep/sheep_drives.csv")).r2)


if __name__ == "__main__":
    run_parts(melt, planets, mixture, flocking, noisy_flocking, brownian, animals)
