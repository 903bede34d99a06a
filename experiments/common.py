"""What the experiments share."""

import functools
import resource
import sys
import time
import warnings

import jax
import numpy as np

import ipsjax as ips

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", ips.FitWarning)

PRESETS = {
    "Opinion": ips.presets.opinion(),
    "Predator-swarm": ips.presets.predator_swarm(),
    "Lennard-Jones": ips.presets.lennard_jones(),
}
PAPERS_NOISE = {
    "Opinion": (ips.additive_noise, 0.15),
    "Predator-swarm": (ips.multiplicative_noise, 0.1),
    "Lennard-Jones": (ips.additive_noise, 0.02),
}


def runs_of(problem, runs, seed, ts=None):
    # At least 64 are simulated, so that every size shares one compilation.
    x0 = problem.sample(jax.random.key(seed), max(runs, 64))
    data = ips.simulate(
        problem.system, x0, problem.ts if ts is None else ts, key=jax.random.key(seed + 500)
    )
    return jax.tree.map(np.asarray, data)[:runs]


def positions(data):
    return data.replace(vs=None, accs=None)


def noisy_positions(name, runs, seed):
    model, sigma = PAPERS_NOISE[name]
    return model(positions(runs_of(PRESETS[name], runs, seed)), sigma, jax.random.key(seed + 1000))


@functools.cache
def rho_of(name):
    """From 4,096 runs that no experiment fits."""
    return ips.distance_distribution(runs_of(PRESETS[name], 4096, 999), bins=10_000)


def error_of(name, estimate):
    return ips.kernel_error(estimate, PRESETS[name].system, rho_of(name))


def timed(function, repeats=5):
    """The result, the seconds of the first call, and the least of the later ones."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - start)
    return result, seconds[0], min(seconds[1:], default=np.nan)


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )


def row(*cells):
    print(
        "|",
        " | ".join(
            f"{c:.2g}"
            if isinstance(c, float) and c < 100
            else f"{c:,.0f}"
            if isinstance(c, float)
            else str(c)
            for c in cells
        ),
        "|",
        flush=True,
    )


def run_parts(*parts):
    """Run the functions named on the command line, or all of them."""
    for part in parts:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(f"\n{part.__doc__}", flush=True)
            part()
