"""The kind of law that the user has in mind, posed as a regression at each order it may have."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from .._learning.budget import as_budget
from .._learning.derivatives.base import AbstractDerivative
from .._learning.derivatives.names import has_rates
from .._learning.fit import fit
from .._learning.layout import Layout
from .._learning.result import Fit, FitWarning
from .._learning.specification import Model, make_layout
from .._model.geometry import Normalize
from .._model.terms.base import AbstractTerm
from .._model.terms.known_field import Field
from .._model.trajectories import Trajectories
from .._model.weights.base import AbstractWeight
from .._runtime import checks
from .design import Design, design_of
from .observation import Recording, observe

POOR = 0.03
"""A law that leaves more than this share of the motion, noise apart, lacks something."""
# A law without kicks that leaves less than this shows that they hardly matter.
_SMOOTH = 0.1
# The fewest snapshots in which the typical agent must be seen. A rate takes up to five, and two
# halves of each record are compared. With given rates every snapshot counts.
_FEWEST = 12
_FEWEST_GIVEN = 4


@dataclasses.dataclass(frozen=True)
class Question:
    """The fields are arguments of `find_types` and `find_network`, and are described there."""

    order: int | None = None
    stochastic: bool | None = None
    normalize: Normalize = True
    cutoff: float | None = None
    nearest: int | None = None
    distance: bool = True
    alignment: bool | None = None
    propulsion: bool | None = None
    drift: bool | None = None
    field: Field | None = None
    terms: Sequence[AbstractTerm] = ()
    weights: Sequence[AbstractWeight] = ()
    budget: float = 1

    def __post_init__(self) -> None:
        as_budget(self.budget)
        checks.one_of("order", self.order, (None, 1, 2))
        for name in ("stochastic", "alignment", "propulsion", "drift"):
            checks.one_of(name, getattr(self, name), (None, False, True))

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Question":
        """From a call's arguments, which may hold others."""
        names = {field.name for field in dataclasses.fields(cls)} & set(arguments)
        return cls(**{name: arguments[name] for name in names})

    def orders(self, recording: Recording) -> tuple[int, ...]:
        """Those that are worth trying."""
        if self.order is not None:
            return (self.order,)
        components = [*self.terms, *self.weights]
        reads_velocity = any("velocity" in getattr(c, "needs", ()) for c in components)
        if self.alignment or self.propulsion or reads_velocity:
            return (2,)
        if has_rates(recording.data, 2) or recording.motion.kicked:
            return (2,)
        return (1,) if recording.motion.diffusive else (1, 2)

    def optional(self, order: int) -> list[str]:
        """The terms that are kept only if the data ask for them."""
        names = ["drift", *(["alignment", "propulsion"] if order == 2 else [])]
        return [name for name in names if getattr(self, name) is None]

    def model(self, order: int) -> dict[str, Any]:
        """Arguments for `fit`, with every optional term."""
        arguments = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        del arguments["stochastic"], arguments["budget"]
        switches = {name: bool(arguments[name]) for name in ("alignment", "propulsion", "drift")}
        return arguments | switches | dict.fromkeys(self.optional(order), True) | {"order": order}


class RegressionProblem(NamedTuple):
    """A question at one order."""

    question: Question
    layout: Layout
    design: Design
    noise: float
    """The standard deviation of the noise in a position."""
    noise_share: float
    """Of the squared rates, what noise in the positions accounts for."""
    is_random: bool
    scheme: AbstractDerivative

    @property
    def optional(self) -> list[str]:
        return self.question.optional(self.layout.order)

    def arguments(self, left_out: Sequence[str]) -> dict[str, Any]:
        """For a `Model`, without the optional terms that are `left_out`."""
        return self.question.model(self.layout.order) | dict.fromkeys(left_out, False)

    def fitted(self, data: Trajectories, left_out: Sequence[str], *more: AbstractWeight) -> Fit:
        """By `fit`, with `more` weights. Its warnings are left to the caller."""
        arguments = self.arguments(left_out)
        arguments["weights"] = [*self.question.weights, *more]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            return fit(data, stochastic=self.is_random, budget=self.question.budget, **arguments)

    def missed(self, unexplained: float) -> float:
        """The share of the motion, noise apart, that a law with this residual leaves."""
        return float(np.clip(1 - (1 - unexplained) / max(1e-9, 1 - self.noise_share), 0, 1))


class Answer(Protocol):
    @property
    def missed(self) -> float: ...


_A = TypeVar("_A", bound=Answer)


def at_best_order(
    recording: Recording,
    question: Question,
    answer: Callable[[RegressionProblem], _A],
    windows: int,
) -> _A:
    """The answer that leaves least of the motion. `windows` of each agent are enough."""
    if question.stochastic is None and recording.stride > 1:
        # Sudden events under noise can pass for kicks. If so, a smooth law leaves little.
        smooth = dataclasses.replace(
            question, stochastic=False, order=question.orders(recording)[0]
        )
        if (found := at_best_order(recording, smooth, answer, windows)).missed < _SMOOTH:
            return found
    answers: list[_A] = []
    for order in question.orders(recording):
        if answers and (answers[0].missed < POOR or not is_long_enough(recording, order)):
            break
        _check_length(recording, order)
        layout = make_layout(recording.data, Model(**question.model(order)))
        layout, observation = observe(recording, layout, question.stochastic, windows)
        design = design_of(layout, observation, windows, question.budget)
        seen = observation.noise_share, observation.is_random, observation.scheme
        answers.append(
            answer(RegressionProblem(question, layout, design, recording.motion.noise, *seen))
        )
    return min(answers, key=lambda found: found.missed)


def _snapshots(recording: Recording, order: int) -> tuple[int, int]:
    """Those in which the typical agent is seen, and the fewest that will do."""
    counts = np.isfinite(recording.data.xs[..., 0]).sum((0, 1))
    typical = int(np.median(counts[counts > 0])) if counts.any() else 0
    return typical, _FEWEST_GIVEN if has_rates(recording.data, order) else _FEWEST


def is_long_enough(recording: Recording, order: int) -> bool:
    typical, fewest = _snapshots(recording, order)
    rates_can_be_had = has_rates(recording.data, order) or recording.data.xs.shape[1] > order
    return typical >= fewest and rates_can_be_had


def _check_length(recording: Recording, order: int) -> None:
    typical, fewest = _snapshots(recording, order)
    if typical < fewest:
        raise ValueError(
            f"There are too few snapshots of each agent to tell the agents apart: the typical one "
            f"is seen in {typical}, and at least {fewest} are needed. Record for longer, or add "
            "runs of the same agents."
        )
