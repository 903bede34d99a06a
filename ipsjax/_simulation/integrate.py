"""One run through diffrax."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jaxtyping import Array, Float, Int

from .._model.neighbours import NeighbourList
from .._model.systems import AbstractSystem, System, geometry_for, is_stochastic, response
from .._model.verlet import blank_list, renewed
from .._runtime.precision import like
from .brownian import StepwiseBrownianPath
from .listing import keeping_a_list

OK, OUT_OF_STEPS, STEP_TOO_SMALL, NOT_FINITE, SOLVER_FAILED = range(5)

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


class Path(NamedTuple):
    """A run. Absent agents, and times that the solver did not reach, hold junk."""

    xs: Float[Array, "*M L N d"]
    vs: Float[Array, "*M L N d"] | None
    status: Int[Array, " *M"]
    last: Float[Array, "*M N d"]


class _Frame(NamedTuple):
    """The solver works in x − origin and v · duration, so that its error control sees
    neither where the agents are nor which units they have."""

    system: AbstractSystem
    absent: Float[Array, "N 1"]
    origin: Float[Array, "1 d"]
    duration: Float[Array, ""]
    near: NeighbourList | None = None

    def state(self, y: Any) -> tuple[Float[Array, "N d"], Float[Array, "N d"] | None]:
        """Positions and velocities, from what the solver holds."""
        x, u = y if self.system.order == 2 else (y, None)
        # Only a field knows the origin, and adding it back costs digits.
        x = x + self.absent if self.system.field is None else x + self.absent + self.origin
        return x, None if u is None else u / self.duration

    def with_list(self, y: Any, old: NeighbourList, share: float) -> "_Frame":
        x, _ = self.state(y)
        return self._replace(near=renewed(geometry_for(self.system, x), x, old, share))


# diffrax traces its vector field a dozen times; under jit all but the first are cached.
@eqx.filter_jit
def _vector_field(t: Any, y: Any, frame: _Frame) -> Any:
    x, v = frame.state(y)
    force, overflow = response(frame.system, t, x, v, frame.near)
    if frame.system._grid is not None:
        # The solver rejects the step, and gives up if no smaller one helps.
        force = jnp.where(overflow, jnp.nan, force)
    return force if v is None else (v, force * frame.duration)


def _thermal_noise(t: Any, x: Array, frame: _Frame) -> lineax.AbstractLinearOperator:
    assert isinstance(frame.system, System)
    codes = np.array(geometry_for(frame.system, x).codes)
    size = jnp.sqrt(2 * like(frame.system.diffusion, x))[codes]
    return lineax.DiagonalLinearOperator(jnp.broadcast_to(size[:, None], x.shape))


def integrate(
    system: AbstractSystem, start: Start, settings: Settings, alone: bool = False
) -> Path:
    """Solve one run. Never raises at run time: a failure is told in `status`.

    Only a run that is `alone` keeps a neighbour list: under vmap a search cannot be skipped.
    """
    dtype = start.x.dtype
    # NaN pads short runs; holding the last time instead keeps the solver's times sorted.
    ts = jnp.where(jnp.isnan(start.ts), jnp.nanmax(start.ts), start.ts)
    seen = ~jnp.isnan(start.x if start.v is None else start.x + start.v).any(-1)[:, None]
    count = jnp.maximum(seen.sum(dtype=dtype), 1)
    origin = jnp.where(seen, start.x, 0).sum(0, keepdims=True) / count
    span = jax.lax.stop_gradient(ts[-1] - ts[0])
    duration = jnp.where(span > 0, span, 1) / max(1, len(ts) - 1) ** 0.5
    frame = _Frame(
        system,
        jnp.where(seen, 0, jnp.nan).astype(dtype),
        jax.lax.stop_gradient(origin),
        like(duration, start.x),
    )
    x = jnp.where(seen, start.x - frame.origin, 0)
    y0: Any = x if start.v is None else (x, jnp.where(seen, start.v, 0) * frame.duration)

    terms: Any = diffrax.ODETerm(_vector_field)
    solver, controller, dt0 = settings.solver, settings.stepsize_controller, settings.dt0
    max_steps = settings.max_steps
    if is_stochastic(system):
        solver = solver or diffrax.Heun()
        finest = span / (SUBSTEPS * (len(ts) - 1)) if dt0 is None else dt0
        if controller is None and dt0 is None:
            fractions = np.arange(SUBSTEPS, dtype=ts.dtype)[None] / SUBSTEPS
            grid = ts[:-1, None] + jnp.diff(ts)[:, None] * fractions
            controller = diffrax.StepTo(jnp.append(grid.ravel(), ts[-1]))
            finest, max_steps = jnp.diff(ts).min() / SUBSTEPS, max(max_steps, grid.size)
        controller = controller or diffrax.ConstantStepSize()
        adaptive = isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)
        assert start.key is not None
        finest, shape = jax.lax.stop_gradient(finest), jax.ShapeDtypeStruct(x.shape, dtype)
        area = getattr(solver, "minimal_levy_area", diffrax.BrownianIncrement)
        brownian: diffrax.AbstractBrownianPath
        if settings.stepsize_controller is None and area is diffrax.BrownianIncrement:
            brownian = StepwiseBrownianPath(ts[0], ts[-1], finest, start.key, shape)
        else:
            tolerance = finest / (64 if adaptive else 2)
            brownian = diffrax.VirtualBrownianTree(ts[0], ts[-1], tolerance, shape, start.key, area)
        terms = diffrax.MultiTerm(terms, diffrax.ControlTerm(_thermal_noise, brownian))
    solver = solver or diffrax.Tsit5()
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
        rtol = 1e-7 if x.dtype == np.float64 else 1e-5
    if atol is None:
        spread = jax.lax.stop_gradient(jnp.sqrt(jnp.mean(x**2)))
        atol = like(rtol, x) * jnp.where(spread > 0, spread / 10, 1)
    # Without a floor, a run that blows up would use all its steps before failing.
    floor = span * jnp.finfo(np.float64 if x.dtype == np.float64 else np.float32).eps / 64
    return diffrax.PIDController(like(rtol, x), like(atol, x), dtmin=floor, force_dtmin=False)
