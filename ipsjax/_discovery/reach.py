"""Whether the agents of a large crowd feel everyone, or only those nearby.

Linking every row to everyone would pass the budget. So that rule meets the local ones on fewer
rows. If it wins, the discovery goes on with those rows alone.
"""

from .._learning.budget import SCORED_PAIRS, SCORED_ROWS
from .bench import Piece, Trial
from .choosing import Problem, best_in
from .crowd import Rule
from .menu import BASIC
from .search import gain
from .splitting import rows_within

# However large the crowd, each fold keeps a few dozen rows.
_FEWEST_ROWS = 250
# A false win would cost most of the data, so its chance must be small.
_LEVEL = 0.001


def with_reach_settled(problem: Problem) -> Problem:
    """With the rows thinned until all pairs are affordable, or else with only local rules."""
    pairs = rows_within(problem.options.budget) * SCORED_PAIRS / SCORED_ROWS
    affordable = max(_FEWEST_ROWS, int(pairs / problem.tracks.in_view))
    if len(problem.split.rows) <= affordable:
        return problem
    thinned = problem._replace(split=problem.split.thinned(affordable))
    if (rule := problem.options.rule(problem.data)) is not None:
        return problem if rule.is_local else thinned
    return thinned if _feels_everyone(thinned) else problem._replace(local_only=True)


def _feels_everyone(problem: Problem) -> bool:
    local = problem._replace(local_only=True)
    nearby: list[Trial] = []
    everyone: list[Trial] = []
    for cache in local.caches():
        found = local.searched(cache, problem.split.horizon, local.rules(cache), lambda *_: None)
        nearby.append(best_in(found))
        names = (*BASIC, *problem.options.required)
        social = [n for n, offered in cache.library.items() if offered.is_social and n in names]
        everyone.append(found.alone.changed(Piece(name, Rule()) for name in social).reweighted())
    best_nearby = min(nearby, key=lambda trial: trial.miss)
    best_of_everyone = min(everyone, key=lambda trial: trial.miss)
    return gain(best_nearby, best_of_everyone).chance() < _LEVEL
