"""Excel workbooks."""

import dataclasses
import zipfile
from pathlib import Path

import pandas as pd

from ..cells import has_decimal_commas
from ..headers import find_header, no_header
from ..options import TABLE_FLAGS, Options, ReadError, flag, optional
from ..sightings import Sightings
from ..tables import from_table

NAME = "a workbook"
FLAGS = (*TABLE_FLAGS, "key")


def claims(path: Path, head: bytes) -> bool:
    if head.startswith(b"PK") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    return path.suffix.lower() in (".xlsx", ".xlsm") and head.startswith(b"PK")


def _without_margin(sheet: pd.DataFrame) -> pd.DataFrame:
    """Without the empty columns to the left of the table."""
    is_written = (sheet.fillna("") != "").any().to_numpy()
    return sheet.iloc[:, is_written.argmax() :] if is_written.any() else sheet


def load(path: Path, options: Options) -> Sightings:
    optional("openpyxl", "tables")
    try:
        with open(path, "rb") as file:
            sheets = pd.read_excel(
                file,
                sheet_name=None,
                header=None,
                engine="openpyxl",
                keep_default_na=False,
                dtype=object,
            )
    except (zipfile.BadZipFile, KeyError, ValueError) as error:
        raise ReadError(f"the workbook is cut off or damaged ({error}).") from None
    if options.key is not None:
        if options.key not in sheets:
            raise ReadError(
                f"{flag('key')} must be one of the sheets {list(sheets)}, got {options.key!r}."
            )
        sheets = {options.key: sheets[options.key]}
    sheets = {name: _without_margin(sheet) for name, sheet in sheets.items()}
    heads = {
        name: sheet.head(300).fillna("").astype(str).to_numpy().tolist()
        for name, sheet in sheets.items()
    }
    found = {name: h for name, rows in heads.items() if (h := find_header(rows, options))}
    if not found:
        raise no_header(max(heads.values(), key=len), options)
    if len(found) > 1:
        raise ReadError(f"the sheets {list(found)} all hold tracks. Choose one with {flag('key')}.")
    ((name, header),) = found.items()
    options.notes.append(f"sheet {name!r}")
    table = sheets[name].iloc[header.start :, : len(header.names)]
    typed = (cell for cell in table.head(300).to_numpy().ravel() if isinstance(cell, str))
    if options.decimal is None and has_decimal_commas(typed):
        options.notes.append("decimal commas")
        options = dataclasses.replace(options, decimal=",")
    preamble = "\n".join("\t".join(row) for row in heads[name][: header.start])
    table = table.infer_objects().set_axis(table.index + 1)
    return from_table(table, header._replace(preamble=preamble), options)
