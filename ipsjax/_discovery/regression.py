"""A robust, penalised regression on any choice of blocks of columns, which share their sums.

It minimises Σ_i ρ(|y_i − X_i θ|) + Σ_b λ_b θ_bᵀ P_b θ_b, for Huber's loss ρ and a roughness
penalty P_b on each block b, by iteratively reweighted least squares. Each λ_b is chosen by
cross-validation over the folds.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from .._learning.ridge import factorise
from .._recording.steps import lengths

# Against Gaussian errors this core loses little, and it lets the weights settle in two rounds.
_QUADRATIC = 0.5
# Penalties are powers of ten times the size of their block's sums: the first tried, and bounds.
_USUAL = -2
_LEAST = -8
_MOST = 2
# A weaker penalty must lower the squared error by this share, or it is fitting chance.
_WORTH = 2e-4
# Keeps the equations solvable when two blocks hold the same column.
_JITTER = 1e-11


class Block:
    """Columns that enter a model together, such as those of one term.

    Args:
        values: What a unit of each coefficient adds to each row.
        penalties: A quadratic form for each function among the columns, in turn.
    """

    def __init__(
        self,
        values: Float[np.ndarray, "n d size"],
        penalties: Sequence[Float[np.ndarray, "_ _"]] | None = None,
    ) -> None:
        self.values = values
        self.size = values.shape[-1]
        self.penalties = [np.eye(1)] * self.size if penalties is None else penalties

    def times(self, coefficients: Float[np.ndarray, " size"], rows: slice) -> np.ndarray:
        own = self.values[rows]
        return (own.reshape(len(own) * own.shape[1], -1) @ coefficients).reshape(own.shape[:2])


Levels = dict[Block, int]
"""A model: its blocks, each with the power of ten of its penalty."""


class Equations(NamedTuple):
    """Normal equations for each fold, and the penalty of each block at level 0."""

    gram: Float[np.ndarray, "F size size"]
    rhs: Float[np.ndarray, "F size"]
    penalties: list[Float[np.ndarray, "_ _"]]

    def penalty(self, levels: Sequence[int]) -> Float[np.ndarray, "size size"]:
        pairs = zip(levels, self.penalties, strict=True)
        return scipy.linalg.block_diag(*(10.0**level * penalty for level, penalty in pairs))

    def whole(self, levels: Sequence[int]) -> Float[np.ndarray, " size"]:
        return solved(self.gram.sum(0) + self.penalty(levels), self.rhs.sum(0))

    def without_each(self, levels: Sequence[int]) -> Float[np.ndarray, "F size"]:
        gram = self.gram.sum(0) + self.penalty(levels)
        rhs = self.rhs.sum(0)
        return np.stack([solved(gram - a, rhs - b) for a, b in zip(*self[:2], strict=True)])

    def held_out_loss(self, levels: Sequence[int]) -> float:
        """The weighted squared error, less that of no model."""
        found = self.without_each(levels)
        return float(np.sum(found * ((self.gram @ found[..., None])[..., 0] - 2 * self.rhs)))


def solved(matrix: Float[np.ndarray, "n n"], rhs: Float[np.ndarray, "n *m"]) -> np.ndarray:
    return factorise(matrix, _JITTER).solve(rhs)


class Regression:
    """Least squares with each row weighed by one over its miss under an earlier model.

    Repeated, that minimises the mean miss, which a few wild rows cannot dominate.

    Args:
        target: What is to be predicted; NaN in rows that have none.
        fold: Each row's fold, in increasing order.
        folds: How many of the first folds are learned from.
        residual: Of the earlier model. The default is the target.
        quadratic: Misses under this share of the median are weighed alike, as in Huber's loss.
    """

    def __init__(
        self,
        target: Float[np.ndarray, "n d"],
        fold: Int[np.ndarray, " n"],
        folds: int,
        residual: Float[np.ndarray, "n d"] | None = None,
        quadratic: float = _QUADRATIC,
    ) -> None:
        self.target = target
        self.fold = fold
        self.folds = folds
        self.quadratic = quadratic
        ends = np.searchsorted(fold, np.arange(folds + 1))
        self.slices = list(itertools.starmap(slice, itertools.pairwise(ends)))
        self.learned = slice(0, ends[-1])
        misses = lengths(target if residual is None else residual)[self.learned]
        positive = misses[misses > 0]
        floor = quadratic * np.median(positive) if positive.size else 1.0
        self.weight = np.nan_to_num(floor / np.maximum(misses, floor))
        self._sums: dict[tuple[Block, Block], np.ndarray] = {}
        self._target = Block(np.nan_to_num(target)[..., None])

    def _products(self, a: Block, others: Sequence[Block]) -> list[np.ndarray]:
        missing = [b for b in others if (a, b) not in self._sums]
        weighted = [a.values[s] * self.weight[s, None, None] for s in self.slices if missing]
        for b in missing:
            by_fold = zip(weighted, self.slices, strict=True)
            sums = np.stack([np.tensordot(w, b.values[s], ((0, 1), (0, 1))) for w, s in by_fold])
            self._sums[a, b] = sums
            self._sums[b, a] = sums.swapaxes(1, 2)
        return [self._sums[a, b] for b in others]

    def equations(self, blocks: Sequence[Block]) -> Equations:
        # The last block is the newest, and the only one that is then weighed.
        rows = [self._products(a, [*blocks, self._target]) for a in reversed(blocks)][::-1]
        sums = np.block(rows)
        penalties = [self._penalty(block) for block in blocks]
        return Equations(sums[..., :-1], sums[..., -1], penalties)

    def _penalty(self, block: Block) -> Float[np.ndarray, "size size"]:
        """Each function's, as large as its own sums, so that units do not matter."""
        diagonal = np.einsum("fii->i", self._sums[block, block])
        ends = np.cumsum([len(penalty) for penalty in block.penalties])[:-1]
        pairs = zip(block.penalties, np.split(diagonal, ends), strict=True)
        return scipy.linalg.block_diag(*(p * (own.sum() or 1) / np.trace(p) for p, own in pairs))

    def tuned(self, levels: Levels, blocks: Sequence[Block]) -> Levels:
        """`levels` with `blocks` added, and their penalties chosen by cross-validation."""
        levels = levels | {block: levels.get(block, _USUAL) for block in blocks}
        if not blocks:
            return levels
        equations = self.equations(list(levels))
        best = equations.held_out_loss(list(levels.values()))
        worth = _WORTH * abs(self._products(self._target, [self._target])[0].sum() + best)
        for block in blocks:
            first = levels[block]
            for move, margin in ((-1, worth), (1, 0.0)):
                while _LEAST <= levels[block] + move <= _MOST:
                    trial = levels | {block: levels[block] + move}
                    if not (loss := equations.held_out_loss(list(trial.values()))) < best - margin:
                        break
                    levels = trial
                    best = loss
                if levels[block] != first:
                    break
        return levels

    def coefficients(self, levels: Levels) -> dict[Block, np.ndarray]:
        if not levels:
            return {}
        return _by_block(self.equations(list(levels)).whole(list(levels.values())), levels)

    def held_out_parts(self, levels: Levels) -> dict[Block, Float[np.ndarray, "n d"]]:
        """What each block predicts in each row, having learned nothing from the row's fold."""
        parts = {block: np.empty_like(self.target) for block in levels}
        if not levels:
            return parts
        equations = self.equations(list(levels))
        strengths = list(levels.values())
        solutions = [*equations.without_each(strengths), equations.whole(strengths)]
        unseen = slice(self.learned.stop, None)
        for rows, solution in zip([*self.slices, unseen], solutions, strict=True):
            for block, own in _by_block(solution, levels).items() if len(self.fold[rows]) else ():
                parts[block][rows] = block.times(own, rows)
        return parts

    def held_out_residual(self, levels: Levels) -> Float[np.ndarray, "n d"]:
        return self.target - sum(self.held_out_parts(levels).values())

    def reweighted(self, levels: Levels) -> "Regression":
        residual = self.held_out_residual(levels)
        return Regression(self.target, self.fold, self.folds, residual, self.quadratic)

    def settled(self, blocks: Sequence[Block], rounds: int = 2) -> tuple["Regression", Levels]:
        """With penalties chosen, and the weights renewed so many times."""
        regression = self
        levels = self.tuned({}, blocks)
        for _ in range(rounds):
            regression = regression.reweighted(levels)
        return regression, regression.tuned(levels, blocks)

    def covariance(
        self, levels: Levels, cluster: Int[np.ndarray, " n"]
    ) -> dict[Block, Float[np.ndarray, "_ _"]]:
        """Of each block's coefficients, from the scatter between clusters and the penalty.

        Residuals are those of held-out rows, which the fit has not shrunk.
        """
        rows = self.learned
        d = self.target.shape[1]
        pull = np.nan_to_num(self.held_out_residual(levels)[rows]) * self.weight[:, None]
        scores = np.concatenate([np.einsum("nd,ndp->np", pull, b.values[rows]) for b in levels], 1)
        members = np.unique(cluster[rows])[:, None] == cluster[None, rows]
        totals = members @ scores
        totals -= totals.mean(0)
        scatter = totals.T @ totals
        equations = self.equations(list(levels))
        gram = equations.gram.sum(0)
        penalty = equations.penalty(list(levels.values()))
        # Outside its quadratic core, the loss has no curvature along the residual.
        curved = np.where(self.weight == 1, 1, (d - 1) / d) @ self.weight / self.weight.sum()
        inverse = solved(curved * gram + penalty, np.eye(len(gram)))
        # The penalty's bias, as the prior that it stands for would have it.
        dispersion = np.sum(inverse * scatter) / (np.sum(inverse * gram) or 1)
        covariance = inverse @ (scatter + dispersion * penalty) @ inverse
        spans = _by_block(np.arange(len(gram)), levels)
        return {block: covariance[np.ix_(span, span)] for block, span in spans.items()}


def _by_block(values: Float[np.ndarray, " size"], levels: Levels) -> dict[Block, np.ndarray]:
    ends = np.cumsum([block.size for block in levels])[:-1]
    return dict(zip(levels, np.split(values, ends), strict=True))
