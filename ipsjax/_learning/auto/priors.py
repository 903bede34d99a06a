"""The candidate spaces and roughness penalties among which validation chooses."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import BSpline as SciPySpline

from .knots import Spread, abscissae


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

    order: int = 3
    of_force: bool = True
    local: bool = True
    thinning: int = 1
    trim: float | None = None
    finest: float = 0.0

    def describe(self) -> str:
        of = "the force" if self.of_force else "the kernel"
        strength = "varying along r" if self.local else "uniform"
        return f"differences of order {self.order} in {of}, {strength}"


class Prior(NamedTuple):
    """A term's coefficients are `embedding @ u`, and `differences @ u` is kept small."""

    embedding: Float[np.ndarray, "size free"]
    differences: Float[np.ndarray, "rows free"]
    neighbours: Float[np.ndarray, "rows rows"]
    """Which differences are taken to be of like size."""
    levers: Float[np.ndarray, " free"] | None = None
    """The force that a unit of each coefficient gives."""
    knots: Float[np.ndarray, " _"] | None = None


def free_prior(size: int) -> Prior:
    return Prior(np.eye(size), np.zeros((0, size)), np.zeros((0, 0)))


def spline_prior(knots: np.ndarray, degree: int, spread: Spread, choice: Candidate) -> Prior:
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
        low, high = spread.quantile(choice.trim), spread.quantile(1 - choice.trim)
        first = min(np.abs(points - low).argmin(), len(points) - 2)
        last = max(np.abs(points - high).argmin(), first + 1)
        tying = np.eye(len(points))[np.arange(len(points)).clip(first, last), first : last + 1]
        tying[last:] *= (points[last] / points[last:])[:, None]
        embedding, points = embedding @ tying, points[first : last + 1]
    levers = np.maximum(points, points[1] / 2)
    rows = np.diag(levers) if choice.of_force else np.eye(len(points))
    order = min(choice.order, len(points) - 1)
    for n in range(1, order + 1):
        rows = np.diff(rows, axis=0) / ((points[n:] - points[:-n]) / points[-1])[:, None]
    # Each row becomes a force, so that rows compare whatever the spacing of the knots.
    rows /= np.linalg.norm(rows / levers, axis=1, keepdims=True)
    index = np.arange(len(rows))
    reach = max(1.0, len(points) / 48) if choice.local else np.inf
    neighbours = np.exp(-np.abs(index - index[:, None]) / reach)
    return Prior(embedding, rows, neighbours, levers, coarse_knots)
