"""The headers of motion capture, which spread each marker's name and axes over several rows."""

from collections import Counter
from collections.abc import Mapping, Sequence

from .cells import is_number
from .columns import plain_name
from .header import Header, Rows, units_among
from .layouts import Layout
from .options import Options, ReadError, flag
from .units import unit_named

# What Motive exports, from the most like an agent to the least.
_MOTIVE_KINDS = ("Rigid Body", "Marker", "Bone")


def chosen_markers(names: Sequence[str], options: Options) -> dict[str, int]:
    """The place of each marker that is an agent, by name. `ann:head` is a marker of ann's."""
    subjects = [name.rpartition(":")[0] for name in names]
    parts = [name.rpartition(":")[2] for name in names]
    places = [n for n, part in enumerate(parts) if options.bodypart in (None, "", part)]
    if not places:
        known = list(dict.fromkeys(parts))
        raise ReadError(f"{flag('bodypart')} must be one of {known}, got {options.bodypart!r}.")
    crowded = [name for name, count in Counter(subjects).items() if name and count > 1]
    if crowded and options.bodypart is None:
        options.warn(
            f"each marker is taken for an agent, though {crowded[0]!r:.40} has several; "
            f"{flag('bodypart')} follows one marker of each subject"
        )
    counts = Counter(names)
    return {names[n] if counts[names[n]] == 1 else f"{names[n]} {n + 1}": n for n in places}


def mocap_header(rows: Rows, place: int, options: Options) -> Header | None:
    """If the row at `place` starts with the names of such a header's frames and times."""
    if place < 2 or len(rows[place]) < 3 or plain_name(rows[place][0]) != "frame":
        return None
    above = [[cell.strip() for cell in row] for row in rows[:place] if "".join(row).strip()]
    second = plain_name(rows[place][1])
    if second == "subframe" and len(above) > 1:
        return _vicon(rows, place, above, options)
    if second == "time" and len(above) > 1 and "NumMarkers" in above[-2]:
        return _trc(rows, place, dict(zip(above[-2], above[-1], strict=False)), options)
    if (
        second == "time"
        and len(above) > 3
        and ("Position", "X") in zip(above[-1], rows[place], strict=False)
    ):
        return _motive(rows, place, above, options)
    return None


def _header(
    rows: Rows, place: int, names: list[str], layout: Layout, axes: Mapping[str, Sequence[int]]
) -> Header:
    start = place + 1
    while start < len(rows) - 1 and not any(map(is_number, rows[start][:2])):
        start += 1
    groups = {name: {"xs": list(columns)} for name, columns in axes.items()}
    return Header(names, start, layout=layout, groups=groups)


def _trc(rows: Rows, place: int, facts: dict[str, str], options: Options) -> Header:
    """Each marker's name stands over the first of its three columns."""
    markers = [cell.strip() for cell in rows[place][2:] if cell.strip()]
    names = ["Frame#", "Time", *(f"{marker} {axis}" for marker in markers for axis in "XYZ")]
    axes = {
        name: range(2 + 3 * n, 5 + 3 * n) for name, n in chosen_markers(markers, options).items()
    }
    length = unit_named(facts.get("Units", ""), "length")
    layout = Layout("TRC", "", length=length, first_frame=1, has_strays=True, is_numbered=True)
    return _header(rows, place, names, layout, axes)._replace(units=["", "s"])


def _vicon(rows: Rows, place: int, above: list[list[str]], options: Options) -> Header | None:
    """The frame rate and the markers' names stand above the axes, and the units below."""
    cells = [cell.strip() for cell in rows[place]]
    owners = [""] * 2
    for column in range(2, len(cells)):
        owners.append("".join(above[-1][column : column + 1]) or owners[-1])
    positions = (["X", "Y", "Z"], ["TX", "TY", "TZ"])
    firsts = [n for n in range(len(cells)) if [*map(str.upper, cells[n : n + 3])] in positions]
    if not firsts or not is_number(above[-2][0]):
        return None
    chosen = chosen_markers([owners[n] for n in firsts], options)
    axes = {name: range(firsts[n], firsts[n] + 3) for name, n in chosen.items()}
    names = [cell and f"{owner} {cell}".strip() for owner, cell in zip(owners, cells, strict=True)]
    rate = float(above[-2][0].replace(",", "."))
    layout = Layout("Vicon", "", step=1 / rate if rate else None, first_frame=1)
    header = _header(rows, place, names, layout, axes)
    return header._replace(units=units_among(rows[place + 1 : header.start]))


def _motive(rows: Rows, place: int, above: list[list[str]], options: Options) -> Header:
    """Above each axis stand its object's kind, name and id, and whether it is of the position."""
    labelled = {"".join(row[:2]): row for row in above}
    kinds = labelled.get("Type", above[-4])
    owners = labelled.get("Name", above[-3])
    columns = list(zip(kinds, owners, above[-1], map(str.strip, rows[place]), strict=False))
    firsts = [n for n, column in enumerate(columns) if column[2:] == ("Position", "X")]
    present = list(dict.fromkeys(kinds[n] for n in firsts))
    kind = options.key or next((k for k in (*_MOTIVE_KINDS, *present) if k in present), "")
    if kind not in present:
        raise ReadError(f"{flag('key')} must be one of {present}, got {kind!r}.")
    options.notes.append(f"agents of the kind {kind!r}, of {', '.join(present)}; --key overrides")
    firsts = [n for n in firsts if kinds[n] == kind]
    chosen = chosen_markers([owners[n] for n in firsts], options)
    axes = {name: range(firsts[n], firsts[n] + 3) for name, n in chosen.items()}
    names = ["Frame", "Time", *(" ".join(column[1:]).strip() for column in columns[2:])]
    facts = {key: value for row in above for key, value in zip(row, row[1:], strict=False)}
    if facts.get("Coordinate Space") == "Local" and kind == "Bone":
        options.warn("each bone's position is relative to its parent; export global coordinates")
    layout = Layout("Motive", "", length=unit_named(facts.get("Length Units", ""), "length"))
    return _header(rows, place, names, layout, axes)._replace(units=["", "s"])
