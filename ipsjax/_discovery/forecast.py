"""Forecasts from a noisy past."""

import warnings

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from .._learning.findings import Response
from .._learning.result import Fit, FitWarning
from .._model.boxes import minimum_image
from .._model.naming import are_named, with_types_named
from .._model.systems import AbstractSystem, as_system, attributes_read, geometry_for, is_stochastic
from .._model.trajectories import Trajectories, times_by_run
from .._refinement.result import Refinement
from .._runtime import checks
from .._runtime.precision import in_double, is_traced
from .._simulation.simulate import simulate
from .hops import rolled
from .scenes import scenes_from
from .state import Past, last_state
from .tracks import kinds_in, resampled, seen_in, unwrapped, usual_step

Times = Float[np.ndarray, "M n"]
Paths = Float[np.ndarray, "M n N d"]

# The filter reads so many of the last snapshots. Older ones change a state little.
_REMEMBERED = 48
# A sample takes so many solver steps to each step of the recording.
_SUBSTEPS = 4
# The tolerance where forces jump, as at a cut-off. A tight one would creep over every jump.
_ROUGHLY = 1e-4
# Pairs of agents that are held at once.
_PAIRS = 1_000_000
# More frames than this are surely times on another clock.
_MOST_FRAMES = 100_000


def forecast(
    model: Fit | Refinement | AbstractSystem,
    past: Trajectories,
    ts: ArrayLike,
    *,
    key: PRNGKeyArray | None = None,
    samples: int = 1,
) -> Trajectories:
    """Where the agents will be at the times `ts`, given where they have been.

    The present state is estimated from the whole of `past`, which may be noisy and have gaps.
    The law then rolls it forward. To trace or differentiate a prediction, use `simulate`.

    ```python
    problem = ips.presets.opinion()
    data = ips.simulate(problem.system, problem.sample(jax.random.key(0), 32), problem.ts)
    past = data.replace(ts=data.ts[:10], xs=data.xs[:, :10], vs=None)
    ahead = ips.forecast(ips.fit(data), past, data.ts[10:])
    assert abs(ahead.xs - data.xs[:, 10:]).max() < 1e-3
    ```

    Args:
        model: What `discover`, `fit` or `refine` returned, or a system.
        past: Each run is the recent history of one scene, NaN where an agent was not seen.
            It may hold other numbers of agents than the law was learned from. Types are
            matched by name.
        ts: Times from the last snapshot on, on the clock of `past`: of shape (n,), or (M, n)
            to give each scene its own.
        key: Draws a sample of a stochastic law, in place of the best single guess.
        samples: How many to draw for each scene. Those of one scene are consecutive runs.

    Returns:
        Trajectories of shape (M · samples, n, N, d). An agent is finite if it was seen in the
        last snapshot, and NaN if not. Positions in a periodic box are not wrapped.

    Raises:
        ValueError: If `ts` lie before the last snapshot, or `past` differs from the law in its
            types or its units.
    """
    system = as_system("model", model)
    checks.instance("past", past, Trajectories, "Trajectories")
    if is_traced(system, past, ts):
        raise TypeError("`forecast` needs concrete arrays. Under a transform, use `simulate`.")
    if checks.whole_number("samples", samples) > 1 and key is None:
        raise ValueError("`samples` needs a `key`, such as `jax.random.key(0)`; got none.")
    _check_space(system, dict(getattr(model, "_units", ())), past)
    if key is not None and not isinstance(key, jax.Array | np.ndarray):
        raise TypeError(f"`key` must be a key such as `jax.random.key(0)`, got {key!r:.60}.")
    system, scenes = _matched(system, getattr(model, "type_names", None), past)
    asked = np.asarray(checks.float_array("ts", ts))
    asked = asked[None] if asked.ndim == 0 else asked
    times = _checked_times(asked, past).repeat(samples, 0)
    scenes = scenes[np.arange(len(past.xs)).repeat(samples)]
    key = key if is_stochastic(system) else None
    if (response := getattr(model, "_response", None)) is not None:
        xs = in_double(_by_hops)(system, response, scenes, times, key)
    else:
        xs = in_double(_by_solver)(system, getattr(model, "noise", 0.0), scenes, times, key)
    ts = asked if asked.ndim == 1 else times
    return past.replace(ts=ts, xs=xs, vs=None, accs=None, attributes=None)


def _check_space(system: AbstractSystem, units: dict[str, str], past: Trajectories) -> None:
    for quantity, unit in past.units.items():
        if units.get(quantity, unit) != unit:
            raise ValueError(
                f"`past` must be in the law's unit of {quantity}, {units[quantity]}; got {unit}."
            )
    if past.box is not None and system.box is None:
        raise ValueError(
            "`past` is in a periodic box, and the law is for open space. Give the law its `box`."
        )


def _matched(
    system: AbstractSystem, names: tuple[str, ...] | None, past: Trajectories
) -> tuple[AbstractSystem, Trajectories]:
    """The law on the scenes' agents, and the scenes with the law's types."""
    count = len(system.kernels)
    agents = past.xs.shape[2]
    past = with_types_named(past, names)
    if count == 1:
        system = system.with_types(None)
        past = past.replace(types=None)
    elif past.types is None and are_named(past.type_names) and past.type_names[0] in (names or ()):
        kinds = np.full(agents, list(names or ()).index(past.type_names[0]))
        past = past.replace(types=kinds, type_names=names)
    elif past.types is None and len(system._types or ()) == agents:
        past = past.replace(types=system.types)
    elif past.types is None or past.types.max() >= count:
        raise ValueError(
            f"`past` must have the law's types, {list(names or range(count))}; got "
            f"{'none' if past.types is None else list(past.type_names)}."
        )
    system = system if count == 1 else system.with_types(past.types)
    geometry_for(system, past.xs, "past")
    return system, past


def _last_snapshots(past: Trajectories) -> tuple[np.ndarray, Float[np.ndarray, " M"]]:
    """The number of each run's last snapshot, and its time."""
    clocks = np.asarray(times_by_run(past), float)
    last = np.maximum(np.isfinite(clocks).sum(1) - 1, 0)
    return last, clocks[np.arange(len(last)), last]


def _checked_times(ts: np.ndarray, past: Trajectories) -> Times:
    runs = len(past.xs)
    if ts.shape[:-1] not in ((), (runs,)) or not ts.size or np.isnan(ts).any():
        raise ValueError(
            f"`ts` must hold times, in shape (n,) or ({runs}, n); got shape {ts.shape}"
            f"{' with NaN' * bool(np.isnan(ts).any())}."
        )
    checks.increasing_times(ts)
    times = np.broadcast_to(ts.astype(float), (runs, ts.shape[-1]))
    now = _last_snapshots(past)[1]
    # The two may have been rounded differently.
    rounding = 8 * max(np.finfo(ts.dtype).eps, np.finfo(past.ts.dtype).eps)
    if (early := np.flatnonzero(times[:, 0] < now - rounding * np.abs(now))).size:
        raise ValueError(
            f"`ts` must be on the clock of `past`, from its last snapshot on. Run {early[0]} "
            f"ends at {now[early[0]]:.12g}, and `ts` start at {times[early[0], 0]:.12g}."
        )
    return times


def _by_hops(
    system: AbstractSystem,
    response: Response,
    past: Trajectories,
    times: Times,
    key: PRNGKeyArray | None,
) -> Paths:
    step = response.step
    back = response.gains.shape[2]
    last, now = _last_snapshots(past)
    frames = np.nan_to_num((times - now[:, None]) / step).clip(0)
    if frames.max() > _MOST_FRAMES:
        raise ValueError(
            f"`ts` reach {frames.max():,.0f} frames ahead, at the law's step of {step:g}; the most "
            f"is {_MOST_FRAMES:,}. They must be in the units that the law was learned in."
        )
    rng = None if key is None else np.random.default_rng(np.asarray(jax.random.bits(key, (4,))))
    found = np.full((*times.shape, *past.xs.shape[2:]), np.nan)
    clocks = np.asarray(times_by_run(past), float)
    xs = np.asarray(past.xs, float)
    present = seen_in(xs[np.arange(len(xs)), last]).sum(1)
    live = np.flatnonzero(present)
    batches = np.cumsum(present[live] ** 2) // _PAIRS
    for runs in (live[batches == batch] for batch in np.unique(batches)):
        windows = []
        for run in runs:
            own = slice(last[run] + 1)
            wanted = now[run] + step * np.arange(-back, 1)
            paths = unwrapped(xs[run, own], system.box)
            windows.append(resampled(clocks[run, own], paths, wanted, step, np.inf))
            window = windows[-1]
            window[-1] = paths[-1]
            if past.vs is not None:
                # An agent with no past may still have a velocity.
                lone = ~seen_in(window[:-1]).any(0)
                window[-2, lone] = (paths[-1] - step * np.asarray(past.vs[run, last[run]]))[lone]
        scenes = scenes_from(windows, kinds_in(past), back, response.fastest)
        # Rounding must not cost a further hop.
        ahead = max(1, int(np.ceil(frames[runs].max() - 1e-6)))
        paths = rolled(system, response, scenes, ahead, rng)
        at = frames[runs[scenes.scene]][..., None]
        before = np.minimum(at.astype(int), ahead - 1)
        ends = [np.take_along_axis(paths, before + n, 1) for n in (0, 1)]
        found[runs[scenes.scene], :, scenes.agent] = ends[0] + (at - before) * (ends[1] - ends[0])
    return found


def _recent(system: AbstractSystem, past: Trajectories) -> Past:
    last = _last_snapshots(past)[0]
    runs = np.arange(len(past.xs))
    wanted = last[:, None] + np.arange(-min(last.max(), _REMEMBERED - 1), 1)
    kept = runs[:, None], wanted.clip(0)
    xs = np.where((wanted >= 0)[..., None, None], np.asarray(past.xs, float)[kept], np.nan)
    attributes = {
        name: np.asarray(values, float)[runs, np.minimum(last, values.shape[1] - 1)]
        for name, values in attributes_read(system, past.attributes, past.xs).items()
    }
    return Past(np.nan_to_num(np.asarray(times_by_run(past), float)[kept]), xs, attributes)


def _by_solver(
    system: AbstractSystem, noise: float, past: Trajectories, times: Times, key: PRNGKeyArray | None
) -> Paths:
    recent = _recent(system, past)
    step = usual_step(past)
    seen = seen_in(recent.xs[:, -1])
    found = np.full((*times.shape, *past.xs.shape[2:]), np.nan)
    if not (live := np.flatnonzero(seen.any(1))).size:
        return found
    state = last_state(system, noise, recent, 1.0 if np.isnan(step) else step)
    # The filter's position may be another image of the one that was seen.
    if system.box is not None:
        offset = np.nan_to_num(recent.xs[:, -1] - state[:, 0])
        state[:, 0] += offset - minimum_image(offset, system.box, -1)
    if system.order == 2 and past.vs is not None:
        given = np.asarray(past.vs)[np.arange(len(state)), _last_snapshots(past)[0]]
        state[:, 1] = np.where(np.isnan(given), state[:, 1], given)
    if key is None and is_stochastic(system):
        system = eqx.tree_at(lambda s: s.diffusion, system, None)
    jumps = (system.box, system.cutoff, system._nearest) != (None, None, None)
    now = np.minimum(recent.ts[:, -1], np.nextafter(times[:, 0], -np.inf))
    paths = simulate(
        system,
        state[live, 0],
        np.c_[now, times][live],
        v0=state[live, 1] if system.order == 2 else None,
        key=key,
        attributes={name: values[live, None] for name, values in recent.attributes.items()},
        dt0=None if key is None or np.isnan(step) else step / _SUBSTEPS,
        rtol=_ROUGHLY if key is None and jumps else None,
        max_steps=2**16,
        throw=False,
    )
    found[live] = np.asarray(paths.xs)[:, 1:]
    if (failed := (~seen_in(found) & seen[:, None]).any((1, 2))).any():
        warnings.warn(
            f"The law could not be solved in {failed.sum()} of the {len(failed)} scenes, the first "
            f"being run {failed.argmax()}. There, the agents keep the velocity that they had, or "
            "at first order their place. `simulate` says why it fails.",
            FitWarning,
            stacklevel=4,
        )
        velocity = state[:, 1:].sum(1, keepdims=True)
        found[failed] = (state[:, :1] + (times - now[:, None])[..., None, None] * velocity)[failed]
    return np.where(seen[:, None, :, None], found, np.nan)
