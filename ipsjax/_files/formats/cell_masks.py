"""The Cell Tracking Challenge's folders: an image a frame, with each track's label on its cell."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from ..cells import labels
from ..clocks import from_frames
from ..coordinates import Z_IN_SLICES
from ..options import NoTracksError, Options, ReadError
from ..sightings import Sightings

NAME = "the Cell Tracking Challenge's masks"
FLAGS = ()

_MASK = re.compile(r"(?:man_track|mask)([0-9]+)\.tiff?")


def claims(path: Path, head: bytes) -> bool:
    if path.name in ("man_track.txt", "res_track.txt"):
        raise NoTracksError(
            "it lists each track's first frame, last frame and parent. The positions are in the "
            "images beside it: give their folder."
        )
    return head.startswith((b"II", b"MM")) and bool(_MASK.fullmatch(path.name))


def load(path: Path, options: Options) -> Sightings:
    from PIL import Image, ImageSequence

    try:
        with Image.open(path) as image:
            mask = np.array([np.array(page) for page in ImageSequence.Iterator(image)])
    except (OSError, ValueError, Image.DecompressionBombError) as error:
        raise ReadError(f"the image is cut off or damaged ({error}).") from None
    if mask.ndim != 3 or not mask.any():
        raise NoTracksError("it is not an image of labelled cells.")
    options.notes.append(f"{NAME}, with each cell at the centre of its pixels")
    if len(mask) > 1:
        options.warn(Z_IN_SLICES)
    z, y, x = where = np.nonzero(mask)
    centres = pd.DataFrame({"x": x, "y": y, "z": z}).groupby(mask[where]).mean()
    xs = centres.to_numpy()[:, : 2 + (len(mask) > 1)]
    times, clock = from_frames(np.full(len(xs), float(_MASK.findall(path.name)[0])), options)
    ids = labels(centres.index.to_series())
    lines = np.arange(1, len(xs) + 1)
    return Sightings(lines, None, ids, None, times, {"xs": xs}, clock=clock, units={"length": "px"})
