"""What each basis function does to each agent, with every sender kept apart."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._learning.assembly.items import Items, items_of
from .._learning.layout import Layout, Slot
from .._model.bases.base import AbstractBasis, Basis, ProductBasis
from .._model.bases.bspline import BSpline
from .._model.frame import Frame, Snapshot
from .._model.geometry import Geometry, with_enough_room
from .._model.terms.base import AbstractTerm, Variable, variables_of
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


class Entries(NamedTuple):
    """The items that push, in the order of their snapshots and receivers."""

    row: Int[np.ndarray, " n"]
    """The snapshot times N, plus the receiver."""
    sender: Int[np.ndarray, " n"]
    vector: Float[np.ndarray, "d n"]
    arguments: tuple[Float[np.ndarray, " n"], ...]


@filter_jit
def _items(
    terms: Sequence[AbstractTerm],
    weights: Sequence[AbstractWeight],
    geometry: Geometry,
    snapshots: Snapshot,
) -> tuple[list[Items], Bool[Array, ""]]:
    """Of every agent, with the axes (snapshots, receivers, neighbours) last."""
    frames = jax.vmap(lambda snapshot: Frame(geometry, snapshot))(snapshots)
    everyone = jnp.arange(len(geometry.codes), dtype=np.int32)
    found, overflow = items_of(terms, weights, frames, everyone)
    return jax.tree.map(lambda a: jnp.moveaxis(a, -3, -1), found), overflow


class Pusher:
    """Evaluates a layout's terms in snapshots, and remembers how much room neighbours need."""

    def __init__(self, layout: Layout) -> None:
        self.geometry = layout.geometry
        self._terms = [with_fields(layout.term(slot.key), function=None) for slot in layout.slots]
        self._parts = tuple(slot.key.part for slot in layout.slots)
        self._weights = layout.blank._weights

    def __call__(self, snapshots: Snapshot) -> list[Entries]:
        """For each slot."""

        def attempt(geometry: Geometry) -> tuple[list[Items], bool]:
            self.geometry = geometry
            found, overflow = _items(self._terms, self._weights, geometry, snapshots)
            return to_numpy(found), bool(np.any(overflow))

        return list(map(_entries, with_enough_room(attempt, self.geometry), self._parts))


def _entries(items: Items, part: int) -> Entries:
    weight = np.asarray(items.weight)[None]
    vector = np.where(weight != 0, np.asarray(items.pushes.vectors[part]) * weight, 0)
    live = np.flatnonzero(vector.any(0))
    return Entries(
        live // weight.shape[-1],
        np.ravel(items.agents)[live],
        vector.reshape(len(vector), -1)[:, live],
        tuple(np.ravel(argument)[live] for argument in items.pushes.arguments),
    )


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
