"""What a fit of a large crowd will cost, to be said before it is paid."""

import numpy as np

from .._model.boxes import minimum_image, widths_of
from .._model.trajectories import Trajectories
from .budget import SUMMED_PAIRS
from .stages.sampling import FEWEST_SNAPSHOTS

# A default fit of 4,000 agents, with all its passes, in JAX on an AMD EPYC. A law that the
# compiled loops take is some ten times quicker.
_PAIRS_A_SECOND = 2e6
# A wait that needs no notice.
_PATIENCE = 60
# In a smaller crowd a cut-off saves too little to be worth advising.
_CROWD = 1000
# The cut-off that is suggested holds so many neighbours: three shells of a dense liquid.
_NEIGHBOURS = 50
# The agents at which that distance is measured.
_PROBES = 15


def cost_of_all_pairs(data: Trajectories, budget: float) -> str | None:
    """A warning, if `data` would take long to fit with no cut-off."""
    if data.xs.shape[2] < _CROWD:
        return None
    xs = np.asarray(data.xs).reshape(-1, *data.xs.shape[2:])
    counts = np.isfinite(xs[..., 0]).sum(1)
    # Agents that are not seen cost as much as those that are.
    in_a_snapshot = float(xs.shape[1]) ** 2
    allowed = max(budget * SUMMED_PAIRS, FEWEST_SNAPSHOTS * in_a_snapshot)
    pairs = min(len(xs) * in_a_snapshot, allowed)
    seconds = pairs / _PAIRS_A_SECOND
    if seconds < _PATIENCE or counts.max() <= _NEIGHBOURS:
        return None
    x = xs[counts.argmax()]
    x = x[np.isfinite(x).all(1)]
    apart = minimum_image(x[:: max(1, len(x) // _PROBES), None] - x[None], data.box, -1)
    reach = np.median(np.sort(np.linalg.norm(apart, axis=-1))[:, _NEIGHBOURS])
    # Rounding it to two digits must not take it past half the box.
    cutoff = min(reach, 0.45 * min(widths_of(data.box) or [np.inf]))
    wait = f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:,.0f} hours"
    return (
        f"With no cut-off, {pairs:.1e} pairs of {xs.shape[1]:,} agents are visited, which "
        f"can take {wait} of one core. If far agents do not interact, stop and give "
        f"--cutoff (`cutoff=`): {float(f'{cutoff:.2g}'):g} keeps about {_NEIGHBOURS} neighbours "
        "of each."
    )
