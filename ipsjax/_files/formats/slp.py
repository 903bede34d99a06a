"""SLEAP's project files, .slp: tables of frames, instances and points in HDF5."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..cells import labels
from ..clocks import from_frames
from ..options import POSE_FLAGS, Options, ReadError
from ..poses import UNTRACKED, chosen_part, unlikely
from ..sightings import Sightings, complete
from . import hdf5

if TYPE_CHECKING:
    import h5py

NAME = "a SLEAP project"
FLAGS = POSE_FLAGS


def holds(file: "h5py.File") -> bool:
    return all(name in file for name in ("frames", "instances", "pred_points", "metadata"))


def load(path: Path, options: Options) -> Sightings:
    options.notes.append(f"{NAME}, with a run for each video")
    with hdf5.opened(path) as file:
        node = chosen_part(_nodes(file), options)
        instances = pd.DataFrame(hdf5.whole(file["instances"]))
        frames = pd.DataFrame(hdf5.whole(file["frames"])).set_index("frame_id")
        tracks = [json.loads(entry)[1] for entry in hdf5.texts(file["tracks_json"])]
        # A person's correction, of type 0, replaces the prediction for the same track.
        instances = instances.sort_values("instance_type", kind="stable")
        replaced = instances.duplicated(["frame_id", "track"]) & (instances["track"] >= 0)
        instances = instances[~(replaced & (instances["instance_type"] == 1))]
        xs = np.full((len(instances), 2), np.nan)
        scores = np.full(len(instances), np.nan)
        for kind, name in enumerate(("points", "pred_points")):
            rows = (instances["instance_type"] == kind).to_numpy()
            points = hdf5.whole(file[name])[instances["point_id_start"].to_numpy(int)[rows] + node]
            places = np.stack([points["x"], points["y"]], -1)
            xs[rows] = np.where(points["visible"][:, None], places, np.nan)
            scores[rows] = points["score"] if kind else np.nan
        frames = frames.loc[instances["frame_id"]]
    track = instances["track"].to_numpy(int)
    if (track < 0).all():
        raise ReadError(UNTRACKED)
    if (poor := unlikely(scores, options)) is not None:
        xs[poor] = np.nan
    distinct = tracks if len(set(tracks)) == len(tracks) else range(len(tracks))
    # The last label is blank, for the track −1 of an instance that has none.
    ids = labels(pd.Series([*map(str, distinct), ""])).rows(track)
    times, clock = from_frames(frames["frame_idx"].to_numpy(float), options)
    lines = instances.index.to_numpy() + 1
    run = labels(frames["video"])
    seen = Sightings(lines, run, ids, None, times, {"xs": xs}, clock=clock, units={"length": "px"})
    return complete(seen.rows(np.isfinite(xs).all(1)), options)


def _nodes(file: "h5py.File") -> list[str]:
    """The body parts, in the order of each instance's points."""
    metadata = json.loads(hdf5.text(file["metadata"].attrs["json"]))
    if len(metadata["skeletons"]) != 1:
        raise ReadError("it must have one skeleton. In SLEAP, export an analysis HDF5.")
    skeleton = metadata["skeletons"][0]
    places = [node["id"] for node in skeleton.get("nx_graph", skeleton)["nodes"]]
    return [metadata["nodes"][place]["name"] for place in places]
