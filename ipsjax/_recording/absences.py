"""Agents that were most likely there while they were not seen, and could not be filled in."""

import numpy as np
from jaxtyping import Bool, Int
from scipy.ndimage import maximum_filter1d

from .bridging import LONGEST_GAP


def _between(values: np.ndarray) -> np.ndarray:
    """The most that is reached both by each snapshot and from it on."""
    ahead = np.maximum.accumulate(values[:, ::-1], 1)[:, ::-1]
    return np.minimum(np.maximum.accumulate(values, 1), ahead)


def dips(there: Bool[np.ndarray, "M L N"]) -> Int[np.ndarray, "M L"]:
    """How far a steady group's number falls before it recovers, under whatever identities.

    A group is steady if it has one size in most snapshots, as a scene that is passed through
    does not.
    """
    counts = there.sum(-1)
    occupied = (counts > 0).sum(1, keepdims=True)
    middle = counts.shape[1] - 1 - occupied // 2
    usual = np.take_along_axis(np.sort(counts, 1), middle, 1)
    is_steady = 2 * (counts == usual).sum(1, keepdims=True) > occupied
    return (np.minimum(_between(counts), usual) - counts).clip(0) * (counts > 0) * is_steady


def absent(there: Bool[np.ndarray, "M L N"]) -> Int[np.ndarray, "M L"]:
    """How many agents each snapshot lacks. One that comes late or leaves counts only briefly."""
    occupied = there.any(-1)
    usual = there.sum(1, keepdims=True) > occupied.sum(1)[:, None, None] / 2
    near = maximum_filter1d(there, 2 * LONGEST_GAP + 1, axis=1)
    known = (usual & (near | _between(there)) & ~there).sum(-1) * occupied
    # A snapshot that is as full as any lacks nobody: an agent has only changed its identity.
    counts = there.sum(-1)
    return np.maximum(np.minimum(known, counts.max(1, keepdims=True) - counts), dips(there))
