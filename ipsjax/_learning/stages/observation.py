"""Stage 2: how the recorded positions become evidence."""

from ..._runtime.batching import even_size
from ..._runtime.modules import with_fields
from ..auto.motion import LONGEST_WINDOW, choose_derivative
from ..derivatives.base import AbstractDerivative
from ..derivatives.evidence import for_terms
from ..derivatives.forward import ForwardDifference
from ..derivatives.given import Given
from ..derivatives.names import as_derivative, has_rates
from ..filtering.scheme import Filtered, filter_geometry
from ..layout import Layout
from ..stochastic import Increments
from .diagnosis import Diagnosis
from .request import Request

# Steps over which a filter's features are carried: many times its memory.
_FILTER_WINDOW = 64


def choose_scheme(layout: Layout, diagnosis: Diagnosis, request: Request) -> AbstractDerivative:
    motion = diagnosis.motion
    excerpt = diagnosis.excerpt
    order = layout.order
    if request.filters(order):
        steps = max(1, diagnosis.sample.xs.shape[1] - 1)
        window = even_size(steps, _longest(diagnosis, _FILTER_WINDOW))
        sample = for_terms(layout, diagnosis.sample)
        geometry = filter_geometry(layout.geometry, diagnosis.sample)
        no_forces = with_fields(layout.blank, _weights=())
        return Filtered.start(no_forces, geometry, window, sample, request.noise)
    if request.derivative is None:
        chooses = request.search.placed and not has_rates(excerpt, order)
        # Any symmetric scheme would mistake the spreading of random walks for repulsion.
        if request.stochastic or (chooses and motion.diffusive and order == 1):
            return Increments(motion.step, layout.geometry)
        if chooses:
            return choose_derivative(excerpt, motion, order, _longest(diagnosis, LONGEST_WINDOW))
    scheme = as_derivative(request.derivative, excerpt, order)
    if request.stochastic and (order == 2 or not isinstance(scheme, ForwardDifference | Given)):
        raise ValueError(
            f"`derivative` cannot be {request.derivative!r} with `stochastic=True`: it shares its "
            "random kicks with the features, which cancels the drift. Leave `derivative` out."
        )
    return scheme


def _longest(diagnosis: Diagnosis, window: int) -> int:
    """At most `window`. Each block of time that is held out must hold two."""
    if diagnosis.folds.by == "runs":
        return window
    return max(2, min(window, diagnosis.excerpt.xs.shape[1] // (2 * diagnosis.folds.blocks)))
