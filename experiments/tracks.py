"""Noise, thermal kicks, gaps, stray points and swaps: the figures in docs/noise.md.

Every figure is the median over five seeds, with the defaults of `fit` and `refine`. Seconds are
those of the processor, summed over its cores.
"""

import functools
import importlib
import sys
import time
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import sfi_thermal
from common import PRESETS, error_of, noisy_positions, rho_of, row, run_parts

import ipsjax as ips

# The data come from the tests' NumPy simulators.
sys.path.append(str(Path(__file__).parents[1] / "tests"))
mishaps, scenes, thermal = map(importlib.import_module, ("mishaps", "scenes", "thermal"))

SEEDS = range(100, 105)
FRAMES = 8000
THERMAL = [(1, 0.05), (1, 0.1), (2, 0.0), (2, 0.02)]
FAULTS = {
    "clean": {},
    "20% missing": {"missing": 0.2},
    "1% strays": {"strays": 0.01},
    "2% swaps": {"swaps": 0.02},
    "together": {"missing": 0.15, "strays": 0.01, "swaps": 0.02, "noise": 0.001},
}
steady_run = functools.cache(lambda order, seed: thermal.steady_runs(order, seed, 1, FRAMES))


def with_seconds(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def fit_thermal(data, order, **more):
    inertial = {"alignment": True, "propulsion": True} if order == 2 else {}
    return ips.fit(data, order=order, stochastic=True, normalize=False, **inertial, **more)


def thermal_errors(law, clean):
    """Of the force and the alignment; then the friction and D themselves."""
    r = thermal.distances(clean)
    force = thermal.relative_error(r * law.kernel(r), r * thermal.kernel(r))
    if law.alignment is None:
        return force, np.nan, np.nan, law.diffusion
    aligning = thermal.relative_error(law.alignment(r), thermal.alignment(r))
    return force, aligning, law.friction, law.diffusion


def as_thermal_fit(system, clean):
    """The friction is the constant that is nearest to −γ, over the speeds of the run."""
    kernel, diffusion = system.kernels[0][0], system.diffusion[0]
    if system.order == 1:
        return sfi_thermal.ThermalFit(kernel, None, np.nan, diffusion)
    speeds = np.linalg.norm(np.diff(clean.xs, axis=1), axis=-1).ravel() / thermal.STEPS[2]
    friction = -np.average(system.propulsion[0](speeds), weights=speeds**2)
    return sfi_thermal.ThermalFit(kernel, system.alignment[0][0], friction, diffusion)


def kicked():
    """Order, σ; errors of force and alignment; friction, D, σ; cover, least cover; seconds."""
    for order, sigma in THERMAL:
        found = []
        for seed in SEEDS:
            clean = steady_run(order, seed)
            fit, seconds = with_seconds(
                fit_thermal, thermal.located(clean, sigma, seed + 1000), order
            )
            r = thermal.distances(clean)
            (lower, upper), true = fit.band(0, 0, r), thermal.kernel(r)
            errors = thermal_errors(as_thermal_fit(fit.system, clean), clean)
            found.append([*errors, fit.noise, np.mean((lower < true) & (true < upper)), seconds])
        *medians, seconds = np.median(found, 0)
        row(order, sigma, *(f"{m:.3g}" for m in medians), np.min(found, 0)[-2], seconds)


def kicked_by_sfi():
    """The same data through StochasticForceInference: order, σ; errors; friction, D; seconds."""
    for order, sigma in THERMAL:
        found = []
        for seed in SEEDS:
            clean = steady_run(order, seed)
            xs = thermal.located(clean, sigma, seed + 1000).xs[0]
            setting = sfi_thermal.SETTINGS[order, sigma]
            law, seconds = with_seconds(sfi_thermal.fit, xs, thermal.STEPS[order], order, setting)
            found.append([*thermal_errors(law, clean), seconds])
        row(order, sigma, *(f"{m:.3g}" for m in np.median(found, 0)))


def spoilt():
    """System, faults; kernel error, its worst; cover; fits that cover under 85% with no warning."""
    for make in mishaps.SYSTEMS:
        made = {seed: make(np.random.default_rng(seed)) for seed in SEEDS}
        for name, faults in FAULTS.items():
            found, warned = [], []
            for seed, scene in made.items():
                data = mishaps.spoilt(scene.data, np.random.default_rng([seed, 1]), **faults)
                fit = ips.fit(data, **scene.options)
                found.append(mishaps.error_and_cover(fit, scene))
                warned.append(bool(fit.warnings))
            errors, covers = np.transpose(found)
            silent = np.sum((covers < 0.85) & ~np.array(warned))
            summary = np.median(errors), errors.max(), np.median(covers)
            row(make.__name__, name, *summary, f"{sum(warned)} warned", f"{silent} silent")


def unexplained():
    """What is left out; kernel error; the checks that failed, by seed."""

    def report(name, cases):
        fits = [(ips.fit(data, **scene.options), scene) for data, scene in cases]
        error = np.median([mishaps.error_and_cover(*pair)[0] for pair in fits])
        row(name, error, ", ".join("+".join(fit.failed_checks) or "none" for fit, _ in fits))

    for make in mishaps.SYSTEMS:
        made = [make(np.random.default_rng(seed)) for seed in SEEDS]
        rng = np.random.default_rng(0)
        hidden = [(mishaps.spoilt(scene.data, rng, hidden=5), scene) for scene in made]
        report(f"{make.__name__}, a quarter never seen", hidden)
    trapped = [scenes.in_a_trap(seed)._replace(options={}) for seed in SEEDS]
    report("a trap and swirl", [(scene.data, scene) for scene in trapped])


def _cover(name, fit):
    rho, covered, mass = rho_of(name), 0.0, 0.0
    r = rho.centres[2::5]
    for e in fit.estimates:
        true = PRESETS[name].system.kernels[e.receiver][e.sender](r)
        lower, upper = e.band(r)
        counts = rho.counts[e.receiver, e.sender].reshape(-1, 5).sum(1)
        covered += counts @ ((lower <= true) & (true <= upper)) / counts.sum()
        mass += 1
    return covered / mass


def papers_noise():
    """The paper's noise on 16 runs: system; kernel error; cover, least cover; fits warned of."""
    for name in PRESETS:
        fits = [ips.fit(noisy_positions(name, 16, seed)) for seed in SEEDS]
        errors, covers = np.transpose([[error_of(name, fit), _cover(name, fit)] for fit in fits])
        warned = sum(bool(fit.warnings) for fit in fits)
        row(name, np.median(errors), np.median(covers), covers.min(), f"{warned} warned")


def filter_gain():
    """The same data: system; kernel error by default, and through the filter; its better seeds."""
    for name in PRESETS:
        made = [noisy_positions(name, 16, seed) for seed in SEEDS]
        plain, filtered = (
            np.array([error_of(name, ips.fit(data, stochastic=stochastic)) for data in made])
            for stochastic in (False, True)
        )
        row(name, np.median(plain), np.median(filtered), np.sum(filtered < plain))


def parameters():
    """Lennard-Jones from 30% off, 32 noisy runs: seed; the worst error of ε and of r_m; seconds."""
    system = PRESETS["Lennard-Jones"].system

    def leaves(system):
        return [getattr(k.kernel, n) for r in system.kernels for k in r for n in ("epsilon", "r_m")]

    true = np.array(leaves(system))
    for seed in SEEDS:
        off = true * np.random.default_rng(seed).choice([0.7, 1.3], len(true))
        start = eqx.tree_at(leaves, system, list(map(np.asarray, off)))
        result, seconds = with_seconds(
            ips.refine, start, noisy_positions("Lennard-Jones", 32, seed)
        )
        row(
            seed, *np.abs(np.array(leaves(result.system)) / true - 1).reshape(-1, 2).max(0), seconds
        )


def _gas(agents, frames):
    """Soft discs at unit density in a periodic box, located to half a thermal step."""
    side, rng = agents**0.5, np.random.default_rng(0)
    geometry = {"normalize": False, "cutoff": 1.5}
    law = ips.System([[lambda r: 2 * (r - 1.5)]], box=[side] * 2, diffusion=0.5, **geometry)
    x0, ts = rng.uniform(0, side, (agents, 2)), 0.01 * np.arange(frames)
    data = ips.simulate(law, x0, ts, key=jax.random.key(0))
    return thermal.located(data.replace(xs=np.asarray(data.xs), vs=None), 0.05, 0)


def growth():
    """Warm seconds of a thermal fit: frames, agents, seconds, and microseconds for each point."""
    long = thermal.located(steady_run(1, SEEDS[0]), 0.05, 1)
    cases = [(long.replace(ts=long.ts[:n], xs=long.xs[:, :n]), {}) for n in (2000, FRAMES)]
    cases += [(_gas(agents, 33), {"cutoff": 1.5}) for agents in (500, 2000)]
    for data, options in cases:
        fit_thermal(data, 1, **options)
        seconds = with_seconds(fit_thermal, data, 1, **options)[1]
        row(*data.xs.shape[1:3], seconds, 1e6 * seconds / data.xs[..., 0].size)


if __name__ == "__main__":
    run_parts(
        kicked, kicked_by_sfi, spoilt, unexplained, papers_noise, filter_gain, parameters, growth
    )
