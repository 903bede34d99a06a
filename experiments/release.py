"""A release, from this clone's history, for the benchmarks to compare with."""

import compileall
import contextlib
import shutil
import subprocess
import tempfile
from pathlib import Path

FIRST_RELEASE = "b27604c"
LAST_RELEASE = "81583e0"


@contextlib.contextmanager
def release(commit):
    """The variables under which a new process imports it."""
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.zip")
        command = ["git", "archive", "-o", archive, commit, "ipsjax"]
        if subprocess.run(command, cwd=Path(__file__).resolve().parents[1], check=False).returncode:
            raise SystemExit(f"This needs a clone with the commit {commit}.")
        shutil.unpack_archive(archive, folder)
        compileall.compile_dir(folder, quiet=1)
        yield {"PYTHONPATH": folder, "RELEASE_FOLDER": folder}
