"""Running the command line, for the tests."""

import contextlib
import gc
import io
import os
import subprocess
import sys
from unittest import mock

from ipsjax._cli.main import main


def run(*arguments, fails=False):
    """In this process, which has imported and compiled most of what a command needs.

    It gives what was printed, or the error if the command `fails`.
    """
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8") for _ in range(2))
    with (
        mock.patch.object(sys, "argv", ["ipsjax", *map(str, arguments)]),
        # What it changes through these would outlast it.
        mock.patch.dict(os.environ),
        mock.patch("ipsjax._cli.work.shared.keep_compiled_code"),
        mock.patch.object(gc, "freeze"),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            code = stop.code
    if isinstance(code, str):
        print(code, file=err)
    for stream in (out, err):
        stream.seek(0)
    printed, error = out.read(), err.read()
    assert bool(code) == fails, error
    return error if fails else printed


def run_apart(*arguments, fails=False):
    """As `run`, in a process of its own."""
    command = [sys.executable, "-m", "ipsjax", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", check=False)
    assert (done.returncode != 0) == fails, done.stderr
    return done.stderr if fails else done.stdout
