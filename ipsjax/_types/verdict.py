"""A sorting as the user sees it: types in order of size, and the reasons to doubt them."""

from collections.abc import Iterator

import numpy as np

from .._learning.result import percent
from .._pairwise.question import POOR
from .result import SURE, Labelling
from .search import DECISIVE
from .sorting import Sorting

# From several runs, a law that leaves less than this share of the motion has no alternative.
_EXACT = 0.003
# The interaction shows if it explains so many times what its coefficients would by chance.
_SHOWN = 4


def labelling_of(sorting: Sorting, is_count_given: bool) -> Labelling:
    labels = sorting.trial.labels
    _, first, sizes = np.unique(labels, return_index=True, return_counts=True)
    order = np.lexsort((first, -sizes))
    found = Labelling(
        np.argsort(order)[labels], sorting.probabilities[:, order], sorting.evidence, ()
    )
    doubts = [*_of_the_count(sorting, is_count_given), *_of_the_law(sorting)]
    if unsure := np.count_nonzero(found.chances < SURE):
        doubts.append(
            f"The type is in doubt for {unsure:,} of the {len(labels):,} agents: it is under "
            f"{SURE:.0%} likely. See `probabilities`, and record those agents for longer."
        )
    used = sorting.regression.design.usage("data for the types")
    return found._replace(warnings=tuple(doubts), used=used)


def _of_the_count(sorting: Sorting, is_count_given: bool) -> Iterator[str]:
    count = sorting.trial.count
    alternatives = {n: odds for n, odds in sorting.evidence.items() if n != count}
    alternative = max(alternatives, key=alternatives.__getitem__, default=None)
    if sorting.steered:
        yield (
            "Something pushes the whole group, and more types would only stand in for it. Add "
            "`terms=[LearnedField()]`, or `LearnedField(time=True)`."
        )
    elif sorting.gradual:
        yield (
            "Some agents differ by degrees, with no gap between them, and are kept as one type. "
            "Give `count` to cut the range into classes."
        )
    elif alternative is not None and alternatives[alternative] > (
        DECISIVE if is_count_given else -DECISIVE
    ):
        yield (
            f"The number of types is in doubt: the log odds of {alternative} against {count} are "
            f"{alternatives[alternative]:,.1f}."
        )


def _of_the_law(sorting: Sorting) -> Iterator[str]:
    trial = sorting.trial
    if trial.total - trial.error < _SHOWN * trial.dispersion * trial.freedom:
        yield (
            "No law stands out from the noise, so agents that differ would not show it. The data "
            "cannot say how many types there are."
        )
    elif sorting.missed > POOR and not sorting.problem.is_random:
        yield (
            f"The law of these types leaves {percent(sorting.missed)} of the motion unexplained. "
            "A force that it lacks can hide types, or pass for them: try other `terms`, and check "
            "that the agents keep their identities."
        )
    has_alternatives = sorting.is_ambiguous or (sorting.is_short and sorting.missed > _EXACT)
    if trial.count > 1 and has_alternatives:
        yield (
            "The record is short for a law of so many types, so other labels may fit as well. "
            "Add runs from other starts."
        )
