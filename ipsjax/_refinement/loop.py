"""The steps of a refinement: batches, restarts, rejections, and the best system seen."""

import itertools

import numpy as np
import optax

from .._model.systems import AbstractSystem
from .._runtime.batching import ceil_div
from .._runtime.modules import with_fields
from .._runtime.static import with_static_hidden
from .descent import Descent, State
from .filtered import levels_for
from .objective import Objective
from .optimizers import default_optimizer
from .result import Refinement
from .shooting import Shooting

# The default optimiser takes a new batch and a new preconditioner after so many steps, or
# as soon as a step leaves more than this share of what it lowers.
_CYCLE, _SLOW = 5, 0.9
# Its damping starts at the most, falls at each restart, and rises when a step fails.
_LEAST_DAMPING, _MOST_DAMPING = 1e-7, 0.1
# Under noise it falls less far, or what a batch barely touches would be fitted to noise.
_NOISY_DAMPING = 0.01
# The penalty on roughness starts at this multiple of the loss, and fades at each restart.
# Under 1 a wiggly start stays in its local minimum; without fading, detail is never found.
_SHARE, _FADE = 1.5, 0.8
# It can also flatten a curve of few knots into a parabola, and hold it there. So it is
# lifted while so many steps leave more than this share of the held-out loss, unless
# that is noise.
_STALL, _STALLED = 6, 0.8
# A step has diverged if a loss is so many times the largest yet.
_DIVERGED = 1e4
# A failed step undoes two falls of the damping.
_FALL, _RISE = 0.2, 25
# A user's optimiser is never restarted, so its damping is midway between the most and the least.
_OWN_DAMPING = 1e-3
# Held-out windows: enough for their loss to rank two steps.
_FEWEST_HELD_OUT = 128
# Through the filter, steps are short and can settle in a shallow minimum. So every so many steps,
# each of a law's few parameters is also tried at these factors. The long leaps are tried first of
# all too: a kernel whose length is off does worse than none, and its gradient would switch it off.
_LEAP_EVERY, _MOST_LEAPING = 10, 16
_LONG_LEAPS, _SHORT_LEAPS = (1.25, 0.8), (1.12, 0.89)
# A positive parameter that ends under this share of its start may have done so.
_VANISHED = 0.1


class Loop:
    def __init__(
        self,
        objective: Objective,
        optimizer: optax.GradientTransformation | None,
        plan: Shooting,
        size: int,
        seed: int,
        precondition: bool,
    ) -> None:
        self.objective, self.plan, self.size, self.seed = objective, plan, size, seed
        self.descent = Descent(objective, optimizer or default_optimizer(), precondition)
        self.restarts = optimizer is None
        self._solvable: dict[int, bool] = {}
        self.held_out = self._draw(plan.held_out, max(size // 2, _FEWEST_HELD_OUT), -1)

    def _draw(self, pool: np.ndarray, size: int, number: int) -> np.ndarray:
        """Some windows, less any that the starting system cannot simulate."""
        if len(pool) > size:
            pool = np.random.default_rng([self.seed, number + 1]).choice(pool, size, replace=False)
        if new := [n for n in pool.tolist() if n not in self._solvable]:
            squares, _ = self.objective.squares(self.objective.parameters.start, np.array(new))
            self._solvable |= zip(new, np.isfinite(squares).tolist(), strict=True)
        kept = pool[[self._solvable[n] for n in pool.tolist()]]
        if len(kept) <= len(pool) / 2:
            raise ValueError(
                "`system` cannot be simulated, or differentiated, over most windows of "
                "`data`. Shorten `window`, raise `max_steps`, or start from a tamer system."
            )
        # Windows from like times take like numbers of steps, and wait less in lockstep.
        per_run = ceil_div(self.plan.paths.xs.shape[1] - 1, self.plan.window)
        return kept[np.lexsort((kept, kept % per_run))]

    def _batch(self, number: int) -> np.ndarray:
        return self._draw(self.plan.train, self.size, number)

    def _held_out_loss(self, theta: np.ndarray) -> float:
        return self.objective.value_and_grad(theta, self.held_out)[0]

    def start(self) -> State:
        theta, batch = self.objective.parameters.start, self._batch(0)
        state = self.descent.start(
            (self.descent.evaluate(theta, batch)[0], self._held_out_loss(theta))
        )
        if self.restarts:
            return self._restarted(state, 0, _MOST_DAMPING)
        return self.descent.restarted(state, batch, _OWN_DAMPING, 0.0)

    def _restarted(self, state: State, cycle: int, damping: float) -> State:
        noisy = self.plan.start_noise > 0 or self.objective.levels is not None
        held = state.history[:, 1]
        damping = np.clip(damping, _NOISY_DAMPING if noisy else _LEAST_DAMPING, _MOST_DAMPING)
        stalled = held.min() > _STALLED * held[:-_STALL].min(initial=np.inf)
        share = 0.0 if stalled and not noisy else _SHARE * _FADE**cycle
        if cycle:
            self.suit(state.theta())
        state = self.descent.restarted(state, self._batch(cycle), damping, share)
        return state._replace(cycle=np.array(cycle), left=np.array(_CYCLE))

    def suit(self, theta: np.ndarray) -> None:
        """Give the filter, if there is one, the levels of noise that are likeliest at `theta`."""
        if self.objective.levels is not None:
            levels = levels_for(self.objective.parameters.system(theta), self.plan.paths)
            self.objective = self.objective._replace(levels=levels)
            self.descent.aim_at(self.objective)

    def _leapt(self, state: State) -> State:
        """After the best leap of each parameter in turn, where that lowers the loss."""
        parameters, theta = self.objective.parameters, state.theta()
        free, logarithms = np.flatnonzero(~parameters.along_r), parameters.logarithms()
        if not 0 < len(free) <= _MOST_LEAPING:
            return state
        batch = self._batch(int(state.cycle))
        factors = _LONG_LEAPS if len(state.history) == 1 else _LONG_LEAPS + _SHORT_LEAPS
        best, least = theta, self.descent.evaluate(theta, batch)[0]
        for n, factor in itertools.product(free, factors):
            leap = best.copy()
            leap[n] = theta[n] + np.log(factor) if logarithms[n] else theta[n] * factor
            if (loss := self.descent.evaluate(leap, batch)[0]) < least:
                best, least = leap, loss
        if best is theta:
            return state
        return state._replace(origin=best, z=np.zeros_like(best), left=np.array(0))

    def advance(self, state: State) -> State:
        filters = self.objective.levels is not None
        if self.restarts and filters and (len(state.history) - 1) % _LEAP_EVERY == 0:
            state = self._leapt(state)
        if self.restarts and (state.stuck or not state.left):
            damping = float(state.damping) * (_RISE if state.stuck else _FALL)
            state = self._restarted(state, int(state.cycle) + 1, damping)
        batch = self._batch(int(state.cycle) if self.restarts else len(state.history) - 1)
        loss, before = self.descent.value(state, batch)
        moved = self.descent.step(state, batch)
        new_loss, after = self.descent.value(moved, batch)
        if self.restarts and before < after < np.inf:
            # The line search found nothing.
            return state._replace(stuck=np.array(True)).noting(loss, state.history[-1, 1])
        limits = _DIVERGED * state.history[:, :2].max(0)
        held = self._held_out_loss(moved.theta()) if new_loss < limits[0] else np.inf
        if not held <= limits[1]:
            state = state._replace(shrink=state.shrink / 4, stuck=np.array(True))
            return state.noting(state.history[-1, 0], state.history[-1, 1], rejected=True)
        best = moved.theta() if held < state.history[:, 1].min() else state.best
        if self.restarts:
            left = state.left - 1 if after < _SLOW * before else 0
            moved = moved._replace(shrink=np.ones(()), left=np.array(left))
        return moved._replace(best=best).noting(new_loss, held)

    def _start_noise_floor(self, calm: float) -> float:
        """What noise in the starts adds to the loss `calm`. A wrong law can remove that too."""
        paths = self.plan.paths
        signs = np.random.default_rng(self.seed).choice([-1.0, 1.0], paths.xs.shape[1:])

        def loss(shake: np.ndarray) -> float:
            shaken = self.objective._replace(paths=paths._replace(starts=paths.starts + shake))
            return shaken.value_and_grad(self.objective.parameters.start, self.held_out)[0]

        shake = self.plan.start_noise * signs
        return (loss(shake) + loss(-shake)) / 2 - calm

    def conclude(
        self, system: AbstractSystem, state: State, notes: list[str], names: tuple[str, ...]
    ) -> Refinement:
        train, held, rejected = state.history.T
        best, notes = int(held.argmin()), [*notes, *self.plan.notes]
        if self.plan.held_out is self.plan.train:
            notes.append("No data were held out, so the held-out loss is a training loss.")
        if (
            best
            and self.plan.start_noise
            and held[0] - held[best] < self._start_noise_floor(held[0])
        ):
            best = 0
            notes.append("The gain was less than noise in the windows' starts can account for.")
        if failed := list(self._solvable.values()).count(False):
            notes.append(f"Windows that the starting system cannot simulate, left out: {failed}.")
        if best:
            parameters = self.objective.parameters
            if np.any((state.best - parameters.start)[parameters.logarithms()] < np.log(_VANISHED)):
                notes.append(
                    "A positive parameter fell to under a tenth of its start. If that switched a "
                    "kernel off, this may be a local minimum: try other starting values."
                )
            refined = with_static_hidden(parameters.system(state.best))
            system = with_fields(refined, _grid=system._grid)
        return Refinement(
            system, train, held, rejected > 0, best, self.plan.window, tuple(notes), names
        )
