"""Flags that several commands share. Nothing heavy is imported here."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

Files = Annotated[
    list[Path],
    typer.Argument(help="The recording: a file, several files or a folder.", show_default=False),
]
Saved = Annotated[
    Path,
    typer.Argument(
        metavar="FIT", help="A saved fit, or the folder that holds it.", show_default=False
    ),
]
Folder = Annotated[
    Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write to.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Devices = Annotated[str | None, typer.Option(metavar="N|all", help="Shard the work over devices.")]
FindTypes = Annotated[
    bool, typer.Option("--find-types", help="Sort the agents into types first, and list them.")
]
Budget = Annotated[
    float,
    typer.Option(help="A multiple of the usual work. Data that would take more are sampled."),
]
Seed = Annotated[int, typer.Option(min=0, help="Seeds what is random.")]

# The keyword arguments of `read`.
_READING: dict[str, tuple[type, str]] = {
    "dt": (float, "Time per frame number, or per step of a simulation."),
    "id": (str, "Column that names the agent."),
    "type": (str, "Column that names its type; '' for none."),
    "run": (str, "Column that names the run; '' for none."),
    "time": (str, "Column of times or timestamps."),
    "frame": (str, "Column of frame numbers."),
    "position": (str, "Columns of the coordinates, as x,y."),
    "velocity": (str, "Columns of the velocity; '' to ignore them."),
    "acceleration": (str, "Columns of the acceleration or force."),
    "attributes": (str, "Columns of numbers that the agents carry, as mass,charge."),
    "box": (str, "Periodic side lengths, as 10,10."),
    "snap": (float, "Round times to multiples of this."),
    "time_format": (str, "How timestamps are written, as '%d/%m/%Y %H:%M'."),
    "names": (str, "Column names for a file with no header, as time,id,x,y."),
    "delimiter": (str, "One character, 'tab' or 'space'."),
    "decimal": (str, "'.' or ','."),
    "encoding": (str, "The text's encoding."),
    "key": (str, "The sheet, table, array or group that holds the tracks."),
    "axes": (str, "An array's axes, as time,agent,xy."),
    "bodypart": (str, "The body part to follow."),
    "likelihood": (float, "Drop points scored lower than this (DeepLabCut: 0.6)."),
    "mass": (str, "What forces are divided by: a column, a number, Ar=39.9,Kr=83.8 or 'element'."),
    "join": (str, "What several files are: runs, agents or frames."),
    "degrees": (bool, "Positions are longitude and latitude, to be projected to metres."),
    "mend": (bool, "Put right the faults that leave only one reading (the default)."),
    "unseen": (str, "The column and value that mark a row as no true sighting, as valid=0."),
}


def with_reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's argument `reading` by the flags, and pass them in it as a dict."""

    @functools.wraps(command)
    def wrapped(**given: object) -> None:
        reading = {name: given.pop(name) for name in _READING}
        command(**given, reading=reading)

    own = [p for p in inspect.signature(command).parameters.values() if p.name != "reading"]
    flags = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[kind | None, typer.Option(help=text)],
        )
        for name, (kind, text) in _READING.items()
    ]
    wrapped.__signature__ = inspect.Signature(own + flags)  # type: ignore[attr-defined]
    wrapped.__annotations__ = {p.name: p.annotation for p in own + flags}
    return wrapped
