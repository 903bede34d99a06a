"""Adding one chunk of snapshots to one receiving type's sums."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.geometry import Frame, Geometry, dot
from ..._runtime.batching import chunked, even_size
from ..._runtime.precision import HIGHEST, AnyArray, like
from ..layout import Term
from ..rows import Rows
from .features import Entries, agent_entries
from .strategies import add_by_product, add_by_scatter, add_windows, design_matrix


class Sums(NamedTuple):
    """One receiving type's sums over rows. They add across chunks, runs and hosts.

    The last `width − 1` columns are spare, so that no entry's window leaves the array.
    """

    half: Float[AnyArray, "*G p p"]
    """H, where the normal matrix is H + Hᵀ."""
    rhs: Float[AnyArray, "*G p"]
    square: Float[AnyArray, " *G"]
    """Of the targets, less the baseline."""
    total: Float[AnyArray, " *G"]
    """Of the targets as they came."""
    snapshots: Float[AnyArray, " *G"]
    """The sum of the row weights, each over N_k."""
    overflows: Float[AnyArray, " *G"]
    gram: Float[AnyArray, "*G p p"] | None = None
    """Each entry's product with itself alone, for the coercivity constant."""
    visits: Float[AnyArray, "*G p"] | None = None


class Task(eqx.Module):
    """All that is the same for every chunk of one receiving type."""

    terms: tuple[Term, ...]
    modes: Float[AnyArray, "modes W"] | None
    """Test functions over a window, for a weak form."""
    geometry: Geometry = eqx.field(static=True)
    strategy: str = eqx.field(static=True)
    tile: int = eqx.field(static=True)
    with_gram: bool = eqx.field(static=True)

    def zeros(self, dtype: Any, *lead: int) -> Sums:
        p = sum(t.size for t in self.terms) + max(t.width for t in self.terms) - 1
        shapes = [(p, p), (p,), (), (), (), ()] + [(p, p), (p,)] * self.with_gram
        return Sums(*(jnp.zeros(lead + shape, dtype) for shape in shapes))


def add_chunk(task: Task, sums: Sums, rows: Rows) -> Sums:
    """`rows` holds windows, (S, W, ...); each is one snapshot unless there are modes."""
    k = task.terms[0].key.k
    members = task.geometry.members(k)
    rows = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), rows)
    frames = jax.vmap(lambda x, v: Frame(task.geometry, x, v))(rows.xs, rows.vs)
    usable = frames.seen & ~jnp.isnan(rows.target).any(-1)
    weight = jnp.where(usable, 1 if rows.weight is None else like(rows.weight, rows.xs), 0)
    weight = jax.lax.stop_gradient(like(weight, rows.xs) * frames.shares[k][:, None])
    target = jnp.where(usable[..., None], like(rows.target, rows.xs), 0)

    def add_tile(sums: Sums, ranks: Array) -> tuple[Sums, None]:
        real, ranks = ranks >= 0, jnp.maximum(ranks, 0)
        agents = jnp.asarray(members, np.int32)[ranks]
        entries, overflow = jax.vmap(
            lambda frame: jax.vmap(lambda i: agent_entries(task.terms, frame, i))(ranks)
        )(frames)
        w = jnp.where(real[None], weight[:, agents], 0)
        root = jnp.sqrt(w)[..., None]
        whole = rest = target[:, agents] * root
        if rows.baseline is not None:
            rest = whole - like(rows.baseline, whole)[:, agents] * root
        entries = entries._replace(live=entries.live & (root > 0))
        if task.with_gram:
            sums = _add_gram(sums, entries)
        entries = entries._replace(vector=entries.vector * root[..., None])
        entries = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), entries)
        if task.strategy == "scatter":
            flat = rest.reshape(-1, rest.shape[-1])
            half, rhs = add_by_scatter(sums.half, sums.rhs, entries, flat)
        else:
            design = design_matrix(entries, len(sums.rhs))
            if task.modes is not None:
                design, whole, rest = (
                    _tested(like(task.modes, a), a, len(w)) for a in (design, whole, rest)
                )
            half, rhs = add_by_product(sums.half, sums.rhs, design, rest)
        return sums._replace(
            half=half,
            rhs=rhs,
            square=sums.square + like(jnp.sum(rest**2), rhs),
            total=sums.total + like(jnp.sum(whole**2), rhs),
            snapshots=sums.snapshots + like(w.sum(), rhs),
            overflows=sums.overflows + like(overflow.any(), rhs),
        ), None

    ranks = jnp.arange(len(members), dtype=np.int32)
    if len(members) <= task.tile:
        return add_tile(sums, ranks)[0]
    tiles = chunked(ranks, even_size(len(members), task.tile), -1)
    return jax.lax.scan(add_tile, sums, tiles)[0]


def _tested(modes: Float[Array, "modes W"], array: Array, snapshots: int) -> Array:
    windows = array.reshape(snapshots // modes.shape[1], modes.shape[1], -1)
    return jnp.einsum("mw,swx->smx", modes, windows, precision=HIGHEST)


def _add_gram(sums: Sums, entries: Entries) -> Sums:
    assert sums.gram is not None and sums.visits is not None
    values = jnp.swapaxes(entries.values, -1, -2)
    vector = jnp.moveaxis(entries.vector, -2, 0)
    square = jnp.where(entries.live, dot(vector, vector), 0)
    blocks = (square[..., None] * values)[..., None] * values[..., None, :]
    touched = entries.live[..., None] & (values != 0)
    return sums._replace(
        gram=add_windows(sums.gram, [entries.first] * 2, blocks),
        visits=add_windows(sums.visits, [entries.first], touched),
    )
