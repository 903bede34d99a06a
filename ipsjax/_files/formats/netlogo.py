"""NetLogo's `export-world`, which is one snapshot, and the tables of its BehaviorSpace."""

import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from ..cells import is_number
from ..layouts import Layout
from ..options import NoTracksError, Options, ReadError, flag
from ..sightings import Sightings
from ..tables import from_dataframe
from .text import rows_of

NAME = "NetLogo's output"
FLAGS = ("type", "attributes", "encoding")

_LAYOUT = Layout("NetLogo", "", {"id": "who", "type": "breed", "position": "{}cor"})
_VARIABLE = re.compile(r"\b(who|[xyz]cor)\b")
# `sort [xcor] of turtles` would sort the numbers, and not the turtles.
_BY_WHO = re.compile(r"\bsort\s+(?!\[[xyz]cor)|sort-on\s*\[\s*who\s*\]")
_ADVICE = "Report `[(list who xcor ycor)] of turtles` at every step, and choose the table output."


def claims(path: Path, head: bytes) -> bool:
    return bool(
        re.search(rb"(export-world data|BehaviorSpace results) \(NetLogo", head.replace(b"\0", b""))
    )


def load(path: Path, options: Options) -> Sightings:
    rows = [row for row in rows_of(path, options) if any(row)]
    firsts = [row[0].lower() for row in rows]
    table = _world(rows) if "turtles" in firsts else _experiment(rows)
    if "min-pxcor" in firsts[:-1] and options.box is None:
        place = firsts.index("min-pxcor")
        _warn_of_wrapping(
            dict(zip(map(str.lower, rows[place]), rows[place + 1], strict=False)), options
        )
    seen = from_dataframe(table, options, _LAYOUT)
    # The ticks of a model that never resets them are −1, and the oldest versions have none.
    if (seen.time < 0).all():
        return seen._replace(time=np.zeros_like(seen.time), clock=seen.clock._replace(absent=True))
    return seen


def _warn_of_wrapping(bounds: dict[str, str], options: Options) -> None:
    axes = [axis for axis in "xyz" if is_number(bounds.get(f"max-p{axis}cor", ""))]
    sides = [float(bounds[f"max-p{a}cor"]) - float(bounds[f"min-p{a}cor"]) + 1 for a in axes]
    options.warn(
        f"NetLogo does not say whether the world wraps; give {flag('box')} "
        f"{','.join(f'{side:g}' for side in sides)} if it does, with inf for an axis that does not"
    )


def _block(rows: list[list[str]], title: str) -> pd.DataFrame:
    """The table under a title, which ends at the next row with a single cell."""
    start = next((n + 1 for n, row in enumerate(rows[:-1]) if row[0] == title), len(rows))
    block = list(itertools.takewhile(lambda row: any(row[1:]), rows[start:]))
    if len(block) < 2:
        raise NoTracksError(f"it has nothing under {title}.")
    return pd.DataFrame(
        [dict(zip(map(str.lower, block[0]), row, strict=False)) for row in block[1:]]
    )


def _world(rows: list[list[str]]) -> pd.DataFrame:
    turtles = _block(rows, "TURTLES")
    if "breed" in turtles:
        turtles["breed"] = turtles["breed"].str.replace(r"^{(breed |all-)|}$", "", regex=True)
    return turtles.assign(frame=_block(rows, "GLOBALS").iloc[0].get("ticks", "-1"))


def _lists(row: list[str], reporters: dict[int, list[str]]) -> dict[str, Shaped[np.ndarray, " N"]]:
    """Each variable's values. A reporter of several has a list of them for each turtle."""
    columns: dict[str, Shaped[np.ndarray, " N"]] = {}
    for place, variables in reporters.items():
        cell = row[place]
        if not cell.startswith("["):
            raise ValueError(cell)
        entries = re.findall(r"\[([^][]*)\]", cell[1:-1]) or cell[1:-1].split()
        values = np.array([entry.split() for entry in entries], object).reshape(
            len(entries), len(variables)
        )
        columns |= dict(zip(variables, values.T, strict=True))
    return columns


def _experiment(rows: list[list[str]]) -> pd.DataFrame:
    start = next((n for n, row in enumerate(rows) if row[0].lower() == "[run number]"), 0)
    names = [name.lower() for name in rows[start]]
    # The variable that turtles are sorted on is not reported.
    reported = [re.sub(r"sort-on\s*\[[^]]*\]", "", name) for name in names]
    reporters = {n: found for n, name in enumerate(reported) if (found := _VARIABLE.findall(name))}
    if "[step]" not in names or not {"xcor", "ycor"} <= set().union(*reporters.values()):
        raise NoTracksError(f"it has no column of the turtles' positions. {_ADVICE}")
    whole = [n for n, found in reporters.items() if {"who", "xcor", "ycor"} <= set(found)]
    reporters = {whole[0]: reporters[whole[0]]} if whole else reporters
    if not whole and not all(_BY_WHO.search(names[n]) for n in reporters):
        raise ReadError(f"`of` lists the turtles in a new random order each time. {_ADVICE}")
    snapshots = []
    for row in rows[start + 1 :]:
        try:
            columns = _lists(row, reporters)
            snapshots.append(
                pd.DataFrame(columns).assign(run=row[0], frame=row[names.index("[step]")])
            )
        except (ValueError, IndexError):
            raise ReadError(
                f"a row of run {row[0]} lacks some turtles' coordinates. {_ADVICE}"
            ) from None
    if not snapshots:
        raise NoTracksError("it has no rows.")
    table = pd.concat(snapshots)
    if "who" in table:
        return table
    if table.groupby(["run", "frame"]).size().groupby("run").nunique().max() > 1:
        raise ReadError(f"turtles come and go, so their order does not tell them apart. {_ADVICE}")
    return table.assign(who=table.index)
