"""Dealing a sweep's trials into batches of one shape, and running a batch."""

import functools
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from ..._runtime.batching import batched_map, ceil_div, even_size, in_threads, pad, take
from ..._runtime.devices import mesh_size, sharded
from ..._runtime.plans import CPU, Plan, current_plan, using_plan
from ..._runtime.precision import AnyArray
from ..._runtime.transfers import to_host
from .experiment import Experiment, Observed
from .grid import TopLevel
from .measures import MEASURES, measure

# Scratch numbers for each coordinate of the data: the solver's copies, the stencils' weights
# and the three sets of paths that are compared.
_COPIES = 64
# Copies of the normal matrix, for each fold and one more: its table of blocks is 16 of them.
_MATRICES = 24
# Bytes that one pair takes in a step of assembly, as in `planning`.
_BYTES_PER_PAIR = 512
# A trial that cannot be traced takes seconds, and a job that is killed loses its batch.
_MOST_IN_TURN = 8

Cell = dict[str, np.ndarray]


class Batch(NamedTuple):
    trials: Int[np.ndarray, "n 2"]
    """Each one's point, and its number there."""
    size: int
    """That of the compiled program, to which the last batch of a shape is padded."""


class Outcome(NamedTuple):
    simulated: Bool[Array, " *n"]
    observed: Observed | None
    """If the law is yet to be learned."""
    errors: dict[str, Float[Array, " *n"]] | None


def plan_batches(experiments: Sequence[Experiment], top: TopLevel) -> list[Batch]:
    """They follow from the config alone, so that every shard finds the same."""
    by_shape: dict[Hashable, list[int]] = {}
    for point, experiment in enumerate(experiments):
        by_shape.setdefault(_shape(experiment), []).append(point)
    batches = []
    for points in by_shape.values():
        trials = np.stack(np.meshgrid(points, np.arange(top.trials), indexing="ij"), -1).reshape(
            -1, 2
        )
        size = even_size(len(trials), _most_trials(experiments[points[0]], top))
        batches += [Batch(trials[n : n + size], size) for n in range(0, len(trials), size)]
    return batches


def _shape(experiment: Experiment) -> Hashable:
    leaves, structure = jax.tree.flatten(experiment)
    return structure, tuple((a.shape, a.dtype) if eqx.is_array(a) else a for a in leaves)


def _most_trials(experiment: Experiment, top: TopLevel) -> int:
    fitting = int(top.memory * 1e9 // (_data_bytes(experiment) + _BYTES_PER_PAIR * CPU.pairs))
    usual = fitting if experiment.estimator.is_pure else min(top.trials, _MOST_IN_TURN)
    return min(fitting, top.batch_size or usual)


def _data_bytes(experiment: Experiment) -> int:
    """Of one trial, but for its steps over pairs."""
    runs = experiment.data.runs + experiment.data.test_runs
    agents = sum(one.count for one in experiment.starts)
    coordinates = runs * len(experiment.ts) * agents * experiment.dimension
    estimator = experiment.estimator
    folds = estimator.options.value.get("folds", 0)
    assert isinstance(folds, int)
    return 8 * (_COPIES * coordinates + _MATRICES * (folds + 1) * estimator.columns**2)


def run_batches(
    batches: Sequence[Batch], experiments: Sequence[Experiment], top: TopLevel, mesh: Mesh | None
) -> Iterator[Cell]:
    def start(batch: Batch) -> Outcome:
        plan = plan_for(batch, experiments, top)
        return to_host(program(*arguments(batch, experiments, top, mesh), mesh, plan))

    outcomes = in_threads(start, batches, threads=None if mesh is None else 1)
    for batch, outcome in zip(batches, outcomes, strict=True):
        rows = [
            _concluded(experiments[point], take(outcome, n))
            for n, point in enumerate(batch.trials[:, 0])
        ]
        names = [name for name in MEASURES if any(name in errors for errors, _ in rows)]
        cell = {name: np.array([errors.get(name, np.nan) for errors, _ in rows]) for name in names}
        yield cell | {"trials": batch.trials, "note": np.array([note for _, note in rows])}


def plan_for(batch: Batch, experiments: Sequence[Experiment], top: TopLevel) -> Plan:
    """With the steps over pairs cut down to one trial's share of the memory."""
    spare = top.memory * 1e9 / batch.size - _data_bytes(experiments[batch.trials[0, 0]])
    plan = current_plan()
    return plan._replace(pairs=int(np.clip(spare / _BYTES_PER_PAIR, CPU.pairs, plan.pairs)))


def arguments(
    batch: Batch, experiments: Sequence[Experiment], top: TopLevel, mesh: Mesh | None
) -> tuple[Experiment, Int[np.ndarray, " n"], Int[np.ndarray, ""]]:
    """Of `program`: the experiments, stacked; the trials' numbers; and the seed."""
    trials = pad(batch.trials, mesh_size(mesh) * ceil_div(batch.size, mesh_size(mesh)))
    chosen = [experiments[point] for point in trials[:, 0]]
    stacked = jax.tree.map(lambda *a: np.stack(a) if eqx.is_array(a[0]) else a[0], *chosen)
    return stacked, trials[:, 1], np.asarray(top.seed)


@eqx.filter_jit
def program(
    experiments: Experiment,
    trials: Int[AnyArray, " n"],
    seed: Int[AnyArray, ""],
    mesh: Mesh | None,
    plan: Plan,
) -> Outcome:
    """Whole trials if the estimator can be traced, and else their data."""
    arrays, rest = eqx.partition(experiments, eqx.is_array)

    def one(seed: Array, own: tuple[Experiment, Array]) -> Outcome:
        experiment = eqx.combine(own[0], rest)
        # A trial's key is the same at every point, so that points differ by less chance.
        observed = experiment.observe(jax.random.fold_in(jax.random.key(seed), own[1]))
        simulated = jnp.isfinite(observed.train.xs).all() & jnp.isfinite(observed.test.xs).all()
        if not experiment.estimator.is_pure:
            return Outcome(simulated, observed, None)
        estimate = experiment.estimator(observed.train).system
        return Outcome(simulated, None, measure(experiment, estimate, observed.test))

    def every(seed: Array, own: tuple[Experiment, Array]) -> Outcome:
        # One trial's steps fill a CPU's cache, and a `vmap` would widen each by its own length.
        size = 1 if plan.on_host else len(own[1])
        return batched_map(functools.partial(one, seed), own, size)

    with using_plan(plan):
        return sharded(every, seed, (arrays, trials), mesh)


def _concluded(experiment: Experiment, outcome: Outcome) -> tuple[dict[str, float], str]:
    """One trial's errors, and what went wrong in it."""
    if not outcome.simulated:
        return {}, "The true system could not be simulated. See `max_steps`, and the kernels."
    errors = outcome.errors
    notes: list[str] = []
    if errors is None:
        assert outcome.observed is not None
        try:
            estimate, warnings = experiment.estimator(outcome.observed.train)
        except (ValueError, np.linalg.LinAlgError) as error:
            return {}, f"The law could not be learned. {error}"
        notes += warnings
        errors = to_host(measure(experiment, estimate, outcome.observed.test))
    for name in MEASURES:
        if np.isnan(errors.get(name, 0)):
            lost = name == "trajectory_error"
            reason = (
                "a prediction could not be simulated"
                if lost
                else "the truth is 0, or the estimate is not finite"
            )
            notes.append(f"There is no {name}: {reason}.")
    return {name: float(value) for name, value in errors.items()}, " ".join(notes)
