"""The agents of many scenes at once, and who is whose neighbour."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import cKDTree

from .._model.boxes import Box, is_tilted, minimum_image, straightened, widths_of
from .._model.geometry import Normalize
from .._model.systems import AbstractSystem, acting_terms
from .._model.terms.base import AbstractPairTerm
from .._recording.steps import lengths
from .._runtime.precision import AnyArray
from .scenes import Scenes
from .start import Start


class AgentStates(NamedTuple):
    scene: Int[np.ndarray, " n"]
    agent: Int[np.ndarray, " n"]
    kind: Int[np.ndarray, " n"]
    x: Float[np.ndarray, "n d"]
    v: Float[np.ndarray, "n d"]

    @staticmethod
    def of(scenes: Scenes, start: Start) -> "AgentStates":
        state = start.position(scenes.past), start.velocity(scenes.past)
        return AgentStates(scenes.scene, scenes.agent, scenes.kind, *state)

    def only(self, rows: np.ndarray) -> "AgentStates":
        return AgentStates(*(array[rows] for array in self))


class Rule(NamedTuple):
    """Who counts as a neighbour, as in a `System`."""

    normalize: Normalize = False
    cutoff: float | None = None
    nearest: int | None = None

    @property
    def is_local(self) -> bool:
        return self.cutoff is not None or self.nearest is not None

    def describe(self) -> str:
        who = "everyone" if self.nearest is None else f"the {self.nearest} nearest"
        who += "" if self.cutoff is None else f" within {self.cutoff:.3g}"
        how = {False: "summed", True: "over the number of each type", "neighbours": "averaged"}
        return f"{who}, {how[self.normalize]}"


def has_neighbours(system: AbstractSystem) -> bool:
    return any(isinstance(term, AbstractPairTerm) for term in acting_terms(system))


def rule_in(system: AbstractSystem) -> Rule:
    return Rule(system.normalize, system.cutoff, system._nearest)


class Links(NamedTuple):
    """Each from a row of the senders to a row of the receivers."""

    receiver: Int[np.ndarray, " p"]
    sender: Int[np.ndarray, " p"]
    offset: Float[np.ndarray, "p d"]
    distance: Float[AnyArray, " p"]
    weight: Float[np.ndarray, " p"]

    def only(self, kept: np.ndarray) -> "Links":
        return Links(*(array[kept] for array in self))


def links_of(receivers: AgentStates, senders: AgentStates, rule: Rule, box: Box) -> Links:
    """Within each scene, and never from an agent to itself. `senders` are in order of scene."""
    if rule.is_local:
        i, j = _searched(receivers, senders, rule, box)
    else:
        i, j = _everyone(receivers, senders)
    others = receivers.agent[i] != senders.agent[j]
    if is_tilted(box) and rule.cutoff is not None:
        others &= lengths(minimum_image(senders.x[j] - receivers.x[i], box, -1)) < rule.cutoff
    i = i[others]
    j = j[others]
    if rule.nearest is not None:
        # One more was sought, in case the agent itself was among them.
        nearest = np.arange(len(i)) - np.searchsorted(i, i) < rule.nearest
        i = i[nearest]
        j = j[nearest]
    offset = minimum_image(senders.x[j] - receivers.x[i], box, -1)
    weight = 1 / np.bincount(i)[i] if rule.normalize == "neighbours" else np.ones(len(i))
    if rule.normalize is True:
        label = senders.scene * (senders.kind.max(initial=0) + 1) + senders.kind
        weight /= np.bincount(label)[label[j]]
    links = Links(i, j, offset, lengths(offset), weight)
    return links if links.distance.all() else links.only(links.distance > 0)


def _everyone(receivers: AgentStates, senders: AgentStates) -> tuple[np.ndarray, np.ndarray]:
    first = np.searchsorted(senders.scene, receivers.scene)
    counts = np.searchsorted(senders.scene, receivers.scene, "right") - first
    i = np.repeat(np.arange(len(counts)), counts)
    return i, np.arange(len(i)) + (first - np.cumsum(counts) + counts)[i]


def _searched(
    receivers: AgentStates, senders: AgentStates, rule: Rule, box: Box
) -> tuple[np.ndarray, np.ndarray]:
    """In one tree, with the scenes far apart along an axis of their own."""
    if not (len(receivers.x) and len(senders.x)):
        return np.zeros(0, int), np.zeros(0, int)
    # To the tree, a side of 0 is an open axis.
    sides = np.nan_to_num(widths_of(box) or np.zeros(senders.x.shape[1]), posinf=0)
    reach = 2 * np.ptp(np.r_[receivers.x, senders.x], axis=0).sum() or 1.0

    def places(agents: AgentStates) -> np.ndarray:
        x = straightened(agents.x.T, box).T.copy()
        periodic = sides > 0
        # Twice, since a tiny negative number comes out as the side itself.
        x[:, periodic] = x[:, periodic] % sides[periodic] % sides[periodic]
        return np.c_[x, 2 * (reach + sides.sum()) * agents.scene]

    def tree(agents: AgentStates) -> cKDTree:
        return cKDTree(places(agents), boxsize=np.r_[sides, 0] if sides.any() else None)

    radius = min(reach, rule.cutoff or np.inf)
    if rule.nearest is None:
        # In a tilted box, only the distance along each axis is bounded by the true one.
        norm = np.inf if is_tilted(box) else 2
        found = tree(receivers).sparse_distance_matrix(tree(senders), radius, norm, "ndarray")
        return found["i"], found["j"]
    if is_tilted(box):
        raise ValueError("`discover` cannot use `nearest` in a tilted box. Give a `cutoff`.")
    distances, j = tree(senders).query(
        places(receivers), rule.nearest + 1, distance_upper_bound=radius
    )
    return np.nonzero(np.isfinite(distances))[0], j[np.isfinite(distances)]
