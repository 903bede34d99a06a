"""How far the filter trusts each sighting: Kalman's recursion, for one agent at a time.

An agent's state is its position, and at second order its velocity too. Its uncertainty is the
same along every axis and independent of the other agents', so the cost is linear in N. With a
transition A, kicks of covariance Q, and a position H s that is seen with variance σ²:

    P⁻ = A P Aᵀ + Q,    S = H P⁻ Hᵀ + σ²,    K = P⁻ Hᵀ / S,    P = P⁻ − K S Kᵀ.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._runtime.precision import AnyArray

# The mean response is linearised over one step. Beyond these multiples of the step's inverse,
# that would say more than it knows.
_RESPONSE = (-1.0, 0.5)
# Terms of the series for the exponential, which is then good to 5% at those bounds.
_SERIES = 4


class Levels(NamedTuple):
    """What the gains depend on."""

    diffusion: Float[AnyArray, " K"]
    variance: Float[AnyArray, ""]
    """Of the localisation noise in a coordinate."""
    response: Float[AnyArray, "K n"]
    """The mean slope of an agent's force in its own position, and velocity."""
    prior_variance: Float[AnyArray, ""]
    """The variance of a velocity that has not been seen."""
    corrected: Float[AnyArray, ""]
    """1 to correct for how the force varies over a step and between agents, or 0."""
    continuous: Float[AnyArray, ""] = np.ones(())
    """1 if the law acts all the time. 0 if a first-order law acts once between snapshots, as
    x ← x + h f(x) + √(2 D h) ξ: a simulation by Euler and Maruyama's scheme, saved at each step."""


class Gains(NamedTuple):
    """For each step from one snapshot to the next."""

    transition: Float[Array, "S N n n"]
    push: Float[Array, "S n"]
    """What a unit force adds to the state."""
    gain: Float[Array, "S N n"]
    """What a unit innovation adds to it."""
    variance: Float[Array, "S N"]
    """Of a coordinate of the innovation."""
    blur: Float[Array, "S N n"]
    """The variance of the true state about the predicted one, where the force is taken."""
    starts: Bool[Array, "S N"]
    """Whether the agent appears at the end of the step."""
    counted: Bool[Array, "S N"]
    """Whether the innovation is evidence: the agent is seen, and its state was known."""


def _flow(matrix: Float[Array, "*B n n"]) -> Float[Array, "*B n n"]:
    total = power = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    for n in range(1, _SERIES):
        power = _times(power, matrix) / n
        total += power
    return total


def _times(a: Float[Array, "*B n n"], b: Float[Array, "*B n n"]) -> Float[Array, "*B n n"]:
    # Written out: a matrix product this small would stop XLA from fusing.
    return sum(
        (a[..., j, None] * b[..., None, j, :] for j in range(1, a.shape[-1])),
        a[..., :1] * b[..., :1, :],
    )


def _outer(a: Float[Array, "*B n"]) -> Float[Array, "*B n n"]:
    return a[..., :, None] * a[..., None, :]


def _dynamics(
    levels: Levels, steps: Float[Array, " S"]
) -> tuple[Float[Array, "S K n n"], Float[Array, "S K n n"]]:
    """Over each step, the linearised transition and the covariance of the thermal kicks."""
    order = levels.response.shape[1]
    h = steps[:, None, None]
    powers = h ** np.arange(order, 0, -1)[None, None]
    response = jnp.clip(levels.response[None] * powers, *_RESPONSE) / powers
    shift = jnp.broadcast_to(np.eye(order, k=1)[:-1], (*response.shape[:2], order - 1, order))
    rates = jnp.concatenate([shift.astype(h.dtype), response[:, :, None]], 2) * h[..., None]
    continuous = jnp.asarray(levels.continuous, h.dtype)
    # Simpson's rule over the times at which a kick may come.
    flows = [_flow(share * continuous * rates) for share in (0.0, 0.5, 1.0)]
    spread = sum(
        weight * _outer(flow[..., -1]) for weight, flow in zip((1, 4, 1), flows, strict=True)
    )
    transition = flows[-1] + (1 - continuous) * rates
    return transition, spread * (levels.diffusion[None, :, None] * h / 3)[..., None]


def gains_for(
    levels: Levels,
    types: Int[np.ndarray, " N"],
    steps: Float[Array, " S"],
    present: Bool[Array, "S+1 N"],
    seen: Bool[Array, "S+1 N"],
) -> Gains:
    """An agent that is `present` but not `seen` is carried on by the law alone."""
    order = levels.response.shape[1]
    transition, kicks = (a[:, types] for a in _dynamics(levels, steps))
    first = jnp.diag(jnp.stack([levels.variance, levels.prior_variance][:order]))[None]
    starts = present[1:] & ~present[:-1]
    updates = seen[1:] & present[:-1]

    def step(before: Array, given: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        transition, kicks, updates, continues = given
        ahead = _times(_times(transition, before), transition.swapaxes(1, 2)) + kicks
        variance = ahead[:, 0, 0] + levels.variance
        gain = jnp.where(updates[:, None], ahead[:, :, 0] / variance[:, None], 0)
        after = ahead - _outer(gain) * variance[:, None, None]
        return jnp.where(continues[:, None, None], after, first), (gain, variance, before)

    start = jnp.broadcast_to(first, transition.shape[1:])
    given = transition, kicks, updates, present[1:] & present[:-1]
    gain, variance, doubt = jax.lax.scan(step, start, given)[1]
    # At second order, an agent's first innovation only tells its velocity.
    counted = updates
    if order == 2:
        sightings = jnp.cumsum(updates, 0, dtype=np.int32)
        counted &= sightings - jax.lax.cummax(jnp.where(starts, sightings, 0), 0) > 1
    push = jnp.stack([steps**n / math.factorial(n) for n in range(order, 0, -1)], -1)
    # A state that is not yet known, or not seen, is too vague to average the force over.
    known = counted & seen[:-1]
    kicks_so_far = jnp.asarray(levels.continuous, kicks.dtype) * kicks / 2
    blur = jnp.diagonal(kicks_so_far + doubt * known[..., None, None], axis1=2, axis2=3)
    return Gains(transition, push, gain, variance, blur, starts, counted)
