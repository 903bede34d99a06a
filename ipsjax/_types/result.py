"""What `find_types` returns."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._learning.result import Fit, warning_lines
from .._model.systems import AbstractSystem
from .._model.trajectories import Trajectories

SURE = 0.95
"""An agent whose type is less likely than this is in doubt."""
# The members of a type that are listed.
_LISTED = 8
_OTHER_TYPES = (
    "The types that were found are not the recording's own, and are numbered anew, by size. Label "
    "the agents with them before you use their law."
)


class Labelling(NamedTuple):
    """As in `FoundTypes`, before the law is fitted."""

    types: Int[np.ndarray, " N"]
    probabilities: Float[np.ndarray, "N K"]
    evidence: dict[int, float]
    warnings: tuple[str, ...]
    used: Mapping[str, str] = {}
    """An entry for `Fit.choices`, if the search used only some of the data."""

    @property
    def chances(self) -> Float[np.ndarray, " N"]:
        """Of each agent's own type."""
        return self.probabilities[np.arange(len(self.types)), self.types]

    def describe(self) -> str:
        sizes = np.bincount(self.types)
        if len(sizes) == 1:
            return f"one type among {len(self.types):,} agents"
        return f"{len(sizes)} types, of {', '.join(f'{n:,}' for n in sizes)} agents"

    def on(self, data: Trajectories) -> Trajectories:
        if data.types is not None and np.array_equal(data.types, self.types):
            return data
        return data.replace(types=self.types if self.types.any() else None)

    def beside(self, data: Trajectories) -> "Labelling":
        """With the numbers of the data's own types if the groups are the same, or else a warning.

        A law that swapped two numbers would be applied to the wrong species.
        """
        if data.types is None or not np.any(given := np.asarray(data.types)):
            return self
        numbers = self.types[np.unique(given, return_index=True)[1]]
        count = self.probabilities.shape[1]
        if len(numbers) == len(data.type_names) == count and (numbers[given] == self.types).all():
            return self._replace(types=given, probabilities=self.probabilities[:, numbers])
        return self._replace(warnings=(*self.warnings, _OTHER_TYPES))

    def noted_in(self, law: Fit) -> Fit:
        """With the types among its choices, and their doubts among its warnings."""
        choices = {"types": f"found {self.describe()}", **self.used, **law.choices}
        return dataclasses.replace(law, choices=choices, warnings=(*self.warnings, *law.warnings))

    def members(self, k: int) -> str:
        agents = np.flatnonzero(self.types == k)
        return ", ".join(map(str, agents[:_LISTED])) + ", …" * (len(agents) > _LISTED)


@dataclasses.dataclass(frozen=True, eq=False)
class FoundTypes:
    """Which agent is of which type, and how far to trust that. `print` gives a summary.

    Attributes:
        types: Each agent's type, as a number from 0. The most numerous type comes first, unless
            the groups are those of the data's own types, which then keep their numbers.
        probabilities: `probabilities[i, k]` is the chance that agent i is of type k, if the
            others are as in `types`.
        evidence: For each number of types that was tried, about the log of its odds against the
            number that was taken. A rival at −5 is 150 times less likely.
        fit: The law of these types. Its bands take the types as known.
        warnings: Reasons to doubt the types, in words. `fit.warnings` adds those for the law.
    """

    types: Int[np.ndarray, " N"]
    probabilities: Float[np.ndarray, "N K"]
    evidence: dict[int, float]
    warnings: tuple[str, ...]
    fit: Fit

    @property
    def count(self) -> int:
        """The number of types."""
        return self.probabilities.shape[1]

    @property
    def system(self) -> AbstractSystem:
        """Short for `fit.system`."""
        return self.fit.system

    def __repr__(self) -> str:
        found = Labelling(self.types, self.probabilities, self.evidence, self.warnings)
        lines = [f"Found {found.describe()}"]
        for k in range(self.count if self.count > 1 else 0):
            least = found.chances[self.types == k].min()
            lines.append(f"  {k}: agents {found.members(k)} (the least sure: {least:.0%})")
        lines.append("Log odds of each number of types")
        lines.append("  " + ", ".join(f"{n}: {odds:,.0f}" for n, odds in self.evidence.items()))
        lines += warning_lines(self.fit.warnings)
        return "\n".join(lines)
