"""The front door of discovery."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax

from .._learning.auto.motion import diagnose
from .._learning.result import Fit, FitWarning
from .._model.changing_box import box_changes
from .._model.geometry import Normalize
from .._model.terms.base import AbstractTerm
from .._model.trajectories import Trajectories, times_by_run
from .._runtime import checks
from .._runtime.batching import one_blas_thread
from .._runtime.modules import with_fields
from .._runtime.precision import is_traced, to_numpy
from .._runtime.progress import progress_bar
from .._types.find import labelled
from .._types.result import Labelling
from .bench import Trial
from .choosing import Problem, Tell, at_best_time_scale, choose, pieces_for
from .instant import find_instant_law
from .reach import with_reach_settled
from .scoring import Examples, scores_of
from .simplest import simplest_law
from .splitting import longest_horizon, split, split_somehow
from .tracks import tracks_of
from .verdict import concluded, fit_at_time_scale
from .wishes import Options, frames_in

# Snapshots on which the kind of motion is judged.
_JUDGED = 2048
_LEARNING = "Scoring it, and learning it again with the held-out data"


class Discovery(NamedTuple):
    fit: Fit
    examples: Examples | None
    labelling: Labelling | None = None
    """If the types were found."""


def discover(
    data: Trajectories,
    *,
    order: int | None = None,
    stochastic: bool | None = None,
    terms: Sequence[str | AbstractTerm] = (),
    others: bool = True,
    normalize: Normalize | None = None,
    cutoff: float | None = None,
    nearest: int | None = None,
    time_scale: float | None = None,
    horizon: float | None = None,
    find_types: bool = False,
    budget: float = 1,
    progress: bool | None = None,
) -> Fit:
    """Find the law that best forecasts a recording, and whether its agents interact.

    Candidates are compared by the mean distance between their forecasts and the truth, in
    stretches that they did not learn from. The simpler wins a tie. A fifth of the data plays
    no part in that, and gives the score in `fit.findings`. Whatever is `None` is chosen.

    ```python
    problem = ips.presets.opinion()
    data = ips.simulate(problem.system, problem.sample(jax.random.key(0), 32), problem.ts)
    law = ips.discover(data)
    assert law.interacts and law.system.order == 1 and law.system.diffusion is None
    ```

    Args:
        data: The recording. Agents may come and go, and the clock may be uneven.
        order: 1 for a law of velocities, 2 for one of accelerations.
        stochastic: Whether the motion has a random part, `system.diffusion`.
        terms: Terms that the law must have. These are tried by default, and go by name:
            `"propulsion"`, `"memory"`, `"drift"`, `"round wall"`, `"rectangular wall"`,
            `"field"`, `"distance"`, `"alignment"`, `"approach"`, `"following"` and `"view"`.
            Any other is given as an object, such as `Wall(boundary=tank)`.
        others: Whether terms beside `terms` are tried.
        normalize: As in `fit`. Giving this, `cutoff` or `nearest` fixes the neighbour rule. Its
            default is then a sum, or with `nearest` a mean.
        cutoff: Agents this far apart do not interact.
        nearest: Each agent feels only so many of its nearest neighbours.
        time_scale: The time over which forces are averaged, at most the horizon. With 0 the
            law holds at each instant, and is learned by `fit`.
        horizon: How far ahead forecasts are scored, in the unit of `data.ts`.
        find_types: Sort the agents into types first, as `find_types` does, in place of any that
            `data` has. They are then `system.types`, which is `None` if there is one.
        budget: As in `fit`. If the data would take more, the law is chosen on a sample of them,
            and learned from as many as this allows.
        progress: Whether to show progress. By default it is shown on a terminal.

    Returns:
        A `Fit`, with `interacts` and `findings`. If the agents are not shown to interact, its
        `system.kernels` are `None`. With too few data to choose on, it is the simplest law,
        and comes with a `FitWarning`.

    Raises:
        ValueError: If a choice that is fixed does not suit the data.
    """
    options = Options(
        order,
        stochastic,
        terms,
        others,
        normalize,
        cutoff,
        nearest,
        time_scale,
        horizon,
        find_types,
        budget,
    )
    with progress_bar("Discovering", show=progress) as update:
        fit = discovery(data, options, lambda stage: update(0, stage)).fit
    for text in fit.warnings:
        warnings.warn(text, FitWarning, stacklevel=2)
    return fit


def discovery(data: Trajectories, options: Options, tell: Tell) -> Discovery:
    checks.instance("data", data, Trajectories, "Trajectories, such as `read` returns")
    if is_traced(data):
        raise TypeError(
            "`discover` needs concrete arrays. Under a transform, see `normal_equations`."
        )
    if box_changes(data.attributes):
        raise ValueError(
            "`discover` cannot forecast in a box that changes. `fit` (`ipsjax fit`) learns in one."
        )
    # Its many small solves are slower on several threads than on one.
    with one_blas_thread(), jax.enable_x64(True):
        if not options.find_types:
            return _discovery(to_numpy(data), options, tell)
        tell("Finding the types")
        found, _ = labelled(data, options.question())
        fit, examples, _ = _discovery(to_numpy(found.on(data)), options, tell)
    return Discovery(_with_types_in_call(found.noted_in(fit)), examples, found)


def _with_types_in_call(fit: Fit) -> Fit:
    """The types are one more choice that the call must fix."""
    assert fit.findings is not None
    call = fit.findings.call.replace("(data", "(data.replace(types=law.system.types)", 1)
    choices = {what: call if what == "call" else text for what, text in fit.choices.items()}
    return with_fields(fit, findings=with_fields(fit.findings, call=call), choices=choices)


def _discovery(data: Trajectories, options: Options, tell: Tell) -> Discovery:
    tracks = tracks_of(data)
    types = len(data.type_names)
    divided = split_somehow(tracks, options.budget)
    if divided is not None and options.horizon is not None:
        longest = longest_horizon(tracks)
        frames = frames_in("horizon", options.horizon, tracks.step, longest)
        divided = split(tracks, frames, options.budget)
    if divided is None:
        return Discovery(simplest_law(data, tracks, options), None)
    horizon = divided.horizon
    if options.time_scale:
        frames_in("time_scale", options.time_scale, tracks.step, horizon)
    problem = with_reach_settled(Problem(data, tracks, divided, options))
    judged = slice(max(1, _JUDGED // data.xs.shape[1])), slice(_JUDGED)
    motion = diagnose(Trajectories(times_by_run(data)[judged], data.xs[judged], box=data.box))

    chosen = choose(problem, tell)
    if (instant := find_instant_law(problem, chosen, motion, tell)) is not None:
        family = instant.family
        cache = chosen.found[family.order].alone.cache
        trial = Trial.empty(cache, horizon).settled(
            cache.piece(n, family.rule) for n in family.names
        )
        tell(_LEARNING)
        scores = scores_of(trial, instant.attempt, types)
        fit = to_numpy(family.fitted(data, options.budget))
        test = instant.test
    else:
        tell("Choosing the time scale")
        cache = chosen.found[chosen.order].alone.cache
        trial = at_best_time_scale(problem, cache, pieces_for(chosen, options))
        tell(_LEARNING)
        scores = scores_of(trial, None, types)
        fit = fit_at_time_scale(problem, trial, scores, motion)
        test = chosen.test
    return Discovery(concluded(fit, problem, chosen, test, scores, trial), scores.examples)
