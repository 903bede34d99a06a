"""A weight for each ordered pair of agents."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._runtime import checks
from ..._runtime.precision import AnyArray, is_traced, like
from ..attributes import Attributes
from ..states import Pair
from .base import AbstractWeight

# An agent's row and column. As an attribute, it follows the agent through every reordering.
_NODE = "network node"


class Network(AbstractWeight):
    """Scales what agent j does to agent i by `matrix[i, j]`. `find_network` learns one.

    ```python
    follower = ips.System([[lambda r: 2.0]], weights=[ips.Network([[0, 1], [0, 0]])])
    x = np.array([[0.0], [1.0]])
    assert follower(0.0, x).tolist() == [[1], [0]]  # agent 1 leads, and feels nothing
    ```

    Args:
        matrix: Weights of 0 or more, with a row for each receiver. The diagonal is not used.

    Raises:
        ValueError: If `matrix` is not square, or has an entry that is negative or not finite.
    """

    name = "network"
    fixed: ClassVar[tuple[str, ...]] = ("matrix",)
    matrix: Float[AnyArray, "N N"]

    def __init__(self, matrix: Float[ArrayLike, "N N"] | list[list[float]]) -> None:
        self.matrix = checks.float_array("matrix", matrix)
        if self.matrix.ndim != 2 or self.matrix.shape[0] != self.matrix.shape[1]:
            raise ValueError(f"`matrix` must have shape (N, N), got {self.matrix.shape}.")
        if not is_traced(self.matrix) and not np.all(np.asarray(self.matrix) >= 0):
            raise ValueError(f"`matrix` must hold weights of 0 or more, got {self.matrix.min()}.")

    @property
    def attributes(self) -> tuple[str, ...]:
        return (_NODE,)

    @property
    def _implied(self) -> Attributes:
        return {_NODE: np.arange(len(self.matrix), dtype=float)}

    def __call__(self, pair: Pair) -> Float[Array, ""]:
        i, j = (agent[_NODE].astype(np.int32) for agent in (pair.receiver, pair.sender))
        return jnp.asarray(like(self.matrix, pair.distance))[i, j]

    def describe(self) -> str:
        return f"a weight for each pair of the {len(self.matrix):,} agents"
