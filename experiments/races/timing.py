"""How each side of a race times itself and reports."""

import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))


def race(functions, repeats, summary=np.asarray):
    """The first call, and the least of the later ones over all of `functions`."""
    seconds = []
    for function in [functions[0], *functions * repeats]:
        result = None  # So that two results are never held at once.
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    np.savez("side.npz", seconds=[seconds[0], min(seconds[1:])], result=summary(result))
