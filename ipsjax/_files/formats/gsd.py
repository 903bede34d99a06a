"""HOOMD-blue's GSD, through the `gsd` package."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..atoms import Frames, from_atoms, ids_by_order, with_images
from ..attributes import chosen_attributes
from ..cells import labels
from ..columns import find_column
from ..masses import accelerations, find_masses
from ..options import Options, ReadError, check_size, optional
from ..sightings import Sightings

if TYPE_CHECKING:
    import gsd.hoomd

NAME = "GSD"
FLAGS = ("acceleration", "mass", "attributes")

_MAGIC = (0x65DF65DF65DF65DF).to_bytes(8, "little")
_SCALARS = ("mass", "charge", "diameter")


def claims(path: Path, head: bytes) -> bool:
    return head.startswith(_MAGIC)


def load(path: Path, options: Options) -> Sightings:
    hoomd = optional("gsd.hoomd", "molecular")
    try:
        with hoomd.open(str(path), "r") as file:
            if not len(file):
                raise ReadError("it holds no frames.")
            check_size((len(file), file[0].particles.N, 3))
            stored = list(file)
            moving = [file.file.chunk_exists(n, "particles/velocity") for n in range(len(file))]
    except (RuntimeError, OSError) as error:
        raise ReadError(f"it is cut off, or is not HOOMD's GSD ({error}).") from None
    d = int(stored[0].configuration.dimensions)
    frames = Frames(
        np.array([frame.particles.N for frame in stored], int),
        np.array([frame.configuration.step for frame in stored], float),
        "step",
        None,
        np.array([_cell(frame)[:d, :d] for frame in stored]),
        np.ones(d, bool),
    )
    logged = [name for name in stored[0].log if name.startswith("particles/")]

    def rows(name: str) -> Float[np.ndarray, "n ..."]:
        parts = [f.log[name] if name in logged else getattr(f.particles, name) for f in stored]
        return np.concatenate(parts).astype(float)

    kinds = [np.array(frame.particles.types)[frame.particles.typeid] for frame in stored]
    types = None if options.type == "" else labels(pd.Series(np.concatenate(kinds)))
    vectors = with_images(rows("position")[:, :d], rows("image")[:, :d], frames)
    # A frame without velocities is given those of the first, which would be stale.
    if all(moving[1:]) and any(moving):
        vectors["vs"] = rows("velocity")[:, :d]
    elif any(moving):
        options.dropped.append("the velocities, which only some frames have")
    scalars = [*_SCALARS, *(name for name in logged if stored[0].log[name].ndim == 1)]
    forces = [name for name in logged if name.endswith(("/forces", "/net_force"))]
    if options.acceleration is not None:
        forces = [logged[find_column("acceleration", n, logged)] for n in options.acceleration if n]
    units: dict[str, str] = {}
    if forces:
        options.notes.append(f"forces: the sum of {', '.join(forces)}; --acceleration overrides")
        total = np.sum([rows(name)[:, :d] for name in forces], 0)
        masses = find_masses(scalars, lambda n: rows(scalars[n]), types, len(total), options)
        vectors["accs"], units = accelerations(total, masses, options)
    else:
        options.refuse(["mass"], "a file with no forces")
    attributes = {name: rows(scalars[n]) for name, n in chosen_attributes(scalars, options).items()}
    options.notes.append(NAME)
    return from_atoms(
        frames, ids_by_order(frames, types), types, vectors, attributes, units, options
    )


def _cell(frame: "gsd.hoomd.Frame") -> Float[np.ndarray, "3 3"]:
    """HOOMD's tilts are shares of the side that they lean."""
    lx, ly, lz, xy, xz, yz = map(float, frame.configuration.box)
    return np.array([[lx, 0, 0], [xy * ly, ly, 0], [xz * lz, yz * lz, lz]])
