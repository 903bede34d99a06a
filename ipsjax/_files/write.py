"""Tables that people open in spreadsheets."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Int

from .._model.boxes import is_tilted
from .._model.changing_box import box_changes
from .._model.trajectories import Trajectories, table_of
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


def long_table(data: Trajectories) -> "pd.DataFrame":
    """`data.to_dataframe()`, for a spreadsheet."""
    return table_of(data, inert)


def ids_at(data: Trajectories, *where: Int[np.ndarray, " n"]) -> list[str]:
    """For a spreadsheet, the file's own ids at these runs, snapshots and slots; else the slots."""
    names = data._names.fitting(data.xs.shape)
    if names.codes is None:
        return list(map(str, where[-1]))
    return [inert(names.ids[n]) for n in np.broadcast_to(names.codes, data.xs.shape[:3])[where]]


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
    table = table_of(obj, str if _table_suffix(path) == ".parquet" else inert)
    quantities = {"time": "time"} | dict.fromkeys("xyz"[: obj.xs.shape[-1]], "length")
    headers = {
        name: f"{name} ({obj.units[quantity]})"
        for name, quantity in quantities.items()
        if quantity in obj.units
    }
    marks = {f"{key}_unit": inert(unit) for key, unit in obj._units if key not in obj.units}
    write_table(path, table.rename(columns=headers).assign(**marks))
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
