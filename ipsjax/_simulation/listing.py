"""Carrying a neighbour list from step to step of a diffrax solver."""

from typing import Any

import diffrax
import equinox as eqx
from jaxtyping import PyTree

from .._model.neighbours import NeighbourList

# A list is renewed early, so that it mostly lasts through the stages of the next step.
_EARLY = 0.7


def keeping_a_list(
    solver: diffrax.AbstractSolver, adjoint: diffrax.AbstractAdjoint
) -> "ListKeeping | None":
    """`solver` wrapped, or `None` if it or the adjoint calls the vector field outside a step."""
    if not isinstance(solver, diffrax.AbstractERK | diffrax.Euler):
        return None
    if not isinstance(adjoint, diffrax.RecursiveCheckpointAdjoint | diffrax.ForwardMode):
        return None
    if isinstance(adjoint, diffrax.ForwardMode) and getattr(solver, "scan_kind", "") is None:
        # diffrax would do this itself, but cannot reach through the wrapper.
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "lax", is_leaf=lambda x: x is None)
    return ListKeeping(solver)


class ListKeeping(diffrax.AbstractWrappedSolver):
    """An explicit solver, with the list in its state.

    The solve's `args` must have a list `near`, and `with_list(y, old, share)` to renew it.
    """

    solver: diffrax.AbstractSolver  # type: ignore[misc]

    scan_kind = property(lambda self: self.solver.scan_kind)
    term_structure = property(lambda self: self.solver.term_structure)  # type: ignore[assignment]
    interpolation_cls = property(lambda self: self.solver.interpolation_cls)  # type: ignore[assignment]

    def order(self, terms: PyTree) -> int | None:
        return self.solver.order(terms)

    def strong_order(self, terms: PyTree) -> PyTree:
        return self.solver.strong_order(terms)

    def error_order(self, terms: PyTree) -> PyTree:
        return self.solver.error_order(terms)

    def func(self, terms: PyTree, t0: Any, y0: PyTree, args: PyTree) -> PyTree:
        return self.solver.func(terms, t0, y0, args)

    def init(
        self, terms: PyTree, t0: Any, t1: Any, y0: PyTree, args: PyTree
    ) -> tuple[PyTree, NeighbourList]:
        return self.solver.init(terms, t0, t1, y0, args), args.near

    def step(
        self,
        terms: PyTree,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: Any,
    ) -> PyTree:
        state, near = solver_state
        args = args.with_list(y0, near, _EARLY)
        y1, error, dense, state, result = self.solver.step(
            terms, t0, t1, y0, args, state, made_jump
        )
        return y1, error, dense, (state, args.near), result
