"""Excel workbooks."""

import zipfile
from pathlib import Path

import pandas as pd

from ..options import Options, ReadError, flag, optional
from ..tables import find_header, from_table, no_header
from ..tracks import Sightings


def claims(path: Path, head: bytes) -> bool:
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise ReadError("it is in the old binary Excel format. Save it as .xlsx or CSV.")
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    return path.suffix.lower() in (".xlsx", ".xlsm") and head.startswith(b"PK")


def load(path: Path, options: Options) -> Sightings:
    optional("openpyxl", "tables")
    try:
        with open(path, "rb") as file:
            sheets = pd.read_excel(
                file, sheet_name=None, header=None, engine="openpyxl", keep_default_na=False
            )
    except (zipfile.BadZipFile, KeyError, ValueError) as error:
        raise ReadError(f"the workbook is cut off or damaged ({error}).") from None
    if options.key is not None:
        if options.key not in sheets:
            raise ReadError(
                f"{flag('key')} must be one of the sheets {list(sheets)}, got {options.key!r}."
            )
        sheets = {options.key: sheets[options.key]}
    heads = {
        name: sheet.head(300).astype(str).to_numpy().tolist() for name, sheet in sheets.items()
    }
    found = {name: h for name, rows in heads.items() if (h := find_header(rows, options))}
    if not found:
        raise no_header(max(heads.values(), key=len), options)
    if len(found) > 1:
        raise ReadError(f"the sheets {list(found)} all hold tracks. Choose one with {flag('key')}.")
    ((name, (names, start)),) = found.items()
    options.notes.append(f"sheet {name!r}")
    table = sheets[name].iloc[start:, : len(names)].infer_objects()
    preamble = "\n".join(" ".join(row) for row in heads[name][:start])
    return from_table(table.set_axis(table.index + 1), names, options, preamble)
