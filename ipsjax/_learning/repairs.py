"""What was mended in a recording, for the user to look at."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int

from .._model.trajectories import Trajectories
from .._runtime.modules import with_fields

FILLED = "\0filled"
"""The attribute that marks, with 1, the points that were filled in; and with −1 those whose rates
are no evidence, as they feel an agent that could not be filled in. No column has this name."""


def observed(data: Trajectories) -> Trajectories:
    """Without the points that were filled in."""
    if FILLED not in data.attributes:
        return data
    filled = data.attributes[FILLED][..., None] > 0
    xs, vs, accs = jax.tree.map(
        lambda a: np.where(filled, np.nan, a), (data.xs, data.vs, data.accs)
    )
    return with_fields(data, xs=xs, vs=vs, accs=accs)


class Repairs(eqx.Module):
    """Runs, snapshots and agents are numbered from 0, as in the data that were given.

    Attributes:
        strays: The points that were set aside, as (run, snapshot, agent).
        swaps: The swaps of identity that were undone, as (run, snapshot, agent, other): from
            that snapshot on, the track `other` goes on from the track `agent`.
        jumps: The jumps that were neither, as (run, snapshot, agent). The track is cut there.
        bridged: How many points were filled in, where an agent was briefly not seen.
        unbridged: How many lie in gaps that were not filled in.
        sightings: How many points were seen in all.
        left_out: How many snapshots were not used, since they lack the pull of an agent.
    """

    strays: Int[np.ndarray, "s 3"]
    swaps: Int[np.ndarray, "w 4"]
    jumps: Int[np.ndarray, "j 3"]
    bridged: int = 0
    unbridged: int = 0
    sightings: int = 0
    left_out: int = 0

    @staticmethod
    def none(sightings: int = 0) -> "Repairs":
        points = np.zeros((0, 3), int)
        return Repairs(points, np.zeros((0, 4), int), points, sightings=sightings)

    def __add__(self, other: "Repairs") -> "Repairs":
        return Repairs(
            np.r_[self.strays, other.strays],
            np.r_[self.swaps, other.swaps],
            np.r_[self.jumps, other.jumps],
            self.bridged + other.bridged,
            self.unbridged + other.unbridged,
            self.sightings + other.sightings,
            self.left_out + other.left_out,
        )

    def __str__(self) -> str:
        counts = [
            (len(self.strays), "stray point", "set aside"),
            (len(self.swaps), "swap", "undone"),
            (len(self.jumps), "other jump", "cut"),
            (self.bridged, "missing point", "filled in"),
            (self.left_out, "snapshot", "left out for lacking an agent"),
        ]
        return ", ".join(f"{n:,} {what}{'s' * (n > 1)} {done}" for n, what, done in counts if n)
