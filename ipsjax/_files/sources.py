"""Which files are meant, and which format reads each."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias, cast

import pandas as pd

from .._runtime import checks
from .formats import (
    ase,
    btrack,
    c3d,
    cell_masks,
    foreign,
    gsd,
    h5md,
    hdf5,
    idtracker,
    lammps,
    matlab,
    matlab73,
    mdtraj,
    molecular,
    movement,
    mtrackj,
    netlogo,
    npy,
    pandas_store,
    parquet,
    ped_archive,
    saved,
    sleap,
    slp,
    sqlite,
    sumo,
    text,
    trackmate,
    vadere,
    via,
    vicon,
    workbook,
    xyz,
)
from .options import FORMAT_FLAGS, TABLE_FLAGS, NoTracksError, Options, ReadError
from .several import in_name_order
from .sightings import Grid, Sightings
from .tables import from_dataframe

if TYPE_CHECKING:
    import xarray

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | xarray.Dataset"

# Each has a NAME, the FLAGS that it honours, `claims(path, head)` and `load(path, options)`.
# The first to claim a file reads it. `foreign` only refuses those that it knows.
_FORMATS = (
    *(saved, workbook, parquet, cell_masks, foreign, npy, matlab, gsd, ase, c3d, sqlite),
    *(movement, hdf5, sumo, trackmate, lammps, xyz, molecular),
    *(mtrackj, netlogo, vadere, via, vicon, text),
)
# Formats within HDF5 have `holds(file)` in place of `claims`.
_IN_HDF5 = (
    matlab73,
    h5md,
    sleap,
    slp,
    idtracker,
    pandas_store,
    movement,
    mdtraj,
    btrack,
    ped_archive,
)
# Enough for any format's mark, after an XML file's opening comments.
_HEAD = 2048
# What lies beside the tracks in a folder.
_NOT_TRACKS = (".md", ".rst", ".json", ".yaml", ".yml", ".toml", ".ini", ".log", ".py", ".html")


def load_all(
    sources: Sequence[Source], options: Options
) -> tuple[list[Sightings | Grid], list[str]]:
    """What each source holds, and its name. A folder stands for the files in it."""
    parts: list[Sightings | Grid] = []
    names = []
    honoured: set[str] = set()
    kinds = set()
    for number, source in enumerate(sources, 1):
        if isinstance(source, pd.DataFrame):
            parts.append(from_dataframe(source, options))
            names.append(f"table {number}")
            honoured |= set(TABLE_FLAGS)
            kinds.add("a DataFrame")
        elif hasattr(source, "data_vars"):
            parts.append(movement.from_dataset(cast("xarray.Dataset", source), options))
            names.append(f"data set {number}")
            honoured |= set(movement.FLAGS)
            kinds.add(movement.NAME)
        else:
            expected = "a path, a list of paths, a DataFrame or an xarray Dataset"
            checks.instance("path", source, str | os.PathLike, expected)
            path = Path(str(os.fspath(source))).expanduser()
            found = _load_folder(path, options) if path.is_dir() else {path: _load(path, options)}
            for file, (form, part) in found.items():
                parts.append(part)
                names.append(file.name)
                honoured |= set(form.FLAGS)
                kinds.add(form.NAME)
    options.refuse([f for f in FORMAT_FLAGS if f not in honoured], " or ".join(sorted(kinds)))
    return parts, names


def files_in(folder: Path) -> list[Path]:
    """The files that are not hidden, in the order of their names."""
    files = [p for p in folder.iterdir() if p.is_file() and not p.name.startswith((".", "~$"))]
    return [files[place] for place in in_name_order([file.name for file in files])]


def _load(path: Path, options: Options) -> tuple[ModuleType, Sightings | Grid]:
    try:
        head = text.contents(path, _HEAD)
        if not head.strip():
            raise NoTracksError("the file is empty.")
        form = next(form for form in _FORMATS if form.claims(path, head))
        if form is hdf5:
            with hdf5.opened(path) as file:
                form = next((inner for inner in _IN_HDF5 if inner.holds(file)), hdf5)
        return form, form.load(path, dataclasses.replace(options, file=path.name))
    except ReadError as error:
        raise type(error)(f"{path}: {error}") from None


def _load_folder(folder: Path, options: Options) -> dict[Path, tuple[ModuleType, Sightings | Grid]]:
    found = {}
    passed: list[str] = []
    reason = "It has no files; folders inside it are not searched."
    for path in files_in(folder):
        try:
            if path.suffix.lower() in _NOT_TRACKS or path.stem.upper() in ("README", "LICENSE"):
                reason = reason if passed else f"It holds {path.name}."
                passed.append(path.name)
            else:
                found[path] = _load(path, options)
        except NoTracksError as error:
            passed.append(path.name)
            reason = str(error)
    if not found:
        raise ReadError(f"no file in the folder {folder} holds tracks. {reason}")
    kinds = sorted({form.NAME for form, _ in found.values()})
    if len(kinds) > 1:
        raise ReadError(
            f"the folder {folder} holds {' and '.join(kinds)}, which may be the same tracks "
            "twice. Name the files to read."
        )
    shown = ", ".join(passed[:5]) + ", …" * (len(passed) > 5)
    options.drop(len(passed), f"files that hold no tracks ({shown})")
    return found
