"""Part of stage 7: whether the law's residuals are noise, and if not, what is missing."""

import numpy as np

from ..._model.trajectories import Trajectories
from ..auto.residuals import MATTERS, Pattern, find_pattern
from ..derivatives.evidence import for_terms, rows_for
from ..derivatives.given import Given
from ..filtering.scheme import Filtered
from ..layout import Layout
from ..rows import predicted_rates, with_attributes
from ..stochastic import Increments
from .solved import Solution

# Snapshots in a block of residuals. With one block between two others, those share no point
# of a stencil's middle; under noise, none of a usual smoother's.
_BLOCK = 3
_NOISY_BLOCK = 12

_ADVICE = {
    "position": (
        "The residuals depend on where the agents are",
        "A trap, a flow or a wall is probably missing. Try `terms=[LearnedField()]` or "
        "`terms=[Wall()]` (`--term LearnedField`, `--term Wall`)",
    ),
    "together": (
        "The agents' centre moves in a way that the law cannot explain",
        "Something pushes them all: a drift, a changing flow, a moving camera or agents that are "
        "not seen. Try `drift=True` (`--drift`) or `terms=[LearnedField(time=True)]`{coasting}",
    ),
    "time": (
        "An agent's residual lasts from one snapshot to later ones",
        "A force is probably missing: from agents that are never seen, or of types that were "
        "not told apart. {more}",
    ),
}
_MORE = {
    1: "If the agents have inertia, try `order=2` (`--order 2`)",
    2: "If the agents align or brake, try `alignment=True` and `propulsion=True`",
}


def check_residuals(
    layout: Layout, solution: Solution, r2: np.ndarray, excerpt: Trajectories
) -> Pattern | None:
    # A residual this small cannot hold a pattern that matters, and looking costs a compilation.
    if not np.any(1 - r2 > MATTERS**2 / len(layout.geometry.codes)):
        return None
    scheme = solution.scheme
    if isinstance(scheme, Filtered):
        excerpt = for_terms(layout, excerpt)
        rows = with_attributes(scheme.pointwise(excerpt, layout.order), excerpt)
    else:
        rows = rows_for(layout, scheme, excerpt)
    rates = predicted_rates(solution.system, layout.geometry, rows.snapshots)
    residual = np.asarray(rows.target if isinstance(scheme, Filtered) else rows.target - rates)
    used = np.isfinite(residual).all(-1) * (
        1 if rows.weight is None else np.nan_to_num(rows.weight)
    )
    if not used.any():
        return None
    power = float(np.average(np.sum(rates**2, -1), weights=used))
    block = _BLOCK if scheme.smoother is None else _NOISY_BLOCK
    # The errors of rates that came with the data may last, and the bands allow for that.
    lasting = not isinstance(getattr(scheme, "scheme", scheme), Given)
    causal = isinstance(scheme, Filtered | Increments)
    return find_pattern(rows, residual, power, layout.geometry, block, lasting, causal)


def advice(pattern: Pattern, order: int) -> str:
    finding, remedy = _ADVICE[pattern.kind]
    # A centre that keeps its momentum looks pushed, to a law of first order.
    coasting = f". {_MORE[1]}" * (order == 1)
    return (
        f"{finding}, so the kernels can be much further off than their bands show. "
        f"{remedy.format(more=_MORE[order], coasting=coasting)}."
    )
