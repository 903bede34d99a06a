"""Matching the neighbours' velocities."""

from ..states import Pair
from .base import DISTANCE, AbstractPairTerm, Push, Wording, axes_of


class Alignment(AbstractPairTerm):
    """χ(r)(v_j − v_i). A second-order system's `alignment`."""

    name = _home = "alignment"
    _form = "relative velocity"
    needs = ("velocity",)
    variables = (DISTANCE,)
    regular = antisymmetric = True

    def push(self, pair: Pair) -> Push:
        return pair.distance, pair.relative_velocity

    def wording(self, part: int) -> Wording:
        names = "alignment kernel", "alignment effect"
        return Wording(*names, axes_of(self), "alignment χ(r)", signs=("opposes", "aligns"))
