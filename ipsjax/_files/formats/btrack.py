"""btrack's HDF5: the objects that were detected, and tracks that list their rows."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Bool

from ..layouts import Layout
from ..options import Options, ReadError, flag
from ..sightings import Sightings
from ..tables import from_dataframe
from . import hdf5

if TYPE_CHECKING:
    import h5py

NAME = "btrack's HDF5"
FLAGS = ("key", "position", "type")


def holds(file: "h5py.File") -> bool:
    kinds = file.get("objects")
    return hasattr(kinds, "keys") and any(name.startswith("obj_type_") for name in kinds)


def load(path: Path, options: Options) -> Sightings:
    with hdf5.opened(path) as file:
        tracked = list(file.get("tracks", ()))
        kinds = [name for name in tracked if options.key in (None, name)]
        if not tracked:
            raise ReadError("its objects were not linked into tracks. Run btrack's tracker.")
        if not kinds:
            raise ReadError(f"{flag('key')} must be one of {tracked}, got {options.key!r}.")
        tables = {
            name: _tracks(file["objects"][name], file["tracks"][name], options) for name in kinds
        }
    if len(tables) > 1:
        # Each kind of object is tracked alone, and numbers its tracks from 1.
        for name, table in tables.items():
            table["type"] = name
            table["id"] = name + "/" + table["id"].astype(str)
    return from_dataframe(pd.concat(tables.values()), options, Layout("btrack", ""))


def _tracks(objects: "h5py.Group", tracks: "h5py.Group", options: Options) -> pd.DataFrame:
    coords = hdf5.whole(objects["coords"])
    spans = hdf5.whole(tracks["map"]).astype(int)
    listed = hdf5.whole(tracks["tracks"]).astype(int)
    if "f_expr" in tracks.attrs:
        coords = coords[_filter(objects, hdf5.text(tracks.attrs["f_expr"]))]
    rows = np.concatenate([listed[start:end] for start, end in spans])
    numbers = hdf5.whole(tracks["LBEPR"])[:, 0] if "LBEPR" in tracks else 1 + np.arange(len(spans))
    ids = np.repeat(numbers, spans[:, 1] - spans[:, 0])
    is_seen = rows >= 0
    options.drop(int((~is_seen).sum()), "dummies, which btrack puts where an object was not seen")
    options.drop(len(coords) - len(set(rows[is_seen])), "objects of no track")
    table = pd.DataFrame(coords[rows[is_seen], :4], columns=["frame", "x", "y", "z"])
    return table.assign(id=ids[is_seen])


def _filter(objects: "h5py.Group", condition: str) -> Bool[np.ndarray, " n"]:
    """The rows that the tracks list are counted among the objects that meet a condition."""
    found = re.match(r"(\w+)(>=|<=|==|>|<)([0-9]+)", condition)
    if not found:
        raise ReadError(f"its objects were filtered by {condition!r}, which is not understood.")
    name, sign, bound = found.groups()
    values = hdf5.whole(objects[name] if name in objects else objects["properties"][name]).ravel()
    signs = np.sign(values - int(bound))
    return np.isin(signs, [{"<": -1, "=": 0, ">": 1}[mark] for mark in sign])
