"""ASE's own .traj, through the `ase` package. It holds JSON and plain arrays."""

from pathlib import Path

import numpy as np
import pandas as pd

from ..atoms import Frames, from_atoms, ids_by_order
from ..cells import labels
from ..masses import accelerations, find_masses
from ..options import Options, ReadError, check_size, optional
from ..sightings import Sightings

NAME = "an ASE trajectory"
FLAGS = ("mass",)


def claims(path: Path, head: bytes) -> bool:
    return head.startswith((b"- of Ulm", b"AFFormat"))


def load(path: Path, options: Options) -> Sightings:
    trajectory = optional("ase.io.trajectory", "molecular")
    try:
        with trajectory.TrajectoryReader(str(path)) as file:
            check_size((len(file), len(file[0]), 3))
            stored = list(file)
    except (OSError, ValueError, KeyError, IndexError, AssertionError) as error:
        raise ReadError(f"it is cut off, or is not {NAME} ({error}).") from None
    options.notes.append(f"{NAME}; time is in fs with --dt, and else in ASE's unit of 10.18 fs")
    frames = Frames(
        np.array([len(atoms) for atoms in stored]),
        np.arange(len(stored), dtype=float),
        "frame",
        None,
        np.array([atoms.cell[:] for atoms in stored]),
        stored[0].pbc & stored[0].cell[:].any(1),
    )
    types = labels(pd.Series([symbol for atoms in stored for symbol in atoms.symbols]))
    own = np.concatenate([atoms.get_masses() for atoms in stored])
    units = {"length": "Å"} | ({"time": "fs"} if options.dt else {})
    vectors = {"xs": np.concatenate([atoms.positions for atoms in stored])}
    if all(atoms.has("momenta") for atoms in stored):
        time_unit = optional("ase.units", "molecular").fs if options.dt else 1.0
        vectors["vs"] = time_unit * np.concatenate([atoms.get_velocities() for atoms in stored])
    results = [getattr(atoms.calc, "results", {}) for atoms in stored]
    forces = [result["forces"] for result in results if "forces" in result]
    if len(forces) == len(stored):
        masses = find_masses(["mass"], lambda _: own, types, len(own), options)
        vectors["accs"], unit = accelerations(
            np.concatenate(forces), masses, options, "eV/Å", "Da", units
        )
        units |= unit
    elif forces:
        options.dropped.append("the forces, which only some frames have")
    else:
        options.refuse(["mass"], "a file with no forces")
    return from_atoms(frames, ids_by_order(frames, types), types, vectors, {}, units, options)
