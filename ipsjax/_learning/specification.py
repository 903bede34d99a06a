"""From the user's description of a model to a `Layout`."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._model.bases.base import AbstractBasis, ProductBasis, factors_of
from .._model.component import blaming, check_all, check_attributes
from .._model.geometry import Geometry, Normalize
from .._model.kernels import Kernel
from .._model.recorded_space import geometry_of
from .._model.systems import SecondOrderSystem, System
from .._model.tables import as_terms, as_weights
from .._model.terms.alignment import Alignment
from .._model.terms.base import AbstractPairTerm, AbstractTerm, by_name
from .._model.terms.distance import Distance
from .._model.terms.drift import Drift
from .._model.terms.functions import Entry, Parts, Unknown, is_unknown, split
from .._model.terms.known_field import Field, KnownField, as_field
from .._model.terms.propulsion import Propulsion
from .._model.trajectories import Trajectories
from .._model.weights.base import AbstractWeight
from .._runtime import checks
from .._runtime.modules import with_fields
from .._runtime.precision import fresh, is_traced
from .layout import Key, Layout, Slot

# The normal matrix of one receiving type is dense: 3.2 GB at this size.
MAX_COLUMNS = 20_000

TypePair = tuple[int | str, int | str]
Bases = AbstractBasis | Sequence[Sequence[AbstractBasis | None]]


@dataclasses.dataclass(frozen=True)
class Model:
    """What law to look for. The fields are arguments of `fit`, and are described there."""

    basis: Bases | None = None
    order: int = 1
    normalize: Normalize = True
    cutoff: float | None = None
    nearest: int | None = None
    distance: bool = True
    alignment: Bases | bool = False
    propulsion: AbstractBasis | bool = False
    drift: bool = False
    field: Field | None = None
    terms: Sequence[AbstractTerm] = ()
    weights: Sequence[AbstractWeight] = ()
    fixed: Mapping[TypePair, Kernel | None] | None = None
    absent: Iterable[TypePair] = ()
    tie: Iterable[TypePair] | bool = False

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Model":
        """From a call's arguments, which may hold others."""
        return cls(**{field.name: arguments[field.name] for field in dataclasses.fields(cls)})


def type_index(name: str, value: object, names: Sequence[str]) -> int:
    """A type given by number or by name."""
    if isinstance(value, str) and value in names:
        return list(names).index(value)
    if isinstance(value, int | np.integer) and 0 <= value < len(names):
        return int(value)
    raise ValueError(
        f"`{name}` must name types, by number from 0 to {len(names) - 1} or as one of "
        f"{list(names)}; got {value!r}."
    )


def type_pairs(name: str, values: Any, names: Sequence[str]) -> list[tuple[int, int]]:
    pairs = list(values) if isinstance(values, Iterable) else [values]
    if not all(isinstance(p, tuple | list) and len(p) == 2 for p in pairs):
        raise ValueError(
            f"`{name}` must hold pairs (receiving type, sending type), got {values!r}."
        )
    return [(type_index(name, k, names), type_index(name, l, names)) for k, l in pairs]


def _basis_table(name: str, value: object, count: int) -> list[list[Entry]]:
    """`None`, for bases that are yet to be chosen, gives a table of `True`."""
    if value is None or isinstance(value, AbstractBasis):
        return [[True if value is None else value] * count for _ in range(count)]
    rows = value if isinstance(value, Sequence) and len(value) == count else [None]
    if not all(
        isinstance(row, Sequence)
        and len(row) == count
        and all(b is None or isinstance(b, AbstractBasis) for b in row)
        for row in rows
    ):
        raise TypeError(
            f"`{name}` must be a basis such as `BSpline()`, or a {count} by {count} table "
            f"of bases and None, one for each pair of types; got {value!r:.200}."
        )
    return [list(row or ()) for row in rows]


def make_layout(data: Trajectories, model: Model) -> Layout:
    """Bases may still be open or lack their range, and shapes may be unsettled."""
    checks.instance("data", data, Trajectories, "Trajectories")
    checks.one_of("order", model.order, (1, 2))
    names = data.type_names
    geometry = geometry_of(
        data, normalize=model.normalize, cutoff=model.cutoff, nearest=model.nearest
    )
    absent = set(type_pairs("absent", model.absent, names))
    given = [*_from_arguments(data, model, absent), *as_terms(model.terms, len(names))]
    terms = tuple(term.adapted(data, model.order) for term in given)
    weights = tuple(weight.adapted(data, model.order) for weight in as_weights(model.weights))
    check_all([*terms, *weights], model.order, data.xs.shape[-1], data.box)
    check_attributes([*terms, *weights], data.attributes)

    slots = tuple(_slots(terms, geometry, absent))
    if not slots and data.xs.shape[-2] < 2:
        raise ValueError(
            f"`data` must have at least 2 agents, got 1: `xs` has shape "
            f"{data.xs.shape}, read as (runs, times, agents, dimensions)."
        )
    if not slots:
        raise ValueError("There is nothing to learn: every pair is fixed or absent.")
    blank = (System if model.order == 1 else SecondOrderSystem)(
        [[None] * len(names)] * len(names),
        geometry.codes if len(names) > 1 else None,
        normalize=model.normalize,
        box=data.box,
        cutoff=model.cutoff,
        nearest=model.nearest,
    )
    blank = with_fields(blank, _weights=weights)
    ties = _ties(model.tie, slots, names)
    layout = Layout(tuple(map(_marked, terms)), slots, blank, geometry, ties)
    return checked_size(fresh(layout))


def _marked(term: AbstractTerm) -> AbstractTerm:
    """Without its bases, which the slots now hold."""
    function = jax.tree.map(
        lambda entry: Unknown() if is_unknown(entry) else entry,
        term.function,
        is_leaf=lambda entry: (
            is_unknown(entry) or (callable(entry) and not isinstance(entry, Parts))
        ),
    )
    return with_fields(term, function=function)


def checked_size(layout: Layout) -> Layout:
    if (columns := max(block.size for block in layout.blocks())) > MAX_COLUMNS:
        raise ValueError(
            f"`basis` may give at most {MAX_COLUMNS:,} unknowns for one receiving type, "
            f"got {columns:,}. Use fewer intervals."
        )
    return layout


def _from_arguments(
    data: Trajectories, model: Model, absent: set[tuple[int, int]]
) -> Iterator[AbstractTerm]:
    """The terms that have arguments of their own."""
    names, count = data.type_names, len(data.type_names)
    kernels = _basis_table("basis", model.basis, count)
    if not model.distance:
        kernels = [[None] * count for _ in names]
    fixed = model.fixed or {}
    checks.instance("fixed", fixed, Mapping, "a dict from (k, l) to a kernel")
    for (k, l), kernel in zip(type_pairs("fixed", fixed, names), fixed.values(), strict=True):
        if (k, l) in absent:
            raise ValueError(f"A pair cannot be both `fixed` and `absent`, got {(k, l)}.")
        if is_unknown(kernel) or not (kernel is None or callable(kernel)):
            raise TypeError(f"`fixed` must map pairs to functions of r, got {kernel!r}.")
        kernels[k][l] = kernel
    yield Distance(function=kernels)
    if model.alignment:
        bases = model.basis if model.alignment is True else model.alignment
        yield Alignment(function=_basis_table("alignment", bases, count))
    if model.propulsion:
        checks.instance("propulsion", model.propulsion, AbstractBasis | bool, "True or a basis")
        yield Propulsion(function=model.propulsion)
    if model.drift:
        yield Drift(data.xs.shape[-1])
    if model.field is not None:
        yield KnownField._from_home(as_field(model.field))


def _slots(
    terms: Sequence[AbstractTerm], geometry: Geometry, absent: set[tuple[int, int]]
) -> Iterator[Slot]:
    """In the order of the columns: by receiver, term, part and sender."""
    present = sorted(set(geometry.codes))
    for k, (name, term) in itertools.product(present, by_name(terms).items()):
        senders = [k]
        if isinstance(term, AbstractPairTerm):
            senders = [l for l in present if geometry.has_pairs(k, l) and (k, l) not in absent]
        for part, l in itertools.product(range(len(term.parts)), senders):
            parts = split(term.function_for(k, l), len(term.parts))
            if parts is not None and is_unknown(entry := parts[part]):
                yield Slot(Key(name, k, l, part), _basis_for(term, entry))


def _basis_for(term: AbstractTerm, entry: Entry) -> AbstractBasis | ProductBasis | None:
    count = len(term.variables)
    if not isinstance(entry, AbstractBasis | ProductBasis):
        return None if count else ProductBasis()
    with blaming(term):
        if len(factors_of(entry)) != count:
            raise ValueError(
                f"its function has {count} arguments, and its basis is for "
                f"{len(factors_of(entry))}. A `ProductBasis` takes a basis for each"
            )
    return factors_of(entry)[0] if count == 1 else entry


def _ties(
    tie: Iterable[TypePair] | bool, slots: Sequence[Slot], names: Sequence[str]
) -> tuple[tuple[Key, Key], ...]:
    bases = {slot.key: slot.basis for slot in slots}
    if isinstance(tie, bool):
        pairs = [(key.k, key.l) for key in bases if tie and key.k < key.l]
    else:
        pairs = [(min(p), max(p)) for p in type_pairs("tie", tie, names) if p[0] != p[1]]
    ties = []
    for k, l in sorted(set(pairs)):
        twins = ((key, key._replace(k=l, l=k)) for key in bases if (key.k, key.l) == (k, l))
        found = [(a, b) for a, b in twins if b in bases]
        if not found and tie is not True:
            raise ValueError(f"`tie` must name pairs that are learned both ways; {(k, l)} is not.")
        for a, b in found:
            if not is_traced(bases) and not eqx.tree_equal(bases[a], bases[b]):
                raise ValueError(f"Tied kernels must have one basis; those of {(k, l)} differ.")
        ties += found
    return tuple(ties)
