"""The page itself."""

import dataclasses
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..._discovery.scoring import Examples
from ..._discovery.tracks import kinds_in, usual_step
from ..._learning.estimates import KernelEstimate, wording_of
from ..._learning.findings import Findings
from ..._learning.result import Fit
from ..._model.trajectories import Trajectories
from ..._types.result import Labelling
from ..kernel_plots import plot_kernels
from ..markup import bullets, document, picture, table, tag, unit_in
from ..page import what_was_read
from ..types import types_section
from .examples import example_figure
from .finding import duration
from .free_run import distribution_figure, free_run
from .player import player

_CAPTIONS = {
    "distance": "The pull toward one neighbour, by its distance.",
    "alignment": "How fast an agent takes on a neighbour's velocity.",
    "approach": "How an agent reacts, along the line between them, to a neighbour that closes in.",
    "following": "How much more an agent aligns with a neighbour ahead, and less with one behind.",
    "view": "How the pull differs with the angle at which the neighbour is seen.",
    "propulsion": "How an agent speeds up or slows down, by its speed.",
    "wall": "The push from the boundary, and a further one for each unit of speed toward it. The "
    "boundary is drawn round where the agents went, and need not be a real wall.",
    "field": "A push that depends on the place alone: a flow, a goal or an obstacle.",
}


def term_figure(fit: Fit) -> Figure:
    """Those of neighbours first. A law with no function gets a figure that says so."""
    if not fit.estimates:
        figure = Figure((4, 0.6))
        figure.text(0.5, 0.5, "The law has no function to draw.", ha="center")
        return figure
    return plot_kernels(_with_only(fit, _in_order(fit)))


def _in_order(fit: Fit) -> list[KernelEstimate]:
    return sorted(fit.estimates, key=lambda estimate: wording_of(estimate).effect is None)


def _with_only(fit: Fit, estimates: list[KernelEstimate]) -> Fit:
    return dataclasses.replace(fit, estimates=tuple(estimates))


def _opening(lines: list[str]) -> str:
    verdict, *details = lines
    text = f"<p>{tag('strong', verdict)}</p>"
    text += bullets(details[:-1]) if details[:-1] else ""
    text += tag("p", details[-1]) if details else ""
    return f'<div class="verdict">{text}</div>'


def _number(value: float) -> str:
    return (
        "" if np.isnan(value) else f"{value:.3f}" if value > 0.01 or value < 0 else f"{value:.2g}"
    )


def _between(low: float, high: float) -> str:
    return "too few data" if np.isnan(low) else f"{low:.3f} to {high:.3f}"


def _comparison(fit: Fit, found: Findings) -> list[str]:
    held_out = [(name, _number(miss), "") for name, miss in found.held_out.items()]
    held_out[-1] = (*held_out[-1][:2], _between(*found.interval))
    adds = [(name, f"{gain:.3f}", _between(*ends)) for name, (gain, *ends) in found.adds.items()]
    candidates = [(name, _number(miss)) for name, miss in found.candidates.items()]
    return [
        tag("h2", "The models compared"),
        tag(
            "p",
            f"The miss is the mean distance between a forecast {duration(fit, found.horizon)} "
            "ahead and the truth, over that of constant velocity. 0 is perfect, and 1 is no better "
            "than going straight on. The first two tables are from a fifth of the recording that "
            "played no part in the choosing.",
        ),
        table(("Model", "Miss", "95% interval"), held_out),
        table(("Term, put in last", "Lowers the miss by", "95% interval"), adds) if adds else "",
        tag("p", f"Interaction: {fit.choices['interaction']}."),
        f"<details>{tag('summary', 'Every candidate, as scored in the choosing')}"
        f"{table(('Candidate', 'Miss'), candidates)}</details>",
    ]


def _terms(fit: Fit, found: Findings) -> list[str]:
    rate = ("velocities", "accelerations")[fit.system.order - 1]
    when = (
        f"averaged over {duration(fit, found.time_scale)}"
        if found.time_scale
        else "at each instant"
    )
    text = f"Forces are {rate}, {when}."
    if "neighbours" in fit.choices:
        text += f" An agent's neighbours are {fit.choices['neighbours']}."
    if fit.system.drift is not None:
        unit = unit_in("{length}/{time}" + "²" * (fit.system.order == 2), dict(fit._units))
        vectors = ("(" + ", ".join(f"{c:.3g}" for c in own) + ")" for own in fit.system.drift)
        text += f" The drift is {', '.join(vectors)}{unit}."
    if (diffusion := getattr(fit.system, "diffusion", None)) is not None:
        unit = unit_in("{length}²/{time}" + "³" * (fit.system.order == 2), dict(fit._units))
        text += f" The random part has D = {', '.join(f'{own:.3g}' for own in diffusion)}{unit}"
        text += f", for {', '.join(fit.type_names)}." if len(diffusion) > 1 else "."
    parts = [tag("h2", "The law, term by term"), tag("p", text)]
    for kind in dict.fromkeys(estimate.kind for estimate in _in_order(fit)):
        own = [estimate for estimate in fit.estimates if estimate.kind == kind]
        heading = tag("h3", kind.capitalize()) + tag("p", _CAPTIONS.get(kind, ""), "note")
        figure = picture(plot_kernels(_with_only(fit, own)), "The term, with its 95% band")
        parts.append(
            f'<section class="{"half" if len(own) == 1 else "whole"}">{heading}{figure}</section>'
        )
    return parts


def _forecasts(examples: Examples, data: Trajectories) -> list[str]:
    figure = example_figure(examples, usual_step(data), data.units)
    caption = (
        "Evenly spaced moments that the law had not seen, with the agents nearest the middle of "
        "each. Each forecast was given the grey past alone."
    )
    return [
        tag("h2", "Forecasts beside the truth"),
        picture(figure, "Held-out forecasts beside what happened"),
        tag("p", caption, "note"),
    ]


def _free(fit: Fit, data: Trajectories, seed: int) -> list[str]:
    if (run := free_run(fit, data, seed)) is None:
        return []
    caption = (
        f"Both start from one recorded moment, and go on for up to "
        f"{duration(fit, run.step * (run.recorded.shape[1] - 1))}. The paths will part; it is the "
        "character of the motion that should agree. Where it does not, the law is good for short "
        "forecasts and leaves something out. An agent is shown only while it was seen."
    )
    return [
        tag("h2", "The law left to itself"),
        tag("p", caption),
        player(run, kinds_in(data), data.type_names),
        picture(distribution_figure(run, kinds_in(data), data.units), "Recorded and simulated"),
        tag("p", "These are of the most numerous type." * (len(data.type_names) > 1), "note"),
    ]


def discovery_page(
    fit: Fit,
    examples: Examples | None,
    data: Trajectories,
    facts: dict[str, Any],
    title: str,
    seed: int,
    labelling: Labelling | None = None,
) -> str:
    """`facts` is the content of summary.json."""
    found = fit.findings
    assert found is not None
    body = [tag("h1", title), _opening(facts["finding"])]
    body += [bullets(fit.warnings, "warnings")] if fit.warnings else []
    body += [types_section(labelling, data)]
    if examples is not None:
        body += [*_comparison(fit, found), *_terms(fit, found)]
        body += [*_forecasts(examples, data), *_free(fit, data, seed)]
    body += [
        what_was_read(data, facts),
        tag("h2", "What was chosen"),
        bullets(f"{what}: {text}" for what, text in fit.choices.items() if what != "call"),
        tag("h2", "To reproduce"),
        tag("pre", facts["command"]),
    ]
    if facts["fixing_flags"]:
        body.append(tag("p", "To fix every choice, add these flags, or call this in Python:"))
        body += [tag("pre", facts["fixing_flags"]), tag("pre", found.call)]
    return document(title, [*body, tag("p", f"ipsjax {facts['version']}", "note")])
