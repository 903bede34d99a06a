"""The rows that a layout is regressed on."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._model.component import attributes_for
from ..._model.recorded_space import box_attributes, followed
from ..._model.trajectories import Trajectories
from ..._runtime.modules import with_fields
from ..layout import Layout
from ..repairs import FILLED
from ..rows import Rows, thinned, with_attributes
from .base import AbstractDerivative
from .differences import FiniteDifference

# For velocities that only a term asks for: as many points as accelerations get.
VELOCITY_POINTS = 9


def for_terms(layout: Layout, data: Trajectories) -> Trajectories:
    """`data` with just the attributes that the law reads, ready to be interpolated."""
    data = followed(data)
    attributes = attributes_for(layout.components, data.attributes, data.xs) | box_attributes(data)
    if FILLED in data.attributes:
        attributes[FILLED] = data.attributes[FILLED]
    return with_fields(data, attributes=attributes)


def rows_for(layout: Layout, scheme: AbstractDerivative, data: Trajectories) -> Rows:
    """The scheme's rows, with the velocities and attributes that the terms need."""
    data = for_terms(layout, data)
    rows = scheme.rows(data, layout.order)
    if FILLED in data.attributes and scheme.modes(layout.order) is None:
        # A point that was filled in acts on the others, but its own rate is no evidence.
        filled = data.attributes[FILLED] != 0
        spans = sliding_window_view(filled, 1 + filled.shape[1] - rows.xs.shape[1], 1)
        rows = rows._replace(
            target=np.where(np.expand_dims(spans.any(-1), -1), np.nan, rows.target)
        )
    return _completed(layout, rows, data)


def pilot_rows(layout: Layout, scheme: AbstractDerivative, sample: Trajectories, size: int) -> Rows:
    """About `size` rows that stand alone, with no test functions, for quick trial fits."""
    if not hasattr(scheme, "pointwise"):
        return thinned(rows_for(layout, scheme, sample), size)
    sample = for_terms(layout, sample)
    return thinned(_completed(layout, scheme.pointwise(sample, layout.order), sample), size)


def _completed(layout: Layout, rows: Rows, data: Trajectories) -> Rows:
    if not layout.needs("velocity"):
        rows = rows._replace(vs=None)
    elif rows.vs is None:
        rows = rows._replace(vs=FiniteDifference(VELOCITY_POINTS).rows(data, 1).target)
    return with_attributes(rows, data)
