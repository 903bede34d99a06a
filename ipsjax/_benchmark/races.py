"""The work that is timed. Each peer is the plain JAX that a user would write for that one case."""

import functools
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._learning.equations import normal_equations
from .._model.bases.bspline import BSpline
from .._model.systems import System
from .._model.trajectories import Trajectories
from .._simulation.simulate import simulate

Parameters = Float[Array, " 2"] | tuple[float, float]
Positions = Float[Array, "M N 2"]

# A crowd of this size gets a cut-off of 1, in a square that gives each agent about 8 neighbours.
CROWD, _SIDE = 1000, 20.0
_SKIN = 0.5
_RK4_STEPS = 20
_EULER_STEPS = 200


class Race(NamedTuple):
    work: str
    beside: str
    ours: Callable[..., PyTree]
    """It is compiled whole."""
    theirs: Callable[..., PyTree]
    arguments: tuple[PyTree, ...]
    is_eager: bool = False
    """Whether `theirs` is called as it is."""
    is_random: bool = False
    """Whether the two sides draw different noise, so that their results cannot be compared."""


class RK4(diffrax.AbstractERK):
    """The classical Runge-Kutta method."""

    tableau: ClassVar = diffrax.ButcherTableau(
        a_lower=(np.array([0.5]), np.array([0, 0.5]), np.array([0, 0, 1.0])),
        b_sol=np.array([1, 2, 2, 1]) / 6,
        b_error=np.zeros(4),
        c=np.array([0.5, 0.5, 1.0]),
    )
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms: PyTree) -> int:
        return 4


def _starts(runs: int, agents: int) -> Positions:
    rng, shape = np.random.default_rng(0), (runs, agents, 2)
    return jnp.asarray(rng.uniform(0, _SIDE, shape) if agents == CROWD else rng.normal(size=shape))


def _long_range(p: Parameters, r: Array) -> Array:
    return 1 - p[0] * jnp.exp(-r / p[1])


def _short_range(p: Parameters, r: Array) -> Array:
    return -0.1 * p[0] * jnp.maximum(1 - r * r, 0) ** 3 * jnp.exp(-r / p[1])


def _system(p: Parameters, x0: Positions) -> System:
    if x0.shape[1] != CROWD:
        return System([[functools.partial(_long_range, p)]])
    crowd = System([[functools.partial(_short_range, p)]], cutoff=1.0, normalize=False)
    return crowd.with_neighbours(np.asarray(x0)[0], skin=_SKIN)


def _plain_velocities(x0: Positions) -> Callable[[Parameters, Array], Array]:
    """A crowd gets one padded list of neighbours, which no agent outruns here."""
    start = np.asarray(x0[0])
    distances = np.linalg.norm(start[:, None] - start, axis=-1)
    nearest = distances.argsort(1)[:, 1 : np.sum(distances < 1 + _SKIN, 1).max()]

    def of_listed(p: Parameters, x: Float[Array, "N 2"]) -> Float[Array, "N 2"]:
        offsets = x[nearest] - x[:, None]
        r = jnp.sqrt(jnp.sum(offsets**2, -1))
        return jnp.sum(_short_range(p, r)[..., None] * offsets, 1)

    def of_all(p: Parameters, x: Float[Array, "N 2"]) -> Float[Array, "N 2"]:
        offsets = x[None] - x[:, None]
        r = jnp.sqrt(jnp.sum(offsets**2, -1) + jnp.eye(len(x)))
        return jnp.mean(_long_range(p, r)[..., None] * offsets, 1)

    return jax.vmap(of_listed if len(start) == CROWD else of_all, (None, 0))


def gradient(runs: int, agents: int) -> Race:
    x0, h = _starts(runs, agents), 1 / _RK4_STEPS
    velocities = _plain_velocities(x0)

    def ours(p: Parameters) -> Float[Array, ""]:
        paths = simulate(
            _system(p, x0),
            x0,
            [0.0, 1.0],
            solver=RK4(),
            dt0=h,
            stepsize_controller=diffrax.ConstantStepSize(),
            max_steps=_RK4_STEPS + 1,
        )
        return jnp.mean((paths.xs[:, -1] - x0) ** 2)

    def theirs(p: Parameters) -> Float[Array, ""]:
        def step(x: Positions, _: None) -> tuple[Positions, None]:
            a = velocities(p, x)
            b = velocities(p, x + h / 2 * a)
            c = velocities(p, x + h / 2 * b)
            d = velocities(p, x + h * c)
            return x + h / 6 * (a + 2 * b + 2 * c + d), None

        end, _ = jax.lax.scan(jax.checkpoint(step), x0, None, _RK4_STEPS)
        return jnp.mean((end - x0) ** 2)

    work = f"Gradient through `simulate`: {runs} × {agents:,} agents"
    arguments = (jnp.array([3.0, 1.0]),)
    return Race(work, "A checkpointed `scan`", jax.grad(ours), jax.grad(theirs), arguments)


def thermal_gradient(runs: int, agents: int) -> Race:
    side, diffusion, h, key = 4.0, 0.5, 0.01, jax.random.key(0)
    x0 = jax.random.uniform(key, (runs, agents, 2), maxval=side)
    saves = 10

    def kernel(p: Parameters, square: Array) -> Array:
        return -p[0] * jnp.exp(-square / p[1] ** 2)

    def structure_factor(xs: Float[Array, "*S N 2"]) -> Float[Array, ""]:
        """At the box's longest wave."""
        phases = 2 * np.pi / side * xs
        return jnp.mean(jnp.cos(phases).sum(-2) ** 2 + jnp.sin(phases).sum(-2) ** 2) / agents

    def ours(p: Parameters, key: Array) -> Float[Array, ""]:
        kernels = [[lambda r: kernel(p, r * r)]]
        system = System(kernels, box=[side, side], normalize=False, diffusion=diffusion)
        ts = jnp.linspace(0, _EULER_STEPS * h, saves + 1)
        paths = simulate(system, x0, ts, key=key, dt0=h, solver=diffrax.Euler())
        return structure_factor(paths.xs[:, 1:])

    def theirs(p: Parameters, key: Array) -> Float[Array, ""]:
        def step(x: Positions, kick: Positions) -> tuple[Positions, Positions]:
            offsets = x[:, None] - x[:, :, None]
            offsets -= side * jnp.round(offsets / side)
            force = jnp.sum(kernel(p, jnp.sum(offsets**2, -1))[..., None] * offsets, 2)
            x += h * force + (2 * diffusion * h) ** 0.5 * kick
            return x, x

        every = _EULER_STEPS // saves
        kicks = jax.random.normal(key, (_EULER_STEPS, *x0.shape))
        return structure_factor(jax.lax.scan(step, x0, kicks)[1][every - 1 :: every])

    work = f"Gradient under thermal noise: {runs} × {agents} agents"
    beside, arguments = "An Euler-Maruyama `scan`", (jnp.array([3.0, 0.5]), key)
    return Race(work, beside, jax.grad(ours), jax.grad(theirs), arguments, is_random=True)


def compiled_calls(runs: int, agents: int) -> Iterator[Race]:
    x0 = _starts(runs, agents)
    # Plain numbers, so that on a CPU the eager call can take Numba's shortcut.
    system, ts = _system((3.0, 1.0), x0), np.linspace(0, 1, 11)

    def paths(x0: Positions) -> Trajectories:
        return simulate(system, x0, ts)

    def equations(data: Trajectories) -> Array:
        basis = BSpline(3, 32, system.cutoff or 8.0)
        room = system.cutoff and 32
        options = {"cutoff": system.cutoff, "max_neighbours": room, "normalize": system.normalize}
        return normal_equations(data, basis, **options).vector()  # type: ignore[arg-type]

    size, beside = f"{runs} × {agents:,} agents", "The eager call"
    yield Race(f"`jit(simulate)`: {size}", beside, paths, paths, (x0,), is_eager=True)
    work = f"`jit(normal_equations)`: {size}"
    yield Race(work, beside, equations, equations, (paths(x0),), is_eager=True)


def every_race() -> Iterator[Race]:
    yield from (gradient(runs, agents) for runs, agents in [(16, 10), (2, 100), (1, CROWD)])
    yield thermal_gradient(8, 12)
    for runs, agents in [(256, 10), (8, 100), (1, CROWD)]:
        yield from compiled_calls(runs, agents)
