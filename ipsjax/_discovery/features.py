"""What a term does to each agent of a crowd, for each of its basis functions.

The terms and bases are the library's own. They are compiled once, for one size of chunk, so
that a crowd of any size costs no more compiling.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._learning.chunks import basis_values, in_chunks
from .._model.bases.base import Basis
from .._model.lifting import Pushes, lifted, push_of
from .._model.states import Agent, Pair
from .._model.terms.base import AbstractPairTerm, AbstractTerm
from .._model.terms.functions import Function, values_at
from .._runtime.modules import with_fields
from .._runtime.precision import AnyArray
from .._runtime.static import filter_jit
from .crowd import AgentStates, Links


class Pushed(NamedTuple):
    """A term's arguments and vectors, for each agent or link."""

    receiver: Int[np.ndarray, " p"]
    arguments: tuple[Float[AnyArray, " p"], ...]
    vectors: Float[np.ndarray, "parts d p"]


@filter_jit
def _pushes(term: AbstractTerm, states: Agent | Pair, x: Float[Array, "d n"]) -> Pushes:
    return lifted(lambda state: push_of(term, state, x), states, x[0])


_values = filter_jit(values_at)


def _agents(agents: AgentStates, rows: np.ndarray, term: AbstractTerm) -> Agent:
    x: AnyArray = agents.x.T[:, rows] if "position" in term.needs else None
    v: AnyArray = agents.v.T[:, rows] if "velocity" in term.needs else None
    return Agent(x, v, None, {}, agents.x.shape[1])


def pushes_of(
    term: AbstractTerm, receivers: AgentStates, senders: AgentStates, links: Links | None
) -> Iterator[tuple[int | None, Pushed]]:
    """By the sender's type, which is `None` for a term that has no sender."""
    term = with_fields(term, function=None)

    def pushed(rows: np.ndarray, states: Agent | Pair, x: np.ndarray) -> Pushed:
        found = in_chunks(lambda chunk: _pushes(term, *chunk), len(rows), (states, x))
        return Pushed(rows, found.arguments, np.asarray(found.vectors))

    if not isinstance(term, AbstractPairTerm):
        rows = np.arange(len(receivers.x))
        yield None, pushed(rows, _agents(receivers, rows, term), receivers.x.T)
        return
    assert links is not None
    kinds = senders.kind[links.sender]
    present = np.flatnonzero(np.bincount(kinds))
    for l in present:
        own = links if len(present) == 1 else links.only(kinds == l)
        ends = _agents(receivers, own.receiver, term), _agents(senders, own.sender, term)
        relative = ends[1].velocity - ends[0].velocity if "velocity" in term.needs else None
        offsets: AnyArray = own.offset.T
        pairs = Pair(*ends, offsets, own.distance, relative)
        found = pushed(own.receiver, pairs, offsets)
        yield int(l), found._replace(vectors=found.vectors * own.weight)


def values_in(function: Function, pushed: Pushed) -> Float[AnyArray, "parts p"]:
    arrays = pushed.arguments, pushed.vectors[:, 0]
    return in_chunks(lambda chunk: _values(function, *chunk), len(pushed.receiver), arrays)


def columns_of(pushed: Pushed, basis: Basis, rows: int) -> Float[np.ndarray, "rows d parts*size"]:
    """The force on each of so many receivers, for a unit of each coefficient."""
    parts, d, count = pushed.vectors.shape
    functions, values = basis_values(basis, pushed.arguments, count)
    places = (pushed.receiver * basis.size + functions).ravel()
    columns = np.zeros((rows, d, parts, basis.size))
    for part, axis in zip(*np.nonzero(pushed.vectors.any(-1)), strict=True):
        shares = (values * pushed.vectors[part, axis]).ravel()
        columns[:, axis, part] = np.bincount(places, shares, rows * basis.size).reshape(rows, -1)
    return columns.reshape(rows, d, -1)
