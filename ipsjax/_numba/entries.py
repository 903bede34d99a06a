"""The entries of some snapshots' rows: what `assembly.features` makes, as flat lists."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._model.geometry import Geometry
from .._model.terms.base import Form
from .._runtime.precision import is_known
from .loops.curves import Curves, evaluate
from .loops.lanes import LANES
from .loops.pairs import Pairs, Space, pairs_within
from .loops.sums import Entries


class Part(NamedTuple):
    """One part of a term, with its bases and their columns."""

    form: Form
    number: int
    curves: Curves


class Scene(NamedTuple):
    """Some snapshots, in which agent i of snapshot s has the number s·N + i."""

    space: Space
    x: Float[np.ndarray, "S N d"]
    v: Float[np.ndarray, "d S*N"] | None
    seen: Bool[np.ndarray, "S N"]
    types: Int[np.ndarray, " S*N"]
    shares: Float[np.ndarray, "S N"]
    """1 / N_k, for the type k of each agent."""
    normalize: bool

    @staticmethod
    def of(
        geometry: Geometry,
        codes: Int[np.ndarray, " N"],
        x: Float[np.ndarray, "S N d"],
        v: Float[np.ndarray, "S N d"] | None,
    ) -> "Scene":
        x, seen = np.ascontiguousarray(x, float), is_known(x)
        if v is not None:
            seen &= is_known(v)
            v = np.ascontiguousarray(v.reshape(-1, x.shape[2]).T, float)
        counts = seen.astype(float) @ np.eye(codes.max() + 1)[codes]
        shares = (1 / np.maximum(counts, 1)).take(codes, 1)
        types = np.tile(codes.astype(np.uint32), len(x))
        space = Space.of(geometry, x.shape[2])
        return Scene(space, x, v, seen, types, shares, geometry.normalize is True)

    def pairs(self) -> Iterator[Pairs]:
        return pairs_within(self.space, self.x, self.seen)


def entries_in(scene: Scene, parts: Sequence[Part]) -> Iterator[Entries]:
    """In batches, each of which may overwrite the one before."""
    of_pairs = [part for part in parts if part.form in ("offset", "relative velocity")]
    shares = scene.shares.ravel() if scene.normalize else np.ones(scene.shares.size)
    opposite = -shares
    for first, second, offsets, distances in scene.pairs() if of_pairs else ():
        for form, _, curves in of_pairs:
            vectors = tuple(offsets)
            if form == "relative velocity" and scene.v is not None:
                vectors = tuple(v.take(second) - v.take(first) for v in scene.v)
            found = _evaluated(curves, scene, first, second, distances)
            yield Entries(first, second, *found, vectors, shares)
            if len(curves.basis_of) > 1:
                found = _evaluated(curves, scene, second, first, distances)
            yield Entries(second, first, *found, vectors, opposite)
    yield from (_of_agents(scene, part) for part in parts if part.form in ("velocity", "axes"))


def _of_agents(scene: Scene, part: Part) -> Entries:
    agents = np.flatnonzero(scene.seen).astype(np.uint32)
    if part.form == "velocity" and scene.v is not None:
        vectors = scene.v.take(agents, 1)
    else:
        vectors = np.eye(scene.x.shape[2])[:, [part.number]].repeat(len(agents), 1)
    lengths = np.sqrt(np.sum(vectors**2, 0))
    found = _evaluated(part.curves, scene, agents, agents, lengths)
    return Entries(agents, agents, *found, tuple(vectors), np.ones(scene.seen.size))


def _evaluated(
    curves: Curves,
    scene: Scene,
    receivers: Int[np.ndarray, " n"],
    senders: Int[np.ndarray, " n"],
    arguments: Float[np.ndarray, " n"],
) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, "n 4"]]:
    firsts, values = np.empty(len(arguments), np.int32), np.empty((len(arguments), LANES))
    evaluate(*curves, scene.types, receivers, senders, arguments, firsts, values)
    return firsts, values
