"""The VGG Image Annotator's CSV: a row for each region of each image, with JSON in its cells."""

import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from ..layouts import PLAIN_TABLE
from ..options import NoTracksError, Options, ReadError
from ..sightings import Sightings
from ..tables import from_dataframe
from .text import rows_of

NAME = "VIA's annotations"
FLAGS = ("id", "type", "run", "attributes", "unseen", "encoding")


def claims(path: Path, head: bytes) -> bool:
    return b"region_shape_attributes" in head.replace(b"\0", b"").lower()


def load(path: Path, options: Options) -> Sightings:
    rows = rows_of(path, options)
    start = next(
        (n for n, row in enumerate(rows) if "region_shape_attributes" in map(str.lower, row)), 0
    )
    names = [name.lstrip("#").lower() for name in rows[start]]
    regions = []
    for line, row in enumerate(rows[start + 1 :], start + 2):
        cells = dict(zip(names, row, strict=False))
        try:
            if shape := json.loads(cells.get("region_shape_attributes") or "{}"):
                x, y = _centre(shape)
                own = json.loads(cells["region_attributes"] or "{}")
                facts = json.loads(cells["file_attributes"] or "{}") | own
                texts = {name: str(value) for name, value in facts.items()}
                regions.append(texts | {"filename": cells["filename"], "x": x, "y": y})
        except (ValueError, KeyError, TypeError) as error:
            raise ReadError(f"row {line} is not a region as VIA writes it ({error}).") from None
    if not regions:
        raise NoTracksError("it holds no regions.")
    table = pd.DataFrame(regions)
    # The last number in an image's name is its frame, and what comes before it names the video.
    named = table.pop("filename").str.extract(r"^(.*?)([0-9]+)[^0-9]*?(?:\.\w+)?$")
    if named[1].isna().any():
        raise ReadError("each image's name must hold the number of its frame. Rename the images.")
    table["frame"] = named[1].astype(float)
    if named[0].nunique() > 1:
        table["video"] = named[0]
    options.notes.append(f"{NAME}, with each agent at its region's centre")
    return from_dataframe(table, options, PLAIN_TABLE._replace(length="px"))


def _centre(shape: Mapping[str, float]) -> tuple[float, float]:
    """Of a point, a circle or an ellipse; or of the upright box round a rectangle or a polygon."""
    if "cx" in shape:
        return shape["cx"], shape["cy"]
    if "width" in shape:
        return shape["x"] + shape["width"] / 2, shape["y"] + shape["height"] / 2
    corners = np.array([shape["all_points_x"], shape["all_points_y"]], float)
    x, y = (corners.min(1) + corners.max(1)) / 2
    return x, y
