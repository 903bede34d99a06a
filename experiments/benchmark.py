"""Speed and memory beside other tools: the table in docs/speed.md.

Each part runs in a process of its own, so that first calls are first and peak memory is
its own. Name parts to run only those. It runs on JAX's default back end, GPU included.
"""

import functools
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import baselines
import equinox as eqx
import jax
import numpy as np
import pandas as pd
from common import PRESETS, peak_gigabytes, positions, row, runs_of, timed
from release import FIRST_RELEASE, release

import ipsjax as ips

LJ, OPINION = PRESETS["Lennard-Jones"], PRESETS["Opinion"]


def beside(work, ours, theirs, agreement):
    """First and warm seconds of each, the warm ratio, and how closely they agree."""
    row(work, *ours[1:], *theirs[1:], f"{theirs[2] / ours[2]:.3g} times", agreement)


def apart(a, b):
    return float(np.abs(np.asarray(a) - b).max() / np.abs(b).max())


def sfi():
    if not importlib.util.find_spec("SFI"):
        return print("StochasticForceInference is not installed.")
    data, basis = positions(runs_of(OPINION, 128, 0)), ips.BSpline(1, 60, 8.0)

    def learn():
        return (
            ips.normal_equations(ips.Trajectories(data.ts, data.xs), basis)
            .solve()
            .kernels[0][0]
            .coefficients
        )

    ours, theirs = timed(learn, 20), timed(baselines.sfi_fit(data.ts, data.xs, basis.knots), 2)
    return beside("Opinion fit; SFI", ours, theirs, apart(ours[0][:56], theirs[0][:56]))


def assembly():
    data, basis = runs_of(LJ, 256, 0), ips.PiecewisePolynomial(1, 646, 10.0)
    flat = data.xs.reshape(-1, 10, 2), data.vs.reshape(-1, 10, 2), 646, 10.0
    ours = timed(lambda: ips.normal_equations(data, basis), 8)
    matrix = ours[0].matrix(0) * 5 * len(flat[0])
    sparse = timed(lambda: baselines.sparse_assembly(*flat), 2)
    beside("Assembly; scipy.sparse", ours, sparse, apart(matrix, sparse[0][0][0]))
    ours = timed(lambda: ips.normal_equations(data, basis).solve())
    theirs = timed(
        lambda: [
            np.linalg.pinv(a, 1e-12, hermitian=True) @ b
            for a, b in baselines.sparse_assembly(*flat)
        ],
        1,
    )
    other = eqx.tree_at(
        lambda s: [k.coefficients for r in s.kernels for k in r],
        ours[0],
        list(np.reshape(theirs[0], (4, -1))),
    )
    beside(
        "Assembly and solve; scipy.sparse and pinv",
        ours,
        theirs,
        ips.kernel_error(ours[0], other, data),
    )


def simulation():
    x0 = np.asarray(LJ.sample(jax.random.key(0), 1024))
    ours = timed(lambda: ips.simulate(LJ.system, x0, LJ.ts, rtol=1e-5, atol=1e-6).xs, 8)
    theirs = timed(lambda: baselines.scipy_simulation(x0, LJ.ts, 1e-5, 1e-6), 2)
    exact = baselines.scipy_simulation(x0[:128], LJ.ts, 1e-10, 1e-11)
    errors = [
        np.abs(np.asarray(found[0][:128]) - exact).max((1, 2, 3)).mean() for found in (ours, theirs)
    ]
    beside("Simulation; solve_ivp", ours, theirs, "errors {:.1g} and {:.1g}".format(*errors))


def batch():
    import whole_experiments as whole

    with release(FIRST_RELEASE) as variables:
        command = [sys.executable, whole.__file__]
        loop = json.loads(subprocess.check_output(command, env=os.environ | variables))
        assert Path(loop["package"]).is_relative_to(variables["PYTHONPATH"])
    maps = {"lax.map": functools.partial(jax.lax.map, whole.experiment)}
    for name, mapped in (maps | {"vmap": jax.vmap(whole.experiment)}).items():
        ours, theirs = timed(functools.partial(jax.jit(mapped), whole.KEYS), 3), loop["timed"]
        agreement = float(np.abs(np.asarray(ours[0]) / theirs[0] - 1).max())
        beside(f"256 experiments by {name}; a loop at {FIRST_RELEASE}", ours, theirs, agreement)


def _liquid(agents, snapshots=1):
    """A shaken lattice at density 0.84, and the side of its box."""
    n, side = int(np.ceil(agents ** (1 / 3))), (agents / 0.84) ** (1 / 3)
    rng = np.random.default_rng(0)
    sites = rng.permutation(np.indices((n,) * 3).reshape(3, -1).T)[:agents] + 0.5
    return (sites + rng.uniform(-0.1, 0.1, (snapshots, agents, 3))) * side / n, side


def _twelve_six(side):
    kernel = ips.LennardJones(1.0, 2 ** (1 / 6))
    return ips.System([[kernel]], normalize=False, box=[side] * 3, cutoff=2.5)


def forces():
    if not importlib.util.find_spec("jax_md"):
        return print("jax-md is not installed.")
    (x,), side = _liquid(4000)
    x = jax.numpy.asarray(x)
    for name, skin in (("searching", 0.0), ("reusing a list with a skin", 0.3)):
        system = _twelve_six(side).with_neighbours(x, room=1.1, skin=skin)
        near, call = (
            system.neighbours(x) if skin else None,
            jax.jit(lambda x, near, system=system: system(0.0, x, near)),
        )
        ours = timed(lambda call=call, near=near: call(x, near), 40)
        theirs = timed(baselines.jax_md_forces(x, side, 2.5, skin), 40)
        beside(f"Forces, {name}; jax-md", ours, theirs, apart(ours[0], theirs[0]))
    return None


def scaling():
    def tenfold(name, function, small, large):
        seconds = [timed(lambda d=d: function(d), 3)[2] for d in (small, large)]
        row(f"Ten times {name}", *seconds, f"{seconds[1] / seconds[0]:.3g} times")

    data, basis = runs_of(LJ, 2560, 0), ips.BSpline(3, 32, 10.0)
    longer = data.replace(
        ts=np.arange(1000),
        xs=data.xs.reshape(256, 1000, 10, 2),
        vs=data.vs.reshape(256, 1000, 10, 2),
    )
    for name, large in (("M", data), ("L", longer)):
        tenfold(f"{name}, fit", lambda d: ips.fit(d, basis=basis), data[:256], large)
    liquids = [_liquid(agents, 2) for agents in (5000, 50_000)]
    crowds = [ips.Trajectories([0, 1], xs, vs=xs, box=[side] * 3) for xs, side in liquids]
    tenfold(
        "N, fit",
        lambda d: ips.fit(d, basis=ips.BSpline(3, 32), normalize=False, cutoff=2.5),
        *crowds,
    )
    tenfold(
        "N, simulate", lambda d: ips.simulate(_twelve_six(d.box[0]), d.xs[:, 0], [0, 1e-5]), *crowds
    )


def stream():
    """Peak memory only rises, so each row includes those before it."""

    def batches(runs):
        return (runs_of(OPINION, 2000, seed) for seed in range(runs // 2000))

    rho = ips.distance_distribution(next(batches(2000)), bins=10_000)
    for runs in (4000, 40_000, 1_000_000):
        fit, seconds, _ = timed(lambda n=runs: ips.fit(lambda: map(positions, batches(n))), 0)
        error = ips.kernel_error(fit, OPINION.system, rho)
        row(f"{runs:,} runs, default fit", seconds, f"{peak_gigabytes():.2f} GB", error)


def precision():
    data = runs_of(LJ, 256, 0)
    fits = [
        timed(lambda p=p: ips.fit(data, basis=ips.BSpline(3, 64), precision=p))
        for p in ("double", "mixed")
    ]
    row(
        "Double, and mixed precision",
        fits[0][2],
        fits[1][2],
        ips.kernel_error(fits[1][0], fits[0][0], data),
    )


def reading():
    for rows in (10**6, 10**7):
        time, agent = np.divmod(np.arange(rows), 100)
        x, y = np.random.default_rng(0).normal(size=(2, rows)).round(6)
        with tempfile.TemporaryDirectory() as folder:
            path = os.path.join(folder, "tracks.csv")
            pd.DataFrame({"time": time / 25, "id": agent, "x": x, "y": y}).to_csv(path, index=False)
            row(f"Reading {rows:,} rows", timed(lambda p=path: ips.read(p), 0)[1])


def demo():
    with tempfile.TemporaryDirectory() as folder:
        cache = os.path.join(folder, "cache")
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache, "NUMBA_CACHE_DIR": cache}
        command = [sys.executable, "-m", "ipsjax", "demo", "-o", folder]
        row(
            "ipsjax demo, cold and cached",
            *timed(lambda: subprocess.check_output(command, env=environment), 2)[1:],
        )


PARTS = {
    f.__name__: f
    for f in (sfi, assembly, simulation, batch, forces, scaling, stream, precision, reading, demo)
}

if __name__ == "__main__":
    if len(sys.argv) == 2:
        PARTS[sys.argv[1]]()
    else:
        print(
            f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, JAX {jax.__version__}",
            flush=True,
        )
        if not sys.argv[1:]:
            subprocess.run([sys.executable, Path(__file__).with_name("races")], check=True)
        for name in sys.argv[1:] or PARTS:
            subprocess.run([sys.executable, __file__, name], check=True)
