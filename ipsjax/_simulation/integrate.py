"""One run through diffrax."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._model.attributes import Attributes
from .._model.systems import AbstractSystem, geometry_for, is_stochastic
from .._model.verlet import blank_list
from .._runtime.outcomes import NOT_FINITE, OK, OUT_OF_STEPS, SOLVER_FAILED, STEP_TOO_SMALL
from .._runtime.precision import like
from .brownian import brownian_path
from .listing import keeping_a_list
from .stepping import EvenSteps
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


def integrate(
    system: AbstractSystem, start: Start, settings: Settings, alone: bool = False
) -> Path:
    """Solve one run. Never raises at run time: a failure is told in `status`.

    Only a run that is `alone` keeps a neighbour list: under vmap a search cannot be skipped.
    """
    dtype = start.x.dtype
    # NaN pads short runs; holding the last time instead keeps the solver's times sorted.
    ts = jnp.where(jnp.isnan(start.ts), jnp.nanmax(start.ts), start.ts)
    # diffrax takes 100 `nextafter`s of the last time. Were it a constant, XLA would fold one in
    # each pass, and log an error after 50.
    ts = jax.lax.optimization_barrier(ts)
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
    )
    x = jnp.where(seen, start.x - frame.origin, 0)
    y0: Any = x if start.v is None else (x, jnp.where(seen, start.v, 0) * frame.duration)

    solver, controller, dt0 = settings.solver, settings.stepsize_controller, settings.dt0
    max_steps = settings.max_steps
    if is_stochastic(system):
        solver = solver or diffrax.Heun()
        finest = jnp.diff(ts).min() / SUBSTEPS
        own = None if isinstance(controller, diffrax.ConstantStepSize) else controller
        # The solver must stop at each saved time: see `stepping`.
        if own is None and dt0 is None:
            fractions = np.arange(SUBSTEPS, dtype=ts.dtype)[None] / SUBSTEPS
            grid = ts[:-1, None] + jnp.diff(ts)[:, None] * fractions
            controller = diffrax.StepTo(jnp.append(grid.ravel(), ts[-1]))
            max_steps = max(max_steps, grid.size)
        elif own is None:
            controller = EvenSteps(ts, like(dt0, ts))
        elif isinstance(own, diffrax.AbstractAdaptiveStepSizeController):
            controller = diffrax.ClipStepSizeController(own, step_ts=ts)
        if dt0 is not None:
            finest = jnp.minimum(like(dt0, ts), jnp.diff(ts).min())
        assert start.key is not None
        noise = (ts, jax.lax.stop_gradient(finest), start.key, jax.ShapeDtypeStruct(x.shape, dtype))
        terms = sde_terms(brownian_path(*noise, solver, settings.stepsize_controller))
    else:
        solver = solver or diffrax.Tsit5()
        terms = ode_terms(system, solver)
    if controller is None:
        adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
        controller = _controller(settings, x, span) if adaptive else diffrax.ConstantStepSize()
    if dt0 is None and not isinstance(controller, diffrax.StepTo):
        # diffrax's own first guess has thresholds in absolute units.
        dt0 = jnp.where(span > 0, span, 1) / max(1, len(ts) - 1)

    adjoint = settings.adjoint or diffrax.RecursiveCheckpointAdjoint()
    keeps = alone and system._grid is not None and system._grid.skin > 0
    if keeps and (wrapped := keeping_a_list(solver, adjoint)):
        solver, frame = wrapped, frame._replace(near=blank_list(geometry_for(system, x), x))

    saves = [diffrax.SubSaveAt(ts=ts)]
    if system._grid is not None:
        saves.append(diffrax.SubSaveAt(t1=True))
    solution = diffrax.diffeqsolve(
        terms,
        solver,
        ts[0],
        ts[-1],
        dt0,
        y0,
        frame,
        saveat=diffrax.SaveAt(subs=saves if len(saves) > 1 else saves[0]),
        stepsize_controller=controller,
        adjoint=adjoint,
        max_steps=max_steps,
        throw=False,
    )
    assert solution.ys is not None
    ys, end = solution.ys if len(saves) > 1 else (solution.ys, solution.ys)
    xs, us = (ys, None) if start.v is None else ys
    last = jax.tree.leaves(end)[0][-1] + frame.origin + frame.absent
    outcomes = [
        (solution.result == diffrax.RESULTS.max_steps_reached, OUT_OF_STEPS),
        (solution.result == diffrax.RESULTS.dt_min_reached, STEP_TOO_SMALL),
        (solution.result != diffrax.RESULTS.successful, SOLVER_FAILED),
        (~jnp.isfinite(xs[-1]).all(), NOT_FINITE),
    ]
    status = jnp.select([found for found, _ in outcomes], [code for _, code in outcomes], OK)
    vs = None if us is None else us / frame.duration
    return Path(xs + frame.origin[None], vs, status, last)


def _controller(
    settings: Settings, x: Float[Array, "N d"], span: Float[Array, ""]
) -> diffrax.PIDController:
    rtol, atol = settings.rtol, settings.atol
    if rtol is None:
        rtol = DOUBLE_RTOL if x.dtype == np.float64 else SINGLE_RTOL
    if atol is None:
        spread = jax.lax.stop_gradient(jnp.sqrt(jnp.mean(x**2)))
        atol = like(rtol, x) * jnp.where(spread > 0, spread / 10, 1)
    # Without a floor, a run that blows up would use all its steps before failing.
    floor = span * jnp.finfo(np.float64 if x.dtype == np.float64 else np.float32).eps / 64
    return diffrax.PIDController(like(rtol, x), like(atol, x), dtmin=floor, force_dtmin=False)
