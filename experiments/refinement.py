"""`refine` with its defaults, over 5 seeds: the figures in docs/refining.md."""

import time
from functools import partial

import equinox as eqx
import numpy as np
from common import (
    PRESETS,
    error_of,
    noisy_positions,
    peak_gigabytes,
    positions,
    row,
    run_parts,
    runs_of,
    timed,
)

import ipsjax as ips

SEEDS = range(100, 105)


def memory():
    """Three steps on Lennard-Jones: runs, GB of data, and the process's peak GB so far."""
    problem = PRESETS["Lennard-Jones"]
    few = positions(runs_of(problem, 64, 0))
    fit = ips.fit(few)
    for copies in (1, 10, 100):
        data = few.replace(xs=np.tile(few.xs, (copies, 1, 1, 1)))
        ips.refine(fit, data, steps=3)
        row(len(data.xs), data.xs.nbytes / 1e9, f"{peak_gigabytes():.2f}")


def coarse():
    """Opinion, 64 runs of 6 snapshots over [0, 10]: seed, error before and after, seconds."""
    problem, ts = PRESETS["Opinion"], np.linspace(0, 10, 6)
    rho = ips.distance_distribution(runs_of(problem, 4096, 999, ts), bins=10_000)
    for seed in (*SEEDS, *range(200, 205)):
        data, start = positions(runs_of(problem, 64, seed, ts)), time.perf_counter()
        fit = ips.fit(data)
        refined, seconds = ips.refine(fit, data), time.perf_counter() - start
        row(seed, *(ips.kernel_error(s, problem.system, rho) for s in (fit, refined)), seconds)


def every_tenth():
    """Every tenth snapshot of 32 runs: median trajectory error before and after, gains, seconds."""
    for name, problem in PRESETS.items():
        new, errors, start = runs_of(problem, 64, 998), [], time.perf_counter()
        for seed in SEEDS:
            data = runs_of(problem, 32, seed)
            data = positions(data).replace(ts=data.ts[::10], xs=data.xs[:, ::10])
            fit = ips.fit(data)
            paths = (ips.simulate(s, new.xs[:, 0], new.ts) for s in (fit, ips.refine(fit, data)))
            errors.append([ips.trajectory_error(path, new) for path in paths])
        gains = ", ".join(f"{before / after:.3g}" for before, after in errors)
        row(name, *np.median(errors, 0), gains, (time.perf_counter() - start) / len(SEEDS))


def noisy():
    """The paper's noise on 16 runs' positions: median kernel error before, and after ÷ before."""
    for name in PRESETS:
        errors = []
        for seed in SEEDS:
            data = noisy_positions(name, 16, seed)
            fit = ips.fit(data)
            errors.append([error_of(name, s) for s in (fit, ips.refine(fit, data))])
        row(name, np.median(errors, 0)[0], ", ".join(f"{b / a:.2f}" for a, b in errors))


def parameters():
    """Lennard-Jones ε and r_m from 30% off, 16 runs: seed, worst relative error."""
    problem = PRESETS["Lennard-Jones"]

    def leaves(system):
        return [getattr(k.kernel, n) for r in system.kernels for k in r for n in ("epsilon", "r_m")]

    true = np.array(leaves(problem.system))
    for seed in SEEDS:
        off = true * np.random.default_rng(seed).choice([0.7, 1.3], len(true))
        start = eqx.tree_at(leaves, problem.system, list(map(np.asarray, off)))
        result = ips.refine(start, positions(runs_of(problem, 16, seed)))
        row(seed, np.abs(np.array(leaves(result.system)) / true - 1).max())


def precision():
    """Every tenth snapshot of 16 runs, 20 steps: trajectory error before; float64; float32."""
    for name, problem in PRESETS.items():
        new, errors = runs_of(problem, 64, 998), []
        for seed in SEEDS[:3]:
            data = runs_of(problem, 16, seed)
            data = positions(data).replace(ts=data.ts[::10], xs=data.xs[:, ::10])
            fit = ips.fit(data)
            laws = [ips.refine(fit, data, steps=20, precision=p) for p in ("double", "mixed")]
            paths = (ips.simulate(law, new.xs[:, 0], new.ts) for law in (fit, *laws))
            errors.append([ips.trajectory_error(path, new) for path in paths])
        row(name, *np.median(errors, 0), ", ".join(f"{c / b:.2g}" for _, b, c in errors))


def cost():
    """Warm seconds for 64 runs in windows of 10: `simulate`, the loss, its gradient, and ratios."""
    gradient = eqx.filter_jit(eqx.filter_grad(ips.trajectory_loss))
    for name, problem in PRESETS.items():
        data = positions(runs_of(problem, 64, 0))
        system, starts = ips.fit(data).system, np.concatenate(data.xs[:, :-1:10])
        calls = (
            partial(ips.simulate, system, starts, data.ts[:11], rtol=1e-5),
            partial(ips.trajectory_loss, system, data, window=10),
            partial(gradient, system, data, window=10),
        )
        *forward, backward = (timed(call, 15)[2] for call in calls)
        row(name, *forward, backward, *(backward / seconds for seconds in forward))


if __name__ == "__main__":
    run_parts(memory, coarse, every_tenth, noisy, parameters, precision, cost)
