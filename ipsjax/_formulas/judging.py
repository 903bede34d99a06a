"""Whether a fitted sum lies within the band, and the errors of its parameters."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import fdtri, ndtri, stdtrit

from .evidence import Evidence
from .fitting import Candidate, Values
from .shapes import Shape

# The true law should pass each test this often.
_LEVEL = 0.999
# A misfit of this share of the kernel is always allowed. Splines and differences leave errors
# of about that size which are the same in every group, so that the band does not show them.
_FLOOR = 1e-5
# The part of that which is common, and is added to every parameter's error.
_LEAST_BIAS = _FLOOR / 10
# Below the floor, a formula still gives way to one as simple whose misfit is so many times less.
_CLEARLY = 3
# In L²(ρ) a few rare distances make most of the error, so its tail is long: so many widths.
_WIDTHS = 5
# Relative, for central differences; and the rank's cut-off, which is near rounding.
_STEP, _RANK = 1e-5, 1e-14
# A term or a parameter whose relative error is larger than this was not measured.
_VAGUE = 1 / 3


class Judged(NamedTuple):
    """A candidate, and what the evidence says of it.

    Attributes:
        candidate: The sum and its parameters.
        allowed: The largest misfit that chance would give, were it the law.
        fits: Whether it lies within the band.
        errors: Of each parameter, with no exponent taken for exact.
        is_determined: Whether every term and every scale stands out from its error.
    """

    candidate: Candidate
    allowed: float
    fits: bool
    errors: Values
    is_determined: bool


def judged(candidate: Candidate, evidence: Evidence) -> Judged | None:
    """`None` if its slopes overflow."""
    form, values, residual, _ = candidate
    slots = [(n, name) for n, shape in enumerate(form) for name in shape.parameters]
    slopes = np.array([_slope(form[n], values[n], name, evidence) for n, name in slots]).T
    sizes = np.linalg.norm(slopes, axis=0)
    if not np.all(np.isfinite(sizes) & (sizes > 0)):
        return None
    free = [name not in dict(form[n].held) for n, name in slots]
    expected, allowed = _by_chance((slopes / sizes)[:, free], evidence)
    fits = candidate.misfit <= allowed and _follows_the_curve(candidate, evidence)

    gain = np.linalg.pinv(slopes / sizes, rcond=_RANK) / sizes[:, None]
    # The covariance rests on few groups, so two standard errors would cover less than 95%.
    widening = stdtrit(evidence.groups - 1, 0.975) / ndtri(0.975)
    covariance = widening**2 * gain @ evidence.covariance @ gain.T
    # A misfit beyond the expected one is an error that the band lacks. As much again may lie
    # along any parameter, where it cannot be seen.
    unexplained = max(0.0, candidate.misfit**2 - expected**2) + evidence.bias**2 + _LEAST_BIAS**2
    # How far the parameters would move if the rounded exponents were let go.
    shift = gain @ residual
    covariance += unexplained * gain @ gain.T + np.outer(shift, shift)

    errors, is_determined = [], True
    for n, (shape, own) in enumerate(zip(form, values, strict=True)):
        columns = np.array([place == n for place, _ in slots])
        block = covariance[np.ix_(columns, columns)]
        errors.append(_errors(shape, own, block, evidence.typical))
        is_determined &= _is_determined(shape, own, block, slopes[:, columns])
    return Judged(candidate, allowed, fits, tuple(errors), is_determined)


def _slope(
    shape: Shape, values: dict[str, float], name: str, evidence: Evidence
) -> Float[np.ndarray, " m"]:
    """By an exponent, or by the logarithm of an amplitude or a length: so it has no unit."""
    if name == shape.amplitude:
        return evidence.reading @ shape(evidence.r, values)

    def moved(step: float) -> np.ndarray:
        value = values[name] * np.exp(step) if name in shape.lengths else values[name] + step
        curve = shape(evidence.r, values | {name: value})
        # A power turns about the typical distance, and not about the unit of length.
        return curve * evidence.typical**-step if shape.pivots else curve

    return evidence.reading @ (moved(_STEP) - moved(-_STEP)) / (2 * _STEP)


def _by_chance(slopes: Float[np.ndarray, "m p"], evidence: Evidence) -> tuple[float, float]:
    """The typical and the largest misfit of a true formula, once these slopes have been fitted."""
    tangent = np.linalg.qr(slopes)[0]
    across = np.eye(len(tangent)) - tangent @ tangent.T
    scatter = across @ evidence.covariance @ across
    mean = max(0.0, np.trace(scatter))
    # Satterthwaite's degrees of freedom, for a sum of squares of unequal variances.
    freedom = max(1.0, mean**2 / (np.sum(scatter**2) or np.inf))
    largest = mean * fdtri(freedom, freedom * (evidence.groups - 1), _LEVEL)
    return float(np.sqrt(mean)), float(np.sqrt(largest + _FLOOR**2))


def _follows_the_curve(candidate: Candidate, evidence: Evidence) -> bool:
    """The metric is blind to what the basis cannot hold, such as a spike between two knots."""
    parts = zip(candidate.form, candidate.values, strict=True)
    curve = sum(shape(evidence.r, values) for shape, values in parts)
    distance = np.linalg.norm(evidence.levers * (curve - evidence.learned))
    return bool(distance <= _WIDTHS * (evidence.width + _FLOOR))


def _errors(
    shape: Shape, values: dict[str, float], covariance: Float[np.ndarray, "p p"], typical: float
) -> dict[str, float]:
    variances = np.diag(covariance).copy()
    if shape.pivots and not shape.held:
        # Back from the amplitude at the typical distance to that at r = 1.
        lever = np.array([1, -np.log(typical)])
        variances[0] = lever @ covariance @ lever
    units = [1 if name in dict(shape.exponents) else abs(values[name]) for name in shape.parameters]
    return dict(zip(shape.parameters, np.sqrt(variances.clip(0)) * units, strict=True))


def _is_determined(
    shape: Shape,
    values: dict[str, float],
    covariance: Float[np.ndarray, "p p"],
    slopes: Float[np.ndarray, "m p"],
) -> bool:
    term = slopes[:, 0]
    growth = term @ slopes / (term @ term)
    # An exponent that might be 0 makes a constant, which is tried by itself.
    units = [abs(values[name]) if name in dict(shape.exponents) else 1 for name in shape.parameters]
    relative = np.diag(covariance) / np.square(units)
    return bool(np.all(np.r_[growth @ covariance @ growth, relative[1:]] <= _VAGUE**2))


def is_beaten(one: Candidate, other: Candidate, evidence: Evidence) -> bool:
    """Whether `other` fits better by more than chance.

    The band allows a misfit in all directions at once. Along the one direction in which two
    formulas differ, the data say much more.
    """
    gain = one.misfit**2 - other.misfit**2
    # With parameters to spare, `other` chose that direction, and can follow the splines' errors.
    spare = _count(other) - _count(one)
    floor = _FLOOR if spare > 0 else min(_FLOOR, _CLEARLY * other.misfit)
    if gain <= floor**2:
        return False
    difference, freedom = one.residual - other.residual, max(1, spare)
    variance = difference @ evidence.covariance @ difference / (difference @ difference)
    return bool(gain > floor**2 + variance * freedom * fdtri(freedom, evidence.groups - 1, _LEVEL))


def _count(candidate: Candidate) -> int:
    return sum(1 + len(shape.adjusted) for shape in candidate.form)
