"""H5MD, as LAMMPS, ESPResSo, HALMD, MDAnalysis and ZnH5MD write it."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..atoms import Frames, from_atoms, ids_by_order, with_images
from ..attributes import chosen_attributes
from ..axes import Array
from ..cells import Labels, labels
from ..clocks import as_written
from ..columns import find_column
from ..masses import accelerations, find_masses
from ..options import Options, ReadError, flag, optional
from ..sightings import Sightings
from ..units import converted, is_unit_of, known_units, quotient
from . import hdf5

if TYPE_CHECKING:
    import h5py

NAME = "H5MD"
FLAGS = ("key", "type", "mass", "attributes")


def holds(file: "h5py.File") -> bool:
    return "h5md" in file


def load(path: Path, options: Options) -> Sightings:
    with hdf5.opened(path) as file:
        groups = [name for name, group in file["particles"].items() if "position" in group]
        chosen = [name for name in groups if options.key in (None, name)]
        if len(chosen) != 1:
            raise ReadError(f"choose one of the groups of particles {groups} with {flag('key')}.")
        options.notes.append(f"H5MD: the particles {chosen[0]!r}")
        return _particles(file["particles"][chosen[0]], options)


def _is_timed(element: "h5py.HLObject") -> bool:
    return not hasattr(element, "shape")


def _clock(element: "h5py.Group", name: str) -> Float[np.ndarray, " F"]:
    """An element's steps or times, which are either listed or given as an interval."""
    count = len(element["value"])
    stored = as_written(np.atleast_1d(hdf5.whole(element[name])))
    if element[name].shape:
        return stored[:count]
    return stored * np.arange(count) + float(element[name].attrs.get("offset", 0))


def _at(element: "h5py.HLObject", steps: Float[np.ndarray, " F"]) -> Array | None:
    """An element's value at each of the positions' steps, if it was stored at all of them."""
    if not _is_timed(element):
        return np.broadcast_to(hdf5.whole(element), (len(steps), *element.shape))
    own = _clock(element, "step") if "step" in element else steps
    values = hdf5.whole(element["value"])
    if np.array_equal(own, steps) and len(values) == len(steps):
        return values
    places = {step: place for place, step in enumerate(own.tolist())}
    found = [places.get(step, -1) for step in steps.tolist()]
    return values[found] if min(found) >= 0 and max(found) < len(values) else None


def _unit(element: "h5py.HLObject") -> str:
    return hdf5.unit_of(element["value"] if _is_timed(element) else element)


def _frames(group: "h5py.Group", steps: Float[np.ndarray, " F"], count: int, d: int) -> Frames:
    position = group["position"]
    times = _clock(position, "time") if _is_timed(position) and "time" in position else None
    cells = None
    periodic = np.zeros(d, bool)
    if "box" in group and "edges" in group["box"]:
        box = group["box"]
        boundary = box.attrs["boundary"] if "boundary" in box.attrs else box["boundary"]
        periodic = np.array([word == "periodic" for word in hdf5.texts(boundary)])
        edges = _at(box["edges"], steps)
        if edges is None:
            raise ReadError("the box must be stored at the same steps as the positions.")
        cells = (edges[:, :, None] * np.eye(d) if edges.ndim == 2 else edges).astype(float)
    return Frames(np.full(len(steps), count), steps, "step", times, cells, periodic)


def _particles(group: "h5py.Group", options: Options) -> Sightings:
    position = group["position"]
    stored = position["value"] if _is_timed(position) else position
    count, d = stored.shape[-2:]
    steps: Float[np.ndarray, " F"] = np.zeros(1)
    if _is_timed(position):
        steps = _clock(position, "step") if "step" in position else np.arange(len(stored)) * 1.0
    frames = _frames(group, steps, count, d)
    time_unit = "" if frames.times is None else hdf5.unit_of(position["time"])
    units = known_units(_unit(position), time_unit)
    if _unit(position) and "length" not in units:
        others = [_unit(group[name]) for name in ("velocity", "box/edges") if name in group]
        if any(is_unit_of(unit, "speed") or is_unit_of(unit, "length") for unit in others):
            options.warn(
                f"the positions are in {_unit(position)!r}, which is no known unit of length, and "
                "were taken to agree with the velocities and the box"
            )
    if frames.cells is not None and (unit := _unit(group["box/edges"])) != _unit(position):
        cells = converted(frames.cells, "the box", unit, "length", units, options)
        frames = frames._replace(cells=cells)
    names = [name for name in group if name != "box"]

    def unit_of(*spellings: str) -> str:
        return next((_unit(group[name]) for name in spellings if name in names), "")

    def rows(*spellings: str) -> Array | None:
        name = next((name for name in spellings if name in names), None)
        values = None if name is None else _at(group[name], steps)
        if name is not None and values is None:
            options.dropped.append(f"{name!r}, which is not stored at every step of the positions")
        return None if values is None else values.reshape(len(steps) * count, *values.shape[2:])

    def numbers(place: int) -> Float[np.ndarray, " n"]:
        values = rows(names[place])
        if values is None or values.ndim != 1:
            raise ReadError(f"{names[place]!r} must hold a number for each particle at each step.")
        return values.astype(float)

    xs = hdf5.whole(stored).reshape(-1, d).astype(float)
    images = rows("image")
    vectors = with_images(xs, None if images is None else images * frames.periodic, frames)
    kind = names[find_column("type", options.type, names)] if options.type else "species"
    species = None if options.type == "" else rows(kind)
    types = None if species is None else _named(species, group[kind])
    masses = find_masses(names, numbers, types, len(xs), options)
    mass_unit = unit_of(*([options.mass] if options.mass else ["mass", "masses"]))
    if (velocities := rows("velocity", "velocities")) is not None:
        unit = unit_of("velocity", "velocities")
        vectors["vs"] = converted(
            velocities.astype(float), "the velocity", unit, "speed", units, options
        )
    elif (momenta := rows("momentum", "momenta")) is not None:
        if masses is None:
            options.notes.append("momenta are not used, for want of masses; --mass gives them")
        else:
            unit = unit_of("momentum", "momenta")
            unit = unit and quotient(unit, mass_unit)
            velocities = momenta / masses[:, None]
            vectors["vs"] = converted(velocities, "momentum / mass", unit, "speed", units, options)
    if (forces := rows("force", "forces")) is not None:
        force_unit = unit_of("force", "forces")
        vectors["accs"], accs_unit = accelerations(
            forces.astype(float), masses, options, force_unit, mass_unit, units
        )
        units |= accs_unit
    attributes = {name: numbers(place) for name, place in chosen_attributes(names, options).items()}

    numbered = rows("id")
    if numbered is None:
        ids = ids_by_order(frames, None)
    else:
        # An id equal to a fill value that the writer chose marks an empty place.
        dataset = group["id"]["value"] if _is_timed(group["id"]) else group["id"]
        chosen = optional("h5py", "hdf5").h5d.FILL_VALUE_USER_DEFINED
        has_fill = dataset.id.get_create_plist().fill_value_defined() == chosen
        ids = labels(pd.Series(numbered).mask(has_fill & (numbered == dataset.fillvalue)))
        vectors["xs"][ids.codes < 0] = np.nan
    return from_atoms(frames, ids, types, vectors, attributes, units, options)


def _named(species: Array, element: "h5py.HLObject") -> Labels:
    """By the names of an enumeration, or else by number."""
    dataset = element["value"] if _is_timed(element) else element
    members = optional("h5py", "hdf5").check_enum_dtype(dataset.dtype)
    column = pd.Series(np.asarray(species.tolist()) if species.dtype.kind in "SO" else species)
    if members:
        return labels(column.map({number: name for name, number in members.items()}))
    return labels(column.map(hdf5.text) if species.dtype.kind in "SO" else column)
