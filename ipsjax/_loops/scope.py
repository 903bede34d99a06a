"""Whether the loops can find a law's pairs. Unlike them, this needs no Numba to import."""

from collections.abc import Sequence

from .._model.attributes import Attributes
from .._model.boxes import is_tilted
from .._model.changing_box import of_the_box
from .._model.geometry import Geometry
from .._model.weights.base import AbstractWeight
from .._runtime.plans import uses_loops


def has_plain_pairs(
    geometry: Geometry, weights: Sequence[AbstractWeight], attributes: Attributes | None
) -> bool:
    """Whether a pair counts by its distance alone, in a box that is upright and steady."""
    special = is_tilted(geometry.box) or of_the_box(attributes)
    return not (weights or geometry.compares_neighbours or special) and uses_loops()
