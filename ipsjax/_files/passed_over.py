"""What a reader took for what, and what it left unread that could change the meaning.

A file that no layout claims is read by the names of its columns or arrays, which is a guess. So
the names that are left over are looked through, and those that matter are put in a warning.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from .._model.population import MAX_TYPES
from .attributes import chosen_attributes
from .cells import labels
from .columns import LATITUDE, LONGITUDE, Columns, plain_name
from .header import FRAME_RATE, Header
from .layouts import matching
from .measures import box_columns
from .options import Options, flag
from .rows import is_flag

# Unused columns are named in a note, up to this many.
_LISTED = 12
# The words in a name that show what it may hold.
_WORDS = {
    "z": "z|altitude|elevation|depth",
    "time": "t|times?|time ?stamps?|date(time)?|seconds?|secs?|millis(econds)?|elapsed|utc|clock",
    "frame": "frames?|steps?",
    "box": "box|l ?[xyz]|lattice|periodic|cell (lengths?|sizes?|vectors?)|unit ?cell",
    "type": "types?|class(es)?|species|category|kinds?|teams?|breed|roles?|labels?|elements?",
    "run": "run|trial|experiment|replicate|episode|session|movie|video|scene|scenario|recording"
    "|arena|well|clip|sequence|case|iteration|seed|period|game|match",
    "unseen": "lost|missing|(in)?valid|(in)?visible|occluded|interpolated|outliers?|ignored?"
    "|active|tracked|detected|outside|dummy|mask",
    "id": "id|name|tag",
}
# What is left of a name without its axis, in a vector that is no position: vx, x_err, size_x.
_NO_POSITION = re.compile(
    r"[a-z]|sd|ep|[va](est|raw|smooth.*|filt.*)|.*(err|std|sigma|var|size|ori|dir|vel|speed|acc"
    r"|force|moment|rot|ang|gyr|mag|min|max|box|radi|scale|heading|delta|diff|disp|image).*"
)


def note_columns(table: pd.DataFrame, header: Header, columns: Columns, options: Options) -> None:
    roles = columns.roles()
    if columns.wide:
        roles = {role: chosen for role, chosen in roles.items() if role not in ("id", "type")}
    taken = [
        f"{role} = {_quoted(header.names[c] for c in chosen)} ({_reason(role, columns, options)})"
        for role, chosen in roles.items()
    ]
    if taken:
        options.notes.append("columns: " + "; ".join(taken))
    groups = [roles, *columns.wide.values()]
    used = {column for group in groups for chosen in group.values() for column in chosen}
    used |= {*chosen_attributes(header.names, options).values(), *box_columns(header, columns)}
    others = {place: name for place, name in enumerate(header.names) if name and place not in used}
    if others:
        more = f" and {len(others) - _LISTED:,} more" if len(others) > _LISTED else ""
        options.notes.append(f"other columns: {_quoted(list(others.values())[:_LISTED])}{more}")
    if not columns.layout.name:
        for names, what in _of_table(table, header, columns, others, options):
            _warn(names, what, options)


def _reason(role: str, columns: Columns, options: Options) -> str:
    if options.is_set(role) and role != "bodypart":
        return f"from --{role}"
    return "by the layout" if role in columns.layout.roles else "by name"


def _quoted(names: Iterator[str] | Sequence[str]) -> str:
    return ", ".join(map(repr, names))


def _warn(names: Sequence[str], what: str, options: Options) -> None:
    if names:
        options.warn(f"passed over {_quoted(names[:_LISTED])}, which may be {what}")


def _suggests(name: str, kind: str) -> bool:
    words = re.sub(r"[\W\d_]+|(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return bool(re.search(rf"\b({_WORDS[kind]})\b", words))


def _of_table(
    table: pd.DataFrame, header: Header, columns: Columns, others: dict[int, str], options: Options
) -> Iterator[tuple[list[str], str]]:
    """Names of columns, with what they may be. An option that was given has settled its matter."""

    def named(kind: str, fits: Callable[[pd.Series], bool]) -> list[str]:
        cells = {name: table.iloc[:, n] for n, name in others.items() if _suggests(name, kind)}
        return [name for name, own in cells.items() if fits(own.dropna())]

    def varies(cells: pd.Series) -> bool:
        return cells.nunique() > 1

    def is_constant(cells: pd.Series) -> bool:
        return cells.nunique() == 1

    def sorts_agents(cells: pd.Series) -> bool:
        is_few = columns.id is not None and 1 < cells.nunique() <= MAX_TYPES
        return is_few and cells.groupby(table.iloc[:, columns.id]).nunique().median() == 1

    plain = {plain_name(name): name for name in reversed(others.values())}
    if options.position is None and options.bodypart is None:
        yield _coordinates(plain), f"other coordinates; {flag('position')} chooses"
        if len(columns.position) == 2:
            yield named("z", varies), f"a third coordinate; {flag('position')} chooses"
        sides = [plain[name] for name in ("width", "height", "w", "h") if name in plain]
        if len(sides) > 1 and len(columns.position) == 2 and not box_columns(header, columns):
            advice = "if x and y are their corners, call them left, top, width and height"
            yield sides, f"the sides of boxes; {advice}, as {flag('names')} can"
    if columns.time is None and (options.time, options.frame, options.dt) == (None,) * 3:
        yield named("time", varies), f"the time; {flag('time')} takes it"
        rates = [n for n, name in others.items() if re.fullmatch(FRAME_RATE, plain_name(name))]
        uneven = [others[n] for n in rates if varies(table.iloc[:, n])]
        yield uneven, f"frame rates; read each rate's rows alone, or give {flag('dt')}"
    if options.box is None:
        stated = ["the box above the table"] if header.stated("box(?:[ _]\\w+)?") else []
        yield named("box", is_constant) + stated, f"a periodic box; {flag('box')} gives its sides"
    if columns.type is None and options.type is None:
        yield named("type", sorts_agents), f"types; {flag('type')} takes one, or '' none"
    if columns.run is None and options.run is None:
        runs = named("run", lambda cells: 1 < cells.nunique() <= len(cells) / 2)
        yield runs, f"separate runs; {flag('run')} takes one, or '' none"
    if columns.wide and options.id is None and options.bodypart is None:
        advice = f"{flag('id')} takes it, and then the groups of columns are not agents"
        yield named("id", is_constant), f"the agent; {advice}"
    if options.unseen is None:
        flags = named(
            "unseen", lambda cells: len(names := labels(cells).names) == 2 and is_flag(names)
        )
        flags = [name for name in flags if f"column {name!r}" not in "".join(options.dropped)]
        yield (
            flags,
            f"a mark of lost rows; {flag('unseen')} leaves them out, as in valid=0, or '' none",
        )
    if (place := matching("units?", list(map(plain_name, header.names)))) in others:
        mixed = [others[place]] if varies(table.iloc[:, place]) else []
        yield mixed, "units that differ from row to row; convert the rows to one"


def _coordinates(plain: dict[str, str]) -> list[str]:
    """Among columns by their plain names: each x that has a y, or a longitude and a latitude."""
    found = []
    for name in plain:
        for x in re.finditer("x", name):
            before = name[: x.start()]
            after = name[x.end() :]
            if f"{before}y{after}" in plain and not _NO_POSITION.fullmatch(before + after):
                found += [plain[name], plain[f"{before}y{after}"]]
    degrees = [plain[name] for name in plain if re.fullmatch(f"{LONGITUDE}|{LATITUDE}", name)]
    return found + (degrees if len(degrees) > 1 else [])


def note_arrays(
    others: Mapping[str, Shaped[np.ndarray, "..."]],
    positions: tuple[int, ...],
    sizes: tuple[int, ...],
    found: Sequence[str],
    options: Options,
) -> None:
    """`positions` is their shape as stored, `sizes` is (M, L, N, d), and `found` has the roles."""
    runs, length, agents, d = sizes

    def named(kind: str, *counts: int) -> list[str]:
        return [n for n, array in others.items() if _suggests(n, kind) and array.size in counts]

    if others:
        options.notes.append(f"other arrays: {_quoted(list(others)[:_LISTED])}")
    if options.key is None and options.position is None:
        alike = [name for name, array in others.items() if array.shape == positions]
        alike = [name for name in alike if not _NO_POSITION.fullmatch(plain_name(name))]
        _warn(alike, f"other coordinates; {flag('key')} chooses", options)
    if not {"ts", "fps"} & set(found) and options.time is None and options.dt is None:
        clocks = named("time", length, runs * length) + named("frame", length)
        _warn(clocks, f"the time; {flag('time')} takes it", options)
        steps = named("time", 1) + [n for n in others if re.search("(?i)rate|freq|interval", n)]
        steps = [name for name in steps if others[name].size == 1]
        _warn(steps, f"a time step or a frame rate; {flag('dt')} gives the step", options)
    if "box" not in found and options.box is None:
        boxes = named("box", 1, d, d * d, length * d, length * d * d) + [
            n for n in others if n in ("L", "cell")
        ]
        _warn(boxes, f"a periodic box; {flag('box')} gives its sides", options)
    if "types" not in found and options.type is None:
        types = [
            name for name in named("type", agents) if 1 < len(np.unique(others[name])) <= MAX_TYPES
        ]
        _warn(types, f"types; {flag('type')} takes one, or '' none", options)
    flags = [
        name
        for name in named("unseen", runs * length * agents)
        if len(np.unique(others[name])) == 2
    ]
    _warn(flags, "a mark of lost points; if so, put NaN in their positions", options)
