"""A fit's functions as a table of values."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from .coverage import Coverage
from .estimates import KernelEstimate, wording_of
from .values import values_of

# Rows for a function of one variable.
_POINTS = 200


def function_table(
    functions: Sequence[tuple[KernelEstimate, Coverage | None]],
    type_names: Sequence[str],
    text: Callable[[str], str],
) -> pd.DataFrame:
    """Each where the data reach, with its 95% band and their density. Names go through `text`."""
    parts = [
        _sampled(estimate, coverage, type_names, text)
        for estimate, coverage in functions
        if not np.isnan(estimate.observed[0])
    ]
    if not parts:
        return pd.DataFrame(columns=["kind", "receiver", "sender", "r", "phi"])
    table = pd.concat(parts, ignore_index=True)
    return table if table["part"].any() else table.drop(columns="part")


def _sampled(
    estimate: KernelEstimate,
    coverage: Coverage | None,
    type_names: Sequence[str],
    text: Callable[[str], str],
) -> pd.DataFrame:
    density: np.ndarray | float = np.nan
    if coverage is not None and len(coverage.edges) > 1:
        arguments, counts = coverage.visited()
        density = counts / counts.sum() / math.prod(edges[1] - edges[0] for edges in coverage.edges)
    else:
        arguments = [np.linspace(*estimate.observed, _POINTS)]
        density = np.nan if coverage is None else _density(coverage, arguments[0])
    value = values_of(estimate.kernel, *arguments)
    lower, upper = (np.nan, np.nan) if estimate.covariance is None else estimate.band(*arguments)
    columns = {
        "kind": text(estimate.kind),
        "receiver": text(type_names[estimate.receiver]),
        "sender": text(type_names[estimate.sender]),
        "r": arguments[0],
        "phi": value,
        "lower": lower,
        "upper": upper,
        "force": np.nan if wording_of(estimate).force is None else arguments[0] * value,
        "density": density,
        "part": estimate.part,
    }
    return pd.DataFrame(columns | {f"s{n}": a for n, a in enumerate(arguments[1:], 2)})


def _density(coverage: Coverage, r: np.ndarray) -> np.ndarray:
    spread = coverage.spread()
    half = max(r[1] - r[0], spread.edges[1] - spread.edges[0]) / 2
    return (spread.below(r + half) - spread.below(r - half)) / (2 * half)
