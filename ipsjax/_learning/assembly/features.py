"""One agent's row of the design matrix, kept as the few entries that are not zero."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._model.geometry import Frame, Geometry, norm
from ..layout import ALIGNMENT, DRIFT, PROPULSION, Term


class Entries(NamedTuple):
    """Entry e adds `values[a, e] * vector[:, e]` to column `first[e] + a`."""

    first: Int[Array, "*B n"]
    values: Float[Array, "*B width n"]
    vector: Float[Array, "*B d n"]
    live: Bool[Array, "*B n"]


def entry_count(terms: tuple[Term, ...], geometry: Geometry) -> int:
    single = {DRIFT: None, PROPULSION: 1}
    return sum(
        (single[t.key.kind] or t.size)
        if t.key.kind in single
        else geometry.width(t.key.k, t.key.l)
        for t in terms
    )


def agent_entries(
    terms: tuple[Term, ...], frame: Frame, rank: Int[Array, ""]
) -> tuple[Entries, Bool[Array, ""]]:
    """The entries of the terms' receiver number `rank`, and an overflow flag."""
    k, dtype = terms[0].key.k, frame.x.dtype
    width = max(term.width for term in terms)
    senders = {t.key.l for t in terms if t.key.kind not in (DRIFT, PROPULSION)}
    pairs = {l: frame.pairs(k, rank, l) for l in sorted(senders)}
    parts, offset = [], 0
    for term in terms:
        if term.basis is None:
            first = jnp.arange(term.size, dtype=np.int32)
            values, vector = jnp.ones((1, term.size), dtype), jnp.eye(term.size, dtype=dtype)
            live = jnp.ones(term.size, bool)
        elif term.key.kind == PROPULSION:
            assert frame.v is not None
            vector, live = frame.v[:, frame.agent(k, rank)][:, None], jnp.ones(1, bool)
            first, values = term.basis.local(norm(vector))
        else:
            near = pairs[term.key.l]
            first, values = term.basis.local(near.r)
            vector, live = near.delta, near.weight > 0
            if term.key.kind == ALIGNMENT:
                vector = frame.relative_velocity(k, rank, near)
            vector = vector * near.weight[None]
        values = jnp.pad(values, ((0, width - term.width), (0, 0)))
        parts.append(Entries(first + offset, values, vector, live))
        offset += term.size
    overflow = jnp.array([near.overflow for near in pairs.values()], bool).any()
    return Entries(*(jnp.concatenate(p, -1) for p in zip(*parts, strict=True))), overflow
