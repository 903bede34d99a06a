"""Data that come in batches, on one host or on several."""

import contextlib
import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from .._model.attributes import by_run
from .._model.recorded_space import followed
from .._model.trajectories import Trajectories, times_by_run
from .._runtime import hosts
from .._runtime.batching import add, pad
from .._runtime.precision import fresh, is_traced
from .._runtime.transfers import to_host
from .census import Population, census, in_population
from .repairs import FILLED

_T = TypeVar("_T")
_F = TypeVar("_F", bound=Callable[..., Any])

Data = Trajectories | Iterable[Trajectories] | Callable[[], Iterable[Trajectories]]

# Coordinates in a piece. Whatever is derived from the data is held for one piece only.
_PIECE = 2**21
# Snapshots in a sample of a large crowd: enough for the longest stencils and lags.
_SHORTEST_SAMPLE = 64


class _OtherAgentsError(Exception):
    """A batch does not have the agents of the first."""


@dataclasses.dataclass
class _Uneven:
    """A stream whose batches are known to have different agents."""

    stream: Any

    def __call__(self) -> Iterable[Trajectories]:
        return self.stream() if callable(self.stream) else self.stream


class Source:
    """Float64 NumPy pieces of the data, of bounded size, as often as they are needed.

    All have the same agents, some of which may never be seen; a function that makes a
    `Source` of a stream needs `with_any_agents` for that. With `distributed`, `total` also
    sums over the processes of `jax.distributed`.
    """

    def __init__(self, data: Any, *, distributed: bool = False) -> None:
        self.distributed = distributed and jax.process_count() > 1
        self.whole = data if isinstance(data, Trajectories) and not self.distributed else None
        """The data, unless they come in batches or in shares."""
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
        self._kind, self._population = _kind(first), Population.of(first)
        # Reading a stream is dear, so its first batch is taken to be like the rest.
        self._counted = self.distributed or isinstance(data, list | tuple | _Uneven)
        if self._counted:
            self._population = census(self._batches(), self.distributed)
        self.first = next(self._pieces(first))
        self._runs: int | None = None

    def _batches(self) -> Iterator[Trajectories]:
        for number, batch in enumerate(self._open()):
            if not isinstance(batch, Trajectories):
                raise TypeError(_expected(batch))
            for what, wanted in self._kind.items():
                if (found := _kind(batch)[what]) != wanted:
                    raise ValueError(
                        f"Every batch must have the {what} of the first, {wanted}; batch "
                        f"{number} has {found}."
                    )
            yield batch

    def _pieces(self, batch: Trajectories) -> Iterator[Trajectories]:
        if not self._counted and Population.of(batch) != self._population:
            raise _OtherAgentsError
        runs, length, _, d = batch.xs.shape
        size = max(1, _PIECE // (length * self._population.agents * d))
        batch = fresh(to_host(batch))
        for start in range(0, runs, size):
            piece = in_population(
                batch[start : start + size] if runs > size else batch, self._population
            )
            yield followed(jax.tree.map(lambda a: a.astype(float, copy=False), piece))

    def __iter__(self) -> Iterator[Trajectories]:
        runs = 0
        for batch in self._batches():
            yield from self._pieces(batch)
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
            length = min(piece.xs.shape[1], max(_SHORTEST_SAMPLE, size // agents))
            attributes = {
                name: np.broadcast_to(by_run(values, len(piece.xs)), piece.xs.shape[:3])
                for name, values in piece.attributes.items()
            }
            arrays = (times_by_run(piece), piece.xs, piece.vs, piece.accs, attributes)
            runs = max(1, (size - held) // (length * agents))
            pieces.append(jax.tree.map(operator.itemgetter(np.s_[:runs, :length]), arrays))
            if (held := held + (len(pieces[-1][0]) * length * agents)) > size // 2:
                break
        length = max(piece[0].shape[1] for piece in pieces)
        if self.distributed or any(FILLED in piece[-1] for piece in pieces):
            for _, xs, *_, attributes in pieces:
                attributes.setdefault(FILLED, np.zeros(xs.shape[:3]))

        def joined(*parts: np.ndarray) -> np.ndarray:
            padded = [pad(a.swapaxes(0, 1), length, np.nan).swapaxes(0, 1) for a in parts]
            return np.concatenate(padded)

        arrays = jax.tree.map(joined, *pieces)
        if self.distributed:
            shape = tuple(self.gathered(np.array(arrays[0].shape))[0])
            if jax.process_index():
                arrays = jax.tree.map(lambda a: np.zeros(shape + a.shape[2:]), arrays)
            arrays = self.gathered(arrays)[0]
        names = ("ts", "xs", "vs", "accs", "attributes")
        return self.first.replace(**dict(zip(names, arrays, strict=True)))

    def gathered(self, value: _T) -> list[_T]:
        """Every process's `value`, a pytree of arrays of equal shapes."""
        return hosts.gather(value) if self.distributed else [value]


def one_batch(data: Data) -> Trajectories:
    """For a function that takes a stream only when no transform is active."""
    if not isinstance(data, Trajectories):
        raise TypeError(
            f"Under jit, vmap or grad, `data` must be one `Trajectories`, got "
            f"{type(data).__name__}. Join the batches, or make this call outside."
        )
    return data


def with_any_agents(function: _F) -> _F:
    """If the stream `data` turns out to have other agents later, count them and start again."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with contextlib.suppress(_OtherAgentsError):
            return function(*args, **kwargs)
        call = inspect.signature(function).bind(*args, **kwargs)
        call.arguments["data"] = _Uneven(call.arguments["data"])
        return function(*call.args, **call.kwargs)

    return wrapped  # type: ignore[return-value]


def _kind(data: Trajectories) -> dict[str, Any]:
    rates = [name for name in ("vs", "accs") if getattr(data, name) is not None]
    kind = {"dimensions": data.xs.shape[-1], "box": data.box, "given rates": rates}
    return kind | {"attributes": sorted(data.attributes)}


def _expected(got: Any) -> str:
    return (
        "`data` must be Trajectories, a list of them, or a function that yields them; "
        f"got {type(got).__name__}. Wrap arrays as `Trajectories(ts, xs)`, and open files "
        "with `read`."
    )
