"""A push that is the same everywhere."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from ..._runtime.precision import AnyArray
from ..states import Agent
from .base import AbstractAgentTerm, Push
from .functions import Constant, Function


class Drift(AbstractAgentTerm):
    """A constant vector for each type. A system's `drift`."""

    name = _home = "drift"
    _form = "axes"
    variables = ()
    regular = True
    dimensions: int = eqx.field(static=True)

    @classmethod
    def _from_home(cls, value: Float[AnyArray, "K d"]) -> Self:
        return cls(value.shape[1], function=tuple(map(Constant, value)))

    def _for_home(self) -> Float[AnyArray, "K d"]:
        functions: Sequence[Function | None] = self.function  # type: ignore[assignment]
        some = next(function() for function in functions if function is not None)
        vectors = [0 * some if function is None else function() for function in functions]
        return some.__array_namespace__().stack(vectors)

    @property
    def parts(self) -> tuple[str, ...]:
        return tuple(f"along axis {a}" for a in range(self.dimensions))

    def push(self, agent: Agent) -> Push:
        return (), jnp.eye(self.dimensions)

    def check(self, order: int, d: int) -> None:
        if self.dimensions != d:
            raise ValueError(f"it must have {d} components, got {self.dimensions}")
