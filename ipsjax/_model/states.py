"""What a term is shown: one agent, or one pair of agents."""

from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.precision import AnyArray
from .geometry import norm

_T = TypeVar("_T")


def _declared(value: _T | None, what: str, where: str) -> _T:
    if value is None:
        raise ValueError(f"it reads {what!r}, so add {what!r} to its `{where}`")
    return value


def unit(vector: Float[Array, " d"]) -> Float[Array, " d"]:
    """`vector` over its length, or 0 if that is 0."""
    length = norm(vector)
    return vector / jnp.where(length > 0, length, 1)


class Agent(eqx.Module):
    """One agent at one time. It holds only what the term's `needs` and `attributes` name.

    `agent["mass"]` is its attribute of that name.
    """

    _x: Float[Array, " d"] | None
    _v: Float[Array, " d"] | None
    _t: Float[Array, ""] | None
    _attributes: dict[str, Float[Array, ""]]
    dimensions: int = eqx.field(static=True)

    @property
    def position(self) -> Float[Array, " d"]:
        """In a periodic box it may be that of any image of the agent."""
        return _declared(self._x, "position", "needs")

    @property
    def velocity(self) -> Float[Array, " d"]:
        return _declared(self._v, "velocity", "needs")

    @property
    def time(self) -> Float[Array, ""]:
        return _declared(self._t, "time", "needs")

    @property
    def speed(self) -> Float[Array, ""]:
        """The length of the velocity, with a finite gradient at rest."""
        return norm(self.velocity)

    def __getitem__(self, name: str) -> Float[Array, ""]:
        return _declared(self._attributes.get(name), name, "attributes")


class Pair(eqx.Module):
    """A receiver i, and a sender j that acts on it.

    Attributes:
        receiver: Agent i.
        sender: Agent j.
        offset: x_j − x_i, to the nearest image in a periodic box.
        distance: The length of `offset`.
    """

    receiver: Agent
    sender: Agent
    offset: Float[Array, " d"]
    distance: Float[Array, ""]
    _relative_velocity: Float[Array, " d"] | None

    @property
    def dimensions(self) -> int:
        return self.receiver.dimensions

    @property
    def relative_velocity(self) -> Float[Array, " d"]:
        """v_j − v_i."""
        return _declared(self._relative_velocity, "velocity", "needs")


def any_agent(d: int, attributes: tuple[str, ...]) -> Agent:
    """One with all that a term could read, to trace the term with."""
    number: AnyArray = np.ones(())
    vector: AnyArray = np.ones(d)
    return Agent(vector, vector, number, {name: number for name in attributes}, d)


def any_pair(d: int, attributes: tuple[str, ...]) -> Pair:
    agent = any_agent(d, attributes)
    return Pair(agent, agent, agent.position, agent.time, agent.velocity)
