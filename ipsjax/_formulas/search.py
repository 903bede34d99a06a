"""Trying the sums, simplest first, and keeping those that nothing speaks against."""

from typing import NamedTuple

import numpy as np

from .._runtime.batching import one_blas_thread
from .evidence import Evidence
from .fitting import Candidate, Fitter
from .judging import Judged, is_beaten, judged
from .shapes import cost_of, forms

# Formulas are offered up to so many parameters beyond the simplest that fits.
_OFFERED = 1.0
# They are held against those up to so many beyond: enough for one more term with a scale.
_CHALLENGED = 2.0
# Exponents are rounded to multiples of this, if they lie within so many errors of one.
_ROUND, _NEAR = 0.5, 3.0
# Curves that differ by less than this share of the allowed misfit are one formula, written twice.
_SAME = 1e-2
# With more parameters than this a sum can mimic another law, and counts only if it has no rival.
_LONG = 4.25


class Outcome(NamedTuple):
    """What a search found.

    Attributes:
        offered: The formulas, simplest first.
        vague: Others that fit and are as simple, but whose parameters the data leave open.
        nearest: The short formula with the least misfit, if any could be fitted.
        mimics: Whether long sums fit, and nothing shorter, but none of them stands out.
    """

    offered: list[Judged]
    vague: list[Judged]
    nearest: Judged | None
    mimics: bool


def search(evidence: Evidence, central: bool) -> Outcome:
    # A search passes through shapes that overflow, and sets them aside.
    with np.errstate(all="ignore"), one_blas_thread():
        return _chosen(_tried(evidence, central), evidence)


def _tried(evidence: Evidence, central: bool) -> list[Judged]:
    fitter, simplest = Fitter(evidence), np.inf
    tried: list[Judged] = []
    for form in forms(central):
        if cost_of(form) > simplest + _CHALLENGED:
            break
        if (found := fitter.best(form)) and (verdict := judged(found, evidence)):
            tried += _with_rounded(verdict, fitter)
            standing = (one for one in _unrefuted(tried, evidence) if one.is_determined)
            simplest = min(map(_cost, standing), default=np.inf)
    return tried


def _chosen(tried: list[Judged], evidence: Evidence) -> Outcome:
    standing = _unrefuted(tried, evidence)
    offered: list[Judged] = []
    for one in sorted((one for one in standing if one.is_determined), key=_cost):
        is_simple = not offered or _cost(one) <= _cost(offered[0]) + _OFFERED
        if is_simple and not any(_repeats(one, other) for other in offered):
            offered.append(one)
    offered.sort(key=lambda one: (_cost(one), one.candidate.misfit))
    vague = [
        one
        for one in standing
        if not one.is_determined and _cost(one) <= min(map(_cost, offered), default=np.inf)
    ]
    rivals = offered + vague
    short = [one for one in tried if _cost(one) <= _LONG]
    nearest = min(short, key=lambda one: one.candidate.misfit, default=None)
    if rivals and min(map(_cost, rivals)) > _LONG and (vague or len(offered) > 1):
        return Outcome([], [], nearest, mimics=True)
    return Outcome([_among(one, rivals, evidence) for one in offered], vague, nearest, False)


def _among(one: Judged, rivals: list[Judged], evidence: Evidence) -> Judged:
    """With errors that allow for the law's being any of the rivals."""
    bias = np.hypot(evidence.bias, max(_distance(one, other) for other in rivals))
    widened = judged(one.candidate, evidence._replace(bias=bias))
    return one._replace(errors=(widened or one).errors)


def _distance(one: Judged, other: Judged) -> float:
    return float(np.linalg.norm(one.candidate.residual - other.candidate.residual))


def _cost(one: Judged) -> float:
    return cost_of(one.candidate.form)


def _unrefuted(tried: list[Judged], evidence: Evidence) -> list[Judged]:
    return [
        one
        for one in tried
        if one.fits
        and not any(is_beaten(one.candidate, other.candidate, evidence) for other in tried)
    ]


def _with_rounded(verdict: Judged, fitter: Fitter) -> list[Judged]:
    """It, and what it becomes as its exponents are rounded in turn, the sharpest first."""
    form, values = verdict.candidate[:2]
    open_ones = [
        (verdict.errors[n][name], n, name)
        for n, shape in enumerate(form)
        for name in shape.adjusted
        if name not in shape.lengths
    ]
    for error, n, name in sorted(open_ones) if verdict.fits else ():
        # Only to a value that the data tell from the next one.
        unit = next((u for u in (_ROUND, 2 * _ROUND) if _NEAR * error < u / 2), None)
        if unit is None or (value := unit * round(values[n][name] / unit)) == 0:
            continue
        held = (*form[:n], form[n].holding(**{name: value}), *form[n + 1 :])
        found = fitter.polished(held, values)
        if found is None or is_beaten(found, verdict.candidate, fitter.evidence):
            continue
        if (rounded := judged(found, fitter.evidence)) and rounded.fits:
            return [verdict, *_with_rounded(rounded, fitter)]
    return [verdict]


def _repeats(one: Judged, simpler: Judged) -> bool:
    """Whether it is the same curve, or the same sum before its exponents were rounded."""

    def names(candidate: Candidate) -> list[str]:
        return [shape.name for shape in candidate.form]

    is_same = _distance(one, simpler) < _SAME * simpler.allowed
    return is_same or names(one.candidate) == names(simpler.candidate)
