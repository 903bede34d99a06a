"""What is regressed: a target for each agent in each snapshot."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._model.geometry import Geometry
from .._model.responses import responses
from .._model.systems import AbstractSystem, with_static
from .._runtime.batching import ceil_div
from .._runtime.precision import AnyArray, is_traced


class Rows(NamedTuple):
    """Snapshots at which features are evaluated, and the rates that they should give.

    A row is left out where `target` is NaN or `weight` is 0.
    """

    ts: Float[AnyArray, "M L"]
    xs: Float[AnyArray, "M L N d"]
    vs: Float[AnyArray, "M L N d"] | None
    target: Float[AnyArray, "M L N d"]
    weight: Float[AnyArray, "M L #N"] | None = None
    baseline: Float[AnyArray, "M L N d"] | None = None
    """The part of the target that the known kernels and field account for."""


def in_windows(rows: Rows, length: int) -> Rows:
    """Each run cut into windows of `length` snapshots, which become the first axis."""
    missing = ceil_div(rows.xs.shape[1], length) * length - rows.xs.shape[1]

    def cut(a: Any) -> Any:
        if missing:
            xp: Any = np if isinstance(a, np.ndarray) else jnp
            widths = [(0, 0), (0, missing)] + [(0, 0)] * (a.ndim - 2)
            a = xp.pad(a, widths, constant_values=np.nan)
        return a.reshape(-1, length, *a.shape[2:])

    return jax.tree.map(cut, rows)


def predicted_rates(
    system: AbstractSystem, geometry: Geometry, ts: Any, xs: Any, vs: Any
) -> Float[AnyArray, "M L N d"]:
    """What `system` gives in each snapshot, with a neighbour list that is large enough."""
    while True:
        rates, overflow = _responses(with_static(system, _grid=geometry.grid), ts, xs, vs)
        if is_traced(rates):
            return rates
        if not np.any(overflow):
            return np.asarray(rates)
        geometry = geometry.widened()


_responses = eqx.filter_jit(responses)


def with_baseline(rows: Rows, known: AbstractSystem, geometry: Geometry) -> Rows:
    if known.field is None and all(f is None for row in known.kernels for f in row):
        return rows
    return rows._replace(baseline=predicted_rates(known, geometry, rows.ts, rows.xs, rows.vs))
