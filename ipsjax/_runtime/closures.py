"""A function as a pytree, whose leaves are the arrays that it closes over."""

from collections.abc import Callable

import equinox as eqx
import jax
from jax.extend.core import Jaxpr
from jaxtyping import Array, PyTree


class Closure(eqx.Module):
    """So that a `custom_vjp` can give gradients to what a user's kernel closes over.

    `jax.closure_convert` would leave traced integers in the closure. Equinox's version refuses
    arguments that a gradient under `shard_map` has typed anew.
    """

    constants: list[Array]
    jaxpr: Jaxpr = eqx.field(static=True)
    result: jax.tree_util.PyTreeDef = eqx.field(static=True)

    def __init__(self, function: Callable[..., PyTree], *examples: PyTree) -> None:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
        self.constants = list(closed.consts)
        self.jaxpr = closed.jaxpr
        self.result = jax.tree.structure(shapes)

    def __call__(self, *arguments: PyTree) -> PyTree:
        found = jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.result, found)


def rematerialised(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`jax.checkpoint` for the body of a loop, unless it has a side effect, which that bars."""

    def wrapped(*arguments: PyTree) -> PyTree:
        traced = Closure(function, *arguments)
        if traced.jaxpr.effects:
            return traced(*arguments)
        return jax.checkpoint(lambda *given: traced(*given), prevent_cse=False)(*arguments)

    return wrapped
