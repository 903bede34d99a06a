"""XYZ and extended XYZ, whose comment lines may give the columns, the cell and the time."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ..atoms import Frames, from_atoms, ids_by_order
from ..attributes import chosen_attributes
from ..cells import Labels, labels, numbers
from ..columns import find_column, listing
from ..masses import accelerations, find_masses
from ..options import COLUMN_FLAGS, Options, ReadError, flag
from ..sightings import Sightings
from .text import as_utf8, contents, plain_suffix

NAME = "XYZ"
FLAGS = (*COLUMN_FLAGS, "encoding")

_PAIR = re.compile(r'([\w.-]+)\s*=\s*("(?:\\.|[^"\\])*"|\'[^\']*\'|\{[^}]*\}|\[[^=]*\]|[^\s,]+)')
_PLAIN = "species:S:1:pos:R:3"
_NAMES = {
    "position": ("pos", "position", "positions"),
    "velocity": ("vel", "velo", "velocities", "velocity"),
    "momentum": ("momenta", "momentum"),
    "acceleration": ("forces", "force"),
    "type": ("species", "element", "type", "z"),
    "id": ("id", "ids"),
}


def claims(path: Path, head: bytes) -> bool:
    is_extended = re.match(rb"\s*\d+[ \t\r]*\n[^\n]*(Lattice|Properties)=", head)
    is_plain = re.match(rb"\s*\d+[ \t\r]*\n[^\n]*\n *[A-Z][a-z]?([ \t]+-?\d*\.\d+){3}\s", head)
    return plain_suffix(path) in (".xyz", ".extxyz", ".exyz") or bool(is_extended or is_plain)


def _blocks(raw: bytes) -> tuple[list[str], list[int], list[bytes], list[int]]:
    """Each frame's comment and number of atoms; the atoms' rows, and their line numbers."""
    lines = raw.rstrip().split(b"\n")
    comments = []
    sizes = []
    rows: list[bytes] = []
    numbered: list[int] = []
    place = 0
    while place < len(lines):
        if not lines[place].strip():
            place += 1
            continue
        count = lines[place].split()[0]
        if not count.isdigit():
            raise ReadError(f"it is not XYZ: row {place + 1} must give a frame's number of atoms.")
        end = place + 2 + int(count)
        if end > len(lines):
            raise ReadError(f"it is cut off in the frame at row {place + 1}. Delete that frame.")
        comments.append(lines[place + 1].decode())
        sizes.append(int(count))
        rows += lines[place + 2 : end]
        numbered += range(place + 3, end + 1)
        place = end
    return comments, sizes, rows, numbered


def _properties(spelled: str) -> dict[str, list[int]]:
    """The columns of each property, from a list such as `species:S:1:pos:R:3`."""
    words = spelled.split(":")
    if len(words) % 3 or not all(word.isdigit() for word in words[2::3]):
        raise ReadError(f"`Properties` must list name:type:count for each, got {spelled!r:.80}.")
    ends = np.cumsum(list(map(int, words[2::3]))).tolist()
    spans = zip(words[::3], [0, *ends], ends, strict=False)
    return {name: list(range(start, end)) for name, start, end in spans}


def _in_common(
    spelled: list[str], sizes: list[int], rows: list[bytes], options: Options
) -> tuple[dict[str, list[int]], list[bytes]]:
    """The properties that every frame has, and the rows with just those, in one order."""
    layouts = {text: _properties(text) for text in spelled}
    first = layouts[spelled[0]]
    if len(layouts) == 1:
        return first, rows
    shared = [
        n for n in first if all(len(own.get(n, ())) == len(first[n]) for own in layouts.values())
    ]
    if not shared:
        raise ReadError("no column of `Properties` is in every frame.")
    others = {name for own in layouts.values() for name in own} - set(shared)
    if others:
        options.dropped.append(f"{', '.join(sorted(others))}, which only some frames have")
    places = {text: [c for name in shared for c in own[name]] for text, own in layouts.items()}
    of_rows = (places[text] for text, size in zip(spelled, sizes, strict=True) for _ in range(size))
    kept = [
        b" ".join(cells[column] for column in columns if column < len(cells))
        for cells, columns in zip(map(bytes.split, rows), of_rows, strict=True)
    ]
    return _properties(":".join(f"{name}:R:{len(first[name])}" for name in shared)), kept


def _words(value: str) -> list[str]:
    return re.split(r"[\s,]+", re.sub(r"[\[\]{}]", " ", value).strip())


def _cells(
    infos: list[dict[str, str]],
) -> tuple[Float[np.ndarray, "F 3 3"] | None, Bool[np.ndarray, "3"]]:
    """A frame that gives no cell has that of the one before."""
    lattices = pd.Series([info.get("lattice") for info in infos]).ffill().bfill().dropna()
    flags = {tuple(word[:1] in "Tt1" for word in _words(i["pbc"])) for i in infos if "pbc" in i}
    if len(flags) > 1 or any(len(own) not in (1, 3) for own in flags):
        raise ReadError('`pbc` must be the same in every frame, as in pbc="T T F".')
    if lattices.empty:
        return None, np.zeros(3, bool)
    try:
        cells = np.array([_words(lattice) for lattice in lattices], float)
        cells = cells[:, :, None] * np.eye(3) if cells.shape[1] == 3 else cells.reshape(-1, 3, 3)
    except ValueError:
        raise ReadError("`Lattice` must hold nine numbers in every frame.") from None
    return cells, np.array(flags.pop() if flags else [True] * 3) & cells[0].any(1)


def _stated(values: list[str | None]) -> Float[np.ndarray, " F"] | None:
    """The frames' values as numbers, if every frame has one."""
    found = pd.to_numeric(pd.Series(values, dtype=object), errors="coerce")
    return None if found.isna().any() else np.array(values, float)


def _frames(comments: list[str], infos: list[dict[str, str]], sizes: list[int]) -> Frames:
    times = _stated([info.get("time", info.get("t")) for info in infos])
    found = (re.search(r"(?i)\b(?:time_?)?step\s*[:=]\s*(\d+)", comment) for comment in comments)
    steps = _stated([step and step[1] for step in found])
    counts = np.arange(len(sizes), dtype=float)
    if steps is not None and (np.diff(steps) > 0).any():
        # `dt` is per frame, but the steps show where frames are missing or a run starts anew.
        intervals = np.diff(steps)
        counts = (steps - steps[0]) / np.median(intervals[intervals > 0])
    return Frames(np.array(sizes), counts, "frame", times, *_cells(infos))


def load(path: Path, options: Options) -> Sightings:
    comments, sizes, rows, lines = _blocks(as_utf8(contents(path), options))
    if not rows:
        raise ReadError("it holds no atoms.")
    infos = [{k.lower(): v.strip("\"'") for k, v in _PAIR.findall(line)} for line in comments]
    stated = pd.Series([info.get("properties") for info in infos], dtype="string")
    spelled = stated.where(stated.str.contains(":")).ffill().fillna(_PLAIN).tolist()
    properties, rows = _in_common(spelled, sizes, rows, options)
    names = list(properties)
    width = sum(map(len, properties.values()))
    if (extra := len(rows[0].split()) - width) > 0:
        options.notes.append(f"{extra} more columns are not used, since no `Properties` names them")

    def find(role: str) -> list[int]:
        given = getattr(options, role, None)
        if given is None:
            lower = {name.lower(): name for name in names}
            return next((properties[lower[name]] for name in _NAMES[role] if name in lower), [])
        chosen = filter(None, [given] if isinstance(given, str) else given)
        return [c for name in chosen for c in properties[names[find_column(role, name, names)]]]

    table = _table(rows, lines, width, find("type") + find("id"))

    def vector(columns: list[int], role: str) -> Float[np.ndarray, "n 3"]:
        if len(columns) != 3:
            advice = f" Name it with {flag(role)}." if hasattr(options, role) else ""
            raise ReadError(f"the {role} must have three columns: {listing(names)}.{advice}")
        return np.stack([numbers(table[column], role, options) for column in columns], -1)

    def scalar(place: int) -> Float[np.ndarray, " n"]:
        columns = properties[names[place]]
        if len(columns) != 1:
            raise ReadError(f"{names[place]!r} must hold one number for each atom.")
        return numbers(table[columns[0]], names[place], options)

    def named(role: str) -> Labels | None:
        return labels(table[columns[0]]) if (columns := find(role)) else None

    options.notes.append(f"extended XYZ: {', '.join(names)}" if spelled[0] != _PLAIN else NAME)
    frames = _frames(comments, infos, sizes)
    types = named("type")
    masses = find_masses(names, scalar, types, len(table), options)
    vectors = {"xs": vector(find("position"), "position")}
    if columns := find("velocity"):
        vectors["vs"] = vector(columns, "velocity")
    elif (columns := find("momentum")) and masses is not None:
        vectors["vs"] = vector(columns, "momentum") / masses[:, None]
        options.notes.append("velocities = momenta / masses")
    elif columns and not options.is_declined("velocity"):
        options.dropped.append(f"the momenta, for want of masses: give {flag('mass')} 'element'")
    units: dict[str, str] = {}
    if columns := find("acceleration"):
        vectors["accs"] = vector(columns, "acceleration")
        if options.mass or not options.acceleration:
            vectors["accs"], units = accelerations(vectors["accs"], masses, options)
    if len(vectors) == 1:
        options.refuse(["mass"], "a file with no forces or momenta")
    attributes = {name: scalar(place) for name, place in chosen_attributes(names, options).items()}
    ids = named("id") or ids_by_order(frames, types)
    return from_atoms(frames, ids, types, vectors, attributes, units, options, np.array(lines))


def _table(rows: list[bytes], lines: list[int], width: int, text: list[int]) -> pd.DataFrame:
    try:
        table = pd.read_csv(
            io.BytesIO(b"\n".join(rows)),
            sep=r"\s+",
            names=range(width),
            usecols=range(width),
            index_col=False,
            dtype=dict.fromkeys(text, object),
            quoting=csv.QUOTE_NONE,
            keep_default_na=False,
            na_values=[""],
            skip_blank_lines=False,
            low_memory=False,
        ).set_axis(lines)
    except ValueError:
        raise ReadError(f"it is not XYZ: each atom's row must have {width} values.") from None
    if (short := table[width - 1].isna()).any():
        raise ReadError(f"it is cut off: row {short.idxmax()} has fewer than {width} values.")
    return table
