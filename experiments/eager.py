"""Eager calls now and in the last release, taken in turn: the table in docs/speed.md.

Each side is a process that stays alive, and times one call whenever it is asked. The figures are
medians of warm calls. It uses only what that release exports.
"""

import os
import subprocess
import sys
import time

import numpy as np
from release import LAST_RELEASE, release

ROUNDS = 15


def rows():
    import diffrax
    import jax
    from common import PRESETS, positions, runs_of

    import ipsjax as ips

    rng, lj = np.random.default_rng(0), PRESETS["Lennard-Jones"]
    xs, vs = rng.uniform(size=(2, 1000, 100, 2))
    crowd, mixture = ips.Trajectories(np.arange(1000), xs, vs=vs), runs_of(lj, 256, 0)
    opinion = positions(runs_of(PRESETS["Opinion"], 128, 0))
    starts = np.asarray(lj.sample(jax.random.key(0), 1024))
    lattice = np.indices((16, 16, 16)).reshape(3, -1).T * 1.06
    kernel = ips.LennardJones(1.0, 2 ** (1 / 6))
    melt = ips.SecondOrderSystem([[kernel]], normalize=False, box=[16.96] * 3, cutoff=2.5)
    steps = {"solver": diffrax.SemiImplicitEuler(), "dt0": 0.005, "v0": rng.normal(size=(4096, 3))}
    brownian, key = ips.presets.brownian(), jax.random.key(0)
    cells = np.asarray(brownian.sample(key, 16))
    own = ips.System([[lambda r: 1 - 3 * jax.numpy.exp(-r)]])
    single = starts[:256].astype(np.float32)
    return {
        "Assembly, 100 agents": lambda: ips.normal_equations(crowd, ips.BSpline(3, 96, 1.42)),
        "Assembly, Lennard-Jones": lambda: ips.normal_equations(
            mixture, ips.PiecewisePolynomial(1, 646, 10.0)
        ),
        "Default `fit`, 128 opinion runs": lambda: ips.fit(opinion),
        "1,024 Lennard-Jones runs": lambda: ips.simulate(lj.system, starts, lj.ts, rtol=1e-5),
        "100 steps of 4,096 atoms": lambda: ips.simulate(melt, lattice, [0, 0.5], **steps),
        "16 Brownian runs": lambda: ips.simulate(brownian.system, cells, brownian.ts, key=key),
        "256 runs of a `lambda` in float32": lambda: ips.simulate(
            own, single, np.linspace(0, 1, 11)
        ),
    }


def serve():
    import jax

    calls = rows()
    print("|".join(calls), flush=True)
    for name in sys.stdin:
        start = time.perf_counter()
        jax.block_until_ready(calls[name.strip()]())
        print(time.perf_counter() - start, flush=True)


def seconds(side, name):
    print(name, file=side.stdin, flush=True)
    return float(side.stdout.readline())


def main():
    with release(LAST_RELEASE) as old:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, __file__, "serve"]
        sides = [subprocess.Popen(command, env=os.environ | own, **pipes) for own in ({}, old)]
        names, _ = (side.stdout.readline().strip().split("|") for side in sides)
        print(f"| Eager call | Now (ms) | {LAST_RELEASE} | Ratio |")
        for name in names:
            times = [[seconds(side, name) for side in sides] for _ in range(1 + ROUNDS)]
            now, then = 1e3 * np.median(times[1:], 0)
            print(f"| {name} | {now:.0f} | {then:.0f} | {now / then:.2f} |", flush=True)
        for side in sides:
            side.communicate()


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["serve"] else main()
