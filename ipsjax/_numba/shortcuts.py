"""The one door to the Numba loops.

Each function stands for the engine's function of the same name, which is marked `has_shortcut`. It
gives the same result, or `None` if the loops do not know the law. The loops are imported only once
they are needed, since that takes a second.
"""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from .._diagnostics.prediction import start_of
from .._learning.assembly.planning import Resources
from .._learning.assembly.step import Sums
from .._learning.layout import Layout
from .._learning.rows import Rows
from .._learning.tallies import Tally
from .._model.frame import Labels, Snapshot
from .._model.geometry import Geometry
from .._model.systems import AbstractSystem, geometry_for, has_own_call, is_stochastic
from .._model.terms.base import AbstractTerm, form_of
from .._model.trajectories import Trajectories
from .._model.weights.base import AbstractWeight
from .._runtime.precision import AnyArray
from .._runtime.transfers import to_host
from .scope import has_plain_columns, has_plain_forces, has_plain_pairs

if TYPE_CHECKING:  # A fit need not wait for diffrax.
    from .._simulation.integrate import Path, Rates, Settings, Start

# Agents with no cut-off beyond which XLA's tiles beat a list of all their pairs.
_MOST_ALL_PAIRS = 2000


def solve_runs(
    system: AbstractSystem,
    geometry: Geometry,
    start: "Start",
    settings: "Settings",
    batch_size: int | None,
    mesh: Mesh | None,
) -> "tuple[Path, Rates] | None":
    is_plain = not (is_stochastic(system) or has_own_call(system) or batch_size or mesh)
    is_crowded = geometry.grid is None and len(geometry.codes) > _MOST_ALL_PAIRS
    if not is_plain or is_crowded or start.x.dtype != np.float64:
        return None
    if not has_plain_pairs(geometry, system._weights, start.attributes):
        return None
    from .runs import solved

    return jax.device_put(solved(system, geometry, start, settings), may_alias=True)


def sum_windows(
    layout: Layout,
    rows: Rows,
    resources: Resources,
    modes: Float[AnyArray, "modes W"] | None,
    groups: list[Int[np.ndarray, " _"]] | None,
    with_gram: bool,
    fold: bool,
) -> dict[int, Sums] | None:
    if with_gram or resources.single or resources.mesh or not has_plain_columns(layout):
        return None
    if not has_plain_pairs(layout.geometry, layout.blank._weights, rows.attributes):
        return None
    from .assembly import plan_job, summed

    job = plan_job(layout, rows, resources, to_host(modes), fold)
    return None if job is None else summed(job, to_host(rows), groups)


def count_arguments(
    term: AbstractTerm,
    weights: Sequence[AbstractWeight],
    geometry: Geometry,
    labels: Labels,
    snapshots: Snapshot,
    edges: Sequence[np.ndarray] | None,
    extremes: bool,
) -> Tally | None:
    if form_of(term) != "offset" or not has_plain_pairs(geometry, weights, snapshots.attributes):
        return None
    from .passes import distances_of

    return Tally(*distances_of(geometry, labels, snapshots, edges[0] if edges else None))


def predicted_rates(
    system: AbstractSystem, geometry: Geometry, snapshots: Snapshot
) -> Float[np.ndarray, "M L N d"] | None:
    own = dataclasses.replace(geometry_for(system, snapshots.x), grid=geometry.grid)
    if not (
        has_plain_forces(system) and has_plain_pairs(own, system._weights, snapshots.attributes)
    ):
        return None
    from .passes import rates_of

    return rates_of(system, own, snapshots.x.shape[-1])(snapshots)


def sketch(
    system: AbstractSystem, data: Trajectories, run: int, step: int, ts: Float[np.ndarray, " L"]
) -> Float[np.ndarray, "1 L N d"] | None:
    geometry = geometry_for(system, data.xs)
    if not (has_plain_forces(system) and has_plain_pairs(geometry, system._weights, None)):
        return None
    from .sketching import stepped_by_scipy

    return stepped_by_scipy(system, geometry, *start_of(system, data, run, step), ts)
