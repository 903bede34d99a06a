"""The features of the candidates of one order, each made once, and the candidates' scores."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._learning.coverage import Coverage
from .._model.bases.base import Basis
from .._model.terms.base import AbstractTerm, variables_of
from .._recording.steps import lengths
from .crowd import AgentStates, Links, Rule, links_of
from .evidence import mean_of
from .features import Pushed, columns_of, pushes_of
from .menu import LibraryTerm
from .regression import Block, Levels, Regression
from .spaces import basis_for, penalty_for
from .splitting import TEST, Split
from .start import Start, best_start
from .tracks import Tracks, seen_in

# Bins along each variable of a function, by how many it has, to show where the data are.
_BINS = {1: 512, 2: 48}
_FEWEST_BINS = 12


class Function(NamedTuple):
    """The columns of a term for one type of sender, which hold each of its parts in turn."""

    sender: int | None
    basis: Basis
    coverage: Coverage | None


class Piece(NamedTuple):
    """A term as it is in a model."""

    name: str
    rule: Rule | None = None
    surrogate: str | None = None
    """Names the stand-ins that take the place of the real neighbours."""


class Group(NamedTuple):
    """The agents of one type. Each type has a regression of its own."""

    kind: int
    rows: Int[np.ndarray, " n"]
    """Among the split's `rows`."""
    agents: AgentStates


class FeatureCache:
    def __init__(self, tracks: Tracks, split: Split, order: int, lag: int | None = None) -> None:
        self.tracks = tracks
        self.split = split
        self.scenes = split.scenes.only(split.rows)
        self.chosen_on = split.fold < TEST
        # A confined agent's mean place is a good guess far ahead, but not where forces act now.
        frames = 1 if order == 1 else split.horizon
        some = self.scenes.only(self.chosen_on & seen_in(self.scenes.future[:, frames - 1]))
        self.start = Start(order, lag or 1, tracks.step)
        if lag is None and len(some.past):
            self.start = best_start(
                order, tracks.step, some.past, some.future[:, frames - 1], frames
            )
        self.lags = self.start.other_lags(split.horizon)
        self.agents = AgentStates.of(split.scenes, self.start)
        self.groups = []
        for kind in np.unique(self.scenes.kind):
            rows = np.flatnonzero(self.scenes.kind == kind)
            self.groups.append(Group(int(kind), rows, self.agents.only(split.rows[rows])))
        self.library: dict[str, LibraryTerm] = {}
        self.surrogates: dict[str, Int[np.ndarray, " m"]] = {}
        """For each scene, another whose agents stand in for the neighbours; −1 if it has none."""
        self.functions: dict[Block, list[Function]] = {}
        self._blocks: dict[tuple[Piece, int], Block | None] = {}
        self._links: dict[int, tuple[Piece, Links]] = {}

    def piece(self, name: str, rule: Rule | None) -> Piece:
        return Piece(name, rule if self.library[name].is_social else None)

    def term(self, piece: Piece) -> AbstractTerm:
        term = self.library[piece.name].term
        assert term is not None
        return term

    def target(self, frames: int) -> Float[np.ndarray, "r d"]:
        """How far each agent ends from where it would have coasted."""
        return self.scenes.future[:, frames - 1] - self.start.coasted(self.scenes.past, frames)

    def blocks(self, pieces: Iterable[Piece], group: Group) -> list[Block]:
        return [block for piece in pieces if (block := self.block(piece, group)) is not None]

    def block(self, piece: Piece, group: Group) -> Block | None:
        """`None` if the piece has no columns, as when the group has no neighbours."""
        if (piece, group.kind) not in self._blocks:
            self._blocks[piece, group.kind] = self._made(piece, group)
        return self._blocks[piece, group.kind]

    def adopt(self, piece: Piece, columns: Float[np.ndarray, "r d size"]) -> None:
        """Gives a piece that is no term these columns."""
        for group in self.groups:
            self._blocks[piece, group.kind] = Block(columns[group.rows])

    def forget(self, pieces: Iterable[Piece]) -> None:
        for piece in pieces:
            for group in self.groups:
                self.functions.pop(self._blocks.pop((piece, group.kind), None), None)  # type: ignore[arg-type]

    def _made(self, piece: Piece, group: Group) -> Block | None:
        if (term := self.library[piece.name].term) is None:
            memories = self.start.memories(self.scenes.past[group.rows], self.lags)
            return Block(memories) if self.lags else None
        functions = []
        columns = []
        penalties = []
        for sender, pushed in pushes_of(term, group.agents, self.agents, self.links(piece, group)):
            known = self.chosen_on[group.rows][pushed.receiver]
            basis = basis_for(term, tuple(a[known] if known.any() else a for a in pushed.arguments))
            functions.append(Function(sender, basis, _coverage(term, pushed)))
            columns.append(columns_of(pushed, basis, len(group.rows)))
            penalties += [penalty_for(term, basis)] * len(term.parts)
        if not functions:
            return None
        block = Block(np.concatenate(columns, -1), penalties)
        self.functions[block] = functions
        return block

    def links(self, piece: Piece, group: Group) -> Links | None:
        if piece.rule is None:
            return None
        # Terms that share a rule are asked for in turn, so the last links are enough to keep.
        wanted = piece._replace(name="")
        kept = self._links.get(group.kind)
        if kept is None or kept[0] != wanted:
            agents = group.agents
            if piece.surrogate is not None:
                agents = agents._replace(scene=self.surrogates[piece.surrogate][agents.scene])
            kept = wanted, links_of(agents, self.agents, piece.rule, self.tracks.box)
            self._links[group.kind] = kept
        return kept[1]


def _coverage(term: AbstractTerm, pushed: Pushed) -> Coverage | None:
    if not pushed.arguments:
        return None
    low, high = np.array([(a.min(), a.max()) for a in pushed.arguments]).T
    first = np.where([variable.radial for variable in variables_of(term)], 0, low)
    bins = _BINS.get(len(low), _FEWEST_BINS)
    widths = np.where(high > first, high - first, 1)
    places = [
        ((a - a0) * (bins / width)).astype(int).clip(max=bins - 1)
        for a, a0, width in zip(pushed.arguments, first, widths, strict=True)
    ]
    shape = (bins,) * len(low)
    counts = np.bincount(np.ravel_multi_index(places, shape), minlength=bins ** len(low))
    edges = tuple(np.linspace(first, first + widths, bins + 1).T)
    return Coverage(edges, counts.reshape(shape).astype(float), low, high)


class Trial(NamedTuple):
    """A model of the motion over so many frames, with a regression for each type."""

    cache: FeatureCache
    frames: int
    pieces: tuple[Piece, ...]
    regressions: tuple[Regression, ...]
    levels: tuple[Levels, ...]
    residual: Float[np.ndarray, "r d"]
    """Of each row, under coefficients that learned nothing from its fold."""

    @staticmethod
    def empty(cache: FeatureCache, frames: int, folds: int = TEST) -> "Trial":
        target = cache.target(frames)
        fold = cache.split.fold
        regressions = tuple(Regression(target[g.rows], fold[g.rows], folds) for g in cache.groups)
        return Trial(cache, frames, (), regressions, ({},) * len(regressions), target)

    @property
    def misses(self) -> Float[np.ndarray, " r"]:
        return lengths(self.residual)

    @property
    def miss(self) -> float:
        return mean_of(self.misses[self.cache.chosen_on])

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(piece.name for piece in self.pieces)

    def changed(self, add: Iterable[Piece] = (), drop: Iterable[Piece] = ()) -> "Trial":
        """With the same weights, and so from the same sums."""
        drop = set(drop)
        kept = tuple(piece for piece in self.pieces if piece not in drop)
        add = tuple(piece for piece in add if piece not in kept)
        found = {}
        for group, regression, levels in self.each():
            levels = {block: levels[block] for block in self.cache.blocks(kept, group)}
            found[regression] = regression.tuned(levels, self.cache.blocks(add, group))
        return self._with((*kept, *add), found)

    def reweighted(self) -> "Trial":
        found = {
            Regression(old.target, old.fold, old.folds, self.residual[group.rows]): levels
            for group, old, levels in self.each()
        }
        return self._with(self.pieces, found)

    def settled(self, pieces: Iterable[Piece], rounds: int = 2) -> "Trial":
        """`pieces` alone, with every penalty chosen and the weights renewed so many times."""
        pieces = tuple(pieces)
        settled = (
            regression.settled(self.cache.blocks(pieces, group), rounds)
            for group, regression, _ in self.each()
        )
        return self._with(pieces, dict(settled))

    def each(self) -> Iterable[tuple[Group, Regression, Levels]]:
        return zip(self.cache.groups, self.regressions, self.levels, strict=True)

    def _with(self, pieces: tuple[Piece, ...], found: Mapping[Regression, Levels]) -> "Trial":
        residual = np.empty_like(self.residual)
        for group, (regression, levels) in zip(self.cache.groups, found.items(), strict=True):
            residual[group.rows] = regression.held_out_residual(levels)
        return Trial(self.cache, self.frames, pieces, (*found,), (*found.values(),), residual)
