"""Delimited text, in whatever encoding and dialect it was saved."""

import bz2
import codecs
import csv
import dataclasses
import gzip
import io
import lzma
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

import pandas as pd

from ..cells import MISSING
from ..options import GUESSED_ENCODING, Options, ReadError, flag
from ..tables import find_header, from_table, is_number, label_columns, no_header
from ..tracks import Sightings

_HEAD = 300
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


def contents(path: Path, size: int = -1) -> bytes:
    """The file's bytes, decompressed if need be."""
    with open(path, "rb") as file:
        magic = file.read(6)
    opener = next((o for start, o in _OPENERS.items() if magic.startswith(start)), open)
    try:
        with opener(path, "rb") as file:
            return file.read(size)
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise ReadError(f"the compressed file is cut off or damaged ({error}).") from None


def as_utf8(raw: bytes, options: Options) -> bytes:
    """In UTF-8, with no byte-order mark and with plain line ends."""
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32"}
    marks |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
    encoding = options.encoding or next((e for m, e in marks.items() if raw.startswith(m)), None)
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if encoding is None and max(even, odd) > len(raw[:400]) / 4 > 4 * min(even, odd):
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        if encoding is not None or not raw.isascii():
            raw = raw.decode(encoding or "utf-8").lstrip("\ufeff").encode()
    except LookupError:
        raise ReadError(f"{flag('encoding')} must name an encoding, got {encoding!r}.") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ReadError(
                f"it is not {encoding} ({error.reason}). Set {flag('encoding')}."
            ) from None
        # Numbers read the same in every code page; only names can come out wrong.
        options.notes.append(GUESSED_ENCODING)
        raw = raw.decode("cp1252", errors="replace").encode()
    raw = raw.rstrip(b"\x1a\x00")
    if b"\x00" in raw[:4096]:
        raise ReadError("it is not text, nor a binary format that is known here. Export a CSV.")
    return raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in raw else raw


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = re.sub(r"[ \t]+", " ", line.strip())
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _header_cells(line: str, delimiter: str) -> list[str]:
    if (mark := re.match(r"\s*(#+|%|//)\s*", line)) and not re.match(r"#[,;\t]", line):
        # Names in a comment may be set apart by spaces, whatever the rows use.
        line = line[mark.end() :]
        delimiter = delimiter if delimiter in line else " "
    # Between spaces, a unit in brackets belongs to the name before it.
    return _split(re.sub(r"\s+(?=[(\[])", "", line) if delimiter == " " else line, delimiter)


def claims(path: Path, head: bytes) -> bool:
    return True


def load(path: Path, options: Options) -> Sightings:
    raw = as_utf8(contents(path), options)
    lines = [line.decode() for line in raw.split(b"\n", _HEAD)[:_HEAD]]
    given = {"tab": "\t", "\\t": "\t", "space": " "}.get(options.delimiter or "", options.delimiter)
    if given is not None and len(given) != 1:
        raise ReadError(
            f"{flag('delimiter')} must be one character, 'tab' or 'space', got {given!r}."
        )
    delimiters = list(given or "\t;,| ")
    for delimiter in delimiters:
        rows = [_header_cells(line, delimiter) for line in lines]
        if options.names is not None:
            rows = [_split(line, delimiter) for line in lines]
        if (found := find_header(rows, options)) and found[1] < len(rows):
            names, start = found
            if sum(map(is_number, _split(lines[start], delimiter))) > 0 and len(rows[start]) > 1:
                break
    else:
        widest = max(
            delimiters,
            key=lambda d: (d != " ") * lines[len(lines) // 2 - 1].count(d) + 0.5 * (d == " "),
        )
        rows = [_header_cells(line, widest) for line in lines]
        if find_header(rows, options):
            raise ReadError("there is a header, but no row with a position under it.")
        raise no_header(rows, options)

    offset = sum(len(line.encode()) + 1 for line in lines[:start])

    def blanked(comment: re.Match[bytes]) -> bytes:
        """A comment becomes a blank line, so that rows keep their numbers."""
        cells = _split(comment[0].decode(), delimiter)
        is_row = (
            len(cells) == len(names) and re.match(r"#\w", cells[0]) and any(map(is_number, cells))
        )
        return comment[0] if is_row else b""

    body = (
        re.sub(rb"(?m)^[ \t]*#.*", blanked, raw[offset:])
        if raw.find(b"#", offset) >= 0
        else raw[offset:]
    )
    del raw
    sample = [
        _split(line, delimiter) for line in lines[start:-1] or lines[start:] if line[:1] != "#"
    ]
    while len(names) > 1 and not names[-1] and delimiter != " ":
        names.pop()
    last = _split(body[body.rfind(b"\n") + 1 :].decode(), delimiter)
    if 0 < len(last) < min(len(names), len(sample[0])) and any(map(is_number, last)):
        line = start + body.count(b"\n") + 1
        raise ReadError(
            f"it is cut off: its last row, {line}, has {len(last)} of {len(names)} fields. "
            "Export it again, or delete that row."
        )
    decimal = options.decimal
    if decimal is None and delimiter != ",":
        commas = any(
            is_number(c) and re.search(r",\d+([eE][+-]?\d+)?$", c) for row in sample for c in row
        )
        dots = any(is_number(c) and re.search(r"\.\d+$", c) for row in sample for c in row)
        decimal = "," if commas and not dots else None
    if decimal == ",":
        options.notes.append("decimal commas")
        options = dataclasses.replace(options, decimal=",")
    text = label_columns(names, options)
    # One spare column shows up a row that is too long.
    width = max(len(names), *map(len, sample)) + 1
    blanks = [spelled for word in MISSING for spelled in {word, word.upper(), word.title()}]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            table = pd.read_csv(
                io.BytesIO(body),
                sep=r"\s+" if delimiter == " " else delimiter,
                names=range(width),
                header=None,
                index_col=False,
                dtype=dict.fromkeys(text, "category"),
                decimal="," if decimal == "," != delimiter else ".",
                keep_default_na=False,
                na_values={c: [""] if c in text else [*blanks, "NaN"] for c in range(width)},
                skip_blank_lines=False,
                skipinitialspace=delimiter not in "\t ",
            )
    except pd.errors.ParserError as error:
        place = re.search(r"(?:line|row) (\d+)", str(error))
        row = f"row {start + int(place[1])}" if place else "a row"
        raise ReadError(
            f"{row} has too many fields or an open quote. Check it, or set {flag('delimiter')}."
        ) from None
    table.index += start + 1
    if (extra := table.iloc[:, len(names) :].notna().any(axis=1)).any():
        raise ReadError(
            f"row {extra.idxmax()} has more fields than the {len(names)} in the header. Check it, "
            f"or set {flag('delimiter')} or {flag('names')}."
        )
    if (
        delimiter == " "
        and (short := table[0].notna() & table[len(names) - 1].isna() & table[1].notna()).any()
    ):
        counts = (
            len(line.split())
            for line in map(body.split(b"\n").__getitem__, table.index[short] - start - 1)
        )
        if few := [
            row for row, n in zip(table.index[short], counts, strict=True) if n < len(names)
        ]:
            raise ReadError(
                f"row {few[0]} has fewer fields than the header, and spaces do not show "
                "which is missing."
            )
    return from_table(table.iloc[:, : len(names)], names, options, "\n".join(lines[:start]))
