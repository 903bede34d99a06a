"""The design matrix, with a block of columns for each sender.

A row is one coordinate of one agent's rate, averaged over a window of time. Rows are ordered
by agent, window and coordinate.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from .._learning.budget import DESIGN_ENTRIES, DESIGN_PAIRS, DESIGN_ROWS, usage
from .._learning.chunks import basis_values
from .._learning.layout import Key, Layout
from .._model.bases.base import Basis
from .._model.frame import Snapshot
from .._model.terms.base import AbstractPairTerm
from .._runtime.batching import ceil_div
from .columns import Entries, Pusher, basis_for
from .observation import Observation

# Pairs in one compiled step: tens of megabytes.
_STEP_PAIRS = 2**18
# So many windows are kept whatever the budget, to have two halves that can be compared.
_FEWEST_KEPT = 4
# Pairs from which the knots are placed, and the fewest snapshots.
_SURVEYED_PAIRS = 2**19
_SURVEYED_SNAPSHOTS = 4


class Columns(NamedTuple):
    """Those of one unknown function."""

    key: Key
    basis: Basis
    span: slice
    """Among a sender's columns, or else among the agent's own."""
    of_pairs: bool


@dataclasses.dataclass(frozen=True)
class Design:
    """T windows of N agents. A sender has P columns, and an agent Q of its own."""

    target: Float[np.ndarray, "N T d"]
    seen: Bool[np.ndarray, "N T"]
    """Rows that are not seen are 0 throughout."""
    run: Int[np.ndarray, " T"]
    pooled: Float[np.ndarray, "N T d P"]
    """The sum over all senders."""
    own: Float[np.ndarray, "N T d Q"]
    functions: tuple[Columns, ...]
    by_sender: sparse.csr_array
    """Of shape (N × len(kept) × d, N × P)."""
    kept: Int[np.ndarray, " _"]
    """The windows of `by_sender`: all, unless the crowd is large."""
    available: int
    """How many windows there would be with no budget."""

    def usage(self, topic: str) -> dict[str, str]:
        return usage(topic, len(self.run), self.available, "windows of time")

    def where_kept(self) -> "Design":
        if len(self.kept) == len(self.run):
            return self
        names = ("target", "seen", "pooled", "own")
        arrays = {name: getattr(self, name)[:, self.kept] for name in names}
        kept = np.arange(len(self.kept))
        return dataclasses.replace(self, **arrays, run=self.run[self.kept], kept=kept)


def _spaced(count: int, most: float) -> Int[np.ndarray, " _"]:
    return np.linspace(0, count - 1, max(1, min(count, int(most)))).round().astype(int)


def _windows(
    observation: Observation,
    usable: Bool[np.ndarray, "M L N"],
    pairs: int,
    enough: int,
    budget: float,
) -> tuple[Int[np.ndarray, "T W"], Bool[np.ndarray, "N T"], int]:
    """Each window's snapshots, numbered across the runs; who is seen throughout it; and how many
    windows there were to choose from."""
    runs, length, agents = usable.shape
    width = len(observation.taper)
    # Neighbours overlap by half, so that every snapshot has about the same weight.
    starts = _spaced(length - width + 1, 1 + ceil_div(length - width, ceil_div(width, 2)))
    counts = np.pad(np.cumsum(usable, 1), ((0, 0), (1, 0), (0, 0)))
    seen = (counts[:, starts + width] - counts[:, starts] == width).reshape(-1, agents)
    first = np.add.outer(length * np.arange(runs), starts).ravel()
    useful = np.flatnonzero(seen.any(1))
    most = budget * DESIGN_ROWS / (agents * observation.rows.xs.shape[-1])
    if runs * length * pairs > budget * DESIGN_PAIRS:
        most = min(most, budget * DESIGN_PAIRS / (pairs * width))
    if not observation.is_random and len(useful):
        most = min(most, budget * enough / seen[useful].mean())
    used = useful[_spaced(len(useful), max(most, 2 * _FEWEST_KEPT))] if len(useful) else useful
    return np.add.outer(first[used], np.arange(width)), seen[used].T, len(useful)


def _in_steps(
    pusher: Pusher, snapshots: Snapshot, numbers: Int[np.ndarray, " n"], size: int
) -> Iterator[tuple[Int[np.ndarray, " S"], list[Entries]]]:
    """The last step is padded with snapshots in which nobody is seen."""
    for start in range(0, len(numbers), size):
        own = numbers[start : start + size]
        step = jax.tree.map(lambda a, own=own: a[np.resize(own, size)], snapshots)
        step.x[len(own) :] = np.nan
        yield own, pusher(step)


def _functions(layout: Layout, surveyed: list[list[Entries]]) -> tuple[Columns, ...]:
    found = []
    ends = {True: 0, False: 0}
    for slot, steps in zip(layout.slots, zip(*surveyed, strict=True), strict=True):
        samples = map(np.concatenate, zip(*(step.arguments for step in steps), strict=True))
        basis = basis_for(layout, slot, list(samples))
        of_pairs = isinstance(layout.term(slot.key), AbstractPairTerm)
        span = slice(ends[of_pairs], ends[of_pairs] + basis.size)
        ends[of_pairs] = span.stop
        found.append(Columns(slot.key, basis, span, of_pairs))
    return tuple(found)


def _size(functions: tuple[Columns, ...], of_pairs: bool) -> int:
    return sum(function.basis.size for function in functions if function.of_pairs == of_pairs)


def design_of(layout: Layout, observation: Observation, enough: int, budget: float) -> Design:
    """`layout` is for one type. Without thermal noise, a budget of 1 uses `enough` windows
    of an agent.

    Raises:
        ValueError: If no agent's rate can be had.
    """
    rows = observation.rows
    taper = observation.taper
    _, length, agents, d = rows.xs.shape
    usable = np.isfinite(rows.target + rows.xs + (0 if rows.vs is None else rows.vs)).all(-1)
    pairs = agents * layout.geometry.width(0, 0)
    windows, seen, available = _windows(observation, usable, pairs, enough, budget)
    if not len(windows):
        raise ValueError("`data` must have an agent that is seen in consecutive snapshots.")
    snapshots = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), rows.snapshots)
    count = len(windows)
    total = len(snapshots.x)
    averaging = sparse.csc_array(
        (np.tile(taper, count), (np.arange(count).repeat(len(taper)), windows.ravel())),
        shape=(count, total),
    )
    needed = np.unique(windows)
    size = max(1, min(_STEP_PAIRS // pairs, 2 ** (len(needed) - 1).bit_length()))

    pusher = Pusher(layout)
    sample = needed[_spaced(len(needed), max(_SURVEYED_SNAPSHOTS, _SURVEYED_PAIRS / pairs))]
    surveyed = [step for _, step in _in_steps(pusher, snapshots, sample, size)]
    functions = _functions(layout, surveyed)
    items = sum(len(entries.row) for step in surveyed for entries in step) / len(sample)
    # A cubic spline has 4 entries, and a pair that moves during a window gathers more.
    entries_in_window = max(1, items * d * 4 * len(taper) ** 0.25)
    kept = _spaced(count, max(_FEWEST_KEPT, budget * DESIGN_ENTRIES / entries_in_window))

    sums = _Sums(functions, seen, d, kept)
    for numbers, step in _in_steps(pusher, snapshots, needed, size):
        sums.add(step, averaging[:, numbers].tocsr())
    target = averaging @ np.nan_to_num(rows.target).reshape(total, -1)
    target = target.reshape(count, agents, d).swapaxes(0, 1) * seen[..., None]
    pooled, own = (
        sums.dense[kind].swapaxes(0, 1) * seen[..., None, None] for kind in (True, False)
    )
    target, seen, pooled, own = map(np.ascontiguousarray, (target, seen, pooled, own))
    run = windows[:, 0] // length
    return Design(target, seen, run, pooled, own, functions, sums.by_sender(), kept, available)


class _Sums:
    """Adds snapshots to the windows that hold them."""

    def __init__(
        self,
        functions: tuple[Columns, ...],
        seen: Bool[np.ndarray, "N T"],
        d: int,
        kept: Int[np.ndarray, " _"],
    ) -> None:
        self.functions = functions
        self.seen = seen
        self.kept = kept
        agents, count = seen.shape
        self.dense = {
            kind: np.zeros((count, agents, d, _size(functions, kind))) for kind in (True, False)
        }
        shape = (agents * len(kept) * d, agents * _size(functions, True))
        self.pieces = [sparse.csr_array(shape)]

    def add(self, step: list[Entries], averaging: sparse.csr_array) -> None:
        """`averaging` has a row for each window, and a column for each snapshot of the step."""
        agents = len(self.seen)
        snapshots = averaging.shape[1]
        active = np.flatnonzero(np.diff(averaging.indptr))
        to_kept = averaging[self.kept].tocoo()
        for function, entries in zip(self.functions, step, strict=True):
            found = basis_values(function.basis, entries.arguments, len(entries.row))
            columns, values = (array.T for array in found)
            starts = np.searchsorted(entries.row, np.arange(snapshots * agents + 1))
            starts = starts * columns.shape[1]
            dense = self.dense[function.of_pairs]
            shape = (snapshots * agents, function.basis.size)
            for axis, component in enumerate(entries.vector):
                pushes = (values * component[:, None]).ravel()
                summed = sparse.csr_array((pushes, columns.ravel(), starts), shape).toarray()
                averaged = averaging[active] @ summed.reshape(snapshots, -1)
                dense[active, :, axis, function.span] += averaged.reshape(len(active), agents, -1)
                if function.of_pairs and to_kept.nnz:
                    offsets = entries.sender * dense.shape[-1] + function.span.start
                    apart = (pushes, (columns + offsets[:, None]).ravel(), starts)
                    matrix = sparse.csr_array(apart, (shape[0], self.pieces[0].shape[1]))
                    self._keep(self._to_rows(to_kept, axis) @ matrix)

    def _to_rows(self, averaging: sparse.coo_array, axis: int) -> sparse.csr_array:
        """From a step's snapshots and agents, to the rows of one coordinate."""
        _, agents, d, _ = self.dense[True].shape
        window, snapshot = averaging.coords
        agent = np.arange(agents)[:, None]
        rows = (agent * len(self.kept) + window) * d + axis
        weights = averaging.data * self.seen[:, self.kept[window]]
        places = rows.ravel(), (snapshot * agents + agent).ravel()
        shape = (self.pieces[0].shape[0], averaging.shape[1] * agents)
        return sparse.csr_array((weights.ravel(), places), shape)

    def _keep(self, piece: sparse.csr_array) -> None:
        """Pieces of like size are added, so that no entry is copied many times."""
        self.pieces.append(piece)
        while len(self.pieces) > 1 and self.pieces[-2].nnz < 2 * self.pieces[-1].nnz:
            self.pieces.append(self.pieces.pop() + self.pieces.pop())

    def by_sender(self) -> sparse.csr_array:
        while len(self.pieces) > 1:
            self.pieces.append(self.pieces.pop() + self.pieces.pop())
        self.pieces[0].sum_duplicates()
        return self.pieces[0]
