"""PDB, GRO, DCD, XTC, TRR and Amber NetCDF, through chemfiles."""

import re
import tempfile
import warnings
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..atoms import Frames, from_atoms, ids_by_order
from ..cells import labels
from ..clocks import as_written
from ..masses import accelerations, find_masses
from ..options import Options, ReadError, check_size, flag, optional
from ..sightings import Sightings
from .gromacs_amber import Extras, of_amber, of_trr
from .text import as_utf8, contents, plain_suffix

if TYPE_CHECKING:
    import chemfiles

NAME = "a PDB, GRO, DCD, XTC, TRR or Amber file"
FLAGS = ("encoding", "mass")

_AMBER = "Amber NetCDF"
_FORMATS = {".pdb": "PDB", ".gro": "GRO", ".dcd": "DCD", ".xtc": "XTC", ".trr": "TRR"}
_FORMATS |= {".nc": _AMBER, ".ncdf": _AMBER}
_TEXT = ("PDB", "GRO")


class _Frame(NamedTuple):
    xs: Float[np.ndarray, "N 3"]
    vs: Float[np.ndarray, "N 3"] | None
    cell: Float[np.ndarray, "3 3"]
    time: float
    kinds: list[str]


def claims(path: Path, head: bytes) -> bool:
    return plain_suffix(path) in _FORMATS


def load(path: Path, options: Options) -> Sightings:
    chemfiles = optional("chemfiles", "molecular")
    form = _FORMATS[plain_suffix(path)]
    with tempfile.TemporaryDirectory() as folder:
        if form in _TEXT or path.suffix.lower() != plain_suffix(path):
            # chemfiles takes only plain UTF-8.
            raw = contents(path)
            path = Path(folder) / "plain"
            path.write_bytes(as_utf8(raw, options) if form in _TEXT else raw)
        stored = _read(chemfiles, path, form)
        extras = of_trr(path) if form == "TRR" else of_amber(path) if form == _AMBER else Extras()
    times = extras.times
    if times is None or len(times) != len(stored):
        times = np.array([np.nan if frame is None else frame.time for frame in stored])
    counts = np.flatnonzero([frame is not None for frame in stored])
    kept = [frame for frame in stored if frame is not None]
    options.drop(len(stored) - len(kept), "frames that have no positions")
    if not kept:
        raise ReadError("no frame has positions.")

    times = times[counts]
    if form in ("XTC", "TRR") and np.array_equal(times, times.astype(np.float32)):
        times = as_written(times.astype(np.float32))
    cells = _cells(kept, options)
    frames = Frames(
        np.array([len(frame.xs) for frame in kept]),
        counts.astype(float),
        "frame",
        None if np.isnan(times).any() else times,
        cells,
        np.zeros(3, bool) if cells is None else cells[0].any(1),
    )
    vectors = {"xs": np.concatenate([frame.xs for frame in kept])}
    velocities = [frame.vs for frame in kept if frame.vs is not None]
    if len(velocities) == len(kept):
        vectors["vs"] = np.concatenate(velocities)
    elif velocities:
        options.dropped.append("the velocities, which only some frames have")
    # CHARMM and NAMD count a DCD's time in units of 48.9 fs, and other programs in their own.
    units = {"length": "Å"} | ({} if form == "DCD" else {"time": "ps"})
    if (forces := _forces(extras, counts, options)) is not None:
        masses = find_masses([], lambda _: forces[:, 0], None, len(forces), options)
        if masses is None:
            options.warn(
                f"the file has no masses, so its forces, in {extras.force_unit}, stand for "
                f"accelerations; {flag('mass')} in daltons turns them into Å/ps²"
            )
        vectors["accs"], unit = accelerations(
            forces, masses, options, extras.force_unit, "Da", units
        )
        units |= unit
    types = labels(pd.Series([kind for frame in kept for kind in frame.kinds] or ["atom"]))
    types = types if form in _TEXT else types.rows(np.zeros(len(vectors["xs"]), int))
    options.notes.append(f"{form}, lengths in ångströms")
    return from_atoms(frames, ids_by_order(frames, types), types, vectors, {}, units, options)


def _read(chemfiles: ModuleType, path: Path, form: str) -> list[_Frame | None]:
    found = []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with chemfiles.Trajectory(str(path), "r", form) as file:
                for frame in file:
                    check_size((file.nsteps, len(frame.atoms), 3))
                    found.append(_copied(frame, form))
    except chemfiles.ChemfilesError as error:
        raise ReadError(f"it is cut off, or is not {form} ({error}).") from None
    return found


def _copied(frame: "chemfiles.Frame", form: str) -> _Frame | None:
    """chemfiles' arrays die with their frame."""
    properties = {name: frame[name] for name in frame.list_properties()}
    if not properties.get("has_positions", True) or not len(frame.atoms):
        return None
    # GROMACS writes the time of a GRO or PDB frame in its title.
    titled = re.search(r"\bt=\s*(-?\d+\.?\d*(?:[eE][+-]?\d+)?)", str(properties.get("name", "")))
    vs = np.array(frame.velocities) if frame.has_velocities() else None
    return _Frame(
        np.array(frame.positions),
        # A GRO file without velocities is given zeros.
        None if form == "GRO" and not np.any(vs) else vs,
        np.array(frame.cell.matrix).T,
        properties.get("time", float(titled[1]) if titled else np.nan),
        [atom.type or "atom" for atom in frame.atoms] if form in _TEXT else [],
    )


def _cells(frames: list[_Frame], options: Options) -> Float[np.ndarray, "F 3 3"] | None:
    cells = np.array([frame.cell for frame in frames])
    given = cells.any((1, 2))
    if not given.any():
        return None
    # A frame that gives no cell has that of the one before.
    cells = cells[np.maximum.accumulate(np.where(given, np.arange(len(cells)), given.argmax()))]
    if np.allclose(cells, np.eye(3)):
        options.notes.append("no box: a cell of 1 Å stands for none")
        return None
    return cells


def _forces(
    extras: Extras, frames: Int[np.ndarray, " F"], options: Options
) -> Float[np.ndarray, "n 3"] | None:
    """In the `frames` that have positions."""
    stored = [] if options.is_declined("acceleration") else extras.forces or []
    kept = [forces for n in frames if n < len(stored) and (forces := stored[n]) is not None]
    if len(kept) < len(frames):
        if any(forces is not None for forces in stored):
            options.dropped.append("the forces, which only some frames have")
        options.refuse(["mass"], "a file with no forces")
        return None
    return np.concatenate(kept)
