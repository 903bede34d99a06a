"""A study's cells as tidy tables, and its headline numbers."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._files.write import inert
from .._learning.values import values_of
from .cells import CASES, TRIMS, VELOCITIES, Cell, Study

INTERVALS = ("training", "future")


def _spread_out(array: np.ndarray, value: str, **axes: Any) -> Iterator[dict[str, Any]]:
    """One row for each element, labelled by its place along `axes`."""
    for place, number in zip(itertools.product(*axes.values()), array.ravel(), strict=True):
        yield dict(zip(axes, place, strict=True)) | {value: number}


def tables(study: Study, stored: Callable[[str], Cell]) -> dict[str, pd.DataFrame]:
    config, names = study.config, list(map(inert, study.problem.type_names))
    rows: dict[str, list[dict[str, Any]]] = {}

    def add(
        table: str, common: dict[str, Any], array: np.ndarray, value: str = "error", **axes: Any
    ) -> None:
        rows.setdefault(table, []).extend(common | row for row in _spread_out(array, value, **axes))

    for runs, trial in itertools.product(config.runs, range(config.trials)):
        cell, where = stored(f"learn-{runs}-{trial}"), {"runs": runs, "trial": trial}
        sized = where | {"intervals": study.intervals(runs)}
        add(
            "kernel_error",
            sized,
            cell["errors"],
            velocities=VELOCITIES,
            estimator=("raw", "smoothed"),
        )
        starts = range(config.prediction.starts)
        add(
            "trajectory_error",
            where,
            cell["trajectory_errors"],
            case=CASES,
            interval=INTERVALS,
            start=starts,
        )
    axes = {"intervals": config.coercivity.intervals, "trim": TRIMS, "type": names}
    add("coercivity", {}, stored("coercivity")["constants"], "constant", **axes)
    for runs, trial in itertools.product(
        config.noise.runs if config.noise else (), range(config.trials)
    ):
        errors = stored(f"noise-{runs}-{trial}")["errors"]
        for (model, level), error in zip(
            [*study.noise_levels(), ("none", 0.0)], errors, strict=True
        ):
            add(
                "noise_error", {"runs": runs, "trial": trial, "model": model, "level": level}, error
            )
    for trial in range(config.refine.trials if config.refine else 0):
        errors = stored(f"refine-{trial}")["errors"]
        add(
            "refinement",
            {"trial": trial},
            errors,
            of=("kernel", "trajectory"),
            stage=("fitted", "refined"),
        )
    found = {name: pd.DataFrame(table) for name, table in rows.items()}

    def kernels(runs: int, kind: str, prefix: str = "") -> pd.DataFrame:
        curves = np.array(
            [stored(f"{kind}-{runs}-{t}")[prefix + "curves"] for t in range(config.trials)]
        )
        parts = []
        for n, (k, l) in enumerate(study.pairs):
            r = study.grid(k, l)
            columns = {"runs": runs, "receiver": names[k], "sender": names[l], "r": r}
            columns["true"] = values_of(study.problem.system.kernels[k][l], r)
            columns["density"] = np.interp(r, study.rho.centres, study.rho.density[k, l])
            parts.append(
                pd.DataFrame(columns | {"mean": curves[:, n].mean(0), "std": curves[:, n].std(0)})
            )
        return pd.concat(parts)

    found["kernels"] = pd.concat([kernels(runs, "learn") for runs in config.runs])
    found["trajectories"] = _paths(stored(f"learn-{config.runs[0]}-0"), "")
    for model in dict(study.noise_levels()):
        assert config.noise is not None
        found[f"kernels_{model}"] = kernels(config.noise.drawn_runs, "noise", f"{model} ")
        found[f"trajectories_{model}"] = _paths(
            stored(f"noise-{config.noise.drawn_runs}-0"), f"{model} "
        )
    return found


def _paths(cell: Cell, prefix: str) -> pd.DataFrame:
    parts = []
    for number, case in enumerate(CASES):
        paths = cell[f"{prefix}paths{number}"]
        axes = ([case], ["true", "learned"], cell[f"{prefix}ts"], range(paths.shape[2]))
        index = pd.MultiIndex.from_product(axes, names=("case", "system", "time", "agent"))
        columns = [f"x{axis + 1}" for axis in range(paths.shape[3])]
        parts.append(pd.DataFrame(paths.reshape(-1, len(columns)), index, columns).reset_index())
    return pd.concat(parts)


def rate(means: pd.Series) -> float:
    """The α of error ∝ M^−α, by least squares on the logarithms of the mean errors."""
    means = means[means > 0]
    if len(means) < 2:
        return np.nan
    return -float(np.polyfit(np.log(means.index.to_numpy(float)), np.log(means.to_numpy()), 1)[0])


def headline(found: dict[str, pd.DataFrame]) -> dict[str, Any]:
    def by_runs(table: str, *keys: str) -> dict[str, Any]:
        out = {}
        for name, part in found[table].groupby(list(keys), sort=False):
            errors = part.groupby("runs")["error"]
            out[", ".join(map(str, name))] = {
                "mean": errors.mean().to_dict(),
                "std": errors.std().to_dict(),
                "rate": rate(errors.mean()),
                "failed": int(part["error"].isna().sum()),
            }
        return out

    coercivity = found["coercivity"]
    finest = coercivity[coercivity["intervals"] == coercivity["intervals"].max()]
    return {
        "kernel_error": by_runs("kernel_error", "velocities", "estimator"),
        "trajectory_error": by_runs("trajectory_error", "case", "interval"),
        "coercivity": finest.to_dict("records"),
    }
