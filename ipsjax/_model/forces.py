"""The force on every agent: F_i = Σ_terms f(s_i) u_i + Σ_terms Σ_j w_ij f(s_ij) u_ij.

The sum over j goes along a flat list of pairs where it can, since a pair of one type whose forces
are equal and opposite is then evaluated once. Otherwise it goes receiver by receiver.
"""

import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime.batching import batch_max
from .._runtime.closures import rematerialised
from .._runtime.precision import namespace
from .frame import Frame, Pairs
from .lifting import Pushes, agent_pushes, pair_pushes
from .neighbourhood import neighbours_of, weighted
from .neighbours import NeighbourList
from .pair_lists import Blocks, Tiles, all_pairs, kept_pairs
from .terms.base import AbstractAgentTerm, AbstractPairTerm, AbstractTerm
from .terms.functions import Entry, values_at
from .weights.base import AbstractWeight


def forces(
    frame: Frame, terms: Sequence[AbstractTerm], weights: Sequence[AbstractWeight]
) -> tuple[Float[Array, "d N"], Bool[Array, ""]]:
    """The force on every agent (0 on one not seen), and whether a neighbour list overflowed."""
    pair_terms = [term for term in terms if isinstance(term, AbstractPairTerm)]
    parts = [_on_each(frame, term) for term in terms if isinstance(term, AbstractAgentTerm)]
    overflow = jnp.zeros((), bool)
    if pair_terms and (tiles := _tiles_in(frame)) is not None:
        parts.append(_along_list(frame, pair_terms, weights, tiles))
        overflow = overflow if frame.near is None else frame.near.overflow
    elif pair_terms:
        force, overflow = _by_receiver(frame, pair_terms, weights)
        parts.append(force)
    total = functools.reduce(jnp.add, parts) if parts else jnp.zeros_like(frame.x)
    return jnp.where(frame.seen[None], total, 0), overflow


def _tiles_in(frame: Frame) -> Tiles | None:
    """The frame's flat list, if it has one. Making one from a search pays only if it is kept."""
    if isinstance(near := frame.near, NeighbourList):
        return None if near.used is None else kept_pairs(near.senders, near.used)
    geometry = frame.geometry
    return all_pairs(geometry) if geometry.suits_flat_lists and geometry.grid is None else None


def _combined(
    sizes: Float[Array, "parts n"], vectors: Float[Array, "parts d n"]
) -> Float[Array, "d n"]:
    return functools.reduce(jnp.add, (sizes[c][None] * vectors[c] for c in range(len(sizes))))


def _sizes(function: Entry, pushes: Pushes, farthest: Array | None = None) -> Array:
    return values_at(function, pushes.arguments, pushes.vectors[:, 0], farthest)


def _on_each(frame: Frame, term: AbstractAgentTerm) -> Float[Array, "d N"]:
    geometry = frame.geometry
    total = jnp.zeros_like(frame.x)
    for k in sorted(set(geometry.codes)):
        if (function := term.function_for(k, k)) is not None:
            agents = geometry.members(k)
            pushes = agent_pushes(frame, term, agents)
            force = _combined(_sizes(function, pushes), pushes.vectors)
            total = force if len(agents) == len(geometry.codes) else total.at[:, agents].set(force)
    return total


def _on_pairs(
    frame: Frame, term: AbstractPairTerm, pairs: Pairs, spans: dict[tuple[int, int], slice]
) -> Float[Array, "d n"]:
    """What each sender does to its receiver. `spans` gives the pairs of each two types."""
    pushes = pair_pushes(frame, term, pairs)
    farthest = frame.stand_in(pushes.arguments[0]) if pushes.arguments else None
    sizes = jnp.zeros_like(pushes.vectors[:, 0])
    for (k, l), span in spans.items():
        own = jax.tree.map(lambda a, span=span: a[..., span], pushes)
        size = _sizes(term.function_for(k, l), own, farthest)
        # Not concatenated: XLA would fuse all the kernels into one loop, and not vectorise it.
        sizes = jax.lax.dynamic_update_slice_in_dim(sizes, size, span.start, 1)
    counted = pairs.live if term.regular else pairs.r > 0
    return _combined(jnp.where(counted[None], sizes, 0) * pairs.weight[None], pushes.vectors)


def _acting(terms: Sequence[AbstractPairTerm], k: int, l: int) -> list[AbstractPairTerm]:
    return [term for term in terms if term.function_for(k, l) is not None]


def _by_receiver(
    frame: Frame, terms: Sequence[AbstractPairTerm], weights: Sequence[AbstractWeight]
) -> tuple[Float[Array, "d N"], Bool[Array, ""]]:
    """Each agent asks once for its neighbours of each type, and all terms share the answer."""
    geometry = frame.geometry
    present = sorted(set(geometry.codes))

    def on_agent(k: int, rank: Int[Array, ""]) -> tuple[Array, Array]:
        senders = [l for l in present if geometry.has_pairs(k, l) and _acting(terms, k, l)]
        near = neighbours_of(frame, weights, k, rank, senders)
        force = jnp.zeros(len(frame.x), frame.x.dtype)
        for l in senders:
            whole = {(k, l): slice(0, len(near[l].r))}
            for term in _acting(terms, k, l):
                force += _on_pairs(frame, term, near[l], whole).sum(1)
        return force, jnp.array([pairs.overflow for pairs in near.values()], bool).any()

    found = [frame.for_each(k, functools.partial(on_agent, k)) for k in present]
    by_type, overflows = map(jnp.concatenate, zip(*found, strict=True))
    order = np.argsort(np.concatenate([geometry.members(k) for k in present]))
    return by_type[order].T, overflows.any()


def _along_list(
    frame: Frame, terms: Sequence[AbstractPairTerm], weights: Sequence[AbstractWeight], tiles: Tiles
) -> Float[Array, "d N"]:
    nothing = jnp.zeros_like(frame.x)
    if tiles.total <= 1:
        return _of_tile(frame, terms, weights, tiles.tile(0)) if tiles.total else nothing

    # Or a tile that is skipped would still fill the `cond`'s residuals with zeros.
    @rematerialised
    def of_tile(number: Int[Array, ""]) -> Float[Array, "d N"]:
        return _of_tile(frame, terms, weights, tiles.tile(number))

    used = None if tiles.used is None else batch_max(tiles.used)

    # The backward pass is another sum over the tiles, and keeps no pair.
    @rematerialised
    def add_tile(total: Array, number: Int[Array, ""]) -> tuple[Array, None]:
        if used is None:
            return total + of_tile(number), None
        return jax.lax.cond(number < used, lambda: total + of_tile(number), lambda: total), None

    return jax.lax.scan(add_tile, nothing, np.arange(tiles.total, dtype=np.int32))[0]


def _of_tile(
    frame: Frame,
    terms: Sequence[AbstractPairTerm],
    weights: Sequence[AbstractWeight],
    blocks: Blocks,
) -> Float[Array, "d N"]:
    # Pairs of one type come first. They are listed once, and stand for both directions.
    order = sorted((pair for pair in blocks if _acting(terms, *pair)), key=lambda p: p[0] != p[1])
    total = jnp.zeros_like(frame.x)
    if not order:
        return total
    xp = namespace(blocks)
    is_mutual = not weights and all(term.antisymmetric for term in terms)
    ends = [blocks[pair] for pair in order]
    if not is_mutual:
        ends = [
            xp.concatenate([own, own[::-1]], 1) if k == l else own
            for (k, l), own in zip(order, ends, strict=True)
        ]
    bounds = itertools.pairwise(np.cumsum([0] + [own.shape[1] for own in ends]).tolist())
    spans = {pair: slice(*bound) for pair, bound in zip(order, bounds, strict=True)}
    share = jnp.concatenate(
        [jnp.full(span.stop - span.start, frame.weight(l)) for (_, l), span in spans.items()]
    )
    receivers, senders = xp.concatenate(ends, 1)
    pairs = frame.between(receivers, senders, share)
    for weight in weights:
        pairs = weighted(frame, weight, pairs)
    pushes = functools.reduce(jnp.add, (_on_pairs(frame, term, pairs, spans) for term in terms))
    total = _added(total, pairs.receivers, pushes)
    mutual = max((span.stop for (k, l), span in spans.items() if k == l and is_mutual), default=0)
    return _added(total, pairs.senders[:mutual], -pushes[:, :mutual]) if mutual else total


def _added(
    total: Float[Array, "d N"], agents: Int[Array, " n"], pushes: Float[Array, "d n"]
) -> Float[Array, "d N"]:
    return total.at[:, agents].add(pushes, mode="promise_in_bounds", wrap_negative_indices=False)
