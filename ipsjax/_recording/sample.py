"""A part of a recording that is small enough to look at in a moment."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._model.recorded_space import followed
from .._model.trajectories import Trajectories
from .._runtime.precision import AnyArray

# Every check together takes under a tenth of a second on this many places.
_PLACES = 2**17
# Enough agents to tell a copied frame from a pause, and enough snapshots to see a rhythm.
_AGENTS = 64
_SNAPSHOTS = 1024


class Sample(NamedTuple):
    ts: Float[np.ndarray, "M L"]
    xs: Float[np.ndarray, "M L N d"]
    vs: Float[np.ndarray, "M L N d"] | None
    accs: Float[np.ndarray, "M L N d"] | None
    is_whole: bool


def sample_of(data: Trajectories) -> Sample:
    """The first snapshots of evenly spread runs and agents, in NumPy and float64."""
    data = followed(data)
    runs, length, agents, _ = data.xs.shape
    is_whole = runs * length * agents <= _PLACES
    where = (slice(None),) * 3
    if not is_whole:
        kept_length = min(length, max(_SNAPSHOTS, _PLACES // (runs * agents)))
        kept_agents = min(agents, max(_AGENTS, _PLACES // (runs * kept_length)))
        kept_runs = max(1, _PLACES // (kept_length * kept_agents))
        where = (_spread(runs, kept_runs), slice(kept_length), _spread(agents, kept_agents))

    def part(array: AnyArray) -> Float[np.ndarray, "..."]:
        # Slicing in JAX would compile; on the CPU, NumPy sees the same memory.
        return np.asarray(np.asarray(array)[where[: array.ndim]], float)

    ts = np.broadcast_to(np.asarray(data.ts), (runs, length))
    vs = None if data.vs is None else part(data.vs)
    accs = None if data.accs is None else part(data.accs)
    return Sample(part(ts), part(data.xs), vs, accs, is_whole)


def _spread(count: int, kept: int) -> slice:
    return slice(None, None, -(-count // kept))
