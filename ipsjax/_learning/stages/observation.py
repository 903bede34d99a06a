"""Stage 2: how the recorded positions become evidence."""

from ..._runtime.batching import even_size
from ..._runtime.modules import with_fields
from ..auto.motion import LONGEST_WINDOW, choose_derivative
from ..cost import can_filter
from ..derivatives.base import AbstractDerivative
from ..derivatives.evidence import for_terms
from ..derivatives.forward import ForwardDifference
from ..derivatives.given import Given
from ..derivatives.names import as_derivative, has_rates
from ..filtering.scheme import Filtered
from ..layout import Layout
from ..stochastic import Increments
from .diagnosis import Diagnosis
from .request import Request

# Steps over which a filter's features are carried: many times its memory.
_FILTER_WINDOW = 64
# With a cut-off that lists no more for each agent, the filter's time is in proportion to the data.
_FEW_NEIGHBOURS = 64
_NOT_FILTERED = (
    "There are too many pairs to filter in good time, so the positions were taken as exact. Noise "
    "in them raises D and biases the kernels. To allow for it, give the `noise`, or a `cutoff` "
    "that leaves each agent a few dozen neighbours at most (`--noise`, `--cutoff`)."
)


def within_means(
    layout: Layout, diagnosis: Diagnosis, request: Request
) -> tuple[Diagnosis, Request]:
    """Without the filter, and with a warning of that, if it is slow and can be done without."""
    runs, length, agents, _ = diagnosis.sample.xs.shape
    neighbours = layout.geometry.pooled().width(0, 0)
    is_local = layout.geometry.grid is not None and neighbours <= _FEW_NEIGHBOURS
    crowded = not is_local and not can_filter(runs * length * agents * neighbours)
    plainer = request._replace(crowded=crowded)
    if (
        request.filters(layout.order)
        and not plainer.filters(layout.order)
        and request.noise is None
    ):
        diagnosis = diagnosis._replace(faults=[*diagnosis.faults, _NOT_FILTERED])
    return diagnosis, plainer


def choose_scheme(layout: Layout, diagnosis: Diagnosis, request: Request) -> AbstractDerivative:
    motion, excerpt, order = diagnosis.motion, diagnosis.excerpt, layout.order
    if request.filters(order):
        steps = max(1, diagnosis.sample.xs.shape[1] - 1)
        window = even_size(steps, _longest(diagnosis, _FILTER_WINDOW))
        sample = for_terms(layout, diagnosis.sample)
        return Filtered.start(
            with_fields(layout.blank, _weights=()), layout.geometry, window, sample, request.noise
        )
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
