"""LAMMPS text dumps, in float64 and in the units that they were written in."""

import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ..atoms import Frames, from_atoms, ids_by_order, unwrapped, with_images
from ..attributes import chosen_attributes
from ..boxes import wrapped
from ..cells import labels, numbers
from ..columns import find_column, listing
from ..masses import accelerations, find_masses
from ..options import COLUMN_FLAGS, Options, ReadError, flag
from ..sightings import WRAPPED, Sightings, is_flat
from ..styles import STYLES
from ..units import known_units
from .text import as_utf8, contents

NAME = "a LAMMPS dump"
FLAGS = (*COLUMN_FLAGS, "encoding")

_FORCE = re.compile("f[xyz]")
_COUNT = re.compile(rb"ITEM: NUMBER OF ATOMS\s+([0-9]+)")
_ITEM = re.compile(rb"ITEM: ([^\n]*)\n")


class _Cell(NamedTuple):
    origin: Float[np.ndarray, "3"]
    edges: Float[np.ndarray, "3 3"]
    periodic: Bool[np.ndarray, "3"]


class _Frame(NamedTuple):
    step: float
    time: float | None
    cell: _Cell
    size: int
    line: int


def claims(path: Path, head: bytes) -> bool:
    return head.replace(b"\x00", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \r\n").startswith(b"ITEM: ")


def _cell(title: list[str], text: bytes) -> _Cell:
    bounds = np.array(text.split(), float).reshape(3, -1)
    flags = [word for word in title[2:] if re.fullmatch("[pfsm]{2}", word)] or ["pp"] * 3
    periodic = np.array([word == "pp" for word in flags])
    if "abc" in title:
        return _Cell(bounds[:, 3], bounds[:, :3], periodic)
    xy, xz, yz = bounds[:, 2] if bounds.shape[1] > 2 else (0, 0, 0)
    # The bounds of a tilted cell are those of the upright box round it.
    low = bounds[:, 0] - [min(0, xy, xz, xy + xz), min(0, yz), 0]
    high = bounds[:, 1] - [max(0, xy, xz, xy + xz), max(0, yz), 0]
    return _Cell(low, np.diag(high - low) + [[0, 0, 0], [xy, 0, 0], [xz, yz, 0]], periodic)


def _without_cut_frame(raw: bytes, options: Options) -> bytes:
    """Without what follows the last whole frame, if the run was stopped while it wrote."""
    start = len(raw)
    # The last list of atoms may be short, and then the one before it is whole.
    for _ in range(2):
        start = raw.rfind(b"ITEM: ATOMS", 0, start)
        counted = _COUNT.match(raw, raw.rfind(b"ITEM: NUMBER", 0, max(start, 0)))
        if start < 0 or not counted:
            return raw
        count = int(counted[1])
        title, *rows = raw[start:].split(b"\n", count + 1)
        width = len(title.split()) - 2
        rest = rows[count:]
        lacks_only_its_end = len(rows) == count > 0 and len(rows[-1].split()) == width
        if lacks_only_its_end or (rest and not rest[0].strip()):
            return raw
        if rest and b"ITEM: ".startswith(rest[0][:6]):
            options.drop(1, "last frame, where the file is cut off")
            return raw[: -len(rest[0])]
    return raw


def _items(raw: bytes) -> tuple[list[_Frame], pd.DataFrame, str]:
    """The frames, their atoms by line number, and the style of the units."""
    pieces = _ITEM.split(raw)[1:]
    frames = []
    state: dict[str, float] = {}
    cell = None
    names: list[str] = []
    style = ""
    blocks = []
    line = 1
    for title, text in zip((p.decode().split() for p in pieces[::2]), pieces[1::2], strict=True):
        rows = text.strip().count(b"\n") + bool(text.strip())
        try:
            if title[0] == "ATOMS" and cell is not None:
                last = text.rsplit(b"\n", 1)[-1]
                whole = text.endswith(b"\n") or len(last.split()) == len(title) - 1
                if rows != state.pop("NUMBER") or (rows and not whole):
                    raise ReadError(
                        f"it is cut off in the frame at step {state['TIMESTEP']:g} (row {line}). "
                        "Delete that frame."
                    )
                if names not in ([], title[1:]):
                    raise ReadError(f"the columns change at row {line}.")
                names = title[1:]
                frames.append(_Frame(state["TIMESTEP"], state.get("TIME"), cell, rows, line + 1))
                blocks.append(text.strip() + b"\n" * bool(rows))
            elif title[0] == "BOX":
                cell = _cell(title, text)
            elif title[0] == "UNITS":
                style = text.decode().strip()
            elif title[0] in ("TIMESTEP", "TIME", "NUMBER"):
                state[title[0]] = float(text)
            elif title[0] == "ENTRIES":
                raise ReadError("it is a `dump local`, of bonds or pairs. Give a dump of atoms.")
        except ReadError:
            raise
        except (KeyError, ValueError, IndexError):
            raise ReadError(f"the item at row {line} is cut off or damaged.") from None
        line += 1 + text.count(b"\n")
    if not frames or not pieces[-2].startswith(b"ATOMS"):
        raise ReadError("it is cut off: its last frame has no atoms. Delete that frame.")
    try:
        table = pd.read_csv(
            io.BytesIO(b"".join(blocks)),
            sep=r"\s+",
            names=range(len(names)),
            dtype={
                n: "category" for n, name in enumerate(names) if name in ("element", "typelabel")
            },
            keep_default_na=False,
            na_values=["", "nan", "-nan"],
        )
    except (pd.errors.ParserError, pd.errors.EmptyDataError):
        table = None
    if table is None or not isinstance(table.index, pd.RangeIndex):
        raise ReadError(f"each atom's row must have {len(names)} values: {listing(names)}.")
    lines = np.concatenate([frame.line + np.arange(frame.size) for frame in frames])
    return frames, table.set_axis(lines).set_axis(names, axis=1), style


def load(path: Path, options: Options) -> Sightings:
    stored, table, style = _items(_without_cut_frame(as_utf8(contents(path), options), options))
    names = list(table.columns)

    def column(place: int) -> Float[np.ndarray, " n"]:
        return numbers(table.iloc[:, place], names[place], options)

    def vector(chosen: Sequence[str], option: str) -> Float[np.ndarray, "n d"]:
        found = np.stack([column(find_column(option, name, names)) for name in chosen], -1)
        if (short := np.isnan(found).any(1)).any():
            raise ReadError(f"row {table.index[short.argmax()]} is short of values, or holds NaN.")
        return found

    times = [frame.time for frame in stored]
    frames = Frames(
        np.array([frame.size for frame in stored]),
        np.array([frame.step for frame in stored]),
        "step",
        None if None in times else np.array(times),
        np.array([frame.cell.edges for frame in stored]),
        stored[0].cell.periodic,
    )
    coordinates = list(options.position or _coordinates(names))
    axes = _axes(coordinates)
    frames = _along(frames, axes)
    origins = np.array([frame.cell.origin[axes] for frame in stored])
    xs = _placed(vector(coordinates, "position"), coordinates, origins, frames)
    images = np.zeros_like(xs)
    for k, (axis, name) in enumerate(zip(axes, coordinates, strict=True)):
        if re.fullmatch("[xyz]s?", name) and f"i{'xyz'[axis]}" in names:
            images[:, k] = column(names.index(f"i{'xyz'[axis]}"))
    vectors = with_images(xs, images, frames)
    may_change = options.several or np.ptp([frame.cell.edges for frame in stored], axis=0).any()
    is_unwrapped = np.array([name.endswith("u") for name in coordinates])
    if may_change and is_unwrapped.any() and frames.cells is not None:
        periodic = frames.periodic & is_unwrapped
        vectors[WRAPPED] = wrapped(xs, frames.of_rows, frames.cells, periodic, origins)
    elif may_change:
        vectors[WRAPPED] = xs
    if is_flat(vectors["xs"], options):
        options.notes.append("z left out: it is constant")
        vectors = {key: values[:, :2] for key, values in vectors.items()}
        axes = axes[:2]
        frames = _along(frames, [0, 1])
    xs = vectors["xs"]
    options.notes.append(f"LAMMPS dump: {' '.join(coordinates)}")

    for key, option, prefix in (("vs", "velocity", "v"), ("accs", "acceleration", "f")):
        wanted = [prefix + "xyz"[axis] for axis in axes]
        if options.is_set(option):
            vectors[key] = vector(getattr(options, option), option)[:, : len(axes)]
            if vectors[key].shape != xs.shape:
                raise ReadError(f"{flag(option)} needs one column for each position column.")
        elif set(wanted) <= set(names):
            vectors[key] = vector(wanted, option)
        elif set(wanted) & set(names) and not options.is_declined(option):
            lacking = " and ".join(name for name in wanted if name not in names)
            what = "velocities" if key == "vs" else "forces"
            options.dropped.append(f"the {what}, which lack {lacking}")
    if "vs" in vectors:
        options.notes.append("velocities as written")

    kinds = [options.type] if options.type is not None else ["type", "typelabel", "element"]
    kind = options.type or next((name for name in kinds if name in names), None)
    types = labels(table.iloc[:, find_column("type", kind, names)]) if kind else None
    length, time, mass_unit, force_unit = STYLES.get(style, ("",) * 4)
    units = known_units(length, time)
    if "accs" not in vectors:
        options.refuse(["mass"], "a dump with no forces")
    elif options.mass or all(map(_FORCE.fullmatch, options.acceleration or ())):
        # Columns that are named as the accelerations are divided only on request.
        divides = options.mass or not options.acceleration
        masses = find_masses(names, column, types, len(xs), options) if divides else None
        vectors["accs"], unit = accelerations(
            vectors["accs"], masses, options, force_unit, mass_unit, units
        )
        units |= unit
    if options.id or (options.id is None and "id" in names):
        ids = labels(table.iloc[:, find_column("id", options.id or "id", names)])
    else:
        ids = ids_by_order(frames, types)
        options.warn(
            "the dump has no ids, so the order of the rows stands for them; LAMMPS keeps that "
            "order only with `dump_modify sort id`"
        )
    attributes = {name: column(place) for name, place in chosen_attributes(names, options).items()}
    lines = table.index.to_numpy()
    return from_atoms(frames, ids, types, vectors, attributes, units, options, lines)


def _coordinates(names: list[str]) -> list[str]:
    """The best column for each axis: unwrapped before wrapped, and lengths before fractions."""
    best = (
        next((axis + form for form in ("u", "", "su", "s") if axis + form in names), None)
        for axis in "xyz"
    )
    found = [name for name in best if name]
    if not found:
        raise ReadError(
            f"the dump has no coordinates: {listing(names)}. Name them with {flag('position')}."
        )
    return found


def _axes(coordinates: list[str]) -> list[int]:
    """Which of the box's axes each column lies along."""
    if len(coordinates) > 3:
        raise ReadError(f"{flag('position')} can name at most three columns of a dump.")
    named = [re.fullmatch("([xyz])s?u?", name) for name in coordinates]
    return ["xyz".index(found[1]) if found else k for k, found in enumerate(named)]


def _along(frames: Frames, axes: list[int]) -> Frames:
    cells = None if frames.cells is None else frames.cells[:, axes][:, :, axes]
    return frames._replace(cells=cells, periodic=frames.periodic[axes])


def _placed(
    values: Float[np.ndarray, "n d"],
    coordinates: list[str],
    origins: Float[np.ndarray, "F d"],
    frames: Frames,
) -> Float[np.ndarray, "n d"]:
    """With fractions of each frame's own cell turned into lengths."""
    scaled = np.array([bool(re.fullmatch("[xyz]su?", name)) for name in coordinates])
    if not scaled.any() or frames.cells is None:
        return values
    if not scaled.all() and (frames.cells * (1 - np.eye(len(scaled)))).any():
        raise ReadError("in a tilted box, the coordinates must be all scaled or all unscaled.")
    lengths = unwrapped(origins[frames.of_rows], values * scaled, frames)
    return np.where(scaled, lengths, values)
