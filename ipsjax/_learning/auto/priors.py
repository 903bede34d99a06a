"""The candidate spaces and roughness penalties among which validation chooses."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy.interpolate import BSpline as SciPySpline

from ..._model.bases.base import AbstractBasis, Basis, factors_of
from ..._model.bases.bspline import BSpline
from .. import roughness
from ..coverage import Coverage, Spread
from ..roughness import is_smooth
from .knots import abscissae

# A penalty that varies along r does so over stretches of about this share of the knots.
_STRETCHES = 48


class Candidate(NamedTuple):
    """One way to restrict and smooth all the splines of a block.

    Attributes:
        order: Of the differences that are penalised.
        of_force: Whether they are differences of r·φ or of φ.
        local: Whether the penalty's strength may vary along r.
        thinning: Keep every so-manyth knot.
        trim: The share of the distances at each end over which the kernel is only
            continued, by the rule of `BSpline`. `None` uses all the knots.
        finest: Keep no knots closer than this.
    """

    order: int = roughness.ORDER
    of_force: bool = True
    local: bool = True
    thinning: int = 1
    trim: float | None = None
    finest: float = 0.0

    def describe(self) -> str:
        of = "the force" if self.of_force else "the kernel"
        strength = "as each stretch needs" if self.local else "evenly"
        rough = {1: "slope", 2: "curvature", 3: "change in curvature"}
        return (
            f"the {rough.get(self.order, f'differences of order {self.order}')} of {of}, {strength}"
        )


class Prior(NamedTuple):
    """A term's coefficients are `embedding @ u`, and `differences @ u` is kept small."""

    embedding: Float[np.ndarray, "size free"]
    differences: Float[np.ndarray, "rows free"]
    neighbours: Float[np.ndarray, "rows rows"]
    """Which differences are taken to be of like size."""
    levers: Float[np.ndarray, " free"] | None = None
    """The force that a unit of each coefficient gives."""
    knots: Float[np.ndarray, " _"] | None = None
    patchy: bool = False
    """Whether each run covers only its own patch of the arguments, as it does of a field's."""


def free_prior(size: int) -> Prior:
    return Prior(np.eye(size), np.zeros((0, size)), np.zeros((0, 0)))


def prior_for(basis: Basis, coverage: Coverage | None, choice: Candidate) -> Prior:
    if coverage is None or not any(map(is_smooth, factors_of(basis))):
        return free_prior(basis.size)
    if is_smooth(basis):
        return _spline_prior(basis, coverage.spread(), choice)
    whole = Candidate(choice.order, choice.of_force, choice.local)
    factors = [
        _factor_prior(factor, coverage.spread(n), whole)
        for n, factor in enumerate(factors_of(basis))
    ]

    def product(field: str) -> np.ndarray:
        return functools.reduce(np.kron, (getattr(factor, field) for factor in factors))

    prior = Prior(
        product("embedding"), product("differences"), product("neighbours"), product("levers")
    )
    return prior._replace(patchy=any(factor.patchy for factor in factors))


def _factor_prior(basis: AbstractBasis, spread: Spread, choice: Candidate) -> Prior:
    """With as many rows as coefficients, so that the factors' rows multiply into a basis.

    The products then tell apart what is rough along one variable, along another, along both
    or along none, and each gets its own strength.
    """
    if not is_smooth(basis):
        each = np.eye(basis.size)
        return Prior(each, each, each, np.ones(basis.size))
    prior = _spline_prior(basis, spread, choice)
    polynomials = scipy.linalg.null_space(prior.differences / prior.levers).T * prior.levers
    neighbours = scipy.linalg.block_diag(np.ones((len(polynomials),) * 2), prior.neighbours)
    return prior._replace(differences=np.r_[polynomials, prior.differences], neighbours=neighbours)


def _spline_prior(basis: BSpline, spread: Spread, choice: Candidate) -> Prior:
    knots = np.asarray(basis.knots, float)
    degree = basis.degree
    radial = basis.beyond == "force"
    fine = abscissae(knots, degree)
    kept = [knots[0]]
    for knot in knots[choice.thinning : -1 : choice.thinning]:
        if kept[-1] + choice.finest <= knot <= knots[-1] - choice.finest:
            kept.append(knot)
    coarse_knots = np.array([*kept, knots[-1]])
    points = abscissae(coarse_knots, degree)
    embedding = np.eye(len(fine))
    if len(coarse_knots) < len(knots):
        # The coarse splines lie in the fine space, so interpolating them is exact.
        values = (
            SciPySpline.design_matrix(
                fine.clip(knots[0], knots[-1]), np.pad(k, degree, mode="edge"), degree
            ).toarray()
            for k in (knots, coarse_knots)
        )
        embedding = np.linalg.solve(*values)
    if choice.trim is not None:
        low = spread.quantile(choice.trim)
        high = spread.quantile(1 - choice.trim)
        first = min(np.abs(points - low).argmin(), len(points) - 2)
        last = max(np.abs(points - high).argmin(), first + 1)
        tying = np.eye(len(points))[np.arange(len(points)).clip(first, last), first : last + 1]
        if radial:
            tying[last:] *= (points[last] / points[last:])[:, None]
        embedding = embedding @ tying
        points = points[first : last + 1]
    levers = np.maximum(points, points[1] / 2) if radial else np.ones_like(points)
    rows = roughness.differences(points, min(choice.order, len(points) - 1)).toarray()
    if choice.of_force:
        rows *= levers
    # Each row becomes a force, so that rows compare whatever the spacing of the knots.
    rows /= np.linalg.norm(rows / levers, axis=1, keepdims=True)
    index = np.arange(len(rows))
    reach = max(1.0, len(points) / _STRETCHES) if choice.local else np.inf
    neighbours = np.exp(-np.abs(index - index[:, None]) / reach)
    return Prior(embedding, rows, neighbours, levers, coarse_knots, not radial)
