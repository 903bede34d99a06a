"""The time of each row of a table."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from .cells import Labels, numbers, seconds
from .clocks import by_frame, from_frames, from_stored
from .columns import Columns, plain_name
from .header import FRAME_RATE, Header
from .layouts import matching
from .measures import column_unit
from .options import Options
from .serial_dates import from_serial_dates
from .sightings import Clock
from .units import known_units

Times = Float[np.ndarray, " n"]

# The seconds since 1970 lie between these from 1973 on, and the milliseconds above them.
_UNIX_SECONDS = (1e8, 1e11)


def row_times(
    table: pd.DataFrame, header: Header, columns: Columns, run: Labels | None, options: Options
) -> tuple[Times, Clock, str | None]:
    """The time of each row, where it came from, and its unit."""
    runs = np.zeros(len(table), int) if run is None else run.codes
    frames = None
    if columns.frame is not None:
        frames = numbers(table.iloc[:, columns.frame], header.names[columns.frame], options)
    if columns.time is not None and (frames is None or options.dt is None):
        time, origin = _stored(table, header, columns, columns.time, options)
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
    step = columns.layout.step or header.stated_step() or _step_in_a_column(table, header, options)
    time, clock = from_frames(frames - columns.layout.first_frame, options, step)
    return time, clock, "s" if step and not options.dt else None


def _stored(
    table: pd.DataFrame, header: Header, columns: Columns, place: int, options: Options
) -> tuple[Times, int | None]:
    """As `seconds` gives them, also for dates that are written as numbers."""
    name = header.names[place]
    time, origin = seconds(_with_dates(table, header, place, options), name, options)
    if origin is not None:
        return time, origin
    if columns.layout.is_unix_time:
        first = np.nanmin(time)
        per_second = 1 if _UNIX_SECONDS[0] < first < _UNIX_SECONDS[1] else 1000
        return (time - first) / per_second, int(first) * 10**9 // per_second
    if options.dt is None and not known_units(time=column_unit(header, place)):
        return from_serial_dates(time, name, options)
    return time, None


def _with_dates(table: pd.DataFrame, header: Header, place: int, options: Options) -> pd.Series:
    """Times of day, each after its date if another column holds several."""
    times = table.iloc[:, place]
    date = matching("date", list(map(plain_name, header.names)))
    if date in (None, place) or pd.api.types.is_numeric_dtype(times):
        return times
    text = times.astype("string").str.strip()
    is_of_day = text.dropna()[:1].str.fullmatch(r"(?i)\d\d?:\d\d(:[\d.,]+)?( ?[ap]m)?").all()
    has_own_format = "%d" not in (options.time_format or "%d")
    if (
        not is_of_day
        or has_own_format
        or header.names[date] == options.run
        or table.iloc[:, date].nunique() < 2
    ):
        return times
    options.notes.append(f"each time is on the date in {header.names[date]!r}")
    days = table.iloc[:, date].astype("string").str.strip().str.removesuffix(" 00:00:00")
    return days + " " + text


def _step_in_a_column(table: pd.DataFrame, header: Header, options: Options) -> float | None:
    place = matching(FRAME_RATE, list(map(plain_name, header.names)))
    if place is None or table.iloc[:, place].nunique() != 1:
        return None
    rate = np.nanmax(numbers(table.iloc[:, place], header.names[place], options))
    return float(1 / rate) if rate > 0 else None
