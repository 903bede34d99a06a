"""One run: through diffrax's loop, or a plainer one if its steps are known beforehand."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._model.attributes import Attributes
from .._model.systems import AbstractSystem, geometry_for, is_stochastic
from .._model.verlet import blank_list
from .._runtime.batching import take
from .._runtime.modules import with_fields
from .._runtime.outcomes import NOT_FINITE, OK, OUT_OF_STEPS, SOLVER_FAILED, STEP_TOO_SMALL
from .._runtime.precision import like
from .brownian import brownian_path
from .discrete_adjoint import Solved, solve_reversibly
from .listing import keeping_a_list
from .runge_kutta import Stepper, at_saved_times, make_stepper, solve, tableau_of
from .stepping import ConstantSteps, EvenSteps, Schedule, Scheduled
from .terms import SolverFrame, ode_terms, sde_terms

DOUBLE_RTOL, SINGLE_RTOL = 1e-7, 1e-5
# Steps between two saved times when a stochastic run is given no `dt0`.
SUBSTEPS = 10


class Settings(eqx.Module):
    """How to integrate. `None` picks a default that does not depend on units."""

    rtol: Any = None
    atol: Any = None
    solver: diffrax.AbstractSolver | None = None
    stepsize_controller: diffrax.AbstractStepSizeController | None = None
    adjoint: diffrax.AbstractAdjoint | None = None
    dt0: Any = None
    max_steps: int = 2**14
    version: Hashable = eqx.field(static=True, default=None)
    """The law's `cache_key`."""
    same_times: bool = eqx.field(static=True, default=False)
    """Whether all runs have the same times, so that their steps are planned once."""


class Start(NamedTuple):
    ts: Float[Array, "*M L"]
    x: Float[Array, "*M N d"]
    v: Float[Array, "*M N d"] | None = None
    key: Array | None = None
    attributes: Attributes | None = None
    """Each of shape (*M, 1, N), or (*M, L, N) if it changes in time."""


class Path(NamedTuple):
    """A run. Absent agents, and times that the solver did not reach, hold junk."""

    xs: Float[Array, "*M L N d"]
    vs: Float[Array, "*M L N d"] | None
    status: Int[Array, " *M"]
    last: Float[Array, "*M N d"]


class Rates(NamedTuple):
    """The law's rates along a run. They may be infinite even where the solver did not fail."""

    values: Float[Array, "*M L N d"]
    status: Int[Array, " *M"]


def integrate(system: AbstractSystem, start: Start, settings: Settings) -> Path:
    """Solve one run. Never raises at run time: a failure is told in `status`."""
    dtype = start.x.dtype
    ts = _unpadded(start.ts)
    seen = ~jnp.isnan(start.x if start.v is None else start.x + start.v).any(-1)[:, None]
    count = jnp.maximum(seen.sum(dtype=dtype), 1)
    origin = jnp.where(seen, start.x, 0).sum(0, keepdims=True) / count
    span = jax.lax.stop_gradient(ts[-1] - ts[0])
    duration = jnp.where(span > 0, span, 1) / max(1, len(ts) - 1) ** 0.5
    frame = SolverFrame(
        system,
        jnp.where(seen, 0, jnp.nan).astype(dtype),
        jax.lax.stop_gradient(origin),
        like(duration, start.x),
        ts,
        start.attributes or {},
        settings.version,
    )
    x = jnp.where(seen, start.x - frame.origin, 0)
    y0: Any = x if start.v is None else (x, jnp.where(seen, start.v, 0) * frame.duration)

    solver = _solver(system, settings)
    schedule = _schedule(system, ts, settings)
    if is_stochastic(system):
        assert start.key is not None
        shape = jax.ShapeDtypeStruct(x.shape, dtype)
        noise = ts, _shortest_step(ts, settings), start.key, shape
        terms = sde_terms(brownian_path(*noise, solver, settings.stepsize_controller))
    else:
        terms = ode_terms(system, solver)
    max_steps = settings.max_steps
    if isinstance(schedule, EvenSteps) and settings.dt0 is None:
        max_steps = SUBSTEPS * (len(ts) - 1)

    loop = _plain_loop(solver, settings.adjoint)
    if schedule is not None and loop is not None and len(ts) > 1:
        stepper = make_stepper(terms, solver, schedule, y0, _with_blank_list(frame, x), max_steps)
        saved, end = loop(stepper, y0)
        later = at_saved_times(stepper, saved, solver, schedule)
        ys = jax.tree.map(lambda y, ys: jnp.concatenate([y[None], ys]), y0, later)
        status = jnp.where(schedule.count() > max_steps, OUT_OF_STEPS, OK)
    else:
        controller = _controller(system, schedule, settings, x, ts)
        settings = with_fields(settings, stepsize_controller=controller, max_steps=max_steps)
        ys, end, status = _through_diffrax(terms, solver, settings, y0, frame)
    xs, us = (ys, None) if start.v is None else ys
    status = jnp.where((status == OK) & ~jnp.isfinite(xs[-1]).all(), NOT_FINITE, status)
    vs = None if us is None else us / frame.duration
    last = jax.tree.leaves(end)[0] + frame.origin + frame.absent
    return Path(xs + frame.origin[None], vs, status, last)


def _unpadded(ts: Float[Array, " L"]) -> Float[Array, " L"]:
    """NaN pads short runs; holding the last time instead keeps the solver's times sorted."""
    return jnp.where(jnp.isnan(ts), jnp.nanmax(ts), ts)


def _solver(system: AbstractSystem, settings: Settings) -> diffrax.AbstractSolver:
    return settings.solver or (diffrax.Heun() if is_stochastic(system) else diffrax.Tsit5())


def _first_step(ts: Float[Array, " L"], settings: Settings) -> Float[Array, ""]:
    """`dt0`, or the mean interval: diffrax's own guess has thresholds in absolute units."""
    if settings.dt0 is not None:
        return like(settings.dt0, ts)
    span = jax.lax.stop_gradient(ts[-1] - ts[0])
    return jnp.where(span > 0, span, 1) / max(1, len(ts) - 1)


def _shortest_step(ts: Float[Array, " L"], settings: Settings) -> Float[Array, ""]:
    """Of a stochastic run."""
    interval = jax.lax.stop_gradient(jnp.diff(ts).min())
    if settings.dt0 is None:
        return interval / SUBSTEPS
    return jnp.minimum(jax.lax.stop_gradient(like(settings.dt0, ts)), interval)


def _schedule(
    system: AbstractSystem, ts: Float[Array, " L"], settings: Settings
) -> Schedule | None:
    """The steps, unless they are chosen along the way or by a controller of the user's."""
    controller = settings.stepsize_controller
    if not isinstance(controller, diffrax.ConstantStepSize | None):
        return None
    if is_stochastic(system) and settings.dt0 is None:
        return EvenSteps(ts, jnp.full(len(ts) - 1, SUBSTEPS, ts.dtype))
    if is_stochastic(system):
        return EvenSteps.no_longer_than(like(settings.dt0, ts), ts)
    if controller is not None and type(controller) is not diffrax.ConstantStepSize:
        return None
    adapts = isinstance(_solver(system, settings), diffrax.AbstractAdaptiveSolver)
    return None if adapts and controller is None else ConstantSteps(ts, _first_step(ts, settings))


def _plain_loop(
    solver: diffrax.AbstractSolver, adjoint: diffrax.AbstractAdjoint | None
) -> Callable[[Stepper, PyTree], Solved] | None:
    """The one that has the derivatives of `adjoint`, if there is one for this solver."""
    if tableau_of(solver) is None:
        return None
    if adjoint in (None, diffrax.RecursiveCheckpointAdjoint()):
        return solve_reversibly
    return solve if adjoint == diffrax.ForwardMode() else None


def _with_blank_list(frame: SolverFrame, x: Float[Array, "N d"]) -> SolverFrame:
    """If the law's neighbour lists have a skin, so that they can be kept."""
    grid = frame.system._grid
    if grid is None or not grid.skin:
        return frame
    return frame._replace(near=blank_list(geometry_for(frame.system, x), x))


def _through_diffrax(
    terms: PyTree,
    solver: diffrax.AbstractSolver,
    settings: Settings,
    y0: PyTree,
    frame: SolverFrame,
) -> tuple[PyTree, PyTree, Int[Array, ""]]:
    """The saved states, the last one reached, and the outcome."""
    adjoint = settings.adjoint or diffrax.RecursiveCheckpointAdjoint()
    searches = frame.system._grid is not None
    if searches and (wrapped := keeping_a_list(solver, adjoint)):
        frame = _with_blank_list(frame, jax.tree.leaves(y0)[0])
        solver = solver if frame.near is None else wrapped
    # diffrax takes 100 `nextafter`s of the last time. Were it a constant, XLA would fold one in
    # each pass, and log an error after 50.
    ts = jax.lax.optimization_barrier(frame.ts)
    is_listed = isinstance(settings.stepsize_controller, diffrax.StepTo) and settings.dt0 is None
    # The last state reached tells whether a neighbour list was about to overflow.
    saves = [diffrax.SubSaveAt(ts=ts), *[diffrax.SubSaveAt(t1=True)] * searches]
    solution = diffrax.diffeqsolve(
        terms,
        solver,
        ts[0],
        ts[-1],
        None if is_listed else _first_step(ts, settings),
        y0,
        frame,
        saveat=diffrax.SaveAt(subs=saves if searches else saves[0]),
        stepsize_controller=settings.stepsize_controller,
        adjoint=adjoint,
        max_steps=settings.max_steps,
        throw=False,
    )
    assert solution.ys is not None
    ys, end = solution.ys if searches else (solution.ys, solution.ys)
    outcomes = [
        (solution.result == diffrax.RESULTS.max_steps_reached, OUT_OF_STEPS),
        (solution.result == diffrax.RESULTS.dt_min_reached, STEP_TOO_SMALL),
        (solution.result != diffrax.RESULTS.successful, SOLVER_FAILED),
    ]
    status = jnp.select([found for found, _ in outcomes], [code for _, code in outcomes], OK)
    return ys, take(end, -1), status


def _controller(
    system: AbstractSystem,
    schedule: Schedule | None,
    settings: Settings,
    x: Float[Array, "N d"],
    ts: Float[Array, " L"],
) -> diffrax.AbstractStepSizeController:
    given = settings.stepsize_controller
    if isinstance(schedule, EvenSteps):
        return Scheduled(schedule)
    if is_stochastic(system) and isinstance(given, diffrax.AbstractAdaptiveStepSizeController):
        # It must stop at each saved time, as `EvenSteps` do.
        return diffrax.ClipStepSizeController(given, step_ts=ts)
    if given is not None or schedule is not None:
        return given or diffrax.ConstantStepSize()
    span = jax.lax.stop_gradient(ts[-1] - ts[0])
    rtol, atol = settings.rtol, settings.atol
    if rtol is None:
        rtol = DOUBLE_RTOL if x.dtype == np.float64 else SINGLE_RTOL
    if atol is None:
        spread = jax.lax.stop_gradient(jnp.sqrt(jnp.mean(x**2)))
        atol = like(rtol, x) * jnp.where(spread > 0, spread / 10, 1)
    # Without a floor, a run that blows up would use all its steps before failing.
    floor = span * jnp.finfo(np.float64 if x.dtype == np.float64 else np.float32).eps / 64
    return diffrax.PIDController(like(rtol, x), like(atol, x), dtmin=floor, force_dtmin=False)
