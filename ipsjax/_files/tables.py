"""From a table, long or wide, to sightings."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from .attributes import chosen_attributes
from .body_parts import one_body_part
from .cells import Labels, labels, numbers
from .clocks import from_frames
from .columns import Columns, listing, plain_name
from .coordinates import in_one_zone, unpacked, without_partial_z
from .divisions import divided
from .header import Header
from .layouts import Layout
from .measures import degree_columns, length_unit, long_vectors, vectors_of
from .options import Options, ReadError, flag
from .passed_over import note_columns
from .poses import UNTRACKED, from_deeplabcut
from .rows import numbers_the_rows, sighting_rows
from .sightings import Clock, Sightings, complete, without_z
from .table_times import row_times
from .units import known_units
from .wide import names_a_longitude


def from_dataframe(
    table: pd.DataFrame, options: Options, layout: Layout | None = None, preamble: str = ""
) -> Sightings:
    """A format that has made the table says what else it knows in `layout` or `preamble`."""
    if isinstance(table.columns, pd.MultiIndex) and "coords" in table.columns.names:
        levels = table.columns.to_frame(index=False).astype(str)
        levels = levels.reindex(columns=["individuals", "bodyparts", "coords"], fill_value="")
        header = Header([], poses=list(levels.itertuples(index=False, name=None)))
        table = pd.concat([table.index.to_series(), table], axis=1)
    else:
        named = [n for n in table.index.names if n is not None and n not in table.columns]
        table = table.reset_index(named) if named else table
        header = Header(list(options.names or map(str, table.columns)), 0, preamble, layout=layout)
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
    columns = _with_named_agents(table, header, options)
    if columns.layout.name:
        options.notes.append(f"{columns.layout.name}'s layout")
    table, header, columns = unpacked(table, header, columns, options)
    table, columns = one_body_part(table, header, columns, options)
    columns = without_partial_z(table, header, columns, options)
    table = sighting_rows(table, header, columns, options)
    columns, zone = in_one_zone(table, header, columns, options)
    seen = (_wide if columns.wide else _long)(table, header, columns, options)
    note_columns(table, header, columns, options)
    seen = complete(seen._replace(may_be_flat=True, zone=zone), options)
    has_heights = columns.layout.has_heights or "petrack" in header.preamble.lower()
    is_solid = options.position or len(options.box or ()) == 3
    if has_heights and seen.vectors["xs"].shape[1] == 3 and not is_solid:
        seen = without_z(seen, options, "body height")
    return divided(seen, options) if columns.layout.divides else seen


def _with_named_agents(table: pd.DataFrame, header: Header, options: Options) -> Columns:
    """The columns' roles. An id that numbers the rows, or a name with blanks, gives way."""
    columns = header.columns(options)
    if columns.id is None or options.id:
        return columns
    is_name = plain_name(header.names[columns.id]) in ("name", "label")
    has_blanks = is_name and labels(table.iloc[:, columns.id]).codes.min() < 0
    if not has_blanks and not numbers_the_rows(table, columns):
        return columns
    names = [name if place != columns.id else "" for place, name in enumerate(header.names)]
    other = header._replace(names=names).columns(options)
    return columns if other.id is None or numbers_the_rows(table, other) else other


def _labels(table: pd.DataFrame, column: int | None) -> Labels | None:
    found = None if column is None else labels(table.iloc[:, column])
    # A column of types or runs that was left empty says nothing.
    return found if found and found.names else None


def _long(table: pd.DataFrame, header: Header, columns: Columns, options: Options) -> Sightings:
    no_id = ReadError(
        f"no column says which agent a row is of: {listing(header.names)}. Name it with "
        f"{flag('id')}, or give one file for each agent; detections must be linked into tracks "
        "first."
    )
    ids = _stated("id", len(table), header, columns, options)
    run = _stated("run", len(table), header, columns, options)
    if columns.id is not None:
        ids = labels(table.iloc[:, columns.id], are_ids=True)
    if columns.run is not None:
        run = _labels(table, columns.run)
    if ids is None and not options.several and not _is_one_track(table, columns):
        raise no_id
    if columns.time is None and columns.frame is None:
        ids, time, clock = _untimed(len(table), ids, header, options)
        time_unit = None
    else:
        time, clock, time_unit = row_times(table, header, columns, run, options)
    ids = ids or Labels(np.zeros(len(table), int), [""])
    if ids.names == [""] and _is_crowded(time, run):
        raise no_id
    if ids.names == [""] and not options.several:
        if np.any((np.diff(time) < 0) & (np.diff(run.codes) == 0 if run else True)):
            raise no_id
        options.notes.append("no column names the agent, so the rows are one agent's track")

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


def _stated(
    role: str, count: int, header: Header, columns: Columns, options: Options
) -> Labels | None:
    """The id or the run of a whole file, from above its table or from its name."""
    words = [header.stated(key) for key in columns.layout.stated.get(role, ())]
    if found := re.fullmatch(columns.layout.file_name or "(?!)", options.file):
        words = [found[role]]
    if not any(words) or options.is_declined(role):
        return None
    return labels(pd.Series([", ".join(filter(None, words))])).rows(np.zeros(count, int))


def _is_one_track(table: pd.DataFrame, columns: Columns) -> bool:
    """Whether a table has times, and no column whose few labels could tell agents apart."""
    if columns.time is None and columns.frame is None:
        return False
    used = {column for chosen in columns.roles().values() for column in chosen}
    others = (table.iloc[:, n].dropna() for n in range(table.shape[1]) if n not in used)
    labelled = (c for c in others if not pd.api.types.is_float_dtype(c) or (c % 1 == 0).all())
    could_be_ids = any(1 < cells.astype(str).nunique() <= len(cells) / 2 for cells in labelled)
    return bool(columns.layout.name) or not could_be_ids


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
    time, clock, time_unit = row_times(table, header, columns, run, options)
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
    ids = (
        Labels(agent, names) if columns.layout.is_numbered else labels(pd.Series(names)).rows(agent)
    )
    # SLEAP's groups are places in a frame's list of animals, and a column names each one's track.
    plain = list(map(plain_name, header.names))
    tracks = [plain.index(key) for name in names if (key := plain_name(name) + "track") in plain]
    if len(tracks) == len(names):
        ids = labels(pd.concat([table.iloc[:, column] for column in tracks]))
        if not ids.names:
            raise ReadError(UNTRACKED)
    lines = table.index.to_numpy()[row]
    seen = Sightings(lines, runs, ids, types, time[row], vectors, clock=clock, units=units)
    in_degrees = all(names_a_longitude(header.names[column]) for column in firsts)
    return seen._replace(in_degrees=in_degrees and options.degrees is not False)
