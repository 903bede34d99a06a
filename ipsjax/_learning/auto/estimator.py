"""The validated estimator: splines placed, sized and smoothed by the data."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ..._model.bases.base import Basis
from ..._model.bases.bspline import BSpline
from ..._model.systems import AbstractSystem
from ..._model.terms.base import is_of_distance
from ..._runtime.batching import in_threads, one_blas_thread
from ..assembly.planning import LARGE, Resources
from ..assembly.step import Sums
from ..coverage import Coverage
from ..folds import plan_folds, sums_by_fold
from ..layout import Block, Key, Layout, Slot
from ..rows import Rows
from ..solve import merge
from .knots import DEGREE, adapted_knots
from .priors import Candidate, Prior, free_prior, prior_for
from .selection import Grouped, Trial, select, tune

Coverages = dict[Key, Coverage]

# A pilot fit only has to find the noise and the bends, so few groups will do.
_PILOT_FOLDS = 4
# Rounds of moving the knots. A third gains little.
_ADAPTATIONS = 2
# Blocks of so many columns are solved side by side. Smaller ones spend their time in Python, and
# those over `LARGE` take much memory each.
_SHARED = 200

_T = TypeVar("_T")


class Search(NamedTuple):
    """What validation may choose. A value that is not `None` is the user's."""

    placed: frozenset[Key]
    """The functions whose knots, size and range are open."""
    penalised: bool
    penalty: float | None = None
    intervals: int | None = None
    trim: float | None = None
    finest: float = 0.0
    """The closest that knots may be: detail finer than the noise cannot be seen."""
    thermal: bool = False
    """If so, only distance kernels may be singular, or rough in places. The filter needs the
    slopes of the others to be tame, and the data seldom show more."""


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
    layout: Layout, block: Block, coverages: Coverages, search: Search, choice: Candidate
) -> list[Prior]:
    priors: dict[int, Prior] = {}
    for slot in layout.slots:
        if (span := block.spans.get(slot.key)) is None or span.start in priors:
            continue
        own = choice if slot.key in search.placed else Candidate(*choice[:3])
        if own.finest and not is_of_distance(layout.term(slot.key)):
            own = own._replace(finest=0.0)
        if search.thermal and not getattr(layout.term(slot.key), "central", False):
            own = own._replace(order=min(2, own.order), of_force=False, local=False)
        if search.penalised and slot.basis is not None:
            priors[span.start] = prior_for(slot.basis, coverages.get(slot.key), own)
        else:
            priors[span.start] = free_prior(slot.size)
    return [priors[start] for start in sorted(priors)]


def pilot_fits(
    layout: Layout, rows: Rows, coverages: Coverages, search: Search, resources: Resources
) -> list[tuple[Block, Trial]]:
    folds = plan_folds(len(rows.xs), rows.xs.shape[1], rows.xs.shape[2], _PILOT_FOLDS)
    sums = sums_by_fold(layout, rows, 0, folds, resources)

    def fitted(block: Block) -> tuple[Block, Trial] | None:
        equations, live = grouped(block, sums)
        if not len(live):
            return None
        priors = block_priors(layout, block, coverages, search, Candidate())
        return block, tune(equations, Candidate(), priors)

    return [fit for fit in _for_each_block(fitted, layout) if fit is not None]


def _for_each_block(function: Callable[[Block], _T], layout: Layout) -> list[_T]:
    blocks = layout.blocks()
    is_shared = len(blocks) > 1 and _SHARED <= max(block.size for block in blocks) <= LARGE
    with one_blas_thread():
        return list(in_threads(function, blocks, threads=None if is_shared else 1))


def with_adapted_knots(
    layout: Layout, rows: Rows, coverages: Coverages, search: Search, resources: Resources
) -> tuple[Layout, AbstractSystem]:
    """Move the knots toward where a fit to some rows bends most. Also that fit."""

    def moved(found: dict[Key, np.ndarray], slot: Slot) -> Basis | None:
        basis = slot.basis
        if slot.key not in search.placed or slot.key not in found or not isinstance(basis, BSpline):
            return basis
        spread = coverages[slot.key].spread()
        radial = basis.beyond == "force"
        knots = adapted_knots(np.asarray(basis.knots), found[slot.key], spread, radial)
        return BSpline(DEGREE, knots=knots, beyond=basis.beyond)

    for _ in range(_ADAPTATIONS):
        found: dict[Key, np.ndarray] = {}
        for block, trial in pilot_fits(layout, rows, coverages, search, resources):
            with one_blas_thread():
                coefficients = trial.solve()
            found |= {key: coefficients[span] for key, span in block.spans.items()}
        pilot = layout.system(found)
        layout = layout.with_bases(functools.partial(moved, found))
    return layout, pilot


def solve_validated(
    layout: Layout, sums: dict[int, Sums], coverages: Coverages, search: Search
) -> list[Solved]:
    options: dict[str, list[tuple]] = {}
    if search.penalised:
        options["order of_force"] = [(2, True), (1, False), (1, True)]
        options["local"] = [(False,)]
    if search.placed and search.trim is None:
        options["trim"] = [(0.0,), (0.01,)]
    if search.placed and search.intervals is None:
        options["thinning"] = [(2,), (8,)]

    def solved(block: Block) -> Solved:
        equations, live = grouped(block, sums)
        if not len(live):
            equations = equations._replace(
                matrices=equations.margin_matrix[None] * 0,
                vectors=equations.margin_vector[None] * 0,
                squares=np.zeros(1),
            )
        priors_for = functools.partial(block_priors, layout, block, coverages, search)
        choices = options if len(live) > 1 else {}
        start = Candidate(trim=search.trim, finest=search.finest)
        trial = select(equations, priors_for, choices, start, search.penalty)
        return Solved(block, trial, live, trial.solve())

    return _for_each_block(solved, layout)
