"""The rows of a table that are no sightings."""

import numpy as np
import pandas as pd

from .cells import MISSING, labels
from .columns import Columns, find_column, plain_name
from .header import Header
from .layouts import matching
from .options import Options, ReadError, flag

_SUMS = ("total", "totals", "sum", "mean", "average")
_TRUTHS = {"0": "0", "false": "0", "no": "0", "1": "1", "true": "1", "yes": "1"}


def sighting_rows(
    table: pd.DataFrame, header: Header, columns: Columns, options: Options
) -> pd.DataFrame:
    table = _without_filler(table, header, columns, options)
    table = _without_totals(table, columns, options)
    return _without_unseen(table, header, columns, options)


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


def numbers_the_rows(table: pd.DataFrame, columns: Columns) -> bool:
    """Whether no id comes twice, though the table spans several times."""
    clock = columns.time if columns.frame is None else columns.frame
    if columns.id is None or clock is None or columns.wide:
        return False
    ids = table.iloc[:, columns.id].dropna()
    return table.iloc[:, clock].nunique() > 1 and ids.is_unique


def is_flag(names: list[str]) -> bool:
    """Whether a column with these values says only yes or no."""
    return all(name.lower() in _TRUTHS for name in names)


def _without_unseen(
    table: pd.DataFrame, header: Header, columns: Columns, options: Options
) -> pd.DataFrame:
    """Without the rows that the tracker itself marks as no true sighting."""
    place = None
    if options.unseen:
        name, equals, value = (text.strip() for text in options.unseen.rpartition("="))
        if not equals:
            raise ReadError(f"{flag('unseen')} must give a column and a value, as in valid=0.")
        place = find_column("unseen", name, header.names)
    elif options.unseen is None and columns.layout.unseen and not columns.wide:
        pattern, value = columns.layout.unseen
        place = matching(pattern, list(map(plain_name, header.names)))
    if place is None or (header.names[place] in (options.attributes or ()) and not options.unseen):
        return table
    marks = labels(table.iloc[:, place])
    if not options.unseen and not is_flag(marks.names):
        return table
    wanted = _TRUTHS.get(value.lower(), value)
    codes = [n for n, mark in enumerate(marks.names) if _TRUTHS.get(mark.lower(), mark) == wanted]
    unseen = np.isin(marks.codes, codes)
    marked = f"{value} in the column {header.names[place]!r}"
    if unseen.all():
        options.warn(f"every row has {marked}, which marks it as not seen, and all are kept")
        return table
    options.drop(int(unseen.sum()), f"rows with {marked}; --unseen '' keeps them")
    return table[~unseen]
