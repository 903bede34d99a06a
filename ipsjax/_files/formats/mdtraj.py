"""MDTraj's HDF5, which OpenMM's reporter writes too. MDTraj reads it through PyTables, which
unpickles attributes, so h5py reads it here.
"""

import json
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..atoms import Frames, from_atoms, ids_by_order
from ..cells import labels
from ..clocks import as_written
from ..masses import accelerations, find_masses
from ..options import Options
from ..sightings import Grid, Sightings
from ..units import converted, known_units
from . import hdf5

if TYPE_CHECKING:
    import h5py

NAME = "MDTraj's HDF5"
FLAGS = hdf5.FLAGS


def holds(file: "h5py.File") -> bool:
    return "Pande" in hdf5.text(file.attrs.get("conventions", "")) and "coordinates" in file


def load(path: Path, options: Options) -> Grid | Sightings:
    # Options that choose among the arrays ask for the file to be read as plain arrays.
    chooses = any(options.is_set(name) for name in FLAGS if name not in ("mass", "key"))
    if chooses or options.key not in (None, "coordinates"):
        return hdf5.load(path, options)
    options.notes.append(NAME)
    with hdf5.opened(path) as file:
        names = ("coordinates", "time", "velocities", "forces", "cell_lengths", "cell_angles")
        stored = {name: hdf5.whole(file[name]) for name in names if name in file}
        stated = {name: hdf5.unit_of(file[name]) for name in stored}
        elements = _elements(hdf5.texts(file["topology"])[0]) if "topology" in file else []
    count, atoms, _ = stored["coordinates"].shape
    units = known_units(stated["coordinates"], stated.get("time"))
    cells = None
    if "cell_lengths" in stored:
        sides = as_written(stored["cell_lengths"])
        sides = converted(sides, "the box", stated["cell_lengths"], "length", units, options)
        cells = _cells(sides, as_written(stored.get("cell_angles", np.full((count, 3), 90.0))))
    frames = Frames(
        np.full(count, atoms),
        np.arange(count, dtype=float),
        "frame",
        as_written(stored["time"]) if "time" in stored else None,
        cells,
        np.zeros(3, bool) if cells is None else cells[0].any(1),
    )
    types = None
    if len(elements) == atoms and options.type != "":
        types = labels(pd.Series(elements)).rows(np.tile(np.arange(atoms), count))
    rows = {
        name: values.reshape(-1, 3).astype(float)
        for name, values in stored.items()
        if values.ndim == 3
    }
    vectors = {"xs": rows["coordinates"]}
    if "velocities" in rows:
        vectors["vs"] = converted(
            rows["velocities"], "the velocity", stated["velocities"], "speed", units, options
        )
    if "forces" in rows:
        masses = find_masses([], lambda _: rows["forces"][:, 0], types, count * atoms, options)
        vectors["accs"], unit = accelerations(
            rows["forces"], masses, options, stated["forces"], "Da", units
        )
        units |= unit
    else:
        options.refuse(["mass"], "a file with no forces")
    return from_atoms(frames, ids_by_order(frames, types), types, vectors, {}, units, options)


def _elements(topology: str) -> list[str]:
    chains = json.loads(topology)["chains"]
    atoms = [atom for chain in chains for part in chain["residues"] for atom in part["atoms"]]
    # Beads and virtual sites have no element, and go by their names.
    return [
        atom["name"] if atom.get("element") in (None, "", "VS") else atom["element"]
        for atom in sorted(atoms, key=lambda atom: atom["index"])
    ]


def _cells(
    sides: Float[np.ndarray, "F 3"], degrees: Float[np.ndarray, "F 3"]
) -> Float[np.ndarray, "F 3 3"]:
    """With the first edge along x, and the second in the plane of x and y."""
    # An axis that is not periodic has a side of 0, and angles of 0.
    alpha, beta, gamma = np.where(
        (degrees == 90) | (degrees == 0), 0, np.cos(np.radians(degrees))
    ).T
    height = np.sqrt(1 - gamma**2)
    lean = (alpha - beta * gamma) / height
    zero = np.zeros_like(alpha)
    edges = [
        [zero + 1, zero, zero],
        [gamma, height, zero],
        [beta, lean, np.sqrt(1 - beta**2 - lean**2)],
    ]
    return sides[:, :, None] * np.moveaxis(np.array(edges), -1, 0)
