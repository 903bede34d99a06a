"""What is kept on disk between processes: XLA's programs and Numba's loops."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import ipsjax as ips


@pytest.mark.slow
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
