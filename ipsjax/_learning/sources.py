"""Data that come in batches, on one host or on several."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from .._model.trajectories import Trajectories, times_by_run
from .._runtime import hosts
from .._runtime.batching import add, pad
from .._runtime.precision import is_traced

_T = TypeVar("_T")

Data = Trajectories | Iterable[Trajectories] | Callable[[], Iterable[Trajectories]]

# Coordinates in a piece. Whatever is derived from the data is held for one piece only.
_PIECE = 2**21


class Source:
    """Float64 NumPy pieces of the data, of bounded size, as often as they are needed.

    With `distributed`, `total` also sums over the processes of `jax.distributed`.
    """

    def __init__(self, data: Any, *, distributed: bool = False) -> None:
        self.distributed = distributed and jax.process_count() > 1
        self._open: Callable[[], Iterable[Any]]
        if isinstance(data, Trajectories):
            if is_traced(data):
                raise TypeError(
                    "`data` must be concrete here, got traced arrays. Under jit, vmap or "
                    "grad use `normal_equations(data, basis).solve()`."
                )
            self._open = lambda: [data]
        elif isinstance(data, Iterator):
            raise TypeError(
                "`data` is read more than once, and a generator is spent after one pass. "
                "Pass the function that makes it, or a list."
            )
        elif callable(data):
            self._open = data
        elif isinstance(data, Iterable) and not hasattr(data, "shape"):
            self._open = lambda: data
        else:
            raise TypeError(_expected(data))
        first = next(iter(self._open()), None)
        if not isinstance(first, Trajectories):
            raise TypeError(_expected(data if first is None else first))
        self.first = _piece(first, 0)
        self._runs: int | None = None

    def __iter__(self) -> Iterator[Trajectories]:
        runs = 0
        for number, batch in enumerate(self._open()):
            if not isinstance(batch, Trajectories):
                raise TypeError(_expected(batch))
            if _population(batch) != _population(self.first):
                raise ValueError(
                    "Every batch must have the agents, types, dimensions, box and given "
                    f"rates of the first; batch {number}, of shape {batch.xs.shape}, differs."
                )
            for start in range(0, len(batch.xs), _piece_size(batch)):
                yield _piece(batch, start)
            runs += len(batch.xs)
        if self._runs not in (None, runs):
            raise ValueError(
                f"`data` must give the same batches each time, got {self._runs} runs and "
                f"then {runs}."
            )
        self._runs = runs

    def total(
        self,
        function: Callable[[Trajectories], _T],
        combine: Callable[[Any, Any], Any] = lambda a, b: a + b,
    ) -> _T:
        """`function` of every piece, combined."""
        here = functools.reduce(combine, map(function, self))
        return functools.reduce(combine, self.gathered(here))

    def numbered_total(self, function: Callable[[Trajectories, int], _T]) -> _T:
        """The sum of `function(piece, number of its first run)`, a pytree of arrays."""
        counts = self.gathered(np.array(self._runs or sum(len(p.xs) for p in self)))
        runs = int(sum(counts[: jax.process_index()])) if self.distributed else 0

        def numbered(piece: Trajectories) -> _T:
            nonlocal runs
            runs += len(piece.xs)
            return function(piece, runs - len(piece.xs))

        return self.total(numbered, add)

    def count_runs(self) -> int:
        here = self._runs or sum(len(piece.xs) for piece in self)
        return int(sum(self.gathered(np.array(here))))

    def sample(self, size: int) -> Trajectories:
        """The first runs, up to about `size` agent-snapshots; the same on every host."""
        agents = self.first.xs.shape[2]
        pieces, held = [], 0
        for piece in self:
            length = min(piece.xs.shape[1], max(64, size // agents))
            arrays = (times_by_run(piece), piece.xs, piece.vs, piece.accs)
            runs = max(1, (size - held) // (length * agents))
            pieces.append(jax.tree.map(operator.itemgetter(np.s_[:runs, :length]), arrays))
            if (held := held + (len(pieces[-1][0]) * length * agents)) > size // 2:
                break
        length = max(piece[0].shape[1] for piece in pieces)

        def joined(*parts: np.ndarray) -> np.ndarray:
            padded = [pad(a.swapaxes(0, 1), length, np.nan).swapaxes(0, 1) for a in parts]
            return np.concatenate(padded)

        arrays = jax.tree.map(joined, *pieces)
        if self.distributed:
            shape = tuple(self.gathered(np.array(arrays[0].shape))[0])
            if jax.process_index():
                arrays = jax.tree.map(lambda a: np.zeros(shape + a.shape[2:]), arrays)
            arrays = self.gathered(arrays)[0]
        return self.first.replace(**dict(zip(("ts", "xs", "vs", "accs"), arrays, strict=True)))

    def gathered(self, value: _T) -> list[_T]:
        """Every process's `value`, a pytree of arrays of equal shapes."""
        return hosts.gather(value) if self.distributed else [value]


def _piece_size(batch: Trajectories) -> int:
    return max(1, _PIECE // int(np.prod(batch.xs.shape[1:])))


def _piece(batch: Trajectories, start: int) -> Trajectories:
    batch = jax.tree.map(np.asarray, batch)
    if len(batch.xs) > _piece_size(batch):
        batch = batch[start : start + _piece_size(batch)]
    return jax.tree.map(lambda a: a.astype(float, copy=False), batch)


def _population(data: Trajectories) -> tuple[Any, ...]:
    given = (data.vs is None, data.accs is None)
    return data.xs.shape[2:], data._types, data.type_names, data.box, given


def _expected(got: Any) -> str:
    return (
        "`data` must be Trajectories, a list of them, or a function that yields them; "
        f"got {type(got).__name__}. Wrap arrays as `Trajectories(ts, xs)`, and open files "
        "with `read`."
    )
