"""The figures in docs/identities.md. `IPSJAX_TEST_DATA` names the folder of recordings.

Noise is Gaussian, and a tenth of the typical step between frames unless a row says otherwise.
"""

import os
import sys
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from common import peak_gigabytes, row, run_parts, runs_of

import ipsjax as ips
from ipsjax._pairwise.question import Question
from ipsjax._types.find import labelled

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "tests"))
import societies  # noqa: E402
from societies import Society, mixture, right  # noqa: E402

# The search was tuned on seeds below 110.
SEEDS = range(110, 110 + int(os.environ.get("SEEDS", 5)))


def preset(name, seed):
    data = runs_of(getattr(ips.presets, name)(), 16, seed)
    truth = np.zeros(data.xs.shape[2], int) if data.types is None else data.types
    return Society(societies.seen(data.ts, data.xs, np.random.default_rng(seed), 0.1), truth, {})


def labels_of(society):
    """As `find_types` gives them, without fitting their law."""
    return labelled(society.data, Question(**society.options))[0]


def compare(makers):
    row("System", "Count right", "All agents right", "Least share right", "Wrong and unwarned")
    for name, make in makers.items():
        results = [(labels_of(society), society.truth) for society in map(make, SEEDS)]
        shares = np.array([right(found.types, truth) for found, truth in results])
        counted = sum(found.types.max() == truth.max() for found, truth in results)
        silent = np.array([not found.warnings for found, _ in results])
        row(name, counted, sum(shares == 1), shares.min(), sum(silent & (shares < 1)))


def types():
    """Hidden types, from positions alone and with no settings. Counts are of seeds."""
    compare(
        {
            "Predator-swarm": lambda seed: preset("predator_swarm", seed),
            "Lennard-Jones": lambda seed: preset("lennard_jones", seed),
            "Three types among 40": lambda seed: mixture((20, 12, 8), seed),
        }
    )


def harder():
    """Other kinds of difference, and poorer data."""
    compare(
        {
            "Only as senders": lambda seed: mixture((8, 4), seed, differ="sender"),
            "Second order, in 3-D": lambda seed: mixture((8, 4), seed, order=2, d=3),
            "Only in alignment": lambda seed: mixture((8, 4), seed, order=2, differ="alignment"),
            "Thermal noise": lambda seed: mixture((8, 4), seed, kicks=0.2, frames=200),
            "Noise of a whole step": lambda seed: mixture((8, 4), seed, noise=1),
            "One run": lambda seed: mixture((5, 3, 3), seed, runs=1, frames=60),
        }
    )


def one_type():
    """Twenty systems of one type: the numbers of types found."""
    makers = {
        "Opinion": lambda seed: preset("opinion", seed),
        "Cucker-Smale, then mill": lambda seed: preset(("cucker_smale", "mill")[seed % 2], seed),
        "40 agents, one run": lambda seed: mixture((40,), seed, runs=1, frames=100),
        "Thermal, in a trap that the law lacks": lambda seed: mixture(
            (12,), seed, kicks=0.2, trap=0.3, runs=4, frames=200
        ),
    }
    for name, make in makers.items():
        row(name, *(labels_of(make(seed)).types.max() + 1 for seed in SEEDS))


def crowd():
    """4,800 particles of 16 types, over 250 frames. The law is fitted too."""
    row("Seed", "Types", "Right", "CPU seconds", "Wall seconds", "Peak GB")
    for seed in SEEDS:
        data, truth, options = societies.crowd(seed)
        cpu, wall = time.process_time(), time.perf_counter()
        found = ips.find_types(data, **options)
        seconds = time.process_time() - cpu, time.perf_counter() - wall
        row(seed, found.count, f"{right(found.types, truth):.2%}", *seconds, peak_gigabytes())


def sheep():
    """14 sheep, a dog and a shepherd, with their labels hidden."""
    data = ips.read(Path(os.environ["IPSJAX_TEST_DATA"]) / "sheep/sheep_drives.csv")
    found = labels_of(Society(data, data.types, {}))
    for k, name in enumerate(data.type_names):
        row(name, found.types[data.types == k].tolist())
    print({count: round(odds) for count, odds in found.evidence.items()}, *found.warnings, sep="\n")


def network():
    """20 agents on a random directed network, 64 runs. The worst seed's relative errors."""
    row("Noise", "Links", "Found", "False", "Weights", "Worst weight", "Kernel")
    for noise in (0.0, 0.1):
        counts, errors = [], []
        for seed in SEEDS:
            data, truth, _ = societies.network(seed, noise=noise)
            found, linked = ips.find_network(data), truth > 0
            scale = truth[linked].mean()
            law = ips.System([[lambda r, scale=scale: scale * societies.influence(r, jnp)]])
            miss = found.weights - truth / scale
            counts.append([linked.sum(), found.links[linked].sum(), found.links[~linked].sum()])
            errors.append(
                [
                    np.linalg.norm(miss) / np.linalg.norm(truth / scale),
                    np.abs(miss[linked] * scale / truth[linked]).max(),
                    ips.kernel_error(found.fit, law, found.fit.distances),
                ]
            )
        row(noise, *np.sum(counts, 0), *np.max(errors, 0))
    ips.plot_network(found).savefig(ROOT / "docs/figures/network.png", dpi=90)


if __name__ == "__main__":
    run_parts(types, harder, one_type, crowd, sheep, network)
