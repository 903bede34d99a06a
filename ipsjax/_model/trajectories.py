"""Observed or simulated paths."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float, Int, Shaped

from .._runtime import checks
from .._runtime.modules import with_fields
from .._runtime.precision import AnyArray, is_traced
from .._runtime.providers import provider
from .attributes import Attributes, attributes_of_runs, differs_by_run
from .boxes import Box, BoxLike, as_box, check_box_axes
from .changing_box import ENTRIES, split_cells
from .names import Names
from .population import Types, type_codes

if TYPE_CHECKING:
    import pandas as pd

# Two entries that a reader may add to a recording's units, and that a law learned from it keeps.
# The unit of `accs`, where they come from forces.
ACCS_UNIT = "accs"
# What the times count, where a simulation's time step is not known.
CLOCK_UNIT = "clock"
UNKNOWN_UNIT = "unknown"


class Trajectories(eqx.Module):
    """M runs of N agents in d dimensions, seen at L times. A pytree.

    Arrays are kept as they come, NumPy or JAX, so float64 input is never rounded.
    `data[:16]` selects runs.

    ```python
    xs = np.zeros((8, 50, 3, 2))  # runs, times, agents, dimensions
    data = ips.Trajectories(0.04 * np.arange(50), xs, types=["sheep", "dog", "sheep"])
    assert (data.type_names, data.types.tolist()) == (("dog", "sheep"), [1, 0, 1])
    assert data[:2].xs.shape == (2, 50, 3, 2)
    ```

    Args:
        ts: Times, of shape (L,) or (M, L), at any spacing. NaN may pad a short run.
        xs: Positions, of shape (M, L, N, d), or (L, N, d) for one run. NaN means not
            seen.
        vs: Velocities, shaped like `xs`.
        accs: Accelerations, or forces per unit mass, shaped like `xs`.
        types: Each agent's type: numbers from 0, or names, which are numbered in
            sorted order. `None` means one type.
        box: The d periodic side lengths; `inf` leaves an axis open. A tilted box is a matrix
            with its edges as rows. One that changes is such a matrix for each snapshot, of
            shape (L, d, d) or (M, L, d, d); `data.box` is then the mean.
        type_names: A name for each type number.
        attributes: Numbers that the agents carry, by name, such as a mass or a heading.
            Each has shape (N,), or (M, N) if it differs by run, or (M, L, N) if it changes
            in time.
        units: The names of the units, as `{"length": "µm", "time": "s"}`. They label
            plots, and nothing is converted.

    Raises:
        ValueError: If the shapes do not agree, the times do not increase, or a value is
            infinite.
    """

    ts: Float[AnyArray, "*M L"]
    xs: Float[AnyArray, "M L N d"]
    vs: Float[AnyArray, "M L N d"] | None
    accs: Float[AnyArray, "M L N d"] | None
    type_names: tuple[str, ...] = eqx.field(static=True)
    box: Box = eqx.field(static=True)
    _types: tuple[int, ...] | None = eqx.field(static=True)
    attributes: Attributes
    _units: tuple[tuple[str, str], ...] = eqx.field(static=True)
    _names: Names = eqx.field(repr=False)

    def __init__(
        self,
        ts: Float[ArrayLike, "*M L"] | Sequence[float],
        xs: Float[ArrayLike, "*M L N d"],
        *,
        vs: Float[ArrayLike, "*M L N d"] | None = None,
        accs: Float[ArrayLike, "*M L N d"] | None = None,
        types: Types | None = None,
        box: BoxLike | None = None,
        type_names: Sequence[str] | None = None,
        attributes: Mapping[str, ArrayLike] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        xs = checks.float_array("xs", xs)
        if xs.ndim not in (3, 4) or 0 in xs.shape:
            raise ValueError(
                "`xs` must have shape (runs, times, agents, dimensions), or (times, "
                f"agents, dimensions) for one run, with no empty axis; got {xs.shape}."
            )
        self.xs = xs if xs.ndim == 4 else xs[None]
        self.vs = _like_positions("vs", vs, self.xs)
        self.accs = _like_positions("accs", accs, self.xs)
        self.ts = _times(ts, self.xs)
        self.box, changing = _box(box, self.xs)
        check_box_axes(self.box, xs.shape[-1])
        self.attributes = attributes_of_runs(attributes, *self.xs.shape[:3]) | changing
        self._units = _units(units or {})
        self._names = Names()

        self._types, given = (None, None) if types is None else type_codes(types)
        if self._types is not None and len(self._types) != xs.shape[-2]:
            raise ValueError(
                f"`types` must have one entry for each of the {xs.shape[-2]} agents in "
                f"`xs`, got {len(self._types)}."
            )
        count = max(self._types or (0,)) + 1
        names = given or range(count) if type_names is None else type_names
        self.type_names = tuple(map(str, names))
        if len(set(self.type_names)) < max(count, len(self.type_names)):
            raise ValueError(
                f"`type_names` must hold a distinct name for each of the {count} "
                f"types, got {self.type_names}."
            )

    @property
    def types(self) -> Int[np.ndarray, " N"] | None:
        return None if self._types is None else np.array(self._types)

    @property
    def units(self) -> dict[str, str]:
        return {key: unit for key, unit in self._units if key not in (ACCS_UNIT, CLOCK_UNIT)}

    def __getitem__(
        self, runs: int | slice | Sequence[int] | Shaped[AnyArray, " n"]
    ) -> "Trajectories":
        if isinstance(runs, tuple):
            raise TypeError(
                "Trajectories are indexed by run alone, as in `data[:8]`; got a tuple. "
                "Use `data.replace(ts=..., xs=...)` to select times."
            )
        if isinstance(runs, int | np.integer | list):
            runs = np.arange(len(self.xs))[np.atleast_1d(runs)]
        names = ["xs", "vs", "accs"] + ["ts"] * (self.ts.ndim == 2)
        names = [name for name in names if getattr(self, name) is not None]
        attributes = {
            name: _of_runs(values, runs, self.xs.shape[1])
            if differs_by_run(values, len(self.xs))
            else values
            for name, values in self.attributes.items()
        }
        chosen = {name: getattr(self, name)[runs] for name in names}
        named = Names()
        if (self._names.runs or self._names.ids) and not is_traced(runs):
            named = self._names.fitting(self.xs.shape).of_runs(np.arange(len(self.xs))[runs])
        return with_fields(self, **chosen, attributes=attributes, _names=named)

    def replace(self, **changes: object) -> "Trajectories":
        """A copy with some arguments changed: `data.replace(vs=None)` drops `vs`."""
        names = ["ts", "xs", "vs", "accs", "types", "box", "attributes", "units"]
        names += ["type_names"] * ("types" not in changes)
        given = {name: getattr(self, name) for name in names}
        given.update(changes)
        # The changes of a box belong to it, though they are kept among the attributes.
        changing = {name: a for name, a in self.attributes.items() if name in ENTRIES}
        if changing and "box" in changes:
            kept = (given["attributes"] or {}).items()
            given["attributes"] = {name: a for name, a in kept if name not in ENTRIES}
        elif changing and "xs" not in changes:
            given["attributes"] = changing | dict(given["attributes"] or {})
        changed = with_names(Trajectories(**given), self._names)
        kept_units = {key: unit for key, unit in self._units if key in (ACCS_UNIT, CLOCK_UNIT)}
        if CLOCK_UNIT in kept_units and _are_rewritten(self.ts, changed.ts):
            del kept_units[CLOCK_UNIT]
        if changed.accs is None:
            kept_units.pop(ACCS_UNIT, None)
        if ACCS_UNIT in kept_units and _are_rewritten(self.accs, changed.accs):
            kept_units[ACCS_UNIT] = UNKNOWN_UNIT
        return with_units(changed, kept_units)

    def to_dataframe(self) -> "pd.DataFrame":
        """One row for each sighting, as `read` takes it.

        The columns are `run`, `time`, `id`, `type`, `x`, `y`, `z`, `vx`…, `ax`… and the attributes,
        as far as there are any. The box and the units are in its `attrs`. Runs and agents have the
        names that they were read with, or else are numbered from 0.
        """
        table = table_of(self, str)
        table.attrs = {"box": self.box, "units": self.units}
        return table

    def _repr_html_(self) -> str | None:
        return provider("notebook").data_html(self)


def table_of(data: Trajectories, text: Callable[[str], str]) -> "pd.DataFrame":
    # Here, so that a program that makes no table does not wait for pandas to be imported.
    from .long_table import long_table

    types = data._types and [data.type_names[k] for k in data._types]
    states = data.xs, data.vs, data.accs
    return long_table(times_by_run(data), states, types or None, data.attributes, data._names, text)


def with_names(data: Trajectories, names: Names) -> Trajectories:
    return with_fields(data, _names=names.fitting(data.xs.shape))


def with_units(data: Trajectories, units: Mapping[str, str]) -> Trajectories:
    """With these added to its units. Unlike `replace`, it takes `ACCS_UNIT` and `CLOCK_UNIT`."""
    return with_fields(data, _units=tuple(sorted({**dict(data._units), **units}.items())))


def _are_rewritten(old: AnyArray | None, new: AnyArray | None) -> bool:
    """Whether values were changed, as by a conversion, and not only selected or hidden."""
    if old is None or new is None or old is new or old.shape != new.shape or is_traced(old, new):
        return False
    return not np.all(
        np.isclose(np.asarray(old), np.asarray(new), atol=0) | np.isnan(np.asarray(new))
    )


def times_by_run(data: Trajectories) -> Float[AnyArray, "M L"]:
    if data.ts.ndim == 2:
        return data.ts
    return data.ts[None].repeat(len(data.xs), 0)


def _of_runs(values: AnyArray, runs: object, length: int) -> AnyArray:
    chosen = values[runs]
    # As many runs as snapshots would leave a table that could be by either.
    return chosen[:, None] if chosen.ndim == 2 and len(chosen) == length > 1 else chosen


def _box(box: BoxLike | None, xs: Float[AnyArray, "M L N d"]) -> tuple[Box, Attributes]:
    """The box, and those entries of its cell that change."""
    if box is None or is_traced(box) or (cells := np.asarray(box, float)).ndim < 3:
        return as_box(box), {}
    runs, length, _, d = xs.shape
    if cells.shape not in ((length, d, d), (runs, length, d, d), (runs, 1, d, d)):
        raise ValueError(
            f"A `box` that changes must have shape {(length, d, d)} or {(runs, length, d, d)}, "
            f"got {cells.shape}."
        )
    mean, entries = split_cells(cells.reshape(-1, *cells.shape[-3:]))
    return mean, {name: a[..., None].repeat(xs.shape[2], -1) for name, a in entries.items()}


def _units(units: Mapping[str, str]) -> tuple[tuple[str, str], ...]:
    checks.instance("units", units, Mapping, "a dict such as {'length': 'm', 'time': 's'}")
    for quantity in units:
        checks.one_of("units", quantity, ("length", "time"))
    return tuple(sorted((quantity, str(name)) for quantity, name in units.items()))


def _like_positions(name: str, value: object, xs: AnyArray) -> AnyArray | None:
    if value is None:
        return None
    array = checks.float_array(name, value)
    full = array[None] if array.ndim == 3 else array
    if full.shape != xs.shape:
        raise ValueError(f"`{name}` must have the shape of `xs`, {xs.shape}, got {array.shape}.")
    return full


def _times(value: object, xs: AnyArray) -> AnyArray:
    ts = checks.float_array("ts", value)
    runs, length = xs.shape[:2]
    if ts.shape not in ((length,), (runs, length)):
        raise ValueError(
            f"`ts` must have shape ({length},) or ({runs}, {length}) to match `xs` of "
            f"shape {xs.shape}, got {ts.shape}."
        )
    checks.increasing_times(ts)
    if not is_traced(ts, xs) and np.isnan(ts).any():
        timeless = np.isnan(ts) & ~np.isnan(xs).all((-2, -1))
        if timeless.any():
            run, step = np.argwhere(timeless)[0]
            raise ValueError(
                f"`ts` may be NaN only where no agent is seen, got NaN at index {step} "
                f"of run {run}."
            )
    return ts
