"""The flags of `ipsjax predict`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ..options import AsJson, Files, Folder, Saved, Seed, with_reading_flags
from ..starting import start


@with_reading_flags
def predict(
    saved: Saved,
    files: Files,
    output: Folder = Path("ipsjax-prediction"),
    from_run: Annotated[int, Option(min=0, help="The run to start from, counting from 0.")] = 0,
    from_frame: Annotated[
        int,
        Option(
            help=(
                "The snapshot to start from; -1 is the last. A discovered law needs a past, and "
                "takes 0 to mean the first snapshot that has one."
            )
        ),
    ] = 0,
    duration: Annotated[
        float | None, Option(help="How long to predict. Default: as long as the run.")
    ] = None,
    snapshots: Annotated[int | None, Option(min=2, help="How many snapshots to write.")] = None,
    animate: Annotated[bool, Option("--animate", help="Also write prediction.gif.")] = False,
    sample: Annotated[
        bool | None,
        Option(
            "--sample/--best-guess",
            help="Draw a stochastic law's random part. Default: unless the law was discovered.",
        ),
    ] = None,
    seed: Seed = 0,
    as_json: AsJson = False,
    reading: dict[str, object] | None = None,
) -> None:
    """Roll a learned law forward from a snapshot of a recording.

    The state is estimated from the snapshots up to that one.

    Writes prediction.csv and prediction.png.

    \b
    Example:
      ipsjax predict out tracks.csv --from-frame -1 --duration 10 --animate
    """
    start("predict", locals())
