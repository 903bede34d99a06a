"""How many rows a table needs for LAMMPS's own interpolation.

`pair_style table linear` holds F / r at points evenly spaced in r², and is linear in r² between
them (src/pair_table.cpp). A long reach therefore leaves few points across a narrow well.
"""

import numpy as np
from jaxtyping import Float

from .._model.kernels import AbstractKernel

# The root mean square error that is let pass: below that of most fitted laws.
TOLERANCE = 0.005
# Distances at which the error is measured.
_SAMPLES = 2048
# Atoms seldom meet a repulsion of this many times their strongest attraction. For Lennard and
# Jones's law that is at 0.92 σ, where the energy is 4 ε.
_WALL = 50
# Under a soft repulsion, few pairs are closer than this share of the distance at which it ends.
_SOFT = 0.25
# A table with more rows than this would take gigabytes.
_MOST_POINTS = 10**7


def closest_approach(force: AbstractKernel, low: float, high: float) -> float | None:
    """Roughly how close atoms come, if the force has a repulsive core and a well beyond it."""
    r = np.geomspace(low, high, _SAMPLES)
    pulls = r * np.asarray(force(r))
    if not pulls[0] < 0 < pulls.max():
        return None
    bottom = (pulls > 0).argmax()
    wall = r[:bottom][-pulls[:bottom] > _WALL * pulls.max()]
    return float(max(wall.max(initial=low), _SOFT * r[bottom]))


def interpolation_error(
    force: AbstractKernel, low: float, high: float, points: int, closest: float
) -> float:
    """Relative to the force, in the root mean square over distances from `closest` to `high`."""
    r = np.geomspace(max(low, closest), high, _SAMPLES)
    spacing = (high**2 - low**2) / (points - 1)
    place = (r**2 - low**2) / spacing
    row = np.minimum(np.floor(place), points - 2)
    below, above = (np.asarray(force(np.sqrt(low**2 + n * spacing))) for n in (row, row + 1))
    true = np.asarray(force(r))
    wrong = below + (place - row) * (above - below) - true
    return float(_norm(wrong, r) / (_norm(true, r) or 1.0))


def _norm(kernel: Float[np.ndarray, " n"], r: Float[np.ndarray, " n"]) -> float:
    """Of the force r φ(r). Each of the samples stands for a stretch in proportion to r."""
    return float(np.sqrt(r @ (r * kernel) ** 2))


def points_needed(
    force: AbstractKernel, low: float, high: float, points: int, closest: float
) -> int:
    """`points`, doubled until the error is within `TOLERANCE`."""
    while (
        points < _MOST_POINTS and interpolation_error(force, low, high, points, closest) > TOLERANCE
    ):
        points *= 2
    return points
