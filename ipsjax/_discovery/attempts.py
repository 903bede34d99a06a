"""One attempt at a law that holds at each instant: a fit, and its forecasts of held-out scenes."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.stats import chi

from .._learning.auto.assessment import VAGUE
from .._learning.estimates import KernelEstimate, design
from .._learning.fit import fit
from .._learning.result import Fit, FitWarning, coverage_of
from .._model.systems import acting_terms
from .._model.trajectories import Trajectories, times_by_run
from .._recording.steps import lengths
from .bench import FeatureCache, Trial
from .crowd import Rule
from .forecast import forecast
from .hops import forces_in
from .menu import LibraryTerm
from .splitting import TEST

VALIDATION = 0
"""The fold on which these laws are compared. Each costs a whole fit, so there is only one."""

# The terms that `fit` takes by an argument of their own name.
_FLAGS = ("distance", "alignment", "propulsion", "drift")
# Innovations are taken for thermal if this quantile of their lengths, over their median,
_QUANTILE = 0.99
# is at most so many times a Gaussian's.
_TAIL = 1.2
# There can be four attempts, so each has this share of the budget.
_SHARE = 0.25
# So many agents are forecast in each of the two folds.
_AGENTS = 1200
# They come from at least so many scenes, unless those would hold more than so many agents.
_FEWEST_SCENES = 8
_MOST_AGENTS = 4000
# A term whose force is under this share of the whole is dropped.
_NEGLIGIBLE = 0.01
# Standard errors by which a function's mean must differ from zero.
_ERRORS = 2.5


class Family(NamedTuple):
    """What `fit` is asked for."""

    order: int
    stochastic: bool
    library: tuple[LibraryTerm, ...]
    rule: Rule

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(offered.name for offered in self.library)

    def fitted(self, data: Trajectories, budget: float) -> Fit:
        flags = {name: name in self.names for name in _FLAGS}
        terms = [o.asked or o.term for o in self.library if o.name not in _FLAGS and o.term]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            return fit(
                data,
                order=self.order,
                stochastic=self.stochastic,
                terms=terms,
                budget=budget,
                **self.rule._asdict(),
                **flags,  # type: ignore[arg-type]
            )


class Attempt(NamedTuple):
    family: Family
    fit: Fit
    """Learned from neither the validation fold nor the test."""
    rows: Int[np.ndarray, " n"]
    """Those of the split's rows that were forecast."""
    errors: Float[np.ndarray, "n H d"]


def looks_thermal(trial: Trial) -> bool:
    """Whether its innovations over one frame are Gaussian. Those of animals have long tails."""
    cache = trial.cache
    misses = Trial.empty(cache, 1).settled(trial.pieces, 1).misses
    d = cache.agents.x.shape[1]
    longest = _TAIL * chi.ppf(_QUANTILE, d) / chi.median(d)
    for group in cache.groups:
        own = misses[group.rows][cache.chosen_on[group.rows]]
        own = own[np.isfinite(own)]
        if own.size and np.quantile(own, _QUANTILE) > longest * np.median(own):
            return False
    return True


def attempted(family: Family, data: Trajectories, cache: FeatureCache, budget: float) -> Attempt:
    found = family.fitted(_without_held_out(data, cache), _SHARE * budget)
    split = cache.split
    tracks = cache.tracks
    horizon = cache.split.horizon
    chosen = np.sort(np.concatenate([_some_scenes(cache, fold) for fold in (VALIDATION, TEST)]))
    moments = split.moments[chosen]
    xs = np.stack([tracks.runs[run][frame - horizon : frame + 1] for run, frame in moments])
    ts = tracks.step * np.arange(-horizon, horizon + 1)
    past = data.replace(ts=ts[: horizon + 1], xs=xs, vs=None, accs=None, attributes=None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        ahead = forecast(found, past, ts[horizon + 1 :]).xs
    rows = np.flatnonzero(np.isin(cache.scenes.scene, chosen))
    scenes = cache.scenes.only(rows)
    paths = ahead[np.searchsorted(chosen, scenes.scene), :, scenes.agent]
    return Attempt(family, found, rows, scenes.future - paths)


def _some_scenes(cache: FeatureCache, fold: int) -> Int[np.ndarray, " m"]:
    scenes = np.unique(cache.scenes.scene[cache.split.fold == fold])
    in_view = cache.tracks.in_view
    fewest = min(_FEWEST_SCENES, math.ceil(_MOST_AGENTS / in_view))
    count = min(len(scenes), max(fewest, int(_AGENTS / in_view)))
    return scenes[np.linspace(0, len(scenes) - 1, count).astype(int)]


def _without_held_out(data: Trajectories, cache: FeatureCache) -> Trajectories:
    """With NaN in their place, so that the last fit can share the shapes that were compiled."""
    tracks = cache.tracks
    clocks = np.asarray(times_by_run(data))
    hidden = np.zeros(clocks.shape, bool)
    for run, first, last, fold in cache.split.stretches:
        if fold in (VALIDATION, TEST):
            frames = (clocks[tracks.source[run]] - tracks.first[run]) / tracks.step
            hidden[tracks.source[run]] |= (frames > first + 0.5) & (frames < last + 0.5)
    arrays = {name: getattr(data, name) for name in ("xs", "vs", "accs")}
    masked = {
        name: np.where(hidden[..., None, None], np.nan, array)
        for name, array in arrays.items()
        if array is not None
    }
    return data.replace(**masked)


def validated(
    attempt: Attempt, cache: FeatureCache
) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, "n H"]]:
    """The rows of the validation fold, and their misses at each frame."""
    kept = cache.split.fold[attempt.rows] == VALIDATION
    return attempt.rows[kept], lengths(attempt.errors[kept])


def _stands_out(fit: Fit, estimate: KernelEstimate) -> bool:
    """Whether it can be told from zero: in its shape, or at least in its mean."""
    coverage = coverage_of(fit, estimate)
    if not estimate.uncertainty > VAGUE:
        return True
    if coverage is None or estimate.covariance is None or not coverage.counts.any():
        return False
    arguments, counts = coverage.visited()
    mean = counts @ design(estimate.kernel.basis, *arguments)
    variance = mean @ estimate.covariance @ mean
    return bool((mean @ estimate.kernel.coefficients) ** 2 > _ERRORS**2 * variance)


def needed(attempt: Attempt, cache: FeatureCache, required: Sequence[str]) -> tuple[Family, bool]:
    """Its family less the terms that are negligible or vague, and whether neighbours matter."""
    system = attempt.fit.system
    scenes = np.unique(cache.scenes.scene[attempt.rows])
    forces = forces_in(system, cache.agents.only(np.isin(cache.agents.scene, scenes)))
    sizes = np.abs(forces).mean((0, 1))
    whole = np.abs(forces.sum(-1)).mean()

    def idle() -> Iterator[str]:
        for term, size in zip(acting_terms(system), sizes, strict=True):
            own = [
                _stands_out(attempt.fit, e) for e in attempt.fit.estimates if e.kind == term.name
            ]
            if size < _NEGLIGIBLE * whole or (own and not any(own)):
                yield term.name

    dropped = set(idle())
    pulled = any(o.is_social and o.name not in dropped for o in attempt.family.library)
    dropped.discard("distance")
    kept = [
        offered
        for offered in attempt.family.library
        if offered.name in required or offered.term and offered.term.name not in dropped
    ]
    return attempt.family._replace(library=tuple(kept)), pulled
