"""Run a Lennard-Jones mixture in LAMMPS, and learn its forces from wrapped positions."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

import ipsjax as ips

STEP, CUTOFF = 0.002, 2.5
# ε and σ of Kob and Andersen's mixture.
PAIRS = {(0, 0): (1.0, 1.0), (0, 1): (1.5, 0.8), (1, 1): (0.5, 0.88)}

SCRIPT = """
units lj
lattice fcc 0.9
region box block 0 5 0 5 0 5
create_box 2 box
create_atoms 1 box
set type 1 type/fraction 2 0.4 {seed}
mass * 1
velocity all create 2.0 {seed}
pair_style lj/cut {cutoff}
{coefficients}
neigh_modify every 1 delay 0
timestep {step}
fix 1 all nve
run 1000
dump 1 all custom 2 mixture.lammpstrj id type x y z
dump_modify 1 format float %.12g
run 80
undump 1
run 500
write_data mixture.data nocoeff
"""


def true_coefficients(pairs=PAIRS):
    return "\n".join(f"pair_coeff {k + 1} {l + 1} {e} {s}" for (k, l), (e, s) in pairs.items())


def learned_mixture(folder, seed=1):
    """The fit. A later state of the mixture is left in mixture.data."""
    script = SCRIPT.format(cutoff=CUTOFF, step=STEP, coefficients=true_coefficients(), seed=seed)
    (folder / "in.mixture").write_text(script)
    subprocess.run(["lmp", "-in", "in.mixture", "-screen", "none"], cwd=folder, check=True)
    data = ips.read(folder / "mixture.lammpstrj", dt=STEP)
    return ips.fit(data, order=2, normalize=False, cutoff=CUTOFF)


def pair_force_errors(fit):
    """The relative error of each pair's force, in L²(ρ)."""
    errors, r = {}, fit.distances.centres
    for k, l in np.ndindex(2, 2):
        epsilon, sigma = PAIRS[min(k, l), max(k, l)]
        true = 24 * epsilon * ((sigma / r) ** 6 - 2 * (sigma / r) ** 12) / r
        wrong, mass = r * fit.system.kernels[k][l](r) - true, fit.distances.counts[k, l]
        errors[k, l] = float(np.sqrt(mass @ wrong**2 / (mass @ true**2)))
    return errors


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(pair_force_errors(learned_mixture(Path(scratch))))
