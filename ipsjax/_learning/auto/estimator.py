"""The validated estimator: splines placed, sized and smoothed by the data."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._model.bases.bspline import BSpline
from ..._model.systems import AbstractSystem
from ..._runtime.batching import ceil_div, one_blas_thread
from ..assembly.driver import Resources
from ..assembly.step import Sums
from ..folds import plan_folds, sums_by_fold
from ..layout import PROPULSION, Block, Key, Layout
from ..rows import Rows
from ..solve import merge
from .knots import DEGREE, Spread, adapted_knots, first_knots
from .priors import Candidate, Prior, free_prior, spline_prior
from .selection import Grouped, Trial, select, tune


class Search(NamedTuple):
    """What validation may choose. A value that is not `None` is the user's."""

    placed: frozenset[Key]
    """The terms whose knots, size and range are open."""
    penalised: bool
    penalty: float | None = None
    intervals: int | None = None
    trim: float | None = None
    finest: float = 0.0
    """The closest that knots may be: detail finer than the noise cannot be seen."""


class Solved(NamedTuple):
    block: Block
    trial: Trial
    groups: np.ndarray
    """The folds that hold data."""
    coefficients: np.ndarray


def grouped(block: Block, sums: dict[int, Sums]) -> tuple[Grouped, np.ndarray]:
    matrices, vectors = map(np.asarray, merge(block, sums))
    squares, counts = (
        sum(np.asarray(getattr(sums[k], name)) for k in block.columns)
        for name in ("square", "snapshots")
    )
    live = np.flatnonzero(np.asarray(counts)[:-1] > 0)
    equations = Grouped(
        matrices[live], vectors[live], np.asarray(squares)[live], matrices[-1], vectors[-1]
    )
    return equations, live


def block_priors(
    layout: Layout, block: Block, spreads: dict[Key, Spread], search: Search, choice: Candidate
) -> list[Prior]:
    priors: dict[int, Prior] = {}
    for term in layout.terms:
        if (span := block.spans.get(term.key)) is None or span.start in priors:
            continue
        basis = term.basis
        if search.penalised and isinstance(basis, BSpline) and basis.degree > 0:
            own = choice if term.key in search.placed else Candidate(*choice[:3])
            own = own._replace(finest=0.0) if term.key.kind == PROPULSION else own
            knots = np.asarray(basis.knots, float)
            priors[span.start] = spline_prior(knots, basis.degree, spreads[term.key], own)
        else:
            priors[span.start] = free_prior(term.size)
    return [priors[start] for start in sorted(priors)]


def with_first_knots(layout: Layout, spreads: dict[Key, Spread], search: Search) -> Layout:
    most = max(sum(key in search.placed for key in b.spans) for b in layout.blocks())
    intervals = search.intervals or {1: 96, 2: 64, 3: 48, 4: 48}.get(most, 32 if most < 12 else 16)

    def choose(key: Key, basis: Any) -> Any:
        if key not in search.placed:
            return basis
        cutoff = layout.geometry.cutoff if key.kind != PROPULSION else None
        return BSpline(DEGREE, knots=first_knots(spreads[key], intervals, cutoff))

    return layout.with_bases(choose)


def thinned(rows: Rows, size: int) -> Rows:
    """Every so-manyth snapshot of each run, staggered, for about `size` rows."""
    runs, length, agents, _ = rows.xs.shape
    stride = max(1, min(length // 3, ceil_div(runs * length * agents, size)))
    run = np.arange(runs)[:, None]
    steps = (np.arange(length // stride) * stride + (run + stride // 2) % stride) % length
    return jax.tree.map(lambda a: a[run, steps], rows)


def pilot_fits(
    layout: Layout, rows: Rows, spreads: dict[Key, Spread], search: Search, resources: Resources
) -> list[tuple[Block, Trial]]:
    folds = plan_folds(len(rows.xs), rows.xs.shape[1], rows.xs.shape[2], most=4)
    sums = sums_by_fold(layout, rows, 0, folds, resources)
    fits = []
    for block in layout.blocks():
        equations, live = grouped(block, sums)
        if len(live):
            priors = block_priors(layout, block, spreads, search, Candidate())
            with one_blas_thread():
                fits.append((block, tune(equations, Candidate(), priors)))
    return fits


def with_adapted_knots(
    layout: Layout, rows: Rows, spreads: dict[Key, Spread], search: Search, resources: Resources
) -> tuple[Layout, AbstractSystem]:
    """Move the knots toward where a fit to some rows bends most. Also that fit."""
    for _ in range(2):
        moved, found = {}, {term.key: np.zeros(term.size) for term in layout.terms}
        for block, trial in pilot_fits(layout, rows, spreads, search, resources):
            coefficients = trial.solve()
            found |= {key: coefficients[span] for key, span in block.spans.items()}
            for term in layout.terms:
                if term.key in search.placed and term.key in block.spans:
                    knots: Any = term.basis.knots  # type: ignore[union-attr]
                    own = coefficients[block.spans[term.key]]
                    moved[term.key] = BSpline(
                        DEGREE, knots=adapted_knots(knots, own, spreads[term.key])
                    )
        pilot, layout = layout.system(found), layout.with_bases(moved.get)
    return layout, pilot


def solve_validated(
    layout: Layout, sums: dict[int, Sums], spreads: dict[Key, Spread], search: Search
) -> list[Solved]:
    options: dict[str, Any] = {}
    if search.penalised:
        options["order of_force"] = [(2, True), (1, False), (1, True)]
        options["local"] = [(False,)]
    if search.placed and search.trim is None:
        options["trim"] = [(0.0,), (0.01,)]
    if search.placed and search.intervals is None:
        options["thinning"] = [(2,), (8,)]
    solved = []
    for block in layout.blocks():
        equations, live = grouped(block, sums)
        if not len(live):
            equations = equations._replace(
                matrices=equations.margin_matrix[None] * 0,
                vectors=equations.margin_vector[None] * 0,
                squares=np.zeros(1),
            )
        priors_for = functools.partial(block_priors, layout, block, spreads, search)
        choices = options if len(live) > 1 else {}
        with one_blas_thread():
            trial = select(
                equations,
                priors_for,
                choices,
                Candidate(trim=search.trim, finest=search.finest),
                search.penalty,
            )
        solved.append(Solved(block, trial, live, trial.solve()))
    return solved
