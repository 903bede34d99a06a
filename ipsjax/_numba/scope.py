"""Which work the compiled loops can take. All the rest is done in JAX."""

import functools
import importlib
import os
from collections.abc import Sequence

from .._learning.layout import Layout
from .._model.attributes import Attributes
from .._model.bases.base import pieces_in, pieces_of
from .._model.boxes import is_tilted
from .._model.changing_box import of_the_box
from .._model.geometry import Geometry
from .._model.systems import AbstractSystem, acting_terms, has_own_call
from .._model.terms.base import entries_of, form_of
from .._model.terms.functions import Constant, Entry
from .._model.weights.base import AbstractWeight


@functools.cache
def has_numba() -> bool:
    try:
        importlib.import_module("numba")
    except (ImportError, OSError):  # It is missing, too old for this NumPy, or cannot load LLVM.
        return False
    return not os.environ.get("NUMBA_DISABLE_JIT", "").strip("0")


def has_plain_pairs(
    geometry: Geometry, weights: Sequence[AbstractWeight], attributes: Attributes | None
) -> bool:
    """Whether the loops can find the pairs: by distance alone, in an upright and steady box."""
    special = is_tilted(geometry.box) or of_the_box(attributes)
    return not (weights or geometry.compares_neighbours or special) and has_numba()


def has_plain_columns(layout: Layout) -> bool:
    return all(form_of(layout.term(s.key)) and pieces_of(s.basis) for s in layout.slots)


def has_plain_forces(system: AbstractSystem) -> bool:
    def is_plain(function: Entry) -> bool:
        return function is None or pieces_in(function) is not None

    def is_uniform(function: Entry) -> bool:
        return function is None or type(function) is Constant

    return not has_own_call(system) and all(
        form_of(term)
        and all(map(is_uniform if form_of(term) == "axes" else is_plain, entries_of(term)))
        for term in acting_terms(system)
    )
