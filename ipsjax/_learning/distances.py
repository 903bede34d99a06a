"""The distribution of distances ρ, for each pair of types."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.geometry import Frame, Geometry, Pairs
from .._model.trajectories import geometry_of
from .._runtime import checks
from .._runtime.batching import in_threads, pad
from .._runtime.precision import in_double
from .sources import Data, Source, with_any_agents

BINS = 2048


class DistanceDistribution(eqx.Module):
    """Histograms of the distance from agents of type k to agents of type l.

    Results with the same bins add with `+`.

    Attributes:
        edges: The bins' edges, evenly spaced from 0.
        counts: `counts[k, l]`, over ordered pairs, snapshots and runs.
        low: The smallest distance of each pair of types; NaN if there is none.
        high: The largest, which may lie beyond the last edge.
    """

    edges: Float[np.ndarray, " bins+1"]
    counts: Float[np.ndarray, "K K bins"]
    low: Float[np.ndarray, "K K"]
    high: Float[np.ndarray, "K K"]

    @property
    def centres(self) -> Float[np.ndarray, " bins"]:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def density(self) -> Float[np.ndarray, "K K bins"]:
        """ρ_kl, which integrates to 1; 0 for a pair that never occurs."""
        return self.counts / np.maximum(self.counts.sum(-1, keepdims=True), 1) / self.edges[1]

    def __add__(self, other: "DistanceDistribution") -> "DistanceDistribution":
        if self.counts.shape != other.counts.shape or self.edges[-1] != other.edges[-1]:
            raise ValueError("Distributions add only with the same types, `r_max` and `bins`.")
        return DistanceDistribution(
            self.edges,
            self.counts + other.counts,
            np.fmin(self.low, other.low),
            np.fmax(self.high, other.high),
        )


@in_double
@with_any_agents
def distance_distribution(
    data: Data, *, bins: int = 200, r_max: float | None = None, cutoff: float | None = None
) -> DistanceDistribution:
    """The distribution ρ_kl of distances, over every snapshot of every run.

    Args:
        data: Trajectories, or batches of them as `fit` takes.
        bins: How many equal bins.
        r_max: The last edge; larger distances are not counted. The default is the
            largest distance, which takes a second pass to find.
        cutoff: Count only the pairs closer than this.
    """
    bins = checks.whole_number("bins", bins, 1, 10**7)
    r_max = None if r_max is None else checks.positive("r_max", r_max)
    source = Source(data)
    return survey(source, geometry_of(source.first, cutoff=cutoff), bins, r_max)


def survey(
    source: Source, geometry: Geometry, bins: int = BINS, r_max: float | None = None
) -> DistanceDistribution:
    def over_source(r_max: float) -> DistanceDistribution:
        return source.total(
            lambda batch: histogram(batch.xs, geometry, len(batch.type_names), bins, r_max)
        )

    r_max = r_max or geometry.cutoff
    if r_max is None:
        r_max = float(np.nan_to_num(over_source(1.0).high).max()) or 1.0
    return over_source(r_max)


def histogram(
    xs: Any, geometry: Geometry, types: int, bins: int, r_max: float
) -> DistanceDistribution:
    counts = np.zeros((types, types, bins))
    low, high = np.full((2, types, types), np.nan)
    for part in over_pairs(_binned, (np.float64(r_max), bins), xs, geometry):
        for (k, l), (found, least, most) in part.items():
            if np.isfinite(least):
                counts[k, l] += found
                low[k, l], high[k, l] = np.fmin(low[k, l], least), np.fmax(high[k, l], most)
    return DistanceDistribution(np.linspace(0, r_max, bins + 1), counts, low, high)


def _binned(args: tuple[Array, int], k: int, l: int, pairs: Pairs) -> tuple[Array, ...]:
    r_max, bins = args
    r, live = pairs.r.ravel(), pairs.weight.ravel() > 0
    place = jnp.minimum(r * (bins / r_max), bins - 1).astype(np.int32)
    place = jnp.where(live & (r <= r_max), place, bins)
    counts = jnp.zeros(bins + 1, np.int32).at[place].add(1, mode="promise_in_bounds")
    return counts[:bins], jnp.where(live, r, jnp.inf).min(), r.max()


def over_pairs(
    function: Callable[[Any, int, int, Pairs], Any], args: Any, xs: Any, geometry: Geometry
) -> Iterator[dict[tuple[int, int], Any]]:
    """`function(args, k, l, pairs)` for every pair of types, a piece of `xs` at a time."""
    snapshots = np.asarray(xs).reshape(-1, *xs.shape[-2:])
    size = 8 * geometry.frames_at_once() if geometry.frames_at_once() > 1 else 1
    receivers = max(len(geometry.members(k)) for k in set(geometry.codes))
    tile = min(receivers, 64 * max(geometry.tile(k) for k in set(geometry.codes)))

    def pieces() -> Iterator[tuple[np.ndarray, Frame, int]]:
        for start in range(0, len(snapshots), size):
            chunk = pad(snapshots[start : start + size].astype(float), size, np.nan)
            # Once for all the tiles, or filling the cells would cost N² in the end.
            frames = _frames(geometry, chunk)
            yield from ((chunk, frames, first) for first in range(0, receivers, tile))

    def run(piece: tuple[np.ndarray, Frame, int]) -> dict[tuple[int, int], Any]:
        chunk, frames, first = piece
        while True:
            found, overflow = _on_piece(function, args, frames, np.int32(first), tile)
            if not overflow:
                return jax.tree.map(np.asarray, found)
            frames = _frames(frames.geometry.widened(), chunk)

    return in_threads(run, pieces())


@functools.partial(jax.jit, static_argnums=0)
def _frames(geometry: Geometry, xs: Float[Array, "S N d"]) -> Frame:
    return jax.vmap(lambda x: Frame(geometry, x))(xs)


@eqx.filter_jit
def _on_piece(
    function: Any, args: Any, frames: Frame, first: Any, tile: int
) -> tuple[dict[tuple[int, int], Any], Array]:
    geometry = frames.geometry
    found, overflow = {}, jnp.zeros((), bool)
    for k, l in itertools.product(range(max(geometry.codes) + 1), repeat=2):
        if geometry.has_pairs(k, l):
            agents = len(geometry.members(k))
            ranks = first + jnp.arange(min(tile, agents), dtype=np.int32)
            one = jax.vmap(lambda frame, i, k=k, l=l: frame.pairs(k, i, l), (None, 0))
            pairs = jax.vmap(one, (0, None))(frames, jnp.minimum(ranks, agents - 1))
            real = (ranks < agents)[None, :, None]
            pairs = pairs._replace(weight=jnp.where(real, pairs.weight, 0))
            found[k, l] = function(args, k, l, pairs)
            overflow |= pairs.overflow.any()
    return found, overflow
