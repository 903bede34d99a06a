"""What is regressed: a target for each agent in each snapshot."""

from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model.attributes import Attributes, at_time
from .._model.frame import Snapshot
from .._model.geometry import Geometry, with_enough_room
from .._model.responses import responses
from .._model.systems import AbstractSystem
from .._model.trajectories import Trajectories, times_by_run
from .._runtime.batching import ceil_div
from .._runtime.dispatch import has_shortcut
from .._runtime.modules import with_fields
from .._runtime.precision import AnyArray, is_traced
from .._runtime.static import filter_jit
from .repairs import FILLED

_T = TypeVar("_T")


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
    attributes: Attributes | None = None
    recursion: Float[AnyArray, "M L N n 2*n+1"] | None = None
    """For a filter: the transition, what the update keeps, and the push of a unit force. The
    target is then a surprise, which already allows for the known forces."""

    @property
    def snapshots(self) -> Snapshot:
        return Snapshot(self.ts, self.xs, self.vs, self.attributes)


def with_attributes(rows: Rows, data: Trajectories) -> Rows:
    """With `data`'s attributes, as `attributes_for` gives them, at the rows' times."""

    def at_rows(values: Float[AnyArray, "M #L N"]) -> Float[AnyArray, "M L N"]:
        # A scheme that keeps every snapshot keeps their times.
        if values.shape[1] in (1, rows.xs.shape[1]):
            return values.__array_namespace__().broadcast_to(values, rows.xs.shape[:3])
        found = _at_times(values, times_by_run(data), rows.ts)
        return found if is_traced(found) else np.asarray(found)

    found = {name: at_rows(values) for name, values in data.attributes.items() if name != FILLED}
    return rows._replace(attributes=found or None)


_at_times = jax.jit(jax.vmap(jax.vmap(at_time, (None, None, 0))))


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


def thinned(rows: Rows, size: int) -> Rows:
    """Every so-manyth snapshot of each run, staggered, for about `size` rows."""
    runs, length, agents, _ = rows.xs.shape
    # Three snapshots of each run are kept, for its start, middle and end.
    stride = max(1, min(length // 3, ceil_div(runs * length * agents, size)))
    run = np.arange(runs)[:, None]
    steps = (np.arange(length // stride) * stride + (run + stride // 2) % stride) % length
    return jax.tree.map(lambda a: a[run, steps], rows)


@has_shortcut
def predicted_rates(
    system: AbstractSystem, geometry: Geometry, snapshots: Snapshot
) -> Float[AnyArray, "M L N d"]:
    """What `system` gives in each snapshot, with a neighbour list that is large enough."""

    def attempt(geometry: Geometry) -> tuple[AnyArray, bool]:
        rates, overflow = _responses(with_fields(system, _grid=geometry.grid), snapshots)
        if not is_traced(rates):
            return np.asarray(rates), bool(np.any(overflow))
        return rates if geometry.grid is None else refusing_overflow(rates, overflow), False

    return with_enough_room(attempt, geometry)


_responses = filter_jit(responses)


def refusing_overflow(result: _T, overflow: Bool[Array, "..."]) -> _T:
    """Under a transform a list cannot be made longer, so an overflow is an error at run time."""
    message = (
        "A neighbour list overflowed. Give `normal_equations` a larger `max_neighbours`, or call "
        "it outside jit, vmap and grad. Only that helps if a box shrinks by over a fifth."
    )
    return eqx.error_if(result, overflow, message)
