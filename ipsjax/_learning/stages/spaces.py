"""The bases that a function gets when the user gave none, or one with no range."""

import functools

import numpy as np

from ..._model.bases.base import AbstractBasis, Basis, ProductBasis, factors_of
from ..._model.bases.bspline import BSpline
from ..._model.component import blaming
from ..._model.terms.base import Variable, variables_of
from ..auto.estimator import Coverages
from ..auto.knots import DEGREE, first_knots
from ..coverage import Spread
from ..layout import Layout, Slot
from ..specification import checked_size

# Intervals of each curve, by how many share a block. The cost of validation goes as the cube
# of their sum, which these keep to a few hundred. Blocks with more curves get the last.
_CURVE_INTERVALS = (96, 64, 48, 48, 32, 32, 32, 32, 32, 32, 32, 16)
# In a product: along a length, and along other variables by their number. They keep a field's
# unknowns near a thousand at most, where tuning the penalty takes seconds.
_RADIAL_INTERVALS = 20
_GRID_INTERVALS = (16, 10, 4, 2)
# With no penalty to smooth it, a function gets few.
_PLAIN_INTERVALS = 6
# Values for each interval, at least. With fewer, the knots gather round lone points.
_PER_INTERVAL = 40


def with_chosen_bases(layout: Layout, coverages: Coverages, asked: int | None) -> Layout:
    """Splines, with many knots placed by the data, wherever the basis was left open."""
    curves = {s.key for s in layout.slots if s.basis is None and len(coverages[s.key].edges) == 1}
    most = max(len(curves & block.spans.keys()) for block in layout.blocks())
    intervals = asked or _CURVE_INTERVALS[min(most, len(_CURVE_INTERVALS)) - 1]

    def factor(variable: Variable, spread: Spread, count: int) -> AbstractBasis:
        if variable.space is not None or (count > 1 and not variable.radial):
            return _even(variable, spread, variable.intervals or _grid_intervals(count))
        number = variable.intervals or (intervals if count == 1 else _RADIAL_INTERVALS)
        if not (variable.radial or variable.intervals or asked):
            number = min(number, max(_PLAIN_INTERVALS, int(spread.counts.sum()) // _PER_INTERVAL))
        limit = layout.geometry.cutoff if variable.is_distance else None
        knots = first_knots(spread, number, variable.radial, limit)
        return BSpline(DEGREE, knots=knots, beyond="force" if variable.radial else "constant")

    def choose(slot: Slot) -> Basis:
        if slot.basis is not None:
            return slot.basis
        variables = variables_of(layout.term(slot.key))
        coverage = coverages[slot.key]
        return _product(
            [factor(v, coverage.spread(n), len(variables)) for n, v in enumerate(variables)]
        )

    return checked_size(layout.with_bases(choose))


def with_plain_bases(layout: Layout, coverages: Coverages) -> Layout:
    """A few even splines wherever the basis was left open, and a range for any that lacks one."""

    def choose(slot: Slot) -> Basis | None:
        if slot.key not in coverages or (slot.basis is not None and slot.basis.has_range):
            return slot.basis
        term = layout.term(slot.key)
        variables = variables_of(term)
        given = [None] * len(variables) if slot.basis is None else factors_of(slot.basis)
        spreads = map(coverages[slot.key].spread, range(len(variables)))
        with blaming(term):
            return _product(
                list(map(functools.partial(_ranged, len(variables)), given, variables, spreads))
            )

    return checked_size(layout.with_bases(choose))


def _grid_intervals(variables: int) -> int:
    return _GRID_INTERVALS[min(variables, len(_GRID_INTERVALS)) - 1]


def _product(factors: list[AbstractBasis]) -> Basis:
    return factors[0] if len(factors) == 1 else ProductBasis(*factors)


def _ranged(
    count: int, basis: AbstractBasis | None, variable: Variable, spread: Spread
) -> AbstractBasis:
    if basis is None:
        usual = min(_PLAIN_INTERVALS, _grid_intervals(count))
        return _even(variable, spread, variable.intervals or usual)
    if basis.has_range or variable.radial:
        return basis.with_range(spread.edges[-1])
    if isinstance(basis, BSpline):
        return _even(variable._replace(space=None), spread, basis.intervals, basis.degree)
    if spread.low < 0:
        raise ValueError(
            f"its basis starts at 0, and {variable.label!r} goes down to {spread.low:.3g}. Use a "
            "`BSpline`"
        )
    return basis.with_range(spread.edges[-1])


def _even(
    variable: Variable, spread: Spread, intervals: int, degree: int = DEGREE
) -> AbstractBasis:
    if variable.space is not None:
        return variable.space(spread.low, spread.mean, spread.high)
    if variable.radial:
        return BSpline(degree, intervals, spread.edges[-1])
    low, high = (spread.low, spread.high) if spread.low < spread.high else spread.edges[[0, -1]]
    return BSpline(degree, knots=np.linspace(low, high, intervals + 1), beyond="constant")
