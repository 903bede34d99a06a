"""Polynomial stencils along time that never reach across a gap or out of a run."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float, Int

from ..._runtime.precision import AnyArray, is_known, is_traced, namespace

# Weights held at once.
_BUDGET = 2**22


def along_time(
    ts: Float[AnyArray, "M L"],
    xs: Float[AnyArray, "M L N d"],
    derivative: int,
    points: int,
    degree: int | None = None,
) -> Float[AnyArray, "M L N d"]:
    """A derivative of the polynomial through the `points` snapshots round each one.

    Near the end of a stretch in which an agent is seen the stencil slides inward, and
    in a short stretch it shrinks. With `degree` the polynomial is fitted, not
    interpolated. The result is NaN where the stretch is too short.
    """
    if is_traced(ts, xs):
        return _traced(ts, xs, derivative, points, degree)
    ts = np.asarray(ts, float)
    xs = np.asarray(xs, float)
    runs, length, agents, d = xs.shape
    seen = is_known(xs)
    if seen.all() and (ts == ts[:1]).all():
        # One operator serves every agent.
        operator, known = _operator(ts[:1], seen[:1, :, 0], derivative, points, degree)
        series = np.moveaxis(xs - xs[:, :1], 1, 0).reshape(length, -1)
        result = np.where(known[:, None], operator @ series, np.nan)
        result = np.moveaxis(result.reshape(length, runs, agents, d), 0, 1)
        return result + xs[:, :1] if derivative == 0 else np.ascontiguousarray(result)
    series = np.moveaxis(xs, 2, 1).reshape(-1, length, d)
    present = np.moveaxis(seen, 2, 1).reshape(-1, length)
    out = np.empty_like(series)
    step = max(1, _BUDGET // (length * points))
    for start in range(0, len(series), step):
        part = np.arange(start, min(start + step, len(series)))
        operator, known = _operator(ts[part // agents], present[part], derivative, points, degree)
        # Taken from a point of the path itself, so that a far origin costs no digits.
        origin = np.nan_to_num(series[part, present[part].argmax(1)])[:, None]
        result = operator @ (series[part] - origin).reshape(-1, d)
        result[~known] = np.nan
        result = result.reshape(-1, length, d)
        out[part] = result + origin if derivative == 0 else result
    return np.moveaxis(out.reshape(runs, agents, length, d), 1, 2)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _traced(
    ts: Float[Array, "M L"],
    xs: Float[Array, "M L N d"],
    derivative: int,
    points: int,
    degree: int | None,
) -> Float[Array, "M L N d"]:
    """Where the gaps are is not known yet, so every point works out its own weights."""
    length = xs.shape[1]
    slots = np.arange(min(points, length), dtype=np.int32)[None]

    def of_agent(ts: Float[Array, " L"], x: Float[Array, "L d"]) -> Float[Array, "L d"]:
        seen = ~jnp.isnan(x).any(-1)
        x = jnp.where(seen[:, None], x, 0)
        first, count = (a[0] for a in _stencils(seen[None], points))
        known = seen & (count > derivative)
        index = jnp.clip(first[:, None] + slots, 0, length - 1)
        # A point with no stencil gets a harmless one, so that its gradient is finite.
        used = jnp.where(known[:, None], slots < count[:, None], True)
        times = jnp.where(
            known[:, None], (ts[index] - ts[:, None]).astype(x.dtype), slots.astype(x.dtype)
        )
        weights = _weights(times, used, derivative, degree)
        # Taken from the point itself, so that a far origin costs no digits.
        result = jnp.sum(weights[..., None] * (x[index] - x[:, None]), 1)
        return jnp.where(known[:, None], result + x if derivative == 0 else result, np.nan)

    return jax.vmap(jax.vmap(of_agent, (None, 1), 1))(jnp.nan_to_num(ts), xs)


def running_maximum(values: AnyArray) -> AnyArray:
    """Along the second axis, which is time."""
    return jax.lax.cummax(values, 1) if is_traced(values) else np.maximum.accumulate(values, 1)


def stretches(
    seen: Bool[AnyArray, "S L *N"],
) -> tuple[Int[AnyArray, "S L *N"], Int[AnyArray, "S L *N"]]:
    """Where the unbroken stretch round each sighting begins, and one past where it ends."""
    xp = namespace(seen)
    length = seen.shape[1]
    steps = np.arange(length, dtype=np.int32).reshape(1, -1, *[1] * (seen.ndim - 2))
    begin = running_maximum(xp.where(seen, -1, steps)) + 1
    return begin, -running_maximum(xp.where(seen, -length, -steps)[:, ::-1])[:, ::-1]


def _stencils(
    seen: Bool[AnyArray, "S L"], points: int
) -> tuple[Int[AnyArray, "S L"], Int[AnyArray, "S L"]]:
    """The first snapshot of each point's stencil, and how many it has."""
    xp = namespace(seen)
    begin, end = stretches(seen)
    steps = np.arange(seen.shape[1], dtype=np.int32)[None]
    count = xp.minimum(end - begin, points)
    return xp.clip(steps - (count - 1) // 2, begin, end - count), count


def _operator(
    ts: Float[np.ndarray, "S L"],
    seen: Bool[np.ndarray, "S L"],
    derivative: int,
    points: int,
    degree: int | None,
) -> tuple[scipy.sparse.csr_array, Bool[np.ndarray, " S*L"]]:
    """A sparse matrix on the series laid end to end, and which of its rows are defined."""
    length = seen.shape[1]
    first, count = _stencils(seen, points)
    known = seen & (count > derivative)
    series, at = np.nonzero(known)
    count = count[known]
    first = first[known]
    # Neighbouring series with the same times share their weights.
    clock = np.cumsum(np.r_[False, ~np.all(np.nan_to_num(ts[1:] - ts[:-1], nan=0) == 0, 1)])
    clock += np.cumsum(np.r_[False, np.any(np.isnan(ts[1:]) != np.isnan(ts[:-1]), 1)])
    key = ((clock[series] * length + at) * points + at - first) * (points + 1) + count
    _, sample, inverse = np.unique(key, return_index=True, return_inverse=True)
    slots = np.arange(points)
    used = slots < count[sample, None]
    # A slot that is not used repeats the last that is, so that no NaN is ever read.
    index = first[sample, None] + np.minimum(slots, count[sample, None] - 1)
    times = ts[series[sample, None], index] - ts[series[sample], at[sample]][:, None]
    weights = _weights(times, used, derivative, degree).take(inverse, 0)
    columns = (series * length)[:, None] + index.take(inverse, 0)
    starts = np.r_[0, np.cumsum(known.ravel() * points)]
    matrix = (weights.ravel(), columns.ravel(), starts)
    return scipy.sparse.csr_array(matrix, (seen.size, seen.size)), known.ravel()


def _weights(
    times: Float[AnyArray, "n points"],
    used: Bool[AnyArray, "n points"],
    derivative: int,
    degree: int | None,
) -> Float[AnyArray, "n points"]:
    """Of the derivative at time 0."""
    xp = namespace(times, used)
    times = xp.where(used, times, 0)
    span = xp.abs(times).max(1, keepdims=True, initial=0)
    span = xp.where(span == 0, 1, span)
    if degree is None:
        return _interpolating(times / span, used, derivative) / span**derivative
    return _fitting(times / span, used, derivative, degree) / span**derivative


def _interpolating(
    t: Float[AnyArray, "n points"], used: Bool[AnyArray, "n points"], derivative: int
) -> Float[AnyArray, "n points"]:
    """Barycentric weights for the first or second derivative at the node t = 0."""
    xp = namespace(t)
    gaps = t[:, :, None] - t[:, None]
    lagrange = 1 / xp.where(used[:, None] & (gaps != 0), gaps, 1).prod(-1)
    own = used & (t == 0)
    others = used & (t != 0)
    inverse = xp.where(others, -1 / xp.where(others, t, 1), 0)
    weights = lagrange / xp.where(own, lagrange, 0).sum(1, keepdims=True) * inverse
    if derivative == 2:
        weights = -2 * weights * (weights.sum(1, keepdims=True) + inverse)
    return weights - xp.where(own, weights.sum(1, keepdims=True), 0)


def _fitting(
    t: Float[AnyArray, "n points"], used: Bool[AnyArray, "n points"], derivative: int, degree: int
) -> Float[AnyArray, "n points"]:
    """Weights of a local polynomial regression, tapered toward the farthest point.

    In polynomials that are orthogonal over the stencil, from Stieltjes's three-term
    recurrence, it needs no linear solve and keeps its digits in float32.
    """
    xp = namespace(t)
    count = used.sum(1, keepdims=True).astype(t.dtype)
    taper = xp.where(used, 1 - (t * count / (count + 2)) ** 2, 0)
    weights = xp.zeros_like(t)
    # A polynomial is held as its values on the stencil, and its Taylor coefficients at 0.
    values = xp.ones_like(t)
    taylor = xp.ones_like(count) * (np.arange(derivative + 1) == 0).astype(t.dtype)[None]
    last_values, last_taylor, last_norm = 0 * values, 0 * taylor, xp.ones_like(count)
    for n in range(degree + 1):
        live = n < count
        norm = xp.where(live, xp.sum(taper * values**2, 1, keepdims=True), 1)
        weights = weights + xp.where(live, taper * values * taylor[:, -1:] / norm, 0)
        centre = xp.sum(taper * t * values**2, 1, keepdims=True) / norm
        ratio = xp.where(live, norm / last_norm, 0)
        times_t = xp.pad(taylor[:, :-1], ((0, 0), (1, 0)))
        values, last_values = (t - centre) * values - ratio * last_values, values
        taylor, last_taylor = times_t - centre * taylor - ratio * last_taylor, taylor
        last_norm = norm
    return weights * math.factorial(derivative)
