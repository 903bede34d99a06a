"""The distribution of distances ρ, for each pair of types."""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._model.frame import Labels, Snapshot
from .._model.geometry import Geometry
from .._model.recorded_space import box_attributes, geometry_of
from .._model.terms.distance import Distance
from .._model.trajectories import Trajectories, times_by_run
from .._model.weights.base import AbstractWeight
from .._runtime import checks
from .._runtime.meshes import on_any_mesh
from .._runtime.precision import AnyArray, in_double, is_eager, is_traced, namespace
from .sources import Data, Source, one_batch, with_any_agents
from .tallies import Tally, tally, traced_tally

# Fine enough to place knots by, and to weigh a kernel's error by.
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

    edges: Float[AnyArray, " bins+1"]
    counts: Float[AnyArray, "K K bins"]
    low: Float[AnyArray, "K K"]
    high: Float[AnyArray, "K K"]

    @property
    def centres(self) -> Float[AnyArray, " bins"]:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def density(self) -> Float[AnyArray, "K K bins"]:
        """ρ_kl, which integrates to 1; 0 for a pair that never occurs."""
        return self.counts / self.counts.sum(-1, keepdims=True).clip(1) / self.edges[1]

    def __add__(self, other: "DistanceDistribution") -> "DistanceDistribution":
        same_edges = is_traced(self.edges, other.edges) or _last(self.edges) == _last(other.edges)
        if self.counts.shape != other.counts.shape or not same_edges:
            raise ValueError("Distributions add only with the same types, `r_max` and `bins`.")
        xp = namespace(self, other)
        return DistanceDistribution(
            self.edges,
            self.counts + other.counts,
            xp.fmin(self.low, other.low),
            xp.fmax(self.high, other.high),
        )


def _last(edges: Float[AnyArray, " bins+1"]) -> float:
    return np.asarray(edges)[-1]


@on_any_mesh
@in_double
@with_any_agents
def distance_distribution(
    data: Data,
    *,
    bins: int = 200,
    r_max: float | None = None,
    cutoff: float | None = None,
    nearest: int | None = None,
) -> DistanceDistribution:
    """The distribution ρ_kl of distances, over every snapshot of every run.

    It works under `jit`, `vmap` and `grad`. A count moves in steps, so its derivative is 0:
    to differentiate an error in the positions, give `kernel_error` the trajectories.

    Args:
        data: Trajectories, or batches of them as `fit` takes.
        bins: How many equal bins.
        r_max: The last edge; larger distances are not counted. The default is the
            largest distance, which takes a second pass to find.
        cutoff: Count only the pairs closer than this.
        nearest: Count only so many of each agent's nearest neighbours.
    """
    bins = checks.whole_number("bins", bins, 1, 10**7)
    if r_max is not None and not is_traced(r_max):
        r_max = checks.positive("r_max", r_max)
    if not is_eager():
        whole = one_batch(data)
        return _traced(whole, geometry_of(whole, cutoff=cutoff, nearest=nearest), bins, r_max)
    source = Source(data)
    geometry = geometry_of(source.first, cutoff=cutoff, nearest=nearest)
    return distances_in(source, geometry, bins=bins, r_max=r_max)


def _traced(
    data: Trajectories, geometry: Geometry, bins: int, r_max: float | None
) -> DistanceDistribution:
    labels = Labels.of(geometry.codes, len(data.type_names))
    of = functools.partial(traced_tally, Distance(), geometry, labels, positions_of(data))
    last: AnyArray = geometry.cutoff if r_max is None else r_max
    if last is None:
        largest = jnp.nan_to_num(of(None).high).max()
        last = jnp.where(largest > 0, largest, 1)
    edges = namespace(last).linspace(0, last, bins + 1)
    return as_distribution(edges, of(edges))


def positions_of(data: Trajectories) -> Snapshot:
    return Snapshot(times_by_run(data), data.xs, None, box_attributes(data) or None)


def distances_in(
    source: Source,
    geometry: Geometry,
    weights: Sequence[AbstractWeight] = (),
    snapshots_of: Callable[[Trajectories], Snapshot] = positions_of,
    *,
    bins: int = BINS,
    r_max: float | None = None,
) -> DistanceDistribution:
    """Of neighbours. `snapshots_of` must give whatever `weights` read."""
    labels = Labels.of(geometry.codes, len(source.first.type_names))

    def over_source(edges: list[np.ndarray] | None, extremes: bool) -> Tally:
        def of(piece: Trajectories) -> Tally:
            return tally(
                Distance(), weights, geometry, labels, snapshots_of(piece), edges, extremes
            )

        return source.total(of, Tally.joined)

    if r_max := r_max or geometry.cutoff:
        edges = np.linspace(0, r_max, bins + 1)
        return as_distribution(edges, over_source([edges], True))
    ends = over_source(None, True)
    edges = np.linspace(0, float(np.nan_to_num(ends.high).max()) or 1.0, bins + 1)
    return as_distribution(edges, ends._replace(counts=over_source([edges], False).counts))


def as_distribution(edges: Float[AnyArray, " bins+1"], found: Tally) -> DistanceDistribution:
    return DistanceDistribution(edges, found.counts, found.low[..., 0], found.high[..., 0])
