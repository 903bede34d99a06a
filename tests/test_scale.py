"""Several devices, and several processes."""

import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import ipsjax as ips

DATA = reference.cloud(7, 11)
R = np.linspace(0.3, 3, 7)


@pytest.mark.slow
def test_devices_change_nothing_when_runs_do_not_divide():
    assert jax.device_count() == 3
    paths = ips.simulate(reference.SMOOTH, DATA.xs[:, 0], DATA.ts, rtol=1e-9, devices="all")
    assert_allclose(paths.xs, DATA.xs, atol=1e-6)
    fits = [ips.fit(DATA, basis=ips.BSpline(1, 4), devices=d, chunk_size=8) for d in (None, 3)]
    assert_allclose(*(fit.system.kernels[0][0](R) for fit in fits), atol=1e-10)

    def rates(x):
        return reference.velocities(fits[0].system.kernels, [0] * 6, x)

    refined = ips.refine(fits[0], DATA, steps=2, holdout=0, devices=jax.devices()[:2], rtol=1e-7)
    windows = [
        DATA.replace(ts=DATA.ts[t : t + 2], xs=DATA.xs[:, t : t + 2], vs=None) for t in range(10)
    ]
    errors = [
        ips.trajectory_error(w.replace(xs=reference.solve(rates, w.xs[:, 0], w.ts)), w)
        for w in windows
    ]
    assert refined.train_loss[0] == pytest.approx(np.mean(errors) ** 2, rel=1e-2)
    assert refined.train_loss[-1] < refined.train_loss[0]
    with pytest.raises(ValueError, match="`devices` must be"):
        ips.fit(DATA, devices=4)


@pytest.mark.slow
def test_a_sharded_simulation_has_the_right_gradient():
    def spread(rate):
        system = ips.System([[lambda r: rate]])
        return ips.simulate(system, DATA.xs[:4, 0], DATA.ts, devices=3).xs[:, -1].std(1).sum()

    wanted = -DATA.xs[:4, 0].std(1).sum() * np.exp(-0.7)
    assert jax.grad(spread)(0.7) == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("streamed", [False, True])
def test_batches_may_have_different_agents(streamed):
    kernels, functions = [[np.cos, np.sin], [np.tanh, np.sqrt]], [lambda r: 1 + 0 * r, lambda r: r]
    every = reference.snapshots(kernels, [0, 0, 0, 1, 1], (6, 4, 2), noise=0.1)
    xs = every.xs.copy()
    xs[:2, :, 2:] = xs[2:4, :, 0] = xs[4:, :, 4] = np.nan
    batches = [
        ips.Trajectories(
            every.ts, xs[runs][:, :, kept], vs=every.vs[runs][:, :, kept], types=list(names)
        )
        for runs, kept, names in (
            (slice(2), [1, 0], "aa"),
            (slice(2, 4), [3, 1, 4, 2], "baba"),
            (slice(4, 6), [0, 1, 2, 3], "aaab"),
        )
    ]
    data = (lambda: iter(batches)) if streamed else batches
    fit = ips.fit(data, basis=ips.FunctionBasis(functions))
    assert fit.type_names == ("a", "b")
    assert_allclose(
        [[kernel.coefficients for kernel in row] for row in fit.system.kernels],
        reference.least_squares(functions, every.types, xs, every.vs),
        atol=1e-10,
    )
    assert ips.distance_distribution(data).counts.sum() == 4 * 2 * (2 + 12 + 12)
    with pytest.raises(ValueError, match="must have the given rates of the first"):
        ips.fit([batches[0], batches[1].replace(vs=None)])


WORKER = """
import os, sys, jax, reference, numpy as np, ipsjax as ips
address, rank, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.distributed.initialize(address, 2, rank, cluster_detection_method="deactivate",
    coordinator_bind_address=address, heartbeat_timeout_seconds=20, shutdown_timeout_seconds=5)
data = reference.cloud(7, 11)
mine = data[4:] if rank else data[:4]
if rank:  # One more agent, which is never seen.
    more = lambda a: np.concatenate([a, np.nan * a[:, :, :1]], 2)
    mine = mine.replace(xs=more(mine.xs), vs=more(mine.vs))
ips.save(f"{folder}/plain{rank}", ips.fit(mine, basis=ips.BSpline(1, 4)))
ips.save(f"{folder}/auto{rank}", ips.fit(mine))
if rank:
    os._exit(1)
ips.save(f"{folder}/partial", ips.fit(mine))
"""


@pytest.mark.slow
def test_two_processes_share_a_fit_and_a_death_is_an_error(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, address, rank, tmp_path],
            cwd=Path(__file__).parent,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in "01"
    ]
    try:
        complaint = workers[0].communicate(timeout=240)[1]
    finally:
        for worker in workers:
            worker.kill()
            worker.communicate()
    assert "lost another of the 2 processes" in complaint
    assert workers[0].returncode != 0
    assert not (tmp_path / "partial").exists()
    plain, auto = (
        [ips.load(tmp_path / f"{name}{rank}") for rank in "01"] for name in ("plain", "auto")
    )
    wanted = ips.fit(DATA, basis=ips.BSpline(1, 4)).system.kernels[0][0](R)
    assert_allclose([fit.system.kernels[0][0](R) for fit in plain], [wanted] * 2, atol=1e-10)
    assert_allclose(
        [fit.system.kernels[0][0](R) for fit in auto], [reference.smooth_kernel(R)] * 2, atol=1e-3
    )
    assert auto[1].choices["validation"] == "7 groups of runs"
