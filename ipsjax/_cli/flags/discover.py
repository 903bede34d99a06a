"""The flags of `ipsjax discover`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ..options import AsJson, Budget, Files, FindTypes, Folder, Seed, with_reading_flags
from ..starting import start


@with_reading_flags
def discover(
    files: Files,
    output: Folder = Path("ipsjax-discovery"),
    order: Annotated[
        int | None, Option(min=1, max=2, help="1 for a law of velocities, 2 of accelerations.")
    ] = None,
    stochastic: Annotated[
        bool | None,
        Option("--stochastic/--deterministic", help="Whether the motion has a random part."),
    ] = None,
    term: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help=(
                "A term that the law must have: propulsion, memory, drift, 'round wall', "
                "'rectangular wall', field, distance, alignment, approach, following, view, or a "
                "call as in `ipsjax fit`. Repeatable."
            ),
        ),
    ] = None,
    others: Annotated[bool, Option(help="Try terms beside those of --term.")] = True,
    normalize: Annotated[
        bool | None, Option(help="Divide by the number of agents of each type, or only sum.")
    ] = None,
    average: Annotated[
        bool, Option("--average", help="Divide by the number of an agent's neighbours.")
    ] = False,
    cutoff: Annotated[float | None, Option(help="Agents this far apart do not interact.")] = None,
    nearest: Annotated[
        int | None, Option(min=1, help="Each agent feels only so many nearest neighbours.")
    ] = None,
    time_scale: Annotated[
        float | None, Option(help="The time over which forces are averaged; 0 is each instant.")
    ] = None,
    horizon: Annotated[float | None, Option(help="How far ahead forecasts are scored.")] = None,
    find_types: FindTypes = False,
    budget: Budget = 1,
    seed: Seed = 0,
    as_json: AsJson = False,
    reading: dict[str, object] | None = None,
) -> None:
    """Find the law that best forecasts a recording, and write a report.

    It needs no settings: whatever is not given is chosen. Writes report.html, fit.ipsjax,
    kernels.csv, kernels.png and summary.json.

    \b
    Examples:
      ipsjax discover tracks.csv -o out
      ipsjax discover fish.npy --dt 0.04 --horizon 1 --nearest 6
    """
    start("discover", locals())
