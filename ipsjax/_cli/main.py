"""The command line's entry point. Each command has a file in `flags`, and one in `work`."""

import gc
import os
import sys
import warnings
from typing import Annotated

import typer
from typer import Option

from .. import __version__
from .._report.text import printable
from .flags.bench import bench
from .flags.demo import demo
from .flags.discover import discover
from .flags.fit import fit
from .flags.formula import formula
from .flags.lammps import lammps
from .flags.predict import predict
from .flags.refine import refine
from .flags.run import run
from .flags.simulate import simulate
from .inspect import inspect

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ipsjax {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Learn the interaction laws of agents from their trajectories.

    \b
    Examples:
      ipsjax discover tracks.csv -o out
      ipsjax demo
      ipsjax fit tracks.csv -o out
    """


_COMMANDS = discover, inspect, fit, refine, formula, lammps, predict, simulate, run, demo, bench
for _command in _COMMANDS:
    app.command()(_command)


def main() -> None:
    # Importing and tracing make many objects that live on; collecting them is wasted time.
    gc.set_threshold(100_000)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        with warnings.catch_warnings():
            # Warnings about a fit are part of what the commands print.
            warnings.simplefilter("ignore", UserWarning)
            app()
    except (ValueError, TypeError, OSError, RuntimeError, MemoryError) as error:
        if os.environ.get("IPSJAX_DEBUG"):
            raise
        text = str(error) or "out of memory."
        if isinstance(error, OSError) and error.filename:
            text = f"{error.filename}: {error.strerror}."
        sys.exit(f"error: {printable(text)}")
    finally:
        gc.freeze()
