"""A law written for one agent or one pair, applied to many.

The many lie along the last axes, `*n`, which XLA vectorises.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._runtime.precision import AnyArray, like
from .component import AbstractComponent, blaming
from .frame import Frame, Pairs
from .states import Agent, Pair
from .terms.base import AbstractAgentTerm, AbstractPairTerm, AbstractTerm

_S = TypeVar("_S")
_T = TypeVar("_T")


class Pushes(NamedTuple):
    """A term's functions are evaluated at `arguments`, and each multiplies one of `vectors`."""

    arguments: tuple[Float[Array, " *n"], ...]
    vectors: Float[Array, "parts d *n"]


def lifted(function: Callable[[_S], _T], states: _S, like_this: Array) -> _T:
    """`function` over the last axes of `states`, which have the shape of `like_this`."""

    def with_shape(states: _S, _: Array) -> _T:
        return function(states)

    for _ in range(like_this.ndim):
        with_shape = jax.vmap(with_shape, -1, -1)
    return with_shape(states, like_this)


def agents_in(frame: Frame, component: AbstractComponent, index: Int[AnyArray, " n"]) -> Agent:
    """The agents `index`, as `component` sees them."""
    needs = component.needs

    def picked(values: Float[Array, "d N"]) -> Float[Array, "d n"]:
        if not component.regular:
            # An absent agent takes the state of one that is there. Its force is dropped later.
            first = values[:, jnp.argmax(frame.seen), None]
            values = jnp.where(frame.seen[None], values, first)
        return values[:, index]

    time = None
    if "time" in needs:
        time = jnp.broadcast_to(like(frame.t, frame.x), len(index))
    return Agent(
        picked(frame.x) if "position" in needs else None,
        picked(frame.v) if "velocity" in needs and frame.v is not None else None,
        time,
        {name: picked(frame.attributes[name][None])[0] for name in component.attributes},
        len(frame.x),
    )


def pairs_in(frame: Frame, component: AbstractComponent, pairs: Pairs) -> Pair:
    """`pairs`, as `component` sees them."""
    sender = agents_in(frame, component, pairs.senders)
    receiver = agents_in(frame, component, pairs.receivers)
    receiver = jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape), receiver, sender)
    delta, r = pairs.delta, pairs.r
    relative_velocity = None
    if "velocity" in component.needs:
        relative_velocity = sender.velocity - receiver.velocity
    if not component.regular:
        farthest = frame.stand_in(r)
        delta = jnp.where((r > 0)[None], delta, farthest / len(delta) ** 0.5)
        r = jnp.where(r > 0, r, farthest)
    return Pair(receiver, sender, delta, r, relative_velocity)


def push_of(term: AbstractTerm, state: Agent | Pair, x: Float[Array, "d ..."]) -> Pushes:
    """`term.push(state)` with its shorthands written out, in the dtype of the positions `x`."""
    with blaming(term):
        found = term.push(state)  # type: ignore[attr-defined]
        if not isinstance(found, tuple) or len(found) != 2:
            raise ValueError("`push` must return two things, the argument and the vector")
        arguments = found[0] if isinstance(found[0], tuple | list) else (found[0],)
        vectors = jnp.atleast_2d(like(found[1], x))
        if any(map(jnp.ndim, arguments)) or vectors.shape[1:] != (len(x),):
            raise ValueError(
                f"`push` must return a number, or a tuple of them, and a vector of {len(x)} "
                f"components; got the shapes {[*map(jnp.shape, arguments)]} and "
                f"{jnp.shape(found[1])}"
            )
    return Pushes(tuple(like(argument, x) for argument in arguments), vectors)


def agent_pushes(frame: Frame, term: AbstractAgentTerm, index: Int[AnyArray, " n"]) -> Pushes:
    agents = agents_in(frame, term, index)
    return lifted(lambda agent: push_of(term, agent, frame.x), agents, frame.seen[index])


def pair_pushes(frame: Frame, term: AbstractPairTerm, pairs: Pairs) -> Pushes:
    """Unless the term is regular, only agents that are apart push."""
    states = pairs_in(frame, term, pairs)
    pushes = lifted(lambda pair: push_of(term, pair, pair.offset), states, pairs.r)
    if term.regular:
        return pushes
    return pushes._replace(vectors=jnp.where((pairs.r > 0)[None, None], pushes.vectors, 0))
