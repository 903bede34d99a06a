"""The work of `--find-types`."""

from pathlib import Path
from typing import Any

from ..._model.trajectories import Trajectories
from ..._pairwise.question import Question
from ..._report.types import type_facts, type_table
from ..._runtime.progress import progress_bar
from ..._types.find import labelled
from ..._types.result import Labelling


def found_types(
    data: Trajectories, options: dict[str, Any], folder: Path, facts: dict[str, Any]
) -> Labelling:
    """Under the law that `options`, the arguments of `fit`, describe. They are written too."""
    with progress_bar("Finding the types"):
        found, _ = labelled(data, Question.among(options))
    write_types(found, data, folder, facts)
    return found


def write_types(found: Labelling, data: Trajectories, folder: Path, facts: dict[str, Any]) -> None:
    """To types.csv, and into `facts`."""
    type_table(found, data).to_csv(folder / "types.csv", index=False)
    facts.update(type_facts(found))
