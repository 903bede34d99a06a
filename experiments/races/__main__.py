"""ipsjax beside the fastest thing that a user could write or run: `python experiments/races`.

Each side runs in a process of its own, so that its first call is first and its peak memory is
its own. This one imports little, since a child's peak starts from its parent's. The recordings
are looked for in the folder IPSJAX_TEST_DATA.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from release import FIRST_RELEASE, release  # noqa: E402

RECORDINGS = Path(os.environ.get("IPSJAX_TEST_DATA", "no recordings"))


class Run(NamedTuple):
    first: float
    warm: float
    gigabytes: float
    result: np.ndarray | None = None


def measured(command, **variables):
    """The seconds, the peak memory and what was printed."""
    start = time.perf_counter()
    process = subprocess.Popen(command, env=os.environ | variables, stdout=subprocess.PIPE)
    printed = process.stdout.read().decode()
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, command
    peak = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    return time.perf_counter() - start, peak, printed


def side(script, name, *arguments, **variables):
    """With empty caches."""
    with tempfile.TemporaryDirectory() as cache:
        variables |= {"NUMBA_CACHE_DIR": cache, "JAX_COMPILATION_CACHE_DIR": ""}
        command = [sys.executable, HERE / f"{script}.py", name, *arguments]
        _, peak, _ = measured(command, **variables)
    with np.load("side.npz") as found:
        return Run(*found["seconds"], peak, found["result"])


def row(work, ours, theirs, note="", by="warm"):
    cells = [f"{run.first:.2g}, {run.warm:.2g}, {run.gigabytes:.2f}" for run in (ours, theirs)]
    ratios = (getattr(theirs, name) / getattr(ours, name) for name in by.split())
    print("|", " | ".join([work, *cells, "; ".join(f"{r:.2g}" for r in ratios), note]), "|")


def apart(ours, theirs):
    return f"{np.abs(ours.result - theirs.result).max() / np.abs(theirs.result).max():.0e}"


def assembly():
    for name in ("crowd", "mixture"):
        ours, theirs = side("ours", name), side("peers", name)
        row(f"Assembly, {name}; Numba", ours, theirs, apart(ours, theirs))


def runs():
    ours, exact = side("ours", "runs"), side("peers", "exact").result
    for name in ("positions", "velocities"):
        theirs = side("peers", name)
        errors = [np.abs(run.result - exact).max((1, 2, 3)).mean() for run in (ours, theirs)]
        row(f"1,024 runs; Numba, {name}", ours, theirs, "errors {:.1e}, {:.1e}".format(*errors))


def melt():
    if not shutil.which("lmp"):
        return print("LAMMPS is not installed.")
    ours, tries = side("ours", "melt"), []
    # Its plain pair style, and its optimised one. Only its loop over the steps is timed.
    for suffix in 3 * [[], ["-suffix", "opt"]]:
        command = ["lmp", "-in", HERE / "melt.lammps", "-log", "none", *suffix]
        _, peak, printed = measured(command, OMP_NUM_THREADS="1")
        tries.append(float(re.search(r"Loop time of (\S+)", printed)[1]))
    theirs = Run(tries[0], min(tries), peak, np.loadtxt("melt.dump", skiprows=9))
    return row("500 steps of 4,000 atoms; LAMMPS", ours, theirs, apart(ours, theirs))


def fits():
    fish = RECORDINGS / "fish/test_trajectories.npy"
    with release(FIRST_RELEASE) as old:
        if fish.exists():
            ours, theirs = (side("ours", "recording", fish, **where) for where in ({}, old))
            row(f"Fish; {FIRST_RELEASE}", ours, theirs)
        ours, theirs = (side("ours", "types", **where) for where in ({}, old))
        errors = f"errors {ours.result:.1e}, {theirs.result:.1e}"
        row(f"8 types, first fit; {FIRST_RELEASE}", ours, theirs, errors, "first")


def command():
    def of(variables):
        with tempfile.TemporaryDirectory() as cache:
            variables |= {"NUMBA_CACHE_DIR": cache, "JAX_COMPILATION_CACHE_DIR": cache}
            line = [sys.executable, "-m", "ipsjax", "fit", sheep, "-o", "out"]
            seconds, peaks, _ = zip(*(measured(line, **variables) for _ in range(4)), strict=True)
        return Run(seconds[0], min(seconds[1:]), max(peaks))

    if (sheep := RECORDINGS / "sheep/sheep_drives.csv").exists():
        with release(FIRST_RELEASE) as old:
            row(f"ipsjax fit, sheep; {FIRST_RELEASE}", of({}), of(old), by="first warm")


if __name__ == "__main__":
    RECORDINGS = RECORDINGS.resolve()
    print("| Work | Ours: first s, warm s, GB | Theirs | Speed-up | Agreement |", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        measured([sys.executable, HERE / "ours.py", "inputs"])
        for part in (assembly, runs, melt, fits, command):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part()
                sys.stdout.flush()
