"""The front door for finding who influences whom."""

import dataclasses
import math
import warnings
from collections.abc import Sequence

import jax
import numpy as np

from .._learning.budget import NETWORK_WORK
from .._learning.result import FitWarning
from .._model.terms.base import AbstractTerm
from .._model.terms.known_field import Field
from .._model.trajectories import Trajectories
from .._model.weights.base import AbstractWeight
from .._model.weights.network import Network
from .._pairwise.observation import recording_of
from .._pairwise.question import Question, at_best_order
from .._runtime import checks
from .._runtime.batching import one_blas_thread
from .result import FoundNetwork
from .solving import doubts, solve_network

# Windows of each agent. More than for types, since each agent has unknowns of its own.
_WINDOWS = 2048
# The number of agents varies if, in over this share of the snapshots, this share is missing.
_ABSENT = 0.1


def find_network(
    data: Trajectories,
    *,
    order: int | None = None,
    stochastic: bool | None = None,
    normalize: bool = True,
    cutoff: float | None = None,
    distance: bool = True,
    alignment: bool | None = None,
    propulsion: bool | None = None,
    drift: bool | None = None,
    field: Field | None = None,
    terms: Sequence[AbstractTerm] = (),
    weights: Sequence[AbstractWeight] = (),
    budget: float = 1,
) -> FoundNetwork:
    """Learn dx_i/dt = (1 / N) Σ_j a_ij φ(|x_j − x_i|)(x_j − x_i): both a ≥ 0 and the kernel φ.

    The weight a_ij scales all that agent j does to agent i, alignment and `terms` included. The
    weights and the kernels are found in turn, each by least squares. All the agents share the
    kernels, so any types that `data` has are ignored.

    ```python
    ring = np.roll(np.eye(4), 1, axis=1)  # each agent follows the next
    truth = ips.System([[lambda r: 4 / (1 + r**2)]], weights=[ips.Network(ring)])
    starts = np.random.default_rng(0).normal(size=(8, 4, 2))
    found = ips.find_network(ips.simulate(truth, starts, np.linspace(0, 1, 11)))
    assert np.allclose(found.weights, ring, atol=0.01)
    ```

    Args:
        data: The recording. An agent must have the same number in every run.
        order: As in `find_types`; so are all the rest, and what is `None` is chosen.

    Returns:
        The weights with their errors, those that stand out from zero, and the law.

    Raises:
        ValueError: If the data cannot decide: there are too few snapshots for so many weights,
            or the runs share no network.

    Warns:
        FitWarning: For each reason to doubt the network or its law.
    """
    checks.one_of("normalize", normalize, (True, False))
    question = Question.among(locals())
    checks.instance("data", data, Trajectories, "Trajectories, such as `read` returns")
    # Every weight is an unknown, so no sample of the data would make this work smaller.
    agents = data.xs.shape[2]
    if agents**4 > budget * NETWORK_WORK:
        raise ValueError(
            f"`find_network` takes at most {int((budget * NETWORK_WORK) ** 0.25)} agents at this "
            f"`budget`, got {agents:,}. Its work grows with their fourth power, so give "
            f"`budget={math.ceil(agents**4 / NETWORK_WORK)}`; or for a crowd, see `find_types`."
        )
    # Its many small solves are slower on several threads than on one.
    with one_blas_thread(), jax.enable_x64(True):
        solved = at_best_order(
            recording_of(data, "find_network"), question, solve_network, _WINDOWS
        )
    if solved.is_mixed_up:
        raise ValueError(
            "The runs share no network: the best one does no better than equal weights, and "
            "leaves much of the motion unexplained. Either the identities differ between runs, or "
            "the law lacks a force: try other `terms`, or one run alone."
        )
    found = solved.state.weights
    texts = (*doubts(solved), *_of_absences(data, normalize))
    left_out = solved.state.regression.left_out
    law = solved.problem.fitted(data.replace(types=None), left_out, Network(found))
    choices = solved.state.regression.design.usage("data for the network") | law.choices
    law = dataclasses.replace(law, choices=choices, warnings=(*texts, *law.warnings))
    for text in law.warnings:
        warnings.warn(text, FitWarning, stacklevel=2)
    return FoundNetwork(found, solved.errors, solved.links, texts, law)


def _of_absences(data: Trajectories, normalize: bool) -> list[str]:
    counts = np.isfinite(np.asarray(data.xs[..., 0])).sum(2)
    counts = counts[counts > 1]
    if not normalize or np.mean(counts < (1 - _ABSENT) * counts.max()) <= _ABSENT:
        return []
    return [
        "The number of agents that are seen varies, and the law divides by it. If a link is as "
        "strong however many are there, that makes false links: pass `normalize=False`."
    ]
