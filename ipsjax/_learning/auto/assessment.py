"""How far to trust a fit: held-out R², coercivity, and warnings in plain words."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy.interpolate import BSpline as SciPySpline

from ..._model.bases.base import AbstractBasis
from ..._model.changing_box import of_the_box
from ..._model.terms.distance import Distance
from ..._runtime.modules import with_fields
from ..assembly.driver import assemble
from ..assembly.planning import Resources
from ..assembly.step import Sums
from ..coverage import Coverage, Spread
from ..distances import DistanceDistribution, as_distribution
from ..eigenvalues import smallest_eigenvalue
from ..estimates import KernelEstimate, design
from ..layout import Layout
from ..rows import Rows
from ..tallies import tally
from .estimator import Coverages, Solved
from .knots import abscissae
from .priors import is_smooth
from .selection import Grouped

# The quantiles of distance at which a kernel's broad shapes bend.
_BROAD = np.linspace(0.02, 0.98, 5)
# Coercivity, over that of unrelated neighbours, below which kernels are not identified. A
# spline's shape is then left to its penalty; a few chosen functions can bear far more.
_LEAST_FOR_SPLINES = 0.01
_LEAST_FOR_FUNCTIONS = 1e-6
# Residuals up to this share of the rates are taken for errors of differencing and of mending.
# Larger ones are mostly noise, which averages out, and which the jackknife sees.
_SMOOTH_RESIDUAL = 5e-5

LITTLE = 0.1
"""A held-out R² below which the model is said to explain little."""
VAGUE = 0.5
"""A relative standard error above which a kernel cannot be told from zero."""


def held_out_r2(solved: list[Solved], sums: dict[int, Sums], types: int) -> Float[np.ndarray, " K"]:
    """1 − Σ|residual|² / Σ|rate|², each group predicted by a fit to the others."""
    r2 = np.full(types, np.nan)
    for block, trial, live, _ in solved:
        solutions = trial.held_out @ trial.embedding.T
        for k, columns in block.columns.items():
            own = Sums(*(np.asarray(a)[live] for a in sums[k][:6]))
            size = len(columns)
            if np.count_nonzero(own.snapshots) > 1 and own.total.sum() > 0:
                half = own.half[:, :size, :size]
                vectors = own.rhs[:, :size]
                equations = Grouped(2 * half, vectors, own.square, half[0], vectors[0])
                errors = equations.errors(solutions[:, columns])
                r2[k] = min(1.0, 1 - errors.sum() / own.total.sum())
    return r2


def coarse_coercivity(
    layout: Layout,
    rows: Rows,
    coverages: Coverages,
    rho: DistanceDistribution,
    resources: Resources,
) -> tuple[Float[np.ndarray, " K"], Float[np.ndarray, " K"]]:
    """The coercivity constant over a few broad shapes of each distance kernel.

    Also that constant over the one that unrelated neighbours would give, which does
    not depend on the number of agents. Weights are left out, as the theory has none.
    """
    layout = with_fields(layout, blank=with_fields(layout.blank, _weights=()))
    # Ones, and not `None`, so that the step compiled for the fit serves here too.
    even = None if rows.weight is None else np.ones_like(rows.weight)
    sums = assemble(layout, rows._replace(weight=even, target=rows.xs), resources)
    positions = rows.snapshots._replace(v=None, attributes=of_the_box(rows.attributes) or None)
    found = tally(Distance(), (), layout.geometry, layout.labels, positions, [rho.edges], False)
    seen = as_distribution(
        rho.edges, found._replace(low=rho.low[..., None], high=rho.high[..., None])
    )
    constants, relative = np.full((2, len(seen.counts)), np.nan)
    for k, own in sums.items():
        maps = []
        grams = []
        references = []
        for slot in layout.slots_of(k):
            l = slot.key.l
            basis = slot.basis
            central = getattr(layout.term(slot.key), "central", False)
            if not (central and isinstance(basis, AbstractBasis) and seen.counts[k, l].any()):
                maps.append(np.zeros((slot.size, 0)))
                continue
            (r,), counts = Coverage.of_distance(seen, k, l).visited()
            shapes, values = _broad_shapes(basis, coverages[slot.key].spread(), r)
            forces = values * r[:, None]
            maps.append(shapes)
            grams.append(forces.T * (counts / counts.sum()) @ forces)
            references.append(grams[-1] * _unrelated(layout, seen, own, k, l))
        if grams and own.snapshots > 0:
            embedding = scipy.linalg.block_diag(*maps)
            size = layout.size(k)
            matrix = embedding.T @ (own.half + own.half.T)[:size, :size] @ embedding
            for out, blocks in ((constants, grams), (relative, references)):
                out[k] = smallest_eigenvalue(
                    matrix / own.snapshots, scipy.linalg.block_diag(*blocks)
                )
    return constants, relative


def _broad_shapes(
    basis: AbstractBasis, spread: Spread, r: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "size shapes"], Float[np.ndarray, "n shapes"]]:
    """Their coefficients, and their values at `r`."""
    if not is_smooth(basis):
        return np.eye(basis.size), np.asarray(basis(r))
    knots = np.asarray(basis.knots)
    nodes = np.unique(spread.quantiles(_BROAD))
    points = abscissae(knots, basis.degree)
    shapes = np.array([np.interp(points, nodes, hat) for hat in np.eye(len(nodes))]).T
    spline = SciPySpline(np.pad(knots, basis.degree, "edge"), shapes, basis.degree)
    return shapes, spline(r.clip(knots[0], knots[-1]))


def _unrelated(layout: Layout, seen: DistanceDistribution, sums: Sums, k: int, l: int) -> float:
    """The sum of the squared weights of an agent's neighbours of type l."""
    geometry = layout.geometry
    neighbours = seen.counts[k].sum(-1) / sums.snapshots / len(geometry.members(k))
    divisors = {True: len(geometry.members(l)), False: 1, "neighbours": max(1, neighbours.sum())}
    return neighbours[l] / divisors[geometry.normalize] ** 2


def uncertainty(estimate: KernelEstimate, coverage: Coverage, of_force: bool) -> float:
    """The standard error over the size, both in L² of where the data are."""
    arguments, counts = coverage.visited()
    if not counts.size:
        return np.inf
    values = design(estimate.kernel.basis, *arguments)
    weights = counts * (arguments[0] ** 2 if of_force else 1)
    size = weights @ (values @ estimate.kernel.coefficients) ** 2
    variance = np.sum((values.T * weights) @ values * estimate.covariance)
    return float(np.sqrt(max(variance, 0) / size)) if size > 0 else np.inf


def of_differencing(
    estimate: KernelEstimate, coverage: Coverage, of_force: bool, r2: float
) -> Float[np.ndarray, "size size"] | float:
    """The covariance that errors in the rates add, if they are the same in every group.

    They then shift a spline, and scale it, by about their own share of the rates.
    """
    arguments, counts = coverage.visited()
    if not (is_smooth(estimate.kernel.basis) and counts.size and r2 < 1):
        return 0.0
    coefficients = np.asarray(estimate.kernel.coefficients)
    values = design(estimate.kernel.basis, *arguments) @ coefficients
    weights = counts * (arguments[0] ** 2 if of_force else 1)
    square = weights @ values**2 / (weights.sum() or 1.0)
    return min(1 - r2, _SMOOTH_RESIDUAL**2) * (np.outer(coefficients, coefficients) + square)


def trust_warnings(
    estimates: Sequence[KernelEstimate],
    r2: np.ndarray,
    relative_coercivity: np.ndarray,
    names: Sequence[str],
    noisy: bool,
    stochastic: bool,
) -> list[str]:
    found = []
    for k, name in enumerate(names):
        who = "the agents" if len(names) == 1 else f"type '{name}'"
        acted_on = any(e.receiver == k for e in estimates)
        # Thermal noise is meant to be most of a short step.
        if r2[k] < LITTLE and not stochastic:
            cause = "noise in the positions, or by " if noisy else ""
            found.append(
                f"The model explains little of the motion of {who}: held-out R² is "
                f"{r2[k]:.2f}. Most of it is driven by {cause}something other than these "
                "pairwise interactions. `discover` (`ipsjax discover`) tries other kinds of law."
            )
        elif acted_on and np.isnan(r2[k]):
            found.append(
                f"There is too little motion of {who} to hold any out, so the kernels "
                "that act on them are not validated."
            )
        free = any(e.receiver == k and not e.own_coefficients() for e in estimates)
        if relative_coercivity[k] < (_LEAST_FOR_SPLINES if free else _LEAST_FOR_FUNCTIONS):
            found.append(
                f"The kernels that act on {who} cannot be identified: the agents keep so "
                "nearly one arrangement that other kernels would give the same motion. "
                "Runs from other starts would help."
            )
    # A field along one axis has no other component, so one clear part is enough.
    clear = {(e.kind, e.receiver, e.sender) for e in estimates if not e.uncertainty > VAGUE}
    seen = [e for e in estimates if not np.isnan(e.observed[0])]
    vague = [e for e in seen if (e.kind, e.receiver, e.sender) not in clear]
    if vague:
        found.append(
            "These kernels cannot be told from zero, or are not identified, as their "
            f"error is about their size: {'; '.join(e.label(names) for e in vague)}."
        )
    return found
