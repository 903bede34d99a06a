"""The potential of one kernel, by quadrature."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._model.kernels import Kernel, elementwise, guarded
from .._runtime import checks
from .._runtime.precision import AnyArray, as_float, in_double, is_numpy_double, is_traced, like
from .._runtime.static import filter_jit

# Panels in each factor e of distance, and the factors on each side of the middle. That reaches
# from atoms to galaxies in metres, and stays within the range of float32.
_DENSITY, _REACH = 128, 64
_SIDE = _DENSITY * _REACH
# Gauss's rule on a panel, for the interval from 0 to 1.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
# The rule with two points, which gets the first four derivatives right.
_TWO_NODES = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
# A potential has a value at infinity if it fades at least as fast as this power of 1 / r.
_SLOWEST = 0.01


def overflowing() -> np.errstate:
    """For rounding a table to float32. Far from the kernel's own scale it may become infinite."""
    return np.errstate(over="ignore")


class Potential(eqx.Module):
    """U(r), from its values at edges that are evenly spaced in log r."""

    kernel: Kernel
    edges: Float[AnyArray, " edges"]
    values: Float[AnyArray, " edges"]

    def at(self, r: Float[Array, " *n"]) -> Float[Array, " *n"]:
        edges = like(self.edges, r)
        place = _DENSITY * jnp.log(jax.lax.stop_gradient(r) / edges[_SIDE]) + _SIDE
        nearest = jnp.clip(place, 0, 2 * _SIDE).round().astype(np.int32)
        # The last stretch has no length, so that the derivative is the force itself, and not
        # that of a quadrature across a kink.
        still = jax.lax.stop_gradient(r)
        ends = (still + (r - still) * node for node in _TWO_NODES)
        last = (r - still) * sum(s * guarded(self.kernel, s) for s in ends) / 2
        with overflowing():
            values = like(self.values, r)
        return values[nearest] + _work(self.kernel, edges[nearest], still) + last


def _work(kernel: Kernel, a: Float[Array, " *n"], b: Float[Array, " *n"]) -> Float[Array, " *n"]:
    """∫ r φ(r) dr from a to b."""
    shape = (len(_NODES), *[1] * a.ndim)
    nodes, weights = (like(numbers, a).reshape(shape) for numbers in (_NODES, _WEIGHTS))
    r = a[None] + (b - a)[None] * nodes
    return (b - a) * (weights * r * elementwise(kernel, r)).sum(0)


@filter_jit
def _tabulated(kernel: Kernel, middle: Float[Array, ""], from_infinity: bool) -> Potential:
    edges = middle * jnp.exp(jnp.arange(-_SIDE, _SIDE + 1, dtype=middle.dtype) / _DENSITY)
    starts, ends = edges[:-1], edges[1:]
    # Far from its own scale a kernel may overflow. Those panels are kept out of the gradient.
    plain = jax.lax.stop_gradient(_work(kernel, starts, ends))
    largest = jnp.finfo(middle.dtype).max ** 0.5
    is_tame = (jnp.abs(plain) < largest) & (ends < largest**0.5)
    refuge = jnp.where(is_tame[_SIDE], middle, edges[jnp.argmax(is_tame) + _DENSITY])
    work = _work(kernel, *(jnp.where(is_tame, edge, refuge) for edge in (starts, ends)))
    work = jnp.where(is_tame, work, plain)
    if not from_infinity:
        inner, outer = -jnp.cumsum(work[:_SIDE][::-1])[::-1], jnp.cumsum(work[_SIDE:])
        return Potential(kernel, edges, jnp.concatenate([inner, 0 * middle[None], outer]))
    # Beyond the last edge the panels are taken to shrink as the last ones do.
    last, earlier = plain[-1], plain[-1 - _DENSITY]
    rate = jnp.log(earlier / last)
    tail = jnp.where(rate > _SLOWEST, last / jnp.expm1(rate / _DENSITY), jnp.nan)
    tail = jnp.where(last == 0, 0, tail)
    return Potential(kernel, edges, -jnp.cumsum(jnp.append(work, tail)[::-1])[::-1])


def potential_of(kernel: Kernel, zero_at: float) -> Potential:
    from_infinity = bool(zero_at == math.inf)
    middle = 1.0 if from_infinity else checks.positive("zero_at", zero_at)
    found = in_double(lambda: _tabulated(kernel, jnp.asarray(middle, float), from_infinity))()
    if not is_traced(found.values) and from_infinity and np.isnan(found.values[-1]):
        raise ValueError(
            "This force does not fade with distance, so its potential has no value at infinity. "
            "(A learned force stays constant beyond the data.) Give a finite `zero_at`, such as "
            "the cut-off."
        )
    return Potential(kernel, found.edges, found.values)


@filter_jit
def _evaluated(table: Potential, r: Float[Array, " *n"]) -> Float[Array, " *n"]:
    return table.at(r)


def potential(
    kernel: Kernel, *, zero_at: float = math.inf
) -> Callable[[Float[ArrayLike, " *n"]], Float[AnyArray, " *n"]]:
    """The pair potential U(r) of a kernel: U′(r) = r φ(r).

    It takes arrays, and works under `jit` and `grad`.

    ```python
    well = ips.potential(ips.LennardJones(epsilon=2.0, r_m=1.5))
    assert np.isclose(well(1.5), -2.0)
    ```

    Args:
        kernel: φ, learned or known.
        zero_at: The distance at which U is 0.

    Raises:
        ValueError: If `zero_at` is infinite, and the force does not fade.
    """
    if not callable(kernel):
        raise TypeError(
            f"`kernel` must be a function of distance, such as `fit.system.kernels[0][0]`; got "
            f"{type(kernel).__name__}."
        )
    table = potential_of(kernel, zero_at)

    def at(r: Float[ArrayLike, " *n"]) -> Float[AnyArray, " *n"]:
        if is_numpy_double(r):
            return in_double(_evaluated)(table, as_float(r))
        with overflowing():
            return _evaluated(table, jnp.asarray(as_float(r)))

    return at
