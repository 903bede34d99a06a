"""Tables that people open in spreadsheets."""

import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Shaped

from .._model.attributes import by_run
from .._model.boxes import is_tilted
from .._model.changing_box import ENTRIES, box_changes
from .._model.trajectories import Trajectories, times_by_run
from .._runtime.atomic import PathLike, replacing
from .options import optional

if TYPE_CHECKING:
    import pandas as pd

# Suffixes that promise a table, with the delimiter of those that are text.
_TABLES = {".csv": ",", ".csv.gz": ",", ".tsv": "\t", ".parquet": None, ".xlsx": None}


def inert(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    # A name that starts with the guard itself gets one more, so that reading can take one off.
    if text.lstrip("'").lstrip()[:1] in tuple("=+-@") or text[:1] in ("\t", "\r"):
        try:
            float(text)
        except ValueError:
            return "'" + text
    return text


def long_table(data: Trajectories, text: Callable[[str], str] = inert) -> "pd.DataFrame":
    """One row per sighting, with the columns that `read` recognises. Names go through `text`."""
    # `save` imports this module, and most of its calls need no table.
    import pandas as pd

    where = run, step, agent = np.nonzero(~np.isnan(np.asarray(data.xs)).any(-1))
    names = data._names.fitting(data.xs.shape)
    columns = {"run": run, "time": np.asarray(times_by_run(data))[run, step], "id": agent}
    if names.runs:
        columns["run"] = _cells(names.runs, text)[run]
    if names.codes is not None:
        codes = np.broadcast_to(names.codes, data.xs.shape[:3])[where]
        columns["id"] = _cells(names.ids, text)[codes]
    if data.types is not None:
        columns["type"] = np.array(list(map(text, data.type_names)))[data.types[agent]]
    d = data.xs.shape[-1]
    axes = "xyz"[:d] if d <= 3 else [f"x{axis + 1}" for axis in range(d)]
    for prefix, values in (("", data.xs), ("v", data.vs), ("a", data.accs)):
        if values is not None:
            columns |= {
                prefix + a: v for a, v in zip(axes, np.asarray(values)[where].T, strict=True)
            }
    for name, values in data.attributes.items():
        if name in ENTRIES:
            continue
        if name in columns:
            raise ValueError(f"The attribute {name!r} has the name of another column. Rename it.")
        full = np.broadcast_to(by_run(np.asarray(values), len(data.xs)), data.xs.shape[:3])
        columns[text(name)] = full[where]
    return pd.DataFrame(columns)


def _cells(names: Sequence[str], text: Callable[[str], str]) -> Shaped[np.ndarray, " n"]:
    """Whole numbers as numbers, if they all are, and otherwise text."""
    # A spreadsheet keeps 15 digits of a number.
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,14}", name) for name in names):
        return np.array(list(map(int, names)))
    return np.array(list(map(text, names)), object)


def _table_suffix(path: PathLike) -> str | None:
    return next((suffix for suffix in _TABLES if Path(path).name.lower().endswith(suffix)), None)


def names_a_table(path: PathLike) -> bool:
    """Whether other programs would take a file of this name for a table."""
    return _table_suffix(path) is not None


def save_table(path: PathLike, obj: object) -> None:
    """What `save` does under a table's name: a long table, with the units in its header."""
    if not isinstance(obj, Trajectories) or obj.xs.shape[-1] > 3:
        raise ValueError(
            f"Only Trajectories of up to 3 dimensions can be saved as the table {path}. End the "
            "name in .ipsjax."
        )
    table = long_table(obj, str if _table_suffix(path) == ".parquet" else inert)
    quantities = {"time": "time"} | dict.fromkeys("xyz"[: obj.xs.shape[-1]], "length")
    headers = {
        name: f"{name} ({obj.units[quantity]})"
        for name, quantity in quantities.items()
        if quantity in obj.units
    }
    write_table(path, table.rename(columns=headers))
    if obj.box is not None:
        is_plain = not is_tilted(obj.box) and not box_changes(obj.attributes)
        advice = f"Read it with `box={list(obj.box)}`, or save" if is_plain else "Save"
        warnings.warn(f"A table does not keep the periodic box. {advice} as .ipsjax.", stacklevel=3)


def write_table(path: PathLike, table: "pd.DataFrame") -> None:
    suffix = _table_suffix(path) or ".csv"
    with replacing(path) as scratch:
        if suffix == ".parquet":
            optional("pyarrow", "tables")
            table.to_parquet(scratch, index=False)
        elif suffix == ".xlsx":
            optional("openpyxl", "tables")
            table.to_excel(scratch, index=False, engine="openpyxl")
        else:
            table.to_csv(scratch, index=False, sep=_TABLES[suffix])
