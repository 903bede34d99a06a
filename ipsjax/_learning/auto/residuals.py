"""Checks of what a law leaves unexplained. Noise should leave no pattern in it.

Each check estimates the power of one kind of pattern, in a way that noise adds nothing to on
average, and asks whether independent groups of the data agree that it is there.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import stdtrit

from ..._model.boxes import Box, straightened, widths_of
from ..._model.geometry import Geometry
from ..rows import Rows

# Runs, or stretches of time, that are taken to be independent.
_GROUPS = 16
# The chance that one check fails on a law that is right.
_FALSE_ALARM = 1e-3
# A pattern counts if it could change the kernels by so much.
MATTERS = 0.02
# Keeps a position's polynomials solvable when a type stays on a line.
_RIDGE = 1e-9


class Pattern(NamedTuple):
    kind: str
    """`"position"`, `"together"` or `"time"`."""
    share: float
    """Its power over that of the law."""
    effect: float
    """About how far, relatively, a force like it could throw the kernels."""


def find_pattern(
    rows: Rows,
    residual: Float[np.ndarray, "M L N d"],
    law_power: float,
    geometry: Geometry,
    block: int,
    lasting: bool,
    causal: bool,
) -> Pattern | None:
    """The first pattern that shows, from the most telling.

    Residuals are averaged over `block` snapshots, beyond which their noise must be unrelated.
    Unless `lasting`, correlation in time is not looked for. With `causal` the residuals move
    the agents, so each block is compared with where they were at its start.
    """
    block = max(1, min(block, residual.shape[1] // 3))
    weight = np.isfinite(residual).all(-1) * (1 if rows.weight is None else rows.weight)
    weight = np.nan_to_num(weight)
    totals = _in_blocks(np.where(weight[..., None] > 0, residual, 0) * weight[..., None], block)
    places = _in_blocks(np.nan_to_num(rows.xs) * weight[..., None], block)
    weight = _in_blocks(weight, block)
    if not weight.any():
        return None
    places /= np.where(weight > 0, weight, 1)[..., None]
    if causal:
        places = np.nan_to_num(rows.xs[:, : block * weight.shape[1] : block])
    groups = _groups(*weight.shape[:2])
    # Only the agents' mean of a shared force is sure to be left in the residual. The kernels
    # can absorb the rest, which has N times the power.
    agents = (weight > 0).sum() / (weight > 0).any(-1).sum()
    checks = [
        ("position", agents, _by_position(totals, weight, places, groups, geometry)),
        ("together", agents, _between_agents(totals, weight, groups)),
        *([("time", 1, _over_time(totals, weight, groups))] if lasting else []),
    ]
    for kind, factor, (products, weights) in checks:
        share = _agreed(products, weights) / max(law_power, np.finfo(float).tiny ** 0.5)
        if (effect := (factor * share) ** 0.5) > MATTERS:
            return Pattern(kind, share, effect)
    return None


def _in_blocks(values: np.ndarray, block: int) -> np.ndarray:
    whole = values[:, : values.shape[1] // block * block]
    return whole.reshape(len(values), -1, block, *values.shape[2:]).sum(2)


def _groups(runs: int, blocks: int) -> Int[np.ndarray, "M B"]:
    stretches = min(blocks, max(1, _GROUPS // runs))
    stretch = np.arange(blocks) * stretches // blocks
    return (np.arange(runs)[:, None] * stretches + stretch[None]) % _GROUPS


ByGroup = tuple[Float[np.ndarray, " G"], Float[np.ndarray, " G"]]


def _summed(groups: np.ndarray, products: np.ndarray, weights: np.ndarray) -> ByGroup:
    first, second = (np.bincount(groups.ravel(), a.ravel(), _GROUPS) for a in (products, weights))
    return first, second


def _agreed(products: np.ndarray, weights: np.ndarray) -> float:
    """The weighted mean over the groups if it is clearly above 0, and else 0.

    Each group is scaled by the root of its size, so that one wild run neither makes the case
    nor hides it.
    """
    products = products[weights > 0]
    weights = weights[weights > 0]
    if len(products) < 3:
        return 0.0
    votes = np.sign(products) * np.sqrt(np.abs(products / weights))
    error = votes.std(ddof=1) / len(votes) ** 0.5
    if votes.mean() <= error * stdtrit(len(votes) - 1, 1 - _FALSE_ALARM):
        return 0.0
    return max(0.0, float(products.sum() / weights.sum()))


def _between_agents(totals: np.ndarray, weight: np.ndarray, groups: np.ndarray) -> ByGroup:
    """The mean product of two agents' residuals, with a block between them."""
    products, weights = (
        np.sum(a[:, 2:].sum(2) * a[:, :-2].sum(2) - np.sum(a[:, 2:] * a[:, :-2], 2), -1)
        for a in (totals, weight[..., None])
    )
    return _summed(groups[:, 2:], products, weights)


def _over_time(totals: np.ndarray, weight: np.ndarray, groups: np.ndarray) -> ByGroup:
    """The mean product of one agent's residuals, with a block between them."""
    products = np.sum(totals[:, 2:] * totals[:, :-2], (2, 3))
    return _summed(groups[:, 2:], products, np.sum(weight[:, 2:] * weight[:, :-2], 2))


def _by_position(
    totals: np.ndarray,
    weight: np.ndarray,
    places: np.ndarray,
    groups: np.ndarray,
    geometry: Geometry,
) -> ByGroup:
    """Each group's residuals times a field that is fitted to the groups before it.

    Its constant part is left out: that is a drift, which `_between_agents` sees.
    """
    products, weights = np.zeros((2, _GROUPS))
    for k in set(geometry.codes):
        agents = geometry.members(k)
        w = weight[:, :, agents]
        total = totals[:, :, agents]
        x = places[:, :, agents]
        if not w.any():
            continue
        shapes = _shapes(x, w, geometry.box)
        matrix = _RIDGE * w.sum() * np.eye(shapes.shape[-1])
        vector = 0.0
        for group in np.unique(groups):
            own = shapes[groups == group].reshape(-1, len(matrix))
            own_weight = w[groups == group].ravel()
            along = own.T @ total[groups == group].reshape(len(own), -1)
            if np.any(vector):
                products[group] += np.sum(along * np.linalg.solve(matrix, vector))
                weights[group] += own_weight.sum()
            matrix = matrix + own.T * own_weight @ own
            vector = vector + along
    return products, weights


def _shapes(x: np.ndarray, weight: np.ndarray, box: Box) -> np.ndarray:
    """Each open coordinate, and one wave of each periodic one, with a mean of 0 and size 1."""
    columns = []
    sides = widths_of(box) or itertools.repeat(np.inf)
    for values, side in zip(straightened(np.moveaxis(x, -1, 0), box), sides, strict=False):
        phase = 2 * np.pi * values / side
        columns += [values] if side == np.inf else [np.cos(phase), np.sin(phase)]
    shapes = np.stack(columns, -1)
    shapes = shapes - np.average(shapes, (0, 1, 2), weight)
    sizes = np.sqrt(np.average(shapes**2, (0, 1, 2), weight))
    return shapes / np.where(sizes > 0, sizes, 1)
