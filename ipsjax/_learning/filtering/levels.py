"""The diffusion constants and the localisation noise, by maximum likelihood.

For the filter's innovations ε, each of d coordinates with variance S, Fisher's scoring minimises

    −log L = ½ Σ (|ε|² / S + d log S) + constant.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.geometry import Geometry, unwrap, with_enough_room
from ..._model.systems import AbstractSystem, geometry_for
from ..._runtime.batching import batched_map
from ..._runtime.modules import with_fields
from ..._runtime.precision import AnyArray
from ..._runtime.static import filter_jit
from .gains import Gains, Levels
from .tracking import Pushed, Run, gains_in, retrack, track

# A velocity that has not been seen has this many times the variance of those that have.
_PRIOR_VARIANCE = 1e4
# One step of scoring changes a level by this factor at most: the likelihood is far from
# quadratic while the level is far off.
_LARGEST_FACTOR = 5.0
# Scoring ends when a step is under this share of a standard error, or after so many.
_SETTLED = 0.3
_MOST_STEPS = 12

Followed = tuple[Float[np.ndarray, "M S N d"], Pushed, Gains]
"""The innovations of every run, what the law did, and the gains."""


class Score(NamedTuple):
    """Of minus the log likelihood, in the diffusion constants and then the noise's variance.

    Scores of separate runs add.
    """

    value: Float[AnyArray, ""]
    gradient: Float[AnyArray, " K+1"]
    information: Float[AnyArray, "K+1 K+1"]
    moments: Float[AnyArray, " 3"]
    """The sums of 1, q and q², where q is a squared innovation over its variance."""

    def errors(self, d: int, free: np.ndarray) -> Float[np.ndarray, " K+1"]:
        """Standard errors, widened if the innovations have heavier tails than normal ones."""
        count, first, second = self.moments
        tails = (second / max(count, 1) - (first / max(count, 1)) ** 2) / (2 * d)
        return np.sqrt(max(1, tails) * np.diag(_inverse(self.information, free)))

    def free_step(self) -> Float[np.ndarray, " K+1"]:
        """Of Fisher's scoring, if the noise's variance were unknown, and might even be negative."""
        return -_inverse(self.information, np.ones(len(self.gradient), bool)) @ self.gradient


def _inverse(information: np.ndarray, free: np.ndarray) -> np.ndarray:
    scales = np.diag(information)
    unit = np.where(free & (scales > 0), scales, np.inf) ** -0.5
    return np.linalg.pinv(information * unit * unit[:, None], hermitian=True) * unit * unit[:, None]


def first_levels(runs: Run, system: AbstractSystem, noise: float | None) -> Levels:
    """As if thermal and localisation noise each made half of the roughness."""
    order = system.order
    types = len(system.kernels)
    xs = unwrap(np.where(runs.seen[..., None], runs.xs, np.nan), system.box)
    if xs.shape[1] <= order or np.isnan(rough := np.diff(xs, order, 1)).all():
        raise ValueError(
            f"`data` must have an agent that is seen in {order + 1} consecutive snapshots, to "
            "tell its drift from noise; got none."
        )
    h = float(np.nanmedian(np.diff(runs.ts)))
    square = np.nanmean(rough**2) or np.nanvar(xs) or 1.0
    thermal, white = [(2 * h, 2), (4 * h**3 / 3, 6)][order - 1]
    variance = square / 2 / white if noise is None else noise**2
    speed = (np.nanmean(np.diff(xs, axis=1) ** 2) or square) / h**2
    diffusion = np.full(types, square / 2 / thermal)
    return Levels(
        diffusion,
        np.array(variance),
        np.zeros((types, order)),
        np.array(_PRIOR_VARIANCE * speed),
        corrected=np.zeros(()),
    )


def followed(system: AbstractSystem, geometry: Geometry, levels: Levels, runs: Run) -> Followed:
    return followed_with_room(system, geometry, levels, runs)[0]


def followed_with_room(
    system: AbstractSystem, geometry: Geometry, levels: Levels, runs: Run
) -> tuple[Followed, Geometry]:
    """Also the geometry whose neighbour lists were long enough."""

    def attempt(geometry: Geometry) -> tuple[tuple[Followed, Geometry], bool]:
        searching = with_fields(system, _grid=geometry.grid)
        found = _followed(searching, levels, runs, geometry.frames_at_once())
        innovations, pushed, gains = jax.tree.map(np.asarray, found)
        return ((innovations, pushed, gains), geometry), bool(pushed.overflow.any())

    return with_enough_room(attempt, geometry)


@filter_jit
def _followed(system: AbstractSystem, levels: Levels, runs: Run, size: int) -> tuple:
    return batched_map(functools.partial(track, system, levels), runs, size)


def with_response(levels: Levels, pushed: Pushed, system: AbstractSystem) -> Levels:
    types = np.array(geometry_for(system, pushed.middle).codes)
    by_type = np.eye(len(levels.diffusion))[types].T
    slopes, sizes = by_type @ pushed.slopes.sum((0, 1))
    return levels._replace(response=np.nan_to_num(slopes / np.where(sizes > 0, sizes, np.inf)))


def score_of(system: AbstractSystem, levels: Levels, runs: Run, pushed: Pushed) -> Score:
    blank = with_fields(system, _terms=(), _weights=(), _grid=None)
    return jax.tree.map(np.asarray, _score(blank, levels, runs, pushed.change))


@filter_jit
def _score(system: AbstractSystem, levels: Levels, runs: Run, changes: Array) -> Score:
    d = runs.xs.shape[-1]

    def one(given: tuple[Run, Array]) -> Score:
        run, changes = given

        def innovations(numbers: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
            gains = gains_in(
                system, levels._replace(diffusion=numbers[:-1], variance=numbers[-1]), run
            )
            found = retrack(changes, gains, run, system.box), jnp.log(gains.variance)
            return found, (*found, gains.counted)

        numbers = jnp.append(levels.diffusion, levels.variance)
        (moves, spreads), (innovation, logs, counted) = jax.jacfwd(innovations, has_aux=True)(
            numbers
        )
        precision = jnp.where(counted, jnp.exp(-logs), 0)
        q = jnp.sum(innovation**2, -1) * precision
        spreads = jnp.where(counted[..., None], spreads, 0)
        weighted = moves * precision[..., None, None]
        return Score(
            jnp.sum(jnp.where(counted, q + d * logs, 0)) / 2,
            jnp.einsum("snd,sndp->p", innovation, weighted)
            + jnp.einsum("sn,snp->p", d - q, spreads) / 2,
            jnp.einsum("sndp,sndq->pq", moves, weighted)
            + d / 2 * jnp.einsum("snp,snq->pq", spreads, spreads),
            jnp.stack([counted.sum(), q.sum(), jnp.sum(q**2)]),
        )

    return jax.tree.map(lambda a: a.sum(0), jax.vmap(one)((runs, changes)))


def free_levels(levels: Levels, noise_is_known: bool) -> np.ndarray:
    return np.r_[np.ones(len(levels.diffusion), bool), not noise_is_known]


def stepped(levels: Levels, score: Score, noise_is_known: bool) -> tuple[Levels, float]:
    """After one step of Fisher's scoring, and its length in standard errors."""
    old = np.r_[levels.diffusion, levels.variance]
    free = free_levels(levels, noise_is_known)
    step = -_inverse(score.information, free) @ score.gradient
    if old[-1] + step[-1] < 0:
        # The noise stops at 0, and the others make the best of that.
        free[-1] = False
        step = -_inverse(score.information, free) @ (
            score.gradient - score.information[-1] * old[-1]
        )
        step[-1] = -old[-1]
    new = old + step
    new[:-1] = new[:-1].clip(old[:-1] / _LARGEST_FACTOR, old[:-1] * _LARGEST_FACTOR)
    length = np.sqrt(max(0, (new - old) @ score.information @ (new - old)))
    return levels._replace(diffusion=new[:-1], variance=np.array(new[-1])), float(length)


def likeliest(
    system: AbstractSystem, levels: Levels, runs: Run, pushed: Pushed, noise_is_known: bool
) -> tuple[Levels, Score]:
    """With what the law did held fixed. The score is that before the last, small, step."""
    scored = functools.partial(score_of, system, runs=runs, pushed=pushed)
    for _ in range(_MOST_STEPS):
        score = scored(levels)
        levels, length = stepped(levels, score, noise_is_known)
        if length < _SETTLED:
            break
    return levels, score
