"""The folder of a study or a sweep: its record, and the cells of finished work."""

import contextlib
import importlib.metadata
import json
import platform
import shutil
import sys
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._runtime.atomic import replacing
from .._runtime.progress import progress_bar

_T = TypeVar("_T")

VERSION = 1
# A scratch folder that is this old is a killed job's. A younger one may be another shard's.
_STALE_SECONDS = 3600


class Shard(NamedTuple):
    """One of `among` jobs. It takes every so-manyth unit of work."""

    number: int = 1
    among: int = 1

    @staticmethod
    def parse(text: str) -> "Shard":
        parts = text.strip().split("/")
        if len(parts) == 2 and all(part.isascii() and part.isdigit() for part in parts):
            number, among = map(int, parts)
            if number <= among and among > 0:
                return Shard(number, among)
        raise ValueError(f"--shard must be I/N with I at most N, such as 2/8; got {text!r}.")

    def share(self, units: Sequence[_T]) -> Sequence[_T]:
        """Jobs may be numbered from 0 or from 1, so 0 is the same as `among`."""
        return units[(self.number - 1) % self.among :: self.among]


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def claim(
        self,
        config: Mapping[str, object],
        completed: Callable[[Mapping[str, object]], Mapping[str, object]],
    ) -> None:
        """Record `config`, or check that it is the one recorded.

        `completed` gives a record the default of each key that it lacks.
        """
        record = self.path / "run.json"
        # Looked at first: another shard writes its record before any other file.
        has_files = any(not path.name.startswith(".") for path in self.path.glob("*"))
        if record.exists():
            if differing := _differences(record, config, completed):
                raise ValueError(
                    f"{self.path} holds a study with another config (it differs in "
                    f"{', '.join(differing)}). Choose another folder."
                )
        elif has_files:
            raise ValueError(
                f"{self.path} holds files that are not a study's. Choose an empty folder."
            )
        else:
            text = json.dumps(
                {"format": VERSION, "config": config, "versions": _versions()}, indent=1
            )
            with replacing(record) as scratch:
                scratch.write_text(text, "utf-8")
        for leftover in (*self.path.glob(".partial-*"), *self.path.glob("cells/.partial-*")):
            with contextlib.suppress(OSError):
                if time.time() - leftover.stat().st_mtime > _STALE_SECONDS:
                    shutil.rmtree(leftover)

    def stored(self, name: str) -> dict[str, np.ndarray]:
        with open(self.path / "cells" / f"{name}.npz", "rb") as file, np.load(file) as arrays:
            return dict(arrays)

    def has(self, name: str) -> bool:
        try:
            return "seconds" in self.stored(name)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return False

    def fill(self, names: Sequence[str], cells: Iterator[Mapping[str, ArrayLike]]) -> None:
        """Store each of `cells` as soon as it comes, and show the progress."""
        with progress_bar("Study", len(names)) as update:
            for done, name in enumerate(names):
                update(done, name)
                if not sys.stderr.isatty():
                    print(f"[{done + 1}/{len(names)}] {name}", file=sys.stderr, flush=True)
                began = time.perf_counter()
                cell = {**next(cells), "seconds": time.perf_counter() - began}
                with replacing(self.path / "cells" / f"{name}.npz") as scratch:
                    np.savez_compressed(scratch, **cell)  # type: ignore[arg-type]
            update(len(names), "")


def _differences(
    record: Path,
    config: Mapping[str, object],
    completed: Callable[[Mapping[str, object]], Mapping[str, object]],
) -> list[str]:
    try:
        found = json.loads(record.read_text("utf-8"))
        if ("sweep" in found["config"]) != ("sweep" in config):
            return ["whether it is a sweep"]
        recorded = completed(found["config"])
        keys = [key for key, value in config.items() if recorded[key] != value]
        return keys + ["format"] * (found["format"] != VERSION)
    except (ValueError, KeyError, TypeError):
        return ["run.json, which is damaged"]


def _versions() -> dict[str, str]:
    packages = ("ipsjax", "jax", "diffrax", "equinox", "numpy", "scipy")
    versions = {name: importlib.metadata.version(name) for name in packages}
    return versions | {"python": platform.python_version(), "backend": jax.default_backend()}
