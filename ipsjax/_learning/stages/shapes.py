"""Stage 3: the shapes that are not linear in the unknowns, such as a wall's or a blind angle's.

Each shape is scored by the residual of a small least-squares fit under it. The best of its
guesses is then adjusted by Nelder and Mead's search, which bears a score that has jumps.
"""

import functools
import itertools
from collections.abc import Callable

import jax
import numpy as np
from scipy.optimize import minimize

from ..._model.component import AbstractComponent, blaming
from ..._model.trajectories import Trajectories
from ..._runtime.batching import one_blas_thread
from ..assembly.driver import assemble
from ..assembly.planning import Resources
from ..derivatives.base import AbstractDerivative
from ..derivatives.evidence import pilot_rows
from ..layout import Layout
from ..ridge import factorise
from ..rows import Rows
from ..solve import merge
from ..sources import Source
from .spaces import with_chosen_bases, with_plain_bases
from .survey import survey

# Rows in a trial fit, and its spline intervals: a score then takes some milliseconds.
_ROWS = 2**13
_INTERVALS = 24
# Keeps columns that the rows barely touch from fitting them exactly.
_RIDGE = 1e-9
# Below this share of the squares, a residual is rounding.
_ROUNDING = 1e-13
# The search ends when its steps are this small, or after so many scores for each number.
_SMALLEST_STEP = 1e-3
_SCORES = 80
# A less simple shape must lower the log of the residual by this, over the rows, for each of
# its numbers. Independent rows would need about 5, and rows along a path are far from that.
_EVIDENCE = 30
# A kind of shape whose guess leaves e times the residual of another kind's is not adjusted.
_HOPELESS = 1.0

Score = Callable[[AbstractComponent], float]


def with_shapes(
    layout: Layout, scheme: AbstractDerivative, sample: Trajectories, resources: Resources
) -> Layout:
    """With every term and weight settled."""
    unsettled = {n: c for n, c in enumerate(layout.components) if not c.is_settled}
    if not unsettled:
        return layout
    rows = pilot_rows(layout, scheme, sample, _ROWS)
    positions = sample.xs[~np.isnan(sample.xs).any(-1)]
    guesses = {}
    for n, component in unsettled.items():
        with blaming(component):
            guesses[n] = component.guesses(positions)
        layout = layout.with_component(n, guesses[n][0])

    def score_like(layout: Layout, n: int, guess: AbstractComponent) -> Score:
        trial = layout.with_component(n, guess)
        coverages = survey(Source(sample), trial, scheme).coverages
        trial = with_plain_bases(with_chosen_bases(trial, coverages, _INTERVALS), coverages)
        return lambda shape: _log_residual(trial.with_component(n, shape), rows, resources)

    # The first of several is found again, once the others no longer mislead it.
    for n in [*unsettled, *list(unsettled)[:-1]]:
        scores = functools.partial(score_like, layout, n)
        layout = layout.with_component(
            n, _best(guesses[n], scores, positions, rows.xs[..., 0].size)
        )
    return layout


def _best(
    guesses: list[AbstractComponent],
    score_like: Callable[[AbstractComponent], Score],
    positions: np.ndarray,
    rows: int,
) -> AbstractComponent:
    best = guesses[0]
    least = None
    least_guessed = np.inf
    for _, group in itertools.groupby(guesses, jax.tree.structure):
        alike = list(group)
        score = score_like(alike[0])
        scores = list(map(score, alike))
        least = scores[0] if least is None else least
        least_guessed = min(least_guessed, *scores)
        if min(scores) < least_guessed + _HOPELESS:
            shape = _adjusted(alike[int(np.argmin(scores))], score, positions)
            if (found := score(shape) + _EVIDENCE * (1 + shape.freedom) / rows) < least:
                best = shape
                least = found
    return best


def _adjusted(guess: AbstractComponent, score: Score, positions: np.ndarray) -> AbstractComponent:
    if not (count := guess.freedom):
        return guess
    options = {
        "initial_simplex": np.r_[np.zeros((1, count)), np.eye(count)],
        "xatol": _SMALLEST_STEP,
        "fatol": np.inf,
        "maxfev": _SCORES * count,
    }
    found = minimize(
        lambda step: score(guess.moved(step, positions)),
        np.zeros(count),
        method="Nelder-Mead",
        options=options,
    )
    return guess.moved(found.x, positions)


def _log_residual(layout: Layout, rows: Rows, resources: Resources) -> float:
    sums = assemble(layout, rows, resources)
    residual = squares = sum(float(own.square) for own in sums.values())
    with one_blas_thread():
        for block in layout.blocks():
            matrix, vector = merge(block, sums)
            residual -= vector @ factorise(matrix, _RIDGE).solve(vector)
    return float(np.log(max(residual, _ROUNDING * squares, np.finfo(float).tiny)))
