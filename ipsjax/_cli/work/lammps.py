"""The work of `ipsjax lammps`."""

import sys
import warnings
from pathlib import Path
from typing import Any

import ipsjax as ips

from .shared import saved_law, say


def lammps(
    saved: Path,
    output: Path,
    mass: str | None,
    ignore: list[str] | None,
    as_json: bool,
    **options: Any,
) -> None:
    try:
        masses = None if mass is None else [float(word) for word in mass.split(",")]
    except ValueError:
        raise ValueError(f"--mass must be numbers with commas between, got {mass!r}.") from None
    law = saved_law(saved)
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as said:
        lines = ips.write_lammps_table(output, law, masses=masses, ignore=ignore or (), **options)
    # The lines are usually sent to a file, where a doubt about the table would go unread.
    if not as_json and not sys.stdout.isatty():
        for warning in said:
            print(f"Warning: {warning.message}", file=sys.stderr)
    doubts = [*getattr(law, "warnings", ()), *(str(warning.message) for warning in said)]
    comments = "".join(f"# Warning: {' '.join(text.split())}\n" for text in doubts)
    facts = {"table": str(output), "input": lines.splitlines(), "warnings": doubts}
    say(as_json, facts, comments + lines.rstrip())
