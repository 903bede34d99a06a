"""Formats that are not read, named so that the message can say what to do instead."""

import re
import zipfile
from pathlib import Path

from ..options import NoTracksError

_EXPORT = "Export a CSV."
_TRACK = "Follow the agents with a tracker first, such as TrackMate, SLEAP or trackpy."
_KNOWN = (
    (rb"PK.{28}mimetype.*opendocument", "an OpenDocument file", "Save it as .xlsx or CSV."),
    (rb"%PDF-", "a PDF", _EXPORT),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "a picture", _TRACK),
    (rb"II[*+]\x00|MM\x00[*+]", "a TIFF image", _TRACK),
    (rb"....ftyp|RIFF....AVI |\x1a\x45\xdf\xa3", "a video", _TRACK),
    (rb"RD[XA][23]\n|X\n\x00\x00\x00[\x02\x03]", "R's own format", "Use `write.csv` in R."),
    (rb"ARROW1|FEA1", "an Arrow (Feather) table", "Pass `read` the result of `pd.read_feather`."),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", "Unpack it with `unzstd`."),
    (rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar", "an archive", "Unpack it, and give the folder."),
    (rb".{8}DUMP(ATOM|CUSTOM)", "a binary LAMMPS dump", "Convert it with LAMMPS's binary2txt."),
    (rb"LAMMPS \(\d+ \w+ \d{4}", "a LAMMPS log", "Give the dump file."),
    (rb"LAMMPS data file", "a LAMMPS data file, which has no times", "Give the dump file."),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the file with `git lfs pull`."),
    (rb"(?i)\s*<(!doctype html|html)", "a web page", "Download the raw file."),
    (rb'\s*(\[\s*)?\{\s*"|\s*\[\s*\[', "JSON", "Load it with pandas, and pass `read` the table."),
)


def claims(path: Path, head: bytes) -> bool:
    """Never; it raises if it knows the format."""
    for mark, name, advice in _KNOWN:
        if re.match(mark, head, re.DOTALL):
            raise NoTracksError(f"it is {name}, which is not read. {advice}")
    if head.startswith(b"PK") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if not any(name.endswith(".npy") for name in archive.namelist()):
                raise NoTracksError("it is a zip archive. Unpack it, and give the folder.")
    return False
