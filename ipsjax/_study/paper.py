"""The paper's study, as a job for the runner."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from .._report.plots import save_figure
from .._report.tables import jsonable
from .cells import Cell, Study
from .config import Config
from .figures import figures
from .folder import Folder, Shard
from .results import headline, tables
from .runner import run_job


def run_study(config: Config, path: Path, shard: Shard | None = None) -> dict[str, object]:
    return run_job(lambda folder: _Job(config, folder), path, shard)


class _Job:
    shared = 1
    """The distribution of distances, by which every error is measured."""

    def __init__(self, config: Config, folder: Folder) -> None:
        self._folder = folder
        self._study = Study(config, folder.stored)
        self._work = self._study.cells()
        self.cells: Sequence[str] = list(self._work)

    def record(self) -> Mapping[str, object]:
        # The devices change how a study is computed, not what it is.
        return self._study.config.model_dump(exclude={"devices"})

    def completed(self, record: Mapping[str, object]) -> Mapping[str, object]:
        return Config.model_validate(record).model_dump()

    def is_done(self, cell: str) -> bool:
        return self._folder.has(cell)

    def compute(self, cells: Sequence[str]) -> Iterator[Cell]:
        return (self._work[cell]() for cell in cells)

    def write_results(self, into: Path) -> dict[str, object]:
        stored = self._folder.stored
        found = tables(self._study, stored)
        summary = {name: jsonable(value) for name, value in headline(found).items()}
        summary["seconds"] = sum(float(stored(cell)["seconds"]) for cell in self.cells)
        for name, table in found.items():
            table.to_csv(into / f"{name}.csv", index=False)
        for name, figure in figures(self._study, found, stored):
            save_figure(figure, into / f"{name}.png", dpi=150)
        (into / "summary.json").write_text(json.dumps(summary, indent=1), "utf-8")
        return summary
