"""The rates of change of some states, from a list of pairs that are each evaluated once.

A state is flat: the positions, agent by agent, and at second order the velocities after them.
An absent agent is NaN there. The states of small systems are taken many at a time, with the
loops vectorised across them. A large one is taken alone, and skips the pairs beyond the cut-off.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .compiling import inner, pasted
from .functions import call

TILE = 512
"""Distances at which a kernel is evaluated in one call. Their numbers stay in the first cache."""
DISTANCE, ALIGNMENT, PROPULSION = range(3)
# The rows of the scratch array. The offsets follow, a row for each axis.
_ARGUMENTS, _FORWARD, _BACKWARD, _LIVE, OFFSETS = range(5)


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
    """Pairs, as the places of their agents in a state. A block has one pair of types."""

    first: Int[np.ndarray, " pairs"]
    second: Int[np.ndarray, " pairs"]
    ends: Int[np.ndarray, " blocks"]
    x: Float[np.ndarray, " N*d"]
    """Where the agents were."""
    slack: float
    """The square of how far they may move. It is `inf` for a list of all pairs."""


class Batch(NamedTuple):
    """B states, their rates, and room to work."""

    states: Float[np.ndarray, "n B"]
    shares: Float[np.ndarray, "K B"]
    """The factors 1 / N_l."""
    rates: Float[np.ndarray, "n B"]
    scratch: Float[np.ndarray, "4+d tile"]
    kept: Int[np.ndarray, "2 tile"]


@inner
def is_stale(law: Law, listing: Listing, batch: Batch) -> bool:
    """A list that can go stale serves one state at a time."""
    stale = False
    for start in range(0, len(listing.x) if listing.slack < math.inf else 0, len(law.periods)):
        square, there = 0.0, True
        for n in range(start, start + len(law.periods)):
            there &= math.isfinite(batch.states[n, 0])
            square += (batch.states[n, 0] - listing.x[n]) ** 2
        # An agent that is absent needs no neighbours, and one that has just come has none.
        stale |= there and not square <= listing.slack
    return stale


@pasted
def fill_rates(law: Law, listing: Listing, batch: Batch) -> None:
    d, lanes = len(law.periods), batch.states.shape[1]
    # Where the part of the state starts that forces change: 0 at first order.
    half = np.uint64(len(batch.states) - len(listing.x))
    _of_agents(law, batch, half)
    begin, tile = np.uint64(0), np.uint64(TILE // lanes)
    for end in listing.ends:
        k, l = law.types[listing.first[begin] // d], law.types[listing.second[begin] // d]
        while begin < end:
            stop = begin + tile if begin + tile < end else end
            if lanes == 1:
                _of_pairs_alone(law, listing, batch, half, k, l, begin, stop)
            else:
                _of_pairs_abreast(law, listing, batch, half, k, l, begin, stop)
            begin = stop


@inner
def _evaluate(
    law: Law, batch: Batch, kind: int, k: int, l: int, row: int, count: np.uint64
) -> None:
    """Fills a row of the scratch array, from its first."""
    address, arguments = law.functions[kind, k, l, 0], batch.scratch.ctypes.data
    if address:
        found = arguments + np.uint64(8 * TILE * row)
        call(address, law.functions[kind, k, l, 1], arguments, found, count)
    else:
        for n in range(count):
            batch.scratch[row, n] = 0.0


@inner
def _both_ways(law: Law, batch: Batch, kind: int, k: int, l: int, count: np.uint64) -> int:
    """The row that holds the effect of type k on type l. That of l on k is `_FORWARD`."""
    _evaluate(law, batch, kind, k, l, _FORWARD, count)
    if law.functions[kind, k, l, 1] == law.functions[kind, l, k, 1]:
        return _FORWARD
    _evaluate(law, batch, kind, l, k, _BACKWARD, count)
    return _BACKWARD


@inner
def _of_agents(law: Law, batch: Batch, half: np.uint64) -> None:
    states, rates, scratch = batch.states, batch.rates, batch.scratch
    d, lanes = len(law.periods), states.shape[1]
    for n in range(half):
        for b in range(lanes):
            rates[n, b] = states[half + n, b]
    for agent in range(len(law.types)):
        k, at = law.types[agent], half + np.uint64(agent * d)
        for axis in range(d):
            for b in range(lanes):
                rates[at + np.uint64(axis), b] = law.drift[k, axis]
        if law.functions[PROPULSION, k, k, 0]:
            for b in range(lanes):
                square = 0.0
                for n in range(at, at + np.uint64(d)):
                    square += states[n, b] ** 2
                scratch[_ARGUMENTS, b] = math.sqrt(square)
            _evaluate(law, batch, PROPULSION, k, k, _FORWARD, np.uint64(lanes))
            for n in range(at, at + np.uint64(d)):
                for b in range(lanes):
                    rates[n, b] += scratch[_FORWARD, b] * states[n, b]


@inner
def _of_pairs_alone(
    law: Law,
    listing: Listing,
    batch: Batch,
    half: np.uint64,
    k: int,
    l: int,
    begin: np.uint64,
    stop: np.uint64,
) -> None:
    scratch, kept, d = batch.scratch, batch.kept, len(law.periods)
    state, rates = batch.states.flat, batch.rates.flat
    count = np.uint64(0)
    for pair in range(begin, stop):
        i, j, square = listing.first[pair], listing.second[pair], 0.0
        for axis in range(d):
            step = state[np.uint64(j + axis)] - state[np.uint64(i + axis)]
            step -= law.periods[axis] * np.rint(step * law.frequencies[axis])
            scratch[OFFSETS + axis, count] = step
            square += step * step
        scratch[_ARGUMENTS, count], kept[0, count], kept[1, count] = square, i, j
        count += np.uint64(square <= law.limit)
    for n in range(count):
        scratch[_ARGUMENTS, n] = math.sqrt(scratch[_ARGUMENTS, n])
    on_i, on_j = batch.shares[l, 0], batch.shares[k, 0]
    for kind in range(PROPULSION):
        if law.functions[kind, k, l, 0] or law.functions[kind, l, k, 0]:
            back = np.uint64(_both_ways(law, batch, kind, k, l, count))
            for n in range(count):
                pull, push = on_i * scratch[_FORWARD, n], on_j * scratch[back, n]
                i, j = half + kept[0, n], half + kept[1, n]
                for axis in range(d):
                    p, q = i + np.uint64(axis), j + np.uint64(axis)
                    step = state[q] - state[p] if kind == ALIGNMENT else scratch[OFFSETS + axis, n]
                    rates[p] += pull * step
                    rates[q] -= push * step


@inner
def _of_pairs_abreast(
    law: Law,
    listing: Listing,
    batch: Batch,
    half: np.uint64,
    k: int,
    l: int,
    begin: np.uint64,
    stop: np.uint64,
) -> None:
    states, shares, rates, scratch, _ = batch
    d, lanes = len(law.periods), np.uint64(states.shape[1])
    count = (stop - begin) * lanes
    for n in range(count):
        scratch[_ARGUMENTS, n] = 0.0
    for pair in range(begin, stop):
        at = (pair - begin) * lanes
        for axis in range(d):
            i, j = np.uint64(listing.first[pair] + axis), np.uint64(listing.second[pair] + axis)
            period, frequency = law.periods[axis], law.frequencies[axis]
            for b in range(lanes):
                step = states[j, b] - states[i, b]
                step -= period * np.rint(step * frequency)
                scratch[OFFSETS + axis, at + b] = step
                scratch[_ARGUMENTS, at + b] += step * step
    for n in range(count):
        scratch[_LIVE, n] = scratch[_ARGUMENTS, n] <= law.limit
        scratch[_ARGUMENTS, n] = math.sqrt(scratch[_ARGUMENTS, n])
    for kind in range(PROPULSION):
        if law.functions[kind, k, l, 0] or law.functions[kind, l, k, 0]:
            back = np.uint64(_both_ways(law, batch, kind, k, l, count))
            for pair in range(begin, stop):
                at = (pair - begin) * lanes
                for axis in range(d):
                    i = half + np.uint64(listing.first[pair] + axis)
                    j = half + np.uint64(listing.second[pair] + axis)
                    for b in range(lanes if kind == ALIGNMENT else np.uint64(0)):
                        scratch[OFFSETS + axis, at + b] = states[j, b] - states[i, b]
                    for b in range(lanes):
                        step, live = scratch[OFFSETS + axis, at + b], scratch[_LIVE, at + b] > 0
                        pull = shares[l, b] * scratch[_FORWARD, at + b] * step
                        push = shares[k, b] * scratch[back, at + b] * step
                        rates[i, b] += pull if live else 0.0
                        rates[j, b] -= push if live else 0.0
