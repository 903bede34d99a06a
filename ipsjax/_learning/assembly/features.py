"""One agent's row of the design matrix, kept as the few entries that are not zero."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._model.geometry import Frame, Geometry, norm
from ..layout import ALIGNMENT, DRIFT, PROPULSION, Term


class Entries(NamedTuple):
    """Entry e adds `values[e, a] * vector[:, e]` to column `first[e] + a`.

    `cell` numbers the possible values of `first`. Rows lie along the axis B.
    """

    first: Int[Array, "n *B"]
    cell: Int[Array, "n *B"]
    values: Float[Array, "n *B width"]
    vector: Float[Array, "d n *B"]
    share: Float[Array, "n *B"]
    """The factor 1 / N_l, which `vector` includes; 0 for a pair that is not there."""


def cell_starts(terms: tuple[Term, ...]) -> Int[np.ndarray, " cells"]:
    """The first column of each cell."""
    offsets = np.cumsum([0] + [term.size for term in terms])
    return np.concatenate(
        [
            offset + np.arange(0, term.size - term.width + 1, term.stride)
            for offset, term in zip(offsets, terms, strict=False)
        ]
    ).astype(np.int32)


def entry_count(terms: tuple[Term, ...], geometry: Geometry) -> int:
    def count(term: Term) -> int:
        if term.key.kind in (DRIFT, PROPULSION):
            return term.size if term.key.kind == DRIFT else 1
        return geometry.width(term.key.k, term.key.l)

    return sum(map(count, terms))


def agent_entries(
    terms: tuple[Term, ...], frame: Frame, rank: Int[Array, ""]
) -> tuple[Entries, Bool[Array, ""]]:
    """The entries of the terms' receiver number `rank`, and an overflow flag."""
    k, dtype = terms[0].key.k, frame.x.dtype
    width = max(term.width for term in terms)
    senders = {t.key.l for t in terms if t.key.kind not in (DRIFT, PROPULSION)}
    pairs = {l: frame.pairs(k, rank, l) for l in sorted(senders)}
    parts, offset, cells = [], 0, 0
    for term in terms:
        if term.basis is None:
            first = jnp.arange(term.size, dtype=np.int32)
            values, vector = (jnp.ones((1, term.size), dtype), jnp.eye(term.size, dtype=dtype))
            share = values[0]
        elif term.key.kind == PROPULSION:
            assert frame.v is not None
            vector, share = frame.v[:, frame.agent(k, rank)][:, None], jnp.ones(1, dtype)
            first, values = term.basis.local(norm(vector))
        else:
            near = pairs[term.key.l]
            first, values = term.basis.local(near.r)
            vector, share = near.delta, near.weight
            if term.key.kind == ALIGNMENT:
                vector = frame.relative_velocity(k, rank, near)
            vector = vector * near.weight[None]
        values = jnp.pad(values, ((0, width - term.width), (0, 0)))
        cell = jax.lax.div(first, np.int32(term.stride))
        parts.append((first + offset, cell + cells, values, vector, share))
        offset, cells = offset + term.size, cells + len(cell_starts((term,)))
    overflow = jnp.array([near.overflow for near in pairs.values()], bool).any()
    entries = Entries(*(jnp.concatenate(p, -1) for p in zip(*parts, strict=True)))
    return entries._replace(values=entries.values.T), overflow


def entries_of(
    terms: tuple[Term, ...], frames: Frame, ranks: Int[Array, " T"]
) -> tuple[Entries, Bool[Array, ""]]:
    """The entries of some receivers in some frames, with B = (frames, receivers)."""
    axes: Any = (Entries(1, 1, 1, 2, 1), 0)  # type: ignore[arg-type]
    one = jax.vmap(lambda frame, rank: agent_entries(terms, frame, rank), (None, 0), axes)
    entries, overflow = jax.vmap(one, (0, None), axes)(frames, ranks)
    merged = jax.tree.map(lambda a, b: jax.lax.collapse(a, b, b + 2), entries, axes[0])
    return merged, overflow.any()
