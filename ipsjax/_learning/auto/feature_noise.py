"""Noise in the positions biases the features. Two remedies: discount, then extrapolate."""

import equinox as eqx
import jax
import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..._model.geometry import Geometry, unwrap
from ..._model.systems import AbstractSystem
from ..._model.trajectories import Trajectories
from ..._runtime.batching import add
from ..assembly.driver import Resources, assemble
from ..assembly.step import Sums
from ..derivatives.base import AbstractDerivative
from ..derivatives.weak import WeakForm
from ..equations import rows_for
from ..layout import Layout
from ..rows import Rows, predicted_rates
from ..solve import merge
from ..sources import Source
from .estimator import Solved
from .motion import Motion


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
        rows = self.scheme.rows(data, order)
        # The same shake in every run, so that batching does not change the weights.
        shake = self.noise * np.random.default_rng(0).choice([-1.0, 1.0], rows.xs.shape[1:])
        calm, shaken = (
            predicted_rates(self.estimate, self.geometry, rows.ts, xs, rows.vs)
            for xs in (rows.xs - shake, rows.xs + shake)
        )
        squares = np.mean((shaken - calm) ** 2, -1) / 4
        doubts = gaussian_filter1d(squares, 3, axis=1, mode="nearest")
        return rows._replace(weight=(1 + doubts / (3 * self.tolerance**2)) ** -3)

    @property
    def smoother(self) -> tuple[int, int] | None:
        return self.scheme.smoother

    def modes(self, order: int) -> np.ndarray | None:
        return self.scheme.modes(order)

    def describe(self) -> str:
        return self.scheme.describe() + "; discounted where noise sways the force"


def discounted(
    scheme: AbstractDerivative,
    pilot: AbstractSystem,
    geometry: Geometry,
    motion: Motion,
    rows: Rows,
) -> Discounted:
    """`scheme`, with the error that its targets have anyway as the tolerance."""
    if isinstance(scheme, WeakForm):
        # The noise in the third mode, about where the information lies.
        tolerance = motion.noise * (3 * np.pi / (scheme.window * motion.step)) ** pilot.order
    else:
        rates = predicted_rates(pilot, geometry, rows.ts, rows.xs, rows.vs)
        tolerance = 3 * np.nanmedian(np.abs(rows.target - rates))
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
    order = layout.known.order
    plain = scheme.scheme if isinstance(scheme, Discounted) else scheme

    def of(piece: Trajectories) -> dict[int, Sums]:
        noise = unwrap(piece.xs, piece.box) - scheme.smoothed(piece)
        noise[:, 1::2] *= -1
        halves, weight = [], scheme.rows(piece, order).weight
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
