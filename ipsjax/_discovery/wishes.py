"""The choices that the user has fixed."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._learning.budget import as_budget
from .._model.component import check_all
from .._model.geometry import Normalize, as_cutoff, as_nearest, as_normalize
from .._model.terms.base import AbstractTerm, by_name
from .._model.trajectories import Trajectories
from .._pairwise.question import Question
from .._runtime import checks
from .crowd import Rule
from .menu import MEMORY, NAMES, LibraryTerm, library_for, placed


@dataclasses.dataclass(frozen=True)
class Options:
    """The fields are arguments of `discover`, and are described there."""

    order: int | None = None
    stochastic: bool | None = None
    terms: Sequence[str | AbstractTerm] = ()
    others: bool = True
    normalize: Normalize | None = None
    cutoff: float | None = None
    nearest: int | None = None
    time_scale: float | None = None
    horizon: float | None = None
    find_types: bool = False
    budget: float = 1

    def __post_init__(self) -> None:
        as_budget(self.budget)
        checks.one_of("order", self.order, (None, 1, 2))
        checks.one_of("stochastic", self.stochastic, (None, False, True))
        if not isinstance(self.terms, list | tuple):
            raise TypeError(f"`terms` must be a list of names and terms, got {self.terms!r:.80}.")
        for term in self.terms:
            if isinstance(term, str):
                checks.one_of("terms", term, NAMES)
            else:
                _check_own(term)
        if self.time_scale is not None:
            checks.positive("time_scale", self.time_scale, or_zero=True)
        if self.horizon is not None:
            checks.positive("horizon", self.horizon)
        if self.time_scale == 0 and MEMORY in self.required:
            raise ValueError("A law with `time_scale=0` holds at each instant, and has no memory.")

    @property
    def own_terms(self) -> dict[str, AbstractTerm]:
        return by_name([term for term in self.terms if not isinstance(term, str)])

    @property
    def required(self) -> list[str]:
        """In one order however they were listed, so that the order changes nothing."""
        named = [name for name in NAMES if name in self.terms and name not in self.own_terms]
        return [*named, *self.own_terms]

    def rule(self, data: Trajectories) -> Rule | None:
        """Fixing any part of the rule fixes it all."""
        if (self.normalize, self.cutoff, self.nearest) == (None, None, None):
            return None
        usual = "neighbours" if self.nearest else False
        normalize = as_normalize(usual if self.normalize is None else self.normalize)
        return Rule(normalize, as_cutoff(self.cutoff, data.box), as_nearest(self.nearest))

    def question(self) -> Question:
        """What these options say of the law by which types are found."""
        usual = "neighbours" if self.nearest else True
        return Question(
            order=self.order,
            stochastic=self.stochastic,
            normalize=as_normalize(usual if self.normalize is None else self.normalize),
            cutoff=self.cutoff,
            nearest=self.nearest,
            terms=list(self.own_terms.values()),
            budget=self.budget,
        )

    def library(
        self, data: Trajectories, order: int, positions: Float[np.ndarray, "n d"]
    ) -> dict[str, LibraryTerm]:
        """The library of candidate terms at this order.

        Raises:
            ValueError: If a term that is required cannot be had.
        """
        own = {name: term.adapted(data, order) for name, term in self.own_terms.items()}
        check_all(own.values(), order, positions.shape[1], data.box)
        library = {
            name: offered
            for name, offered in library_for(data, order, positions).items()
            if name in self.required
            or (self.others and not (offered.term and offered.term.name in own))
        }
        for name, term in self.own_terms.items():
            library[name] = LibraryTerm(name, placed(term, data, order, positions), term)
        if missing := [name for name in self.required if name not in library]:
            raise ValueError(
                f"`terms` cannot hold {missing[0]!r} in a law of order {order}, in "
                f"{positions.shape[1]} dimensions{' and a periodic box' * bool(data.box)}."
            )
        return library


def _check_own(term: AbstractTerm) -> None:
    checks.instance("terms", term, AbstractTerm, "a list of names and terms")
    learned = term.function is True or getattr(term.function, "functions", None) == (True, True)
    if not learned or term.attributes or "time" in term.needs:
        raise ValueError(
            f"`discover` cannot use `{term.name}`: it takes terms with no known function or "
            "basis, which read neither attributes nor the time. `fit` takes any."
        )


def frames_in(name: str, time: float, step: float, most: int) -> int:
    """`time` as a whole number of frames."""
    frames = max(1, round(time / step))
    if frames > most:
        limit = "these data can score" if name == "horizon" else "the horizon"
        raise ValueError(
            f"`{name}` must be at most {most * step:.4g} ({most} frames), which is as far as "
            f"{limit}; got {time:g}. It is a time, in the unit of `data.ts`."
        )
    return frames
