"""Before stage 1: as much of the data as the budget pays for, in stretches from all over them.

The later stages see only these stretches, as runs of their own. So the bands are those of the
data that were used.
"""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Int

from ..._model.attributes import by_run
from ..._model.trajectories import Trajectories, times_by_run
from ..._runtime.modules import with_fields
from ..budget import FILTERED_PAIRS, SUMMED_PAIRS, usage
from ..filtering.scheme import filter_geometry
from ..layout import Layout
from ..repairs import FILLED
from ..sources import Source
from .request import Request

FEWEST_SNAPSHOTS = 12
"""For each order of the law. So many are used whatever they cost: a rate takes up to nine."""
# Stretches are this long if the budget allows, since a filter takes some steps to settle.
_LONG_ENOUGH = 64
# Beyond that they grow in number, until there is one for each group that is held out.
_STRETCHES = 16
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def within_budget(
    source: Source, layout: Layout, request: Request
) -> tuple[Source, dict[str, str]]:
    """The data to learn from, and an entry for `Fit.choices` if those are not all."""
    if request.filters(layout.order):
        geometry = filter_geometry(layout.geometry, source.first)
        allowed = request.budget * FILTERED_PAIRS
    elif source.whole is not None:
        geometry = layout.geometry
        allowed = request.budget * SUMMED_PAIRS
    else:
        # A regression costs about as much as reading a stream, which a sample would not spare.
        return source, {}
    pairs = len(geometry.codes) * max(1, geometry.pooled().width(0, 0))
    available = int(source.total(_snapshots))
    # Hosts must agree, though their neighbour lists may differ.
    affordable = min(source.gathered(np.array(int(allowed / pairs)))).item()
    affordable = max(affordable, FEWEST_SNAPSHOTS * layout.order)
    if available <= affordable:
        return source, {}
    length = max(min(affordable, _LONG_ENOUGH), affordable // _STRETCHES)
    parts = list(_sampled(source, affordable / available, length))
    sample = Source(_joined(parts), distributed=source.distributed)
    return sample, usage("data", int(sample.total(_snapshots)), available, "snapshots")


def _snapshots(piece: Trajectories) -> Int[np.ndarray, ""]:
    return np.array(piece.xs.shape[0] * piece.xs.shape[1])


def _sampled(source: Source, share: float, length: int) -> Iterator[Trajectories]:
    """About this `share` of each piece, in stretches of at most `length` snapshots."""
    owed = 0.0
    is_first = True
    for piece in source:
        own_length = min(length, piece.xs.shape[1])
        owed += share * _snapshots(piece)
        stretches = _stretches(piece, own_length)
        chosen = stretches[: max(round(owed / own_length), is_first)]
        if len(chosen):
            owed -= len(chosen) * own_length
            is_first = False
            yield _cut(piece, np.unique(chosen, axis=0), own_length)


def _stretches(piece: Trajectories, length: int) -> Int[np.ndarray, "n 2"]:
    """The run and the start of each, so ordered that any first few are spread over the piece."""
    frames = piece.xs.shape[1]
    starts = np.linspace(0, frames - length, frames // length).astype(int)
    sightings = np.isfinite(piece.xs[..., 0]).sum(2)
    held = sightings[:, starts[:, None] + np.arange(length)[None]].sum(2)
    if not held.any():
        return np.zeros((0, 2), int)
    # A stretch that is mostly padding or a pause would cost as much, and tell little.
    run, number = np.nonzero(2 * held > np.median(held[held > 0]))
    # Unlike even steps, multiples of the golden ratio cannot keep to one phase of the runs.
    order = np.argsort(np.arange(len(run)) * _GOLDEN_RATIO % 1)
    return np.c_[run, starts[number]][order]


def _cut(piece: Trajectories, stretches: Int[np.ndarray, "n 2"], length: int) -> Trajectories:
    where = stretches[:, :1], stretches[:, 1:] + np.arange(length)[None]
    shape = piece.xs.shape[:3]
    attributes = {FILLED: np.zeros(1), **piece.attributes}
    arrays = {
        "ts": times_by_run(piece),
        "xs": piece.xs,
        "vs": piece.vs,
        "accs": piece.accs,
        "attributes": {
            name: np.broadcast_to(by_run(values, shape[0]), shape)
            for name, values in attributes.items()
        },
    }
    return with_fields(piece, **jax.tree.map(lambda array: array[where], arrays))


def _joined(parts: list[Trajectories]) -> Trajectories:
    """In one batch, so that one shape is compiled. NaN pads the shorter runs."""
    length = max(part.xs.shape[1] for part in parts)

    def padded(array: np.ndarray) -> np.ndarray:
        widths = [(0, 0)] * array.ndim
        widths[1] = 0, length - array.shape[1]
        return np.pad(array, widths, constant_values=np.nan)

    return jax.tree.map(lambda *arrays: np.concatenate(list(map(padded, arrays))), *parts)
