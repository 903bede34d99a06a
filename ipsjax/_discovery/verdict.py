"""A chosen law as a `Fit`, with its choices and doubts in words."""

import dataclasses

import numpy as np

from .._learning.auto.assessment import VAGUE
from .._learning.auto.motion import Motion
from .._learning.budget import usage
from .._learning.distances import DistanceDistribution
from .._learning.findings import Findings, Response
from .._learning.result import Fit
from .._model.boxes import Box
from .._model.systems import AbstractSystem, acting_terms, is_stochastic
from .._recording.steps import lengths
from .._runtime.modules import with_fields
from .bench import Trial
from .choosing import ORDERS, STILL, Chosen, Problem
from .crowd import AgentStates, Rule, has_neighbours, links_of, rule_in
from .interaction import Test
from .law import diffusion_of, law_of
from .menu import NAMES
from .scoring import NEIGHBOURS, Scores
from .search import rule_of
from .splitting import FOLDS, TEST, Split

# A law is deterministic if its errors grow by under this share of the baseline's miss.
_FELT = 0.1
# Bins of the distribution of distances, and the most pairs that it is taken from.
_BINS = 512
_PAIRS = 1_000_000
# Under a local rule, so many agents give about as many pairs.
_RECEIVERS = 50_000
# A law that leaves more of constant velocity's miss than this has found little.
_LITTLE = 0.98


def fit_at_time_scale(problem: Problem, trial: Trial, scores: Scores, motion: Motion) -> Fit:
    """Learned again, from every fold."""
    cache = trial.cache
    names = problem.data.type_names
    whole = Trial.empty(cache, trial.frames, FOLDS).settled(trial.pieces)
    system, estimates, response, unknowns = law_of(whole, len(names))
    stochastic = problem.options.stochastic
    if _is_random(response, whole) if stochastic is None else stochastic:
        system = with_fields(system, diffusion=diffusion_of(response, system.order, trial.frames))
    rule = rule_of(trial) or problem.rules(cache)[0]
    distances = distances_among(cache.agents, rule, problem.tracks.box, len(names))
    choices = {term.name: term.describe() for term in acting_terms(system) if term.describe()}
    choices |= _rows_used("data", problem.split)
    fit = Fit(
        system,
        names,
        estimates,
        distances,
        scores.r2,
        np.full(len(names), np.nan),
        motion.noise,
        unknowns,
        None,
        choices,
        (),
        problem.data._units,
    )
    return dataclasses.replace(fit, _response=response)


def _rows_used(topic: str, split: Split) -> dict[str, str]:
    return usage(topic, len(split.rows), split.available, "sightings")


def _is_random(response: Response, trial: Trial) -> bool:
    scenes = trial.cache.scenes
    variance = np.einsum("kii->ki", response.covariance)
    growth = variance[:, -1] - variance[:, 0] * (variance.shape[1] > 1)
    spread = np.sqrt(growth.clip(0) * scenes.past.shape[-1])[scenes.kind].mean()
    travelled = lengths(scenes.future[:, -1] - scenes.past[:, -1]).mean()
    baseline = lengths(trial.cache.target(variance.shape[1])).mean()
    # Agents that go exactly straight have a baseline, and errors, of nothing but rounding.
    return bool(spread > _FELT * max(baseline, 1e-6 * travelled))


def distances_among(agents: AgentStates, rule: Rule, box: Box, types: int) -> DistanceDistribution:
    every = int(np.sum(np.bincount(agents.scene) ** 2) // _PAIRS + 1)
    if rule.is_local:
        every = min(every, len(agents.x) // _RECEIVERS + 1)
    some = agents.only(np.arange(0, len(agents.x), every))
    links = links_of(some, agents, rule, box)
    edges = np.linspace(0, links.distance.max(initial=0) or 1, _BINS + 1)
    counts = np.zeros((types, types, _BINS))
    (low, high) = np.full((2, types, types), np.nan)
    pair = some.kind[links.receiver] * types + agents.kind[links.sender]
    for number in np.unique(pair):
        own = links.distance[pair == number]
        where = divmod(number, types)
        counts[where] = np.histogram(own, edges)[0]
        low[where] = own.min()
        high[where] = own.max()
    return DistanceDistribution(edges, counts, low, high)


def concluded(
    fit: Fit, problem: Problem, chosen: Chosen, test: Test, scores: Scores, trial: Trial
) -> Fit:
    """`fit` with all that was found on the way to it."""
    system = fit.system
    step = problem.tracks.step
    names = trial.names
    scale = 0.0 if fit._response is None else trial.frames * step
    horizon = problem.split.horizon * step
    findings = Findings(
        step,
        horizon,
        scale,
        names,
        scores.miss.value,
        scores.miss.interval(),
        scores.held_out,
        {name: float(miss) for name, miss in chosen.candidates.items()},
        scores.adds,
        test.p_value,
        call_for(system, names, scale, horizon, problem.options.budget),
    )
    kind = "stochastic" if is_stochastic(system) else "deterministic"
    held = sum(stretch.fold == TEST for stretch in problem.split.stretches)
    choices = {
        "law": f"{ORDERS[system.order]}, {kind}",
        "terms": ", ".join(names) or "none",
        **({"neighbours": rule_in(system).describe()} if has_neighbours(system) else {}),
        "time scale": f"{scale:.3g}, or {trial.frames} × the step" if scale else "each instant",
        "interaction": _interaction(test),
        "held out": f"{held} of {len(problem.split.stretches)} stretches, from the choosing",
        **({} if scale else _rows_used("data for the choosing", problem.split)),
    }
    return dataclasses.replace(
        fit,
        choices=choices | fit.choices | {"call": findings.call},
        warnings=(*fit.warnings, *_doubts(fit, findings, test)),
        interacts=test.passed,
        findings=findings,
    )


def fixed_choices(
    system: AbstractSystem, time_scale: float, horizon: float, budget: float
) -> dict[str, float | str]:
    """The arguments, beside `terms`, that fix every choice."""
    rule = rule_in(system)._asdict() if has_neighbours(system) else {}
    times = {"time_scale": float(f"{time_scale:.6g}"), "horizon": float(f"{horizon:.6g}")}
    fixed = {"order": system.order, "stochastic": is_stochastic(system), "others": False}
    arguments = fixed | rule | times | ({} if budget == 1 else {"budget": budget})
    return {name: value for name, value in arguments.items() if value is not None}


def call_for(
    system: AbstractSystem, names: tuple[str, ...], time_scale: float, horizon: float, budget: float
) -> str:
    """A term that the user passed is written as its name, with no quotes."""
    terms = ", ".join(repr(name) if name in NAMES else name.replace(" ", "_") for name in names)
    fixed = fixed_choices(system, time_scale, horizon, budget).items()
    return f"ips.discover(data, terms=[{terms}], {', '.join(f'{k}={v!r}' for k, v in fixed)})"


def _interaction(test: Test) -> str:
    if test.passed:
        return f"shown (p {'< 0.0001' if test.p_value < 1e-4 else f'= {test.p_value:.2g}'})"
    unbeaten = test.null_model
    return f"not shown: real neighbours did not clearly beat {unbeaten} (p = {test.p_value:.2g})"


def _doubts(fit: Fit, findings: Findings, test: Test) -> list[str]:
    doubts = [
        f"Too little was seen of type '{name}' to validate its law. If it was never seen, it is "
        "given no forces and no random motion."
        for name, r2 in zip(fit.type_names, fit.r2, strict=True)
        if np.isnan(r2) and not np.isnan(fit.r2).all()
    ]
    # Against standing still a diffusing agent's law gains little, and should only not lose.
    if findings.terms and findings.miss > min(_LITTLE, findings.held_out[STILL] / _LITTLE):
        doubts.append(
            "In held-out data the law forecasts little better than constant velocity, or worse "
            "than standing still. Do not read much into its terms."
        )
    if has_neighbours(fit.system) and not test.passed:
        doubts.append(
            "The neighbours' terms are there only because of a choice that was fixed. The agents "
            "were not shown to interact, so those terms may stand in for a flow, a wall or a goal."
        )
    pulls = [e for e in fit.estimates if e.kind == "distance" and e.uncertainty <= VAGUE]
    if test.passed and fit.system.order == 2 and not pulls and NEIGHBOURS in findings.adds:
        doubts.append(
            "Neighbours move alike, but no attraction or repulsion stands out. A flow that changes "
            "in both place and time would look the same."
        )
    return doubts
