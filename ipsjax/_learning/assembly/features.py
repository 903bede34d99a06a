"""One agent's row of the design matrix, kept as the few entries that are not zero.

Types are data here. A sender's type picks its basis and its columns from tables, so one
compiled program serves every receiving type and every labelling.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._model.bases.base import AbstractBasis, Basis, Stack, window_count, windows
from ..._model.frame import Frame
from ..._model.geometry import Geometry
from ..._model.terms.base import AbstractPairTerm, AbstractTerm
from ..._model.weights.base import AbstractWeight
from ..._runtime.batching import computed_once, lookup
from ..._runtime.modules import with_fields
from ..._runtime.precision import AnyArray, is_traced
from ..layout import Layout, Slot
from .items import Items, items_of


class Entries(NamedTuple):
    """Entry e adds `values[a, e] * vector[:, e]` to column `cell_starts[cell[e]] + a`.

    Rows lie along the axis B.
    """

    cell: Int[Array, "n *B"]
    values: Float[Array, "width n *B"]
    vector: Float[Array, "d n *B"]
    share: Float[Array, "n *B"]
    """The pair's weight, which `vector` includes; 0 for a pair that is not there."""


def _cells(basis: Basis) -> Int[np.ndarray, " cells"]:
    return np.arange(0, basis.size - basis.width + 1, basis.stride)


def cell_starts(bases: Sequence[Basis]) -> Int[np.ndarray, " cells"]:
    """The first column of each cell."""
    offsets = np.cumsum([0] + [basis.size for basis in bases])
    starts = [offset + _cells(basis) for offset, basis in zip(offsets, bases, strict=False)]
    return np.concatenate(starts).astype(np.int32)


def cell_owners(bases: Sequence[Basis]) -> Int[np.ndarray, " cells"]:
    """The number of the basis that each cell belongs to."""
    return np.arange(len(bases), dtype=np.int32).repeat([len(_cells(basis)) for basis in bases])


class Group(eqx.Module):
    """The columns of one part of one term: a basis for each sending type that has one."""

    term: int = eqx.field(static=True)
    part: int = eqx.field(static=True)
    bases: tuple[Basis, ...]
    basis_of_type: Int[AnyArray, " K"]
    """An index into `bases`, or -1."""
    stack: Stack | None
    alike: bool = eqx.field(static=True)
    """Whether all the bases are the same."""


class Features(eqx.Module):
    """How the rows of one receiving type are made."""

    terms: tuple[AbstractTerm, ...]
    weights: tuple[AbstractWeight, ...]
    groups: tuple[Group, ...]

    @staticmethod
    def of(layout: Layout, k: int) -> "Features":
        slots = layout.slots_of(k)
        terms = {slot.key.kind: layout.term(slot.key) for slot in slots}
        groups = [
            _group(list(terms).index(kind), part, list(own), len(layout.blank.kernels))
            for (kind, part), own in itertools.groupby(slots, lambda s: (s.key.kind, s.key.part))
        ]
        bare = tuple(with_fields(term, function=None) for term in terms.values())
        return Features(bare, layout.blank._weights, tuple(groups))

    @property
    def bases(self) -> tuple[Basis, ...]:
        return tuple(basis for group in self.groups for basis in group.bases)

    @property
    def size(self) -> int:
        return sum(basis.size for basis in self.bases)

    @property
    def width(self) -> int:
        return max(basis.width for basis in self.bases)

    def entry_count(self, pooled: Geometry) -> int:
        def items(group: Group) -> int:
            return pooled.width(0, 0) if isinstance(self.terms[group.term], AbstractPairTerm) else 1

        return sum(items(group) * max(map(window_count, group.bases)) for group in self.groups)

    def entries(
        self, frames: Frame, receivers: Int[Array, " T"]
    ) -> tuple[Entries, Bool[Array, ""]]:
        """Of some receivers in some frames, with B = frames × receivers; and an overflow flag."""
        found, overflow = items_of(self.terms, self.weights, frames, receivers)
        parts, cells = [], 0
        for group in self.groups:
            own = _entries(group, found[group.term], self.width, frames.geometry.grid is None)
            parts.append(own._replace(cell=own.cell + cells))
            cells += len(cell_starts(group.bases))
        return Entries(*(jnp.concatenate(p, -2) for p in zip(*parts, strict=True))), overflow


def _group(term: int, part: int, slots: list[Slot], types: int) -> Group:
    bases = tuple(slot.basis for slot in slots if slot.basis is not None)
    basis_of_type = np.full(types, -1, np.int32)
    basis_of_type[[slot.key.l for slot in slots]] = np.arange(len(slots))
    first = bases[0]
    alike = all(b is first or (not is_traced(bases) and eqx.tree_equal(b, first)) for b in bases)
    stack = None
    if not alike and isinstance(first, AbstractBasis) and len(set(map(type, bases))) == 1:
        stack = first._stacked(bases)  # type: ignore[arg-type]
    return Group(term, part, bases, basis_of_type, stack, alike)


def _entries(group: Group, items: Items, width: int, steady: bool) -> Entries:
    """With `steady`, the senders are the same in every frame, and are looked up once."""
    shape = items.weight.shape
    which = offset = None
    if items.senders is not None:
        which = lookup(
            jnp.asarray(group.basis_of_type), items.senders[:, :1] if steady else items.senders
        )
        items = items._replace(weight=jnp.where(which >= 0, items.weight, 0))
        which = jnp.maximum(which, 0)
        offsets = np.cumsum([0] + [len(_cells(basis)) for basis in group.bases], dtype=np.int32)
        offset = lookup(jnp.asarray(offsets), which)
        which, offset = (jax.lax.collapse(jnp.broadcast_to(a, shape), -2) for a in (which, offset))
    own = items.pushes._replace(vectors=items.pushes.vectors[group.part])
    pushes, share = jax.tree.map(lambda a: jax.lax.collapse(a, -2), (own, items.weight))
    pushes, share, which, offset = computed_once((pushes, share, which, offset), share)
    cell, values = _windows(group, pushes.arguments, which, share, width)
    cell = cell if offset is None else cell + offset[None]
    count = len(cell)
    vector = pushes.vectors * share[None]
    return Entries(
        jax.lax.collapse(cell, 0, 2),
        jax.lax.collapse(values, 1, 3),
        jnp.tile(vector, (1, count, 1)),
        jnp.tile(share, (count, 1)),
    )


def _windows(
    group: Group,
    arguments: tuple[Float[Array, "n B"], ...],
    which: Int[Array, "n B"] | None,
    like_this: Float[Array, "n B"],
    width: int,
) -> tuple[Int[Array, "windows n B"], Float[Array, "width windows n B"]]:
    """Each item's cells and values, in the basis `which`."""
    most = max(map(window_count, group.bases))

    def padded(basis: Basis, first: Array, values: Array) -> tuple[Array, Array]:
        spare = (0, most - len(first)), (0, 0), (0, 0)
        cell = jax.lax.div(first, np.int32(basis.stride))
        return jnp.pad(cell, spare), jnp.pad(values, ((0, width - basis.width), *spare))

    def in_basis(basis: Basis) -> tuple[Array, Array]:
        return padded(basis, *windows(basis, arguments, like_this))

    if which is None or group.alike:
        return in_basis(group.bases[0])
    if group.stack is not None:
        first, values = group.stack.local(which, arguments[0])
        return padded(group.bases[0], first[None], values[:, None])
    cells, every = zip(*map(in_basis, group.bases), strict=True)

    def picked(options: tuple[Array, ...]) -> Array:
        return jax.lax.select_n(jnp.broadcast_to(which, options[0].shape), *options)

    return picked(cells), picked(every)
