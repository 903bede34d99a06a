"""HDF5 files of plain arrays, and what the formats within HDF5 share. Nothing is unpickled."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .. import arrays
from ..axes import Array
from ..options import Options, ReadError, check_size, optional
from ..sightings import Grid, Sightings

if TYPE_CHECKING:
    import h5py

NAME = "HDF5 arrays"
FLAGS = arrays.FLAGS

_MAGIC = b"\x89HDF\r\n\x1a\n"


def claims(path: Path, head: bytes) -> bool:
    # A user block, such as MATLAB's, comes before the mark.
    return any(head.startswith(_MAGIC, offset) for offset in (0, 512, 1024))


@contextlib.contextmanager
def opened(path: Path) -> Iterator["h5py.File"]:
    h5py = optional("h5py", "hdf5")
    try:
        with h5py.File(path, "r") as file:
            yield file
    except ReadError:
        raise
    except (OSError, KeyError, IndexError, ValueError, TypeError) as error:
        raise ReadError(f"the HDF5 file is cut off, damaged or lacks a part ({error}).") from None


def whole(dataset: "h5py.Dataset") -> Array:
    check_size(dataset.shape)
    return np.asarray(dataset[()])


def text(value: object) -> str:
    """An attribute or an entry, which HDF5 may hold as bytes."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def texts(values: "h5py.Dataset | Array") -> list[str]:
    return [text(value) for value in np.ravel(values[()])]


def unit_of(dataset: "h5py.Dataset") -> str:
    stated = dataset.attrs.get("unit", dataset.attrs.get("units", ""))
    return (
        " ".join(texts(np.asarray(stated))) if isinstance(stated, str | bytes | np.ndarray) else ""
    )


def datasets(group: "h5py.Group") -> dict[str, "h5py.Dataset"]:
    """By their paths. Links to other files are not followed."""
    found = {}

    def visit(name: str, item: "h5py.HLObject") -> None:
        if getattr(item, "shape", None) is not None:
            found[name] = item

    group.visititems(visit)
    return found


def _numbers(item: "h5py.HLObject", group: str) -> dict[str, Array]:
    """Its attributes that are numbers, named as if they were arrays in `group`."""
    values = {group + name: np.asarray(item.attrs[name]) for name in item.attrs}
    return {name: value for name, value in values.items() if value.dtype.kind in "fiu"}


def load(path: Path, options: Options) -> Grid | Sightings:
    found = {}
    units = {}
    with opened(path) as file:
        numbers = _numbers(file, "")
        for name, dataset in datasets(file).items():
            group = name[: name.rfind("/") + 1]
            numbers |= _numbers(dataset.parent, group) | _numbers(dataset, group)
            units[name] = unit_of(dataset)
            if dataset.dtype.kind in "fiub":
                found[name] = whole(dataset)
            elif dataset.dtype.names and not dataset.dtype.hasobject:
                rows = whole(dataset)
                found |= {f"{name}/{field}": rows[field] for field in dataset.dtype.names}
            elif optional("h5py", "hdf5").check_string_dtype(dataset.dtype):
                found[name] = np.array(texts(dataset))
    return arrays.from_arrays(numbers | found, options, units)
