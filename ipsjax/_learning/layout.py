"""Which unknowns are regressed for, and where each sits among the columns."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._model.bases.base import Basis
from .._model.component import AbstractComponent, needed
from .._model.frame import Labels
from .._model.geometry import Geometry
from .._model.systems import AbstractSystem, all_terms, with_terms
from .._model.terms.base import AbstractPairTerm, AbstractTerm, by_name, entries_of
from .._model.terms.functions import Entry, Function, is_unknown, joined, spanned, split
from .._runtime.modules import with_fields
from .._runtime.precision import AnyArray


class Key(NamedTuple):
    """One function: of the term named `kind`, acting on type k. With no sender, l = k."""

    kind: str
    k: int
    l: int
    part: int = 0


class Slot(eqx.Module):
    """The run of columns that holds one function. Its basis is `None` until it is chosen."""

    key: Key = eqx.field(static=True)
    basis: Basis | None

    @property
    def size(self) -> int:
        return 0 if self.basis is None else self.basis.size


class Block(NamedTuple):
    """Receiving types that share unknowns, and so are solved together."""

    columns: dict[int, Int[np.ndarray, " size_k"]]
    """Where each type's columns go among the block's."""
    spans: dict[Key, slice]
    """The block's columns of every function; tied ones have the same."""
    size: int


Coefficients = Mapping[Key, Float[AnyArray, " size"]]


class Layout(eqx.Module):
    """The regression: a law's terms, and a slot for each function that is not known."""

    terms: tuple[AbstractTerm, ...]
    slots: tuple[Slot, ...]
    blank: AbstractSystem
    """A system with the law's order, types, neighbours and weights, and no force."""
    geometry: Geometry = eqx.field(static=True)
    ties: tuple[tuple[Key, Key], ...] = eqx.field(static=True)

    # Equinox would make a pytree of each method that is looked up, and flatten every slot to do so.
    __getattribute__ = object.__getattribute__

    @property
    def order(self) -> int:
        return self.blank.order

    @property
    def labels(self) -> Labels:
        return Labels.of(self.geometry.codes, len(self.blank.kernels))

    @property
    def receivers(self) -> list[int]:
        return sorted({slot.key.k for slot in self.slots})

    @property
    def components(self) -> list[AbstractComponent]:
        return [*self.terms, *self.blank._weights]

    @property
    def is_fixed(self) -> bool:
        """Whether nothing is left for the data to settle but the coefficients."""
        ranged = all(slot.basis is not None and slot.basis.has_range for slot in self.slots)
        return ranged and all(component.is_settled for component in self.components)

    def needs(self, need: str) -> bool:
        return needed(self.components, need)

    def term(self, key: Key) -> AbstractTerm:
        return by_name(self.terms)[key.kind]

    def slots_of(self, k: int) -> tuple[Slot, ...]:
        return tuple(slot for slot in self.slots if slot.key.k == k)

    def bases_of(self, k: int) -> tuple[Basis, ...]:
        return tuple(slot.basis for slot in self.slots_of(k) if slot.basis is not None)

    def size(self, k: int) -> int:
        return sum(slot.size for slot in self.slots_of(k))

    def with_bases(self, choose: Callable[[Slot], Basis | None]) -> "Layout":
        slots = tuple(Slot(slot.key, choose(slot)) for slot in self.slots)
        return dataclasses.replace(self, slots=slots)

    def with_component(self, index: int, component: AbstractComponent) -> "Layout":
        """With `components[index]` replaced."""
        components = self.components
        components[index] = component
        terms, weights = components[: len(self.terms)], components[len(self.terms) :]
        blank = with_fields(self.blank, _weights=tuple(weights))
        return with_fields(self, terms=tuple(terms), blank=blank)

    def tied_with(self, key: Key) -> tuple[Key, ...]:
        return next((pair for pair in self.ties if key in pair), (key,))

    def blocks(self) -> list[Block]:
        sizes = {slot.key: slot.size for slot in self.slots}
        label = {k: k for k in self.receivers}
        for a, b in self.ties:
            old, new = label[b.k], label[a.k]
            label = {k: new if value == old else value for k, value in label.items()}
        twins = {key: pair for pair in self.ties for key in pair}
        blocks = []
        for name in sorted(set(label.values())):
            spans: dict[Key, slice] = {}
            size = 0
            for key in sizes:
                if label[key.k] == name and key not in spans:
                    span = slice(size, size + sizes[key])
                    spans |= dict.fromkeys(twins.get(key, (key,)), span)
                    size = span.stop
            columns = {
                k: np.r_[tuple(spans[key] for key in sizes if key.k == k)]
                for k in label
                if label[k] == name
            }
            blocks.append(Block(columns, spans, size))
        return blocks

    @property
    def has_known_part(self) -> bool:
        return any(callable(entry) for term in self.terms for entry in entries_of(term))

    def known(self) -> AbstractSystem:
        """The part of the law that is not learned."""
        return self.system({})

    def system(self, coefficients: Coefficients) -> AbstractSystem:
        """The law, with the learned functions put in."""
        learned = {
            slot.key: spanned(slot.basis, coefficients[slot.key])
            for slot in self.slots
            if slot.basis is not None and slot.key in coefficients
        }
        types = len(self.blank.kernels)
        terms = [_filled(term, name, learned, types) for name, term in by_name(self.terms).items()]
        kept = [term for term in terms if not term._home or any(map(callable, entries_of(term)))]
        return with_terms(self.blank, kept)


def _filled(
    term: AbstractTerm, name: str, learned: Mapping[Key, Function], types: int
) -> AbstractTerm:
    """`term` with each unknown function as it was learned, or else `None`."""
    if not term._home and not any(map(is_unknown, entries_of(term))):
        return term

    def entry(k: int, l: int) -> Entry:
        given = term.function_for(k, l)
        if (parts := split(given, len(term.parts))) is None:
            return given
        found = [
            learned.get(Key(name, k, l, n)) if is_unknown(part) else part
            for n, part in enumerate(parts)
        ]
        return joined(found)

    return _with_entries(term, entry, types)


def _with_entries(
    term: AbstractTerm, entry: Callable[[int, int], Entry], types: int
) -> AbstractTerm:
    if types == 1 and not term._home:
        return with_fields(term, function=entry(0, 0))
    if isinstance(term, AbstractPairTerm):
        rows = tuple(tuple(entry(k, l) for l in range(types)) for k in range(types))
        return with_fields(term, function=rows)
    return with_fields(term, function=tuple(entry(k, k) for k in range(types)))


def function_in(system: AbstractSystem, key: Key) -> Function | None:
    """The function that `key` names in a system, or `None`."""
    term = by_name(all_terms(system)).get(key.kind)
    if term is None or (function := term.function_for(key.k, key.l)) is None:
        return None
    if (parts := split(function, len(term.parts))) is None:
        return lambda *arguments: function(*arguments)[key.part]
    return parts[key.part] if key.part < len(parts) else None  # type: ignore[return-value]


def with_function(system: AbstractSystem, key: Key, function: Function) -> AbstractSystem:
    """With `function` in place of the one that `key` names."""
    terms, types = by_name(all_terms(system)), range(len(system.kernels))
    if key.kind not in terms or max(key.k, key.l) not in types:
        raise ValueError(f"The law has no {key.kind} function for the pair {(key.k, key.l)}.")
    term = terms[key.kind]

    def entry(k: int, l: int) -> Entry:
        old = term.function_for(k, l)
        if (k, l) != (key.k, key.l):
            return old
        kept = [function_in(system, key._replace(part=n)) for n in range(len(term.parts))]
        return joined([*kept[: key.part], function, *kept[key.part + 1 :]])

    terms[key.kind] = _with_entries(term, entry, len(types))
    return with_terms(system, list(terms.values()))
