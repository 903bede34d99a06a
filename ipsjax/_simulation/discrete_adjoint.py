"""The exact gradient of Runge-Kutta steps: their discrete adjoint.

Each step is reversed a stage at a time, from the last. With bars for cotangents,

    k̄_s = b_s ȳ + Σ_m a_ms Ȳ_m,    (Ȳ_s, θ̄) = k̄_s · ∂k_s/∂(Y_s, θ),    ȳ ← ȳ + Σ_s Ȳ_s.

So only states are kept, and no pair. Those of the last segment of steps are kept whole. An earlier
segment is taken again from a checkpoint at its start.

A `scan` would need no such rule, but it must know its length, and under `jit` the saved times that
fix the length are usually traced.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from .._runtime.batching import add, ceil_div, take
from .._runtime.modules import with_fields
from .runge_kutta import Step, Stepper, entry, put, solve, stacked_zeros

# A segment is as long as these allow. Its memory is cleared even if the run is shorter, which
# beyond so many steps costs a short run more than checkpoints cost a long one.
_SEGMENT_STEPS = 2**8
_SEGMENT_BYTES = 2**25

Solved = tuple[PyTree, PyTree]
Kept = tuple[Step, PyTree]
"""The steps of the last segment, and the state at the start of each segment."""


@eqx.filter_custom_vjp
def _solve(given: tuple[Stepper, PyTree]) -> Solved:
    return solve(*given)


def solve_reversibly(stepper: Stepper, y0: PyTree) -> Solved:
    """`solve`, with a gradient in reverse mode in place of forward mode."""
    return _solve((stepper, y0))


def _bytes(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def _blank_segment(stepper: Stepper, y: PyTree) -> Step:
    stages = len(stepper.tableau.b)
    inputs = entry(stepper.inputs(stepper.count), stepper.count)
    step = Step(stepper.blank_rows(y), stacked_zeros(stepper.blank_list, stages), inputs)
    # This length makes the segment as large as the checkpoints, and their sum least.
    leanest = math.ceil((stepper.most_steps * _bytes(y) / _bytes(step)) ** 0.5)
    length = max(leanest, min(_SEGMENT_STEPS, _SEGMENT_BYTES // _bytes(step)))
    return stacked_zeros(step, min(length, stepper.most_steps))


@_solve.def_fwd
def _forward(perturbed: PyTree, given: tuple[Stepper, PyTree]) -> tuple[Solved, Kept]:
    stepper, y0 = given
    segment = _blank_segment(stepper, y0)
    length = np.int32(len(segment.inputs.slot))

    def visit(log: tuple, n: Int[Array, ""], step: Step) -> tuple:
        saved, segment, checkpoints = log
        if checkpoints is not None:
            # The last to write to a checkpoint is the segment's own first step.
            checkpoints = put(checkpoints, jax.lax.div(n + length - 1, length), take(step.rows, 0))
        return stepper.save(saved, step), put(segment, jax.lax.rem(n, length), step), checkpoints

    segments = ceil_div(stepper.most_steps, int(length))
    checkpoints = stacked_zeros(y0, segments + 1) if segments > 1 else None
    log = stepper.blank_saved(y0), segment, checkpoints
    last, (saved, segment, checkpoints) = stepper.march(
        y0, 0 * stepper.count, stepper.count, visit, log
    )
    return (saved, last), (segment, checkpoints)


@_solve.def_bwd
def _backward(
    kept: Kept, cotangents: Solved, perturbed: PyTree, given: tuple[Stepper, PyTree]
) -> tuple[Stepper, PyTree]:
    stepper, y0 = given
    segment, checkpoints = kept
    length = np.int32(len(segment.inputs.slot))
    saved_bar, y_bar = eqx.combine(cotangents, (stepper.blank_saved(y0), _zeros(y0)))
    theta, fixed = eqx.partition(stepper.increment, perturbed[0].increment)

    def reverse_step(bars: tuple, step: Step) -> tuple:
        y_bar, theta_bar = bars
        slot = step.inputs.slot
        own = jax.tree.map(lambda a: a.at[slot].get(mode="fill", fill_value=0), saved_bar)
        (rows_bar,) = jax.vjp(stepper.finish, step.rows)[1]((y_bar, own))

        def reverse_stage(bars: tuple, s: Int[Array, ""]) -> tuple[tuple, None]:
            def increment(rows: PyTree, theta: PyTree) -> PyTree:
                c, near = entry((stepper.tableau.c, step.nears), s)
                return eqx.combine(theta, fixed)(step.inputs, c, stepper.stage_state(rows, s), near)

            pull_back = jax.vjp(increment, step.rows, theta)[1]
            return add(bars, pull_back(entry(bars[0], s + 1))), None

        stages = jnp.arange(len(stepper.tableau.b), dtype=np.int32)
        bars = rows_bar, theta_bar
        rows_bar, theta_bar = jax.lax.scan(reverse_stage, bars, stages, reverse=True)[0]
        return take(rows_bar, 0), theta_bar

    def reverse_segment(done: Int[Array, ""], carry: tuple) -> tuple:
        bars, segment = carry
        number = segments - 1 - done
        first = number * length
        steps = jnp.minimum(length, stepper.count - first)
        if checkpoints is not None:
            # The last segment is there already, and takes no steps.
            end = first + jnp.where(done > 0, steps, 0)
            start = entry(checkpoints, number)
            _, segment = stepper.march(
                start, first, end, lambda log, n, step: put(log, n - first, step), segment
            )
        bars = jax.lax.fori_loop(
            0 * steps,
            steps,
            lambda n, bars: reverse_step(bars, entry(segment, steps - 1 - n)),
            bars,
        )
        return bars, segment

    segments = jax.lax.div(stepper.count + length - 1, length)
    start = (y_bar, _zeros(theta)), segment
    (y_bar, theta_bar), _ = jax.lax.fori_loop(0 * segments, segments, reverse_segment, start)
    nothing = jax.tree.map(lambda _: None, stepper)
    return with_fields(nothing, increment=theta_bar), y_bar


def _zeros(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)
