"""Following one run with the filter.

Each snapshot is predicted from the earlier ones alone, by a midpoint step of the law. The
innovation is then independent of the state that the force was taken at, as a difference is not.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._model.attributes import Attributes
from ..._model.boxes import Box
from ..._model.frame import Snapshot
from ..._model.geometry import minimum_image
from ..._model.responses import response
from ..._model.systems import AbstractSystem, geometry_for
from ..._runtime.precision import AnyArray
from .gains import Gains, Levels, gains_for

# A shake too small to change the mean force, which still measures its slope.
_STILL = 1e-3

State = Float[Array, "n N d"]
"""Positions, and at second order velocities."""
Carried = tuple[State, Float[Array, "N d"], Float[Array, "2 N d"]]
"""The state, the last innovation, and the directions of the last two."""


class Run(NamedTuple):
    ts: Float[AnyArray, "*M L"]
    xs: Float[AnyArray, "*M L N d"]
    """NaN where an agent is not there at all."""
    seen: Bool[AnyArray, "*M L N"]
    """False where its position is only a guess."""
    attributes: Attributes
    """Each of shape (*M, L or 1, N)."""


class Pushed(NamedTuple):
    """What the law does over one step."""

    change: State
    middle: State
    """Where the force was taken; NaN for an agent that is not there."""
    slopes: Float[Array, "2 N n"]
    """A numerator and a denominator, whose sums give `Levels.response`."""
    overflow: Bool[Array, ""]


def gains_in(system: AbstractSystem, levels: Levels, run: Run) -> Gains:
    steps = jnp.diff(run.ts)
    # NaN pads a short run, and nobody is present there.
    longest = jnp.where(steps > 0, steps, 0).max()
    steps = jnp.where(steps > 0, steps, jnp.where(longest > 0, longest, 1))
    present = ~jnp.isnan(run.xs).any(-1)
    types = np.array(geometry_for(system, run.xs).codes)
    return gains_for(levels, types, steps, present, present & run.seen)


def track(
    system: AbstractSystem, levels: Levels, run: Run
) -> tuple[Float[Array, "S N d"], Pushed, Gains]:
    """The innovations, what the law did in each step, and the gains."""
    present = ~jnp.isnan(run.xs).any(-1)
    usual = jnp.asarray(levels.response)[np.array(geometry_for(system, run.xs).codes)].T

    def with_more_response(more: Float[Array, " n"]) -> tuple[Array, Gains]:
        gains = gains_in(system, levels._replace(response=levels.response + more[None]), run)
        return gains.gain, gains

    slopes_of_gain, gains = jax.jacfwd(with_more_response, has_aux=True)(
        jnp.zeros_like(usual[:, 0])
    )

    def law(number: Array, state: State, innovation: Array, shake: State) -> tuple[State, Pushed]:
        h = gains.push[number, -1]
        t = jnp.nan_to_num(run.ts[number])
        absent = jnp.where(present[number], 0, np.nan).astype(state.dtype)[None, :, None]

        def force(share: float | Array, state: State) -> tuple[Array, Array]:
            attributes = {
                name: a[0] if len(a) == 1 else (1 - share) * a[number] + share * a[number + 1]
                for name, a in run.attributes.items()
            }
            x, *v = state + absent
            return response(system, Snapshot(t + share * h, x, v[0] if v else None, attributes))

        # The gains allow for the mean slope of the force. Its slope here and now, and in the
        # other agents' states, changes the last update by this much, to first order.
        # It is taken before that update, or it would share the innovation that it multiplies.
        last = jnp.maximum(number - 1, 0)
        update = gains.gain[last].T[..., None] * innovation[None]
        first, slope_of, overflow = jax.linearize(
            lambda s: force(0.0, s), state - update, has_aux=True
        )
        first += slope_of(update)
        by_part = slopes_of_gain[last].transpose(1, 2, 0)
        tangents = by_part[..., None] * innovation[None, None]
        amendment = jax.vmap(slope_of)(tangents) - jnp.sum(usual[None, ..., None] * tangents, 1)
        amendment *= levels.corrected
        state = state + amendment

        # The force is taken halfway through a continuous step, and at the start of an Euler step.
        share = jnp.asarray(levels.continuous, h.dtype) / 2
        if len(state) == 1:
            # Over a step the mean place is x + h f / 2 + h² J f / 6, as the force f relaxes.
            drift = _relaxed(first, h / 3 * slope_of(first[None]))[None]
        else:
            drift = jnp.stack([state[1] + h / 4 * first, first])
        middle = state + share * h * drift
        # The true state lies spread about that one. The mean of the forces on either side
        # is the force that is to be expected.
        shake *= jnp.maximum(levels.corrected, _STILL)
        both = jnp.stack([middle + shake, middle - shake])
        sides, overflows = jax.vmap(lambda side: force(share, side))(both)
        mean = sides.mean(0)
        slope = (sides[0] - sides[1]) / 2
        forces = jnp.stack([(first + 2 * mean) / 3, mean][-len(state) :])
        change = _coasted(amendment, h) + gains.push[number][:, None, None] * forces
        slopes = jnp.stack([jnp.sum(slope[None] * shake, -1).T, jnp.sum(shake**2, -1).T])
        slopes = jnp.where(gains.counted[number][None, :, None], slopes, 0)
        return change, Pushed(change, middle + absent, slopes, overflow | overflows.any())

    return *_scanned(law, gains, run, system.box), gains


def _relaxed(force: Float[Array, "N d"], change: Float[Array, "N d"]) -> Float[Array, "N d"]:
    """Their sum. A change as large as the force is beyond its Taylor series, and is damped."""
    size = jnp.sum(force**2, -1, keepdims=True)
    both = size + jnp.sum(change**2, -1, keepdims=True)
    return force + change * size / jnp.where(both > 0, both, 1)


def _coasted(state: State, h: Float[Array, ""]) -> State:
    return state.at[:-1].add(h * state[1:])


def retrack(
    changes: Float[Array, "S n N d"], gains: Gains, run: Run, box: Box
) -> Float[Array, "S N d"]:
    """The innovations under other gains, with what the law did held fixed."""
    return _scanned(lambda number, *_: (changes[number], None), gains, run, box)[0]


def _scanned(
    law: Callable[[Array, State, Array, State], tuple[State, object]],
    gains: Gains,
    run: Run,
    box: Box,
) -> tuple[Float[Array, "S N d"], Pushed]:
    order = gains.push.shape[1]
    d = run.xs.shape[-1]
    xs = jnp.nan_to_num(run.xs)

    def at_rest(x: Float[Array, "N d"]) -> State:
        return jnp.pad(x[None], ((0, order - 1), (0, 0), (0, 0)))

    def step(carried: Carried, number: Array) -> tuple[Carried, tuple]:
        state, innovation, directions = carried
        # Earlier innovations serve as random directions. Unlike a seed's, they turn with the data.
        shake = jnp.sqrt(d * gains.blur[number].T)[..., None] * directions[:order]
        change, noted = law(number, state, innovation, jax.lax.stop_gradient(shake))
        ahead = _coasted(state, gains.push[number, -1]) + change
        innovation = minimum_image(xs[number + 1] - ahead[0], box, -1)
        state = ahead + gains.gain[number].T[..., None] * innovation[None]
        state = jnp.where(gains.starts[number][None, :, None], at_rest(xs[number + 1]), state)
        counted = gains.counted[number][:, None]
        innovation = jnp.where(counted, innovation, 0)
        fixed = jax.lax.stop_gradient(innovation)
        length = jnp.linalg.norm(fixed, axis=-1, keepdims=True)
        newer = jnp.stack([directions[1], fixed / jnp.where(length > 0, length, 1)])
        return (state, innovation, jnp.where(counted[None], newer, directions)), (innovation, noted)

    start = at_rest(xs[0]), jnp.zeros_like(xs[0]), jnp.zeros((2, *xs.shape[1:]), xs.dtype)
    return jax.lax.scan(step, start, jnp.arange(len(xs) - 1))[1]
