"""SQLite databases with a table of tracks, as JuPedSim and FastTrack write them."""

import contextlib
import sqlite3
from pathlib import Path

import pandas as pd

from ..columns import is_header
from ..layouts import Layout
from ..options import TABLE_FLAGS, NoTracksError, Options, ReadError, flag
from ..sightings import Sightings
from ..tables import from_dataframe

NAME = "an SQLite database"
FLAGS = (*TABLE_FLAGS, "key")


def claims(path: Path, head: bytes) -> bool:
    return head.startswith(b"SQLite format 3")


def load(path: Path, options: Options) -> Sightings:
    try:
        with contextlib.closing(
            sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)
        ) as base:
            return _tracks(base, options)
    except (sqlite3.Error, pd.errors.DatabaseError) as error:
        raise ReadError(f"the SQLite database is cut off or damaged ({error}).") from None


def _tracks(base: sqlite3.Connection, options: Options) -> Sightings:
    def select(name: str, limit: int = -1) -> pd.DataFrame:
        quoted = name.replace('"', '""')
        return pd.read_sql_query(f'SELECT * FROM "{quoted}" LIMIT {limit}', base)

    # Views and virtual tables would run the file's own queries, and have no pages of their own.
    query = "SELECT name FROM sqlite_master WHERE type = 'table' AND rootpage > 0"
    names = [name for (name,) in base.execute(query)]
    chosen = [name for name in names if is_header(list(select(name, 0)), options)]
    if options.key is not None:
        chosen = [name for name in names if name == options.key]
    if len(chosen) != 1:
        kind = ReadError if chosen or options.key else NoTracksError
        raise kind(f"choose one of the SQLite tables {chosen or names} with {flag('key')}.")
    options.notes.append(f"the table {chosen[0]!r}")
    if chosen != ["trajectory_data"] or "metadata" not in names:
        return from_dataframe(select(chosen[0]), options)
    preamble = select("metadata").to_csv(sep="\t", index=False)
    return from_dataframe(select(chosen[0]), options, Layout("JuPedSim", "", length="m"), preamble)
