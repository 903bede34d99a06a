"""Local timestamps through the night on which the clocks go back, and an hour comes twice."""

import numpy as np
import pandas as pd

from .options import Options, ReadError, flag
from .sightings import Sightings

_HOUR = 3600
# Wherever the clocks go back, the hour that is repeated starts between 23:00 and 03:00.
_NIGHT = (23, 0, 1, 2, 3)


def without_clock_changes(seen: Sightings, origin: int, options: Options) -> Sightings:
    """The order of each agent's rows shows which of the two hours they belong to."""
    track = seen.run_codes * len(seen.id.names) + seen.id.codes
    steps = pd.Series(seen.time).groupby(track).diff().to_numpy()
    if not (steps <= 0).any() or not (steps > 0).any():
        return seen
    usual = np.median(steps[steps > 0])
    wall = seen.time + origin / 1e9
    hours = np.floor(wall / _HOUR)
    # With the hour put back, such a step is an ordinary one, perhaps over a fix that was missed.
    restored = steps + _HOUR
    is_back = (steps <= 0) & (restored > 0) & (restored < 2.5 * usual) & np.isin(hours % 24, _NIGHT)
    time = seen.time
    for hour in np.unique(hours[is_back]):
        starts = pd.Series(is_back & (hours == hour)).groupby(track)
        extent = pd.Series(hours).groupby(track)
        goes_on = (extent.transform("max") > hour).to_numpy()
        spans = goes_on & (extent.transform("min") < hour).to_numpy()
        repeats = starts.transform("sum").to_numpy()
        # A row that was merely logged twice, or out of turn, does not recur in every track.
        if repeats.max() > 1 or len(set(track[repeats > 0])) <= len(set(track[spans])) / 2:
            continue
        when = f"{pd.Timestamp(hour * _HOUR, unit='s'):%Y-%m-%d %H:%M}"
        if not options.mend:
            raise ReadError(
                f"the clocks go back, so that the hour from {when} comes twice. Give the times "
                f"in UTC, or leave {flag('mend')} on."
            )
        options.warn(
            f"the clocks go back, so that the hour from {when} comes twice; later times were "
            "moved on by an hour"
        )
        is_second = (starts.cumsum() > 0).to_numpy() | ((repeats == 0) & goes_on & ~spans)
        time = time + _HOUR * ((hours > hour) | ((hours == hour) & is_second))
    return seen._replace(time=time)
