"""The best parameters of one sum of shapes: a grid of starts, then variable projection."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import leastsq

from .evidence import Evidence
from .shapes import Form, Shape

Values = tuple[dict[str, float], ...]
"""The parameters of each shape in a sum."""
Grid = tuple[list[dict[str, float]], np.ndarray]
"""Parameters of one shape, and for each the unit vector that the fit would make of it."""

# A length starts at so many quantiles of the data, and so many multiples of the typical distance.
_QUANTILES = (0.002, 0.02, 0.1, 0.25, 0.4, 0.6, 0.75, 0.9, 0.98)
_MULTIPLES = 2.0 ** np.arange(-5.5, 3, 0.75)
# So many of the best starts are followed downhill, each for so many steps at most.
_STARTS, _STEPS = 2, 40
# The relative change by which a slope is taken.
_NUDGE = 1e-6
# Starts whose shapes are so nearly dependent fit well only through rounding.
_LEAST_VOLUME = 1e-10
# A steeper power only follows the noise at one end of the range. Hard spheres are modelled by 50.
_STEEPEST = 60
# Terms that are together so many times their sum only imitate a derivative, as two close powers
# do a logarithm. Those of a Morse or a Lennard-Jones law are a few times their sum.
_MOST_CANCELLED = 30


class Candidate(NamedTuple):
    form: Form
    values: Values
    residual: Float[np.ndarray, " m"]
    bulk: float
    """The sizes of its terms, added up."""

    @property
    def misfit(self) -> float:
        return float(np.linalg.norm(self.residual))


class Fitter:
    """Fits sums to one kernel. What it reads of each shape on its grid serves every sum."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        quantiles = np.interp(_QUANTILES, np.cumsum(evidence.weights), evidence.r)
        self._lengths = np.r_[quantiles, evidence.typical * _MULTIPLES]
        self._grids: dict[Shape, Grid] = {}
        self._best: dict[Form, Candidate | None] = {}

    def best(self, form: Form) -> Candidate | None:
        starts = self._starts(form, [self._grid(shape) for shape in form])
        found = [self.polished(form, start) for start in [*starts, *self._grown(form)]]
        self._best[form] = min(filter(None, found), key=lambda one: one.misfit, default=None)
        return self._best[form]

    def _grown(self, form: Form) -> list[Values]:
        """Starts that add one shape to the best of a shorter sum.

        The grid is too coarse to show a small term beside a large one.
        """
        starts = []
        for n in range(len(form)):
            if shorter := self._best.get(rest := (*form[:n], *form[n + 1 :])):
                parts = zip(rest, shorter.values, strict=True)
                grids = [([own], self._read(self._curve(s, own)[None])[0]) for s, own in parts]
                grids.insert(n, self._grid(form[n]))
                starts += self._starts(form, grids, self._slopes(shorter))[:1]
        return starts

    def _slopes(self, candidate: Candidate) -> Float[np.ndarray, "m p"]:
        """An orthonormal basis of what its scales and exponents could still take up."""
        changes = [
            self._curve(shape, own | {name: own[name] * (1 + _NUDGE)}) - self._curve(shape, own)
            for shape, own in zip(candidate.form, candidate.values, strict=True)
            for name in shape.adjusted
        ]
        columns = self._read(np.reshape(changes, (-1, len(self.evidence.r))))[0]
        return np.linalg.qr(columns[np.isfinite(columns).all(1)].T)[0]

    def polished(self, form: Form, start: Values) -> Candidate | None:
        """The nearest minimum, or `None` if that is not of this form."""
        slots = [(n, name) for n, shape in enumerate(form) for name in shape.adjusted]

        def at(steps: np.ndarray) -> Candidate:
            values = tuple(own | dict(s.held) for own, s in zip(start, form, strict=True))
            for (n, name), step in zip(slots, steps - 1, strict=True):
                old = values[n][name]
                values[n][name] = old * np.exp(step) if name in form[n].lengths else old + step
            return self._with_amplitudes(form, values)

        # Steps count from 1, since MINPACK sizes its differences and its first step by them.
        steps = np.ones(len(slots))
        if len(slots) >= len(self.evidence.measured):
            return None
        if slots:
            options = {"maxfev": _STEPS * (len(slots) + 1), "ftol": 1e-5, "xtol": 1e-12}
            steps, *_ = leastsq(
                lambda s: at(s).residual, steps, full_output=True, factor=0.5, diag=steps, **options
            )
        found = at(steps)
        is_sound = found.misfit < 1 and found.bulk < _MOST_CANCELLED
        return found if is_sound and all(map(_is_valid, form, found.values)) else None

    def _with_amplitudes(self, form: Form, values: Values) -> Candidate:
        measured = self.evidence.measured
        curves = [self._curve(shape, own) for shape, own in zip(form, values, strict=True)]
        columns, sizes = self._read(np.array(curves))
        if not np.isfinite(columns).all():
            return Candidate(form, values, 2 * measured, np.inf)
        amplitudes = np.linalg.lstsq(columns.T, measured)[0]
        for shape, own, amplitude in zip(form, values, amplitudes / sizes, strict=True):
            own[shape.amplitude] = amplitude
        return Candidate(form, values, measured - amplitudes @ columns, np.abs(amplitudes).sum())

    def _curve(self, shape: Shape, values: dict[str, float]) -> Float[np.ndarray, " n"]:
        numbers = {name: np.float64(value) for name, value in values.items()}
        return shape(self.evidence.r, numbers | {shape.amplitude: 1.0})

    def _read(self, curves: Float[np.ndarray, "k n"]) -> tuple[np.ndarray, np.ndarray]:
        """What the fit would make of each curve, as a unit vector and a size."""
        peaks = np.abs(curves).max(1, keepdims=True)
        columns = (curves / peaks) @ self.evidence.reading.T
        sizes = np.linalg.norm(columns, axis=1, keepdims=True)
        return columns / sizes, (peaks * sizes)[:, 0]

    def _grid(self, shape: Shape) -> Grid:
        if shape not in self._grids:
            axes = {name: tuple(self._lengths) for name in shape.lengths} | dict(shape.exponents)
            axes |= {name: (value,) for name, value in shape.held}
            points = [dict(zip(axes, p, strict=True)) for p in itertools.product(*axes.values())]
            columns, _ = self._read(np.array([self._curve(shape, point) for point in points]))
            valid = [_is_valid(shape, point | {shape.amplitude: 1}) for point in points]
            kept = np.isfinite(columns).all(1) & valid
            self._grids[shape] = list(itertools.compress(points, kept)), columns[kept]
        return self._grids[shape]

    def _starts(
        self, form: Form, grids: list[Grid], free: Float[np.ndarray, "m p"] | None = None
    ) -> list[Values]:
        """The combinations of grid points that leave least over, outside the `free` directions."""
        points, columns = zip(*grids, strict=True)
        if free is not None:
            columns = tuple(own - own @ free @ free.T for own in columns)
        picks = np.indices([len(own) for own in points]).reshape(len(form), -1)
        for a, b in itertools.combinations(range(len(form)), 2):
            if form[a] == form[b] and free is None:
                picks = picks[:, picks[a] < picks[b]]
        gram = np.empty((picks.shape[1], len(form), len(form)))
        for a, b in itertools.combinations_with_replacement(range(len(form)), 2):
            gram[:, a, b] = gram[:, b, a] = (columns[a] @ columns[b].T)[picks[a], picks[b]]
        along = [(own @ self.evidence.measured)[p] for own, p in zip(columns, picks, strict=True)]
        sound = np.linalg.det(gram) > _LEAST_VOLUME
        picks, products = picks[:, sound], np.stack(along, 1)[sound]
        amplitudes = np.linalg.solve(gram[sound], products[..., None])[..., 0]
        allowed = np.all((amplitudes > 0) | [shape.signed for shape in form], 1)
        best = np.argsort(-np.sum(amplitudes * products, 1) * allowed)[:_STARTS]
        return [tuple(own[n] for own, n in zip(points, picks[:, b], strict=True)) for b in best]


def _is_valid(shape: Shape, values: dict[str, float]) -> bool:
    chain = [values[name] for name in shape.ordered] + [0]
    positive = shape.signed or values[shape.amplitude] > 0
    finite = np.isfinite(list(values.values())).all()
    tame = all(abs(values[name]) <= _STEEPEST for name, _ in shape.exponents)
    return bool(positive and finite and tame and all(a > b for a, b in itertools.pairwise(chain)))
