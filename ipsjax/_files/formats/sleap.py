"""SLEAP's analysis HDF5."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from ..._recording.summary import JUMP
from ..clocks import from_frames
from ..options import POSE_FLAGS, Options, ReadError
from ..poses import UNTRACKED, chosen_part, from_poses, unlikely
from ..sightings import Sightings
from . import hdf5

if TYPE_CHECKING:
    import h5py

NAME = "SLEAP's analysis HDF5"
FLAGS = POSE_FLAGS

# A tracker swaps animals now and then. In a random order, half of the steps or more are swaps.
_SHUFFLED = 0.1
# Enough to tell.
_FRAMES = 200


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
        is_scored = (
            "tracking_scores" in file and np.nan_to_num(hdf5.whole(file["tracking_scores"])).any()
        )
        is_from_sleap_io = "sleap_io_version" in file.attrs
    # sleap-io names the places in each frame's list of untracked animals just as it names tracks.
    are_numbered = animals == [f"track_{n}" for n in range(xs.shape[1])] and not is_scored
    if xs.shape[1] > 1 and (not animals or (are_numbered and _are_shuffled(xs))):
        raise ReadError(UNTRACKED)
    if xs.shape[1] > 1 and are_numbered and is_from_sleap_io:
        options.warn(
            "its tracks have no scores and only default names, as when the animals were never "
            "tracked; if so, their identities change between frames"
        )
    times, clock = from_frames(np.arange(len(xs), dtype=float), options)
    poor = unlikely(scores, options)
    seen = from_poses(xs, poor, animals or [""], times, clock, options)
    return seen._replace(units={"length": "px"})


def _are_shuffled(xs: Float[np.ndarray, "L N d"]) -> bool:
    """Whether an animal's next point is often much nearer to another's last than to its own."""
    xs = xs[:_FRAMES]
    distances = np.linalg.norm(xs[1:, :, None] - xs[:-1, None], axis=-1)
    own = np.einsum("lnn->ln", distances)
    nearest = np.fmin.reduce(distances, -1)
    return bool((own > JUMP * nearest).sum() > _SHUFFLED * np.isfinite(own).sum())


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
