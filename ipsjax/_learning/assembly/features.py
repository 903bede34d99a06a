"""One agent's row of the design matrix, kept as the few entries that are not zero."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._model.geometry import Frame, Geometry, norm
from ..layout import ALIGNMENT, DRIFT, PROPULSION, Term


class Entries(NamedTuple):
    """Entry e adds `values[a, e] * vector[:, e]` to column `cell_starts[cell[e]] + a`.

    Rows lie along the axis B.
    """

    cell: Int[Array, "n *B"]
    values: Float[Array, "width n *B"]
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


class _Arguments(NamedTuple):
    """What one term's basis is evaluated at, and what it then multiplies."""

    r: Float[Array, "n *B"]
    vector: Float[Array, "d n *B"]
    share: Float[Array, "n *B"]


def _arguments(
    terms: tuple[Term, ...], frame: Frame, rank: Int[Array, ""]
) -> tuple[list[_Arguments], Bool[Array, ""]]:
    """Those of the terms' receiver number `rank`, and an overflow flag."""
    k, dtype = terms[0].key.k, frame.x.dtype
    senders = {t.key.l for t in terms if t.key.kind not in (DRIFT, PROPULSION)}
    pairs = {l: frame.pairs(k, rank, l) for l in sorted(senders)}

    def of(term: Term) -> _Arguments:
        if term.key.kind == DRIFT:
            ones = jnp.ones(term.size, dtype)
            return _Arguments(ones, jnp.diag(ones), ones)
        if term.key.kind == PROPULSION:
            assert frame.v is not None
            vector = frame.v[:, frame.agent(k, rank)][:, None]
            return _Arguments(norm(vector), vector, jnp.ones(1, dtype))
        near = pairs[term.key.l]
        aligning = term.key.kind == ALIGNMENT
        vector = frame.relative_velocity(k, rank, near) if aligning else near.delta
        return _Arguments(near.r, vector * near.weight[None], near.weight)

    return list(map(of, terms)), jnp.array([near.overflow for near in pairs.values()], bool).any()


def entries_of(
    terms: tuple[Term, ...], frames: Frame, ranks: Int[Array, " T"]
) -> tuple[Entries, Bool[Array, ""]]:
    """The entries of some receivers in some frames, with B = (frames, receivers)."""
    one = jax.vmap(functools.partial(_arguments, terms), (None, 0), -1)
    found, overflow = jax.vmap(one, (0, None), -2)(frames, ranks)
    width, parts, cells = max(term.width for term in terms), [], 0
    for term, arguments in zip(terms, found, strict=True):
        r, vector, share = (jax.lax.collapse(a, -2) for a in arguments)
        if term.basis is None:
            first, values = jax.lax.broadcasted_iota(np.int32, r.shape, 0), r[None]
        else:
            first, values = term.basis.local(r)
        values = jnp.pad(values, ((0, width - term.width), (0, 0), (0, 0)))
        parts.append((cells + jax.lax.div(first, np.int32(term.stride)), values, vector, share))
        cells += len(cell_starts((term,)))
    return Entries(*(jnp.concatenate(p, -2) for p in zip(*parts, strict=True))), overflow.any()
