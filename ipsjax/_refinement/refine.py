"""Trajectory matching's front door, and its loop."""

import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import diffrax
import numpy as np
import optax

from .._model.systems import AbstractSystem, as_system, geometry_for, with_static
from .._model.trajectories import Trajectories
from .._runtime import checks
from .._runtime.atomic import PathLike
from .._runtime.batching import on_cpu
from .._runtime.devices import Devices, make_mesh
from .._runtime.precision import in_double, is_eager
from .._runtime.progress import progress_bar
from . import checkpoint as checkpoints
from .descent import Descent, State, default_optimizer
from .loss import check_match, solver_settings
from .objective import Objective
from .parameters import Where, parameters_of
from .result import Refinement
from .shooting import Shooting, plan_shooting

# The default optimiser takes a new batch and a new preconditioner after so many steps.
_CYCLE = 5


@in_double
def refine(
    system: Any,
    data: Trajectories,
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 50,
    window: int | str | None = "auto",
    batch_size: int | None = None,
    starts: str = "auto",
    frozen: Where = None,
    positive: Where = None,
    tie: Iterable[tuple[int, int]] | bool = False,
    precondition: bool = True,
    holdout: float = 0.2,
    patience: int = 12,
    rtol: float = 1e-5,
    solver: diffrax.AbstractSolver | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    max_steps: int | None = None,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    devices: Devices = None,
) -> Refinement:
    """Lower `trajectory_loss` by differentiating through the simulation.

    Args:
        system: A fit, or any system whose kernels hold floating-point arrays.
        data: What to match.
        optimizer: Any optax optimiser. The default is L-BFGS with a line search.
        steps: The most updates.
        window: The intervals simulated from one start; `None` is the whole run. The
            default is 1, or longer if the positions are noisy.
        batch_size: The windows in a step. The default is about 500 intervals' worth.
        starts: Start windows from `"observed"` or `"smoothed"` positions; `"auto"`
            smooths if there is noise. Starts are never trained: that biases kernels.
        frozen: Picks the parts not to train, as in `lambda s: s.kernels[0][1]`.
        positive: Picks more leaves to keep positive, in the same way.
        tie: The pairs (k, l) whose kernels share their parameters, or `True` for all.
        precondition: The optimiser works in coordinates in which the loss starts at 1
            with curvature about 1, whatever the units. `False` gives it the raw ones.
        holdout: The share of the runs (of the time, if runs are few) held out.
        patience: Stop after this many steps that gain under 2% in held-out loss.
        rtol: As in `simulate`; so are `solver`, `adjoint`, `max_steps` and `devices`.
        seed: For the held-out runs and the batches.
        checkpoint: A file to which the state is saved, and from which it is resumed.
        progress: Whether to show a bar. The default is to do so on a terminal.
    """
    if not is_eager():
        raise TypeError("`refine` cannot run under jit, vmap or grad. Use `trajectory_loss`.")
    system = as_system("system", system)
    check_match(system, data)
    if optimizer is not None:
        checks.instance("optimizer", optimizer, optax.GradientTransformation, "an optax optimiser")
    if checks.positive("holdout", holdout, or_zero=True) >= 1:
        raise ValueError(f"`holdout` must be a share below 1, got {holdout!r}.")
    checks.whole_number("steps", steps, 0)
    checks.whole_number("patience", patience)
    geometry = geometry_for(system, data.xs).with_grid(data.xs, room=2.0)
    parameters = parameters_of(with_static(system, _grid=geometry.grid), frozen, positive, tie)
    plan = plan_shooting(data, system.order, window, starts, holdout, seed)
    size = (
        max(64, 512 // plan.window)
        if batch_size is None
        else checks.whole_number("batch_size", batch_size)
    )
    settings = solver_settings(
        plan.window, checks.positive("rtol", rtol), solver, adjoint, max_steps
    )
    lockstep = min(geometry.frames_at_once(), 16 if on_cpu() else size)
    objective = Objective(
        parameters, plan.arrays, plan.window, settings, lockstep, make_mesh(devices)
    )
    loop = _Loop(Descent(objective, optimizer or default_optimizer()), plan, size, seed)
    loop.cycle = _CYCLE if optimizer is None else None
    loop.damping = (0.1 if optimizer is None else 1e-3) if precondition else None

    state = loop.start()
    path = None if checkpoint is None else Path(checkpoint)
    options = (plan.window, size, seed, rtol, precondition, parameters.start)
    identity = path and checkpoints.fingerprint(system, plan, options) or ""
    if path is not None and path.exists():
        state = checkpoints.resume(path, identity, state)
    saved_at = time.monotonic()
    with progress_bar("Refining", steps, progress) as update:
        try:
            while not (reason := _reason_to_stop(state.history, steps, patience)):
                state = loop.advance(state)
                update(len(state.history) - 1, f"held-out loss {state.history[:, 1].min():.3g}")
                if path is not None and time.monotonic() - saved_at > 5:
                    checkpoints.write(path, identity, state)
                    saved_at = time.monotonic()
        finally:
            if path is not None:
                checkpoints.write(path, identity, state)
    return loop.conclude(system, state, reason)


def _reason_to_stop(history: np.ndarray, steps: int, patience: int) -> str | None:
    held = history[:, 1]
    if len(held) > patience and held.min() >= 0.98 * held[:-patience].min():
        return f"Stopped after {patience} steps that gained little."
    return f"Stopped at the limit of {steps} steps." if len(held) > steps else None


class _Loop:
    cycle: int | None
    damping: float | None

    def __init__(self, descent: Descent, plan: Shooting, size: int, seed: int) -> None:
        self.descent, self.plan, self.size, self.seed = descent, plan, size, seed
        self.objective, self.notes = descent.objective, list[str]()
        self._solvable: dict[int, bool] = {}
        self.held_out = self._draw(plan.held_out, max(size, 256) // 2, -1)
        if plan.held_out is plan.train:
            self.notes.append("No data were held out, so the held-out loss is a training loss.")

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
        per_run = -(-(self.plan.arrays[1].shape[1] - 1) // self.plan.window)
        return kept[np.lexsort((kept, kept % per_run))]

    def _batch(self, step: int) -> np.ndarray:
        return self._draw(self.plan.train, self.size, step // (self.cycle or 1))

    def _held_out_loss(self, theta: np.ndarray) -> float:
        return self.objective.value_and_grad(theta, self.held_out)[0]

    def start(self) -> State:
        theta, batch, one = self.objective.parameters.start, self._batch(0), np.ones(())
        first = np.array([[self.descent.evaluate(theta, batch)[0], self._held_out_loss(theta), 0]])
        state = State(theta, np.ones_like(theta), 0 * theta, one, one, None, theta, first)
        return self.descent.restarted(state, batch, self.damping)

    def advance(self, state: State) -> State:
        step = len(state.history) - 1
        batch = self._batch(step)
        if self.cycle and step and (step % self.cycle == 0 or state.history[-1, 2]):
            damping = self.damping and max(1e-7, self.damping * 5.0 ** -(step // self.cycle))
            state = self.descent.restarted(state, batch, damping)
        before = self.descent.evaluate(state.theta(), batch)[0]
        moved, loss = self.descent.step(state, batch)
        if self.cycle and before < loss < np.inf:
            # The line search found nothing: L-BFGS forgets, and tries the plain direction.
            history = np.vstack([state.history, [before, state.history[-1, 1], 0]])
            return state._replace(optimizer=self.descent.fresh(state.z), history=history)
        if not loss < 1e4 * state.history[:, 0].max():
            history = np.vstack([state.history, [*state.history[-1, :2], 1]])
            return state._replace(shrink=state.shrink / 4, history=history)
        held = self._held_out_loss(moved.theta())
        best = moved.theta() if held < state.history[:, 1].min() else state.best
        moved = moved._replace(shrink=np.ones(())) if self.cycle else moved
        return moved._replace(best=best, history=np.vstack([state.history, [loss, held, 0]]))

    def _start_noise_floor(self) -> float:
        """The loss that noise in the starts adds, which a wrong law can also remove."""
        ts, xs, starts, vs = self.plan.arrays
        shake = self.plan.start_noise * np.random.default_rng(self.seed).choice(
            [-1.0, 1.0], xs.shape[1:]
        )
        theta = self.objective.parameters.start
        losses = [
            self.objective._replace(arrays=(ts, xs, starts + sign * shake, vs)).value_and_grad(
                theta, self.held_out
            )[0]
            for sign in (1, -1, 0)
        ]
        return (losses[0] + losses[1]) / 2 - losses[2]

    def conclude(self, system: AbstractSystem, state: State, reason: str) -> Refinement:
        train, held, rejected = state.history.T
        best, notes = int(held.argmin()), [reason, *self.notes]
        if best and self.plan.start_noise and held[0] - held[best] < self._start_noise_floor():
            best = 0
            notes.append("The gain was less than noise in the windows' starts can account for.")
        if failed := list(self._solvable.values()).count(False):
            notes.append(f"Windows that the starting system cannot simulate, left out: {failed}.")
        if best:
            system = with_static(self.objective.parameters.system(state.best), _grid=system._grid)
        return Refinement(system, train, held, rejected > 0, best, self.plan.window, tuple(notes))
