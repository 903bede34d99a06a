"""Choosing the strategy, and the sizes of chunks and tiles, for one receiving type."""

from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from ..._model.geometry import Geometry, pair_budget
from ..._runtime import checks
from ..._runtime.batching import ceil_div, chunked, even_size, pad, workers
from ..._runtime.devices import Devices, make_mesh
from ..._runtime.plans import fitted_size
from ..._runtime.precision import AnyArray, is_eager
from ..layout import Layout
from ..rows import Rows
from .features import Features
from .step import Receivers, Task
from .strategies import STRATEGIES, choose_strategy

# The numbers that a step may hold, over the budget of pairs: 4 MB on a CPU, for its cache.
_NUMBERS_PER_PAIR = 32
# Of a number in `memory`: float64, and as much again for XLA's scratch.
_BYTES = 16
# Copies of a snapshot's coordinates in a step: positions, velocities, targets and their masks.
_COPIES = 8
# With several types, one of average size takes so many tiles. Padding the last then wastes
# little, whatever the labels.
_TILES_PER_TYPE = 8
# But a tile keeps so many rows, or its loop would not pay.
_FEWEST_ROWS = 256
# Above so many columns, a second copy of the matrix costs more to add than its core saves.
LARGE = 1000


class Resources(NamedTuple):
    """How to compute. Only `single` changes the answer by more than rounding."""

    chunk_size: int | None = None
    memory: float | None = None
    strategy: str | None = None
    single: bool = False
    mesh: Mesh | None = None


def make_resources(
    chunk_size: int | None,
    memory: float | None,
    strategy: str | None,
    precision: str,
    devices: Devices,
) -> Resources:
    checks.one_of("strategy", strategy, (None, *STRATEGIES))
    checks.one_of("precision", precision, ("double", "mixed"))
    return Resources(
        None if chunk_size is None else checks.whole_number("chunk_size", chunk_size),
        None if memory is None else checks.positive("memory", memory),
        strategy,
        precision == "mixed",
        make_mesh(devices),
    )


def plan(
    layout: Layout,
    k: int,
    pooled: Geometry,
    rows: Rows,
    resources: Resources,
    modes: Float[AnyArray, "modes W"] | None,
    *,
    windows: int,
    with_gram: bool,
    fold: bool,
) -> tuple[Task, int]:
    """The task, and the windows in a chunk. `windows` are to be added to one sum on one
    device. The shapes do not depend on which agent is of which type."""
    features, labels = Features.of(layout, k), layout.labels
    _, window, agents, d = rows.xs.shape
    entries = features.entry_count(pooled)
    strategy = resources.strategy or choose_strategy(entries, features.width, features.size, d)
    strategy = strategy if modes is None else "dense"
    # The numbers held for one row while it is added.
    held = entries * (features.width + 1) * (d + 1)
    held += pooled.grid.candidates() if pooled.grid else 0
    held += 0 if strategy == "scatter" else d * features.size
    room = _NUMBERS_PER_PAIR * pair_budget()
    if resources.memory is not None:
        room = min(room, int(resources.memory / (_BYTES * workers())))
    at_once = max(1, room // (held * window))
    average = ceil_div(agents, len(labels.every))
    size = max(1, min(at_once // average, room // (window * agents * _COPIES * d)))
    size = fitted_size(size, windows)
    if resources.chunk_size is not None:
        size = max(1, min(len(rows.xs), resources.chunk_size // window))
    tile = average
    if len(labels.every) > 1:
        tile = max(ceil_div(average, _TILES_PER_TYPE), ceil_div(_FEWEST_ROWS, size * window))
    receivers = _receivers(layout, k, even_size(average, min(tile, at_once)))
    return Task(features, labels, receivers, modes, pooled, strategy, with_gram, fold), size


def _receivers(layout: Layout, k: int, tile: int) -> Receivers:
    members = layout.geometry.members(k).astype(np.int32)
    tiles = chunked(pad(members, len(layout.geometry.codes), -1), tile, -1)
    count = ceil_div(len(members), tile)
    varies = is_eager() and len(layout.blank.kernels) > 1
    return Receivers(np.int32(k), tiles, np.int32(count) if varies else count)
