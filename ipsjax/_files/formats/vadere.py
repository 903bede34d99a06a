"""Vadere's footsteps: for each, when and where it starts and ends. Walkers share no clock."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..cells import Labels, labels, numbers
from ..options import Options, ReadError, check_size, flag
from ..sightings import Sightings, complete
from .text import as_utf8, contents

NAME = "Vadere's footsteps"
FLAGS = ("snap", "encoding", "id", "time", "position", "delimiter")

_COLUMNS = ("pedestrianId", "simTime", "endTime", "startX", "startY", "endX", "endY")
# Vadere's own default for the step of a simulation, in seconds.
_STEP = 0.4


def claims(path: Path, head: bytes) -> bool:
    return all(name.encode() in head.replace(b"\0", b"") for name in _COLUMNS)


def load(path: Path, options: Options) -> Sightings:
    options.refuse(["dt"], f"{NAME}, which are in seconds")
    if options.id or options.time or options.position:
        options.notes.append("a footstep's columns are known, and need not be named")
    table = _footsteps(as_utf8(contents(path), options).decode())
    steps = pd.DataFrame({name: numbers(table[name], name, options) for name in _COLUMNS[1:]})
    is_whole = steps.notna().all(axis=1).to_numpy()
    options.drop(int((~is_whole).sum()), "footsteps that lack a time or a place")
    ids = labels(table["pedestrianId"])
    step = options.snap or _STEP
    check_size((np.nansum(steps["endTime"] - steps["simTime"]) / step, 2))
    tracks = {
        code: _sampled(own, step) for code, own in steps[is_whole].groupby(ids.codes[is_whole])
    }
    if not sum(map(len, tracks.values())):
        raise ReadError(f"no footstep spans a multiple of {step:g} s. Give a finer {flag('snap')}.")
    options.warn(
        f"walkers were placed along their footsteps at common steps of {step:g} s; "
        f"{flag('snap')} sets another step"
    )
    rows = np.concatenate(list(tracks.values()))
    codes = np.repeat(list(tracks), list(map(len, tracks.values())))
    lines = np.arange(1, len(rows) + 1)
    seen = Sightings(lines, None, Labels(codes, ids.names), None, rows[:, 0], {"xs": rows[:, 1:]})
    return complete(seen._replace(units={"length": "m", "time": "s"}), options)


def _footsteps(text: str) -> pd.DataFrame:
    """Each name ends with that of the processor which wrote it, as in `startX-PID1`."""
    skipped = text.count("\n", 0, text.index(_COLUMNS[0]))
    header = text.split("\n", skipped + 1)[skipped]
    delimiter = next((mark for mark in ",;" if mark in header), r"\s+")
    try:
        table = pd.read_csv(
            io.StringIO(text), sep=delimiter, skiprows=skipped, dtype=str, comment="#"
        )
        table = table.rename(columns=lambda name: name.strip().partition("-PID")[0])
        table = table.loc[:, ~table.columns.duplicated()][list(_COLUMNS)]
    except (pd.errors.ParserError, KeyError) as error:
        raise ReadError(f"it is not a table of {NAME} ({error}).") from None
    return table.set_axis(pd.RangeIndex(len(table)) + skipped + 2)


def _sampled(steps: pd.DataFrame, step: float) -> Float[np.ndarray, "n 3"]:
    """Time, x and y. A walker moves evenly during a footstep, and stands between two."""
    corners = steps.sort_values("simTime")[
        ["simTime", "startX", "startY", "endTime", "endX", "endY"]
    ]
    times, xs, ys = corners.to_numpy().reshape(-1, 3).T
    first = np.ceil(np.round(times[0] / step, 9))
    ts = step * np.arange(first, np.floor(np.round(times[-1] / step, 9)) + 1)
    times = np.maximum.accumulate(times)
    return np.column_stack([ts, np.interp(ts, times, xs), np.interp(ts, times, ys)])
