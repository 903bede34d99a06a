"""Learn a table from a LAMMPS mixture, and run it in LAMMPS beside the true potential."""

import subprocess

import numpy as np
from lammps_mixture import CUTOFF, PAIRS, STEP, learned_mixture, true_coefficients

import ipsjax as ips

BINS, BLOCKS = 25, 10

SCRIPT = """
units lj
read_data mixture.data
{pairs}
neigh_modify every 1 delay 0
timestep {step}
dump 1 all custom 1 forces.txt id fx fy fz
dump_modify 1 sort id format float %.12g
run 0
undump 1
"""
# At a temperature of 1, near that which the mixture had. Each block gives one pair distribution.
SAMPLING = """
fix 1 all nve
fix 2 all langevin 1.0 1.0 0.5 {seed} zero yes
timestep 0.004
run 1000
reset_timestep 0
compute g all rdf {bins} 1 1 1 2 2 2
fix 3 all ave/time 10 100 1000 c_g[*] mode vector file pairs.txt
run {steps}
"""


def run(folder, script):
    (folder / "in.check").write_text(script)
    subprocess.run(["lmp", "-in", "in.check", "-screen", "none"], cwd=folder, check=True)


def forces(folder, pairs):
    """On the mixture's last state, which the fit has not seen."""
    run(folder, SCRIPT.format(pairs=pairs, step=STEP))
    return np.loadtxt(folder / "forces.txt", skiprows=9)[:, 1:]


def distributions(folder, pairs, seed):
    """g(r) of each pair of types in each block."""
    sampling = SAMPLING.format(seed=seed, bins=BINS, steps=1000 * BLOCKS)
    run(folder, SCRIPT.format(pairs=pairs, step=STEP) + sampling)
    rows = [line.split() for line in (folder / "pairs.txt").read_text().splitlines()]
    table = np.array([row for row in rows if len(row) == 8 and row[0] != "#"], float)
    return table[-BLOCKS * BINS :, 2::2].reshape(BLOCKS, -1)


def true_pairs(pairs=PAIRS):
    return f"pair_style lj/cut {CUTOFF}\n{true_coefficients(pairs)}"


def table_pairs(folder, seed):
    """The fit to a mixture, and the input lines that run its table."""
    fit = learned_mixture(folder, seed)
    return fit, ips.write_lammps_table(folder / "learned.table", fit)


def force_error(folder, pairs):
    true = forces(folder, true_pairs())
    return float(np.linalg.norm(forces(folder, pairs) - true) / np.linalg.norm(true))


def discrepancy(one, other):
    """The root mean square difference in g(r), over that which sampling would give."""
    variance = (one.var(0, ddof=1) + other.var(0, ddof=1)) / BLOCKS
    return float(np.sqrt(np.sum((one.mean(0) - other.mean(0)) ** 2) / variance.sum()))
