"""Is the group as a whole being steered, by gusts or a moving goal?

No surrogate feels those at the right time. Real neighbours do, and so would seem to interact.
"""

import numpy as np
from jaxtyping import Float

from .bench import FeatureCache, Piece, Trial
from .search import gain
from .start import LAGS

# With fewer agents in view, the group's mean is little else than one neighbour.
_GROUP = 4
# Standard errors by which the group's earlier course must help.
_ERRORS = 3

_NOW = Piece("the group's place and velocity")
_EARLIER = Piece("the group's earlier course")


def group_pieces(cache: FeatureCache) -> tuple[Piece, ...]:
    """What an agent can know of the group as a whole. Their columns are put in the cache."""
    lags = [lag for lag in LAGS if lag <= cache.split.horizon]
    # The shorter lags only take the noise out of the present velocity.
    short = sum(4 * lag <= max(4, lags[-1]) for lag in lags)
    past = cache.split.scenes.past
    # A periodic box has no centre.
    place = past[:, -1] * (cache.tracks.box is None)
    moves = [past[:, -1] - past[:, -1 - lag] for lag in lags]
    columns = {_NOW: [place, *moves[:short]], _EARLIER: moves[short:]}
    pieces = tuple(piece for piece in columns if columns[piece])
    for piece in pieces:
        cache.adopt(piece, _from_others(cache, columns[piece]))
    return pieces


def is_steered(real: Trial) -> bool:
    """Whether the group's earlier course helps to forecast it, beyond its present state.

    Forces between its members cancel in its mean, and leave that with no memory.
    """
    cache = real.cache
    if cache.tracks.in_view < _GROUP or _EARLIER not in group_pieces(cache):
        return False
    now = Trial.empty(cache, cache.split.horizon).settled([*real.pieces, _NOW], 1)
    saved = gain(now, now.changed([_EARLIER]))
    return saved.value > _ERRORS * saved.error


def _from_others(
    cache: FeatureCache, vectors: list[Float[np.ndarray, "n d"]]
) -> Float[np.ndarray, "r d columns"]:
    """The mean of each over the others of an agent's type, less the agent's own."""
    agents = cache.agents
    values = np.stack(vectors, -1)
    label = agents.scene * (agents.kind.max() + 1) + agents.kind
    sums = np.zeros((label.max() + 1, *values.shape[1:]))
    np.add.at(sums, label, values)
    counts = np.bincount(label)[label, None, None]
    return ((sums[label] - counts * values) / np.maximum(counts - 1, 1))[cache.split.rows]
