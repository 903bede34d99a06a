"""The other side of each race, at its best."""

import functools
import sys

import numpy as np
import threadpoolctl
from timing import race

# isort: split
import baselines


def crowd():
    blas, (xs, vs) = threadpoolctl.ThreadpoolController(), np.load("crowd.npy")

    def assemble(threads, chunk):
        with blas.limit(limits=threads):
            return baselines.dense_assembly(xs, vs, 96, 1.42, chunk)[0]

    race([functools.partial(assemble, n, chunk) for n in (1, 2) for chunk in (2, 10, 50)], 8)


def mixture():
    xs, vs = np.load("mixture.npy").reshape(2, -1, 10, 2)

    def summary(found):
        return (found[0][0] + found[0][0].T)[::9] / (5 * len(xs))

    race([lambda: baselines.numba_assembly(xs, vs, 646, 10.0)], 20, summary)


def _simulation(rtol, repeats=20, then=lambda xs: None):
    x0, ts = np.load("starts.npy"), np.load("times.npy")

    def simulate():
        xs = baselines.numba_simulation(x0, ts, rtol, rtol / 10)
        return xs, then(xs)

    race([simulate], repeats, lambda found: found[0])


def exact():
    _simulation(1e-11, 1)


# With this tolerance its error is that of ipsjax at 1e-5.
_MATCHED = 6.5e-6


def positions():
    _simulation(_MATCHED)


def velocities():
    _simulation(_MATCHED, then=baselines.numba_velocities)


if __name__ == "__main__":
    globals()[sys.argv[1]]()
