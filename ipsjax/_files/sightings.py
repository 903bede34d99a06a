"""The two forms in which a format hands over what it has read."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from .._model.attributes import by_run
from .._model.boxes import Box, as_box, cell_of
from .._model.changing_box import ENTRIES
from .._model.trajectories import Trajectories, times_by_run
from .._runtime.precision import is_known
from .cells import Labels, labels
from .options import Options, ReadError, flag

QUANTITIES = {"xs": "length", "vs": "speed", "accs": "acceleration"}
# Beside unwrapped positions, until it is known whether the cell changes: those inside the cell.
WRAPPED = "wrapped"
RATES = {"vs": "velocities", "accs": "accelerations"}


class Clock(NamedTuple):
    """Where the times came from."""

    counted: bool = False
    """From frame numbers, in which any skip is a gap."""
    unscaled: bool = False
    """They are those numbers themselves, since nothing gave the time per frame."""
    absent: bool = False
    """The file is one snapshot that does not say when it was taken."""
    origin: int | None = None
    """For timestamps, the instant that they count from, in nanoseconds."""


class Sightings(NamedTuple):
    """One entry for each time that an agent is seen."""

    lines: Int[np.ndarray, " n"]
    run: Labels | None
    id: Labels
    type: Labels | None
    time: Float[np.ndarray, " n"]
    vectors: dict[str, Float[np.ndarray, "n d"]]
    """`xs`, and perhaps `vs` and `accs`."""
    box: Box = None
    clock: Clock = Clock()
    attributes: Mapping[str, Float[np.ndarray, " n"]] = {}
    units: Mapping[str, str] = {}
    in_degrees: bool = False
    zone: str = ""
    """The UTM zone of the positions."""
    may_be_flat: bool = False
    """Whether the format writes a z even for a plane."""

    @property
    def run_codes(self) -> Int[np.ndarray, " n"]:
        return np.zeros(len(self.time), int) if self.run is None else self.run.codes

    def rows(self, chosen: Bool[np.ndarray, " n"] | Int[np.ndarray, " k"]) -> "Sightings":
        return self._replace(
            lines=self.lines[chosen],
            run=self.run and self.run.rows(chosen),
            id=self.id.rows(chosen),
            type=self.type and self.type.rows(chosen),
            time=self.time[chosen],
            vectors={key: values[chosen] for key, values in self.vectors.items()},
            attributes={name: values[chosen] for name, values in self.attributes.items()},
        )


class Grid(NamedTuple):
    """Arrays that have a slot for each agent at each time already."""

    data: Trajectories
    clock: Clock = Clock()
    is_saved: bool = False
    """What `save` wrote is checked, but never changed."""


def as_sightings(part: Sightings | Grid) -> Sightings:
    if isinstance(part, Sightings):
        return part
    data = part.data
    where = run, step, agent = np.nonzero(~np.isnan(data.xs).any(-1))
    if not len(run):
        raise ReadError("one of the files has no position at all.")
    found = {"xs": data.xs, "vs": data.vs, "accs": data.accs}
    types = None if data.types is None else Labels(data.types[agent], list(data.type_names))
    names = data._names.fitting(data.xs.shape)
    ids = labels(pd.Series(agent)) if data.xs.shape[2] > 1 else Labels(agent, [""])
    if names.codes is not None:
        ids = Labels(np.broadcast_to(names.codes, data.xs.shape[:3])[where], list(names.ids))
    runs = labels(pd.Series(run)) if len(data.xs) > 1 else None
    return Sightings(
        step,
        Labels(run, list(names.runs)) if names.runs else runs,
        ids,
        types,
        np.asarray(times_by_run(data), float)[run, step],
        {key: np.asarray(a, float)[where] for key, a in found.items() if a is not None},
        data.box,
        part.clock,
        {
            name: np.broadcast_to(by_run(values, len(data.xs)), data.xs.shape[:3])[where]
            for name, values in data.attributes.items()
        },
        dict(data._units),
    )


def complete(seen: Sightings, options: Options) -> Sightings:
    """Only the sightings that have a place, a time, a run and an id."""
    at_infinity = np.isinf(seen.vectors["xs"]).all(1)
    options.drop(int(at_infinity.sum()), "points at infinity, which stands for 'not seen'")
    lacks = {"a coordinate": ~is_known(seen.vectors["xs"]), "a time": np.isnan(seen.time)}
    lacks["an id"] = seen.id.codes < 0
    if untracked := [n for n, name in enumerate(seen.id.names) if name.lower() in ("none", "nan")]:
        lacks["an id"] |= np.isin(seen.id.codes, untracked)
    if seen.run is not None:
        lacks["a run"] = seen.run.codes < 0
    keep = ~at_infinity
    for what, rows in lacks.items():
        options.drop(int((rows & keep).sum()), f"sightings that lack {what}")
        keep &= ~rows
    if not keep.any():
        lacking = next((what for what, rows in lacks.items() if rows.any()), "a finite position")
        advice = " Detections must be linked into tracks first." * (lacking == "an id")
        raise ReadError(f"every row lacks {lacking}.{advice}")
    if seen.type is not None and (keep & (seen.type.codes < 0)).any():
        seen = seen._replace(type=_with_untyped(seen.type, seen.id, keep, options))
    if seen.type is not None and (blank := keep & (seen.type.codes < 0)).any():
        options.leave_out(
            int(blank.sum()),
            int(keep.sum()),
            "sightings that lack a type",
            f"row {seen.lines[blank.argmax()]} has no type ({blank.sum():,} in all). Fill it "
            f"in, or set {flag('type')} to '' for none.",
        )
        keep &= ~blank
    return seen if keep.all() else seen.rows(keep)


def _with_untyped(
    types: Labels, ids: Labels, keep: Bool[np.ndarray, " n"], options: Options
) -> Labels:
    """Agents that never have a type, as a ball has no team, are a type of their own."""
    untyped = keep & ~np.isin(ids.codes, ids.codes[types.codes >= 0])
    if not untyped.any():
        return types
    first = ids.names[ids.codes[untyped.argmax()]]
    options.warn(f"agents that have no type, such as {first!r:.40}, were given the type 'untyped'")
    written = pd.Series([*types.names, ""]).iloc[types.codes]
    return labels(written.mask(untyped, "untyped"))


def is_flat(xs: Float[np.ndarray, "n d"], options: Options) -> bool:
    """Whether there is a third axis that never varies, and that no option asks for."""
    if xs.shape[1] != 3 or options.position or len(options.box or ()) == 3:
        return False
    heights = xs[np.isfinite(xs[:, 2]), 2]
    return len(heights) > 0 and bool(np.ptp(heights) == 0)


def without_z(seen: Sightings, options: Options, reason: str = "constant") -> Sightings:
    options.notes.append(f"z left out: it is {reason}")
    vectors = {key: values[:, :2] for key, values in seen.vectors.items()}
    kept = {name: a for name, a in seen.attributes.items() if 2 not in ENTRIES.get(name, ())}
    box = seen.box and as_box(cell_of(seen.box)[:2, :2])
    return seen._replace(vectors=vectors, box=box, attributes=kept)
