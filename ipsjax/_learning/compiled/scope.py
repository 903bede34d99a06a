"""Which work the compiled loops can take. All the rest is done in JAX."""

from collections.abc import Sequence

from ..._model.bases.base import BasisKernel, pieces_of
from ..._model.boxes import is_tilted
from ..._model.changing_box import of_the_box
from ..._model.frame import Snapshot
from ..._model.geometry import Geometry
from ..._model.systems import AbstractSystem, acting_terms, has_own_call
from ..._model.terms.base import entries_of, form_of
from ..._model.terms.functions import Constant, Entry
from ..._model.weights.base import AbstractWeight
from ..._runtime.plans import uses_loops
from ..layout import Layout


def has_plain_pairs(
    geometry: Geometry, weights: Sequence[AbstractWeight], snapshots: Snapshot
) -> bool:
    """Whether a pair counts by its distance alone, in a box that is upright and steady."""
    special = is_tilted(geometry.box) or of_the_box(snapshots.attributes)
    return not (weights or geometry.compares_neighbours or special) and uses_loops()


def has_plain_columns(layout: Layout) -> bool:
    return all(form_of(layout.term(s.key)) and pieces_of(s.basis) for s in layout.slots)


def has_plain_forces(system: AbstractSystem) -> bool:
    def is_plain(function: Entry) -> bool:
        if type(function) is BasisKernel:
            return pieces_of(function.basis) is not None
        return function is None

    def is_uniform(function: Entry) -> bool:
        return function is None or type(function) is Constant

    return not has_own_call(system) and all(
        form_of(term)
        and all(map(is_uniform if form_of(term) == "axes" else is_plain, entries_of(term)))
        for term in acting_terms(system)
    )
