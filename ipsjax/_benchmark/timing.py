"""Timing the two sides of a race."""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from .races import Race


class Side(NamedTuple):
    """In seconds. The warm times are medians."""

    first: float
    warm: float
    warm_cpu: float
    """Summed over the host's cores."""
    peak_bytes: int | None
    """Of a compiled program: its arguments, its results and its scratch memory."""


class Outcome(NamedTuple):
    work: str
    beside: str
    ours: Side
    theirs: Side
    difference: float | None
    """Between their results, as a share of the largest."""


class _Started(NamedTuple):
    call: Callable[[], PyTree]
    first: float
    peak_bytes: int | None


def _timed(call: Callable[[], PyTree]) -> tuple[float, float]:
    wall, cpu = time.perf_counter(), time.process_time()
    jax.block_until_ready(call())
    return time.perf_counter() - wall, time.process_time() - cpu


def _started(
    function: Callable[..., PyTree], arguments: tuple[PyTree, ...], is_eager: bool
) -> _Started:
    jax.clear_caches()
    # So that neither side pays for starting the compiler.
    jax.jit(lambda x: x + 1)(0.0)
    start, peak = time.perf_counter(), None
    if not is_eager:
        function = program = jax.jit(function).lower(*arguments).compile()
        if (memory := program.memory_analysis()) is not None:
            parts = ("argument", "output", "temp")
            peak = sum(getattr(memory, f"{part}_size_in_bytes") for part in parts)
    jax.block_until_ready(function(*arguments))
    return _Started(lambda: function(*arguments), time.perf_counter() - start, peak)


def run(race: Race, repeats: int) -> Outcome:
    """The sides take turns, so that both meet the same disturbances."""
    ours = _started(race.ours, race.arguments, is_eager=False)
    theirs = _started(race.theirs, race.arguments, race.is_eager)
    both = ours, theirs
    times = [[_timed(side.call) for side in both] for _ in range(repeats)]
    sides = [
        Side(side.first, wall, cpu, side.peak_bytes)
        for side, (wall, cpu) in zip(both, np.median(times, 0).tolist(), strict=True)
    ]
    a, b = (np.asarray(ravel_pytree(side.call())[0]) for side in both)
    difference = None if race.is_random else float(np.abs(a - b).max() / np.abs(b).max())
    return Outcome(race.work, race.beside, sides[0], sides[1], difference)
