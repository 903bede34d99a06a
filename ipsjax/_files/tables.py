"""From a table, long or wide, to sightings."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from .attributes import chosen_attributes
from .cells import MISSING, Labels, labels, numbers, seconds
from .clocks import by_frame, from_frames, from_stored
from .columns import Columns, listing, plain_name, recognise
from .divisions import divided
from .headers import Header, stated_step
from .layouts import matching
from .measures import column_unit, degree_columns, length_unit, long_vectors, vectors_of
from .options import POSE_FLAGS, Options, ReadError, flag
from .poses import chosen_part, from_deeplabcut, unlikely
from .serial_dates import from_serial_dates
from .sightings import Clock, Sightings, complete, without_z
from .units import known_units
from .wide import names_a_longitude

# Unused columns are named in a note, up to this many.
_UNUSED = 12
_SUMS = ("total", "totals", "sum", "mean", "average")


def from_dataframe(table: pd.DataFrame, options: Options) -> Sightings:
    if isinstance(table.columns, pd.MultiIndex) and "coords" in table.columns.names:
        levels = table.columns.to_frame(index=False).astype(str)
        levels = levels.reindex(columns=["individuals", "bodyparts", "coords"], fill_value="")
        header = Header([], poses=list(levels.itertuples(index=False, name=None)))
        table = pd.concat([table.index.to_series(), table], axis=1)
    else:
        named = [n for n in table.index.names if n is not None and n not in table.columns]
        table = table.reset_index(named) if named else table
        header = Header(list(options.names or map(str, table.columns)))
        if len(header.names) > table.shape[1]:
            raise ReadError(
                f"the table has {table.shape[1]} columns, but {flag('names')} gives "
                f"{len(header.names)} names."
            )
    return from_table(table.set_axis(pd.RangeIndex(1, len(table) + 1)), header, options)


def from_table(table: pd.DataFrame, header: Header, options: Options) -> Sightings:
    """`table` is indexed by line number."""
    if header.poses:
        return from_deeplabcut(table, header.poses, options)
    columns = recognise(header.names, options)
    if columns.layout.name:
        options.notes.append(f"{columns.layout.name}'s layout")
    table, columns = _one_body_part(table, header, columns, options)
    table = _without_filler(table, header, columns, options)
    table = _without_totals(table, columns, options)
    table = _without_unseen(table, header, columns, options)
    seen = (_wide if columns.wide else _long)(table, header, columns, options)
    _note_columns(header, columns, options)
    seen = complete(seen._replace(may_be_flat=True), options)
    has_heights = "petrack" in header.preamble.lower() and seen.vectors["xs"].shape[1] == 3
    if has_heights and not options.position and len(options.box or ()) != 3:
        seen = without_z(seen, options, "body height")
    return divided(seen, options) if columns.layout.divides else seen


def _labels(table: pd.DataFrame, column: int | None) -> Labels | None:
    found = None if column is None else labels(table.iloc[:, column])
    # A column of types or runs that was left empty says nothing.
    return found if found and found.names else None


def _one_body_part(
    table: pd.DataFrame, header: Header, columns: Columns, options: Options
) -> tuple[pd.DataFrame, Columns]:
    """The rows or the columns of one body part, if the table has a row or a group for each."""
    score = "score|likelihood|confidence"
    if columns.wide and _has_rows_for_animals(table, columns, options):
        parts = list(columns.wide)
        part = parts[chosen_part(parts, options)]
        columns = columns._replace(position=columns.wide[part]["xs"], wide={})
        score = f"{re.escape(plain_name(part))}(?:{score})"
    elif columns.bodypart not in (None, columns.id) and _has_rows_for_parts(table, columns):
        cells = table.iloc[:, columns.bodypart].astype("string").str.strip()
        parts = cells.dropna().unique().tolist()
        table = table[(cells == parts[chosen_part(parts, options)]).fillna(False).to_numpy(bool)]
    else:
        options.refuse(["bodypart"], "a table with no body parts")
        columns = columns._replace(bodypart=None)
    if options.likelihood is None:
        return table, columns
    if columns.wide:
        options.refuse(POSE_FLAGS, "a wide table")
    place = matching(score, list(map(plain_name, header.names)))
    scores = None if place is None else numbers(table.iloc[:, place], header.names[place], options)
    poor = unlikely(scores, options)
    return (table if poor is None else table[~poor]), columns


def _has_rows_for_animals(table: pd.DataFrame, columns: Columns, options: Options) -> bool:
    """Whether the groups of a wide table are body parts, since ids tell its rows apart."""
    clock = columns.time if columns.frame is None else columns.frame
    if columns.id is None or clock is None:
        return False
    if options.id or columns.layout.name == "SLEAP" or len(columns.wide) == 1:
        return True
    keys = table.iloc[:, [column for column in (columns.run, clock) if column is not None]]
    return bool(keys.dropna().duplicated().any() and table.iloc[:, columns.id].nunique() > 1)


def _has_rows_for_parts(table: pd.DataFrame, columns: Columns) -> bool:
    """A column named `node` holds body parts only if each agent has the same ones."""
    if columns.id is None:
        return False
    pairs = table.iloc[:, [columns.id, columns.bodypart]].dropna().drop_duplicates()
    parts = pairs.iloc[:, 1].nunique()
    keys = [columns.run, columns.id, columns.time, columns.frame]
    moments = table.iloc[:, [column for column in keys if column is not None]].dropna()
    return parts == 1 or (parts > 1 and bool(moments.duplicated().any()))


def _without_filler(
    table: pd.DataFrame, header: Header, columns: Columns, options: Options
) -> pd.DataFrame:
    """Without blank rows, repeated headers, and long rows that have no position."""
    # If only the order of the rows gives the time, a row of NaN is a frame all the same.
    blanks = [""] if counts_rows(columns) else MISSING
    filler = np.ones(len(table), bool)
    worded = np.zeros(len(table), bool)
    for column in range(table.shape[1]) if columns.wide else columns.position:
        cells = table.iloc[:, column]
        if pd.api.types.is_numeric_dtype(cells):
            filler &= cells.isna().to_numpy()
        else:
            text = cells.astype("string").str.strip().str.lower()
            filler &= text.fillna("").isin([*blanks, header.names[column].lower()]).to_numpy()
            worded |= text.notna().to_numpy()
    if counts_rows(columns):
        filler &= worded
    if filler.any():
        rest = table[filler].astype("string").fillna("")
        written = rest.apply(lambda column: column.str.strip() != "").any(axis=1)
        options.drop(int(written.sum()), "rows with no position")
        table = table[~filler]
    if table.empty:
        raise ReadError("there is a header, but no row with a position under it.")
    return table


def _without_totals(table: pd.DataFrame, columns: Columns, options: Options) -> pd.DataFrame:
    """Without a spreadsheet's last row of sums, which would pass for one more agent."""
    for column in (columns.run, columns.id, columns.time, columns.frame):
        if column is not None and len(table) > 1:
            cells = table.iloc[:, column]
            is_sum = str(cells.iloc[-1]).strip(": ").lower() in _SUMS
            if is_sum and (cells == cells.iloc[-1]).sum() == 1:
                options.drop(1, f"last row, marked {cells.iloc[-1]!r}")
                return table[:-1]
    return table


def counts_rows(columns: Columns) -> bool:
    return bool(columns.wide) and columns.time is None and columns.frame is None


def _without_unseen(
    table: pd.DataFrame, header: Header, columns: Columns, options: Options
) -> pd.DataFrame:
    """Without the rows that the tracker itself marks as no true sighting."""
    if columns.layout.unseen is None:
        return table
    name, value = columns.layout.unseen
    marks = _labels(table, matching(name, list(map(plain_name, header.names))))
    if marks is None:
        return table
    codes = [code for code, mark in enumerate(marks.names) if mark.lower() == value]
    unseen = np.isin(marks.codes, codes)
    if unseen.all():
        raise ReadError(f"every row has {value} in the column {name!r}, so none is a sighting.")
    options.drop(int(unseen.sum()), f"rows with {value} in the column {name!r}")
    return table[~unseen]


def _long(table: pd.DataFrame, header: Header, columns: Columns, options: Options) -> Sightings:
    no_id = ReadError(
        f"no column says which agent a row is of: {listing(header.names)}. Name it with "
        f"{flag('id')}, or give one file for each agent; detections must be linked into tracks "
        "first."
    )
    if columns.id is None and not options.several:
        raise no_id
    ids = None if columns.id is None else labels(table.iloc[:, columns.id])
    run = _labels(table, columns.run)
    if columns.time is None and columns.frame is None:
        ids, time, clock = _untimed(len(table), ids, header, options)
        time_unit = None
    else:
        time, clock, time_unit = _times(table, header, columns, run, options)
    ids = ids or Labels(np.zeros(len(table), int), [""])
    if ids.names == [""] and _is_crowded(time, run):
        raise no_id

    degrees = None if options.degrees is False else degree_columns(header, columns.position)
    columns = columns._replace(position=degrees or columns.position)
    length = None if degrees else length_unit(table, header, columns, columns.position[0])
    units = known_units(length, time_unit)
    types = _labels(table, columns.type)
    vectors, units = long_vectors(table, header, columns, types, units, options)
    attributes = {
        name: numbers(table.iloc[:, column], name, options)
        for name, column in chosen_attributes(header.names, options).items()
    }
    lines = table.index.to_numpy()
    return Sightings(
        lines, run, ids, types, time, vectors, None, clock, attributes, units, bool(degrees)
    )


def _is_crowded(time: Float[np.ndarray, " n"], run: Labels | None) -> bool:
    """Whether most rows share their time with another. A few may, if a fix was logged twice."""
    keys = pd.DataFrame({"time": time, "run": 0 if run is None else run.codes})
    return bool(keys.duplicated(keep=False).mean() > 0.5)


def _untimed(
    count: int, ids: Labels | None, header: Header, options: Options
) -> tuple[Labels | None, Float[np.ndarray, " n"], Clock]:
    """A long table without times is one snapshot, or one agent's track, among other files."""
    if options.several and ids is None and options.join == "agents":
        return None, *from_frames(np.arange(count, dtype=float), options)
    if options.several and ids is None and options.join == "frames":
        options.warn("there are no ids, so the order of the rows stands for them")
        ids = labels(pd.Series(range(count)))
    if options.several and ids is not None and len(ids.names) == count:
        return ids, np.zeros(count), Clock(counted=True, unscaled=True, absent=True)
    either = f", or say with {flag('join')} whether the files are agents or frames"
    raise ReadError(
        f"no column holds the time: {listing(header.names)}. Name it with {flag('time')} or "
        f"{flag('frame')}{either if options.several and ids is None else ''}."
    )


def _wide(table: pd.DataFrame, header: Header, columns: Columns, options: Options) -> Sightings:
    options.refuse(["attributes", "mass", "type", "velocity", "acceleration"], "a wide table")
    names = list(columns.wide)
    firsts = [group["xs"][0] for group in columns.wide.values()]
    run = _labels(table, columns.run)
    time, clock, time_unit = _times(table, header, columns, run, options)
    # An agent's name may end like a unit, so all the agents must end alike.
    lengths = {length_unit(table, header, columns, column) for column in firsts}
    units = known_units(None if None in lengths else min(map(str, lengths)), time_unit)
    found = [vectors_of(table, header, group, units, options) for group in columns.wide.values()]
    agent, row = np.divmod(np.arange(len(names) * len(table)), len(table))
    runs = run and run.rows(row)

    arenas = [re.fullmatch(r"(?i)(arena\s*\d+)[\s_]+(.+)", name) for name in names]
    if all(arenas):
        # AnimalTA films several arenas at once, and animals in different ones never meet.
        arena = labels(pd.Series([found[1] for found in arenas if found])).rows(agent)
        runs = arena if runs is None else runs.crossed(arena)
        names = [found[2] for found in arenas if found]
        options.notes.append(f"AnimalTA's layout: {len(arena.names)} arenas, as runs")
    else:
        options.notes.append(f"a wide table of {len(names)} agents")
    types = None
    if any(header.teams):
        # The ball belongs to no team.
        teams = dict(enumerate(header.teams))
        kinds = [teams.get(column) or name for column, name in zip(firsts, names, strict=True)]
        types = labels(pd.Series(kinds)).rows(agent)
    vectors = {
        key: np.concatenate([own[key] for own in found])
        for key in found[0]
        if all(key in own for own in found)
    }
    ids = labels(pd.Series(names)).rows(agent)
    lines = table.index.to_numpy()[row]
    seen = Sightings(lines, runs, ids, types, time[row], vectors, clock=clock, units=units)
    in_degrees = all(names_a_longitude(header.names[column]) for column in firsts)
    return seen._replace(in_degrees=in_degrees and options.degrees is not False)


def _times(
    table: pd.DataFrame, header: Header, columns: Columns, run: Labels | None, options: Options
) -> tuple[Float[np.ndarray, " n"], Clock, str | None]:
    """The time of each row, where it came from, and its unit."""
    runs = np.zeros(len(table), int) if run is None else run.codes
    frames = None
    if columns.frame is not None:
        frames = numbers(table.iloc[:, columns.frame], header.names[columns.frame], options)
    if columns.time is not None and (frames is None or options.dt is None):
        time, origin = seconds(table.iloc[:, columns.time], header.names[columns.time], options)
        if (
            origin is None
            and options.dt is None
            and not known_units(time=column_unit(header, columns.time))
        ):
            time, origin = from_serial_dates(time, header.names[columns.time], options)
        if frames is not None:
            time = by_frame(time, frames, runs, options)
        if origin is not None:
            options.refuse(["dt"], "timestamps, which are read as seconds")
            return time, Clock(origin=origin), "s"
        unit = None if options.dt else column_unit(header, columns.time)
        return from_stored(time, options), Clock(), unit
    options.refuse(["time_format"], "frame numbers")
    if columns.time is not None:
        options.notes.append(f"--dt overrides the times in {header.names[columns.time]!r}")
    if frames is None:
        frames = pd.Series(runs).groupby(runs).cumcount().to_numpy(float)
    step = stated_step(header.preamble)
    time, clock = from_frames(frames, options, step)
    return time, clock, "s" if step and not options.dt else None


def _note_columns(header: Header, columns: Columns, options: Options) -> None:
    roles = columns.roles()
    if columns.wide:
        roles = {role: chosen for role, chosen in roles.items() if role not in ("id", "type")}
    taken = [
        f"{role} = {', '.join(repr(header.names[column]) for column in chosen)}"
        for role, chosen in roles.items()
    ]
    if taken:
        options.notes.append("columns: " + "; ".join(taken))
    groups = [roles, *columns.wide.values()]
    used = {column for group in groups for chosen in group.values() for column in chosen}
    used |= set(chosen_attributes(header.names, options).values())
    others = [repr(name) for place, name in enumerate(header.names) if name and place not in used]
    if others:
        more = f" and {len(others) - _UNUSED:,} more" if len(others) > _UNUSED else ""
        options.notes.append(f"other columns: {', '.join(others[:_UNUSED])}{more}")
