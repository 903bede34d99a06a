"""The flags of `ipsjax formula`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ..options import AsJson, Saved
from ..starting import start


def formula(
    saved: Saved,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Save the law, with the simplest formulas in place, as an .ipsjax file.",
        ),
    ] = None,
    receiver: Annotated[
        str | None, Option(help="Only the functions that act on this type.")
    ] = None,
    sender: Annotated[str | None, Option(help="Only those by which this type acts.")] = None,
    kind: Annotated[str | None, Option(help="Only this term's, such as alignment.")] = None,
    most: Annotated[int, Option(min=1, help="The most formulas for each function.")] = 4,
    latex: Annotated[bool, Option("--latex", help="Print each formula in LaTeX too.")] = False,
    as_json: AsJson = False,
) -> None:
    """Give the simplest formulas that lie within each learned function's band.

    \b
    Examples:
      ipsjax formula out
      ipsjax formula out --receiver mars --sender sun --latex
    """
    start("formula", locals())
