"""How far to trust a fit: held-out R², coercivity, and warnings in plain words."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy.interpolate import BSpline as SciPySpline

from ..._model.bases.bspline import BSpline
from ..assembly.driver import Resources, assemble
from ..assembly.step import Sums
from ..coercivity import smallest_eigenvalue
from ..distances import BINS, histogram
from ..layout import DISTANCE, Key, Layout
from ..result import KernelEstimate, design
from ..rows import Rows
from .estimator import Solved
from .knots import Spread, abscissae
from .selection import Grouped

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
            own, size = Sums(*(np.asarray(a)[live] for a in sums[k][:6])), len(columns)
            if np.count_nonzero(own.snapshots) > 1 and own.total.sum() > 0:
                half, vectors = own.half[:, :size, :size], own.rhs[:, :size]
                equations = Grouped(2 * half, vectors, own.square, half[0], vectors[0])
                errors = equations.errors(solutions[:, columns])
                r2[k] = min(1.0, 1 - errors.sum() / own.total.sum())
    return r2


def coarse_coercivity(
    layout: Layout, rows: Rows, spreads: dict[Key, Spread], resources: Resources
) -> tuple[Float[np.ndarray, " K"], Float[np.ndarray, " K"]]:
    """The coercivity constant over a few broad shapes of each distance kernel.

    Also that constant over the one that unrelated neighbours would give, which does
    not depend on the number of agents.
    """
    types = len(layout.known.kernels)
    # Ones, and not `None`, so that the step compiled for the fit serves here too.
    even = None if rows.weight is None else np.ones_like(rows.weight)
    sums = assemble(layout, rows._replace(weight=even, target=rows.xs), resources)
    top = (
        max(s.edges[-1] for key, s in spreads.items() if key.kind != "propulsion")
        if any(key.kind != "propulsion" for key in spreads)
        else 1.0
    )
    seen = histogram(rows.xs, layout.geometry, types, BINS, top)
    constants, relative = np.full((2, types), np.nan)
    for k, own in sums.items():
        maps, grams, references = [], [], []
        for term in layout.terms_of(k):
            counts = seen.counts[k, term.key.l]
            if term.key.kind != DISTANCE or term.basis is None or not counts.any():
                maps.append(np.zeros((term.size, 0)))
                continue
            live = counts > 0
            r = seen.centres[live].clip(seen.low[k, term.key.l], seen.high[k, term.key.l])
            if isinstance(basis := term.basis, BSpline) and basis.degree > 0:
                knots, spread = np.asarray(basis.knots), spreads[term.key]
                nodes = np.unique([spread.quantile(q) for q in np.linspace(0.02, 0.98, 5)])
                points = abscissae(knots, basis.degree)
                maps.append(np.array([np.interp(points, nodes, e) for e in np.eye(len(nodes))]).T)
                spline = SciPySpline(np.pad(knots, basis.degree, "edge"), maps[-1], basis.degree)
                values = spline(r.clip(knots[0], knots[-1]))
            else:
                maps.append(np.eye(term.size))
                values = np.asarray(basis(r))
            values = values * r[:, None]
            grams.append(values.T * (counts[live] / counts.sum()) @ values)
            senders = len(layout.geometry.members(term.key.l))
            neighbours = counts.sum() / own.snapshots / len(layout.geometry.members(k))
            references.append(
                grams[-1] * neighbours / (senders**2 if layout.geometry.normalize else 1)
            )
        if grams and own.snapshots > 0:
            embedding, size = scipy.linalg.block_diag(*maps), layout.size(k)
            matrix = embedding.T @ (own.half + own.half.T)[:size, :size] @ embedding
            for out, blocks in ((constants, grams), (relative, references)):
                out[k] = smallest_eigenvalue(
                    matrix / own.snapshots, scipy.linalg.block_diag(*blocks)
                )
    return constants, relative


def uncertainty(estimate: KernelEstimate, spread: Spread) -> float:
    """The standard error of the force over its size, both in L²(ρ)."""
    live = spread.counts > 0
    if not live.any():
        return np.inf
    r = spread.centres[live]
    values = design(estimate.kernel.basis, r)
    weights = spread.counts[live] * (r**2 if estimate.kind == DISTANCE else 1)
    size = weights @ (values @ estimate.kernel.coefficients) ** 2
    variance = np.sum((values.T * weights) @ values * estimate.covariance)
    return float(np.sqrt(max(variance, 0) / size)) if size > 0 else np.inf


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
                "pairwise interactions."
            )
        elif acted_on and np.isnan(r2[k]):
            found.append(
                f"There is too little motion of {who} to hold any out, so the kernels "
                "that act on them are not validated."
            )
        # A spline's shape is then left to its penalty; a few chosen functions can bear more.
        free = any(e.receiver == k and not e.own_coefficients() for e in estimates)
        if relative_coercivity[k] < (0.01 if free else 1e-6):
            found.append(
                f"The kernels that act on {who} cannot be identified: the agents keep so "
                "nearly one arrangement that other kernels would give the same motion. "
                "Runs from other starts would help."
            )
    vague = [e for e in estimates if e.uncertainty > VAGUE and not np.isnan(e.observed[0])]
    if vague:
        found.append(
            "These kernels cannot be told from zero, or are not identified, as their "
            f"error is about their size: {'; '.join(e.label(names) for e in vague)}."
        )
    return found
