"""An explicit Runge-Kutta method over many runs, which takes the steps that diffrax would.

Both loops stop when the list of pairs is stale, and after a while so that Ctrl-C is heard.
They go on from where they were when they are called again.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._runtime.outcomes import NOT_FINITE, OK, OUT_OF_STEPS, STEP_TOO_SMALL
from .compiling import compiled, inner
from .forces import Law, Listing, fill_rates, is_stale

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
    counts: Int[np.ndarray, " 4"]
    times: Float[np.ndarray, " 2"]
    state: Float[np.ndarray, " n"]
    ahead: Float[np.ndarray, " n"]
    """Where the next rate is wanted."""
    rates: Float[np.ndarray, "s n"]


@compiled
def advance(law: Law, listing: Listing, method: Method, runs: Runs, progress: Progress) -> int:
    counts, times, state, ahead, rates = progress
    for _ in range(1 + _PATIENCE // (len(listing.first) + len(state))):
        run, stage = counts[_RUN], counts[_STAGE]
        if run == len(runs.ts):
            return DONE
        if stage == 0:
            for n in range(len(state)):
                state[n] = runs.states[run, 0, n]
            start, end = runs.ts[run, 0], runs.ts[run, -1]
            times[_NOW], times[_NEXT] = start, min(start + runs.dt0[run], end)
            counts[_STEPS], counts[_SAVED] = 0, 1
        for n in range(len(state)):
            ahead[n] = state[n]
        for earlier in range(stage):
            weight = (times[_NEXT] - times[_NOW]) * method.stages[stage, earlier]
            for n in range(len(state)):
                ahead[n] += weight * rates[earlier, n]
        if is_stale(listing, ahead, law.periods):
            return STALE
        fill_rates(law, listing, runs.shares[run], ahead, rates[stage])
        counts[_STAGE] += 1
        if counts[_STAGE] == len(rates):
            status = _end_step(method, runs, progress)
            counts[_STAGE] = 1
            if status != OK or counts[_SAVED] == runs.ts.shape[1]:
                runs.status[run], counts[_RUN], counts[_STAGE] = status, run + 1, 0
    return PAUSED


@inner
def _end_step(method: Method, runs: Runs, progress: Progress) -> int:
    """Accepts the step or not, saves what it passed, and sizes the next."""
    counts, times, state, ahead, rates = progress
    run, size, last = counts[_RUN], len(state), len(rates) - 1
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
        saved = counts[_SAVED]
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
    law: Law, listing: Listing, runs: Runs, progress: Progress, rates: Float[np.ndarray, "M L n"]
) -> int:
    """At every saved state of the runs that did not fail."""
    counts = progress.counts
    for _ in range(1 + _PATIENCE // (len(listing.first) + len(progress.state))):
        run, saved = counts[_RUN], counts[_SAVED]
        if run == len(runs.ts):
            return DONE
        if runs.status[run] == OK:
            for n in range(len(progress.ahead)):
                progress.ahead[n] = runs.states[run, saved, n]
            if is_stale(listing, progress.ahead, law.periods):
                return STALE
            fill_rates(law, listing, runs.shares[run], progress.ahead, rates[run, saved])
            broken = False
            for n in range(len(progress.ahead)):
                broken |= runs.atol[run, n] < math.inf and not math.isfinite(rates[run, saved, n])
            runs.status[run] = NOT_FINITE if broken else OK
        counts[_SAVED] += 1
        if counts[_SAVED] == runs.ts.shape[1]:
            counts[_RUN], counts[_SAVED] = run + 1, 0
    return PAUSED
