"""The figures under "Large recordings" in docs/discovering.md.

Each size runs in a process of its own, so that its time includes compiling. Sizes may follow the
name of one part: `python experiments/budget.py crowds 20 200`.
"""

import multiprocessing
import sys
import time
from pathlib import Path

from common import row, run_parts

import ipsjax as ips

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import thermal

SEED = 100
# Enough sightings for `fit` to get within 5%, and enough frames for five folds.
SIGHTINGS = 60_000
FEWEST_FRAMES = 40


def _discovered(data):
    start = time.process_time()
    law = ips.discover(data)
    seconds = time.process_time() - start
    instant = "each instant" if law.findings.time_scale == 0 else "a time scale"
    family = f"{law.choices['law']}: {', '.join(law.findings.terms)}; {instant}"
    return law, family, law.choices.get("data", "all").split(";")[0], seconds


def _crowd(agents):
    data = thermal.cells(agents, max(FEWEST_FRAMES, SIGHTINGS // agents), SEED)
    law, family, used, seconds = _discovered(data)
    error = thermal.cell_force_error(law.system, data)
    diffusion = law.system.diffusion[0] / thermal.CELL_DIFFUSION
    row(agents, data.xs.shape[1], family, used, error, f"{diffusion:.3f}", seconds)


def _length(frames):
    truth = thermal.steady_runs(2, SEED, 1, frames)
    law, family, used, seconds = _discovered(thermal.located(truth, 0.02, SEED))
    r = thermal.distances(truth)
    force = r * law.system.kernels[0][0](r) / thermal.AGENTS
    error = float(thermal.relative_error(force, r * thermal.kernel(r)))
    row(frames, family, used, error, f"{law.system.diffusion[0] / thermal.DIFFUSION:.3f}", seconds)


def _each_apart(measure, sizes):
    for size in [int(word) for word in sys.argv[1:] if word.isdigit()] or sizes:
        process = multiprocessing.get_context("spawn").Process(target=measure, args=(size,))
        process.start()
        process.join()


def crowds():
    """Cells; frames; what is chosen; data used; force error; D over the truth; seconds."""
    _each_apart(_crowd, (20, 200, 2000, 20_000))


def lengths():
    """Frames of 8 underdamped agents; what is chosen; data used; force error; D; seconds."""
    _each_apart(_length, (6000, 100_000))


if __name__ == "__main__":
    run_parts(crowds, lengths)
