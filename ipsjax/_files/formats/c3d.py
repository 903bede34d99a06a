"""C3D, the binary format of motion capture, through the `c3d` package."""

import struct
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..clocks import as_written, from_frames
from ..mocap import chosen_markers
from ..options import NoTracksError, Options, ReadError, check_size, optional
from ..poses import from_poses
from ..sightings import Sightings
from ..units import known_units

if TYPE_CHECKING:
    import c3d

NAME = "C3D"
FLAGS = ("bodypart",)

# The parameters that list those of the points which a model computed, and are no positions.
_COMPUTED = ("ANGLES", "FORCES", "MOMENTS", "POWERS", "SCALARS")


def claims(path: Path, head: bytes) -> bool:
    # The format's only mark is its second byte.
    return head[1:2] == b"\x50" and path.suffix.lower() == ".c3d"


def load(path: Path, options: Options) -> Sightings:
    c3d = optional("c3d", "mocap")
    try:
        with open(path, "rb") as file, warnings.catch_warnings(action="ignore"):
            reader = c3d.Reader(file)
            check_size((reader.frame_count, reader.point_used, 3))
            stored = {frame: points for frame, points, _ in reader.read_frames()}
            names = _texts(reader, "LABELS") + _texts(reader, "LABELS2")
            computed = {name for kind in _COMPUTED for name in _texts(reader, kind)}
            unit = reader.get("POINT:UNITS")
            length = None if unit is None else unit.string_value.strip("\0 ")
    except ReadError:
        raise
    except (ValueError, AssertionError, AttributeError, IndexError, struct.error) as error:
        raise ReadError(f"it is cut off, or is not {NAME} ({error}).") from None
    options.notes.append(NAME)
    if not stored or not reader.point_used:
        raise NoTracksError("it holds no markers, or is cut off before its first frame.")
    options.drop(reader.frame_count - len(stored), "frames, where the file is cut off")
    points = np.array(list(stored.values()), float)
    names = (names + [""] * points.shape[1])[: points.shape[1]]
    markers = [n for n, name in enumerate(names) if name not in computed]
    options.drop(len(names) - len(markers), "points that are angles, forces or the like")
    chosen = chosen_markers([names[n] for n in markers], options)
    points = points[:, [markers[n] for n in chosen.values()]]
    # A negative residual marks a point that was not seen.
    xs = np.where(points[..., 3:4] < 0, np.nan, points[..., :3])
    rate = as_written(np.array([reader.point_rate]))[0]
    times, clock = from_frames(
        np.array(list(stored)) - 1.0, options, 1 / rate if rate > 0 else None
    )
    seen = from_poses(xs, None, list(chosen), times, clock, options)
    return seen._replace(units=known_units(length, None if options.dt or rate <= 0 else "s"))


def _texts(reader: "c3d.Reader", name: str) -> list[str]:
    parameter = reader.get(f"POINT:{name}")
    if parameter is None or not parameter.total_bytes:
        return []
    return [str(text).strip("\0 ") for text in np.ravel(parameter.string_array)]
