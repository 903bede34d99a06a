"""The front door for finding types."""

import warnings
from collections.abc import Sequence

import jax
import numpy as np

from .._learning.result import FitWarning
from .._model.geometry import Normalize
from .._model.population import MAX_TYPES
from .._model.terms.base import AbstractTerm
from .._model.terms.known_field import Field
from .._model.trajectories import Trajectories
from .._model.weights.base import AbstractWeight
from .._pairwise.observation import recording_of
from .._pairwise.question import POOR, Question, RegressionProblem, at_best_order
from .._runtime import checks
from .._runtime.batching import one_blas_thread
from .identities import runs_that_disagree
from .law import law_of
from .result import FoundTypes, Labelling
from .sorting import WINDOWS, Sorting, sort_agents
from .verdict import labelling_of


def find_types(
    data: Trajectories,
    *,
    count: int | None = None,
    order: int | None = None,
    stochastic: bool | None = None,
    normalize: Normalize = True,
    cutoff: float | None = None,
    nearest: int | None = None,
    distance: bool = True,
    alignment: bool | None = None,
    propulsion: bool | None = None,
    drift: bool | None = None,
    field: Field | None = None,
    terms: Sequence[AbstractTerm] = (),
    weights: Sequence[AbstractWeight] = (),
    budget: float = 1,
) -> FoundTypes:
    """Sort the agents into types by how they respond to the others and act on them.

    Each trial labelling gets its least-squares law. Types are split and joined, and agents moved,
    while that raises the evidence. Any types that `data` has play no part in the search. Whatever
    is `None` is chosen.

    ```python
    chase = ips.presets.predator_swarm(prey=5)
    data = ips.simulate(chase.system, chase.sample(jax.random.key(0), 8), chase.ts[::4])
    found = ips.find_types(data)
    assert found.types.tolist() == [0, 0, 0, 0, 0, 1]
    ```

    Args:
        data: The recording. An agent must have the same number in every run.
        count: The number of types, if it is known.
        order: 1 for a law of velocities, 2 for one of accelerations.
        stochastic: Whether the motion has a random part.
        normalize: As in `fit`; so are `cutoff`, `nearest`, `distance`, `field`, `terms` and
            `weights`. Every function that is learned may differ by type.
        alignment: Whether a second-order law has alignment.
        propulsion: Whether it has friction or propulsion.
        drift: Whether each type has a uniform drift.
        budget: As in `fit`. It limits the search, and then the fit of the types' law.

    Returns:
        The types, how sure each is, the evidence for their number, and their law.

    Raises:
        ValueError: If the data cannot decide: the agents are seen too briefly, or their
            identities differ between runs.

    Warns:
        FitWarning: For each reason to doubt the types or their law.
    """
    found, sorting = labelled(data, Question.among(locals()), count)
    law = found.noted_in(law_of(found.on(data), sorting))
    for text in law.warnings:
        warnings.warn(text, FitWarning, stacklevel=2)
    return FoundTypes(found.types, found.probabilities, found.evidence, found.warnings, law)


def labelled(
    data: Trajectories, question: Question, count: int | None = None
) -> tuple[Labelling, Sorting]:
    tried: dict[int, Sorting] = {}

    def answer(problem: RegressionProblem) -> Sorting:
        tried[problem.layout.order] = sort_agents(problem, count)
        return tried[problem.layout.order]

    # Its many small solves are slower on several threads than on one.
    with one_blas_thread(), jax.enable_x64(True):
        recording = recording_of(data, "find_types")
        if count is not None:
            seen = int(np.isfinite(recording.data.xs[..., 0]).any((0, 1)).sum())
            count = checks.whole_number("count", count, 1, min(seen, MAX_TYPES))
        sorting = at_best_order(recording, question, answer, WINDOWS)
        # Mixed-up identities can make the wrong order look best, so each order is checked.
        suspects = tried.values() if sorting.missed > POOR else ()
        runs = next(filter(None, (runs_that_disagree(recording, own) for own in suspects)), None)
    found = labelling_of(sorting, count is not None).beside(data)
    if not runs:
        return found, sorting
    text = (
        f"The identities seem to differ between runs: runs {runs[0]} and {runs[1]} each have "
        "clear types, which no one labelling of all the runs gives. Find the types of each run "
        f"alone, as in `find_types(data[{runs[0]}])`."
    )
    if count is None:
        raise ValueError(text + " With `count`, this is only a warning.")
    return found._replace(warnings=(text, *found.warnings)), sorting
