"""Plain facts for programs to read. Importing this loads none of the estimator."""

import math

import numpy as np

from .._model.boxes import describe_box
from .._model.changing_box import ENTRIES, box_changes
from .._model.trajectories import Trajectories
from .._recording.summary import JUMP, Summary


def describe_data(data: Trajectories) -> dict[str, object]:
    seen = ~np.isnan(np.asarray(data.xs)).any(-1)
    shape = dict(zip(("runs", "snapshots", "agents", "dimensions"), data.xs.shape, strict=True))
    return {
        **shape,
        "sightings": int(seen.sum()),
        "types": list(data.type_names),
        "box": data.box,
        "units": data.units,
    }


def data_rows(data: Trajectories, summary: Summary) -> dict[str, str]:
    """A recording in a few lines of words."""
    runs, snapshots, agents, d = data.xs.shape
    length = f" {data.units['length']}" if "length" in data.units else ""
    time = f" {data.units['time']}" if "time" in data.units else ""
    rows = {
        "agents": f"{agents:,}, at most {summary.most_at_once:,} at once",
        "runs": f"{runs:,}",
        "snapshots": f"{snapshots:,}, over {summary.duration:.6g}{time}",
    }
    if summary.step is not None:
        rows["step"] = f"{summary.step:.6g}{time}" + ("" if summary.is_even else ", uneven")
    if data.types is not None:
        counts = ((data.types == k).sum() for k in range(len(data.type_names)))
        rows["types"] = ", ".join(
            f"{n} ({c:,})" for n, c in zip(data.type_names, counts, strict=True)
        )
    ranges = " × ".join(f"[{low:.4g}, {high:.4g}]" for low, high in summary.extent)
    rows["dimensions"] = f"{d}: {ranges}{length}"
    if data.box is not None:
        rows["box"] = describe_box(data.box) + length + " on average" * box_changes(data.attributes)
    units = (f"{name} in {data.units[name]}" for name in ("length", "time") if name in data.units)
    rows["units"] = ", ".join(units) or "not given"
    rates = {"velocities": data.vs, "accelerations": data.accs}
    carried = [name for name in data.attributes if name not in ENTRIES]
    if held := [name for name, values in rates.items() if values is not None] + carried:
        rows["also holds"] = ", ".join(held)
    rows["gaps"] = f"{summary.gaps:,}, of {summary.unseen:,} points in all" if summary.gaps else "0"
    rows["jumps"] = f"{summary.jumps:,}"
    if summary.move is not None:
        rows["jumps"] += f" over {JUMP} times the median move, {summary.move:.3g}{length}"
    return rows


def jsonable(value: object) -> object:
    """Strict JSON has no NaN or infinity, so they become null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(jsonable, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
