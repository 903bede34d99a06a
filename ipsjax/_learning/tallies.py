"""Where the data evaluate a term's function: extremes and histograms, by pair of types."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._model.frame import Frame, Labels, Snapshot
from .._model.geometry import Geometry, pair_budget, with_enough_room
from .._model.terms.base import AbstractPairTerm, AbstractTerm
from .._model.weights.base import AbstractWeight
from .._runtime.batching import in_threads, pad, take
from .._runtime.dispatch import has_shortcut
from .._runtime.modules import with_fields
from .._runtime.plans import current_plan, fitted_size
from .._runtime.precision import AnyArray, like
from .._runtime.static import filter_jit
from .._runtime.transfers import fetched
from .assembly.items import items_of
from .scanning import scan_tiles

_T = TypeVar("_T")

# A tally holds few numbers for each pair, so its pieces can be this much larger than the
# pieces of a simulation, in snapshots and in receivers.
_MORE_SNAPSHOTS, _MORE_RECEIVERS = 8, 64


class Tally(NamedTuple):
    """By receiving and sending type. The extremes are NaN where nothing was seen."""

    counts: Float[AnyArray, "K K *bins"]
    low: Float[AnyArray, "K K variables"]
    high: Float[AnyArray, "K K variables"]

    def joined(self, other: "Tally") -> "Tally":
        low, high = np.fmin(self.low, other.low), np.fmax(self.high, other.high)
        return Tally(self.counts + other.counts, low, high)


def tally(
    term: AbstractTerm,
    weights: Sequence[AbstractWeight],
    geometry: Geometry,
    labels: Labels,
    snapshots: Snapshot,
    edges: Sequence[np.ndarray] | None,
    extremes: bool = True,
) -> Tally:
    """Over snapshots of shape (M, L). `edges` are evenly spaced; with none, nothing is counted.

    Without `extremes` they are left as NaN, which saves time if an earlier pass found them.
    """
    if isinstance(term, AbstractPairTerm) and len(geometry.codes) < 2:
        return _nothing(term, labels, edges)
    # An average over the neighbours counts the same pairs as a sum.
    geometry = dataclasses.replace(geometry, normalize=False)
    return count_arguments(term, weights, geometry, labels, snapshots, edges, extremes)


def _nothing(term: AbstractTerm, labels: Labels, edges: Sequence[np.ndarray] | None) -> Tally:
    pairs = (len(labels.every),) * 2
    bins = tuple(len(own) - 1 for own in edges or ())
    return Tally(np.zeros(pairs + bins), *np.full((2, *pairs, len(term.variables)), np.nan))


@has_shortcut
def count_arguments(
    term: AbstractTerm,
    weights: Sequence[AbstractWeight],
    geometry: Geometry,
    labels: Labels,
    snapshots: Snapshot,
    edges: Sequence[np.ndarray] | None,
    extremes: bool,
) -> Tally:
    total = _nothing(term, labels, edges)
    bins = total.counts.shape[2:]
    ends = None if edges is None else np.array([own[[0, -1]] for own in edges])
    job = _Job(with_fields(term, function=None), tuple(weights), labels, ends, bins, extremes)
    geometry, size = geometry.pooled(), None
    if not isinstance(term, AbstractPairTerm):
        geometry = Geometry(geometry.codes, box=geometry.box)
        size = max(1, pair_budget() // len(geometry.codes)), len(geometry.codes)
    of_tile = functools.partial(_of_tile, job)
    for counts, *found in over_tiles(of_tile, geometry, snapshots, labels, size):
        low, high = np.where(np.isfinite(found), found, np.nan)
        total = total.joined(Tally(np.asarray(counts), low, high))
    return total


def traced_tally(
    term: AbstractPairTerm,
    geometry: Geometry,
    labels: Labels,
    snapshots: Snapshot,
    edges: Float[AnyArray, " bins+1"] | None,
) -> Tally:
    """As `tally`, under a transform, for a term that reads only the distance."""
    xs = jnp.asarray(snapshots.x)
    types = len(labels.every)
    bins = () if edges is None else (len(edges) - 1,)
    ends = None if edges is None else like(edges, xs)[None, :: len(edges) - 1]
    job = _Job(term, (), labels, ends, bins, True)

    def add_tile(total: Tally, frames: Frame, first: Int[Array, ""], tile: int) -> Tally:
        counts, low, high = _of_tile(job, frames, first, tile)[0]
        return Tally(
            total.counts + like(counts, xs),
            jnp.minimum(total.low, low),
            jnp.maximum(total.high, high),
        )

    far = jnp.full((types, types, 1), np.inf, xs.dtype)
    start = Tally(jnp.zeros((types, types, *bins), xs.dtype), far, -far)
    counts, low, high = scan_tiles(add_tile, start, geometry.pooled(), snapshots, labels)
    low, high = (jnp.where(jnp.isfinite(a), a, np.nan) for a in (low.min(0), high.max(0)))
    return Tally(counts.sum(0), low, high)


class _Job(eqx.Module):
    term: AbstractTerm
    weights: tuple[AbstractWeight, ...]
    labels: Labels
    ends: Float[AnyArray, "variables 2"] | None
    bins: tuple[int, ...] = eqx.field(static=True)
    extremes: bool = eqx.field(static=True)


def over_tiles(
    function: Callable[[Frame, np.int32, int], tuple[_T, Bool[Array, ""]]],
    geometry: Geometry,
    snapshots: Snapshot,
    labels: Labels | None = None,
    size: tuple[int, int] | None = None,
) -> Iterator[_T]:
    """`function(frames, first rank, tile)`, which also gives an overflow flag, over snapshots
    of shape (M, L). `size` is the snapshots and the receivers in a call."""
    flat = jax.tree.map(lambda a: np.asarray(a, float).reshape(-1, *a.shape[2:]), snapshots)
    groups = set(geometry.codes)
    receivers = max(len(geometry.members(k)) for k in groups)
    count, tile = size or (
        _MORE_SNAPSHOTS * geometry.frames_at_once() if geometry.frames_at_once() > 1 else 1,
        min(receivers, _MORE_RECEIVERS * max(map(geometry.tile, groups))),
    )

    count = fitted_size(count, len(flat.x))

    def pieces(geometry: Geometry) -> Iterator[tuple[Snapshot, Frame, int]]:
        for start in range(0, len(flat.x), count):
            chunk = pad(take(flat, slice(start, start + count)), count, np.nan)
            # Once for all the tiles, or filling the cells would cost N² in the end.
            frames = _frames(geometry, chunk, labels)
            yield from ((chunk, frames, first) for first in range(0, receivers, tile))

    def run(piece: tuple[Snapshot, Frame, int]) -> _T:
        chunk, frames, first = piece

        def attempt(wider: Geometry) -> tuple[_T, bool]:
            own = frames if wider is geometry else _frames(wider, chunk, labels)
            found, overflow = function(own, np.int32(first), tile)
            return jax.tree.map(np.asarray, found), bool(overflow)

        return with_enough_room(attempt, geometry)

    def all_at_once(wider: Geometry) -> tuple[list[_T], bool]:
        calls = (function(frames, np.int32(first), tile) for _, frames, first in pieces(wider))
        found, overflows = zip(*fetched(calls), strict=True)
        return list(found), any(overflows)

    if current_plan().on_host:
        return in_threads(run, pieces(geometry))
    # To ask each piece whether it overflowed would stall the device.
    return iter(with_enough_room(all_at_once, geometry))


@functools.partial(jax.jit, static_argnums=0)
def _frames(geometry: Geometry, snapshots: Snapshot, labels: Labels | None) -> Frame:
    return jax.vmap(lambda snapshot: Frame(geometry, snapshot, labels=labels))(snapshots)


@filter_jit
def _of_tile(
    job: _Job, frames: Frame, first: Int[Array, ""], tile: int
) -> tuple[tuple[Array, ...], Bool[Array, ""]]:
    agents, types = len(frames.geometry.codes), len(job.labels.every)
    receivers = first + jnp.arange(tile, dtype=np.int32)
    real = receivers < agents
    receivers = jnp.minimum(receivers, agents - 1)
    (items,), overflow = items_of((job.term,), job.weights, frames, receivers)
    live = items.live & real[None, None]
    pair = jnp.zeros(live.shape, np.int32)
    if types > 1:
        pair = types * job.labels.types[receivers][None, None] + items.senders
    arguments = items.pushes.arguments
    # Without a grid the types are the same in every snapshot.
    steady = frames.geometry.grid is None
    low = high = jnp.full((types**2, len(arguments)), np.nan)
    if job.extremes:
        low = jnp.stack([_least(a, live, pair, types**2, steady) for a in arguments], -1)
        high = -jnp.stack([_least(-a, live, pair, types**2, steady) for a in arguments], -1)
    counts = jnp.zeros(types**2, np.int32)
    if job.ends is not None:
        counts = _counted(arguments, live, pair, job.ends, (types**2, *job.bins))
    shape = (types, types)
    found = counts.reshape(shape + job.bins), low.reshape(*shape, -1), high.reshape(*shape, -1)
    return found, overflow


def _least(
    values: Float[Array, "n S T"],
    live: Bool[Array, "n S T"],
    pair: Int[Array, "n S T"],
    pairs: int,
    steady: bool,
) -> Float[Array, " pairs"]:
    values = jnp.where(live, values, np.inf)
    if pairs == 1:
        return values.min()[None]
    if steady:
        values, pair = values.min(1), pair[:, 0]
    return jax.ops.segment_min(values.ravel(), pair.ravel(), pairs)


def _counted(
    arguments: Sequence[Float[Array, " *n"]],
    live: Bool[Array, " *n"],
    pair: Int[Array, " *n"],
    ends: Float[Array, "variables 2"],
    shape: tuple[int, ...],
) -> Int[Array, " cells"]:
    place, cells = pair, math.prod(shape)
    for values, (low, high), bins in zip(arguments, ends, shape[1:], strict=True):
        live &= (low <= values) & (values <= high)
        own = jnp.minimum((values - low) * (bins / (high - low)), bins - 1)
        place = place * bins + own.astype(np.int32)
    place = jnp.where(live, place, cells).ravel()
    return jnp.zeros(cells + 1, np.int32).at[place].add(1, mode="promise_in_bounds")[:cells]
