"""The HDF5 files of the Pedestrian Dynamics Data Archive, which hold what PeTrack found."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..layouts import Layout
from ..options import TABLE_FLAGS, Options
from ..sightings import Grid, Sightings
from ..tables import from_dataframe
from ..units import known_units
from . import hdf5

if TYPE_CHECKING:
    import h5py

NAME = "the Pedestrian Dynamics Data Archive's HDF5"
FLAGS = (*TABLE_FLAGS, "key")


def holds(file: "h5py.File") -> bool:
    tracks = file.get("trajectory")
    fields = getattr(getattr(tracks, "dtype", None), "names", None) or ()
    return {"id", "frame", "x", "y"} <= set(fields) and "fps" in tracks.attrs


def load(path: Path, options: Options) -> Grid | Sightings:
    if options.key not in (None, "trajectory"):
        return hdf5.load(path, options)
    with hdf5.opened(path) as file:
        tracks = file["trajectory"]
        table = pd.DataFrame(hdf5.whole(tracks))
        rate = float(np.ravel(tracks.attrs["fps"])[0])
        # The attribute of a column describes it, as in "x (meter [m])".
        unit = re.search(r"\[(\w+)\]", hdf5.text(tracks.attrs.get("x", "")))
    length = known_units(unit and unit[1]).get("length")
    layout = Layout(
        "PeTrack", "", length=length, step=1 / rate if rate > 0 else None, has_heights=True
    )
    return from_dataframe(table, options, layout)
