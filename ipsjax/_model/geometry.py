"""The space that agents move in, and the rule for who is a neighbour.

Coordinates come first, (d, ...), so that XLA vectorises over pairs and not over two or
three axes.
"""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable
from typing import Literal, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._runtime import checks
from .._runtime.plans import current_plan
from .._runtime.precision import AnyArray, is_traced
from .boxes import Box, cell_of, periodic_axes, straightened, widths_of
from .boxes import minimum_image as minimum_image
from .boxes import unwrap as unwrap
from .neighbours import FEWEST_AGENTS, Grid, blind_grid, plan_grid
from .population import members

_T = TypeVar("_T")

Normalize = bool | Literal["neighbours"]
"""Divide a sum over pairs by N_l (`True`), by nothing, or by the number of neighbours."""

# After an overflow. Each retry compiles, so the step is large; memory grows with it.
_WIDENING = 1.5
# How much narrower than its mean a traced box may get. That halves a volume, as no barostat does.
_SLACK = 1.25


def as_cutoff(cutoff: float | None, box: Box) -> float | None:
    if cutoff is None:
        return None
    radius = checks.positive("cutoff", cutoff)
    if (widths := widths_of(box)) and radius > min(widths) / 2:
        raise ValueError(
            f"`cutoff` must be at most half the box's smallest width, "
            f"{min(widths) / 2:g}, or an agent would meet two images of another; got "
            f"{radius:g}."
        )
    return radius


def as_normalize(normalize: object) -> Normalize:
    if not isinstance(normalize, str):
        return bool(normalize)
    if normalize not in ("neighbours", "neighbors"):
        raise ValueError(f"`normalize` must be True, False or 'neighbours', got {normalize!r}.")
    return "neighbours"


def as_nearest(nearest: int | None) -> int | None:
    return None if nearest is None else checks.whole_number("nearest", nearest)


def dot(a: Float[Array, "d *n"], b: Float[Array, "d *n"]) -> Float[Array, " *n"]:
    if len(a) > 4:
        return (a * b).sum(0)
    # Written out: a reduction over so short an axis would stop XLA from fusing.
    return functools.reduce(operator.add, (a[i] * b[i] for i in range(len(a))))


def norm(vector: Float[Array, "d *n"]) -> Float[Array, " *n"]:
    """Euclidean length, with a gradient of 0 and not NaN at the origin."""
    square = dot(vector, vector)
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


@dataclasses.dataclass(frozen=True)
class Geometry:
    """Everything about pairs that does not change with time. Static under jit."""

    codes: tuple[int, ...]
    normalize: Normalize = True
    box: Box = None
    cutoff: float | None = None
    grid: Grid | None = None
    nearest: int | None = None

    @property
    def compares_neighbours(self) -> bool:
        """Whether a pair's weight depends on where the receiver's other neighbours are."""
        return self.nearest is not None or self.normalize == "neighbours"

    @property
    def suits_flat_lists(self) -> bool:
        """Whether forces may be summed along a flat list of pairs, and not by receiver.

        On an accelerator the sum's scattered writes would contend, and land in any order.
        """
        return current_plan().on_host and not self.compares_neighbours

    def pooled(self) -> "Geometry":
        """With all agents in one group, for code that takes their types as data."""
        grid = self.grid and self.grid.pooled()
        return dataclasses.replace(self, codes=(0,) * len(self.codes), grid=grid)

    def members(self, k: int) -> Int[np.ndarray, " Nk"]:
        return members(self.codes, k)

    def has_pairs(self, k: int, l: int) -> bool:
        return len(self.members(k)) > 0 and len(self.members(l)) > (k == l)

    def type_pairs(self) -> list[tuple[int, int]]:
        """Each receiving and sending type that has pairs."""
        pairs = itertools.product(sorted(set(self.codes)), repeat=2)
        return [(k, l) for k, l in pairs if self.has_pairs(k, l)]

    def width(self, k: int, l: int) -> int:
        """How many senders of type l an agent of type k looks at."""
        if self.grid is not None:
            return self.grid.per_agent[l]
        return len(self.members(l)) - (k == l)

    def _looked_at(self) -> int:
        return len(self.codes) if self.grid is None else self.grid.candidates()

    def tile(self, k: int) -> int:
        """How many receivers of type k to handle at once, to stay in the cache."""
        return min(len(self.members(k)), max(1, pair_budget() // self._looked_at()))

    def frames_at_once(self) -> int:
        return max(1, pair_budget() // (len(self.codes) * self._looked_at()))

    def with_grid(
        self,
        frames: Float[AnyArray, "*S N d"],
        room: float = 1.2,
        skin: float = 0.0,
        shrinkage: float = 1.0,
        fewest_agents: int = FEWEST_AGENTS,
    ) -> "Geometry":
        """With a neighbour grid sized for `frames`, if one pays.

        It still serves in a box that is narrower by the factor `shrinkage`.
        """
        if self.cutoff is None or is_traced(frames) or not self._has_cells():
            return self
        places = straightened(np.asarray(frames).reshape(-1, *frames.shape[-2:]).T, self.box).T
        reach = self.cutoff * shrinkage
        grid = plan_grid(places, self.codes, widths_of(self.box), reach, room, skin, fewest_agents)
        return dataclasses.replace(self, grid=grid)

    def with_room_for(self, neighbours: int, d: int, box_changes: bool) -> "Geometry":
        """With a grid for any positions in which no agent has more `neighbours`, if one pays."""
        if self.cutoff is None or not self._has_cells():
            return self
        sides = widths_of(self.box) or (np.inf,) * d
        grid = blind_grid(self.codes, sides, self.cutoff, neighbours, _SLACK if box_changes else 1)
        return dataclasses.replace(self, grid=grid)

    def _has_cells(self) -> bool:
        """Not if a periodic edge leans along an open axis: images would lie in other cells."""
        if self.box is None:
            return True
        periodic = periodic_axes(self.box)
        return not cell_of(self.box)[periodic][:, ~periodic].any()

    def widened(self) -> "Geometry":
        """With more room, after an overflow."""
        assert self.grid is not None
        grid = self.grid.widened(_WIDENING)
        pays = sum(grid.per_agent) < len(self.codes)
        return dataclasses.replace(self, grid=grid if pays else None)


def with_enough_room(attempt: Callable[[Geometry], tuple[_T, bool]], geometry: Geometry) -> _T:
    """The result of `attempt`, repeated with longer neighbour lists while it says that
    one overflowed."""
    while True:
        result, overflowed = attempt(geometry)
        if not overflowed:
            return result
        geometry = geometry.widened()


def pair_budget() -> int:
    """Pairs per step: a CPU wants them in its cache, an accelerator wants many."""
    return current_plan().pairs
