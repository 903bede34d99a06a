"""MATLAB's -v7.3, which is HDF5 with the axes reversed and text as 16-bit numbers."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .. import arrays
from ..axes import Array
from ..options import Options
from ..sightings import Grid, Sightings
from . import hdf5

if TYPE_CHECKING:
    import h5py

NAME = "MATLAB arrays"
FLAGS = arrays.FLAGS

_NUMERIC = ("double", "single", "logical", "int", "uint")
# Cells can refer to each other in a ring.
_DEEPEST = 8


def holds(file: "h5py.File") -> bool:
    return any("MATLAB_class" in item.attrs for item in file.values() if item is not None)


def load(path: Path, options: Options) -> Grid | Sightings:
    with hdf5.opened(path) as file:
        names = [name for name in file if not name.startswith("#")]
        found = dict(pair for name in names for pair in _flattened(name, file[name], options))
    return arrays.from_arrays(found, options)


def _flattened(name: str, item: "h5py.HLObject", options: Options) -> Iterator[tuple[str, Array]]:
    kind = hdf5.text(item.attrs.get("MATLAB_class", ""))
    if item.attrs.get("MATLAB_empty") or name.count("/") > _DEEPEST:
        return
    if not hasattr(item, "shape"):
        for field in item:
            yield from _flattened(f"{name}/{field}", item[field], options)
    elif kind == "char":
        rows = np.atleast_2d(hdf5.whole(item).T).astype("<u2")
        yield name, np.array([row.tobytes().decode("utf-16-le", "replace") for row in rows])
    elif item.dtype.hasobject:
        cells = [
            pair
            for number, reference in enumerate(hdf5.whole(item).flat, 1)
            for pair in _flattened(f"{name}/{number}", item.file[reference], options)
        ]
        if len(cells) == item.size and all(cell.size == 1 for _, cell in cells):
            yield name, np.array([cell.item() for _, cell in cells])
        else:
            yield from cells
    elif kind.startswith(_NUMERIC) and item.dtype.kind in "fiu":
        yield name, hdf5.whole(item).T
    else:
        options.dropped.append(f"{name!r}, a MATLAB {kind} that only MATLAB can read")
