"""The two coercivity theorems, and why some figures differ from the paper's: docs/paper.md."""

import numpy as np
from common import PRESETS, error_of, positions, row, run_parts, runs_of

import ipsjax as ips


def _gaussian(agents, d, types=None):
    xs = np.random.default_rng(0).normal(size=(100_000, 1, agents, d))
    return ips.coercivity(ips.Trajectories([0.0], xs, types=types), ips.PiecewisePolynomial(0, 24))


def one_type():
    """A Gaussian start: N, (N − 1) / N², and the constant for d = 1, 2, 3."""
    for agents in (3, 10, 20):
        row(
            agents,
            *(
                f"{c:.4f}"
                for c in [(agents - 1) / agents**2, *(_gaussian(agents, d)[0] for d in (1, 2, 3))]
            ),
        )


def two_types():
    """A Gaussian start with 5 + 5 agents: d, and each type's constant."""
    for d in (1, 2, 3):
        row(d, *(f"{c:.3f}" for c in _gaussian(10, d, [0] * 5 + [1] * 5)))


def predator_swarm():
    """Radii, intervals, and the prey's and the predator's constants, trimmed then not; 10⁵ runs."""
    for radii in ((0.4, 1.0, 0.4), (0.4, 0.4, 1.0)):
        problem, batches = ips.presets.predator_swarm(truncation=radii), []
        for seed in range(50):
            data, seen = runs_of(problem, 2000, seed), slice(seed % 10, None, 10)
            xs = data.xs[:, seen].copy()
            batches.append(ips.Trajectories(data.ts[seen], xs, types=data.types))
        for intervals in (32, 64, 128, 256, 512):
            basis = ips.PiecewisePolynomial(1, intervals)
            row(radii, intervals, *(ips.coercivity(batches, basis, trim=t) for t in (1e-3, 0)))


def horizon():
    """Predator-swarm coercivity on 32 intervals: radii, times observed, prey, predator."""
    for radii in ((0.4, 1.0, 0.4), (0.4, 0.4, 1.0)):
        problem = ips.presets.predator_swarm(truncation=radii)
        for start, end in ((0, 0.01), (0, 1), (0.9, 1), (0, 5), (0, 20)):
            data = runs_of(problem, 2048, 0, np.linspace(0, end, 100))
            seen = data.ts >= start
            data = ips.Trajectories(data.ts[seen], data.xs[:, seen], types=data.types)
            row(radii, (start, end), *ips.coercivity(data, ips.PiecewisePolynomial(1, 32)))


def swapped_radii():
    """With the authors' radii: M, and kernel errors, raw and smoothed, exact then differenced."""
    problem = ips.presets.predator_swarm(truncation=(0.4, 0.4, 1.0))
    rho = ips.distance_distribution(runs_of(problem, 4096, 999), bins=20_000)
    for runs, intervals in ((16, 142), (1024, 272)):
        errors, basis = [], ips.PiecewisePolynomial(1, intervals, 10)
        for seed in range(3):
            data = runs_of(problem, runs, seed)
            raw = [ips.normal_equations(d, basis).solve() for d in (data, positions(data))]
            errors.append(
                [ips.kernel_error(s, problem.system, rho) for r in raw for s in (r, ips.smooth(r))]
            )
        row(runs, *np.mean(errors, 0))


def counting():
    """Lennard-Jones at M = 512 if n counts intervals or functions: raw and smoothed errors."""
    for intervals in (724, 362):
        basis, errors = ips.PiecewisePolynomial(1, intervals, 10), []
        for seed in range(3):
            raw = ips.normal_equations(runs_of(PRESETS["Lennard-Jones"], 512, seed), basis).solve()
            errors.append([error_of("Lennard-Jones", s) for s in (raw, ips.smooth(raw))])
        row(intervals, *np.mean(errors, 0))


if __name__ == "__main__":
    run_parts(one_type, two_types, predator_swarm, horizon, swapped_radii, counting)
