"""Agents that each have their own clock, brought to common snapshots."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._recording.steps import round_step
from .options import Options, ReadError, flag
from .sightings import Sightings

# Moving a fix by up to a twentieth of the step either way changes a rate by a tenth at most.
_JITTER = 0.1
# On one clock, tracks fill most of the snapshots that they span. Two clocks fill half.
_FILLED = 0.6
# Collars are set to whole minutes or hours.
_SCHEDULES = (86400, 3600, 600, 60)


def synchronised(seen: Sightings, options: Options) -> Sightings:
    """Snapped as `snap` asks, or unasked if the fixes plainly follow one schedule."""
    if options.snap is not None:
        return _snapped(seen, np.round(seen.time / options.snap) * options.snap, options)
    if len(seen.id.names) < 2 or len(seen.time) < 3:
        return seen
    instant, times = pd.factorize(seen.time, sort=True)
    snapshot, snapshots = pd.factorize(seen.run_codes * len(times) + instant, sort=True)
    track = seen.run_codes * len(seen.id.names) + seen.id.codes
    spans = pd.Series(snapshot).groupby(track).agg(["min", "max"])
    is_lonely = len(snapshots) == len(seen.time)
    if not is_lonely and len(track) > _FILLED * (spans["max"] - spans["min"] + 1).sum():
        return seen
    own = _own_steps(seen, track)
    common = np.diff(times[snapshots % len(times)])
    # Agents that are often missed still share one clock if they are at times seen twice running.
    if (
        not is_lonely
        and own.size
        and np.quantile(own, 0.05) < 1.5 * np.quantile(common[common > 0], 0.25)
    ):
        return seen
    step = _schedule(float(np.median(own)), seen) if own.size else None
    if step is not None and options.mend and not seen.clock.counted:
        scheduled = _on_schedule(seen, step, track)
        if scheduled is not None:
            options.warn(
                f"each agent has its own clock, so times were moved by up to "
                f"{np.abs(scheduled - seen.time).max():.3g} to common steps of {step:g}; "
                f"{flag('snap')} sets another step"
            )
            return _snapped(seen, scheduled, options)
    remedy = f"round the times to a common step with {flag('snap')}"
    remedy += f", as in --snap {step:g}" if step else ""
    if is_lonely:
        raise ReadError(
            f"no two agents are seen at the same time in one run. If each has its own clock, "
            f"{remedy}; else check {flag('run')}."
        )
    if len(seen.time) < 1.5 * len(snapshots):
        options.warn(f"agents are seldom seen at the same time; if their clocks differ, {remedy}")
    return seen


def _own_steps(seen: Sightings, track: Int[np.ndarray, " n"]) -> Float[np.ndarray, " k"]:
    """The times between two sightings of one agent."""
    order = np.lexsort((seen.time, track))
    steps = np.diff(seen.time[order])[np.diff(track[order]) == 0]
    return steps[steps > 0]


def _schedule(step: float, seen: Sightings) -> float:
    """The round step that the devices were probably set to."""
    for unit in _SCHEDULES if seen.units.get("time") == "s" else ():
        if abs(round(step / unit) * unit - step) < 0.02 * step:
            return float(round(step / unit) * unit)
    return round_step(step, 0.02)


def _on_schedule(
    seen: Sightings, step: float, track: Int[np.ndarray, " n"]
) -> Float[np.ndarray, " n"] | None:
    """Common times, if the sightings come in bursts that are brief beside `step`."""
    order = np.lexsort((seen.time, seen.run_codes))
    starts = (np.diff(seen.time[order]) > step / 2) | (np.diff(seen.run_codes[order]) != 0)
    burst = np.empty(len(order), int)
    burst[order] = np.r_[0, np.cumsum(starts)]
    times = pd.Series(seen.time).groupby(burst)
    widest = (times.max() - times.min()).max()
    visits = pd.DataFrame({"burst": burst, "track": track})
    if not 0 < widest <= _JITTER * step or visits.duplicated().mean() > 0.05:
        return None
    means = times.transform("mean").to_numpy()
    grid = np.round(means / step) * step
    return grid if np.abs(grid - seen.time).max() <= _JITTER * step else means


def _snapped(seen: Sightings, times: Float[np.ndarray, " n"], options: Options) -> Sightings:
    """At `times`. Of an agent's fixes that now fall together, the nearest stays."""
    keys = pd.DataFrame({"run": seen.run_codes, "id": seen.id.codes, "time": times})
    rivals = keys.duplicated(keep=False).to_numpy()
    keep = np.ones(len(times), bool)
    if rivals.any():
        keys = keys.assign(was=seen.time, shift=np.abs(times - seen.time))[rivals]
        nearest = keys.sort_values("shift").groupby(["run", "id", "time"])["was"].transform("first")
        keep[rivals] = nearest.sort_index() == keys["was"]
    shift = np.abs(times - seen.time)[keep].max()
    options.notes.append(f"snapping moved times by up to {shift:.3g}, and no position")
    options.drop(int((~keep).sum()), "sightings of agents with a nearer one at the snapped time")
    return seen._replace(time=times).rows(keep)
