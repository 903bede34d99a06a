"""A law's rates, and the histogram of distances, over many snapshots."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from .._model.bases.base import BasisKernel, pieces_in
from .._model.frame import Labels, Snapshot
from .._model.geometry import Geometry
from .._model.systems import AbstractSystem, acting_terms
from .._model.terms.base import form_of
from .._runtime.batching import even_size, in_threads
from .entries import Part, Scene, entries_in
from .loops.curves import Curves
from .loops.lanes import LANES
from .loops.pairs import count_distances
from .loops.sums import add_to_rates

_T = TypeVar("_T")

# Pairs that one thread takes at a time: about a millisecond's work.
_PAIRS = 2**18


def _over_scenes(
    function: Callable[[Scene], _T], geometry: Geometry, snapshots: Snapshot
) -> Iterator[_T]:
    codes, pooled = np.array(geometry.codes), geometry.pooled()
    x, v = (
        None if a is None else np.asarray(a).reshape(-1, *a.shape[-2:])
        for a in (snapshots.x, snapshots.v)
    )
    assert x is not None
    size = even_size(max(1, len(x)), 2 * _PAIRS // (len(codes) * (pooled.width(0, 0) + 1)))

    def of(start: int) -> _T:
        span = slice(start, start + size)
        return function(Scene.of(geometry, codes, x[span], None if v is None else v[span]))

    return in_threads(of, range(0, len(x), size), threads=1 if size >= len(x) else None)


def rates_of(
    system: AbstractSystem, geometry: Geometry, d: int
) -> Callable[[Snapshot], Float[np.ndarray, "*S N d"]]:
    """`responses`, for a system that `has_plain_forces`."""
    types, parts = len(system.kernels), []
    coefficients, size = [], 0
    uniform = np.zeros((types, d))
    for term in acting_terms(system):
        bases = {}
        for k, l in itertools.product(range(types), repeat=2):
            function = term.function_for(k, l)
            if isinstance(function, BasisKernel) and (pieces := pieces_in(function)):
                bases[k, l] = pieces, size
                coefficients += [np.asarray(function.coefficients, float), np.zeros(LANES)]
                size += function.basis.size + LANES
            elif function is not None and k == l:
                uniform[k] += np.asarray(function())
        if bases and (form := form_of(term)):
            parts.append(Part(form, 0, Curves.of(bases, types)))
    joined = np.concatenate([*coefficients, []])

    def of(scene: Scene) -> Float[np.ndarray, "S*N d"]:
        rates = uniform.take(scene.types, 0) * scene.seen.reshape(-1, 1)
        for entries in entries_in(scene, parts):
            add_to_rates(*entries, joined, rates)
        return rates

    return lambda at: np.concatenate([*_over_scenes(of, geometry, at)]).reshape(at.x.shape)


Counted = tuple[
    Float[np.ndarray, "K K *bins"], Float[np.ndarray, "K K 1"], Float[np.ndarray, "K K 1"]
]


def distances_of(
    geometry: Geometry,
    labels: Labels,
    snapshots: Snapshot,
    edges: Float[np.ndarray, " bins+1"] | None,
) -> Counted:
    """The fields of a `Tally` of the distances."""
    shape = (len(labels.every),) * 2
    # With no edges, nothing lies between the ends.
    ends = (-2.0, -1.0) if edges is None else (float(edges[0]), float(edges[-1]))
    bins = 1 if edges is None else len(edges) - 1

    def of(scene: Scene) -> Counted:
        found = np.zeros((*shape, bins), int), np.full(shape, np.inf), np.full(shape, -np.inf)
        for first, second, _, distances in scene.pairs():
            count_distances(first, second, distances, scene.types, ends, *found)
        return found

    def joined(a: Counted, b: Counted) -> Counted:
        return a[0] + b[0], np.minimum(a[1], b[1]), np.maximum(a[2], b[2])

    geometry = dataclasses.replace(geometry, codes=tuple(labels.types.tolist()))
    once = functools.reduce(joined, _over_scenes(of, geometry, snapshots))
    counts, low, high = joined(once, (once[0].swapaxes(0, 1), once[1].T, once[2].T))
    low, high = (np.where(np.isfinite(a), a, np.nan)[..., None] for a in (low, high))
    return (counts[..., 0] if edges is None else counts).astype(float), low, high
