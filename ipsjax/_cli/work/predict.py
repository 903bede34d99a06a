"""The work of `ipsjax predict`."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np

import ipsjax as ips

from ..._diagnostics.prediction import predict as predict_from
from ..._model.attributes import by_run
from ..._model.names import Names
from ..._model.systems import AbstractSystem, attributes_read, is_stochastic
from ..._model.trajectories import Trajectories, times_by_run, with_names
from ..._report import plots
from ..._runtime import checks
from ..._runtime.atomic import staged
from ..._runtime.precision import AnyArray
from ..._runtime.progress import progress_bar
from .shared import law_and_recording, saved_law, say

# With fewer snapshots before it, a state is better read from those after it too.
_SHORTEST_PAST = 8


def _has_a_past(system: AbstractSystem, data: Trajectories, step: int) -> bool:
    """A forecast cannot use attributes that were recorded later, so those rule it out."""
    attributes = attributes_read(system, data.attributes, data.xs).values()
    return step >= _SHORTEST_PAST and all(values.shape[1] == 1 for values in attributes)


def _until(data: Trajectories, step: int) -> Trajectories:
    def cut(values: AnyArray | None) -> AnyArray | None:
        return values if values is None else values[:, : step + 1]

    attributes = {name: cut(by_run(values, 1)) for name, values in data.attributes.items()}
    arrays = {"ts": cut(times_by_run(data)), "xs": cut(data.xs), "vs": cut(data.vs)}
    return data.replace(**arrays, accs=None, attributes=attributes)


def _names_at(data: Trajectories, run: int, step: int) -> Names:
    """Those of one run, and of the agents that are in its slots at one snapshot."""
    names = data[run]._names.of_snapshots(np.array([[step]]))
    return dataclasses.replace(names, runs=names.runs or (str(run),))


def predict(
    saved: Path,
    files: list[Path],
    output: Path,
    from_run: int,
    from_frame: int,
    duration: float | None,
    snapshots: int | None,
    animate: bool,
    sample: bool | None,
    seed: int,
    as_json: bool,
    reading: dict[str, Any],
) -> None:
    from ..._files.write import long_table, write_table
    from ..._report.animation import write_animation

    law = saved_law(saved)
    system, read, facts = law_and_recording(law, files, reading, as_json)
    if (dimensions := read.xs.shape[-1]) > 3:
        raise ValueError(f"prediction.csv holds up to 3 dimensions; the data have {dimensions}.")
    findings = getattr(law, "findings", None)
    data = read[checks.whole_number("--from-run", from_run, 0, len(read.xs) - 1)]
    times = np.asarray(times_by_run(data))[0]
    times = times[~np.isnan(times)]
    if findings is not None and from_frame == 0:
        from_frame = int(np.abs(times - times[0] - findings.horizon).argmin())
    sample = findings is None if sample is None else sample
    key = jax.random.key(seed) if sample else None
    step = checks.whole_number("--from-frame", from_frame, -len(times), len(times) - 1) % len(times)
    names = _names_at(read, from_run, step)
    ts = times[step:]
    if duration is not None or snapshots is not None or len(ts) < 2:
        span = (np.ptp(ts) or np.ptp(times)) if duration is None else duration
        ts = ts[0] + np.linspace(0, checks.positive("--duration", span), snapshots or 101)
    with staged(output) as scratch, progress_bar("Predicting"):
        if findings is not None or _has_a_past(system, data, step):
            paths = ips.forecast(law, _until(data, step), ts, key=key)
        else:
            paths = predict_from(system, data, 0, step, ts, key=key, max_steps=2**18)
        named = with_names(paths.replace(vs=None, accs=None), names)
        write_table(scratch / "prediction.csv", long_table(named))
        within = np.flatnonzero((times >= ts[0]) & (times <= ts[-1]))
        observed = paths.replace(ts=times[within], xs=data.xs[:, within], vs=None, accs=None)
        ax = ips.plot_trajectories(observed, paths)
        ax.set_title("observed (solid) and predicted (dashed)", fontsize=10)
        plots.save_figure(ax.figure, scratch / "prediction.png")
        if animate:
            write_animation(scratch / "prediction.gif", paths)
    facts |= {"from": ts[0], "to": ts[-1], "snapshots": len(ts)}
    text = f"Predicted from time {ts[0]:.12g} to {ts[-1]:.12g}"
    if np.array_equal(ts, observed.ts) and not (sample and is_stochastic(system)):
        facts["trajectory_error"] = ips.trajectory_error(paths, observed)
        text += f"; trajectory error {facts['trajectory_error']:.3g}"
    say(as_json, facts, f"{text}\nWrote {output / 'prediction.csv'}")
