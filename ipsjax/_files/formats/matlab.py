"""MATLAB's .mat up to version 7, with its structs and its cells of text."""

import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .. import arrays
from ..axes import Array
from ..options import Options, ReadError
from ..sightings import Grid, Sightings

NAME = "MATLAB arrays"
FLAGS = arrays.FLAGS


def claims(path: Path, head: bytes) -> bool:
    return head.startswith(b"MATLAB") and not head.startswith(b"MATLAB 7.3")


def load(path: Path, options: Options) -> Grid | Sightings:
    import scipy.io

    try:
        with open(path, "rb") as file:
            stored = scipy.io.loadmat(file)
    except (ValueError, OSError, EOFError, IndexError, TypeError, zlib.error) as error:
        raise ReadError(f"it is cut off or damaged ({error}).") from None
    except scipy.io.matlab.MatReadError as error:
        raise ReadError(f"it is not a whole MATLAB file ({error}).") from None
    found = dict(
        pair for name, value in stored.items() for pair in _flattened(name, value, options)
    )
    return arrays.from_arrays(found, options)


def _flattened(name: str, value: object, options: Options) -> Iterator[tuple[str, Array]]:
    """The plain arrays in a variable, named as `data/xs` in a struct and `runs/2` in a cell."""
    if name.startswith("__") or not isinstance(value, np.ndarray):
        return
    if type(value).__name__ == "MatlabOpaque":
        options.dropped.append(
            "a MATLAB string, table or categorical, which only MATLAB can read (convert it with "
            "`cellstr` or `table2struct`)"
        )
    elif value.dtype.kind in "fiuU":
        yield name, value
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _flattened(f"{name}/{field}", value[field].item(), options)
    elif value.dtype.names:
        for number, element in enumerate(value.reshape(-1, 1), 1):
            yield from _flattened(f"{name}/{number}", element, options)
    elif value.dtype.hasobject and all(np.size(cell) == 1 for cell in value.flat):
        cells = np.array([np.ravel(cell)[0] for cell in value.flat], object)
        if all(isinstance(cell, str | np.number) for cell in cells):
            yield name, np.array(cells.tolist())
        else:
            yield from _cells(name, value, options)
    elif value.dtype.hasobject:
        yield from _cells(name, value, options)


def _cells(name: str, cells: Array, options: Options) -> Iterator[tuple[str, Array]]:
    for number, cell in enumerate(cells.flat, 1):
        yield from _flattened(f"{name}/{number}", cell, options)
