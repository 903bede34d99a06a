"""Bases that are piecewise cubic, one for each pair of types, evaluated from one table."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._model.bases.pieces import Pieces
from .compiling import compiled
from .lanes import LANES, set_cubics

# Among uneven knots a piece is looked up on a grid this much finer, and then stepped to.
_FINER = 16


class Curves(NamedTuple):
    basis_of: Int[np.ndarray, "K K"]
    """By receiving and sending type: a row of `ranges` and `places`, or -1."""
    ranges: Float[np.ndarray, "bases 4"]
    """Where it starts, the last argument inside it, the grid's cells per unit, and the end
    beyond which it decays, or 0."""
    places: Int[np.ndarray, "bases 3"]
    """Its first and last cell in `guesses`, and its piece beyond the end."""
    guesses: Int[np.ndarray, " grid"]
    """The first piece that reaches into each cell."""
    spans: Float[np.ndarray, "pieces 3"]
    """A piece's start, the inverse of its length, and where the next takes over."""
    columns: Int[np.ndarray, " pieces"]
    cubics: Float[np.ndarray, "pieces 4 4"]

    @staticmethod
    def of(bases: Mapping[tuple[int, int], tuple[Pieces, int]], types: int) -> "Curves":
        """Each basis comes with the column of its first function."""
        basis_of = np.full((types, types), -1, np.int32)
        rows = []
        cells = pieces = 0
        for number, (pair, (basis, column)) in enumerate(bases.items()):
            basis_of[pair] = number
            guesses, count = _guesses(basis), len(basis.columns)
            low, high = basis.edges[[0, -1]]
            inside = high if basis.closed else np.nextafter(high, -np.inf)
            ranges = [low, inside, len(guesses) / (high - low), high * basis.decays]
            places = [cells, cells + len(guesses) - 1, pieces + count - 1]
            cubics = np.zeros((count, LANES, LANES))
            cubics[:, : basis.polynomials.shape[1], : basis.polynomials.shape[2]] = (
                basis.polynomials
            )
            own = guesses + pieces, _spans(basis), basis.columns + column, cubics
            rows.append(([ranges], [places], *own))
            cells, pieces = cells + len(guesses), pieces + count
        kinds = float, np.uint32, np.uint32, float, np.int32, float
        parts = zip(zip(*rows, strict=True), kinds, strict=True)
        return Curves(basis_of, *(np.concatenate(part).astype(kind) for part, kind in parts))

    def only(self, receivers: list[int]) -> "Curves":
        """With no basis for any other receiving type."""
        basis_of = np.full_like(self.basis_of, -1)
        basis_of[receivers] = self.basis_of[receivers]
        return self._replace(basis_of=basis_of)


def _guesses(basis: Pieces) -> Int[np.ndarray, " cells"]:
    intervals = len(basis.edges) - 1
    if basis.even:
        return np.arange(intervals)
    # A little below each cell, so that rounding never makes a guess too high.
    shares = (np.arange(_FINER * intervals) - 0.01) / (_FINER * intervals)
    return np.searchsorted(basis.edges[1:-1], basis.edges[0] + shares * np.ptp(basis.edges))


def _spans(basis: Pieces) -> Float[np.ndarray, "pieces 3"]:
    spans = np.full((len(basis.edges), 3), np.inf)
    spans[:, 0] = basis.edges
    spans[:, 1] = np.append(1 / np.diff(basis.edges), 0)
    if not basis.even:
        spans[:-2, 2] = basis.edges[1:-1]
    return spans


@compiled
def evaluate(
    basis_of: Int[np.ndarray, "K K"],
    ranges: Float[np.ndarray, "bases 4"],
    places: Int[np.ndarray, "bases 3"],
    guesses: Int[np.ndarray, " grid"],
    spans: Float[np.ndarray, "pieces 3"],
    columns: Int[np.ndarray, " pieces"],
    cubics: Float[np.ndarray, "pieces 4 4"],
    types: Int[np.ndarray, " S*N"],
    receivers: Int[np.ndarray, " n"],
    senders: Int[np.ndarray, " n"],
    arguments: Float[np.ndarray, " n"],
    firsts: Int[np.ndarray, " n"],
    values: Float[np.ndarray, "n 4"],
) -> None:
    """Fills in the first live column of each item, or -1, and the four values from there."""
    for n in range(len(arguments)):
        number = basis_of[types[receivers[n]], types[senders[n]]]
        if number < 0:
            firsts[n] = -1
            continue
        basis = np.uint64(number)
        low, r, factor = ranges[basis, 0], arguments[n], 1.0
        r = r if r > low else low
        if r > ranges[basis, 1]:
            piece = np.uint64(places[basis, 2])
            if ranges[basis, 3] > 0:
                factor = ranges[basis, 3] / r
        else:
            cell, last = places[basis, 0] + int((r - low) * ranges[basis, 2]), places[basis, 1]
            piece = np.uint64(guesses[np.uint64(cell if cell < last else last)])
            while r >= spans[piece, 2]:
                piece += np.uint64(1)
        firsts[n] = columns[piece]
        s = (r - spans[piece, 0]) * spans[piece, 1]
        set_cubics(values, LANES * n, cubics, LANES**2 * np.int64(piece), s, factor)
