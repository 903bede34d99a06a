"""Stage 6 under thermal noise: the law and the levels of noise, improved in turn.

This is the prediction-error method. Gauss-Newton minimises Σ |ε(θ)|² / S over the law's
coefficients θ, for the filter's innovations ε and their variances S. After each step, the
diffusion constants and the localisation noise, which set S, are found again.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._model.trajectories import Trajectories
from ..._runtime.batching import add
from ..._runtime.modules import with_fields
from ..assembly.step import Sums
from ..derivatives.evidence import for_terms
from ..filtering.gains import Levels
from ..filtering.levels import Score, free_levels, stepped
from ..filtering.scheme import Filtered
from ..filtering.stepping import takes_euler_steps
from ..layout import Coefficients, Layout
from ..result import percent
from ..sources import Source
from .diagnosis import Diagnosis
from .solved import Solution

# Gauss-Newton ends when a step is under this many standard errors in all, or after so many. The
# corrected step follows, and takes up what is left.
_SETTLED = 3.0
_MOST_STEPS = 12
# A step is halved, at most so often, while the log likelihood falls by more than this for each
# innovation. A change of penalty alone makes it fall by far less.
_MOST_HALVINGS = 4
_WORSE = 1e-2
# The choice of penalty can flip for ever, by a few standard errors. A longer last step is a fault.
_UNSETTLED = 6.0

_NOT_SETTLED = (
    "The filter's fit did not settle, so the law may be further off than its bands show. The "
    "snapshots may be too far apart for the forces, or the order of the law may be wrong."
)
# The noise is at fault if freeing it would move it by so many standard errors, and D by this share.
_TELLING = 5.0
_MATTERS = 0.05

_TOO_SMOOTH = (
    "The paths are smoother than thermal noise allows. After a long exposure or a tracker's "
    "smoothing, D is {share} or more too low and the kernels may be off: fit the raw positions, or "
    "every few snapshots. Otherwise the agents have inertia, or no thermal noise."
)
_OTHER_NOISE = (
    "The data do not agree with the `noise` that was given, but with about {noise:.2g}. That "
    "biases D and the kernels. Leave `noise` (`--noise`) out to have it found."
)


class _Iterate(NamedTuple):
    """A law, the filter under it, and its score in the sample."""

    coefficients: Coefficients
    scheme: Filtered
    score: Score


class _GaussNewton(NamedTuple):
    layout: Layout
    sample: Trajectories
    sum_rows: Callable[[Filtered], dict[int, Sums]]
    solve: Callable[[Filtered, dict[int, Sums]], Solution]

    def at(self, coefficients: Coefficients, scheme: Filtered) -> _Iterate:
        """With the levels of noise that are likeliest under this law."""
        return _Iterate(coefficients, *scheme.under(self.layout.system(coefficients), self.sample))

    def step(self, old: _Iterate) -> Solution:
        sums = _about_zero(self.layout, self.sum_rows(old.scheme), old.coefficients)
        return self.solve(old.scheme, sums)

    def settled(self, old: _Iterate) -> tuple[_Iterate, float]:
        """Also the length of the last step, in standard errors."""
        length = np.inf
        for _ in range(_MOST_STEPS):
            solution = self.step(old)
            before = length
            length = _length(self.layout, solution.sums, solution.coefficients, old.coefficients)
            if (new := self._backtracked(old, solution.coefficients)) is None:
                break
            old = new
            if length < _SETTLED or before / 2 < length < _UNSETTLED:
                break
        return old, length

    def _backtracked(self, old: _Iterate, target: Coefficients) -> _Iterate | None:
        for _ in range(_MOST_HALVINGS):
            new = self.at(target, old.scheme)
            if new.score.value < old.score.value + _WORSE * old.score.moments[0]:
                return new
            target = {key: (target[key] + old.coefficients[key]) / 2 for key in target}
        return None


def solve_by_filter(
    source: Source,
    layout: Layout,
    scheme: Filtered,
    diagnosis: Diagnosis,
    sum_rows: Callable[[Filtered], dict[int, Sums]],
    solve: Callable[[Filtered, dict[int, Sums]], Solution],
) -> Solution:
    sample = for_terms(layout, diagnosis.sample)
    descent = _GaussNewton(layout, sample, sum_rows, solve)
    no_forces = {slot.key: np.zeros(slot.size) for slot in layout.slots}
    settled, length = descent.settled(descent.at(no_forces, scheme))
    if layout.order == 1 and takes_euler_steps(settled.scheme, sample):
        stepwise = _with_levels(settled.scheme, continuous=np.zeros(()))
        settled, length = descent.settled(descent.at(settled.coefficients, stepwise))

    # The corrections are not among the features, so repeating them would feed on the law's own
    # noise. One step takes out the bias to first order. The levels are found again first: they had
    # made up for what the corrections now supply.
    corrected = _with_levels(settled.scheme, corrected=np.ones(()))
    start = descent.at(settled.coefficients, corrected)
    solution = descent.step(start)
    scheme, _ = start.scheme.under(solution.system, sample)
    score = source.total(lambda piece: scheme.score(for_terms(layout, piece)), add)
    levels, _ = stepped(scheme.levels, score, scheme.noise_is_known)
    d = sample.xs.shape[-1]
    errors = score.errors(d, free_levels(levels, scheme.noise_is_known))
    noise = float(levels.variance) ** 0.5
    return solution._replace(
        system=with_fields(solution.system, diffusion=levels.diffusion),
        scheme=dataclasses.replace(scheme, levels=levels),
        uncorrected=settled.coefficients,
        noise=noise,
        # Not the usual half of the relative error, which is infinite at no noise.
        noise_error=float(levels.variance + errors[-1]) ** 0.5 - noise,
        diffusion_error=errors[:-1],
        warnings=(_NOT_SETTLED,) * (length > _UNSETTLED) + _of_noise(scheme.levels, score, d),
    )


def _with_levels(scheme: Filtered, **changes: np.ndarray) -> Filtered:
    return dataclasses.replace(scheme, levels=scheme.levels._replace(**changes))


def _of_noise(levels: Levels, score: Score, d: int) -> tuple[str, ...]:
    """A warning, if the noise is held at a level that the data reject: 0, or one that was given."""
    step = score.free_step()
    telling = abs(step[-1]) > _TELLING * score.errors(d, np.ones(len(step), bool))[-1]
    shares = step[:-1] / levels.diffusion
    if not telling or np.abs(shares).max() < _MATTERS:
        return ()
    if levels.variance == 0 and step[-1] < 0:
        return (_TOO_SMOOTH.format(share=percent(shares.max() / (1 + shares.max()))),)
    return (_OTHER_NOISE.format(noise=max(0, levels.variance + step[-1]) ** 0.5),)


def _columns(layout: Layout, k: int, coefficients: Coefficients, size: int) -> np.ndarray:
    own = np.concatenate([coefficients[slot.key] for slot in layout.slots_of(k)])
    return np.pad(own, (0, size - len(own)))


def _about_zero(layout: Layout, sums: dict[int, Sums], law: Coefficients) -> dict[int, Sums]:
    """Sums for the change in `law`, as sums for the law itself, which is what is penalised."""
    moved = {}
    for k, own in sums.items():
        theta = _columns(layout, k, law, own.rhs.shape[-1])
        pulled = (own.half + own.half.swapaxes(-1, -2)) @ theta
        square = own.square + (2 * own.rhs + pulled) @ theta
        moved[k] = own._replace(rhs=own.rhs + pulled, square=square, total=square)
    return moved


def _length(layout: Layout, sums: dict[int, Sums], new: Coefficients, old: Coefficients) -> float:
    """Of the step, in standard errors. The rows carry a factor 1 / N_k, which is taken out."""
    change = {key: new[key] - old[key] for key in new}
    total = 0.0
    for k, own in sums.items():
        step = _columns(layout, k, change, own.rhs.shape[-1])
        total += 2 * np.sum(own.half @ step @ step) * len(layout.geometry.members(k))
    return float(np.sqrt(max(total, 0)))
