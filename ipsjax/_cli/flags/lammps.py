"""The flags of `ipsjax lammps`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ..options import AsJson, Saved
from ..starting import start


def lammps(
    saved: Saved,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="The table to write.")
    ] = Path("pair.table"),
    mass: Annotated[str | None, Option(help="Each type's mass, in order, as 39.9,83.8.")] = None,
    units: Annotated[str, Option(help="LAMMPS's units style.")] = "lj",
    r_min: Annotated[float | None, Option(help="Where the table starts.")] = None,
    r_max: Annotated[float | None, Option(help="Where it ends, if not at the cut-off.")] = None,
    points: Annotated[int, Option(min=2, help="Rows for each pair of types.")] = 5000,
    core: Annotated[
        bool, Option(help="Continue a steep repulsion below the closest distance seen.")
    ] = True,
    ignore: Annotated[
        list[str] | None, Option(metavar="TERM", help="Leave out a term, such as propulsion.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Write a law as a LAMMPS pair table, and print the input lines that use it.

    \b
    Example:
      ipsjax lammps out -o pair.table > pair.in
    """
    start("lammps", locals())
