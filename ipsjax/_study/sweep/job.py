"""A sweep, as a job for the runner. Each cell is a batch of trials."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ..._files.write import inert
from ..._report.plots import save_figure
from ..._runtime.devices import make_mesh
from ..folder import Folder, Shard
from ..runner import run_job
from .batches import Cell, plan_batches, run_batches
from .experiment import Experiment, experiment_at
from .figures import against
from .grid import Sweep, as_text
from .measures import MEASURES
from .texts import Texts


def build_experiments(sweep: Sweep) -> tuple[list[Experiment], dict[str, str]]:
    """One for each point, and a digest of each file that they read."""
    files: dict[str, str] = {}
    points = [(choice, sweep.point(choice)) for choice in sweep.choices()]
    experiments = []
    for choice, point in points:
        try:
            experiments.append(
                experiment_at(point, Texts(point.parameters, sweep.path.parent, files))
            )
        except (ValueError, TypeError) as error:
            raise ValueError(f"{sweep.where(choice)}: {error}") from None
    return experiments, files


def run_sweep(sweep: Sweep, path: Path, shard: Shard | None = None) -> dict[str, object]:
    return run_job(lambda folder: _Job(sweep, folder), path, shard)


class _Job:
    shared = 0

    def __init__(self, sweep: Sweep, folder: Folder) -> None:
        self._sweep = sweep
        self._folder = folder
        self._mesh = make_mesh(sweep.top.devices)
        self._experiments, self._files = build_experiments(sweep)
        planned = plan_batches(self._experiments, sweep.top)
        self._batches = {f"batch-{n}": batch for n, batch in enumerate(planned)}
        self.cells: Sequence[str] = list(self._batches)

    def record(self) -> Mapping[str, object]:
        # The devices change how a sweep is computed, not what it is.
        record = self._sweep.top.model_dump(exclude={"devices", "sweep"})
        record |= {"sweep": list(self._sweep.axes.items()), "files": self._files}
        return json.loads(json.dumps(record))

    def completed(self, record: Mapping[str, object]) -> Mapping[str, object]:
        return record

    def is_done(self, cell: str) -> bool:
        # Another release may have dealt the trials differently.
        trials = self._batches[cell].trials
        return self._folder.has(cell) and np.array_equal(
            self._folder.stored(cell)["trials"], trials
        )

    def compute(self, cells: Sequence[str]) -> Iterator[Cell]:
        batches = [self._batches[cell] for cell in cells]
        return run_batches(batches, self._experiments, self._sweep.top, self._mesh)

    def write_results(self, into: Path) -> dict[str, object]:
        sweep = self._sweep
        results = pd.concat(_rows(self._folder.stored(cell)) for cell in self.cells)
        results = results.sort_values(["point", "trial"]).reset_index(drop=True)
        errors = results[[name for name in MEASURES if name in results]]
        settings = pd.DataFrame(
            [{n: _entry(v) for n, v in choice.items()} for choice in sweep.choices()]
        )
        settings = settings.loc[results["point"]].reset_index(drop=True)
        table = pd.concat([settings, results["trial"], errors, results["note"]], axis=1)
        table.to_csv(into / "results.csv", index=False)
        for n, name in enumerate(sweep.axes if len(errors.columns) else ()):
            plain = re.sub(r"[^\w.-]+", "-", name)[:100]
            file = into / f"{plain}.png"
            file = into / f"{plain}-{n}.png" if file.exists() else file
            save_figure(against(name, sweep, errors), file, dpi=150)
        failed = int(errors.isna().all(axis=1).sum())
        return {
            "points": len(results) // sweep.top.trials,
            "trials": len(results),
            "failed": failed,
        }


def _rows(cell: dict[str, np.ndarray]) -> pd.DataFrame:
    point, trial = cell["trials"].T
    columns = {name: cell[name] for name in (*MEASURES, "note") if name in cell}
    rows = pd.DataFrame({"point": point, "trial": trial, **columns})
    return rows.assign(note=rows["note"].map(lambda note: note and inert(note)))


def _entry(value: object) -> object:
    """Numbers stay numbers, and text stays text in a spreadsheet."""
    return value if type(value) in (int, float) else inert(as_text(value))
