"""The figures under "Large recordings" in docs/discovering.md.

Each size runs in a process of its own, so that its time includes compiling. Numbers of cells may be
given: `python experiments/budget.py 20 200`.
"""

import multiprocessing
import sys
import time
from pathlib import Path

from common import row

import ipsjax as ips

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import thermal

SEED = 100
# Enough sightings for `fit` to get within 5%, and enough frames for five folds.
SIGHTINGS = 60_000
FEWEST_FRAMES = 40


def _crowd(agents):
    data = thermal.cells(agents, max(FEWEST_FRAMES, SIGHTINGS // agents), SEED)
    start = time.process_time()
    law = ips.discover(data)
    seconds = time.process_time() - start
    instant = "each instant" if law.findings.time_scale == 0 else "a time scale"
    family = f"{law.choices['law']}: {', '.join(law.findings.terms)}; {instant}"
    used = law.choices.get("data", "all").split(";")[0]
    error = thermal.cell_force_error(law.system, data)
    diffusion = law.system.diffusion[0] / thermal.CELL_DIFFUSION
    row(agents, data.xs.shape[1], family, used, error, f"{diffusion:.3f}", seconds)


def crowds(sizes):
    """Cells; frames; what is chosen; data used; force error; D over the truth; seconds."""
    print(crowds.__doc__, flush=True)
    for agents in sizes:
        process = multiprocessing.get_context("spawn").Process(target=_crowd, args=(agents,))
        process.start()
        process.join()


if __name__ == "__main__":
    crowds([int(word) for word in sys.argv[1:]] or (20, 200, 2000, 20_000))
