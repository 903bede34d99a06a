"""The user's own functions."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..kernels import Kernel, guarded
from .base import AbstractBasis


class FunctionBasis(AbstractBasis):
    """The span of some functions of r, written with `jax.numpy`.

    They may differ in size by many orders, and may be singular at 0.
    """

    functions: tuple[Kernel, ...]

    def __init__(self, functions: Iterable[Kernel]) -> None:
        self.functions = tuple(functions) if isinstance(functions, Iterable) else ()
        if not self.functions or not all(map(callable, self.functions)):
            raise ValueError(
                f"`functions` must be a list of one or more callables, got {functions!r}."
            )

    @property
    def size(self) -> int:
        return len(self.functions)

    @property
    def width(self) -> int:
        return self.size

    def local(self, r: Float[Array, " *n"]) -> tuple[Int[Array, " *n"], Float[Array, "width *n"]]:
        values = jnp.stack([guarded(function, r) for function in self.functions])
        return jnp.zeros(r.shape, np.int32), values
