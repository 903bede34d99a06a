"""The flags of `ipsjax fit`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ..options import AsJson, Budget, Devices, Files, FindTypes, Folder, with_reading_flags
from ..starting import start

Pairs = list[str] | None


def _mending(what: str) -> object:
    return Option(help=f"{what} On, unless --function or --degree is given.", show_default=False)


@with_reading_flags
def fit(
    files: Files,
    output: Folder = Path("ipsjax-fit"),
    order: Annotated[int, Option(min=1, max=2, help="1 learns velocities, 2 accelerations.")] = 1,
    stochastic: Annotated[
        bool, Option("--stochastic", help="Learn a law under thermal noise, and its diffusion.")
    ] = False,
    alignment: Annotated[
        bool, Option("--alignment", help="With --order 2: learn alignment too.")
    ] = False,
    propulsion: Annotated[
        bool, Option("--propulsion", help="With --order 2: learn friction or propulsion too.")
    ] = False,
    drift: Annotated[bool, Option("--drift", help="Learn a uniform drift too.")] = False,
    field: Annotated[
        str | None,
        Option(metavar="FORMULAS", help="A known field to subtract, in t, x, y, z: '0, -9.81'."),
    ] = None,
    normalize: Annotated[bool, Option(help="Divide by the number of agents of each type.")] = True,
    cutoff: Annotated[float | None, Option(help="Agents this far apart do not interact.")] = None,
    nearest: Annotated[
        int | None, Option(min=1, help="Each agent feels only so many nearest neighbours.")
    ] = None,
    average: Annotated[
        bool, Option("--average", help="Divide by the number of an agent's neighbours instead.")
    ] = False,
    distance: Annotated[bool, Option(help="Learn distance kernels.")] = True,
    term: Annotated[
        Pairs,
        Option(
            metavar="CALL",
            help=(
                "A further force, written as in Python: LearnedField, Wall, View, "
                "\"AttributeKernel('size')\", or your own as FILE.py:CLASS. Repeatable."
            ),
        ),
    ] = None,
    weight: Annotated[
        Pairs,
        Option(
            metavar="CALL",
            help=(
                "A factor on each neighbour: BlindAngle, \"Scaled(sender='mass')\", or your "
                "own as FILE.py:CLASS. Repeatable."
            ),
        ),
    ] = None,
    absent: Annotated[
        Pairs, Option(metavar="ON:OF", help="Type OF has no effect on type ON. Repeatable.")
    ] = None,
    tie: Annotated[
        bool, Option("--tie", help="Each pair of types has one kernel, both ways.")
    ] = False,
    function: Annotated[
        Pairs,
        Option(
            metavar="FORMULA",
            help="Fit multiples of this, as 'r**-3', in place of splines. Repeatable.",
        ),
    ] = None,
    degree: Annotated[
        int | None, Option(min=0, help="Use the paper's piecewise polynomials, with --intervals.")
    ] = None,
    intervals: Annotated[int | None, Option(min=1, help="Intervals of each kernel.")] = None,
    derivative: Annotated[
        str | None, Option(help="given, forward, central, central5, central7, central9 or weak.")
    ] = None,
    noise: Annotated[float | None, Option(help="The noise in a position, if known.")] = None,
    fill_gaps: Annotated[
        bool | None, _mending("An agent that is briefly not seen still acts on the others.")
    ] = None,
    drop_strays: Annotated[
        bool | None, _mending("Set aside points that jump out of a track and back.")
    ] = None,
    undo_swaps: Annotated[
        bool | None, _mending("Give tracks that traded identities their own again.")
    ] = None,
    trim: Annotated[
        float | None, Option(help="Share of the distances at each end not to fit.")
    ] = None,
    penalty: Annotated[
        float | None, Option(help="Smoothing, as a multiple of the suggested one.")
    ] = None,
    find_types: FindTypes = False,
    budget: Budget = 1,
    stream: Annotated[
        bool, Option("--stream", help="Hold one file at a time. Their agents may differ.")
    ] = False,
    devices: Devices = None,
    as_json: AsJson = False,
    reading: dict[str, object] | None = None,
) -> None:
    """Learn the law of a recording, and write a report.

    Writes report.html, fit.ipsjax, kernels.csv, kernels.png, repairs.csv and summary.json.

    \b
    Examples:
      ipsjax fit tracks.csv -o out
      ipsjax fit spheres.csv --dt 0.04 --stochastic --drift
      ipsjax fit dump.lammpstrj --order 2 --no-normalize --cutoff 2.5
      ipsjax fit fish.csv --order 2 --term Wall --weight BlindAngle --nearest 6
    """
    start("fit", locals())
