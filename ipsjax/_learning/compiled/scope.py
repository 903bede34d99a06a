"""Which work the compiled loops can take. All the rest is done in JAX."""

from ..._model.bases.base import pieces_in, pieces_of
from ..._model.systems import AbstractSystem, acting_terms, has_own_call
from ..._model.terms.base import entries_of, form_of
from ..._model.terms.functions import Constant, Entry
from ..layout import Layout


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
