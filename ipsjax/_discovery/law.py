"""A chosen trial as a system, with an estimate and a band for each function."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._learning.auto.assessment import uncertainty
from .._learning.estimates import KernelEstimate
from .._learning.findings import Response
from .._model.systems import AbstractSystem, SecondOrderSystem, System, acting_terms, with_terms
from .._model.terms.base import AbstractPairTerm, AbstractTerm, by_name
from .._model.terms.functions import Entry, joined, spanned
from .._runtime.modules import with_fields
from .bench import Function, Piece, Trial
from .crowd import Rule
from .response import pushing, response_of
from .search import rule_of
from .tracks import Tracks

# First-order diffusion is read off the growth of the error over so many frames: enough to
# leave a camera's blur behind, and too few for the forces to bend it.
_GROWTH = 4


class Law(NamedTuple):
    system: AbstractSystem
    estimates: tuple[KernelEstimate, ...]
    response: Response
    unknowns: int


class _Learned(NamedTuple):
    receiver: int
    part: int
    function: Function
    coefficients: Float[np.ndarray, " size"]
    covariance: Float[np.ndarray, "size size"]


def blank_system(tracks: Tracks, types: int, order: int, rule: Rule) -> AbstractSystem:
    return (System if order == 1 else SecondOrderSystem)(
        [[None] * types] * types,
        tracks.kinds if types > 1 else None,
        box=tracks.box,
        **rule._asdict(),
    )


def law_of(trial: Trial, types: int) -> Law:
    """The forces alone. The random part is added by the caller, from `diffusion_of`."""
    cache = trial.cache
    pieces = pushing(trial)
    learned: dict[Piece, list[_Learned]] = {piece: [] for piece in pieces}
    for piece, found in _functions(trial):
        learned[piece].append(found)
    terms = {p: _with_functions(cache.term(p), learned[p], types) for p in pieces}
    system = blank_system(cache.tracks, types, cache.start.order, rule_of(trial) or Rule())
    system = with_terms(system, list(terms.values()))
    homes = [term._home for term in acting_terms(system)]
    pieces.sort(key=lambda piece: homes.index(terms[piece]._home))

    clusters = len(np.unique(cache.split.cluster[cache.split.fold < trial.regressions[0].folds]))
    kinds = by_name([terms[piece] for piece in pieces])
    estimates = tuple(
        _estimate(kind, term, found, clusters)
        for (kind, term), piece in zip(kinds.items(), pieces, strict=True)
        for found in learned[piece]
        if found.function.coverage is not None
    )
    unknowns = sum(block.size for levels in trial.levels for block in levels)
    return Law(system, estimates, response_of(trial, pieces, types), unknowns)


def _functions(trial: Trial) -> Iterator[tuple[Piece, _Learned]]:
    cache = trial.cache
    lever = trial.cache.start.lever(trial.frames)
    for group, regression, levels in filter(lambda each: each[2], trial.each()):
        coefficients = regression.coefficients(levels)
        covariances = regression.covariance(levels, cache.split.cluster[group.rows])
        for piece in pushing(trial):
            if (block := cache.block(piece, group)) is None:
                continue
            first = 0
            for function in cache.functions[block]:
                for part in range(len(cache.term(piece).parts)):
                    span = slice(first, first := first + function.basis.size)
                    own = coefficients[block][span] / lever
                    covariance = covariances[block][span, span] / lever**2
                    yield piece, _Learned(group.kind, part, function, own, covariance)


def _with_functions(term: AbstractTerm, learned: list[_Learned], types: int) -> AbstractTerm:
    def entry(k: int, l: int | None) -> Entry:
        own = (f for f in learned if (f.receiver, f.function.sender) == (k, l))
        return joined([spanned(f.function.basis, f.coefficients) for f in own])

    every = range(types)
    if isinstance(term, AbstractPairTerm):
        return with_fields(term, function=tuple(tuple(entry(k, l) for l in every) for k in every))
    return with_fields(term, function=tuple(entry(k, None) for k in every))


def _estimate(kind: str, term: AbstractTerm, found: _Learned, clusters: int) -> KernelEstimate:
    sender, basis, coverage = found.function
    assert coverage is not None
    wording = term.wording(found.part)
    estimate = KernelEstimate(
        kind,
        found.receiver,
        found.receiver if sender is None else sender,
        spanned(basis, found.coefficients),  # type: ignore[arg-type]
        observed=(float(coverage.low[0]), float(coverage.high[0])),
        empty=0,
        covariance=found.covariance,
        groups=clusters,
        part=found.part,
        _wording=wording,
        _coverage=coverage,
    )
    of_force = wording.force is not None and wording.effect is not None
    return dataclasses.replace(estimate, uncertainty=uncertainty(estimate, coverage, of_force))


def diffusion_of(response: Response, order: int, frames: int) -> Float[np.ndarray, " K"]:
    """The D that would spread the agents as the law's errors do, at its time scale."""
    variance = np.einsum("kii->ki", response.covariance)
    if order == 2:
        return 1.5 * variance[:, frames - 1] / (frames * response.step) ** 3
    last = min(_GROWTH, variance.shape[1])
    if last == 1:
        return variance[:, 0] / (2 * response.step)
    # Noise in the positions adds as much to the first frame's error as to the last's.
    return np.maximum(variance[:, last - 1] - variance[:, 0], 0) / (2 * (last - 1) * response.step)
