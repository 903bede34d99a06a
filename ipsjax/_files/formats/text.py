"""Delimited text, in whatever encoding and dialect it was saved."""

import bz2
import codecs
import csv
import dataclasses
import gzip
import io
import itertools
import lzma
import re
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from ..cells import MISSING, has_decimal_commas, is_number
from ..columns import label_columns
from ..header import Header
from ..headers import find_header, is_value, no_header
from ..options import GUESSED_ENCODING, TABLE_FLAGS, NoTracksError, Options, ReadError, flag
from ..rows import counts_rows
from ..sightings import Sightings
from ..tables import from_table

NAME = "a text table"
FLAGS = (*TABLE_FLAGS, "delimiter", "encoding", "key")

_HEAD = 300
_OPENERS: dict[bytes, Callable[..., io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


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


def plain_suffix(path: Path) -> str:
    """In lower case, and from before that of any compression."""
    return Path(re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())).suffix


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
        raise NoTracksError("it is not text, nor a binary format that is known here. Export a CSV.")
    return raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in raw else raw


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = re.sub(r"[ \t]+", " ", line.strip())
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def rows_of(path: Path, options: Options) -> list[list[str]]:
    """For formats with several tables, or with lists in their cells. Empty rows are kept."""
    text = as_utf8(contents(path), options).decode()
    unquoted = re.sub(r'"[^"]*"', "", text[:100_000])
    delimiter = max(",;\t|", key=unquoted.count)
    try:
        rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        return [[cell.strip() for cell in row] for row in rows]
    except csv.Error as error:
        raise ReadError(f"a cell is too long, or has an open quote ({error}).") from None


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
    return from_text(as_utf8(contents(path), options), options)


def from_text(raw: bytes, options: Options, skipped: int = 0) -> Sightings:
    """`skipped` counts the file's lines before `raw`."""
    lines = b"".join(itertools.islice(io.BytesIO(raw), _HEAD)).decode().split("\n")[:_HEAD]
    delimiter, header = _dialect(lines, options)
    if not (header.layout and header.layout.name == "Motive"):
        options.refuse(["key"], NAME)
    names, start = header.names, header.start
    header = header._replace(start=start + skipped)
    # A column may have no name, as an index has, or be only a delimiter that ends the header.
    first = _split(lines[start], delimiter)
    while len(names) > 1 and not names[-1] and not any(first[len(names) - 1 :]):
        names.pop()
    offset = sum(len(line.encode()) + 1 for line in lines[:start])
    body = _without_comments(raw[offset:], delimiter, len(names))
    del raw
    sample = [
        _split(line, delimiter) for line in lines[start:-1] or lines[start:] if line[:1] != "#"
    ]
    if header.layout and header.layout.has_strays:
        body = _without_strays(body, delimiter, len(names), options)
    widths = {len(row) for row in sample if any(row)}
    if options.names and len(widths) == 1 and any(any(row[len(names) :]) for row in sample):
        options.warn(f"{max(widths)} columns, {len(names)} names: the first {len(names)} are read")
        names += [""] * (max(widths) - len(names))
    last = _split(body[body.rfind(b"\n") + 1 :].decode(), delimiter)
    if 0 < len(last) < min(len(names), len(sample[0])) and any(map(is_number, last)):
        count = body.count(b"\n") + 1
        cause = f"its last row, {header.start + count}, has {len(last)} of {len(names)} fields"
        refusal = f"it is cut off: {cause}. Export it again, or delete that row."
        options.leave_out(1, count, f"row, where the file is cut off ({cause})", refusal)
        body = body[: body.rfind(b"\n") + 1]
    cells = (cell for row in sample for cell in row)
    if options.decimal == "," or (
        not options.decimal and has_decimal_commas(cells, delimiter != ",")
    ):
        options.notes.append("decimal commas")
        options = dataclasses.replace(options, decimal=",")
    # One spare column shows up a row that is too long.
    width = max([len(names), *widths]) + 1
    try:
        table = _parsed(body, delimiter, header, width, options)
    except pd.errors.ParserError:
        body = _without_unparsable(body, delimiter, header, width, options)
        table = _parsed(body, delimiter, header, width, options)
    table = _without_ragged(table, body, delimiter, header, options)
    if not header.poses and counts_rows(header.columns(options)):
        table = _without_empty_rows(table, body, header)
    preamble = "\n".join(lines[:start])
    return from_table(table.iloc[:, : len(names)], header._replace(preamble=preamble), options)


def _dialect(lines: list[str], options: Options) -> tuple[str, Header]:
    """The first delimiter that gives a header with numbers under it."""
    given = {"tab": "\t", "\\t": "\t", "space": " "}.get(options.delimiter or "", options.delimiter)
    if given is not None and len(given) != 1:
        raise ReadError(
            f"{flag('delimiter')} must be one character, 'tab' or 'space', got {given!r}."
        )
    delimiters = list(given or "\t;,| ")
    split = _header_cells if options.names is None else _split
    for delimiter in delimiters:
        rows = [split(line, delimiter) for line in lines]
        header = find_header(rows, options)
        if header and header.start < len(rows) and len(rows[header.start]) > 1:
            cells = _split(lines[header.start], delimiter)
            if any(map(is_value, cells)):
                return delimiter, header
    middle = lines[len(lines) // 2 - 1]
    widest = max(delimiters, key=lambda d: 0.5 if d == " " else middle.count(d))
    rows = [split(line, widest) for line in lines]
    if find_header(rows, options):
        raise ReadError("there is a header, but no row with a position under it.")
    raise no_header(rows, options)


def _without_comments(body: bytes, delimiter: str, width: int) -> bytes:
    """A comment becomes a blank line, so that rows keep their numbers."""

    def blanked(comment: re.Match[bytes]) -> bytes:
        cells = _split(comment[0].decode(), delimiter)
        is_row = len(cells) == width and re.match(r"#\w", cells[0]) and any(map(is_number, cells))
        return comment[0] if is_row else b""

    return re.sub(rb"(?m)^[ \t]*#.*", blanked, body) if b"#" in body else body


def _without_strays(body: bytes, delimiter: str, width: int, options: Options) -> bytes:
    if delimiter == " ":
        return body
    mark = delimiter.encode()
    rows = [line.split(mark, width) for line in body.split(b"\n")]
    count = sum(bool(b"".join(row[width:]).strip(mark + b" ")) for row in rows)
    options.drop(count, "rows' markers that have no name")
    return b"\n".join(mark.join(row[:width]) for row in rows)


def _parsed(
    body: bytes, delimiter: str, header: Header, width: int, options: Options
) -> pd.DataFrame:
    """Indexed by line number, with names kept as text."""
    text = []
    if not header.poses:
        columns = header.columns(options)
        text = label_columns(header.names, columns)
        # A time such as 080000 would lose its first digit.
        text += [columns.time] if options.time_format and columns.time is not None else []
    blanks = [spelled for word in MISSING for spelled in {word, word.upper(), word.title()}]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        table = pd.read_csv(
            io.BytesIO(body),
            sep=r"\s+" if delimiter == " " else delimiter,
            names=range(width),
            header=None,
            index_col=False,
            dtype=dict.fromkeys(text, object),
            decimal=options.decimal or ".",
            keep_default_na=False,
            na_values={c: [""] if c in text else [*blanks, "NaN"] for c in range(width)},
            skip_blank_lines=False,
            skipinitialspace=delimiter not in "\t ",
        )
    return table.set_axis(table.index + header.start + 1)


def _without_unparsable(
    body: bytes, delimiter: str, header: Header, width: int, options: Options
) -> bytes:
    """With blank lines in place of those that have over `width` fields, or an open quote."""
    lines = body.split(b"\n")
    bad = [
        n
        for n, line in enumerate(lines)
        if line.count(b'"') % 2 or len(_split(line.decode(), delimiter)) > width
    ]
    row = f"row {header.start + bad[0] + 1}" if bad else "a row"
    cause = f"{row} has too many fields or an open quote"
    refusal = f"{cause}. Check it, or set {flag('delimiter')}."
    options.leave_out(len(bad) or len(lines), len(lines), f"broken rows ({cause})", refusal)
    # Where the rows count the frames, a broken one is a frame all the same.
    is_frame = not header.poses and counts_rows(header.columns(options))
    for n in bad:
        lines[n] = b"NaN" * is_frame
    return b"\n".join(lines)


def _without_ragged(
    table: pd.DataFrame, body: bytes, delimiter: str, header: Header, options: Options
) -> pd.DataFrame:
    """With nothing in the rows whose fields cannot be matched to the names."""
    width = len(header.names)
    ragged = table.iloc[:, width:].notna().any(axis=1)
    if ragged.any():
        cause = f"row {ragged.idxmax()} has more fields than the {width} in the header"
        refusal = f"{cause}. Check it, or set {flag('delimiter')} or {flag('names')}."
        options.leave_out(int(ragged.sum()), len(table), f"broken rows ({cause})", refusal)
    unfilled = table.index[table[0].notna() & table[width - 1].isna() & table[1].notna()]
    lines = body.split(b"\n") if delimiter == " " and len(unfilled) else []
    short = [
        row for row in unfilled if lines and len(lines[row - header.start - 1].split()) < width
    ]
    if short:
        cause = f"row {short[0]} has fewer fields than the header"
        refusal = f"{cause}, and spaces do not show which is missing."
        options.leave_out(len(short), len(table), f"broken rows ({cause})", refusal)
        ragged[short] = True
    return table.mask(ragged, axis=0) if ragged.any() else table


def _without_empty_rows(table: pd.DataFrame, body: bytes, header: Header) -> pd.DataFrame:
    """Where each row is a frame, a row that spells out NaN is one too, and an empty row is not."""
    blank = table.index[table.isna().all(axis=1)]
    lines = body.split(b"\n") if len(blank) else []
    return table.drop(
        [row for row in blank if not re.search(rb"\w", lines[row - header.start - 1])]
    )
