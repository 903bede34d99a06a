"""The rate of change of one run's state, from a list of pairs that are each evaluated once.

A state is flat: the positions, agent by agent, and at second order the velocities after them.
An absent agent is NaN there.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .compiling import inner
from .functions import call

TILE = 256
"""Pairs whose kernels are evaluated in one call. Their numbers stay in the first cache."""
DISTANCE, ALIGNMENT, PROPULSION = range(3)
# The rows of the scratch array. The offsets follow, a row for each axis.
_ARGUMENTS, _FORWARD, _BACKWARD, OFFSETS = range(4)


class Law(NamedTuple):
    functions: Int[np.ndarray, "3 K K 2"]
    """By kind, receiving type and sending type: the address of a function, or 0, and that of
    its parameters."""
    drift: Float[np.ndarray, "K d"]
    types: Int[np.ndarray, " N"]
    periods: tuple[float, ...]
    frequencies: tuple[float, ...]
    limit: float
    """The largest square of a distance that is within the cut-off."""


class Listing(NamedTuple):
    """Pairs in blocks, each of one pair of types."""

    first: Int[np.ndarray, " n"]
    second: Int[np.ndarray, " n"]
    ends: Int[np.ndarray, " blocks"]
    x: Float[np.ndarray, " N*d"]
    """Where the agents were."""
    slack: float
    """The square of how far they may move. It is `inf` for a list of all pairs."""
    scratch: Float[np.ndarray, "3+d tile"]
    kept: Int[np.ndarray, "2 tile"]


@inner
def is_stale(listing: Listing, state: Float[np.ndarray, " n"], axes: tuple[float, ...]) -> bool:
    if listing.slack == math.inf:
        return False
    stale = False
    for start in range(0, len(listing.x), len(axes)):
        square = 0.0
        for axis in range(len(axes)):
            square += (state[start + axis] - listing.x[start + axis]) ** 2
        # An agent that is absent needs no neighbours, and one that has just come has none.
        stale |= state[start] == state[start] and not square <= listing.slack
    return stale


@inner
def fill_rates(
    law: Law,
    listing: Listing,
    shares: Float[np.ndarray, " K"],
    state: Float[np.ndarray, " n"],
    rates: Float[np.ndarray, " n"],
) -> None:
    """`shares` are the factors 1 / N_l."""
    functions, scratch, kept, d = law.functions, listing.scratch, listing.kept, len(law.periods)
    # Where the last half of the state starts: 0 at first order.
    half = np.uint64(len(state) - len(listing.x))
    arguments = scratch.ctypes.data
    forward, backward = (
        (arguments + np.uint64(8 * TILE * _FORWARD)),
        (arguments + np.uint64(8 * TILE * _BACKWARD)),
    )
    for n in range(half):
        rates[n] = state[half + np.uint64(n)]
    for agent in range(len(law.types)):
        k, at, square = law.types[agent], half + np.uint64(agent * d), 0.0
        scratch[_FORWARD, 0] = 0.0
        if functions[PROPULSION, k, k, 0]:
            for axis in range(d):
                square += state[at + np.uint64(axis)] ** 2
            scratch[_ARGUMENTS, 0] = math.sqrt(square)
            call(
                functions[PROPULSION, k, k, 0],
                functions[PROPULSION, k, k, 1],
                arguments,
                forward,
                1,
            )
        for axis in range(d):
            own = at + np.uint64(axis)
            rates[own] = law.drift[k, axis] + scratch[_FORWARD, 0] * state[own]
    begin = np.uint64(0)
    for end in listing.ends:
        k, l = law.types[listing.first[begin] // d], law.types[listing.second[begin] // d]
        while begin < end:
            count, stop = np.uint64(0), begin + np.uint64(TILE)
            stop = stop if stop < end else end
            for pair in range(begin, stop):
                i, j, square = listing.first[pair], listing.second[pair], 0.0
                for axis in range(d):
                    step = state[np.uint64(j + axis)] - state[np.uint64(i + axis)]
                    step -= law.periods[axis] * np.rint(step * law.frequencies[axis])
                    scratch[OFFSETS + axis, count] = step
                    square += step * step
                scratch[_ARGUMENTS, count], kept[0, count], kept[1, count] = square, i, j
                count += np.uint64(square <= law.limit)
            begin = stop
            for n in range(count):
                scratch[_ARGUMENTS, n] = math.sqrt(scratch[_ARGUMENTS, n])
            for kind in range(PROPULSION):
                there, back = functions[kind, k, l, 0], functions[kind, l, k, 0]
                if not (there or back):
                    continue
                mutual = functions[kind, k, l, 1] == functions[kind, l, k, 1]
                if there:
                    call(there, functions[kind, k, l, 1], arguments, forward, count)
                if back and not mutual:
                    call(back, functions[kind, l, k, 1], arguments, backward, count)
                # A side with no function reads the other's values, and gives them no weight.
                row_i = _FORWARD if there else _BACKWARD
                row_j = _BACKWARD if back and not mutual else _FORWARD
                on_i, on_j = shares[l] if there else 0.0, shares[k] if back else 0.0
                for n in range(count):
                    i, j = half + kept[0, n], half + kept[1, n]
                    pull, push = on_i * scratch[row_i, n], on_j * scratch[row_j, n]
                    for axis in range(d):
                        a, b = i + np.uint64(axis), j + np.uint64(axis)
                        step = state[b] - state[a] if kind else scratch[OFFSETS + axis, n]
                        rates[a] += pull * step
                        rates[b] -= push * step
