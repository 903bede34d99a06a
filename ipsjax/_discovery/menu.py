"""The terms and the neighbour rules that are tried."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import ConvexHull, QhullError

from .._model.boxes import Box, is_tilted, widths_of
from .._model.terms.alignment import Alignment
from .._model.terms.approach import Approach
from .._model.terms.base import AbstractPairTerm, AbstractTerm
from .._model.terms.distance import Distance
from .._model.terms.drift import Drift
from .._model.terms.following import Following
from .._model.terms.learned_field import LearnedField
from .._model.terms.propulsion import Propulsion
from .._model.terms.view import View
from .._model.terms.wall import Wall
from .._model.trajectories import Trajectories
from .crowd import AgentStates, Rule, links_of

MEMORY = "memory"
"""Not a term of a system, which has no past, but chosen like one."""

WALLS = {"round wall": "circle", "rectangular wall": "rectangle"}
OWN = ("propulsion", MEMORY, "drift", *WALLS, "field")
"""What acts on an agent alone, simplest first."""
BASIC = ("distance", "alignment")
FURTHER = ("approach", "following", "view")
NAMES = (*OWN, *BASIC, *FURTHER)

# How many neighbours the local rules take in: about one shell of them, and about two.
_SHELLS = (6, 18)
# A wall is drawn round all but this share of the positions, which may be a tracker's errors.
_OUTSIDE = 0.002


class LibraryTerm(NamedTuple):
    """A term as it is on offer. `term` is `None` for memory."""

    name: str
    term: AbstractTerm | None
    asked: AbstractTerm | None = None
    """The term before its shape was drawn, for `fit` to find one of its own."""

    @property
    def is_social(self) -> bool:
        return isinstance(self.term, AbstractPairTerm)


def library_for(
    data: Trajectories, order: int, positions: Float[np.ndarray, "n d"]
) -> dict[str, LibraryTerm]:
    """Those of `NAMES` that a law of this order can have in the data's space."""
    d = positions.shape[1]
    terms: dict[str, AbstractTerm | None] = {"drift": Drift(d), "distance": Distance()}
    if d <= 3:
        terms["field"] = LearnedField()
        terms |= {name: Wall(boundary=shape) for name, shape in WALLS.items()}
    if order == 2:
        terms |= {MEMORY: None, "propulsion": Propulsion(), "alignment": Alignment()}
    if order == 2 and d > 1:
        terms |= {"approach": Approach(), "following": Following(), "view": View(harmonics=2)}
    library = {}
    for name in filter(terms.__contains__, NAMES):
        try:
            term = terms[name]
            library[name] = LibraryTerm(name, term and placed(term, data, order, positions), term)
        except ValueError:
            # No wall of this shape fits a periodic box, or agents that keep to a line.
            continue
    return library


def placed(
    term: AbstractTerm, data: Trajectories, order: int, positions: Float[np.ndarray, "n d"]
) -> AbstractTerm:
    """With its shape, if it has one, drawn round the positions."""
    term = term.adapted(data, order)
    return term if term.is_settled else term.guesses(_peeled(positions))[0]


def _peeled(positions: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "m d"]:
    """Without the outermost few."""
    fewest = (1 - _OUTSIDE) * len(positions)
    while True:
        try:
            inner = np.delete(positions, ConvexHull(positions).vertices, 0)
        except (QhullError, ValueError):
            return positions
        if len(inner) < fewest:
            return positions
        positions = inner


def rules_for(agents: AgentStates, size: float, box: Box) -> list[Rule]:
    """For a crowd with `size` agents in view. The first is the plainest."""
    rules = [Rule()]
    if np.ptp(np.bincount(agents.scene)) > 0.2 * size:
        # A sum and a mean differ only where the numbers change.
        rules.append(Rule("neighbours"))
    if size > 2 * _SHELLS[-1]:
        some = agents.only(np.arange(0, len(agents.x), len(agents.x) // 2000 + 1))
        for count in reversed(_SHELLS):
            links = links_of(some, agents, Rule(nearest=count), None if is_tilted(box) else box)
            farthest = np.zeros(len(some.x))
            np.maximum.at(farthest, links.receiver, links.distance)
            cutoff = min(float(f"{np.median(farthest):.2g}"), min(widths_of(box) or [np.inf]) / 2)
            rules += [Rule(cutoff=cutoff)] if cutoff > 0 else []
    if not is_tilted(box):
        rules += [Rule("neighbours", nearest=count) for count in _SHELLS if size > 1.5 * count]
    return list(dict.fromkeys(rules))
