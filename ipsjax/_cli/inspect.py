"""`ipsjax inspect`: what was read, with a picture, and no fit."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .._report.text import printable
from .options import AsJson, Files, with_reading_flags

if TYPE_CHECKING:
    from .._model.trajectories import Trajectories

Picture = Annotated[
    Path,
    typer.Option("--output", "-o", metavar="DIR", help="The folder for tracks.png, or a .png."),
]


@with_reading_flags
def inspect(
    files: Files,
    output: Picture = Path("ipsjax-inspect"),
    as_json: AsJson = False,
    reading: dict[str, object] | None = None,
) -> None:
    """Show how a recording is read, and draw its tracks. Fits nothing.

    Writes tracks.png.

    \b
    Example:
      ipsjax inspect tracks.csv --dt 0.04
    """
    from .._files.read import read_with_notes
    from .._recording.summary import summarise
    from .._report.facts import data_rows, describe_data, jsonable

    data, options = read_with_notes(files, reading or {})
    summary = summarise(data)
    picture = output if output.suffix.lower() == ".png" else output / "tracks.png"
    if as_json:
        _draw(data, picture)
        facts = {
            "data": describe_data(data) | summary._asdict(),
            "read": options.notes,
            "left_out": options.dropped,
            "warnings": options.warnings,
            "picture": str(picture),
        }
        print(json.dumps(jsonable(facts), indent=1, allow_nan=False))
        return
    lines = [f"{name:<12}{value}" for name, value in data_rows(data, summary).items()]
    lines += [f"{'read':<12}{note}" for note in options.notes if note not in options.warnings]
    lines += [f"{'left out':<12}{what}" for what in options.dropped]
    lines += [f"{'warning':<12}{text}" for text in options.warnings]
    print(printable("\n".join(lines)), flush=True)
    _draw(data, picture)
    print(printable(f"Wrote {picture}"))


def _draw(data: "Trajectories", picture: Path) -> None:
    from .._report import plots
    from .._runtime.atomic import replacing

    ax = plots.plot_trajectories(data)
    if len(data.xs) > 1:
        ax.set_title(f"the first of {len(data.xs):,} runs", fontsize=10)
    with replacing(picture) as scratch:
        plots.save_figure(ax.figure, scratch)
