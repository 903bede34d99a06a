"""NumPy's .npy and .npz. Nothing is ever unpickled."""

import io
import zipfile
import zlib
from pathlib import Path
from typing import IO

import numpy as np

from .. import arrays
from ..axes import Array
from ..options import NoTracksError, Options, ReadError, check_size
from ..sightings import Grid, Sightings
from .text import contents

NAME = "NumPy arrays"
FLAGS = arrays.FLAGS


def claims(path: Path, head: bytes) -> bool:
    if head[:1] == b"\x80" and head[1:2] in (b"\x02", b"\x03", b"\x04", b"\x05"):
        raise NoTracksError(arrays.PICKLED)
    return head.startswith((b"\x93NUMPY", b"PK"))


def _read_npy(file: IO[bytes]) -> Array | None:
    """`None` for an array of objects."""
    version = np.lib.format.read_magic(file)
    read_header = getattr(np.lib.format, f"read_array_header_{min(version[0], 2)}_0")
    shape, _, dtype = read_header(file)
    check_size(shape)
    file.seek(0)
    return None if dtype.hasobject else np.lib.format.read_array(file, allow_pickle=False)


def _arrays(path: Path) -> arrays.Arrays:
    is_compressed = path.suffix.lower() in (".gz", ".bz2", ".xz")
    with io.BytesIO(contents(path)) if is_compressed else open(path, "rb") as file:
        magic = file.read(6)
        file.seek(0)
        if magic != b"\x93NUMPY":
            with zipfile.ZipFile(file) as archive:
                members = [name for name in archive.namelist() if name.endswith(".npy")]
                return {name[:-4]: _read_npy(archive.open(name)) for name in members}
        array = _read_npy(file)
    if array is not None and array.dtype.names:
        return {name: array[name] for name in array.dtype.names}
    return {"xs": array}


def load(path: Path, options: Options) -> Grid | Sightings:
    try:
        found = _arrays(path)
    except ReadError:
        raise
    except (ValueError, OSError, EOFError, IndexError, zlib.error, zipfile.BadZipFile) as error:
        raise ReadError(f"it is cut off or damaged ({error}).") from None
    return arrays.from_arrays(found, options)
