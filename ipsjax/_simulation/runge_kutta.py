"""Explicit Runge-Kutta steps on a known schedule, from a diffrax solver's tableau.

    Y_s = y + Σ_m a_sm k_m,    k_s = f(t + c_s h, Y_s) h + g ΔW,    y ← y + Σ_s b_s k_s

diffrax's own loop can reject steps and stop at events, and that takes seconds to trace and
compile. This one gives the same paths. `discrete_adjoint` gives its gradient.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._model.neighbours import NeighbourList
from .._runtime.batching import batch_max, take
from .._runtime.closures import Closure
from .._runtime.precision import AnyArray
from .stepping import EvenSteps, Schedule, Time, first_not_below
from .terms import SolverFrame

_T = TypeVar("_T")

# Steps whose times and noise are made at once. Random numbers are slow to draw a few at a time.
_CHUNK = 32


class Tableau(NamedTuple):
    """Butcher's."""

    a: Float[AnyArray, "stages stages"]
    b: Float[AnyArray, " stages"]
    c: Float[AnyArray, " stages"]


def tableau_of(solver: diffrax.AbstractSolver) -> Tableau | None:
    """`None` unless the solver is explicit, and its step is diffrax's own."""
    if type(solver).step is diffrax.Euler.step:
        return Tableau(np.zeros((1, 1)), np.ones(1), np.zeros(1))
    given = getattr(solver, "tableau", None)
    is_plain = type(solver).step is diffrax.AbstractERK.step
    if not is_plain or not isinstance(given, diffrax.ButcherTableau) or given.implicit:
        return None
    a = np.zeros((given.num_stages,) * 2)
    for stage, weights in enumerate(given.a_lower, 1):
        a[stage, :stage] = weights
    return Tableau(a, given.b_sol, np.append(given.c1, given.c))


class Inputs(NamedTuple):
    """What one step takes that is never differentiated."""

    ends: PyTree
    """Where its start and its end lie on the schedule."""
    noise: Float[Array, "N d"] | None
    """ΔW."""
    slot: Int[Array, ""]
    """The first saved time that it holds; past the last, if it holds none."""


class Step(NamedTuple):
    """A step that was taken: all that is needed to reverse it."""

    rows: PyTree
    """Along a first axis: y, and then each stage's increment."""
    nears: NeighbourList | None
    """Along a first axis: each stage's list."""
    inputs: Inputs


class Stepper(eqx.Module):
    """One run's steps. Whatever its functions close over is among its leaves."""

    increment: Callable[[Inputs, Float[Array, ""], PyTree, NeighbourList | None], PyTree]
    """k_s, from the step's inputs, c_s, Y_s and a neighbour list."""
    inputs: Callable[[Int[Array, ""]], Inputs]
    """Those of a chunk of steps, from the number of its first."""
    renewed: Callable[[PyTree, NeighbourList | None], NeighbourList | None]
    blank_list: NeighbourList | None
    tableau: Tableau
    count: Int[Array, ""]
    most_steps: int = eqx.field(static=True)
    slots: int = eqx.field(static=True)
    interpolates: bool = eqx.field(static=True)

    def blank_rows(self, y: PyTree) -> PyTree:
        stages = len(self.tableau.b)
        return jax.tree.map(lambda a: jnp.pad(a[None], [(0, stages)] + [(0, 0)] * a.ndim), y)

    def stage_state(self, rows: PyTree, s: Int[Array, ""]) -> PyTree:
        """Y_s. The last stage enters no other."""
        return _advanced(rows, entry(self.tableau.a, s)[:-1])

    def finish(self, rows: PyTree) -> tuple[PyTree, PyTree]:
        """The next state, and what to save if the step holds a saved time."""
        after = _advanced(rows, self.tableau.b)
        return after, rows if self.interpolates else after

    def step(
        self, y: PyTree, near: NeighbourList | None, inputs: Inputs
    ) -> tuple[Step, NeighbourList | None]:
        def stage(carry: tuple, s: Int[Array, ""]) -> tuple[tuple, NeighbourList | None]:
            rows, near = carry
            here = self.stage_state(rows, s)
            near = self.renewed(here, near)
            k = self.increment(inputs, entry(self.tableau.c, s), here, near)
            return (put(rows, s + 1, k), near), near

        # A loop over the stages compiles the forces once.
        stages = jnp.arange(len(self.tableau.b), dtype=np.int32)
        (rows, near), nears = jax.lax.scan(stage, (self.blank_rows(y), near), stages)
        return Step(rows, nears, inputs), near

    def march(
        self,
        y: PyTree,
        first: Int[Array, ""],
        end: Int[Array, ""],
        visit: Callable[[_T, Int[Array, ""], Step], _T],
        log: _T,
    ) -> tuple[PyTree, _T]:
        """Takes steps `first` to `end` − 1 from `y`. `visit(log, n, step)` notes each in `log`."""

        def chunk(number: Int[Array, ""], carry: tuple) -> tuple:
            start = first + number * _CHUNK
            inputs = self.inputs(start)

            def one(n: Int[Array, ""], carry: tuple) -> tuple:
                y, near, log = carry
                step, near = self.step(y, near, entry(inputs, n - start))
                return self.finish(step.rows)[0], near, visit(log, n, step)

            return jax.lax.fori_loop(start, jnp.minimum(start + _CHUNK, end), one, carry)

        chunks = jax.lax.div(end - first + _CHUNK - 1, np.int32(_CHUNK))
        y, _, log = jax.lax.fori_loop(0 * chunks, chunks, chunk, (y, self.blank_list, log))
        return y, log

    def blank_saved(self, y: PyTree) -> PyTree:
        _, saved = self.finish(self.blank_rows(y))
        return stacked_zeros(saved, self.slots)

    def save(self, saved: PyTree, step: Step) -> PyTree:
        _, new = self.finish(step.rows)
        return jax.tree.map(lambda a, b: a.at[step.inputs.slot].set(b, mode="drop"), saved, new)


def solve(stepper: Stepper, y0: PyTree) -> tuple[PyTree, PyTree]:
    """What the steps save, and the last state. Forward mode passes through it."""
    last, saved = stepper.march(
        y0,
        0 * stepper.count,
        stepper.count,
        lambda saved, _, step: stepper.save(saved, step),
        stepper.blank_saved(y0),
    )
    return saved, last


def make_stepper(
    terms: diffrax.AbstractTerm,
    solver: diffrax.AbstractSolver,
    schedule: Schedule,
    y0: PyTree,
    frame: SolverFrame,
    most_steps: int,
) -> Stepper:
    is_noisy = isinstance(terms, diffrax.MultiTerm)
    holders = schedule.holders()

    def inputs(first: Int[Array, ""]) -> Inputs:
        numbers = first + jnp.arange(_CHUNK, dtype=np.int32)
        ends = schedule.locate(numbers[:, None] + np.arange(2, dtype=np.int32)[None])
        noise = jax.vmap(terms.contr)(*schedule.time(ends).T)[1] if is_noisy else None
        slot = first_not_below(holders, numbers)
        is_holder = holders[jnp.minimum(slot, len(holders) - 1)] == numbers
        return jax.lax.stop_gradient(Inputs(ends, noise, jnp.where(is_holder, slot, len(holders))))

    def increment(inputs: Inputs, c: Time, y: PyTree, near: NeighbourList | None) -> PyTree:
        t0, t1 = schedule.time(inputs.ends)
        control = (t1 - t0, inputs.noise) if is_noisy else t1 - t0
        t = jnp.where(c == 1, t1, t0 + c * (t1 - t0))
        return terms.vf_prod(t, y, frame._replace(near=near, renews=False), control)

    def renewed(y: PyTree, near: NeighbourList | None) -> NeighbourList | None:
        return near and frame.with_list(y, near).near

    count = batch_max(jnp.minimum(schedule.count(), most_steps).astype(np.int32))
    tableau = jax.tree.map(lambda a: jnp.asarray(a, schedule.ts.dtype), tableau_of(solver))
    chunk = Closure(inputs, count)
    one = entry(chunk(count), count)
    return Stepper(
        Closure(increment, one, tableau.c[0], y0, frame.near),
        chunk,
        Closure(renewed, y0, frame.near),
        frame.near,
        tableau,
        count,
        most_steps,
        slots=len(holders),
        interpolates=not isinstance(schedule, EvenSteps),
    )


def at_saved_times(
    stepper: Stepper, saved: PyTree, solver: diffrax.AbstractSolver, schedule: Schedule
) -> PyTree:
    """The states at all but the first of `schedule.ts`, by the solver's own interpolation."""

    def at(t: Time, holder: Int[Array, ""], rows: PyTree) -> PyTree:
        t0, t1 = schedule.times(holder + np.arange(2, dtype=np.int32))
        slopes = (
            {"k": take(rows, slice(1, None))} if isinstance(solver, diffrax.AbstractERK) else {}
        )
        ends = {"y0": take(rows, 0), "y1": stepper.finish(rows)[0]}
        return solver.interpolation_cls(t0=t0, t1=t1, **ends, **slopes).evaluate(t)

    if not stepper.interpolates:
        return saved
    # Times within one step share the slot of the first of them.
    holders = schedule.holders()
    return jax.vmap(at)(schedule.ts[1:], holders, take(saved, first_not_below(holders, holders)))


def _advanced(rows: PyTree, weights: Float[Array, " n"]) -> PyTree:
    """y + Σ weights · k. Written out, since a sum over so short an axis would not be fused."""
    return jax.tree.map(lambda a: a[0] + sum(w * a[s] for s, w in enumerate(weights, 1)), rows)


def stacked_zeros(tree: _T, count: int) -> _T:
    return jax.tree.map(lambda a: jnp.zeros((count, *a.shape), a.dtype), tree)


def entry(stack: _T, n: Int[Array, ""]) -> _T:
    """`take`, for an index that is known to be in range."""
    return jax.tree.map(
        lambda a: jax.lax.dynamic_index_in_dim(a, n, keepdims=False, allow_negative_indices=False),
        stack,
    )


def put(stack: _T, n: Int[Array, ""], tree: _T) -> _T:
    return jax.tree.map(
        lambda a, b: jax.lax.dynamic_update_index_in_dim(a, b, n, 0, allow_negative_indices=False),
        stack,
        tree,
    )
