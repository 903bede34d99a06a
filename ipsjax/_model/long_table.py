"""Paths as a table with one row for each sighting, and the columns that `read` recognises."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from .._runtime.precision import AnyArray
from .attributes import Attributes, by_run
from .changing_box import ENTRIES
from .names import Names


def long_table(
    ts: Float[AnyArray, "M L"],
    states: Sequence[Float[AnyArray, "M L N d"] | None],
    types: Sequence[str] | None,
    attributes: Attributes,
    names: Names,
    text: Callable[[str], str],
) -> pd.DataFrame:
    """`states` are positions, velocities and accelerations. Every name goes through `text`."""
    xs = np.asarray(states[0])
    where = run, step, agent = np.nonzero(~np.isnan(xs).any(-1))
    names = names.fitting(xs.shape)
    columns = {"run": run, "time": np.asarray(ts)[run, step], "id": agent}
    if names.runs:
        columns["run"] = _cells(names.runs, text)[run]
    if names.codes is not None:
        codes = np.broadcast_to(names.codes, xs.shape[:3])[where]
        columns["id"] = _cells(names.ids, text)[codes]
    if types is not None:
        columns["type"] = np.array(list(map(text, types)))[agent]
    d = xs.shape[-1]
    axes = "xyz"[:d] if d <= 3 else [f"x{axis + 1}" for axis in range(d)]
    for prefix, values in zip(("", "v", "a"), states, strict=True):
        if values is not None:
            columns |= {
                prefix + a: v for a, v in zip(axes, np.asarray(values)[where].T, strict=True)
            }
    for name, values in attributes.items():
        if name in ENTRIES:
            continue
        if name in columns:
            raise ValueError(f"The attribute {name!r} has the name of another column. Rename it.")
        full = np.broadcast_to(by_run(np.asarray(values), len(xs)), xs.shape[:3])
        columns[text(name)] = full[where]
    return pd.DataFrame(columns)


def _cells(names: Sequence[str], text: Callable[[str], str]) -> Shaped[np.ndarray, " n"]:
    """Whole numbers as numbers, if they all are, and otherwise text."""
    # A spreadsheet keeps 15 digits of a number.
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,14}", name) for name in names):
        return np.array(list(map(int, names)))
    return np.array(list(map(text, names)), object)
