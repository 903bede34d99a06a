"""Adding entries to a design matrix, to the normal equations or to the agents' rates.

An entry adds `shares[sender] * values[a] * vector` to column `first + a` of its receiver's row.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .compiling import compiled
from .lanes import LANES, add_scaled

_ALL = (0,) * LANES

Vectors = tuple[Float[np.ndarray, " n"], ...]
"""An array for each axis, so that their number is a constant to the compiler."""


class Entries(NamedTuple):
    receivers: Int[np.ndarray, " n"]
    senders: Int[np.ndarray, " n"]
    firsts: Int[np.ndarray, " n"]
    """-1 for an entry that is left out."""
    values: Float[np.ndarray, "n 4"]
    vectors: Vectors
    shares: Float[np.ndarray, " S*N"]


@compiled
def add_to_design(
    receivers: Int[np.ndarray, " n"],
    senders: Int[np.ndarray, " n"],
    firsts: Int[np.ndarray, " n"],
    values: Float[np.ndarray, "n 4"],
    vectors: Vectors,
    shares: Float[np.ndarray, " S*N"],
    rows: Int[np.ndarray, " S*N"],
    scales: Float[np.ndarray, " S*N"],
    design: Float[np.ndarray, "rows d p"],
) -> None:
    """`rows` says where each receiver's row is, or is -1."""
    d, size = len(vectors), design.shape[2]
    for n in range(len(firsts)):
        row, first = rows[receivers[n]], firsts[n]
        if row >= 0 and first >= 0:
            weight = shares[senders[n]] * scales[receivers[n]]
            for axis in range(d):
                at = (row * d + axis) * size + first
                add_scaled(design, at, values, LANES * n, weight * vectors[axis][n], _ALL)


@compiled
def add_to_rates(
    receivers: Int[np.ndarray, " n"],
    senders: Int[np.ndarray, " n"],
    firsts: Int[np.ndarray, " n"],
    values: Float[np.ndarray, "n 4"],
    vectors: Vectors,
    shares: Float[np.ndarray, " S*N"],
    coefficients: Float[np.ndarray, " p"],
    rates: Float[np.ndarray, "S*N d"],
) -> None:
    for n in range(len(firsts)):
        if firsts[n] >= 0:
            size = 0.0
            for a in range(LANES):
                size += values[n, a] * coefficients[np.uint64(firsts[n] + a)]
            size *= shares[senders[n]]
            for axis in range(len(vectors)):
                rates[receivers[n], axis] += size * vectors[axis][n]


@compiled
def add_to_lists(
    receivers: Int[np.ndarray, " n"],
    senders: Int[np.ndarray, " n"],
    firsts: Int[np.ndarray, " n"],
    values: Float[np.ndarray, "n 4"],
    vectors: Vectors,
    shares: Float[np.ndarray, " S*N"],
    rows: Int[np.ndarray, " S*N"],
    scales: Float[np.ndarray, " S*N"],
    counts: Int[np.ndarray, " rows"],
    lists: Float[np.ndarray, "rows room 5+d"],
) -> None:
    """Keeps each row's entries, as their values, first column and vector. `counts` goes on
    rising when a list is full."""
    for n in range(len(firsts)):
        if rows[receivers[n]] < 0 or firsts[n] < 0:
            continue
        row = np.uint64(rows[receivers[n]])
        slot = counts[row]
        counts[row] += 1
        if slot < lists.shape[1]:
            weight = shares[senders[n]] * scales[receivers[n]]
            for a in range(LANES):
                lists[row, slot, a] = values[n, a]
            lists[row, slot, LANES] = firsts[n]
            for axis in range(len(vectors)):
                lists[row, slot, LANES + 1 + axis] = weight * vectors[axis][n]


@compiled
def add_blocks(
    counts: Int[np.ndarray, " rows"],
    lists: Float[np.ndarray, "rows room 5+d"],
    targets: Float[np.ndarray, "rows d"],
    axes: tuple[int, ...],
    lanes: tuple[int, ...],
    places: Int[np.ndarray, "p 2"],
    stride: int,
    half: Float[np.ndarray, " n"],
    rhs: Float[np.ndarray, " p"],
) -> None:
    """One block for each pair of a row's entries. The lengths of `axes` and `lanes`, which are
    d and the live functions, are constants to the compiler.

    The block whose first columns are i and j starts at `places[i, 0] + places[j, 1]` in `half`.
    Its rows are `stride` apart.
    """
    room, length = lists.shape[1:]
    for row in range(len(counts)):
        for e in range(counts[row]):
            first, along = int(lists[row, e, LANES]), 0.0
            for axis in range(len(axes)):
                along += lists[row, e, LANES + 1 + axis] * targets[row, axis]
            add_scaled(rhs, first, lists, (row * room + e) * length, along, lanes)
            top = places[first, 0]
            for f in range(e + 1):
                overlap = 0.0
                for axis in range(LANES + 1, LANES + 1 + len(axes)):
                    overlap += lists[row, e, axis] * lists[row, f, axis]
                overlap *= 0.5 if e == f else 1.0
                corner = top + places[np.uint64(int(lists[row, f, LANES])), 1]
                for a in range(len(lanes)):
                    factor = overlap * lists[row, e, a]
                    source = (row * room + f) * length
                    add_scaled(half, corner + a * stride, lists, source, factor, lanes)


@compiled
def carry(
    design: Float[np.ndarray, "rows W m"],
    recursion: Float[np.ndarray, "rows W n 2*n+1"],
    scales: Float[np.ndarray, "rows W"],
    state: Float[np.ndarray, "2 m"],
) -> None:
    """In place: from features to how a filter's predicted positions move with them.

    Of the `recursion`, as in `Rows`, n is 1 or 2.
    """
    order = recursion.shape[2]
    for row in range(len(design)):
        for m in range(design.shape[2]):
            state[0, m] = state[1, m] = 0.0
        for w in range(design.shape[1]):
            step, scale = recursion[row, w], scales[row, w]
            xx, xv, vx, vv = step[0, 0], 0.0, 0.0, 0.0
            keep_xx, keep_xv, keep_vx, keep_vv = step[0, order], 0.0, 0.0, 0.0
            push_x, push_v = step[0, 2 * order], 0.0
            if order == 2:
                xv, vx, vv, push_v = step[0, 1], step[1, 0], step[1, 1], step[1, 4]
                keep_xv, keep_vx, keep_vv = step[0, 3], step[1, 2], step[1, 3]
            for m in range(design.shape[2]):
                x = xx * state[0, m] + xv * state[1, m] + push_x * design[row, w, m]
                v = vx * state[0, m] + vv * state[1, m] + push_v * design[row, w, m]
                state[0, m] = keep_xx * x + keep_xv * v
                state[1, m] = keep_vx * x + keep_vv * v
                design[row, w, m] = scale * x
