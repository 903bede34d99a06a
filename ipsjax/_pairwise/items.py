"""A design's entries, grouped into items: what one sender does to one row."""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from .design import Design


class Items:
    """Of a design in which every window is kept."""

    def __init__(self, design: Design) -> None:
        matrix = design.by_sender
        self.shape = design.target.shape
        self.size = design.pooled.shape[-1]
        self._values = matrix.data
        self._row_starts = matrix.indptr
        senders, self._columns = np.divmod(matrix.indices.astype(np.int32), max(1, self.size))
        is_first = np.ones(matrix.nnz + 1, bool)
        is_first[1:-1] = senders[1:] != senders[:-1]
        is_first[matrix.indptr] = True
        self._starts = np.flatnonzero(is_first)
        self._lengths = np.diff(self._starts)
        self.sender = senders[self._starts[:-1]]
        counts = np.diff(np.searchsorted(self._starts, matrix.indptr))
        self.row = np.arange(matrix.shape[0], dtype=np.int32).repeat(counts)
        self.receiver = self.row // (self.shape[1] * self.shape[2])

    def _matrix(
        self, block: Int[np.ndarray, " items"], blocks: int, starts: Int[np.ndarray, " _"]
    ) -> sparse.csr_array:
        columns = (block * self.size).astype(np.int32).repeat(self._lengths)
        columns += self._columns
        shape = (len(starts) - 1, blocks * self.size)
        return sparse.csr_array((self._values, columns, starts.astype(np.int32)), shape)

    def pooled(self, labels: Int[np.ndarray, " N"]) -> Float[np.ndarray, "N T d K P"]:
        """Summed over the senders of each type."""
        count = labels.max() + 1
        matrix = self._matrix(labels[self.sender], count, self._row_starts)
        return matrix.toarray().reshape(*self.shape, count, self.size)

    def weighted(self, weights: Float[np.ndarray, "N N"]) -> Float[np.ndarray, "N T d P"]:
        """Summed over the senders, with a weight for each pair."""
        values = self._values * weights[self.receiver, self.sender].repeat(self._lengths)
        shape = (len(self._row_starts) - 1, self.size)
        matrix = sparse.csr_array((values, self._columns, self._row_starts), shape)
        return matrix.toarray().reshape(*self.shape, self.size)

    def pushes(
        self, labels: Int[np.ndarray, " N"], coefficients: Float[np.ndarray, "K P n"]
    ) -> Float[np.ndarray, "items n"]:
        """Each item's push under each of n kernels, which differ by the receiver's type."""
        matrix = self._matrix(labels[self.receiver], len(coefficients), self._starts)
        return matrix @ coefficients.reshape(matrix.shape[1], coefficients.shape[-1])
