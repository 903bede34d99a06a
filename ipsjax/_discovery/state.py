"""The state of each scene at its last snapshot, from a noisy past with gaps: a Kalman filter.

Each agent has its own gains, which depend on one number: how much the motion strays from the
law in a step, over the noise in a position. Each scene picks the value that explains it best.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model.attributes import Attributes
from .._model.boxes import Box, minimum_image
from .._model.frame import Snapshot
from .._model.geometry import Geometry, with_enough_room
from .._model.responses import response
from .._model.systems import AbstractSystem, geometry_for
from .._runtime.modules import with_fields
from .._runtime.precision import AnyArray
from .._runtime.static import filter_jit
from .tracks import seen_in

# The ratios of variances that are tried: from a law that is exact to positions that are.
_RATIOS = 10.0 ** np.array([-7, -5, -4, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 2, 6])
# The weight, in log-likelihood for each squared decade, of the ratio that the fit found.
_PRIOR = 0.05
# Forces along a noisy path are noisy, so the ratio is chosen again along the filtered one.
_PASSES = 3
# The variance of a velocity before it is seen, over that of a step's innovation.
_UNKNOWN = 1e7
# An agent that has not been seen for more snapshots than this has left.
_LINGERS = 3
# Scenes that are filtered in lockstep.
_BATCH = 8


class Past(NamedTuple):
    """The last snapshots of each scene. A short one repeats its first time, with nobody seen."""

    ts: Float[AnyArray, "M L"]
    xs: Float[AnyArray, "M L N d"]
    attributes: Attributes
    """Each of shape (M, N)."""


class _Gains(NamedTuple):
    gain: Float[AnyArray, "M L n N"]
    variance: Float[AnyArray, "M L N"]
    """Of each innovation; NaN where there is none that says anything of the ratio."""
    first: Bool[AnyArray, "M L N"]
    present: Bool[AnyArray, "M L N"]


def _gains(past: Past, order: int, ratio: Float[np.ndarray, " M"], step: float) -> _Gains:
    seen = seen_in(past.xs)
    count = np.cumsum(seen, 1)
    steps = np.diff(past.ts, prepend=past.ts[:, :1]) / step
    gain = np.zeros((*seen.shape[:2], order, seen.shape[2]))
    variance = np.zeros(seen.shape)
    # The covariance of position and velocity, in units of the noise and of the step.
    xx, xv, vv = np.zeros((3, *seen[:, 0].shape))
    for n, h in enumerate(steps.T[..., None]):
        q = ratio[:, None] * h
        if order == 1:
            xx = xx + q
        else:
            xx = xx + h * (2 * xv + h * vv + h * q / 3)
            xv = xv + h * (vv + q / 2)
            vv = vv + q
        variance[:, n] = xx + 1
        to_x, to_v = (np.where(seen[:, n], a / (xx + 1), 0) for a in (xx, xv))
        gain[:, n] = np.stack([to_x, to_v / step][:order], 1)
        xx, xv, vv = xx - to_x * xx, xv - to_x * xv, vv - to_v * xv
        new = count[:, n] <= seen[:, n]
        fresh = 1, 0, _UNKNOWN * (1 + ratio[:, None])
        xx, xv, vv = (
            np.where(new & seen[:, n], *both) for both in zip(fresh, (xx, xv, vv), strict=True)
        )
    last = seen.shape[1] - 1 - seen[:, ::-1].argmax(1)
    staying = np.arange(seen.shape[1])[None, :, None] <= last[:, None] + _LINGERS
    telling = seen & (count > order)
    return _Gains(
        gain, np.where(telling, variance, np.nan), seen & (count == 1), staying & (count > 0)
    )


@filter_jit
def _filtered(
    system: AbstractSystem, past: Past, gains: _Gains
) -> tuple[Float[Array, "M n N d"], tuple[Float[Array, "M L n N d"], Bool[Array, "M L"]]]:
    """The last state; what the forces added to it in each step; whether a list overflowed."""

    def scene(both: tuple[Past, _Gains]) -> tuple[Array, tuple[Array, Array]]:
        (ts, xs, attributes), gains = both

        def rates(t: Array, state: Array) -> tuple[Array, Array]:
            snapshot = Snapshot(t, state[0], state[1] if len(state) > 1 else None, attributes)
            force, overflow = response(system, snapshot)
            return jnp.concatenate([state[1:], force[None]]), overflow

        def step(state: Array, now: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
            t, h, x, gain, first, present = now

            # The classical Runge-Kutta step, as a loop so that the law is compiled once.
            def stage(slope: Array, share: Array) -> tuple[Array, tuple[Array, Array]]:
                slope, overflow = rates(t - h + share * h, state + share * h * slope)
                return slope, (slope, overflow)

            shares = jnp.array([0, 0.5, 0.5, 1])
            stages: tuple[Array, Array] = jax.lax.scan(stage, jnp.zeros_like(state), shares)[1]
            slopes, overflows = stages
            moved = h * jnp.tensordot(jnp.array([1, 2, 2, 1]) / 6, slopes, 1)
            change = moved.at[:-1].add(-h * state[1:])
            change = jnp.where(jnp.isfinite(change), change, 0)
            state = state.at[:-1].add(h * state[1:]) + change
            innovation = jnp.nan_to_num(minimum_image(x - state[0], system.box, -1))
            state += gain[..., None] * innovation[None]
            state = jnp.where(first[None, :, None], jnp.zeros_like(state).at[0].set(x), state)
            return jnp.where(present[None, :, None], state, np.nan), (change, overflows.any())

        nobody = jnp.full((system.order, *xs.shape[1:]), np.nan, xs.dtype)
        steps = jnp.diff(ts, prepend=ts[:1])
        return jax.lax.scan(step, nobody, (ts, steps, xs, gains.gain, gains.first, gains.present))

    return jax.lax.map(scene, (past, gains), batch_size=min(_BATCH, len(past.xs)))


def _followed(
    system: AbstractSystem, past: Past, gains: _Gains
) -> tuple[Float[np.ndarray, "M n N d"], Float[np.ndarray, "M L n N d"]]:
    """`_filtered`, with neighbour lists under a cut-off, so that its cost is linear in agents."""

    def attempt(geometry: Geometry) -> tuple[tuple[np.ndarray, np.ndarray], bool]:
        searching = with_fields(system, _grid=geometry.grid)
        state, (changes, overflow) = _filtered(searching, past, gains)
        return (np.array(state), np.asarray(changes)), bool(overflow.any())

    return with_enough_room(attempt, geometry_for(system, past.xs).with_grid(past.xs))


def _innovations(
    past: Past, gains: _Gains, changes: Float[np.ndarray, "M L n N d"], box: Box
) -> Float[np.ndarray, "M L N"]:
    """Their squared lengths under other gains, with what the forces did held fixed."""
    state = np.zeros_like(changes[:, 0])
    squares = np.zeros(gains.variance.shape)
    steps = np.diff(past.ts, prepend=past.ts[:, :1])[..., None, None, None]
    for n in range(past.xs.shape[1]):
        state[:, :-1] += steps[:, n] * state[:, 1:]
        state += changes[:, n]
        innovation = np.nan_to_num(minimum_image(past.xs[:, n] - state[:, 0], box, -1))
        state += gains.gain[:, n, ..., None] * innovation[:, None]
        state *= ~gains.first[:, n, None, :, None]
        state[:, 0] += np.where(gains.first[:, n, :, None], past.xs[:, n], 0)
        squares[:, n] = np.sum(innovation**2, -1)
    return squares


def _misfit(squares: np.ndarray, variance: np.ndarray, d: int) -> Float[np.ndarray, " M"]:
    """Each scene's negative log-likelihood, at the level of noise that suits it best."""
    count = np.isfinite(variance).sum((1, 2))
    scale = np.nansum(squares / variance, (1, 2))
    return (
        d
        / 2
        * (count * np.log(np.where(scale > 0, scale, 1)) + np.nansum(np.log(variance), (1, 2)))
    )


def last_state(
    system: AbstractSystem, noise: float, past: Past, step: float
) -> Float[np.ndarray, "M n N d"]:
    """Positions, and at second order velocities; NaN for an agent that is not there."""
    diffusion = getattr(system, "diffusion", None)
    kicks = 0 if diffusion is None else 2 * np.mean(diffusion) * step ** (2 * system.order - 1)
    usual = np.clip(kicks / noise**2 if noise > 0 else np.inf, _RATIOS[0], _RATIOS[-1])
    doubt = _PRIOR * np.log10(_RATIOS / usual) ** 2
    scenes = len(past.xs)
    d = past.xs.shape[-1]
    ladder = [_gains(past, system.order, np.full(scenes, ratio), step) for ratio in _RATIOS]
    chosen = np.full(scenes, doubt.argmin())
    for _ in range(_PASSES):
        state, changes = _followed(system, past, _gains(past, system.order, _RATIOS[chosen], step))
        misfits = [
            _misfit(_innovations(past, g, changes, system.box), g.variance, d) for g in ladder
        ]
        chosen, before = np.argmin(misfits + doubt[:, None], 0), chosen
        if np.array_equal(chosen, before):
            break
    return state
