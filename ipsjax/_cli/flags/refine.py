"""The flags of `ipsjax refine`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ..options import AsJson, Devices, Files, Folder, Saved, Seed, with_reading_flags
from ..starting import start


@with_reading_flags
def refine(
    saved: Saved,
    files: Files,
    output: Folder = Path("ipsjax-refined"),
    steps: Annotated[int, Option(min=0, help="The most updates.")] = 50,
    window: Annotated[int | None, Option(min=1, help="Intervals simulated from one start.")] = None,
    method: Annotated[
        str,
        Option(help="shooting simulates the windows; filter suits noisy data; auto chooses."),
    ] = "auto",
    batch_size: Annotated[int | None, Option(min=1, help="Windows in a step.")] = None,
    tie: Annotated[
        bool, Option("--tie", help="Each pair of types has one kernel, both ways.")
    ] = False,
    precision: Annotated[
        str, Option(help="mixed simulates in float32, which suits a GPU; double in float64.")
    ] = "double",
    seed: Seed = 0,
    devices: Devices = None,
    as_json: AsJson = False,
    reading: dict[str, object] | None = None,
) -> None:
    """Improve a fit by matching trajectories. If interrupted, run it again to resume.

    Writes refined.ipsjax, history.csv, refinement.png and refinement.json.

    \b
    Example:
      ipsjax refine out tracks.csv -o better
    """
    start("refine", locals())
