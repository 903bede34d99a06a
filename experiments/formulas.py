"""Formulas for learned kernels, and tables for LAMMPS: the figures in docs/formulas.md and
docs/exporting.md.

The recordings are read from the folder named by IPSJAX_TEST_DATA.
"""

import os
import tempfile
import time
from pathlib import Path

import lammps_table
import numpy as np
from common import PRESETS, noisy_positions, positions, row, run_parts, runs_of
from laws import LAWS, OTHERS, runs

import ipsjax as ips

DATA = Path(os.environ.get("IPSJAX_TEST_DATA", "."))
# The search was tuned on seeds below 200, and the table on seeds below 300.
SEEDS, TABLE_SEEDS = range(200, 205), range(300, 305)
GM = {"sun": 2.959122082855911e-4, "jupiter": 2.82534584085505e-7, "saturn": 8.459706073308477e-8}
# How the runs are made, and what `fit` is told.
REGIMES = {
    "clean": ({}, {}),
    "noise 0.001": ({"noise": 1e-3}, {}),
    "noise 0.01": ({"noise": 1e-2}, {}),
    "second order, noise 0.001": ({"order": 2, "noise": 1e-3}, {"order": 2}),
    "thermal": ({"diffusion": 0.01}, {"stochastic": True}),
}


def some_frames(data, frames):
    rates = {name: getattr(data, name) for name in ("xs", "vs", "accs")}
    kept = {name: values[:, frames] for name, values in rates.items() if values is not None}
    return data.replace(ts=data.ts[frames], **kept)


def melt():
    """The melt, from 3 random frames: the formulas, p, q, and the errors of ε and σ."""
    data = ips.read(DATA / "lj_melt/dump.lammpstrj.gz")
    for seed in SEEDS:
        frames = np.sort(np.random.default_rng(seed).choice(np.arange(1, 11), 3, replace=False))
        fit = ips.fit(some_frames(data, frames), order=2, normalize=False, cutoff=2.5)
        found = ips.find_formulas(fit)
        best = found[0].parameters
        errors = (float(abs(best[name] - 1)) for name in ("epsilon", "sigma"))
        row(seed, [f.name for f in found], best["p"], best["q"], *errors)


def planets():
    """On Mars, from a random ten years: each body's first formula, and the error of its GM."""
    data = ips.read(DATA / "planets/planets.csv", type="body")
    others = [(k, l) for k in data.type_names for l in data.type_names if k != "mars"]
    half = len(data.ts) // 2
    for seed in SEEDS:
        start = np.random.default_rng(seed).integers(half)
        fit = ips.fit(some_frames(data, slice(start, start + half)), order=2, absent=others)
        best = {body: ips.find_formulas(fit, "mars", body)[0] for body in GM}
        errors = (float(abs(best[body].parameters["a"] / gm - 1)) for body, gm in GM.items())
        row(seed, *(formula.name for formula in best.values()), *errors)


def opinion():
    """The opinion kernel, from 32 clean runs, and from 128 with the paper's noise."""
    for seed in SEEDS:
        clean = positions(runs_of(PRESETS["Opinion"], 32, seed))
        for data in clean, noisy_positions("Opinion", 128, seed):
            found = ips.find_formulas(fit := ips.fit(data))
            row(seed, fit.estimate().uncertainty, found.verdict, *found)


def distance_from(kernel, true, fit):
    """The relative error of the force in L²(ρ)."""
    seen = fit.distances.counts[0, 0] > 0
    r, mass = fit.distances.centres[seen], fit.distances.counts[0, 0, seen]
    return float(np.sqrt(mass @ (r * (kernel(r) - true(r))) ** 2 / (mass @ (r * true(r)) ** 2)))


def known():
    """Six laws that have a formula, on each seed. How often it is first, and is offered at all;
    the share of its parameters within two errors of the truth, and the most errors that one is
    off; the median error of the learned force and of the first formula; CPU seconds a search."""
    for regime, (making, fitting) in REGIMES.items():
        first, offered, scores, errors, seconds = 0, 0, [], [], []
        for true, name, parameters in LAWS.values():
            for seed in SEEDS:
                fit = ips.fit(runs(true, seed, **making), **fitting)
                start = time.process_time()
                found = ips.find_formulas(fit)
                seconds.append(time.process_time() - start)
                if found:
                    kernels = fit.system.kernels[0][0], found[0]
                    errors.append([distance_from(kernel, true, fit) for kernel in kernels])
                    first += found[0].name == name
                for formula in [f for f in found if f.name == name][:1]:
                    offered += 1
                    scores += standard_scores(formula, parameters)
        within, medians = np.mean(np.array(scores) < 2), np.median(errors, 0)
        row(regime, len(seconds), first, offered, within, max(scores), *medians, np.mean(seconds))


def standard_scores(formula, true):
    """Two terms of one shape may come in either order."""
    swapped = {name.translate(str.maketrans("12", "21")): value for name, value in true.items()}
    scores = [
        [float(abs(formula.parameters[n] - value) / formula.errors[n]) for n, value in own.items()]
        for own in (true, swapped)
        if own.keys() <= formula.parameters.keys()
    ]
    return min(scores, key=sum)


def unknown():
    """Five laws that have none, on each seed. How often a formula is offered all the same; the
    largest error of an offered force, over that of the learned one."""
    for regime in "clean", "noise 0.001", "noise 0.01":
        for name, true in OTHERS.items():
            offers, ratios = 0, []
            for seed in SEEDS:
                found = ips.find_formulas(fit := ips.fit(runs(true, seed, **REGIMES[regime][0])))
                learned = distance_from(fit.system.kernels[0][0], true, fit)
                ratios += [distance_from(formula, true, fit) / learned for formula in found]
                offers += bool(found)
            row(regime, name, offers, max(ratios, default=""))


def table():
    """The mixture's table in LAMMPS: the error of its forces, and of its g(r) over the sampling
    error. Then that ratio for a second true run and, once, for a mixed σ that is 1% too large."""
    wrong = lammps_table.true_pairs(lammps_table.PAIRS | {(0, 1): (1.5, 0.808)})
    for seed in TABLE_SEEDS:
        with tempfile.TemporaryDirectory() as scratch:
            _, learned = lammps_table.table_pairs(folder := Path(scratch), seed)
            laws = [lammps_table.true_pairs(), learned, lammps_table.true_pairs()]
            laws += [wrong] * (seed == TABLE_SEEDS[0])
            true, *others = (
                lammps_table.distributions(folder, pairs, 10 * seed + n)
                for n, pairs in enumerate(laws)
            )
            ratios = (lammps_table.discrepancy(true, other) for other in others)
            row(seed, lammps_table.force_error(folder, learned), *ratios)


if __name__ == "__main__":
    run_parts(melt, planets, opinion, known, unknown, table)
