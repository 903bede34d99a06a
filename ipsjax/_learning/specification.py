"""From the user's description of a model to a `Layout`."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from .._model.bases.base import AbstractBasis
from .._model.bases.bspline import BSpline
from .._model.systems import Field, SecondOrderSystem, System
from .._model.trajectories import Trajectories, geometry_of
from .._runtime import checks
from .._runtime.precision import is_traced
from .layout import ALIGNMENT, DISTANCE, DRIFT, PROPULSION, Key, Layout, Term

# The normal matrix of one receiving type is dense: 3.2 GB at this size.
MAX_COLUMNS = 20_000

Pair = tuple[int | str, int | str]
Bases = AbstractBasis | Sequence[Sequence[AbstractBasis | None]]


def type_index(name: str, value: Any, names: Sequence[str]) -> int:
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


def _basis_table(name: str, value: Any, count: int) -> Sequence[Sequence[Any]]:
    if isinstance(value, AbstractBasis):
        return [[value] * count] * count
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
    return rows  # type: ignore[return-value]


def make_layout(
    data: Trajectories,
    basis: Bases,
    *,
    order: int = 1,
    normalize: bool = True,
    cutoff: float | None = None,
    alignment: Bases | bool = False,
    propulsion: AbstractBasis | bool = False,
    drift: bool = False,
    field: Field | None = None,
    fixed: Mapping[Pair, Any] | None = None,
    absent: Iterable[Pair] = (),
    tie: Iterable[Pair] | bool = False,
) -> Layout:
    """The arguments are those of `fit`. Bases may still lack their range."""
    checks.instance("data", data, Trajectories, "Trajectories")
    checks.one_of("order", order, (1, 2))
    names, (agents, d) = data.type_names, data.xs.shape[-2:]
    if agents < 2:
        raise ValueError(
            f"`data` must have at least 2 agents, got {agents}: `xs` has shape "
            f"{data.xs.shape}, read as (runs, times, agents, dimensions)."
        )
    if order == 1 and (alignment or propulsion):
        name = "alignment" if alignment else "propulsion"
        raise ValueError(f"`{name}` acts on acceleration and needs order=2, got order=1.")
    geometry = geometry_of(data, normalize=normalize, cutoff=cutoff)
    types = range(len(names))

    known: list[list[Any]] = [[None for _ in types] for _ in types]
    checks.instance("fixed", fixed or {}, Mapping, "a dict from (k, l) to a kernel")
    held = dict(zip(type_pairs("fixed", fixed or {}, names), (fixed or {}).values(), strict=True))
    gone = set(type_pairs("absent", absent, names))
    if both := gone & held.keys():
        raise ValueError(f"A pair cannot be both `fixed` and `absent`, got {both.pop()}.")
    for (k, l), kernel in held.items():
        if kernel is not None and not callable(kernel):
            raise TypeError(f"`fixed` must map pairs to functions of r, got {kernel!r}.")
        known[k][l] = kernel

    tables = {DISTANCE: _basis_table("basis", basis, len(names))}
    if alignment:
        given = basis if alignment is True else alignment
        tables[ALIGNMENT] = _basis_table("alignment", given, len(names))
    if propulsion is True:
        propulsion = BSpline(3, 6)
    terms = []
    for k in (k for k in types if len(geometry.members(k))):
        for (kind, table), l in itertools.product(tables.items(), types):
            skip = (k, l) in gone or (kind == DISTANCE and (k, l) in held)
            if not skip and table[k][l] is not None and geometry.has_pairs(k, l):
                terms.append(Term(Key(kind, k, l), table[k][l], table[k][l].size))
        if propulsion:
            checks.instance("propulsion", propulsion, AbstractBasis, "True or a basis")
            terms.append(Term(Key(PROPULSION, k, k), propulsion, propulsion.size))
        if drift:
            terms.append(Term(Key(DRIFT, k, k), None, d))
    if not terms:
        raise ValueError("There is nothing to learn: every pair is fixed or absent.")

    system = (System if order == 1 else SecondOrderSystem)(
        known,
        geometry.codes if len(names) > 1 else None,
        normalize=normalize,
        box=data.box,
        cutoff=cutoff,
        field=field,
    )
    layout = Layout(tuple(terms), system, geometry, _ties(tie, terms, names))
    if (columns := max(block.size for block in layout.blocks())) > MAX_COLUMNS:
        raise ValueError(
            f"`basis` may give at most {MAX_COLUMNS:,} unknowns for one receiving type, "
            f"got {columns:,}. Use fewer intervals."
        )
    return layout


def _ties(tie: Any, terms: list[Term], names: Sequence[str]) -> tuple[tuple[Key, Key], ...]:
    bases = {term.key: term.basis for term in terms}
    if isinstance(tie, bool):
        pairs = [(key.k, key.l) for key in bases if tie and key.k < key.l]
    else:
        pairs = [(min(p), max(p)) for p in type_pairs("tie", tie, names) if p[0] != p[1]]
    ties = []
    for k, l in sorted(set(pairs)):
        found = [
            (a, b)
            for a, b in ((Key(c, k, l), Key(c, l, k)) for c in (DISTANCE, ALIGNMENT))
            if a in bases and b in bases
        ]
        if not found and tie is not True:
            raise ValueError(f"`tie` must name pairs that are learned both ways; {(k, l)} is not.")
        for a, b in found:
            if not is_traced(bases) and not eqx.tree_equal(bases[a], bases[b]):
                raise ValueError(f"Tied kernels must have one basis; those of {(k, l)} differ.")
        ties += found
    return tuple(ties)
