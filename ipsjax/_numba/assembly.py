"""The sums of the normal equations, as `assembly.step` defines them."""

import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._learning.assembly.features import Features, cell_starts
from .._learning.assembly.planning import LARGE, Resources
from .._learning.assembly.step import Sums, is_tabled
from .._learning.assembly.strategies import choose_strategy
from .._learning.layout import Layout
from .._learning.rows import Rows
from .._model.bases.base import pieces_of
from .._model.geometry import Geometry
from .._model.terms.base import AbstractPairTerm, form_of
from .._runtime.batching import (
    add,
    aligned_empty,
    ceil_div,
    even_size,
    in_threads,
    one_blas_thread,
    workers,
)
from .._runtime.precision import is_known
from .entries import Part, Scene, entries_in
from .loops.curves import Curves
from .loops.lanes import LANES
from .loops.sums import add_blocks, add_to_design, add_to_lists, carry

# The numbers that a chunk's rows may hold: 4 MB. Fewer leave more of the time to Python, and
# more fall out of the cache.
_NUMBERS = 2**19
# A window's rows are held all at once. Beyond 1 GB for each thread, JAX's tiles are used.
_MOST_NUMBERS = 2**27


class Job(NamedTuple):
    """All that is the same for every chunk."""

    geometry: Geometry
    codes: Int[np.ndarray, " N"]
    parts: list[Part]
    sizes: dict[int, int]
    """Each receiving type's columns, with the spare ones that `Sums` has."""
    widths: dict[int, int]
    tables: dict[int, Int[np.ndarray, " cells"]]
    """For each type whose sums are a table of blocks, the first column of each cell."""
    modes: Float[np.ndarray, "modes W"] | None
    room: int | None
    """For entries in a row's list; `None` if the rows are dense."""
    windows: int
    """In a chunk."""


def plan_job(
    layout: Layout,
    rows: Rows,
    resources: Resources,
    modes: Float[np.ndarray, "modes W"] | None,
    fold: bool,
) -> Job | None:
    """For `rows` in windows. `None` if a single window is too large."""
    _, window, agents, d = rows.xs.shape
    widths = {k: max(basis.width for basis in layout.bases_of(k)) for k in layout.receivers}
    sizes = {k: layout.size(k) + width - 1 for k, width in widths.items()}
    width, size = max(widths.values()), max(sizes.values())
    keys = {(slot.key.kind, slot.key.part): slot.key for slot in layout.slots}
    neighbours = layout.geometry.pooled().width(0, 0)
    entries = sum(
        neighbours if isinstance(layout.term(key), AbstractPairTerm) else 1 for key in keys.values()
    )
    strategy = resources.strategy or choose_strategy(entries, width, size, d)
    tables = {} if fold or modes is not None else _tables(layout, resources, d)
    room = entries if tables or (strategy == "scatter" and modes is None) else None
    held = window * agents * (d * (size + LANES) if room is None else room * (LANES + 1 + d))
    most = _MOST_NUMBERS if resources.memory is None else int(resources.memory / (16 * workers()))
    if held > most:
        return None
    windows = min(_NUMBERS, most) // max(1, held)
    windows = windows if resources.chunk_size is None else resources.chunk_size // window
    codes, parts = np.array(layout.geometry.codes), _parts(layout)
    return Job(layout.geometry, codes, parts, sizes, widths, tables, modes, room, max(1, windows))


def _tables(layout: Layout, resources: Resources, d: int) -> dict[int, Int[np.ndarray, " cells"]]:
    """Where JAX leaves a table. Sums from inside and outside `jit` must be the same pytree."""
    tables = {}
    for k in layout.receivers:
        features = Features.of(layout, k)
        entries = features.entry_count(layout.geometry.pooled())
        strategy = resources.strategy or choose_strategy(entries, features.width, features.size, d)
        if is_tabled(features, strategy):
            tables[k] = cell_starts(features.bases)
    return tables


def _parts(layout: Layout) -> list[Part]:
    bases: dict[tuple[str, int], dict] = {}
    forms = {}
    for k in layout.receivers:
        slots = layout.slots_of(k)
        columns = itertools.accumulate((slot.size for slot in slots), initial=0)
        for (key, basis), column in zip(((s.key, s.basis) for s in slots), columns, strict=False):
            bases.setdefault((key.kind, key.part), {})[k, key.l] = pieces_of(basis), column
            forms[key.kind] = form_of(layout.term(key))
    types = len(layout.blank.kernels)
    return [Part(forms[kind], part, Curves.of(own, types)) for (kind, part), own in bases.items()]  # type: ignore[arg-type]


def summed(job: Job, rows: Rows, groups: list[Int[np.ndarray, " _"]] | None) -> dict[int, Sums]:
    """As `assemble`."""
    useful = ~np.isnan(rows.target[..., 0]).all((1, 2))
    teams, lanes = [list(job.sizes)], workers()
    if max(job.sizes.values()) > LARGE:
        teams, lanes = [[k] for k in job.sizes], max(1, lanes // len(job.sizes))
    lanes = min(lanes, ceil_div(len(useful), job.windows))
    shares = groups or np.array_split(np.flatnonzero(useful), max(1, lanes))
    tasks = [(team, share[useful[share]]) for share in shares for team in teams]
    found: dict[int, list[Sums]] = {k: [] for k in job.sizes}
    with one_blas_thread():
        for sums in in_threads(lambda task: _of_windows(job, rows, *task), tasks):
            for k, own in sums.items():
                found[k].append(own)
    if groups is None:
        return {k: functools.reduce(add, parts) for k, parts in found.items()}
    return {k: jax.tree.map(lambda *a: np.stack(a), *parts) for k, parts in found.items()}


class _Totals(NamedTuple):
    """One type's sums while they grow, with room for all the lanes."""

    half: Float[np.ndarray, "p p"] | Float[np.ndarray, "cells cells width*width"]
    rhs: Float[np.ndarray, " p"]
    numbers: Float[np.ndarray, " 3"]
    """The square, the total and the snapshots of `Sums`."""
    places: Int[np.ndarray, "p 2"]
    stride: int
    """These two say where a block goes in `half`, as in `add_blocks`."""

    @staticmethod
    def zeros(p: int, width: int, starts: Int[np.ndarray, " cells"] | None) -> "_Totals":
        if starts is None:
            half, places, stride = np.zeros((p, p)), np.arange(p)[:, None] * [p, 1], p
        else:
            half = aligned_empty((len(starts), len(starts), width**2), float, zeroed=True)
            stride = width
            cells = np.searchsorted(starts, np.arange(p), "right") - 1
            places = cells[:, None] * [len(starts) * width**2, width**2]
        return _Totals(half, np.zeros(p), np.zeros(3), places, stride)

    def sums(self, size: int) -> Sums:
        half = self.half[:size, :size] if self.half.ndim == 2 else self.half
        return Sums(half, self.rhs[:size], *self.numbers, np.zeros(()))  # type: ignore[call-arg]


def _of_windows(
    job: Job, rows: Rows, team: list[int], windows: Int[np.ndarray, " _"]
) -> dict[int, Sums]:
    """The sums of the receiving types `team`."""
    p = max(job.sizes[k] for k in team) + LANES - 1
    totals = {k: _Totals.zeros(p, job.widths[k], job.tables.get(k)) for k in team}
    job = job._replace(parts=[part._replace(curves=part.curves.only(team)) for part in job.parts])
    size = even_size(max(1, len(windows)), job.windows)
    # One design matrix serves all the chunks. New memory for each would double the time.
    scratch = np.empty(size * rows.xs[0].size * p if job.room is None else 0)
    for start in range(0, len(windows), size):
        index = windows[start : start + size]
        chunk = Rows(*(a[index] if isinstance(a, np.ndarray) else None for a in rows))
        _add_chunk(job, chunk, totals, scratch)
    return {k: own.sums(job.sizes[k]) for k, own in totals.items()}


class _Order(NamedTuple):
    """The rows that count: by type, then by agent, then by window. Each spans its window."""

    taken: Int[np.ndarray, "rows W"]
    """The number in the scene of each row's agent."""
    spans: dict[int, slice]

    @staticmethod
    def of(
        used: Bool[np.ndarray, "S W N"], codes: Int[np.ndarray, " N"], team: list[int]
    ) -> "_Order":
        _, window, agents = used.shape
        by_agent = np.logical_or.reduce(used, 1).T
        firsts, spans, count = [], {}, 0
        for k in team:
            members = np.flatnonzero(codes == k)
            rank, number = np.nonzero(by_agent[members])
            firsts.append(number * (window * agents) + members[rank])
            spans[k], count = slice(count, count + len(rank)), count + len(rank)
        return _Order(np.concatenate(firsts)[:, None] + agents * np.arange(window), spans)


def _add_chunk(
    job: Job, rows: Rows, totals: dict[int, _Totals], scratch: Float[np.ndarray, " _"]
) -> None:
    count, window, agents, d = rows.xs.shape
    x, v = (None if a is None else a.reshape(-1, agents, d) for a in (rows.xs, rows.vs))
    scene = Scene.of(job.geometry, job.codes, x, v)  # type: ignore[arg-type]
    shape = (count, window, agents)
    usable = scene.seen.reshape(shape) & is_known(rows.target)
    weight = np.where(usable, 1 if rows.weight is None else rows.weight, 0)
    weight = weight * scene.shares.reshape(shape)
    order = _Order.of(weight > 0, job.codes, list(totals))
    if not order.taken.size:
        return
    places = np.full(weight.size, -1)
    places[order.taken.ravel()] = np.arange(order.taken.size)
    roots = np.sqrt(np.where(weight > 0, weight, 0)).ravel()
    root = roots[order.taken][..., None]
    whole = _weighted(rows.target, order, root)
    rest = whole if rows.baseline is None else whole - _weighted(rows.baseline, order, root)
    if job.modes is not None and rows.recursion is None:
        whole, rest = job.modes @ whole, job.modes @ rest
    if job.room is not None:
        _add_scattered(job, scene, places, roots, rest[:, 0], order.spans, totals)
    else:
        size = len(next(iter(totals.values())).rhs)
        blank = scratch[: order.taken.size * d * size].reshape(-1, d, size)
        design = _design(job, scene, places, roots, order, rows.recursion, blank)
        for k, span in order.spans.items():
            own = design[span].reshape(-1, size)
            totals[k].half[:] += 0.5 * (own.T @ own)
            totals[k].rhs[:] += rest[span].ravel() @ own
    for k, span in order.spans.items():
        totals[k].numbers[:] += [np.vdot(a[span], a[span]) for a in (rest, whole, root)]


def _weighted(
    values: Float[np.ndarray, "S W N d"], order: _Order, root: Float[np.ndarray, "rows W 1"]
) -> Float[np.ndarray, "rows W d"]:
    taken = values.reshape(-1, values.shape[-1]).take(order.taken, 0)
    return np.where(root > 0, taken, 0) * root


def _design(
    job: Job,
    scene: Scene,
    places: Int[np.ndarray, " S*W*N"],
    roots: Float[np.ndarray, " S*W*N"],
    order: _Order,
    recursion: Float[np.ndarray, "S W N n 2*n+1"] | None,
    design: Float[np.ndarray, "rows*W d p"],
) -> Float[np.ndarray, "rows modes d*p"]:
    design[:] = 0
    scales = roots if recursion is None else np.ones_like(roots)
    for entries in entries_in(scene, job.parts):
        add_to_design(*entries, places, scales, design)
    design = design.reshape(*order.taken.shape, -1)
    if job.modes is None:
        return design
    if recursion is None:
        return job.modes @ design
    steps = recursion.reshape(-1, *recursion.shape[3:]).take(order.taken, 0)
    carry(design, np.nan_to_num(steps), roots[order.taken], np.empty((2, design.shape[2])))
    return design


def _add_scattered(
    job: Job,
    scene: Scene,
    places: Int[np.ndarray, " S*N"],
    roots: Float[np.ndarray, " S*N"],
    targets: Float[np.ndarray, "rows d"],
    spans: dict[int, slice],
    totals: dict[int, _Totals],
) -> None:
    count, d = targets.shape
    room, needed = 0, max(1, job.room or 0)
    while needed > room:
        room, counts = needed, np.zeros(count, np.uint32)
        lists = np.empty((count, room, LANES + 1 + d))
        for entries in entries_in(scene, job.parts):
            add_to_lists(*entries, places, roots, counts, lists)
        needed = int(counts.max())
    for k, span in spans.items():
        own = counts[span], lists[span], np.ascontiguousarray(targets[span])
        half, rhs, _, corners, stride = totals[k]
        add_blocks(*own, (0,) * d, (0,) * job.widths[k], corners, stride, half.ravel(), rhs)
