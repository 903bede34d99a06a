"""The one limit on work. It chooses how much of the data is used, and never the model.

`budget` multiplies each amount below. They differ because the methods' costs do: each takes about
a minute of one core. A *pair* is an agent and one place in its list of neighbours, in one snapshot.
"""

from .._runtime import checks
from .result import percent

SUMMED_PAIRS = 2e9
"""Pairs in a regression, which passes over them a few times."""

FILTERED_PAIRS = 3e6
"""Pairs in a fit through the filter, which evaluates the law on each about a hundred times."""

SCORED_ROWS = 24_000
"""Sightings on which `discover` compares laws. On four recordings, twice as many gained 0.3%."""

SCORED_PAIRS = 4e6
"""Pairs whose features `discover` holds at once."""

DESIGN_PAIRS = 1.5e8
"""Pairs in the design matrix of `find_types` and `find_network`."""

DESIGN_ROWS = 6e5
"""Rows of that matrix, which is solved again for each trial labelling."""

DESIGN_ENTRIES = 2.4e7
"""Entries of it that are kept sender by sender: 300 MB."""

NETWORK_WORK = 400**4
"""The work of `find_network`, which is the fourth power of the number of agents."""


def as_budget(budget: float) -> float:
    return checks.positive("budget", budget)


def usage(topic: str, used: int, available: float, what: str) -> dict[str, str]:
    """An entry for `Fit.choices` that says how much was used, unless that is everything."""
    if used >= available:
        return {}
    share = percent(min(used / available, 0.99))
    return {topic: f"{used:,} {what}, {share} of all; a larger `budget` uses more"}
