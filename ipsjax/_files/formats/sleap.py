"""SLEAP's analysis HDF5."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from ..clocks import from_frames
from ..options import POSE_FLAGS, Options, ReadError
from ..poses import UNTRACKED, chosen_part, from_poses, unlikely
from ..sightings import Sightings
from . import hdf5

if TYPE_CHECKING:
    import h5py

NAME = "SLEAP's analysis HDF5"
FLAGS = POSE_FLAGS


def holds(file: "h5py.File") -> bool:
    return "tracks" in file and "node_names" in file


def load(path: Path, options: Options) -> Sightings:
    options.notes.append(NAME)
    with hdf5.opened(path) as file:
        node = chosen_part(hdf5.texts(file["node_names"]), options)
        xs = _of_node(file, "tracks", ["track", "xy", "node", "frame"], node)
        scores = None
        if "point_scores" in file:
            scores = _of_node(file, "point_scores", ["track", "node", "frame"], node)
        animals = hdf5.texts(file["track_names"]) if "track_names" in file else []
    if not animals and xs.shape[1] > 1:
        raise ReadError(UNTRACKED)
    times, clock = from_frames(np.arange(len(xs), dtype=float), options)
    poor = unlikely(scores, options)
    seen = from_poses(xs, poor, animals or [""], times, clock, options)
    return seen._replace(units={"length": "px"})


def _of_node(
    file: "h5py.File", name: str, usual: list[str], node: int
) -> Float[np.ndarray, "L N *d"]:
    """By frame and track. The stored axes are `usual`, unless the file says otherwise."""
    dataset = file[name]
    if "dims" in dataset.attrs:
        axes = json.loads(hdf5.text(dataset.attrs["dims"]))
    elif not file.attrs.get("transpose", True):
        axes = usual[::-1]
    else:
        axes = usual
    values = dataset[tuple(node if axis == "node" else slice(None) for axis in axes)]
    axes = [axis for axis in axes if axis != "node"]
    return values.transpose([axes.index(a) for a in ("frame", "track", "xy") if a in axes])
