"""What each term is evaluated at for some receivers: one item for a neighbour, or one in all."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._model.component import blaming
from ..._model.frame import Frame
from ..._model.lifting import Pushes, agent_pushes, pair_pushes
from ..._model.neighbourhood import neighbours_of
from ..._model.terms.base import AbstractAgentTerm, AbstractPairTerm, AbstractTerm
from ..._model.weights.base import AbstractWeight


class Items(NamedTuple):
    pushes: Pushes
    live: Bool[Array, "n *B"]
    weight: Float[Array, "n *B"]
    """Such as 1 / N_l; 0 for an item that is not live."""
    senders: Int[Array, "n *B"] | None
    """The sender's type, or the receiver's own if there is no sender; `None` for one type."""
    agents: Int[Array, "n *B"]
    """The sender's number, or the receiver's own."""


def items_of(
    terms: Sequence[AbstractTerm],
    weights: Sequence[AbstractWeight],
    frames: Frame,
    receivers: Int[Array, " T"],
) -> tuple[list[Items], Bool[Array, ""]]:
    """Each term's items, with B = (frames, receivers), and an overflow flag."""
    one = jax.vmap(functools.partial(_of_receiver, terms, weights), (None, 0), -1)
    found, overflow = jax.vmap(one, (0, None), -2)(frames, receivers)
    return found, overflow.any()


def _of_receiver(
    terms: Sequence[AbstractTerm],
    weights: Sequence[AbstractWeight],
    frame: Frame,
    receiver: Int[Array, ""],
) -> tuple[list[Items], Bool[Array, ""]]:
    near = None
    if any(isinstance(term, AbstractPairTerm) for term in terms):
        near = neighbours_of(frame, weights, 0, receiver, [0])[0]

    def of(term: AbstractTerm) -> Items:
        senders = receiver[None]
        if isinstance(term, AbstractPairTerm) and near is not None:
            pushes = pair_pushes(frame, term, near)
            senders, weight = near.senders, near.weight
            live = near.live if term.regular else near.r > 0
        else:
            assert isinstance(term, AbstractAgentTerm)
            pushes, live = agent_pushes(frame, term, senders), frame.seen[senders]
            weight = live.astype(frame.x.dtype)
        if not term.regular:
            pushes = jax.tree.map(
                lambda a: jnp.where(jnp.broadcast_to(live, a.shape), a, 0), pushes
            )
        _check_counts(term, pushes)
        types = None if frame.types is None else frame.types[senders]
        return Items(pushes, live, weight, types, senders)

    return list(map(of, terms)), jnp.zeros((), bool) if near is None else near.overflow


def _check_counts(term: AbstractTerm, pushes: Pushes) -> None:
    found = {"variables": len(pushes.arguments), "parts": len(pushes.vectors)}
    with blaming(term):
        for name, count in found.items():
            if len(getattr(term, name)) != count:
                raise ValueError(
                    f"its `{name}` must be a tuple of {count} labels, to match what `push` "
                    f"returns; got {getattr(term, name)!r}"
                )
