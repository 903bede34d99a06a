"""MTrackJ's own .mdf: clusters of tracks of points, each point as x, y, z, frame and channel."""

import re
from pathlib import Path

import pandas as pd

from ..coordinates import Z_IN_SLICES
from ..layouts import Layout
from ..options import NoTracksError, Options
from ..sightings import Sightings
from ..tables import from_dataframe
from .text import as_utf8, contents

NAME = "an MTrackJ file"
FLAGS = ("position", "encoding")


def claims(path: Path, head: bytes) -> bool:
    return bool(re.match(rb"\W*MTrackJ \S+ Data File", head.replace(b"\0", b"")))


def load(path: Path, options: Options) -> Sightings:
    within = {"Cluster": "1", "Track": ""}
    rows = []
    for line in as_utf8(contents(path), options).decode().split("\n"):
        word, number, *values = [*line.split(), *[""] * 6]
        if word in within:
            within[word] = number
        elif word == "Point":
            rows.append([*within.values(), *values[:4]])
    if not rows:
        raise NoTracksError("it holds no points.")
    table = pd.DataFrame(rows, columns=["cluster", "id", "x", "y", "z", "frame"])
    if table["cluster"].nunique() > 1:
        # Each cluster numbers its tracks from 1.
        table["id"] = table["cluster"] + "/" + table["id"]
    if table["z"].nunique() > 1 and not options.position:
        options.warn(Z_IN_SLICES)
    return from_dataframe(
        table.drop(columns="cluster"), options, Layout("MTrackJ", "", length="px")
    )
