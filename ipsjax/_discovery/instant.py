"""Looking for a law that holds at each instant, which `fit` learns more exactly.

One is tried where the data hint at it: if neighbours explain most of the motion from one frame
to the next, or if what is left looks like thermal noise. It must then forecast as well as the
best law at a time scale.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._learning.auto.motion import Motion
from .._recording.steps import lengths
from .attempts import Attempt, Family, attempted, looks_thermal, needed, validated
from .bench import Trial
from .choosing import ORDERS, Chosen, Problem, Tell, best_in
from .crowd import Rule
from .evidence import ratio
from .interaction import UNTESTED, Test, test_interaction
from .menu import BASIC, MEMORY
from .search import Found, beats, gain, rule_of

_PLAIN = (*BASIC, "propulsion")
# Rows on which laws are compared one frame ahead. An exact law needs no more to show itself.
_ROWS = 6000
# A law may be exact if, one frame ahead, its miss is under this share of that with no forces,
_SHARP = 0.5
# and under this share of that of the best law with no neighbours.
_SOCIAL = 0.7
# Animals leave 0.6 or more of a baseline's miss. Under this share, the motion is mechanical.
_PREDICTABLE = 0.4
# Memory averages out localisation noise, which favours second order. So first order is still
# tried if its miss is within this factor of the best.
_SMOOTHING = 1.25
# Walls, fields and other neighbour rules are tried only if they lower the miss by this share.
_WORTH_TRYING = 0.05
# A law that leaves this share of the baseline's miss is exact, and nothing richer is tried.
_EXACT = 0.02
# A law at each instant is simpler than one at a time scale. It still wins if its miss is larger
# by this share of the other's and the baseline's together.
_TIE = 0.02
# A group is whole if this share of its agents is usually seen.
_WHOLE = 0.75
# Thermal noise is kept if D lies so many standard errors above 0,
_ERRORS = 3
# and if it spreads the agents by this share of the baseline's miss.
_FELT = 0.1


class Hint(NamedTuple):
    found: Found
    sharp: bool
    """Whether it comes from one frame ahead, where forces explain most of the motion."""


class Instant(NamedTuple):
    attempt: Attempt
    family: Family
    """That of the attempt, less the terms that it did not need."""
    test: Test


def find_instant_law(
    problem: Problem, chosen: Chosen, motion: Motion, tell: Tell
) -> Instant | None:
    """Each attempt is added to `chosen.candidates`."""
    options = problem.options
    if options.time_scale or MEMORY in options.required:
        return None
    averaged = best_in(chosen.found[chosen.order])
    for hint in _hints(problem, chosen, motion):
        attempt = _best_attempt(problem, hint, chosen, motion, tell)
        rows, misses = validated(attempt, averaged.cache)
        others = averaged, chosen.baselines[attempt.family.order], chosen.baselines[2]
        theirs, baseline, straight = (trial.misses[rows].sum() for trial in others)
        own = misses[:, -1].sum()
        # The other candidates were scored on more folds, so the averaged law is the yardstick.
        name = f"{ORDERS[attempt.family.order]}, at each instant"
        chosen.candidates[name] = own / theirs * averaged.miss / chosen.baselines[2].miss
        if own <= min(theirs + _TIE * (theirs + baseline), straight) or options.time_scale == 0:
            cache = chosen.baselines[attempt.family.order].cache
            family, pulled = needed(attempt, cache, options.required)
            test = chosen.test
            if hint.sharp and not test.passed:
                test = test_interaction(hint.found, [1])
            if pulled and not test.passed:
                test = min(test, _by_exactness(attempt, family, chosen))
            if test.passed or options.time_scale == 0:
                return Instant(attempt, family, test)
    return None


def _by_exactness(attempt: Attempt, family: Family, chosen: Chosen) -> Test:
    """A law of neighbours that is exact needs no surrogates: no flow or wall could pass for it."""
    alone = chosen.found[chosen.order].alone
    rows, misses = validated(attempt, alone.cache)
    exact = misses[:, -1].sum() < _EXACT * chosen.baselines[family.order].misses[rows].sum()
    if not exact or not {*family.names} <= {*_PLAIN}:
        return UNTESTED
    theirs = alone.misses[rows]
    saved = ratio(theirs - misses[:, -1], theirs, alone.cache.split.cluster[rows])
    return Test(saved.chance(), UNTESTED.null_model)


def _hints(problem: Problem, chosen: Chosen, motion: Motion) -> Iterator[Hint]:
    """First order first, as the simpler."""
    forced = problem.options.time_scale == 0
    probing = problem._replace(split=problem.split.thinned(_ROWS))
    best = best_in(chosen.found[chosen.order])
    thermal = chosen.test.passed and looks_thermal(best)
    easiest = min(trial.miss for trial in chosen.baselines.values())
    predictable = _is_smooth(motion) and best.miss < _PREDICTABLE * easiest
    for order, found in sorted(chosen.found.items()):
        cache = probing.cache(order, lag=1)
        probe = probing.searched(cache, 1, problem.rules(cache), lambda *_: None, memory=False)
        bound = min(_SHARP * Trial.empty(cache, 1).miss, _SOCIAL * probe.alone.miss)
        miss = best_in(found).miss
        baseline = chosen.baselines[order].miss
        near = order == 1 and miss < max(_SMOOTHING * best.miss, _SHARP * baseline)
        # At first order, a coarse kernel that explains anything may be exact when refined.
        hopeful = order == 2 or (probe.social is not None and beats(probe.social, probe.alone))
        if probe.social is not None and (probe.social.miss < bound or (predictable and hopeful)):
            yield Hint(probe, True)
        elif (thermal or forced) if order == chosen.order else (thermal and near and not forced):
            yield Hint(found, False)


def _is_smooth(motion: Motion) -> bool:
    return not (motion.diffusive or motion.kicked or motion.noise)


def _is_whole(problem: Problem) -> bool:
    """Whether the same agents are there throughout, but for gaps."""
    counts = np.bincount(problem.split.scenes.scene)
    return bool(np.median(counts) > _WHOLE * len(problem.tracks.kinds))


def _families(problem: Problem, found: Found, stochastic: bool) -> Iterator[Family]:
    """The plainest, and then one with whatever else the regression found of much use."""
    best = found.social or found.alone
    options = problem.options
    cache = best.cache
    rules = problem.rules(best.cache)
    plain = [n for n in cache.library if n in (*_PLAIN, *options.required)]

    def family(names: list[str], rule: Rule) -> Family:
        asked = (offered for name, offered in cache.library.items() if name in names)
        library = tuple(o for o in asked if problem.tracks.in_view > 1 or not o.is_social)
        if not library:
            raise ValueError(
                "`time_scale=0` leaves nothing to learn here. Name a term in `terms`, such as "
                "'drift' or 'field'."
            )
        return Family(cache.start.order, stochastic, library, _as_in_fit(problem, rule))

    def plain_trial(rule: Rule) -> Trial:
        pieces = [cache.piece(name, rule) for name in plain]
        pieces += [piece for piece in best.pieces if piece.name == MEMORY]
        return Trial.empty(cache, best.frames).settled(pieces)

    rule = rules[0]
    widest = next((other for other in rules if other.cutoff is not None), rule)
    # Under thermal noise a kernel that ends has fewer unknowns, so a tail must show in the data.
    if stochastic and widest != rule and not beats(plain_trial(rule), plain_trial(widest), 0):
        rule = widest
    yield family(plain, rule)
    if best is found.social and gain(plain_trial(rule), best).value > _WORTH_TRYING:
        names = [name for name in (*plain, *best.names) if name != MEMORY]
        yield family(names, rule_of(best) or rule)


def _as_in_fit(problem: Problem, rule: Rule) -> Rule:
    """A whole group in open space has the paper's factor 1 / N, as `fit` gives it."""
    plain = rule == Rule() and problem.options.normalize is None
    return Rule(True) if plain and _is_whole(problem) and problem.tracks.box is None else rule


def _best_attempt(
    problem: Problem, hint: Hint, chosen: Chosen, motion: Motion, tell: Tell
) -> Attempt:
    order = hint.found.alone.cache.start.order
    fixed = problem.options.stochastic
    baseline = chosen.baselines[order]
    smooth = hint.sharp and _is_smooth(motion)
    tell(f"Fitting a law of {ORDERS[order]} that holds at each instant")

    def share_left(attempt: Attempt) -> float:
        rows, misses = validated(attempt, baseline.cache)
        return misses[:, -1].sum() / baseline.misses[rows].sum()

    def tried(family: Family) -> Attempt:
        return attempted(family, problem.data, baseline.cache, problem.options.budget)

    best = None
    for family in _families(problem, hint.found, not smooth if fixed is None else fixed):
        attempt = tried(family)
        if family.stochastic and fixed is None and not _is_shaken(attempt, baseline):
            attempt = tried(family._replace(stochastic=False))
        if best is None or share_left(attempt) < (1 - _TIE) * share_left(best):
            best = attempt
        if share_left(best) < _EXACT:
            break
    assert best is not None
    return best


def _is_shaken(attempt: Attempt, baseline: Trial) -> bool:
    """Whether the thermal noise that was found is real, and more than the law's own flaws."""
    cache, diffusion = baseline.cache, np.asarray(attempt.fit.system.diffusion)  # type: ignore[attr-defined]
    error = attempt.fit.diffusion_error
    real = diffusion > _ERRORS * (0 if error is None else error)
    power = 2 * attempt.family.order - 1
    time = cache.split.horizon * cache.tracks.step
    d = cache.agents.x.shape[1]
    spread = np.sqrt(2 * d * diffusion * real * time**power / power)
    return bool(spread[cache.scenes.kind].mean() > _FELT * np.nanmean(lengths(baseline.residual)))
