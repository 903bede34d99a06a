"""Block-diagonal matrices, whose products skip the zeros. A law of many types has many blocks."""

from collections.abc import Iterable

import numpy as np
import scipy.linalg
from jaxtyping import Float


class BlockDiagonal:
    """B, of shape (m, n)."""

    def __init__(self, blocks: Iterable[Float[np.ndarray, "_ _"]]) -> None:
        self.blocks: list[tuple[slice, slice, np.ndarray]] = []
        m = n = 0
        for block in blocks:
            rows = slice(m, m := m + block.shape[0])
            columns = slice(n, n := n + block.shape[1])
            self.blocks.append((rows, columns, block))
        self.shape = m, n

    def dense(self) -> Float[np.ndarray, "m n"]:
        return scipy.linalg.block_diag(*(block for _, _, block in self.blocks))

    def times(self, other: Float[np.ndarray, "n *k"]) -> Float[np.ndarray, "m *k"]:
        """B @ other."""
        return np.concatenate([block @ other[columns] for _, columns, block in self.blocks])

    def weighted_square(self, weights: Float[np.ndarray, " m"]) -> Float[np.ndarray, "n n"]:
        """Bᵀ diag(weights) B."""
        square = np.zeros((self.shape[1],) * 2)
        for rows, columns, block in self.blocks:
            square[columns, columns] = (block.T * weights[rows]) @ block
        return square

    def around(self, matrices: Float[np.ndarray, "*G m m"]) -> Float[np.ndarray, "*G n n"]:
        """Bᵀ @ matrices @ B."""
        left = np.concatenate([b.T @ matrices[..., rows, :] for rows, _, b in self.blocks], -2)
        return np.concatenate([left[..., rows] @ b for rows, _, b in self.blocks], -1)
