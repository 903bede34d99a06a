"""What a reader is told, and what it tells."""

import dataclasses
import importlib
import re
from collections.abc import Collection, Sequence
from types import ModuleType

# Numbers in the array of positions: 8 GB.
MAX_NUMBERS = 2**30

# Up to this share of bad rows are slips. More suggest that the file is being read wrongly.
_FEW = 0.02

GUESSED_ENCODING = (
    "not UTF-8, so names are read as Windows-1252; --encoding (`encoding=`) overrides"
)


class ReadError(ValueError):
    """A file is broken or ambiguous. The message names the cause and the remedy."""


class NoTracksError(ReadError):
    """A file holds something else than tracks, so it is passed over in a folder."""


class ReadWarning(UserWarning):
    """Some of a file was left out or mended, or its numbers disagree with each other."""


@dataclasses.dataclass(frozen=True)
class Options:
    """The keyword arguments of `read`, and a log of what was taken for what."""

    dt: float | None = None
    id: str | None = None
    type: str | None = None
    run: str | None = None
    time: str | None = None
    frame: str | None = None
    position: Sequence[str] | None = None
    velocity: Sequence[str] | None = None
    acceleration: Sequence[str] | None = None
    box: Sequence[float] | None = None
    snap: float | None = None
    time_format: str | None = None
    names: Sequence[str] | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    key: str | None = None
    axes: Sequence[str] | None = None
    bodypart: str | None = None
    likelihood: float | None = None
    attributes: Sequence[str] | None = None
    mass: str | None = None
    join: str | None = None
    degrees: bool | None = None
    mend: bool = True
    unseen: str | None = None
    file: str = ""
    """The name of the file that is being read."""
    several: bool = False
    """Whether other files are read with this one, so that it may lack ids or times."""
    notes: list[str] = dataclasses.field(default_factory=list)
    dropped: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    """Those of the notes that a caller of `read` must see too."""

    def drop(self, count: int, what: str) -> None:
        if count:
            self.dropped.append(f"{count:,} {what}")

    def leave_out(self, count: int, total: int, what: str, refusal: str) -> None:
        """Count a few bad rows as left out, or else refuse the file."""
        self.check_few(count, total, refusal)
        self.drop(count, what)

    @staticmethod
    def check_few(count: int, total: int, refusal: str) -> None:
        if count > _FEW * total:
            raise ReadError(refusal)

    def warn(self, text: str) -> None:
        self.notes.append(text)
        self.warnings.append(text)

    def tidy(self) -> None:
        """Say each thing once, with the counts of several files added up."""
        self.notes[:] = dict.fromkeys(self.notes)
        self.warnings[:] = dict.fromkeys(self.warnings)
        counts: dict[str, int] = {}
        for entry in self.dropped:
            found = re.fullmatch(r"([\d,]+) (.*)", entry, re.DOTALL)
            what = found[2] if found else entry
            counts[what] = counts.get(what, 0) + (int(found[1].replace(",", "")) if found else 0)
        self.dropped[:] = [f"{count:,} {what}" if count else what for what, count in counts.items()]

    def is_set(self, name: str) -> bool:
        """Whether an option asks for something. `""`, for "there is none", does not."""
        value = getattr(self, name)
        return any(value) if isinstance(value, list | tuple) else value not in (None, "")

    def is_declined(self, name: str) -> bool:
        return getattr(self, name) is not None and not self.is_set(name)

    def refuse(self, names: Collection[str], what: str) -> None:
        """Raise if any of these options is set, since `what` cannot honour them."""
        for name in names:
            if self.is_set(name):
                raise ReadError(f"{flag(name)} does not apply to {what}. Leave it out.")


# The options that only some formats can honour, in the groups that formats declare.
COLUMN_FLAGS = ("id", "type", "position", "velocity", "acceleration", "mass", "attributes")
POSE_FLAGS = ("bodypart", "likelihood")
TABLE_FLAGS = (
    *(*COLUMN_FLAGS, *POSE_FLAGS),
    *("run", "time", "frame", "snap", "time_format", "names", "decimal", "unseen"),
)
FORMAT_FLAGS = (*TABLE_FLAGS, "delimiter", "encoding", "key", "axes")


def flag(name: str) -> str:
    """An option, as both its kinds of user would type it."""
    return f"--{name.replace('_', '-')} (`{name}=`)"


def check_size(shape: Sequence[int]) -> None:
    count = 1
    for size in shape:
        count *= int(size)
    if count > MAX_NUMBERS:
        raise ReadError(
            f"the positions would fill an array of shape {tuple(map(int, shape))}, over the "
            f"limit of {MAX_NUMBERS:,} numbers. Check the id and time columns, or split "
            "the file and pass `fit` the parts as batches."
        )


def optional(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.split(".")[0]
        raise ReadError(
            f"this format needs {package}: install ipsjax with its `{extra}` extra, or "
            f"`pip install {package}`."
        ) from None
