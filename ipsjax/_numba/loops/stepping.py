"""An explicit Runge-Kutta method over many runs, which takes the steps that diffrax would.

Both loops stop when the list of pairs is stale, and after a while so that Ctrl-C is heard.
They go on from where they were when they are called again.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._runtime.outcomes import NOT_FINITE, OK, OUT_OF_STEPS, STEP_TOO_SMALL
from .compiling import compiled, inner
from .forces import Batch, Law, Listing, fill_rates, is_stale

DONE, STALE, PAUSED = range(3)
# Pairs between two pauses: about a tenth of a second.
_PATIENCE = 2**24
# The bounds on the change of a step, and the share of the largest safe step that is tried.
_LEAST, _MOST, _SAFETY = 0.2, 10.0, 0.9
_RUN, _STAGE, _STEPS, _SAVED = range(4)
_NOW, _NEXT = range(2)


class Method(NamedTuple):
    """Its last stage is taken at the end of the step, and is the first of the next."""

    stages: Float[np.ndarray, "s s"]
    errors: Float[np.ndarray, " s"]
    interpolant: Float[np.ndarray, "s 4"]
    """Each stage's weight, by the powers 1 to 4 of the share of the step."""
    order: int
    """Of the error; 0 for steps of one size."""
    kicks: bool
    """Whether velocities take the force at the end of the step: the symplectic Euler method."""
    rtol: float
    max_steps: int


class Runs(NamedTuple):
    ts: Float[np.ndarray, "M L"]
    dt0: Float[np.ndarray, " M"]
    atol: Float[np.ndarray, "M n"]
    """`inf` for an absent agent."""
    shares: Float[np.ndarray, "M K"]
    states: Float[np.ndarray, "M L n"]
    """The first of each run is given."""
    status: Int[np.ndarray, " M"]


class Progress(NamedTuple):
    """Of each lane. Lane b takes the runs b, b + B, and so on, and waits for no other."""

    counts: Int[np.ndarray, "B 4"]
    times: Float[np.ndarray, "B 2"]
    state: Float[np.ndarray, "B n"]
    ahead: Float[np.ndarray, "B n"]
    """Where the next rate is wanted."""
    rates: Float[np.ndarray, "B s n"]

    @staticmethod
    def start(lanes: int, stages: int, size: int) -> "Progress":
        counts = np.zeros((lanes, 4), int)
        counts[:, _RUN] = np.arange(lanes)
        state, ahead = np.zeros((2, lanes, size))
        return Progress(counts, np.zeros((lanes, 2)), state, ahead, np.zeros((lanes, stages, size)))


@compiled
def advance(
    law: Law, listing: Listing, batch: Batch, method: Method, runs: Runs, progress: Progress
) -> int:
    counts, times, state, ahead, rates = progress
    lanes, stages, size = rates.shape
    for _ in range(1 + _PATIENCE // (lanes * (len(listing.first) + size))):
        done = True
        for b in range(lanes):
            run, stage = counts[b, _RUN], counts[b, _STAGE]
            if run >= len(runs.ts):
                continue
            done = False
            if stage == 0:
                start, end = runs.ts[run, 0], runs.ts[run, -1]
                times[b, _NOW], times[b, _NEXT] = start, min(start + runs.dt0[run], end)
                counts[b, _STEPS], counts[b, _SAVED] = 0, 1
                for n in range(size):
                    state[b, n] = runs.states[run, 0, n]
                for k in range(len(batch.shares)):
                    batch.shares[k, b] = runs.shares[run, k]
            for n in range(size):
                ahead[b, n] = state[b, n]
            for earlier in range(stage):
                weight = (times[b, _NEXT] - times[b, _NOW]) * method.stages[stage, earlier]
                for n in range(size):
                    ahead[b, n] += weight * rates[b, earlier, n]
            for n in range(size):
                batch.states[n, b] = ahead[b, n]
        if done or is_stale(law, listing, batch):
            return DONE if done else STALE
        fill_rates(law, listing, batch)
        for b in range(lanes):
            run, stage = counts[b, _RUN], np.uint64(counts[b, _STAGE])
            if run >= len(runs.ts):
                continue
            for n in range(size):
                rates[b, stage, n] = batch.rates[n, b]
            counts[b, _STAGE] += 1
            if counts[b, _STAGE] == stages:
                status = _end_step(method, runs, counts[b], times[b], state[b], ahead[b], rates[b])
                counts[b, _STAGE] = 1
                if status != OK or counts[b, _SAVED] == runs.ts.shape[1]:
                    runs.status[run], counts[b, _RUN], counts[b, _STAGE] = status, run + lanes, 0
    return PAUSED


@inner
def _end_step(
    method: Method,
    runs: Runs,
    counts: Int[np.ndarray, " 4"],
    times: Float[np.ndarray, " 2"],
    state: Float[np.ndarray, " n"],
    ahead: Float[np.ndarray, " n"],
    rates: Float[np.ndarray, "s n"],
) -> int:
    """Accepts the step or not, saves what it passed, and sizes the next."""
    run, size, last = np.uint64(counts[_RUN]), len(state), len(rates) - 1
    start, end, dt = runs.ts[run, 0], runs.ts[run, -1], times[_NEXT] - times[_NOW]
    for n in range(size // 2 if method.kicks else size, size):
        rates[0, n] = rates[last, n]
        ahead[n] = rates[last, n - size // 2] = state[n] + dt * rates[last, n]
    square = 0.0
    for n in range(size):
        error = 0.0
        for stage in range(len(rates)):
            error += method.errors[stage] * rates[stage, n]
        if runs.atol[run, n] < math.inf:
            scale = runs.atol[run, n] + method.rtol * max(abs(state[n]), abs(ahead[n]))
            square += (dt * error / scale) ** 2
    counts[_STEPS] += 1
    if method.order == 0 and square != square:
        return NOT_FINITE
    accepted = method.order == 0 or square < size
    while accepted and counts[_SAVED] < runs.ts.shape[1]:
        saved = np.uint64(counts[_SAVED])
        if runs.ts[run, saved] > times[_NEXT]:
            break
        s = (runs.ts[run, saved] - times[_NOW]) / dt if dt > 0 else 0.0
        for n in range(size):
            runs.states[run, saved, n] = state[n]
        for stage in range(len(rates)):
            weight = 0.0
            for power in range(4):
                weight = s * (weight + method.interpolant[stage, 3 - power])
            for n in range(size):
                runs.states[run, saved, n] += dt * weight * rates[stage, n]
        counts[_SAVED] += 1
    if counts[_SAVED] == runs.ts.shape[1]:
        return OK
    if accepted:
        times[_NOW] = times[_NEXT]
        for n in range(size):
            state[n], rates[0, n] = ahead[n], rates[last, n]
    if method.order == 0:
        steps = np.ceil((end - start) / np.nextafter(runs.dt0[run], math.inf))
        times[_NEXT] = start + (end - start) * ((counts[_STEPS] + 1) / steps)
    else:
        factor = _SAFETY * (square / size) ** (-0.5 / method.order) if square == square else 0.0
        dt *= min(max(factor, 1.0), _MOST) if accepted else min(max(factor, _LEAST), _SAFETY)
        if dt < (end - start) * 2.0**-58:
            return STEP_TOO_SMALL
        times[_NEXT] = times[_NOW] + dt
    # A last step of a few roundings could not be interpolated.
    if times[_NEXT] > end - 100 * (end - np.nextafter(end, -math.inf)):
        times[_NEXT] = end if accepted else (times[_NOW] + end) / 2
    return OUT_OF_STEPS if counts[_STEPS] >= method.max_steps else OK


@compiled
def rates_at(
    law: Law,
    listing: Listing,
    batch: Batch,
    states: Float[np.ndarray, "S n"],
    shares: Float[np.ndarray, "S K"],
    rates: Float[np.ndarray, "S n"],
    done: Int[np.ndarray, " 1"],
) -> int:
    """At the states from number `done` on."""
    size, lanes = batch.states.shape
    for _ in range(1 + _PATIENCE // (lanes * (len(listing.first) + size))):
        first, count = np.uint64(done[0]), np.uint64(min(lanes, len(states) - done[0]))
        for b in range(count):
            for n in range(size):
                batch.states[n, b] = states[first + b, n]
            for k in range(len(batch.shares)):
                batch.shares[k, b] = shares[first + b, k]
        if count == 0 or is_stale(law, listing, batch):
            return DONE if count == 0 else STALE
        fill_rates(law, listing, batch)
        for b in range(count):
            for n in range(size):
                rates[first + b, n] = batch.rates[n, b]
        done[0] += np.int64(count)
    return PAUSED
