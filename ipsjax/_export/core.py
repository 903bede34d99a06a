"""A learned repulsion, continued below the closest distance that was seen."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._learning.result import Fit
from .._model.kernels import AbstractKernel, elementwise
from .._runtime.precision import AnyArray, like

# The exponent is taken between the closest distance and this multiple of it: near enough to be
# the local one, and far enough to span a gap between the closest pairs.
_SPAN = 1.02
# The band there must be within this share of the kernel, and the exponent no steeper than this.
_WIDEST, _STEEPEST = 0.1, 50


class WithCore(AbstractKernel):
    """`kernel` above `radius`, and below it the power of r that meets it there."""

    kernel: AbstractKernel
    radius: Float[AnyArray, ""]
    exponent: Float[AnyArray, ""]

    def evaluate(self, r: Float[Array, " *n"]) -> Float[Array, " *n"]:
        radius = like(self.radius, r)
        growth = jnp.minimum(r / radius, 1) ** like(self.exponent, r)
        return growth * elementwise(self.kernel, jnp.maximum(r, radius))


def with_core(force: AbstractKernel, fit: Fit, pair: tuple[int, int]) -> AbstractKernel:
    """`force`, continued as a power if it was learned, and clearly repels ever more steeply.

    A long run brings atoms closer than a short recording did, and a spline levels off there.
    """
    own = [e for e in fit.estimates if e.kind == "distance" and {e.receiver, e.sender} == {*pair}]
    r = float(fit.distances.low[pair]) * np.array([1, _SPAN])
    if not (own and r[0] > 0) or any(e.own_coefficients() or e.covariance is None for e in own):
        return force
    for lower, upper in (estimate.band(r) for estimate in own):
        if not np.all(upper - lower < -_WIDEST * (upper + lower)):
            return force
    inner, outer = np.asarray(force(r))
    exponent = np.log(outer / inner) / np.log(_SPAN)
    return WithCore(force, r[0], exponent) if -_STEEPEST < exponent < 0 else force
