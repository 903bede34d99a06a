"""Trajectory matching's front door."""

import time
from collections.abc import Iterable
from pathlib import Path

import diffrax
import numpy as np
import optax

from .._learning.units import units_of
from .._model.naming import are_named
from .._model.systems import AbstractSystem, Law, as_system, geometry_for, is_stochastic
from .._model.trajectories import ACCS_UNIT, Trajectories
from .._runtime import checks
from .._runtime.atomic import PathLike
from .._runtime.devices import Devices, make_mesh
from .._runtime.meshes import on_any_mesh
from .._runtime.modules import with_fields
from .._runtime.precision import in_double, is_eager
from .._runtime.progress import progress_bar
from .._simulation.simulate import lockstep_size
from . import checkpoint as checkpoints
from .filtered import levels_for
from .identity import identify
from .loop import Loop
from .loss import check_match, matched, solver_settings
from .objective import Objective
from .optimizers import as_optimizer
from .parameters import Where, parameters_of
from .result import Refinement
from .shooting import is_noisy, plan_filtering, plan_shooting

# A list that overflows cannot be enlarged in a gradient, and a poor law may crowd the agents.
_ROOM = 2.0
# A default batch: enough windows to average over, and intervals for about a second's work.
_FEWEST_WINDOWS, _INTERVALS = 64, 512
# Little is lost to an interruption, and little time to writing.
_SECONDS_BETWEEN_SAVES = 5
# A smaller gain in held-out loss moves the kernels by under 1% of their error.
_LEAST_GAIN = 0.02
# Through the filter, a gain under this share of the signal is what chance gives.
_LEAST_SIGNAL = 0.2


@on_any_mesh
@in_double
def refine(
    system: Law,
    data: Trajectories,
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 50,
    window: int | str | None = "auto",
    batch_size: int | None = None,
    starts: str = "auto",
    method: str = "auto",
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
    precision: str = "double",
    seed: int = 0,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    devices: Devices = None,
) -> Refinement:
    """Lower `trajectory_loss` by differentiating through the simulation.

    ```python
    starts = np.random.default_rng(0).normal(size=(8, 3, 1))
    data = ips.simulate(ips.System([[lambda r: 2 * r]]), starts, [0, 0.5, 1])

    refined = ips.refine(ips.System([[ips.PowerLaw(1.0, 0.5)]]), data, steps=10)
    kernel = refined.system.kernels[0][0]
    assert np.allclose([kernel.coefficient, kernel.exponent], [2, 1], rtol=0.01)
    ```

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
        method: `"shooting"` simulates each window from its start. `"filter"` predicts each
            snapshot from the earlier ones, which suits noise of either kind. `"auto"` takes the
            filter for a stochastic system, and for noisy positions unless `starts`, `solver`,
            `adjoint` or `window` is given.
        frozen: Picks the parts not to train, as in `lambda s: s.kernels[0][1]`.
        positive: Picks more leaves to keep positive, in the same way.
        tie: The pairs (k, l) whose kernels share their parameters, or `True` for all.
        precondition: The optimiser works in coordinates in which the loss starts at 1
            with curvature about 1, whatever the units. `False` gives it the raw ones.
        holdout: The share of the runs (of the time, if runs are few) held out.
        patience: Stop after this many steps that gain under 2% in held-out loss; or, through
            the filter, no more than chance would.
        rtol: As in `simulate`; so are `solver`, `adjoint`, `max_steps` and `devices`.
        precision: `"mixed"` simulates and differentiates in float32, which most GPUs do far
            faster. The optimiser, on the host, stays in float64.
        seed: For the held-out runs and the batches.
        checkpoint: A file to which the state is saved, and from which it is resumed.
        progress: Whether to show a bar. The default is to do so on a terminal.

    Returns:
        The best law on the held-out windows, as `.system`, and the history of the loss.

    Raises:
        ValueError: If the system has nothing to train, does not match the data's types or box,
            or `checkpoint` was written by another call.
        TypeError: Under `jit`, `vmap` or `grad`. There, use `trajectory_loss`.
    """
    if not is_eager():
        raise TypeError("`refine` cannot run under jit, vmap or grad. Use `trajectory_loss`.")
    data = matched(system, data)
    names = getattr(system, "type_names", None)
    starting_units = units_of(system)
    system = as_system("system", system)
    check_match(system, data)
    optimizer = None if optimizer is None else as_optimizer(optimizer)
    if checks.positive("holdout", holdout, or_zero=True) >= 1:
        raise ValueError(f"`holdout` must be a share below 1, got {holdout!r}.")
    checks.whole_number("steps", steps, 0)
    checks.one_of("precision", precision, ("double", "mixed"))
    checks.whole_number("patience", patience)
    searching = system if system.cutoff is None else system.with_neighbours(data.xs, room=_ROOM)
    if is_stochastic(system):
        # D is not trained by gradient, but found anew for the refined law.
        searching = with_fields(searching, diffusion=None)
    parameters = parameters_of(searching, frozen, positive, tie)
    levels = None
    shoots = starts != "auto" or window != "auto" or solver is not None or adjoint is not None
    if _filters(method, system, data, shoots, checkpoint):
        plan = plan_filtering(system, data, window, holdout, seed)
        levels = levels_for(searching, plan.paths)
    else:
        plan = plan_shooting(system, data, window, starts, holdout, seed)
    size = (
        max(_FEWEST_WINDOWS, _INTERVALS // plan.window)
        if batch_size is None
        else checks.whole_number("batch_size", batch_size)
    )
    settings = solver_settings(
        system, data, plan.window, checks.positive("rtol", rtol), solver, adjoint, max_steps
    )
    objective = Objective(
        parameters,
        plan.paths,
        plan.window,
        settings,
        lockstep_size(geometry_for(searching, data.xs), min(size, len(plan.train))),
        make_mesh(devices),
        levels,
        single=precision == "mixed",
    )
    path = None if checkpoint is None else Path(checkpoint)
    options = (plan.window, size, seed, rtol, precondition, parameters.start)
    saved = None
    if path is not None:
        identity = identify((system, plan, options), objective, optimizer, steps)
        saved = checkpoints.read(path, identity) if path.exists() else None
    loop = Loop(objective, optimizer, plan, size, seed, precondition)
    state = loop.start()
    notes: list[str] = []
    if saved is not None:
        state, notes = saved.resumed(state)
        loop.suit(state.origin)
    least_gain = _LEAST_GAIN if levels is None else objective.signal(loop.held_out) * _LEAST_SIGNAL
    saved_at = time.monotonic()
    with progress_bar("Refining", steps, progress) as update:
        try:
            while not (reason := _reason_to_stop(state.history, steps, patience, least_gain)):
                state = loop.advance(state)
                update(len(state.history) - 1, f"held-out loss {state.history[:, 1].min():.3g}")
                if path is not None and time.monotonic() - saved_at > _SECONDS_BETWEEN_SAVES:
                    checkpoints.write(path, identity, state)
                    saved_at = time.monotonic()
        finally:
            if path is not None:
                checkpoints.write(path, identity, state)
    names = tuple(names) if names and are_named(names) else data.type_names
    result = loop.conclude(system, state, [reason, *notes], names)
    # A law that was matched to the motion gives accelerations, whatever its start gave.
    units = {key: unit for key, unit in data._units if key != ACCS_UNIT}
    if not result.best_step and starting_units:
        units = starting_units
    result = with_fields(result, _units=tuple(sorted(units.items())))
    if not is_stochastic(system):
        return result
    levels = levels_for(parameters.system(state.best), plan.paths)
    return with_fields(result, system=with_fields(result.system, diffusion=levels.diffusion))


def _filters(
    method: str,
    system: AbstractSystem,
    data: Trajectories,
    shoots: bool,
    checkpoint: PathLike | None,
) -> bool:
    checks.one_of("method", method, ("auto", "shooting", "filter"))
    if method == "shooting" and is_stochastic(system):
        raise ValueError("A stochastic system's paths cannot be matched by `method='shooting'`.")
    if method != "auto":
        return method == "filter"
    if is_stochastic(system):
        return True
    # Version 1 knew only shooting.
    return not shoots and not checkpoints.is_of_version_1(checkpoint) and is_noisy(data)


def _reason_to_stop(
    history: np.ndarray, steps: int, patience: int, least_gain: float
) -> str | None:
    held = history[:, 1]
    if len(held) > patience and held.min() >= (1 - least_gain) * held[:-patience].min():
        return f"Stopped after {patience} steps that gained little."
    return f"Stopped at the limit of {steps} steps." if len(held) > steps else None
