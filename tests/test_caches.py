"""What is kept on disk between processes: traces, XLA's programs and Numba's loops."""

import json
import os
import subprocess
import sys
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

import ipsjax as ips
from ipsjax._runtime import compiling


class Result(NamedTuple):
    value: jax.Array


TRACED = []


@compiling.traced_once(Result)
def combined(kernel, added, taken):
    TRACED.append(kernel)
    return Result(kernel(added) if taken is None else -kernel(taken))


def checked(r):
    return eqx.error_if(r, r < 0, "negative")


def in_a_new_process(*args):
    """A new function, so that JAX has no trace of it."""
    return float(eqx.filter_jit(lambda *a: combined(*a))(*args).value)


def test_a_trace_is_reused_only_for_the_same_call(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "_traces", tmp_path)
    double, two, three = ips.Formula("2 * r"), np.array(2.0), np.array(3.0)
    assert [in_a_new_process(double, x, None) for x in (two, three)] == [4, 6]
    assert len(TRACED) == 1
    assert in_a_new_process(double, None, two) == -4
    assert in_a_new_process(ips.Formula("5 * r"), two, None) == 10
    assert [in_a_new_process(lambda r, a=a: a * r, two, None) for a in (7, 8)] == [14, 16]
    assert len(list(tmp_path.iterdir())) == 3

    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    assert in_a_new_process(double, three, None) == 6
    monkeypatch.setattr(compiling, "_traces", path / "not a folder")
    assert in_a_new_process(double, two, None) == 4


def test_a_trace_with_a_run_time_check_is_run_and_not_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "_traces", tmp_path)
    assert in_a_new_process(checked, np.array(2.0), None) == 2
    assert not any(tmp_path.iterdir())


def test_two_commands_share_a_cache_and_repair_it(tmp_path):
    system = ips.System([[ips.PowerLaw(1.0, 1.0)]])
    paths = ips.simulate(system, np.random.default_rng(0).normal(size=(4, 1)), np.arange(9) / 20)
    ips.save(tmp_path / "paths.ipsjax", paths)
    caches = {
        name: str(tmp_path / name) for name in ("JAX_COMPILATION_CACHE_DIR", "NUMBA_CACHE_DIR")
    }

    def start(name):
        # The formula is summed by XLA, and the distances are counted by Numba.
        flags = ["--function", "r", "--json", "-o", tmp_path / name]
        command = [sys.executable, "-m", "ipsjax", "fit", tmp_path / "paths.ipsjax", *flags]
        return subprocess.Popen(command, env=os.environ | caches, stdout=-1, stderr=-1, text=True)

    def check(process):
        printed, errors = process.communicate()
        assert (process.returncode, errors) == (0, "")
        assert np.allclose(json.loads(printed)["kernels"][0]["coefficients"], 1)

    for process in [start("one"), start("two")]:
        check(process)
    programs, loops = list(tmp_path.glob("JAX*/jit_step-*")), list(tmp_path.glob("NUMBA*/*/*.nb?"))
    assert programs
    assert loops
    for path in [*programs, *loops]:
        os.truncate(path, 40)
    check(start("three"))
    assert all(path.stat().st_size > 40 for path in [*programs, *loops])
