"""What `find_network` returns."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from .._learning.result import Fit, warning_lines
from .._model.systems import AbstractSystem

# The links, and the agents, that a summary lists.
_LISTED = 5


@dataclasses.dataclass(frozen=True, eq=False)
class FoundNetwork:
    """Who influences whom. Entry `[i, j]` is for the effect of agent j on agent i.

    Attributes:
        weights: Each is 0 or more. The kernel takes their common scale, so that the mean over
            `links` is 1. The rest are set to 0, unless that fits clearly worse.
        errors: Their standard errors; infinite for a pair of which the data say nothing.
        links: The weights that stand out from zero. The chance of any false one is about 1%, if
            the kind of law is right.
        warnings: Reasons to doubt the network, in words. `fit.warnings` adds those for the law.
        fit: The law, with a `Network` as its last weight. Its bands take the network as known.
    """

    weights: Float[np.ndarray, "N N"]
    errors: Float[np.ndarray, "N N"]
    links: Bool[np.ndarray, "N N"]
    warnings: tuple[str, ...]
    fit: Fit

    @property
    def influence(self) -> Float[np.ndarray, " N"]:
        """For each agent, the summed weight of its links to those that it acts on."""
        return np.sum(self.weights * self.links, 0)

    @property
    def system(self) -> AbstractSystem:
        """Short for `fit.system`."""
        return self.fit.system

    def __repr__(self) -> str:
        agents = len(self.weights)
        lines = [f"Found {self.links.sum():,} links of {agents * (agents - 1):,} possible"]
        strongest = np.argwhere(self.links)[np.argsort(-self.weights[self.links])[:_LISTED]]
        if len(strongest):
            lines.append("The strongest")
            for i, j in strongest:
                lines.append(f"  {j} on {i}: {self.weights[i, j]:.3g} ± {self.errors[i, j]:.2g}")
            leaders = [j for j in np.argsort(-self.influence)[:_LISTED] if self.influence[j]]
            lines.append("The most influence")
            lines.append("  " + ", ".join(f"agent {j} ({self.influence[j]:.3g})" for j in leaders))
        lines += warning_lines(self.fit.warnings)
        return "\n".join(lines)
