"""Writing files whole or not at all."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def staged(folder: PathLike) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` only if the block succeeds."""
    folder = Path(folder)
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} must be a folder, but it is a file.")
    made = [parent for parent in (folder, *folder.parents) if not parent.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
    try:
        yield scratch
        files = sorted(scratch.iterdir())
        for file in files:
            if (folder / file.name).is_dir():
                raise IsADirectoryError(
                    f"{folder / file.name} is a folder, so it cannot be written."
                )
            with open(file, "rb+") as handle:
                os.fsync(handle.fileno())
        for file in files:
            os.replace(file, folder / file.name)
        made = []
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        for parent in made:
            with contextlib.suppress(OSError):
                parent.rmdir()


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch path that becomes `path` only if the block succeeds."""
    with staged(Path(path).parent) as scratch:
        yield scratch / Path(path).name
