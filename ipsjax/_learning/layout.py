"""Which unknowns are regressed for, and where each sits among the columns."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._model.bases.base import AbstractBasis, BasisKernel
from .._model.geometry import Geometry
from .._model.systems import AbstractSystem, SecondOrderSystem, System
from .._runtime.precision import AnyArray

DISTANCE, ALIGNMENT, PROPULSION, DRIFT = "distance", "alignment", "propulsion", "drift"


class Key(NamedTuple):
    """An unknown that acts on type k. One that needs no sender has l = k."""

    kind: str
    k: int
    l: int


class Term(eqx.Module):
    """A run of columns. A drift has no basis, and one column per axis."""

    key: Key = eqx.field(static=True)
    basis: AbstractBasis | None
    size: int = eqx.field(static=True)

    @property
    def width(self) -> int:
        return 1 if self.basis is None else self.basis.width

    @property
    def stride(self) -> int:
        return 1 if self.basis is None else self.basis.stride


class Block(NamedTuple):
    """Receiving types that share unknowns, and so are solved together."""

    columns: dict[int, Int[np.ndarray, " size_k"]]
    """Where each type's columns go among the block's."""
    spans: dict[Key, slice]
    """The block's columns of every term; tied terms have the same."""
    size: int


class Layout(eqx.Module):
    """The regression: its terms, and the part of the law that is known already."""

    terms: tuple[Term, ...]
    known: AbstractSystem
    geometry: Geometry = eqx.field(static=True)
    ties: tuple[tuple[Key, Key], ...] = eqx.field(static=True)

    @property
    def receivers(self) -> list[int]:
        return sorted({term.key.k for term in self.terms})

    @property
    def has_ranges(self) -> bool:
        return all(term.basis is None or term.basis.has_range for term in self.terms)

    @property
    def needs_velocities(self) -> bool:
        return any(term.key.kind in (ALIGNMENT, PROPULSION) for term in self.terms)

    def terms_of(self, k: int) -> tuple[Term, ...]:
        return tuple(term for term in self.terms if term.key.k == k)

    def size(self, k: int) -> int:
        return sum(term.size for term in self.terms_of(k))

    def with_bases(self, choose: Callable[[Key, Any], AbstractBasis]) -> "Layout":
        """With each basis replaced by `choose(key, basis)`."""
        terms = []
        for term in self.terms:
            if term.basis is not None:
                basis = choose(term.key, term.basis)
                term = Term(term.key, basis, basis.size)
            terms.append(term)
        return dataclasses.replace(self, terms=tuple(terms))

    def tied_with(self, key: Key) -> tuple[Key, ...]:
        return next((pair for pair in self.ties if key in pair), (key,))

    def blocks(self) -> list[Block]:
        label = {k: k for k in self.receivers}
        for a, b in self.ties:
            old, new = label[b.k], label[a.k]
            label = {k: new if value == old else value for k, value in label.items()}
        blocks = []
        for name in sorted(set(label.values())):
            spans: dict[Key, slice] = {}
            size = 0
            for term in self.terms:
                if label[term.key.k] == name and term.key not in spans:
                    span = slice(size, size + term.size)
                    spans |= dict.fromkeys(self.tied_with(term.key), span)
                    size = span.stop
            columns = {
                k: np.r_[tuple(spans[term.key] for term in self.terms_of(k))]
                for k in label
                if label[k] == name
            }
            blocks.append(Block(columns, spans, size))
        return blocks

    def system(
        self, coefficients: Mapping[Key, Float[AnyArray, " size"]], diffusion: Any = None
    ) -> AbstractSystem:
        """The known part, with the learned terms put in."""
        known, count = self.known, len(self.known.kernels)
        learned: dict[Key, Any] = {
            term.key: coefficients[term.key]
            if term.basis is None
            else BasisKernel(term.basis, coefficients[term.key])
            for term in self.terms
        }
        kinds = {key.kind for key in learned}

        def table(kind: str, given: Sequence[Sequence[Any]] | None) -> list[list[Any]]:
            return [
                [learned.get(Key(kind, k, l), given and given[k][l]) for l in range(count)]
                for k in range(count)
            ]

        def each(kind: str, missing: Any) -> list[Any] | None:
            found = [learned.get(Key(kind, k, k), missing) for k in range(count)]
            return found if kind in kinds else None

        drift: Any = next((v for key, v in learned.items() if key.kind == DRIFT), None)
        if drift is not None:
            drift = drift.__array_namespace__().stack(each(DRIFT, 0 * drift))
        common: dict[str, Any] = {
            "kernels": table(DISTANCE, known.kernels),
            "types": known._types,
            "normalize": known.normalize,
            "box": known.box,
            "cutoff": known.cutoff,
            "field": known.field,
            "drift": drift,
        }
        if known.order == 1:
            return System(**common, diffusion=diffusion)
        return SecondOrderSystem(
            **common,
            alignment=table(ALIGNMENT, None) if ALIGNMENT in kinds else None,
            propulsion=each(PROPULSION, None),
        )


def kernel_of(system: Any, key: Key) -> Any:
    """The function that `key` names in a system, or `None`."""
    if key.kind == PROPULSION:
        row = getattr(system, "propulsion", None)
        return row and row[key.k]
    table = system.kernels if key.kind == DISTANCE else getattr(system, "alignment", None)
    return table and table[key.k][key.l]
