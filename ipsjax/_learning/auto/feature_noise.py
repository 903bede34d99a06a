"""Noise in the positions biases the features. Two remedies: discount, then extrapolate."""

import equinox as eqx
import jax
import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..._model.geometry import Geometry, unwrap
from ..._model.systems import AbstractSystem
from ..._model.trajectories import Trajectories
from ..._runtime.batching import add
from ..._runtime.modules import with_fields
from ..assembly.driver import assemble
from ..assembly.planning import Resources
from ..assembly.step import Sums
from ..derivatives.base import AbstractDerivative, concrete_paths
from ..derivatives.evidence import for_terms, rows_for
from ..derivatives.stencils import along_time
from ..derivatives.weak import WeakForm
from ..layout import Layout
from ..repairs import FILLED
from ..rows import Rows, predicted_rates, with_attributes
from ..solve import merge
from ..sources import Source
from .estimator import Solved
from .motion import Motion

# One random shake is a rough measure, so it is averaged over about so many snapshots.
_BLUR = 3
# A weak form's information lies about this mode, so its noise is the tolerance.
_TELLING_MODE = 3
# Otherwise the tolerance is so many median residuals: two standard deviations.
_MEDIANS = 3
# Points and degree of a polynomial that follows any resolved path. It leaves 0.7 of the noise, so
# a point this many times the noise from it is 5 standard deviations off.
_CLOSE_FIT = (9, 4)
_SPIKE = 3.5


class Discounted(AbstractDerivative):
    """Another scheme, with a row's weight times (1 + (e / tolerance)² / 3)⁻³.

    Here e is how far an earlier estimate's rate moves when the positions are shaken by
    their noise. Where it is large, as for two agents bound closer than the noise, the
    features say little about the true force, and the fit would blame other pairs. The
    weight falls faster than 1 / e² because such rows are biased, not merely noisy.
    """

    scheme: AbstractDerivative
    estimate: AbstractSystem
    geometry: Geometry = eqx.field(static=True)
    noise: float
    tolerance: float

    def rows(self, data: Trajectories, order: int) -> Rows:
        rows = with_attributes(self.scheme.rows(data, order), data)
        if FILLED in data.attributes and isinstance(self.scheme, WeakForm):
            whole = self.scheme.rows(_without_spikes(data, self.noise), order)
            rows = rows._replace(target=whole.target, weight=whole.weight)
        # The same shake in every run, so that batching does not change the weights.
        shake = self.noise * np.random.default_rng(0).choice([-1.0, 1.0], rows.xs.shape[1:])
        calm, shaken = (
            predicted_rates(self.estimate, self.geometry, rows.snapshots._replace(x=xs))
            for xs in (rows.xs - shake, rows.xs + shake)
        )
        squares = np.mean((shaken - calm) ** 2, -1) / 4
        sway = gaussian_filter1d(squares, _BLUR, axis=1, mode="nearest")
        weight = (1 + sway / (3 * self.tolerance**2)) ** -3
        return rows._replace(weight=weight if rows.weight is None else weight * rows.weight)

    @property
    def smoother(self) -> tuple[int, int] | None:
        return self.scheme.smoother

    def modes(self, order: int) -> np.ndarray | None:
        return self.scheme.modes(order)

    def describe(self) -> str:
        return self.scheme.describe() + "; a rate counts less where noise sways the force"


def _without_spikes(data: Trajectories, noise: float) -> Trajectories:
    """A recording that needed mending has small mishaps left, and in a weak form one of them
    outweighs many windows."""
    ts, xs = concrete_paths(data, 1)
    spikes = np.abs(xs - along_time(ts, xs, 0, *_CLOSE_FIT)).max(-1) > _SPIKE * noise
    return with_fields(data, xs=np.where(spikes[..., None], np.nan, data.xs))


def discounted(
    scheme: AbstractDerivative,
    pilot: AbstractSystem,
    geometry: Geometry,
    motion: Motion,
    rows: Rows,
) -> Discounted:
    """`scheme`, with the error that its targets have anyway as the tolerance."""
    if isinstance(scheme, WeakForm):
        tolerance = (
            motion.noise * (_TELLING_MODE * np.pi / (scheme.window * motion.step)) ** pilot.order
        )
    else:
        rates = predicted_rates(pilot, geometry, rows.snapshots)
        tolerance = _MEDIANS * np.nanmedian(np.abs(rows.target - rates))
    return Discounted(scheme, pilot, geometry, motion.noise, float(tolerance) or np.inf)


def without_feature_noise(
    solved: list[Solved],
    layout: Layout,
    source: Source,
    scheme: AbstractDerivative,
    resources: Resources,
) -> list[Solved]:
    """Extrapolate the fit to positions with no noise.

    Doubling the noise of every other snapshot and removing that of the rest doubles
    its variance, and so the bias. Both ways of alternating are averaged.
    """
    order = layout.order
    plain = scheme.scheme if isinstance(scheme, Discounted) else scheme

    def of(piece: Trajectories) -> dict[int, Sums]:
        noise = unwrap(piece.xs, piece.box) - scheme.smoothed(piece)
        noise[:, 1::2] *= -1
        halves = []
        weight = scheme.rows(for_terms(layout, piece), order).weight
        for sign in (1, -1):
            noisier = eqx.tree_at(lambda d: d.xs, piece, piece.xs + sign * noise)
            rows = rows_for(layout, plain, noisier)._replace(weight=weight)
            halves.append(assemble(layout, rows, resources, modes=scheme.modes(order)))
        return jax.tree.map(lambda a, b: (a + b) / 2, *halves)

    sums = source.total(of, add)
    noisier = [s.trial.solve(*map(np.asarray, merge(s.block, sums))) for s in solved]
    return [
        s._replace(coefficients=2 * s.coefficients - doubled)
        for s, doubled in zip(solved, noisier, strict=True)
    ]
