"""Who counts as an agent's neighbour, and how much each one weighs."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._runtime.precision import like
from .component import blaming
from .frame import Frame, Pairs
from .lifting import lifted, pairs_in
from .weights.base import AbstractWeight


def neighbours_of(
    frame: Frame,
    weights: Sequence[AbstractWeight],
    k: int,
    rank: Int[Array, ""],
    groups: Sequence[int],
) -> dict[int, Pairs]:
    """The neighbours in each of `groups` of agent number `rank` of group k.

    Of those within the cut-off, any that `weights` make 0 are dropped. The nearest are
    picked from the rest, of whatever type, and the average is over those that are left.
    """
    geometry = frame.geometry
    if geometry.compares_neighbours:
        groups = [l for l in range(max(geometry.codes) + 1) if geometry.has_pairs(k, l)]
    found = [frame.pairs(k, rank, l) for l in groups]
    for weight in weights:
        found = [weighted(frame, weight, pairs) for pairs in found]
    if geometry.nearest is not None and found:
        found = _nearest(found, geometry.nearest)
    if geometry.normalize == "neighbours":
        count = jnp.maximum(sum(pairs.live.sum(dtype=pairs.r.dtype) for pairs in found), 1)
        found = [pairs._replace(weight=pairs.weight / count) for pairs in found]
    return dict(zip(groups, found, strict=True))


def _only(pairs: Pairs, kept: Array) -> Pairs:
    live = pairs.live & kept
    return pairs._replace(
        live=live, r=jnp.where(live, pairs.r, 0), weight=jnp.where(live, pairs.weight, 0)
    )


def weighted(frame: Frame, weight: AbstractWeight, pairs: Pairs) -> Pairs:
    states = pairs_in(frame, weight, pairs)
    with blaming(weight):
        factor = lifted(lambda pair: like(weight(pair), pairs.r).reshape(()), states, pairs.r)
    factor = jnp.where(pairs.live, factor, 0)
    return _only(pairs._replace(weight=pairs.weight * factor), factor != 0)


def _nearest(found: list[Pairs], count: int) -> list[Pairs]:
    """All that tie for the last place are kept, so that the agents' order does not matter."""
    distances = jnp.concatenate([jnp.where(pairs.live, pairs.r, np.inf) for pairs in found])
    if count >= len(distances):
        return found
    reach = -jax.lax.top_k(-jax.lax.stop_gradient(distances), count)[0][-1]
    return [_only(pairs, pairs.r <= reach) for pairs in found]
