"""The trajectory-matching loss."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._model.attributes import Attributes
from .._model.boxes import describe_box
from .._model.changing_box import box_changes
from .._model.geometry import minimum_image
from .._model.naming import with_types_named
from .._model.systems import (
    AbstractSystem,
    as_system,
    attributes_read,
    geometry_for,
    is_stochastic,
)
from .._model.trajectories import Trajectories, times_by_run
from .._runtime import checks
from .._runtime.batching import batched_map, ceil_div
from .._runtime.meshes import on_any_mesh
from .._runtime.modules import with_fields
from .._runtime.precision import AnyArray, as_float
from .._runtime.static import cache_key, with_static_shown
from .._simulation.integrate import OK, Settings, Start, integrate
from .._simulation.simulate import lockstep_size

# A window's default limit on solver steps. Every run in a batch waits for one that has gone
# stiff, so it is far below that of `simulate`.
_SPARE_STEPS, _STEPS_PER_INTERVAL = 512, 16


class Windows(NamedTuple):
    """Stretches of runs, each simulated from its own start."""

    ts: Float[AnyArray, "*S W+1"]
    x: Float[AnyArray, "*S N d"]
    v: Float[AnyArray, "*S N d"] | None
    observed: Float[AnyArray, "*S W N d"]
    attributes: Attributes
    guessed: Float[AnyArray, "*S W+1 N d"]
    """The positions to start from, at every snapshot."""


class Paths(NamedTuple):
    """What windows are cut from."""

    ts: Float[AnyArray, "M L"]
    xs: Float[AnyArray, "M L N d"]
    starts: Float[AnyArray, "M L N d"]
    """The positions to start from."""
    vs: Float[AnyArray, "M L N d"] | None
    attributes: Attributes
    """Each of shape (M, L or 1, N)."""


def matched(law: object, data: Trajectories) -> Trajectories:
    """`data` with its types numbered as the law's, if that is a result that knows their names."""
    checks.instance("data", data, Trajectories, "Trajectories")
    return with_types_named(data, getattr(law, "type_names", None))


def check_match(system: AbstractSystem, data: Trajectories) -> None:
    if data.xs.shape[1] < 2:
        raise ValueError("`data` must have at least 2 snapshots to match, got 1.")
    codes = geometry_for(system, data.xs, "data").codes
    if codes != (data._types or codes):
        raise ValueError(
            "`data` must have the system's `types`, got others. See `system.with_types`."
        )
    if box_changes(data.attributes):
        raise ValueError(
            "`data` must have one box, since a law is simulated in one; got a box that changes. "
            f"To accept its mean, {describe_box(data.box)}, read it with `box=` (--box)."
        )
    if data.box is not None and data.box != system.box:
        raise ValueError(f"`data` must have the system's `box`, {system.box}; got {data.box}.")


def cut_windows(paths: Paths, window: int, which: Int[np.ndarray, " S"]) -> Windows:
    """Windows number `which`, counting through each run in turn. The last may be short."""
    ts, xs, starts, vs, attributes = paths
    length = xs.shape[1]
    run, first = np.divmod(which, ceil_div(length - 1, window))
    steps = first[:, None] * window + np.arange(window + 1)[None]
    beyond = np.where(steps < length, 0, np.nan).astype(xs.dtype)
    run, steps = run[:, None], np.minimum(steps, length - 1)
    return Windows(
        ts[run, steps].astype(xs.dtype) + beyond,
        starts[run[:, 0], steps[:, 0]],
        None if vs is None else vs[run[:, 0], steps[:, 0]],
        xs[run, steps[:, 1:]] + beyond[:, 1:, None, None],
        {name: a[run, steps if a.shape[1] > 1 else 0] for name, a in attributes.items()},
        starts[run, steps] + beyond[..., None, None],
    )


def residuals(
    system: AbstractSystem, window: Windows, settings: Settings
) -> tuple[Float[Array, "W N d"], Float[Array, "W N 1"], Bool[Array, ""]]:
    """One window's errors times the roots of their weights, the roots, and its success."""
    present = ~jnp.isnan(window.x if window.v is None else window.x + window.v).any(-1)
    ts = jnp.where(jnp.isnan(window.ts).all(), 0, window.ts)
    path = integrate(system, Start(ts, window.x, window.v, attributes=window.attributes), settings)
    seen = ~jnp.isnan(window.observed).any(-1) & present[None]
    codes = np.array(geometry_for(system, window.x).codes)
    members = np.eye(codes.max() + 1, dtype=window.x.dtype)[codes]
    counts = jnp.maximum(seen.astype(members.dtype) @ members, 1)[:, codes]
    roots = jnp.where(seen, jax.lax.rsqrt(counts), 0)[..., None]
    apart = jnp.where(seen[..., None], path.xs[1:] - jnp.nan_to_num(window.observed), 0)
    return roots * minimum_image(apart, system.box, -1), roots, path.status == OK


def solver_settings(
    system: AbstractSystem,
    data: Trajectories,
    window: int,
    rtol: float,
    solver: diffrax.AbstractSolver | None,
    adjoint: diffrax.AbstractAdjoint | None,
    max_steps: int | None,
) -> Settings:
    steps = _SPARE_STEPS + _STEPS_PER_INTERVAL * window
    steps = steps if max_steps is None else checks.whole_number("max_steps", max_steps)
    version = cache_key(system, (data.xs.shape[2], data.xs.shape[3]))
    return Settings(as_float(rtol), None, solver, None, adjoint, None, steps, version)


@on_any_mesh
def trajectory_loss(
    system: AbstractSystem,
    data: Trajectories,
    *,
    window: int | None = 1,
    starts: Float[AnyArray, "M L N d"] | None = None,
    rtol: float = 1e-5,
    solver: diffrax.AbstractSolver | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    max_steps: int | None = None,
) -> Float[Array, ""]:
    """The mean over predicted snapshots of Σ_i |x̂_i − x_i|² / N_{type of i}.

    Each run is cut into windows, and x̂ is simulated from each window's first snapshot.
    Pure: it works under `jit`, `vmap` and `grad`. If a simulation fails it is infinite.

    Args:
        system: The law.
        data: What to match. A second-order system needs its `vs`.
        window: The intervals in a window; `None` is the whole run.
        starts: Positions shaped like `data.xs` to start from, such as smoothed ones.
        rtol: As in `simulate`; so are `solver`, `adjoint` and `max_steps`.
    """
    data = matched(system, data)
    system = as_system("system", system)
    check_match(system, data)
    if is_stochastic(system):
        raise ValueError(
            "A stochastic system's paths cannot be matched one by one. Use `refine`, which "
            "matches each snapshot to the filter's prediction of it."
        )
    if system.order == 2 and data.vs is None:
        raise ValueError("`data` must have `vs` to start a second-order system, got None.")
    if starts is not None and np.shape(starts) != data.xs.shape:
        raise ValueError(f"`starts` must have shape {data.xs.shape}, got {np.shape(starts)}.")
    window = window_length(window, data)
    data = with_fields(data, attributes=attributes_read(system, data.attributes, data.xs))
    settings = solver_settings(system, data, window, rtol, solver, adjoint, max_steps)
    return _loss(with_static_shown(system), data, starts, window, settings)


def window_length(window: int | None, data: Trajectories) -> int:
    whole = data.xs.shape[1] - 1
    return whole if window is None else min(whole, checks.whole_number("window", window))


@eqx.filter_jit
def _loss(
    system: AbstractSystem, data: Trajectories, starts: Any, window: int, settings: Settings
) -> Float[Array, ""]:
    every = np.arange(len(data.xs) * ceil_div(data.xs.shape[1] - 1, window))
    starts, vs = (data.xs if starts is None else starts, data.vs if system.order == 2 else None)
    paths = Paths(times_by_run(data), data.xs, starts, vs, data.attributes)
    windows = cut_windows(paths, window, every)
    size = lockstep_size(geometry_for(system, data.xs), len(every))

    def one(window: Windows) -> tuple[Array, Array]:
        errors, roots, fine = residuals(system, window, settings)
        return jnp.where(fine, jnp.sum(errors**2), jnp.inf), roots.any((1, 2)).sum()

    squares, counts = batched_map(one, windows, size)
    return squares.sum() / jnp.maximum(counts.sum(), 1).astype(squares.dtype)
