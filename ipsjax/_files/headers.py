"""Finding the column names among a table's first rows."""

from collections.abc import Sequence

from .cells import is_number
from .columns import is_header, plain_name, recognise
from .header import Header, Rows, units_among
from .headerless import MOT, mot, vatic
from .mocap import mocap_header
from .options import NoTracksError, Options, ReadError, flag


def find_header(rows: Rows, options: Options) -> Header | None:
    firsts = [row[0].strip().lower() if row else "" for row in rows]
    if "scorer" in firsts and "coords" in firsts:
        return _deeplabcut(rows, firsts)
    if options.names is not None:
        width = len(options.names)
        data = (n for n, r in enumerate(rows) if len(r) >= width and any(map(is_number, r)))
        start = next((n for n in data if not firsts[n].startswith("#")), None)
        return None if start is None else Header(list(options.names), start)
    for place in range(len(rows)):
        if header := mocap_header(rows, place, options):
            return header
    for place, row in enumerate(rows):
        if firsts[place] == "period" and (header := _metrica(rows, place)):
            return header
        could_be_names = options.position or not all(map(is_number, filter(None, row)))
        if could_be_names and is_header(row, options):
            return _with_units(rows, place)
    return mot(rows) or vatic(rows)


def is_value(cell: str) -> bool:
    return is_number(cell) or cell.strip().lower() == "nan"


def _with_units(rows: Rows, place: int) -> Header:
    start = place + 1
    # TrackMate follows its names with three more rows of names and units.
    while start < len(rows) and not any(map(is_value, rows[start])):
        start += 1
    units = units_among(rows[place + 1 : start])
    return Header([name.strip() for name in rows[place]], start, units=units)


def _deeplabcut(rows: Rows, firsts: list[str]) -> Header:
    last = firsts.index("coords")
    levels = {firsts[n]: _filled(rows[n][1:]) for n in range(firsts.index("scorer"), last)}
    coords = [cell.strip().lower() for cell in rows[last][1:]]
    while coords and not coords[-1]:
        coords.pop()
    blank = [""] * len(coords)
    parts = zip(
        levels.get("individuals", blank), levels.get("bodyparts", blank), coords, strict=False
    )
    poses = list(parts)
    start = last + 1
    while start < len(rows) - 1 and not any(map(is_number, rows[start])):
        start += 1
    return Header(["frame", *map(" ".join, poses)], start, poses=poses)


def _filled(cells: Sequence[str]) -> list[str]:
    """A workbook merges equal neighbours in a header, which leaves all but the first blank."""
    filled: list[str] = []
    for cell in cells:
        filled.append(cell.strip() or (filled[-1] if filled else ""))
    return filled


def _metrica(rows: Rows, place: int) -> Header | None:
    """Each player's name stands over x, with a blank over y; the team is two rows above."""
    cells = [cell.strip() for cell in rows[place]]
    # The delimiter after the last player's name is part of its pair of columns.
    players = [name for name, _ in zip(cells[3::2], cells[4::2], strict=False) if name]
    rest = cells[3 + 2 * len(players) :]
    if list(map(plain_name, cells[1:3])) != ["frame", "time"] or any(cells[4::2]) or not players:
        return None
    names = [
        "run",
        *cells[1:3],
        *(f"{axis} {player}" for player in players for axis in "xy"),
        *rest,
    ]
    above = [[cell.strip() for cell in row] for row in rows[:place]]
    above = [row for row in above if any(row[3:]) and not any(row[:3])]
    teams = above[0] if len(above) > 1 else []
    return Header(names, place + 1, teams=teams)


def no_header(rows: Rows, options: Options) -> ReadError:
    """Why `find_header` found nothing."""
    filled = [row for row in rows if sum(bool(cell.strip()) for cell in row) > 1]
    data = next((n for n, row in enumerate(filled) if sum(map(is_number, row)) > 1), len(filled))
    if options.names is not None and data < len(filled):
        return ReadError(
            f"the table has {len(filled[data])} columns, but {flag('names')} gives "
            f"{len(options.names)} names."
        )
    if data > 0:
        recognise(max(filled[:data], key=len), options)
    if not filled:
        return NoTracksError(f"there is no table in it. If there is, set {flag('delimiter')}.")
    boxes = f", or for MOT's boxes {MOT}" if len(filled[0]) >= 6 else ""
    return ReadError(
        f"there is no header row: the table starts with {', '.join(filled[0][:6])!r:.70}. Name "
        f"its columns with {flag('names')}, as in time,id,x,y{boxes}."
    )
