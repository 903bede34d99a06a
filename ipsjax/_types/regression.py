"""The least-squares law under a trial labelling, and the evidence for one over another.

The factor 1 / N_l is left to the coefficients, so a sender's columns serve every labelling.
"""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln

from .._learning.ridge import factorise
from .._pairwise.design import Design
from .._pairwise.items import Items
from .._pairwise.spaces import LEVELS, subspaces

FOLDS = 8
"""Stretches of each agent's record that count as independent."""
# A residual under this share of the mean squared rate (0.3% of its size) is the error of the
# splines and the differences, and no evidence.
_FLOOR = 1e-5
# A row's weight falls once its squared residual is so many times the median: 3 σ in a plane.
_OUTLYING = 6.0
# With over so many independent numbers for each coefficient, a law cannot learn them by heart.
_MEMORISING = 20
# Up to so many agents may move as one, and share their residuals. What a larger crowd shares is
# the error of the splines, which says nothing about who differs from whom.
_FLOCK = 100
# Keeps the equations solvable when the data cannot tell two functions apart.
_JITTER = 1e-10

Labels = Int[np.ndarray, " N"]


@dataclasses.dataclass(frozen=True)
class Trial:
    """A labelling, and the law that fits it best. C is the number of columns."""

    labels: Labels
    coefficients: Float[np.ndarray, "K C"]
    whitening: Float[np.ndarray, "K C C"]
    """W, where WᵀW is the inverse of the type's normal matrix."""
    residual: Float[np.ndarray, "N T d"]
    scores: Float[np.ndarray, "N folds C"]
    """The residual's product with each column, whitened, for each agent in each fold."""
    error: float
    """The sum of the squared residuals, and the floor."""
    total: float
    freedom: float
    """The effective number of coefficients."""
    dispersion: float
    """The variance of a row, raised by as much as the rows are dependent."""

    @property
    def count(self) -> int:
        return len(self.coefficients)


@dataclasses.dataclass(frozen=True)
class Regression:
    """With `items`, a kernel depends on the types of both agents; without, on the receiver's."""

    design: Design
    items: Items | None
    levels: tuple[int, ...]
    """How coarse each function is."""
    root: Float[np.ndarray, "N T"]
    """The root of each row's weight."""
    unexplained: float = 1.0
    """A guess at the residual's share of the rates, which scales the ridge."""

    @functools.cached_property
    def pair_space(self) -> Float[np.ndarray, "P p"]:
        return subspaces(self.design.functions, self.levels, True)

    @functools.cached_property
    def target(self) -> Float[np.ndarray, "N T d"]:
        return self.design.target * self.root[..., None]

    @functools.cached_property
    def fold(self) -> Int[np.ndarray, "N T"]:
        seen = self.design.seen
        return (np.cumsum(seen, 1) - seen) * FOLDS // (seen.sum(1, keepdims=True) + 1)

    @functools.cached_property
    def _in_fold(self) -> Float[np.ndarray, "N folds T"]:
        return (self.fold[:, None] == np.arange(FOLDS)[:, None]).astype(float)

    @functools.cached_property
    def _shared(self) -> Float[np.ndarray, "N T d p+q"]:
        """The columns with all senders pooled."""
        own_space = subspaces(self.design.functions, self.levels, False)
        parts = _times(self.design.pooled, self.pair_space), _times(self.design.own, own_space)
        return np.concatenate(parts, -1) * self.root[..., None, None]

    @functools.cached_property
    def _ridge(self) -> Float[np.ndarray, " p+q"]:
        """A prior under which any one column might account for all the motion."""
        squares = np.einsum("ntdc,ntdc->c", self._shared, self._shared)
        return squares * self.unexplained / self.rows

    @functools.cached_property
    def rows(self) -> int:
        return int(self.design.seen.sum()) * self.target.shape[-1]

    @functools.cached_property
    def independent(self) -> float:
        """How many independent numbers the residuals of one type are worth."""
        plain = self.fit(np.zeros(len(self.root), int))
        return plain.error / plain.dispersion

    @property
    def left_out(self) -> list[str]:
        """The names of the terms that have no columns."""
        both = zip(self.design.functions, self.levels, strict=True)
        return sorted({function.key.kind for function, level in both if level == LEVELS})

    def columns(self, labels: Labels) -> Float[np.ndarray, "N T d C"]:
        if self.items is None or not labels.any():
            return self._shared
        pairs = _times(self.items.pooled(labels), self.pair_space)
        pairs = pairs.reshape(*self.target.shape, -1) * self.root[..., None, None]
        return np.concatenate([pairs, self._shared[..., self.pair_space.shape[1] :]], -1)

    def ridge(self, count: int) -> Float[np.ndarray, " C"]:
        pairs, own = np.split(self._ridge, [self.pair_space.shape[1]])
        return np.r_[np.tile(pairs, 1 if self.items is None else count), own]

    def fit(self, labels: Labels) -> Trial:
        labels = np.unique(labels, return_inverse=True)[1]
        columns = self.columns(labels)
        count = labels.max() + 1
        size = columns.shape[-1]
        ridge = self.ridge(count)
        coefficients = np.zeros((count, size))
        whitening = np.zeros((count, size, size))
        residual = np.zeros_like(self.target)
        scores = np.zeros((len(labels), FOLDS, size))
        freedom = 0.0
        for k in range(count):
            members = labels == k
            own = columns[members]
            target = self.target[members]
            flat = own.reshape(target.size, size)
            matrix = flat.T @ flat
            whitening[k] = whitening_of(matrix + np.diag(ridge))
            coefficients[k] = whitening[k].T @ (whitening[k] @ (target.ravel() @ flat))
            freedom += np.sum(whitening[k] @ matrix * whitening[k])
            residual[members] = rest = target - _times(own, coefficients[k])
            by_fold = self._in_fold[members] @ np.einsum("ntdc,ntd->ntc", own, rest)
            scores[members] = _times(by_fold, whitening[k].T)
        total = float(np.sum(self.target**2))
        error = float(np.sum(residual**2)) + _FLOOR * total
        # The sandwich estimate, which sees a residual that lasts through a fold, or that a whole
        # type shares.
        shared = np.tensordot(np.eye(count)[labels], scores, (0, 0)) * (len(labels) <= _FLOCK)
        lasting = (
            max(np.sum(scores**2), np.sum(shared**2))
            / max(1.0, freedom)
            * error
            / (error - _FLOOR * total or 1)
        )
        dispersion = max(lasting, error / max(1.0, self.rows - freedom))
        if count > 1:
            # With enough coefficients any labelling follows a few smooth paths, and leaves only
            # noise. So the rows count as no more independent than they are under one type.
            room = self.independent / (_MEMORISING * max(1.0, freedom))
            dispersion = max(dispersion, error / (self.independent * (1 + room)))
        found = coefficients, whitening, residual, scores
        return Trial(labels, *found, error, total, freedom, dispersion)

    def reweighted(self, trial: Trial) -> "Regression":
        """With less weight on the rows that `trial` misses by far, such as close encounters."""
        seen = self.design.seen
        squares = np.sum(trial.residual**2, -1) / np.where(seen, self.root, 1) ** 2
        floor = _FLOOR * trial.total / seen.sum()
        limit = _OUTLYING * (np.median(squares[seen]) + floor)
        root = seen * np.sqrt(limit / np.maximum(squares, limit))
        return dataclasses.replace(self, root=root, unexplained=trial.error / trial.total)


def _times(array: Float[np.ndarray, "*n a"], matrix: Float[np.ndarray, "a *b"]) -> np.ndarray:
    """`array @ matrix` as one product, and not as many small ones."""
    flat = array.reshape(np.prod(array.shape[:-1]), array.shape[-1]) @ matrix
    return flat.reshape(*array.shape[:-1], *matrix.shape[1:])


def whitening_of(matrix: Float[np.ndarray, "C C"]) -> Float[np.ndarray, "C C"]:
    """W, where WᵀW is the inverse."""
    return factorise(matrix, _JITTER).root_of_inverse()


def label_cost(labels: Labels) -> float:
    """Minus the log of a grouping's prior chance, when all shares of the types are as likely."""
    sizes = np.bincount(labels)
    count = len(sizes)
    orders = gammaln(len(labels) + count) - gammaln(count) - gammaln(sizes + 1).sum()
    return float(orders - gammaln(count + 1))


def evidence(trial: Trial, other: Trial) -> float:
    """About the log of the odds of `trial` against `other`, which has the same weights."""
    closer = min(trial, other, key=lambda t: t.error)
    independent = closer.error / closer.dispersion
    gain = independent / 2 * np.log(other.error / trial.error)
    # Occam's factor for a coefficient whose prior is as wide as the law is strong. It is at
    # least Akaike's.
    strength = max(0.0, closer.total - closer.error) / (closer.dispersion * max(1, closer.freedom))
    price = max(1.0, (1 + np.log1p(strength)) / 2)
    costs = [price * t.freedom + label_cost(t.labels) for t in (trial, other)]
    return float(gain - costs[0] + costs[1])
