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
from .features import Entries, cell_starts, entries_of, entry_count
from .strategies import add_by_product, add_by_scatter, add_windows, design_matrix, fold_table

# Overlapping cells make a table larger than its matrix: 128 MB at this side.
_LARGEST_TABLE = 4096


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
    pairs: Float[AnyArray, "*G terms"] | None = None


class Task(eqx.Module):
    """All that is the same for every chunk of one receiving type."""

    terms: tuple[Term, ...]
    modes: Float[AnyArray, "modes W"] | None
    """Test functions over a window, for a weak form."""
    geometry: Geometry = eqx.field(static=True)
    strategy: str = eqx.field(static=True)
    tile: int = eqx.field(static=True)
    with_gram: bool = eqx.field(static=True)
    fold: bool = eqx.field(static=True)
    """If not, the solver does it, where it fuses with the steps that follow."""

    @property
    def width(self) -> int:
        return max(term.width for term in self.terms)

    def zeros(self, dtype: Any, *lead: int) -> Sums:
        """Sums to add chunks to. Until `finish`, `half` may be a table of blocks."""
        p, cells = (sum(t.size for t in self.terms) + self.width - 1, len(cell_starts(self.terms)))
        tabled = self.strategy == "scatter" and cells * self.width <= max(p, _LARGEST_TABLE)
        half = (cells, cells, self.width**2) if tabled else (p, p)
        shapes = [half, (p,), (), (), (), ()] + [(p, p), (p,), (len(self.terms),)] * self.with_gram
        return Sums(*(jnp.zeros(lead + shape, dtype) for shape in shapes))

    def finish(self, sums: Sums, sharded: bool) -> Sums:
        sums = jax.tree.map(lambda a: a.sum(0), sums) if sharded else sums
        return folded(self.terms, sums) if self.fold else sums


def folded(terms: tuple[Term, ...], sums: Sums) -> Sums:
    """With `half` as a matrix, if it was a table of blocks."""
    if sums.half.ndim == sums.rhs.ndim + 1:
        return sums
    return sums._replace(half=fold_table(jnp.asarray(sums.half), cell_starts(terms), len(sums.rhs)))


def add_chunk(task: Task, sums: Sums, rows: Rows) -> Sums:
    """`rows` holds windows, (S, W, ...); each is one snapshot unless there are modes."""
    k = task.terms[0].key.k
    members, starts = task.geometry.members(k), jnp.asarray(cell_starts(task.terms))
    rows = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), rows)
    frames = jax.vmap(lambda x, v: Frame(task.geometry, x, v))(rows.xs, rows.vs)
    usable = frames.seen & ~jnp.isnan(rows.target).any(-1)
    weight = jnp.where(usable, 1 if rows.weight is None else like(rows.weight, rows.xs), 0)
    weight = jax.lax.stop_gradient(like(weight, rows.xs) * frames.shares[k][:, None])
    target = jnp.where(usable[..., None], like(rows.target, rows.xs), 0)

    def add_tile(sums: Sums, ranks: Array) -> tuple[Sums, None]:
        real, ranks = ranks >= 0, jnp.maximum(ranks, 0)
        agents = jnp.asarray(members, np.int32)[ranks]
        entries, overflow = entries_of(task.terms, frames, ranks)
        w = jnp.where(real[None], weight[:, agents], 0)
        root = jnp.sqrt(w)[..., None]
        whole = rest = target[:, agents] * root
        if rows.baseline is not None:
            rest = whole - jnp.where(root > 0, like(rows.baseline, whole)[:, agents], 0) * root
        if task.with_gram:
            sums = _add_gram(task, sums, entries, w.ravel() > 0)
        entries = entries._replace(vector=entries.vector * root.reshape(1, 1, -1))
        if task.strategy == "scatter":
            flat = rest.reshape(-1, rest.shape[-1])
            half, rhs = add_by_scatter(sums.half, sums.rhs, entries, starts, flat)
        else:
            design = design_matrix(entries, starts, len(sums.rhs))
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
            overflows=sums.overflows + like(overflow, rhs),
        ), None

    ranks = jnp.arange(len(members), dtype=np.int32)
    if len(members) <= task.tile:
        return add_tile(sums, ranks)[0]
    tiles = chunked(ranks, even_size(len(members), task.tile), -1)
    return jax.lax.scan(add_tile, sums, tiles)[0]


def _tested(modes: Float[Array, "modes W"], array: Array, snapshots: int) -> Array:
    windows = array.reshape(snapshots // modes.shape[1], modes.shape[1], -1)
    return jnp.einsum("mw,swx->smx", modes, windows, precision=HIGHEST)


def _add_gram(task: Task, sums: Sums, entries: Entries, used: Array) -> Sums:
    assert sums.gram is not None and sums.visits is not None and sums.pairs is not None
    values, live = jnp.moveaxis(entries.values, 0, -1), (entries.share > 0) & used[None]
    # ρ counts every pair alike, so the factor 1 / N_l is taken out again.
    square = dot(entries.vector, entries.vector) / jnp.where(live, entries.share, 1) ** 2
    blocks = (jnp.where(live, square, 0)[..., None] * values)[..., None] * values[..., None, :]
    ends = np.cumsum([entry_count((term,), task.geometry) for term in task.terms])
    pairs = jnp.stack([part.sum() for part in jnp.split(live, ends[:-1])])
    first = jnp.asarray(cell_starts(task.terms))[entries.cell]
    return sums._replace(
        gram=add_windows(sums.gram, [first] * 2, blocks),
        visits=add_windows(sums.visits, [first], live[..., None] & (values != 0)),
        pairs=sums.pairs + like(pairs, values),
    )
