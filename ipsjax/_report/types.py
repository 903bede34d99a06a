"""The types that were found, for a report: a table, facts for summary.json, and a section."""

import numpy as np
import pandas as pd

from .._files.write import ids_at
from .._model.trajectories import Trajectories, times_by_run
from .._types.result import Labelling
from .markup import picture, table, tag
from .plots import panels, plot_trajectories


def type_table(found: Labelling, data: Trajectories) -> pd.DataFrame:
    """A row for each agent. Its first sighting tells which of the file's tracks it is."""
    xs, agents = np.asarray(data.xs), np.arange(len(found.types))
    seen = np.isfinite(xs[..., 0])
    run, snapshot = np.divmod(seen.reshape(-1, len(agents)).argmax(0), xs.shape[1])
    columns = {"agent": agents, "type": found.types, "probability": found.chances, "run": run}
    columns["time"] = np.asarray(times_by_run(data))[run, snapshot]
    names = "xyz" if xs.shape[-1] <= 3 else [f"x{axis + 1}" for axis in range(xs.shape[-1])]
    table = pd.DataFrame(columns | dict(zip(names, xs[run, snapshot, agents].T, strict=False)))
    return table.assign(id=ids_at(data, run, snapshot, agents))


def type_facts(found: Labelling) -> dict[str, object]:
    evidence = {str(count): odds for count, odds in found.evidence.items()}
    facts = {"types": found.types.tolist(), "probability": found.chances.tolist()}
    return {"found_types": facts | {"evidence": evidence}}


def types_section(found: Labelling | None, data: Trajectories) -> str:
    if found is None:
        return ""
    run = int(np.isfinite(np.asarray(data.xs[..., 0])).sum((1, 2)).argmax())
    tracks, odds = panels(2, (4.8, 3.8))
    plot_trajectories(found.on(data), run=run, ax=tracks).set_title(f"run {run}, by type")
    odds.plot(list(found.evidence), list(found.evidence.values()), "o-", color="0.3")
    odds.plot(found.types.max() + 1, 0, "o", markersize=13, fillstyle="none", color="k")
    odds.set(xlabel="number of types", ylabel="log odds against the ringed number")
    odds.locator_params("x", integer=True)
    rows = [
        (str(k), f"{size:,}", found.members(k), f"{found.chances[found.types == k].min():.0%}")
        for k, size in enumerate(np.bincount(found.types))
    ]
    note = "Agents are counted from 0, in the order of their ids. types.csv lists them all."
    return (
        tag("h2", "Who is who")
        + tag("p", f"Found {found.describe()}.")
        + picture(tracks.figure, "The tracks by type, and the evidence for each number of types")
        + table(("Type", "Size", "Agents", "The least sure"), rows)
        + tag("p", note, "note")
    )
