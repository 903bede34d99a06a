"""What stands above a table's rows of numbers."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .columns import Columns, recognise
from .layouts import Layout
from .options import Options
from .units import unit_named
from .wide import WideColumns

Rows = Sequence[Sequence[str]]

FRAME_RATE = r"frame[ _]?rate|fps|frames[ _]?per[ _]?second"


def units_among(rows: Rows) -> Sequence[str]:
    """Of the rows between the names and the numbers, the last that names a unit of length."""
    return next((row for row in rows[::-1] if any(unit_named(c, "length") for c in row)), ())


class Header(NamedTuple):
    names: list[str]
    start: int = 0
    """The index of the first row of data."""
    preamble: str = ""
    """The text above that row."""
    units: Sequence[str] = ()
    """A row of units under the names."""
    teams: Sequence[str] = ()
    """In Metrica's tables, the team of each column."""
    poses: Sequence[tuple[str, str, str]] = ()
    """In DeepLabCut's, the animal, body part and coordinate of each column but the first."""
    layout: Layout | None = None
    """Set if more than the names shows it."""
    groups: Mapping[str, WideColumns] = {}
    """The columns of each agent, if rows above the names say which they are."""

    def columns(self, options: Options) -> Columns:
        return recognise(self.names, options, self.layout, self.groups)

    def stated(self, key: str) -> str | None:
        """The value after a key above the table, as in `units: mm`, or in the next cell."""
        pattern = rf'(?im)(?<![a-z])(?:{key})[" ]*[:=,;|\t][" \t]*([^",;|\t\n]+)'
        found = re.search(pattern, self.preamble)
        return found[1].strip() if found else None

    def stated_step(self) -> float | None:
        """The time per frame, from a comment such as `framerate: 25 fps`."""
        # Between commas, only a whole cell is the rate; elsewhere a comma may be decimal.
        pattern = rf'(?i)(?:{FRAME_RATE})[" ]*(?:[:=]|(,)|[;\t])[" \t]*(\d+(?:(?(1)\.|[.,])\d+)?)'
        found = re.search(pattern, self.preamble)
        rate = float(found[2].replace(",", ".")) if found else 0
        return 1 / rate if rate else None
