"""Batches of runs."""

from collections.abc import Mapping, Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._model.attributes import attributes_of_runs
from .._model.geometry import Geometry, with_enough_room
from .._model.systems import (
    AbstractSystem,
    Law,
    acting_terms,
    as_system,
    attributes_of,
    attributes_read,
    geometry_for,
    has_own_call,
    is_stochastic,
)
from .._model.terms.base import AbstractPairTerm
from .._model.trajectories import Trajectories
from .._runtime import checks
from .._runtime.batching import ceil_div
from .._runtime.devices import Devices, make_mesh, sharding_by_run
from .._runtime.dispatch import has_shortcut
from .._runtime.meshes import on_any_mesh
from .._runtime.modules import with_fields
from .._runtime.plans import current_plan
from .._runtime.precision import AnyArray, as_float, in_double, is_eager, is_numpy_double, is_traced
from .._runtime.transfers import where_it_is
from .integrate import OK, Path, Rates, Settings, Start
from .slabs import in_slabs

_FAILURES = (
    "",
    "it ran out of steps. Raise `max_steps`, loosen `rtol`, or pass an implicit solver "
    "such as `diffrax.Kvaerno5()` if the system is stiff",
    "the step size fell to nothing. The system may blow up, a kernel may be singular or "
    "NaN at a distance reached, or a neighbour list may have overflowed",
    "the solution is not finite. Check the kernels at small and large r, or lower `dt0`",
    "the solver reported an error. Try another `solver` or tolerance",
)

# A run stops just before its list overflows, so a list within this factor of full is blamed.
_NEARLY_FULL = 1.3
# Each is a string held by the compiled program.
_MOST_MESSAGES = 4096


class SimulationError(RuntimeError):
    """The solver failed. `runs` lists the runs in which it did."""

    def __init__(self, message: str, runs: tuple[int, ...] = ()) -> None:
        super().__init__(message)
        self.runs = runs


@on_any_mesh
def simulate(
    system: Law,
    x0: Float[ArrayLike, "*M N d"] | tuple[Float[ArrayLike, "*M N d"], Float[ArrayLike, "*M N d"]],
    ts: Float[ArrayLike, "*M L"] | Sequence[float],
    *,
    v0: Float[ArrayLike, "*M N d"] | None = None,
    key: Array | None = None,
    attributes: Mapping[str, ArrayLike] | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: diffrax.AbstractSolver | None = None,
    stepsize_controller: diffrax.AbstractStepSizeController | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    dt0: float | None = None,
    max_steps: int = 2**14,
    batch_size: int | None = None,
    devices: Devices = None,
    throw: bool = True,
) -> Trajectories:
    """Solve the system's equations from each start, and save the state at `ts`.

    Differentiable in the kernels and the starts. It computes in the dtype of `x0`;
    NumPy float64 starts are solved in float64 even with x64 off.

    ```python
    springs = ips.System([[lambda r: 1.0]])
    paths = ips.simulate(springs, np.array([[-1.0], [1.0]]), [0, 1, 2])
    assert paths.xs.shape == (1, 3, 2, 1)  # runs, times, agents, dimensions
    assert np.allclose(paths.xs[0, :, 1, 0], np.exp(-paths.ts))
    ```

    Args:
        system: The law.
        x0: Positions at `ts[0]`, of shape (M, N, d) or (N, d). An agent that is NaN is
            absent. A second-order system also takes a pair `(x0, v0)`.
        ts: Times, of shape (L,) or (M, L).
        v0: Starting velocities of a second-order system. The default is rest.
        key: Seeds a stochastic system.
        attributes: In place of the system's own, shaped as in `Trajectories`. One that
            changes in time is interpolated between the times `ts`.
        rtol: Relative tolerance: 1e-7 in float64 and 1e-5 in float32.
        atol: Absolute tolerance: `rtol` times a tenth of the start's spread.
        solver: Any diffrax solver: `Tsit5`, or `Heun` for a stochastic system.
        stepsize_controller: Replaces the controller built from `rtol` and `atol`.
        adjoint: Any diffrax adjoint.
        dt0: The first step, or the fixed one. A stochastic run takes ten steps between
            saved times unless this is given; its steps are then shortened to land on them.
        max_steps: The most steps that a run may take.
        batch_size: Runs that advance in lockstep. The default suits the back end.
        devices: Shard the runs over `"all"` devices, a number of them, or a list.
        throw: If `False`, a run that fails comes back as NaN instead of raising.

    Returns:
        Trajectories with a run axis: `xs`, exact `vs`, and `accs` at second order. A
        stochastic path has no rate, so its `vs`, or at second order its `accs`, is `None`.
        Positions in a periodic box are not wrapped.

    Raises:
        SimulationError: If the solver fails. Under a transform the same message comes
            as an equinox run-time error.
    """
    system = as_system("system", system)
    for name, value in (("rtol", rtol), ("atol", atol), ("dt0", dt0)):
        if value is not None and not is_traced(value):
            checks.positive(name, value, or_zero=name != "dt0")
    if batch_size is not None:
        checks.whole_number("batch_size", batch_size)
    # As arrays, so that another tolerance does not compile again.
    numbers = jax.tree.map(as_float, (rtol, atol, dt0))
    # Outside a transform nothing is differentiated, and a plain loop is quicker to trace.
    # diffrax cannot run a wrapped solver in one.
    if adjoint is None and is_eager() and not isinstance(solver, diffrax.AbstractWrappedSolver):
        adjoint = diffrax.ForwardMode()
    settings = Settings(
        rtol=numbers[0],
        atol=numbers[1],
        solver=solver,
        stepsize_controller=stepsize_controller,
        adjoint=adjoint,
        dt0=numbers[2],
        max_steps=checks.whole_number("max_steps", max_steps),
    )
    if system.order == 2 and isinstance(x0, tuple) and len(x0) == 2 and v0 is None:
        x0, v0 = x0
    run = in_double(_simulate) if is_numpy_double(x0) else _simulate
    given = sharding_by_run(x0) if devices is None and is_eager() else None
    mesh = make_mesh(devices if given is None else list(given.mesh.devices.flat))
    paths = run(system, x0, v0, ts, key, attributes, settings, batch_size, mesh, throw)
    if given is None:
        return paths
    xs, vs, accs = jax.device_put((paths.xs, paths.vs, paths.accs), given)
    return with_fields(paths, xs=xs, vs=vs, accs=accs)


def _simulate(
    system: AbstractSystem,
    x0: Any,
    v0: Any,
    given_ts: Any,
    key: Array | None,
    attributes: Mapping[str, ArrayLike] | None,
    settings: Settings,
    batch_size: int | None,
    mesh: Mesh | None,
    throw: bool,
) -> Trajectories:
    start, ts = _checked_start(system, x0, v0, given_ts, key)
    settings = with_fields(settings, same_times=ts.ndim == 1)
    geometry = geometry_for(system, start.x, "x0")
    runs, length, agents = *start.ts.shape, start.x.shape[1]
    carried = attributes_of(system, agents, attributes_of_runs(attributes, runs, length, agents))
    start = start._replace(attributes=attributes_read(system, carried, start.x[:, None]))
    searches = system.cutoff is not None and not has_own_call(system)
    if geometry.grid is None and searches and not is_traced(start.x):
        geometry = geometry_for(system.with_neighbours(start.x), start.x)
    path, rates = solve_runs(system, geometry, start, settings, batch_size, mesh)
    xs, vs, accs = path.xs, path.vs, rates and rates.values
    if throw and is_traced(path.status):
        # Checked apart, so that a program that does not use the rates never computes them.
        xs, vs = _error_if_failed((xs, vs), path.status)
        accs = rates and _error_if_failed(accs, rates.status)
    elif throw:
        _raise_if_failed(np.asarray((rates or path).status))
    if system.order == 1:
        vs, accs = accs, None
    return Trajectories(
        ts,
        xs,
        vs=vs,
        accs=accs,
        types=system._types,
        box=system.box,
        type_names=[str(k) for k in range(len(system.kernels))],
        attributes=carried,
    )


@has_shortcut
def solve_runs(
    system: AbstractSystem,
    geometry: Geometry,
    start: Start,
    settings: Settings,
    batch_size: int | None,
    mesh: Mesh | None,
) -> tuple[Path, Rates | None]:
    """With longer neighbour lists, for as long as they overflow."""
    runs = len(start.x)

    def attempt(geometry: Geometry) -> tuple[tuple[Path, Rates | None], bool]:
        searching = with_fields(system, _grid=geometry.grid)
        size = min(batch_size, runs) if batch_size else lockstep_size(geometry, runs)
        path, rates = in_slabs(searching, start, settings, size, mesh)
        status = (rates or path).status
        return (path, rates), not is_traced(status) and _overflowed(geometry, path.last, status)

    return with_enough_room(attempt, geometry)


def lockstep_size(geometry: Geometry, runs: int) -> int:
    """Runs in one vmap. Each waits for the slowest, which only an accelerator can afford."""
    return min(runs, geometry.frames_at_once(), current_plan().lockstep or runs)


def _overflowed(geometry: Geometry, last: Float[Array, "M N d"], status: Int[Array, " M"]) -> bool:
    """Whether a failed run stopped where its neighbour list was about full."""
    if geometry.grid is None or not (failed := np.asarray(status) != OK).any():
        return False
    last = np.asarray(last)[failed]
    if np.isinf(last).any():
        return False
    # A fixed-step solver carries an overflow's NaN to the end.
    if np.isnan(last).all((1, 2)).any():
        return True
    needed = geometry.with_grid(last, _NEARLY_FULL, geometry.grid.skin).grid
    have = geometry.grid.per_cell + geometry.grid.per_agent
    return needed is None or bool(np.any(np.greater(needed.per_cell + needed.per_agent, have)))


def _message(run: str, code: int) -> str:
    return f"The simulation failed in {run}: {_FAILURES[code]}."


def _raise_if_failed(status: Int[np.ndarray, " M"]) -> None:
    if (failed := np.flatnonzero(status)).size:
        others = f" (and {failed.size - 1} more)" if failed.size > 1 else ""
        text = _message(f"run {failed[0]}{others}", status[failed[0]])
        raise SimulationError(text, tuple(failed.tolist()))


def _error_if_failed(values: PyTree, status: Int[Array, " M"]) -> PyTree:
    # A traced error picks among fixed messages, so very many runs share one.
    group = ceil_div(len(status), _MOST_MESSAGES)
    names = [
        f"run {m}" if group == 1 else f"one of runs {m} to {m + group - 1}"
        for m in range(0, len(status), group)
    ]
    first = jnp.argmax(status != OK).astype(status.dtype)
    wrong = status[first] != OK
    # On one number, since all that passes through the check is gathered on one device.
    wrong = eqx.branched_error_if(
        wrong,
        wrong,
        jnp.where(wrong, first // group * len(_FAILURES) + status[first], 0),
        [_message(name, code) for name in names for code in range(len(_FAILURES))],
    )
    return jax.tree.map(lambda a: jnp.where(wrong, jnp.nan, a), values)


def _has_no_agent(x0: Float[AnyArray, "M N d"]) -> Bool[np.ndarray, " M"]:
    x0 = where_it_is(x0)
    with jax.ensure_compile_time_eval():
        return np.asarray((x0 != x0).any(-1).all(-1))


def _checked_start(
    system: AbstractSystem, x0: Any, v0: Any, ts: Any, key: Array | None
) -> tuple[Start, Any]:
    x0, ts = checks.float_array("x0", x0), checks.float_array("ts", ts)
    if x0.ndim not in (2, 3) or 0 in x0.shape:
        raise ValueError(
            "`x0` must have shape (runs, agents, dimensions) or (agents, dimensions), "
            f"got {x0.shape}."
        )
    only_pairs = all(isinstance(term, AbstractPairTerm) for term in acting_terms(system))
    if x0.shape[-2] < 2 and only_pairs and not (is_stochastic(system) or has_own_call(system)):
        raise ValueError(f"`x0` must have at least 2 agents, got shape {x0.shape}.")
    dtype = jax.dtypes.canonicalize_dtype(x0.dtype)
    dtype = dtype if dtype == np.float64 else np.dtype(np.float32)
    if system.order == 2:
        v0 = np.zeros(x0.shape) if v0 is None else checks.float_array("v0", v0)
        if v0.shape != x0.shape:
            raise ValueError(f"`v0` must have the shape of `x0`, {x0.shape}, got {v0.shape}.")
    elif v0 is not None:
        raise ValueError("`v0` is for a SecondOrderSystem, got a first-order System.")
    x0, v0 = jax.tree.map(lambda a: a.astype(dtype).reshape(-1, *a.shape[-2:]), (x0, v0))
    runs = len(x0)
    if not is_traced(x0) and (empty := _has_no_agent(x0)).any():
        raise ValueError(f"`x0` must be finite, got only NaN in run {empty.argmax()}.")
    if ts.ndim not in (1, 2) or ts.shape[-1] == 0 or ts.shape[:-1] not in ((), (runs,)):
        raise ValueError(f"`ts` must have shape (L,) or ({runs}, L), got {ts.shape}.")
    if not is_traced(ts) and np.isnan(np.asarray(ts)[..., 0]).any():
        raise ValueError("`ts` must start with a finite time, got NaN.")
    checks.increasing_times(ts)
    xp: Any = jnp if is_traced(ts) else np
    times = xp.asarray(ts).astype(dtype)
    if not is_traced(ts) and np.any(np.diff(times) <= 0):
        raise ValueError(
            f"`ts` must be distinct in {dtype}, the dtype of `x0`. Subtract the first "
            "time, or use float64."
        )
    keys = None
    if is_stochastic(system):
        if key is None:
            raise ValueError("`key` must be a JAX random key for a stochastic system, got None.")
        if ts.shape[-1] < 2 or (not is_traced(ts) and np.isnan(ts).any()):
            raise ValueError(
                "`ts` must hold two or more times, and no NaN, for a stochastic system."
            )
        if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            key = jax.random.wrap_key_data(key)
        keys = jax.random.split(key, runs)
    return Start(xp.broadcast_to(times, (runs, ts.shape[-1])), x0, v0, keys), ts
