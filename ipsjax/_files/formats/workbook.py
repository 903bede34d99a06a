"""Excel workbooks."""

import dataclasses
import io
import zipfile
from pathlib import Path

import pandas as pd

from ..cells import has_decimal_commas
from ..header import Header, Rows
from ..headers import find_header, no_header
from ..options import TABLE_FLAGS, NoTracksError, Options, ReadError, flag, optional
from ..several import joined
from ..sightings import Sightings
from ..tables import from_table
from .text import contents

NAME = "a workbook"
FLAGS = (*TABLE_FLAGS, "key")

# The mark of the container that .xls shares with the other old formats of Office.
_OLD = b"\xd0\xcf\x11\xe0"


def claims(path: Path, head: bytes) -> bool:
    if head.startswith(_OLD):
        return True
    if head.startswith(b"PK") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    return path.suffix.lower() in (".xlsx", ".xlsm") and head.startswith(b"PK")


def _without_margin(sheet: pd.DataFrame) -> pd.DataFrame:
    """Without the empty columns to the left of the table."""
    is_written = (sheet.fillna("") != "").any().to_numpy()
    return sheet.iloc[:, is_written.argmax() :] if is_written.any() else sheet


def _sheets(path: Path) -> dict[str, pd.DataFrame]:
    raw = contents(path)
    engine = "calamine" if raw.startswith(_OLD) else "openpyxl"
    optional("python_calamine" if engine == "calamine" else engine, "tables")
    try:
        return pd.read_excel(
            io.BytesIO(raw),
            sheet_name=None,
            header=None,
            engine=engine,
            keep_default_na=False,
            dtype=object,
        )
    # The errors of the two engines, and of the parsers under them, have no other common base.
    except Exception as error:
        kind = ReadError if path.suffix.lower().startswith(".xls") else NoTracksError
        raise kind(f"it is cut off or damaged, or is no workbook ({error}).") from None


def load(path: Path, options: Options) -> Sightings:
    sheets = _sheets(path)
    if options.key is not None:
        if options.key not in sheets:
            raise ReadError(
                f"{flag('key')} must be one of the sheets {list(sheets)}, got {options.key!r}."
            )
        sheets = {options.key: sheets[options.key]}
    sheets = {name: _without_margin(sheet) for name, sheet in sheets.items()}
    # The key has chosen the sheet, and is not one for the table in it.
    options = dataclasses.replace(options, key=None)
    heads = {
        name: sheet.head(300).fillna("").astype(str).to_numpy().tolist()
        for name, sheet in sheets.items()
    }
    found = {name: h for name, rows in heads.items() if (h := find_header(rows, options))}
    if not found:
        raise no_header(max(heads.values(), key=len), options)
    # EthoVision has a sheet for each animal, and says above the table which it is.
    if len(found) > 1 and not all(
        not h.poses and h.columns(options).layout.stated for h in found.values()
    ):
        raise ReadError(f"the sheets {list(found)} all hold tracks. Choose one with {flag('key')}.")
    options.notes.append(f"sheet {', '.join(map(repr, found))}")
    parts = [
        _from_sheet(sheets[name], heads[name], header, options) for name, header in found.items()
    ]
    return parts[0] if len(parts) == 1 else joined(parts, list(found), "agents", options)


def _from_sheet(sheet: pd.DataFrame, head: Rows, header: Header, options: Options) -> Sightings:
    table = sheet.iloc[header.start :, : len(header.names)]
    typed = (cell for cell in table.head(300).to_numpy().ravel() if isinstance(cell, str))
    if options.decimal is None and has_decimal_commas(typed):
        options.notes.append("decimal commas")
        options = dataclasses.replace(options, decimal=",")
    preamble = "\n".join("\t".join(row) for row in head[: header.start])
    table = table.infer_objects().set_axis(table.index + 1)
    return from_table(table, header._replace(preamble=preamble), options)
