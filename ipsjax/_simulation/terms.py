"""A system's equations, in the form that a diffrax solver takes."""

from collections.abc import Hashable
from typing import Any, NamedTuple, get_origin

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._model.attributes import Attributes, at_time
from .._model.frame import Snapshot
from .._model.neighbours import NeighbourList
from .._model.responses import own_rates, response
from .._model.systems import (
    AbstractSystem,
    geometry_for,
    has_own_call,
    reads,
)
from .._model.verlet import renewed
from .._runtime.precision import like


class SolverFrame(NamedTuple):
    """The solver works in x − origin and v · duration, so that its error control sees
    neither where the agents are nor which units they have."""

    system: AbstractSystem
    absent: Float[Array, "N 1"]
    origin: Float[Array, "1 d"]
    duration: Float[Array, ""]
    ts: Float[Array, " L"]
    attributes: Attributes
    """Each of shape (1, N), or (L, N) at the times `ts`."""
    version: Hashable
    """A `cache_key`, so that diffrax does not reuse the trace of a law that has changed."""
    near: NeighbourList | None = None
    renews: bool = True
    """Whether the vector field must check that `near` is still good."""

    def state(self, y: PyTree) -> tuple[Float[Array, "N d"], Float[Array, "N d"] | None]:
        """Positions and velocities, from what the solver holds."""
        x, u = y if self.system.order == 2 else (y, None)
        # Adding the origin back costs digits, so only a law that reads positions gets it.
        x = x + self.absent + self.origin if reads(self.system, "position") else x + self.absent
        return x, None if u is None else u / self.duration

    def with_list(self, y: PyTree, old: NeighbourList, share: float = 1.0) -> "SolverFrame":
        x, _ = self.state(y)
        return self._replace(near=renewed(geometry_for(self.system, x), x, old, share))


# diffrax traces its vector field a dozen times; under jit all but the first are cached.
@eqx.filter_jit
def _vector_field(t: Any, y: PyTree, frame: SolverFrame) -> PyTree:
    x, v = frame.state(y)
    attributes = {name: at_time(a, frame.ts, t) for name, a in frame.attributes.items()}
    snapshot = Snapshot(t, x, v, attributes)
    if v is not None and has_own_call(frame.system):
        v, force = own_rates(frame.system, snapshot)
        return v, force * frame.duration
    if frame.near is not None and frame.renews:
        frame = frame.with_list(y, frame.near)
    force, overflow = response(frame.system, snapshot, frame.near)
    if frame.system._grid is not None:
        # The solver rejects the step, and gives up if no smaller one helps.
        force = jnp.where(overflow, jnp.nan, force)
    return force if v is None else (v, force * frame.duration)


def _thermal_noise(t: Any, y: PyTree, frame: SolverFrame) -> lineax.AbstractLinearOperator:
    x, v = frame.state(y)
    codes = np.array(geometry_for(frame.system, x).codes)
    size = jnp.sqrt(2 * like(frame.system.diffusion, x))[codes, None]  # type: ignore[attr-defined]
    if v is None:
        return lineax.DiagonalLinearOperator(jnp.broadcast_to(size, x.shape))
    shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return lineax.FunctionLinearOperator(lambda w: (0 * w, size * frame.duration * w), shape)


def _no_motion(t: Any, y: PyTree, frame: SolverFrame) -> PyTree:
    return jax.tree.map(jnp.zeros_like, y)


def _coasting(t: Any, u: Array, frame: SolverFrame) -> Array:
    return u / frame.duration


def _kick(t: Any, x: Array, frame: SolverFrame) -> Array:
    return _vector_field(t, (x, jnp.zeros_like(x)), frame)[1]


def ode_terms(system: AbstractSystem, solver: diffrax.AbstractSolver) -> PyTree:
    """One term, or two for a symplectic or an implicit-explicit solver."""
    whole: Any = diffrax.ODETerm(_vector_field)
    inner = unwrapped(solver)
    if isinstance(solver.term_structure, tuple):
        # A kick is not told the velocity.
        if system.order == 1 or reads(system, "velocity"):
            raise ValueError(
                f"`solver` {type(inner).__name__} is symplectic: it needs a SecondOrderSystem "
                "with no alignment or propulsion, nor any other force that may read the "
                "velocity. Leave `solver` out."
            )
        return diffrax.ODETerm(_coasting), diffrax.ODETerm(_kick)
    if get_origin(solver.term_structure) is not diffrax.MultiTerm:
        return whole
    if not isinstance(inner, diffrax.AbstractRungeKutta):
        raise ValueError(
            f"`solver` {type(inner).__name__} is for stochastic equations, and `system` has "
            "no `diffusion`. Leave `solver` out."
        )
    # Any part of the forces may be the stiff one, so all are taken implicitly.
    return diffrax.MultiTerm(diffrax.ODETerm(_no_motion), whole)


def sde_terms(brownian: diffrax.AbstractBrownianPath) -> PyTree:
    noise: Any = diffrax.ControlTerm(_thermal_noise, brownian)
    return diffrax.MultiTerm(diffrax.ODETerm(_vector_field), noise)


def unwrapped(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    wraps = isinstance(solver, diffrax.AbstractWrappedSolver)
    return unwrapped(solver.solver) if wraps else solver  # type: ignore[attr-defined]
