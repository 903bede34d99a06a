"""pandas' HDF5 stores, as DeepLabCut and trackpy write them.

pandas would unpickle the columns' names, so h5py reads the file, and the pickles are only scanned.
"""

import pickletools
import re
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from ..axes import Array
from ..options import TABLE_FLAGS, Options, ReadError, flag
from ..sightings import Sightings
from ..tables import from_dataframe
from . import hdf5

if TYPE_CHECKING:
    import h5py

NAME = "a pandas store"
FLAGS = (*TABLE_FLAGS, "key")

_Name: TypeAlias = str | tuple[str, ...]

_UNREADABLE = (
    "it is a pandas table, but not DeepLabCut's or one of plain columns, and pandas unpickles "
    "parts of such a file. If you trust it, pass `read` the result of `pd.read_hdf`."
)
# DeepLabCut's levels. A file of one animal lacks the second.
_LEVELS = {
    3: ["scorer", "bodyparts", "coords"],
    4: ["scorer", "individuals", "bodyparts", "coords"],
}


def _tables(file: "h5py.File") -> list[str]:
    return [name for name, item in file.items() if item is not None and "pandas_type" in item.attrs]


def holds(file: "h5py.File") -> bool:
    return bool(_tables(file))


def load(path: Path, options: Options) -> Sightings:
    with hdf5.opened(path) as file:
        names = [name for name in _tables(file) if options.key in (None, name)]
        # trackpy has a table for each frame, and perhaps one more that lists them.
        frames = [name for name in names if re.fullmatch(r"Frame_\d+", name)]
        if not frames and len(names) != 1:
            raise ReadError(f"choose one of the tables {_tables(file)} with {flag('key')}.")
        try:
            tables = [_table(file[name]) for name in frames or names]
        except (OSError, KeyError):
            # As for a compression that only PyTables has, or an index of several levels.
            raise ReadError(_UNREADABLE) from None
    return from_dataframe(pd.concat(tables), options)


def _table(group: "h5py.Group") -> pd.DataFrame:
    index, blocks = _appendable(group) if "table" in group else _fixed(group)
    columns = {
        name: hdf5.texts(values) if values.dtype.kind == "S" else values
        for names, block in blocks
        for name, values in zip(names, block.reshape(len(index), len(names)).T, strict=True)
    }
    table = pd.DataFrame(columns, index)
    if table.columns.nlevels == 1:
        # Only the fixed format has the index's name in plain text. "N." is a pickled None.
        name = hdf5.text(group["axis1"].attrs.get("name", "N.")) if "axis1" in group else "N."
        return table.rename_axis("index" if name == "N." else name)
    if table.columns.nlevels not in _LEVELS or index.dtype.kind not in "fiu":
        raise ReadError(_UNREADABLE)
    return table.rename_axis(columns=_LEVELS[table.columns.nlevels])


def _appendable(group: "h5py.Group") -> tuple[Array, list[tuple[list[_Name], Array]]]:
    """pandas' "table" format: one record a row, with the names of each block in an attribute."""
    rows = hdf5.whole(group["table"])
    facts = group["table"].attrs
    blocks = []
    for field in (rows.dtype.names or ())[1:]:
        values = _as_stored(rows[field], facts.get(f"{field}_dtype", ""))
        if (categories := group.get(f"meta/{field}/meta/table")) is not None:
            # The code −1 stands for none.
            values = np.array([*hdf5.texts(hdf5.whole(categories)["values"]), ""])[values]
        blocks.append((_spelled(bytes(facts[f"{field}_kind"])), values))
    return _as_stored(rows["index"], facts.get("index_kind", "")), blocks


def _fixed(group: "h5py.Group") -> tuple[Array, list[tuple[list[_Name], Array]]]:
    """pandas' "fixed" format: plain arrays of names, or of each level's names and codes."""
    blocks = []
    for block in (f"block{number}" for number in range(int(group.attrs["nblocks"]))):
        levels = []
        for level in range(int(group.attrs.get(f"{block}_items_nlevels", 0))):
            words = hdf5.texts(group[f"{block}_items_level{level}"])
            levels.append([words[code] for code in group[f"{block}_items_label{level}"][()]])
        names: list[_Name] = [
            *(zip(*levels, strict=True) if levels else hdf5.texts(group[f"{block}_items"]))
        ]
        values = group[f"{block}_values"]
        # Text is pickled in this format, and may be the ids.
        if values.dtype.kind not in "fiub":
            raise ReadError(_UNREADABLE)
        blocks.append((names, _as_stored(hdf5.whole(values), values.attrs.get("value_type", ""))))
    return _as_stored(hdf5.whole(group["axis1"]), group["axis1"].attrs.get("kind", "")), blocks


def _as_stored(values: Array, dtype: object) -> Array:
    """Timestamps are kept as whole numbers, of nanoseconds unless `dtype` says otherwise."""
    if found := re.match(r"(datetime64|timedelta64)(?:\[(\w+))?", hdf5.text(dtype)):
        return values.astype(np.int64).view(f"{found[1]}[{found[2] or 'ns'}]")
    return values


def _spelled(stored: bytes) -> list[_Name]:
    """The texts, or tuples of them, that a pickle lists. Nothing in it is run."""
    found: list[_Name] = []
    words: list[str] = []
    remembered: dict[object, str] = {}
    last = None
    for operation, argument, _ in pickletools.genops(stored):
        word = None
        if operation.name in ("UNICODE", "STRING", "INT"):
            word = str(argument)
        elif operation.name == "GET" and argument in remembered:
            word = remembered[argument]
        elif operation.name == "PUT" and last is not None:
            remembered[argument] = last
        elif operation.name == "TUPLE":
            found.append(tuple(words))
            words = []
        elif operation.name not in ("MARK", "LIST", "PUT", "APPEND", "STOP"):
            raise ReadError(_UNREADABLE)
        if word is not None:
            words.append(word)
        last = word
    return [*found, *words]
