"""Adding one chunk of snapshots to one receiving type's sums."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, Float, Int

from ..._model.bases.base import Basis
from ..._model.frame import Frame, Labels
from ..._model.geometry import Geometry, dot
from ..._runtime.precision import HIGHEST, AnyArray, like
from ..rows import Rows
from .features import Entries, Features, cell_owners, cell_starts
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
    pairs: Float[AnyArray, "*G slots"] | None = None


class Receivers(NamedTuple):
    """The agents of one type, in tiles. The shapes do not depend on who they are."""

    type: Int[AnyArray, ""]
    tiles: Int[AnyArray, "most tile"]
    """Padded with -1."""
    used: Int[AnyArray, ""] | int
    """The tiles in use. A plain number is static, and lets the loop be differentiated."""


class Task(eqx.Module):
    """All that is the same for every chunk of one receiving type."""

    features: Features
    labels: Labels
    receivers: Receivers
    modes: Float[AnyArray, "modes W"] | None
    """Test functions over a window, for a weak form."""
    geometry: Geometry = eqx.field(static=True)
    """Pooled."""
    strategy: str = eqx.field(static=True)
    with_gram: bool = eqx.field(static=True)
    fold: bool = eqx.field(static=True)
    """If not, the solver does it, where it fuses with the steps that follow."""

    def zeros(self, dtype: DTypeLike, *lead: int) -> Sums:
        """Sums to add chunks to. Until `finish`, `half` may be a table of blocks."""
        bases, width = self.features.bases, self.features.width
        p = self.features.size + width - 1
        cells = len(cell_starts(bases))
        half = (cells, cells, width**2) if is_tabled(self.features, self.strategy) else (p, p)
        shapes = [half, (p,), (), (), (), ()] + [(p, p), (p,), (len(bases),)] * self.with_gram
        return Sums(*(jnp.zeros(lead + shape, dtype) for shape in shapes))

    def finish(self, sums: Sums, sharded: bool) -> Sums:
        sums = jax.tree.map(lambda a: a.sum(0), sums) if sharded else sums
        return folded(self.features.bases, sums) if self.fold else sums


def is_tabled(features: Features, strategy: str) -> bool:
    """Whether the sums are a table of blocks until they are folded."""
    side = len(cell_starts(features.bases)) * features.width
    return strategy == "scatter" and side <= max(features.size + features.width - 1, _LARGEST_TABLE)


def folded(bases: Sequence[Basis], sums: Sums) -> Sums:
    """With `half` as a matrix, if it was a table of blocks."""
    if sums.half.ndim == sums.rhs.ndim + 1:
        return sums
    return sums._replace(half=fold_table(jnp.asarray(sums.half), cell_starts(bases), len(sums.rhs)))


def add_chunk(task: Task, sums: Sums, rows: Rows) -> Sums:
    """`rows` holds windows, (S, W, ...); each is one snapshot unless there are modes."""
    receivers = task.receivers
    starts = jnp.asarray(cell_starts(task.features.bases))
    rows = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), rows)
    frames = jax.vmap(lambda one: Frame(task.geometry, one, labels=task.labels))(rows.snapshots)
    usable = frames.seen & ~jnp.isnan(rows.target).any(-1)
    weight = jnp.where(usable, 1 if rows.weight is None else like(rows.weight, rows.xs), 0)
    weight = like(weight, rows.xs) * frames.shares[:, receivers.type, None]
    target = jnp.where(usable[..., None], like(rows.target, rows.xs), 0)

    def add_tile(number: Int[Array, ""] | int, sums: Sums) -> Sums:
        agents = jnp.asarray(receivers.tiles)[number]
        real, agents = agents >= 0, jnp.maximum(agents, 0)
        entries, overflow = task.features.entries(frames, agents)
        w = jnp.where(real[None], weight[:, agents], 0)
        root = jnp.where(w > 0, jnp.sqrt(jnp.where(w > 0, w, 1)), 0)[..., None]
        whole = rest = target[:, agents] * root
        if rows.baseline is not None:
            rest = whole - jnp.where(root > 0, like(rows.baseline, whole)[:, agents], 0) * root
        if task.with_gram:
            sums = _add_gram(task, sums, entries, w.ravel() > 0)
        if rows.recursion is None:
            entries = entries._replace(vector=entries.vector * root.reshape(1, 1, -1))
        if task.strategy == "scatter":
            flat = rest.reshape(-1, rest.shape[-1])
            half, rhs = add_by_scatter(sums.half, sums.rhs, entries, starts, flat)
        else:
            design = design_matrix(entries, starts, len(sums.rhs))
            if task.modes is not None and rows.recursion is not None:
                recursion = jnp.nan_to_num(like(rows.recursion[:, agents], design))
                design = _carried(design, recursion, task.modes.shape[1]) * root[..., None]
            elif task.modes is not None:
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
        )

    if len(receivers.tiles) == 1:
        return add_tile(0, sums)
    return jax.lax.fori_loop(0, receivers.used, add_tile, sums)


def _tested(modes: Float[Array, "modes W"], array: Array, snapshots: int) -> Array:
    windows = array.reshape(snapshots // modes.shape[1], modes.shape[1], -1)
    return jnp.einsum("mw,swx->smx", modes, windows, precision=HIGHEST)


def _carried(
    design: Float[Array, "S*T d p"], recursion: Float[Array, "S T n 2*n+1"], window: int
) -> Float[Array, "S T d p"]:
    """How a filter's predicted positions move with each coefficient, within each window."""
    snapshots, tile, order, _ = recursion.shape

    def by_time(array: Array) -> Array:
        return array.reshape(snapshots // window, window, tile, *array.shape[-2:]).swapaxes(0, 1)

    def mixed(matrix: Array, parts: list[Array]) -> list[Array]:
        rows = (matrix[..., row, :, None, None] for row in range(order))
        return [sum(row[:, :, n] * part for n, part in enumerate(parts)) for row in rows]  # type: ignore[misc]

    def step(state: list[Array], given: tuple[Array, Array]) -> tuple[list[Array], Array]:
        features, matrices = given
        ahead = mixed(jnp.delete(matrices, np.arange(order, 2 * order), -1), [*state, features])
        return mixed(matrices[..., order : 2 * order], ahead), ahead[0]

    features = by_time(design)
    moved = jax.lax.scan(
        step, [jnp.zeros_like(features[0])] * order, (features, by_time(recursion))
    )[1]
    return moved.swapaxes(0, 1).reshape(snapshots, tile, *design.shape[-2:])


def _add_gram(task: Task, sums: Sums, entries: Entries, used: Array) -> Sums:
    assert sums.gram is not None and sums.visits is not None and sums.pairs is not None
    values, live = jnp.moveaxis(entries.values, 0, -1), (entries.share > 0) & used[None]
    # ρ counts every pair alike, so the factor 1 / N_l is taken out again.
    square = dot(entries.vector, entries.vector) / jnp.where(live, entries.share, 1) ** 2
    blocks = (jnp.where(live, square, 0)[..., None] * values)[..., None] * values[..., None, :]
    bases = task.features.bases
    owners = jnp.asarray(cell_owners(bases))[entries.cell]
    pairs = jnp.stack([jnp.sum(live & (owners == n)) for n in range(len(bases))])
    first = jnp.asarray(cell_starts(bases))[entries.cell]
    return sums._replace(
        gram=add_windows(sums.gram, [first] * 2, blocks),
        visits=add_windows(sums.visits, [first], live[..., None] & (values != 0)),
        pairs=sums.pairs + like(pairs, values),
    )
