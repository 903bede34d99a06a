"""What each basis function does to each agent, with every sender kept apart."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._learning.layout import Layout, Slot
from .._model.bases.base import AbstractBasis, Basis, ProductBasis, windows
from .._model.bases.bspline import BSpline
from .._model.frame import Frame, Snapshot
from .._model.geometry import Geometry, with_enough_room
from .._model.lifting import Pushes, agent_pushes, pair_pushes
from .._model.neighbourhood import neighbours_of
from .._model.terms.base import AbstractPairTerm, AbstractTerm, Variable, variables_of
from .._model.weights.base import AbstractWeight
from .._runtime.modules import with_fields
from .._runtime.precision import to_numpy
from .._runtime.static import filter_jit

# Intervals along each of so many variables. They can be halved for a coarser law.
_INTERVALS = (48, 8, 4, 2)
# The share of a length's values below the first knot. Fewer could not fix a spline.
_TRIMMED = 1e-4
# Points on which the knots of a length are spaced.
_GRID = 1024


class Pushed(NamedTuple):
    """A slot's arguments and vectors, for each of an agent's n neighbours, or for itself."""

    arguments: tuple[Float[np.ndarray, "S N n"], ...]
    vector: Float[np.ndarray, "S N d n"]
    sender: Int[np.ndarray, "S N n"]


class Entries(NamedTuple):
    """The items that push, in the order of their snapshots and receivers."""

    row: Int[np.ndarray, " n"]
    """The snapshot times N, plus the receiver."""
    sender: Int[np.ndarray, " n"]
    vector: Float[np.ndarray, "d n"]
    arguments: tuple[Float[np.ndarray, " n"], ...]


@filter_jit
def _pushed(
    terms: Sequence[AbstractTerm],
    parts: tuple[int, ...],
    weights: Sequence[AbstractWeight],
    geometry: Geometry,
    snapshots: Snapshot,
) -> tuple[list[Pushed], Bool[Array, " S"]]:
    def of_agent(frame: Frame, rank: Int[Array, ""]) -> tuple[list[Pushed], Array]:
        near = neighbours_of(frame, weights, 0, rank, [0])[0]
        found = []
        for term, part in zip(terms, parts, strict=True):
            pushes: Pushes
            if isinstance(term, AbstractPairTerm):
                pushes = pair_pushes(frame, term, near)
                sender, weight = near.senders, near.weight
            else:
                pushes = agent_pushes(frame, term, rank[None])  # type: ignore[arg-type]
                sender, weight = rank[None], frame.seen[rank[None]]
            vector = jnp.where(weight[None] != 0, pushes.vectors[part] * weight[None], 0)
            found.append(Pushed(pushes.arguments, vector, sender))  # type: ignore[arg-type]
        return found, near.overflow

    def of_snapshot(snapshot: Snapshot) -> tuple[list[Pushed], Array]:
        frame = Frame(geometry, snapshot)
        found, overflow = frame.for_each(0, lambda rank: of_agent(frame, rank))
        return found, overflow.any()

    return jax.vmap(of_snapshot)(snapshots)


class Pusher:
    """Evaluates a layout's terms in snapshots, and remembers how much room neighbours need."""

    def __init__(self, layout: Layout) -> None:
        self.geometry = layout.geometry
        self._terms = [with_fields(layout.term(slot.key), function=None) for slot in layout.slots]
        self._parts = tuple(slot.key.part for slot in layout.slots)
        self._weights = layout.blank._weights

    def __call__(self, snapshots: Snapshot) -> list[Entries]:
        """For each slot."""

        def attempt(geometry: Geometry) -> tuple[list[Pushed], bool]:
            self.geometry = geometry
            found, overflow = _pushed(self._terms, self._parts, self._weights, geometry, snapshots)
            return to_numpy(found), bool(np.any(overflow))

        return list(map(_entries, with_enough_room(attempt, self.geometry)))


def _entries(pushed: Pushed) -> Entries:
    live = np.flatnonzero(pushed.vector.any(2))
    vector = [own.reshape(-1)[live] for own in np.moveaxis(pushed.vector, 2, 0)]
    return Entries(
        live // pushed.sender.shape[-1],
        pushed.sender.reshape(-1)[live],
        np.stack(vector),
        tuple(argument.reshape(-1)[live] for argument in pushed.arguments),
    )


_windows: Callable[..., tuple[Array, Array]] = filter_jit(windows)
# Arguments in one call of a basis, so that one shape is compiled.
_CHUNK = 2**15


def local_values(
    basis: Basis, entries: Entries
) -> tuple[Int[np.ndarray, "n e"], Float[np.ndarray, "n e"]]:
    """The basis functions that are not 0 at each entry, and their values."""
    count = len(entries.row)
    columns, values = [], []
    for start in range(0, max(1, count), _CHUNK):
        arguments = [np.resize(a[start : start + _CHUNK], _CHUNK) for a in entries.arguments]
        first, own = to_numpy(_windows(basis, arguments, np.zeros(_CHUNK)))
        columns.append(np.add.outer(np.arange(len(own), dtype=np.int32), first))
        values.append(own)
    both = (np.concatenate(parts, -1)[..., :count] for parts in (columns, values))
    return tuple(a.reshape(a.shape[0] * a.shape[1], count).T for a in both)  # type: ignore[return-value]


def basis_for(layout: Layout, slot: Slot, samples: Sequence[Float[np.ndarray, " n"]]) -> Basis:
    """The user's, or splines over the `samples` of each argument."""
    if slot.basis is not None and slot.basis.has_range:
        return slot.basis
    variables = variables_of(layout.term(slot.key))
    intervals = _INTERVALS[min(len(variables), len(_INTERVALS)) - 1]
    factors = [_factor(*both, intervals) for both in zip(variables, samples, strict=True)]
    return factors[0] if len(factors) == 1 else ProductBasis(*factors)


def _factor(variable: Variable, values: Float[np.ndarray, " n"], intervals: int) -> AbstractBasis:
    values = np.sort(values) if len(values) else np.ones(1)
    low, high = float(values[0]), float(values[-1])
    if variable.space is not None:
        return variable.space(low, float(values.mean()), high)
    intervals = variable.intervals or intervals
    if high <= low * (1 + 1e-9) if low > 0 else high <= low:
        high = low + (abs(low) or 1.0)
    if not variable.radial or low <= 0:
        return BSpline(3, knots=np.linspace(low, high, intervals + 1), beyond="constant")
    low = min(float(np.quantile(values, _TRIMMED)), (low + high) / 2)
    grid = np.geomspace(low, high, _GRID)
    # By mass, by length and by ratio, which follows a kernel that is steep at short range.
    mass = np.searchsorted(values, grid) / len(values)
    share = mass + (grid - low) / (high - low) + np.linspace(0, 0.5, _GRID)
    return BSpline(3, knots=np.interp(np.linspace(share[0], share[-1], intervals + 1), share, grid))
