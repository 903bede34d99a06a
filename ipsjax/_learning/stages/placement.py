"""Stage 5: the bases, and what pilot fits in them show about the scheme."""

from typing import NamedTuple

from ..auto import estimator
from ..auto.estimator import Coverages, Search
from ..auto.feature_noise import discounted
from ..auto.motion import choose_smoothing, smoothed_noise
from ..derivatives.base import AbstractDerivative
from ..derivatives.evidence import for_terms, pilot_rows
from ..derivatives.given import Given
from ..filtering.scheme import Filtered
from ..layout import Layout
from ..rows import Rows
from .diagnosis import Diagnosis
from .request import Request
from .spaces import with_chosen_bases, with_plain_bases

# Rows in a pilot fit: about a hundred for each knot.
_PILOT_ROWS = 2**14
# The closest knots, in units of the noise left in a smoothed position.
_FINEST = 3.5
# Thermal noise hides finer detail than this, and would draw the knots if they were moved.
_THERMAL_INTERVALS = 32


class Placement(NamedTuple):
    layout: Layout
    scheme: AbstractDerivative
    search: Search
    pilot: Rows | None
    """Some rows from all over the sample, if the fit is validated."""


def place_bases(
    layout: Layout,
    scheme: AbstractDerivative,
    coverages: Coverages,
    diagnosis: Diagnosis,
    request: Request,
) -> Placement:
    search = request.search
    motion = diagnosis.motion
    filters = request.filters(layout.order)
    search = search._replace(thermal=filters)
    if search.placed:
        layout = with_chosen_bases(
            layout, coverages, search.intervals or (_THERMAL_INTERVALS if filters else None)
        )
    layout = with_plain_bases(layout, coverages)
    if not request.validated:
        return Placement(layout, scheme, search, None)
    may_smooth = isinstance(scheme, Given) and request.derivative is None and motion.noise > 0
    if search.placed and may_smooth:
        scheme = _smoothed_if_better(layout, coverages, diagnosis, request)
    rows = pilot_rows(layout, scheme, diagnosis.sample, _PILOT_ROWS)
    if search.placed and not filters:
        layout, law = estimator.with_adapted_knots(
            layout, rows, coverages, search, request.resources
        )
        if scheme.smoother is not None and motion.noise > 0:
            search = search._replace(finest=_FINEST * smoothed_noise(motion.noise, scheme.smoother))
            scheme = discounted(scheme, law, layout.geometry, motion, rows)
    if search.placed and isinstance(scheme, Filtered):
        left = scheme.noise_left(for_terms(layout, diagnosis.sample))
        search = search._replace(finest=_FINEST * left)
    return Placement(layout, scheme, search, rows)


def _smoothed_if_better(
    layout: Layout, coverages: Coverages, diagnosis: Diagnosis, request: Request
) -> AbstractDerivative:
    """Snapshots far apart look like noise too, so smoothing must earn its place."""

    def error(scheme: AbstractDerivative) -> float:
        rows = pilot_rows(layout, scheme, diagnosis.sample, _PILOT_ROWS)
        fits = estimator.pilot_fits(layout, rows, coverages, request.search, request.resources)
        return sum(trial.errors.sum() for _, trial in fits)

    return min((Given(), Given(choose_smoothing(diagnosis.excerpt))), key=error)
