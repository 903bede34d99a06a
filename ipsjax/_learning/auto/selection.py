"""Penalised least squares on grouped sums, tuned by leaving each group out."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..ridge import factorise
from .diagonal import BlockDiagonal
from .priors import Candidate, Prior

# Multiples of the evidence's penalty that are tried. Correlated rows make it too weak more
# often than too strong.
_MULTIPLIERS = (0.1, 10.0, 100.0)
# A difference's weight, over what the data know of a unit force. It starts small, and stays
# where float64 can still tell the penalty from the data and the data from the penalty.
_FIRST_WEIGHT = 1e-3
_LEAST_WEIGHT = 1e-11
_MOST_WEIGHT = 1e7
# A ridge, on that scale, that only fixes what neither the data nor the penalty do.
_ANCHOR = 1e-13
# Rounds of the fixed point, after which the weights have all but settled.
_ROUNDS = 6
# Floors that keep ratios finite on exact data: on the noise, over the sum of squares, and on
# the share of a difference that the data determine.
_LEAST_NOISE = 1e-22
_LEAST_DETERMINED = 1e-9
# A change must gain so many standard errors, and this share of the squares for rounding.
_STANDARD_ERRORS = 0.5
_ROUNDING = 1e-13


class Grouped(NamedTuple):
    """A block's normal equations by group, and those of the margins between groups."""

    matrices: Float[np.ndarray, "G p p"]
    vectors: Float[np.ndarray, "G p"]
    squares: Float[np.ndarray, " G"]
    margin_matrix: Float[np.ndarray, "p p"]
    margin_vector: Float[np.ndarray, " p"]

    def restricted(self, embedding: BlockDiagonal) -> "Grouped":
        if embedding.shape[0] == embedding.shape[1]:
            return self
        dense = embedding.dense()
        return Grouped(
            embedding.around(self.matrices),
            self.vectors @ dense,
            self.squares,
            embedding.around(self.margin_matrix),
            self.margin_vector @ dense,
        )

    def errors(self, solutions: Float[np.ndarray, "G p"]) -> Float[np.ndarray, " G"]:
        """Each group's squared residual under its own solution."""
        fitted = (self.matrices @ solutions[..., None])[..., 0]
        return self.squares + np.sum(solutions * (fitted - 2 * self.vectors), 1)


class Trial(NamedTuple):
    """A candidate with its penalty tuned, in the coordinates of its embedding."""

    candidate: Candidate
    priors: Sequence[Prior]
    embedding: Float[np.ndarray, "size p"]
    equations: Grouped
    penalty: Float[np.ndarray, "p p"]
    variance: float
    """τ, where the right-hand side has covariance τA: it absorbs correlated rows."""
    scatter: float
    """τ as the groups' shifts give it, with no cap for a patchy prior. It sizes the bands."""
    held_out: Float[np.ndarray, "G p"]
    errors: Float[np.ndarray, " G"]
    multiplier: float = 1.0

    def solve(
        self, matrix: np.ndarray | None = None, vector: np.ndarray | None = None
    ) -> np.ndarray:
        """The coefficients from all the data, or from other normal equations."""
        e = self.equations
        t = self.embedding
        if matrix is None or vector is None:
            matrix = e.matrices.sum(0) + e.margin_matrix
            vector = e.vectors.sum(0) + e.margin_vector
        else:
            matrix = t.T @ matrix @ t
            vector = vector @ t
        return t @ factorise(matrix + self.penalty).solve(vector)

    def covariance(self) -> Float[np.ndarray, "size size"]:
        """The jackknife over groups, plus the bias that the penalty expects to cause."""
        groups = len(self.errors)
        e = self.equations
        shifts = self.held_out - self.held_out.mean(0)
        inverse = factorise(e.matrices.sum(0) + e.margin_matrix + self.penalty).inverse()
        bias = self.scatter * inverse @ self.penalty @ inverse
        return self.embedding @ ((1 - 1 / groups) * shifts.T @ shifts + bias) @ self.embedding.T

    def posterior(self, variance: float) -> Float[np.ndarray, "size size"]:
        """The covariance if rows are independent, with τ at least `variance`.

        Where that holds it is steadier than a jackknife over a few groups.
        """
        e = self.equations
        inverse = factorise(e.matrices.sum(0) + e.margin_matrix + self.penalty).inverse()
        return max(variance, self.scatter) * self.embedding @ inverse @ self.embedding.T


def _held_out(equations: Grouped, penalty: np.ndarray) -> Float[np.ndarray, "G p"]:
    matrix = equations.matrices.sum(0) + penalty
    vector = equations.vectors.sum(0)
    pairs = zip(equations.matrices, equations.vectors, strict=True)
    return np.array([factorise(matrix - a).solve(vector - b) for a, b in pairs])


def tune(
    equations: Grouped, candidate: Candidate, priors: Sequence[Prior], variance: float | None = None
) -> Trial:
    """Weight the differences by their evidence (MacKay's fixed point).

    Each difference gets a prior variance: the local mean of its estimate's square, per
    degree of freedom that the data determine there.
    """
    embedding = BlockDiagonal(p.embedding for p in priors)
    rows = BlockDiagonal(p.differences for p in priors)
    neighbours = BlockDiagonal(p.neighbours for p in priors).dense()
    equations = equations.restricted(embedding)
    matrix = equations.matrices.sum(0)
    vector = equations.vectors.sum(0)
    square = max(equations.squares.sum(), np.finfo(float).tiny ** 0.25)
    groups = len(equations.squares)

    # What the data know of a unit force: the scale of each term's penalty.
    stiffness = []
    anchors = np.zeros(len(vector))
    start = 0
    for prior in priors:
        span = slice(start, start := start + prior.embedding.shape[1])
        if prior.levers is not None:
            known = np.mean(np.diag(matrix)[span] / prior.levers**2) or 1.0
            stiffness += [known] * len(prior.differences)
            anchors[span] = _ANCHOR * known * prior.levers**2
    scale = np.array(stiffness)
    weights = _FIRST_WEIGHT * scale

    def penalty() -> np.ndarray:
        square = rows.weighted_square(weights)
        square.flat[:: len(square) + 1] += anchors
        return square

    def noise(held_out: np.ndarray, capped: bool = True) -> float:
        whole = matrix + penalty()
        shifts = held_out - held_out.mean(0)
        factor = factorise(whole)
        freedom = max(1.0, np.sum(factor.inverse() * matrix))
        scatter = (1 - 1 / groups) * np.sum(shifts @ whole * shifts)
        if capped and any(prior.patchy for prior in priors):
            # Leaving out a run that alone went somewhere shifts the fit there by far more
            # than noise would. Noise alone cannot shift it by more than the whole residual.
            solution = factor.solve(vector)
            residual = square + solution @ (matrix @ solution - 2 * vector)
            scatter = min(scatter, max(residual, _ROUNDING * square))
        return max(scatter / freedom, _LEAST_NOISE * square)

    for _ in range(2 if variance is None else 1):
        variance = variance or noise(_held_out(equations, penalty()))
        for _ in range(_ROUNDS if len(weights) else 0):
            root = factorise(matrix + penalty()).root_of_inverse()
            reach = rows.times(root.T)
            determined = np.clip(
                1 - weights * np.einsum("mp,mp->m", reach, reach), _LEAST_DETERMINED, 1
            )
            sizes = neighbours @ (reach @ (root @ vector)) ** 2 / (neighbours @ determined)
            weights = variance / (sizes + variance / (_MOST_WEIGHT * scale))
            weights = np.maximum(weights, _LEAST_WEIGHT * scale)
        held_out = _held_out(equations, penalty())
        variance = noise(held_out)
    assert variance is not None
    errors = equations.errors(held_out)
    scatter = noise(held_out, False) if any(prior.patchy for prior in priors) else variance
    return Trial(
        candidate,
        priors,
        embedding.dense(),
        equations,
        penalty(),
        variance,
        scatter,
        held_out,
        errors,
    )


def scaled(trial: Trial, multiplier: float) -> Trial:
    penalty = trial.penalty * multiplier
    held_out = _held_out(trial.equations, penalty)
    errors = trial.equations.errors(held_out)
    return trial._replace(penalty=penalty, held_out=held_out, errors=errors, multiplier=multiplier)


def _beats(new: Trial, old: Trial) -> bool:
    """Whether `new` predicts better by more than chance and rounding."""
    gains = old.errors - new.errors
    chance = _STANDARD_ERRORS * np.std(gains) * len(gains) ** 0.5
    return bool(gains.sum() > chance + _ROUNDING * old.equations.squares.sum())


def select(
    equations: Grouped,
    priors_for: Callable[[Candidate], Sequence[Prior]],
    options: Mapping[str, Sequence[tuple]],
    start: Candidate,
    multiplier: float | None,
) -> Trial:
    """Change one choice at a time, and keep a change that predicts held-out data better."""
    best = tune(equations, start, priors_for(start))
    for names, values in options.items():
        for value in values:
            candidate = best.candidate._replace(**dict(zip(names.split(), value, strict=True)))
            trial = tune(equations, candidate, priors_for(candidate), best.variance)
            best = trial if _beats(trial, best) else best
    if multiplier is not None:
        return scaled(best, multiplier)
    tuned = best
    for factor in _MULTIPLIERS if best.penalty.any() else ():
        trial = scaled(tuned, factor)
        best = trial if _beats(trial, best) else best
    return best
