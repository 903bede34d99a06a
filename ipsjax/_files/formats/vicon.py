"""Vicon's CSV, in which a section of trajectories may lie among others, such as force plates'."""

import re
from pathlib import Path

from ..options import NoTracksError, Options
from ..sightings import Sightings
from . import text
from .text import as_utf8, contents, from_text

NAME = text.NAME
FLAGS = text.FLAGS

# A section opens with its title, its frame rate, a row or two of names, and then `Frame`.
_SECTION = re.compile(
    rb'(?m)^"?([A-Z][A-Za-z ]+)"?[,;\t]*\n"?[0-9.]+"?[,;\t]*\n(?:.*\n){1,2}?"?(?i:frame)\b'
)
_POSITIONS = (b"Trajectories", b"Objects", b"Segments")


def claims(path: Path, head: bytes) -> bool:
    titles = (
        rb"(Devices|Joints|Model Outputs|Segments|Trajectories|Objects|Events)[,;\t]*\r?\n[0-9]"
    )
    return bool(re.match(titles, head.lstrip(b"\xef\xbb\xbf\r\n")))


def load(path: Path, options: Options) -> Sightings:
    raw = as_utf8(contents(path), options)
    starts = {found.start(): found[1] for found in _SECTION.finditer(raw)}
    start = next((at for title in _POSITIONS for at in starts if starts[at] == title), None)
    if start is None:
        raise NoTracksError("it has no section of trajectories. Export those from Vicon too.")
    options.notes.append(f"the section {starts[start].decode()!r}")
    end = next((at for at in starts if at > start), len(raw))
    return from_text(raw[start:end], options, raw.count(b"\n", 0, start))
