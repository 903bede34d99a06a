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
from .measures import box_columns
from .options import Options, flag
from .rows import is_flag, numbers_the_rows

# Unused columns are named in a note, up to this many.
_LISTED = 12
# The words in a name that show what it may hold.
_WORDS = {
    "z": "z|altitude|elevation|depth",
    "time": "t|times?|time ?stamps?|date(time)?|seconds?|secs?|millis(econds)?|elapsed|utc|clock",
    "frame": "frames?|steps?",
    "step": "dt|time ?step|interval|rate|freq(uency)?|fps|hz",
    "box": "box|l ?[xyz]|lattice|periodic|cell (lengths?|sizes?|vectors?)|unit ?cell",
    "type": "types?|class(es)?|species|category|kinds?|teams?|breed|roles?|labels?|elements?"
    "|groups?|sex|genotype|strain",
    "run": "run|trial|experiment|replicate|episode|session|movie|video|scene|scenario|recording"
    "|arena|well|clip|sequence|case|iteration|seed|period|game|match"
    "|tank|dish|fov|camera|file(name)?",
    "unseen": "lost|missing|(in)?valid|(in)?visible|occluded|interpolated|outliers?|ignored?"
    "|active|tracked|detected|outside|dummy|mask",
    "id": "id|name|tag",
}
# What is left of a name without its axis, in a vector that is no position: vx, x_err, size_x.
_NO_POSITION = re.compile(
    r"[a-z]|sd|ep|[va](est|raw|smooth.*|filt.*|[kcmu]?m[sh]|mp[sh])|.*(err|std|sigma|var|size|ori(?!g)|dir|vel|speed"
    r"|acc|force|moment|rot|ang|gyr|(?<!i)mag|min|max|box|radi|scale|heading|delta|diff|disp).*"
)
_RUNS = f"separate runs; {flag('run')} takes one, or '' none"
_TYPES = f"types; {flag('type')} takes one, or '' none"
_TIME = f"the time; {flag('time')} takes it"
_STEP = f"a time step or a rate; {flag('dt')} gives the step"
_BOX = f"a periodic box; {flag('box')} gives its sides"

Unread = Mapping[str, pd.Series]


def note_columns(table: pd.DataFrame, header: Header, columns: Columns, options: Options) -> None:
    """An option that was given has settled its matter, and ends the warning about it."""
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
    unread = {name: table.iloc[:, place] for place, name in others.items()}
    if columns.run is None and options.run is None:
        runs = _named(unread, "run", lambda cells: 1 < cells.nunique() <= len(cells) / 2)
        _warn(runs, _RUNS, options)
    if not columns.layout.name:
        _check_space(unread, header, columns, options)
        _check_time(unread, header, columns, options)
        _check_agents(unread, table, columns, options)
        _check_ids(table, header, columns, options)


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


def _named(unread: Unread, kind: str, fits: Callable[[pd.Series], bool]) -> list[str]:
    return [
        name for name, cells in unread.items() if _suggests(name, kind) and fits(cells.dropna())
    ]


def _varies(cells: pd.Series) -> bool:
    return cells.nunique() > 1


def _is_constant(cells: pd.Series) -> bool:
    return cells.nunique() == 1


def _check_space(unread: Unread, header: Header, columns: Columns, options: Options) -> None:
    plain = {plain_name(name): name for name in unread}
    mixed = [
        plain[name] for name in ("unit", "units") if name in plain and _varies(unread[plain[name]])
    ]
    _warn(mixed, "units that differ from row to row; convert the rows to one", options)
    if options.box is None:
        stated = ["box"] if header.stated(r"box(?:[ _]\w+)?") else []
        _warn(_named(unread, "box", _is_constant) + stated, _BOX, options)
    if options.position is not None or options.bodypart is not None:
        return
    _warn(_coordinates(plain), f"other coordinates; {flag('position')} chooses", options)
    if len(columns.position) != 2:
        return
    _warn(_named(unread, "z", _varies), f"a third coordinate; {flag('position')} chooses", options)
    if {"xmax", "ymax"} <= plain.keys() and "xmin" not in plain:
        advice = f"if x and y are the others, call them xmin and ymin, as {flag('names')} can"
        _warn([plain["xmax"], plain["ymax"]], f"corners of boxes; {advice}", options)
    sides = [plain[name] for name in ("width", "height", "w", "h") if name in plain]
    if len(sides) > 1 and not box_columns(header, columns):
        advice = f"if x and y are their corners, call them left and top, as {flag('names')} can"
        _warn(sides, f"the width and height of boxes; {advice}", options)


def _check_time(unread: Unread, header: Header, columns: Columns, options: Options) -> None:
    if columns.time is not None or (options.time, options.frame, options.dt) != (None,) * 3:
        return
    _warn(_named(unread, "time", _varies), _TIME, options)
    rates = [name for name in unread if re.fullmatch(FRAME_RATE, plain_name(name))]
    uneven = [name for name in rates if _varies(unread[name])]
    _warn(uneven, f"frame rates; read each rate's rows alone, or give {flag('dt')}", options)
    if not rates and not header.stated_step():
        above = [line[:40] for line in header.preamble.split("\n") if _states_a_step(line)]
        _warn(_named(unread, "step", _is_constant) + above, _STEP, options)


def _states_a_step(line: str) -> bool:
    return _suggests(line, "step") and bool(re.search("[0-9]", line))


def _check_agents(unread: Unread, table: pd.DataFrame, columns: Columns, options: Options) -> None:
    def sorts_agents(cells: pd.Series) -> bool:
        counts = cells.groupby(table.iloc[:, columns.id]).nunique()
        return counts.median() == 1 and 1 < cells.nunique() < min(len(counts), MAX_TYPES + 1)

    def marks_some(cells: pd.Series) -> bool:
        return cells.nunique() == 2 and is_flag(labels(cells).names)

    if columns.wide and options.id is None and options.bodypart is None:
        ids = [name for name in _named(unread, "id", _is_constant) if not _suggests(name, "run")]
        _warn(ids, f"the one agent of all these coordinates; {flag('id')} takes it", options)
    if (
        not columns.wide
        and columns.id is not None
        and columns.type is None
        and options.type is None
    ):
        _warn(_named(unread, "type", sorts_agents), _TYPES, options)
    if options.unseen is None:
        advice = f"{flag('unseen')} leaves them out, as in valid=0, or '' none"
        _warn(_named(unread, "unseen", marks_some), f"a mark of lost rows; {advice}", options)


def _check_ids(table: pd.DataFrame, header: Header, columns: Columns, options: Options) -> None:
    if columns.id is None or columns.wide or options.id:
        return
    name = header.names[columns.id]
    if numbers_the_rows(table, columns):
        options.warn(
            f"no value of {name!r} comes twice, so each row is taken for a new agent; "
            f"{flag('id')} names the column of the agents"
        )
    ids = map(str, table.iloc[:, columns.id].unique())
    if options.unseen is None and [id for id in ids if id.startswith("-")] in (["-1"], ["-1.0"]):
        options.warn(
            "the id -1 is taken for an agent, though trackers give it to points of no track; "
            f"{flag('unseen')} leaves those out, as in '{name}=-1', or '' none"
        )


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

    def values(name: str) -> int:
        return len(np.unique(others[name]))

    scalars = [name for name, array in others.items() if array.size == 1]
    if others:
        options.notes.append(f"other arrays: {_quoted(list(others)[:_LISTED])}")
    if options.key is None and options.position is None:
        alike = [name for name, array in others.items() if array.shape == positions]
        alike = [name for name in alike if not _NO_POSITION.fullmatch(plain_name(name))]
        _warn(alike, f"other coordinates; {flag('key')} chooses", options)
    if not {"ts", "fps"} & set(found) and options.time is None and options.dt is None:
        clocks = named("time", length, runs * length) + named("frame", length)
        _warn(clocks, _TIME, options)
        rates = [name for name in scalars if re.search("(?i)rate|freq|interval", name)]
        _warn(named("time", 1) + rates, _STEP, options)
    if "box" not in found and options.box is None:
        boxes = named("box", 1, d, d * d, length * d, length * d * d)
        _warn(boxes + [name for name in others if name in ("L", "cell")], _BOX, options)
    if "types" not in found and options.type is None:
        _warn(
            [name for name in named("type", agents) if 1 < values(name) <= MAX_TYPES],
            _TYPES,
            options,
        )
    flags = [name for name in named("unseen", runs * length * agents) if values(name) == 2]
    _warn(flags, "a mark of lost points; if so, put NaN in their positions", options)
