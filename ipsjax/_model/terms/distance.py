"""Attraction and repulsion: the paper's term."""

from ..states import Pair
from .base import DISTANCE, AbstractPairTerm, Push, Wording, axes_of


class Distance(AbstractPairTerm):
    """φ(r)(x_j − x_i). A system's `kernels`."""

    name = "distance"
    _home = "kernels"
    _form = "offset"
    variables = (DISTANCE,)
    regular = antisymmetric = central = True

    def push(self, pair: Pair) -> Push:
        return pair.distance, pair.offset

    def wording(self, part: int) -> Wording:
        signs = ("repels", "attracts")
        return Wording("distance kernel", "effect", axes_of(self), "φ(r)", "force r·φ(r)", signs)
