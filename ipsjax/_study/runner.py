"""Running a study or a sweep into a folder, whole or as one shard, and resuming it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Protocol

import jax
from numpy.typing import ArrayLike

from .._runtime.atomic import staged
from .folder import Folder, Shard


class Job(Protocol):
    """Work that comes in cells, each of which is stored as soon as it is done."""

    cells: Sequence[str]
    shared: int
    """So many of the first cells are needed by the others, so every shard makes sure of them."""

    def record(self) -> Mapping[str, object]:
        """What the results depend on, as plain data."""

    def completed(self, record: Mapping[str, object]) -> Mapping[str, object]:
        """An earlier release's record, with the default of each key that it lacks."""

    def is_done(self, cell: str) -> bool: ...

    def compute(self, cells: Sequence[str]) -> Iterator[Mapping[str, ArrayLike]]: ...

    def write_results(self, into: Path) -> dict[str, object]:
        """Writes the tables and figures, and gives the headline numbers."""


def run_job(
    make: Callable[[Folder], Job], path: Path, shard: Shard | None = None
) -> dict[str, object]:
    """Compute the shard's cells that are missing. Once none is, write the results."""
    folder = Folder(path)
    with jax.enable_x64(True):
        job = make(folder)
        folder.claim(job.record(), job.completed)
        own = *job.cells[: job.shared], *(shard or Shard()).share(job.cells[job.shared :])
        missing = [cell for cell in own if not job.is_done(cell)]
        folder.fill(missing, job.compute(missing))
        waiting = sum(not job.is_done(cell) for cell in job.cells)
        counts = {"computed": len(missing), "cells": len(job.cells), "waiting": waiting}
        if waiting:
            return dict(counts)
        with staged(path) as scratch:
            return job.write_results(scratch) | counts
