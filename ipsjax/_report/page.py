"""The self-contained HTML report."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._diagnostics.prediction import sketch
from .._learning.auto.assessment import LITTLE, VAGUE
from .._learning.estimates import KernelEstimate, wording_of
from .._learning.result import Fit, extent, uncertain_by
from .._model.systems import is_stochastic
from .._model.trajectories import Trajectories, times_by_run
from .._types.result import Labelling
from .markup import bullets, document, image, picture, table, tag, unit_in
from .plots import panels, plot_trajectories, share_view
from .types import types_section

# The prediction starts in the fullest of the first runs, and lasts so many snapshots.
_RUNS_SEARCHED, _PREDICTED = 64, 50
# The share that counts as most: of the agents, or of the motion.
_MOST = 0.9


def _number(value: Any, error: float | None = None) -> str:
    if value is None or np.isnan(value).any():
        return ""
    text = ", ".join(f"{v:.3g}" for v in np.ravel(value))
    return text if error is None else f"{text} ± {error:.2g}"


def _seen(estimate: KernelEstimate, units: Mapping[str, str]) -> str:
    shared, *others = {unit for _, unit in wording_of(estimate).variables} or {""}
    return extent(estimate).split(" ", 1)[1] + ("" if others else unit_in(shared, units))


def verdict(fit: Fit) -> str:
    if np.isnan(fit.r2).all():
        return "This fit was not validated, so nothing can be said of how far to trust it."
    shares = {name: r2 for name, r2 in zip(fit.type_names, fit.r2, strict=True) if not np.isnan(r2)}
    words = {name: f"{max(0, np.floor(1000 * r2) / 10):g}%" for name, r2 in shares.items()}
    amounts = ", ".join(f"{words[name]} for {name}" for name in shares)
    amounts = amounts if len(fit.type_names) > 1 else next(iter(words.values()))
    text = f"Of the motion in data held out from the fit, the learned law predicts {amounts}. "
    clear = [e for e in fit.estimates if e.uncertainty <= VAGUE]
    if not clear and fit.system.order == 1 and fit.failed_checks:
        return text + (
            "This kind of law does not suit them, which is not to say that they do not interact. "
            "Try --order 2, or let `ipsjax discover` choose."
        )
    if not clear:
        return text + "No interaction stands out from zero: do not read a law into these kernels."
    if fit.failed_checks:
        return text + (
            "But what it leaves over has a pattern, so a force is missing from the law, and the "
            "kernels may be wrong even where their bands are narrow."
        )
    if is_stochastic(fit.system):
        return (
            text + "The rest is taken for thermal noise. Trust a kernel where its band is narrow."
        )
    if max(shares.values()) < LITTLE:
        return (
            text + "That is too little to rely on: any interaction is a small part of the motion."
        )
    if min(shares.values()) > _MOST and fit.warnings:
        return text + "The law describes these data well, but heed the warnings."
    if min(shares.values()) > _MOST:
        return text + "The law describes these data well, within the distances that were seen."
    return text + "It describes part of the motion. Trust a kernel only where its band is narrow."


def _paths(fit: Fit, data: Trajectories) -> str:
    if fit.system.order == 2 and data.vs is None and data.accs is not None:
        return tag(
            "p", "No paths are predicted: the file gives forces, but no velocities to start from."
        )
    counts = (~np.isnan(np.asarray(data.xs[:_RUNS_SEARCHED, ..., 0]))).sum(-1)
    run = int(counts.sum(1).argmax())
    first = int(np.argmax(counts[run] >= _MOST * counts[run].max()))
    span = slice(first, min(first + _PREDICTED, np.flatnonzero(counts[run])[-1] + 1))
    ts = np.asarray(times_by_run(data))[run, span]
    if len(ts) < 2:
        return tag("p", "No paths are predicted: there is one snapshot.")
    ahead = sketch(fit.system, data, run, first, ts)
    if np.isnan(ahead).all():
        return tag("p", "The learned law could not be simulated from the first snapshot.")
    xs = np.where(np.isnan(ahead[:, :1]), np.nan, np.asarray(data.xs[run : run + 1, span]))
    observed = Trajectories(
        ts, xs, types=data.types, type_names=data.type_names, box=fit.system.box, units=data.units
    )
    predicted = observed.replace(xs=np.where(np.isnan(xs), np.nan, ahead))
    axes = panels(2, (4.8, 4.0))
    for ax, paths, title in zip(
        axes, (observed, predicted), ("observed", "predicted"), strict=True
    ):
        plot_trajectories(paths, ax=ax).set_title(title)
    share_view(*axes)
    caption = (
        f"From time {ts[0]:.4g} to {ts[-1]:.4g}{unit_in('{time}', data.units)} of run {run} "
        "(counting from 0), given only the first snapshot. "
        "Dots mark the ends. The fit has seen this run, and random "
        "motion is not drawn."
    )
    return picture(axes[0].figure, "Observed beside predicted paths") + tag("p", caption, "note")


def _mended(fit: Fit) -> str:
    if "mended" not in fit.choices:
        return ""
    return (
        tag("h2", "What was mended")
        + tag("p", f"{fit.choices['mended']}.")
        + tag(
            "p",
            "repairs.csv lists each stray point, swap and jump. To fit the tracks as they are, "
            "give --no-drop-strays, --no-undo-swaps or --no-fill-gaps.",
            "note",
        )
    )


def what_was_read(data: Trajectories, facts: dict[str, Any]) -> str:
    size = facts["data"]
    read = (
        f"{size['sightings']:,} sightings in {size['dimensions']} dimensions. Runs: "
        f"{size['runs']:,}. "
        f"Snapshots in the longest: {size['snapshots']:,}. Agents: {size['agents']:,}."
    )
    if units := ", ".join(f"{name} in {unit}" for name, unit in data.units.items()):
        read += f" Units: {units}."
    left_out = (f"left out: {what}" for what in facts["left_out"])
    return tag("h2", "What was read") + bullets([read, *facts["read"], *left_out])


def report_page(
    fit: Fit,
    data: Trajectories,
    facts: dict[str, Any],
    kernels_png: bytes,
    title: str,
    labelling: Labelling | None = None,
) -> str:
    """`facts` is the content of summary.json."""
    # The power of time in a rate of this order, and in its diffusion constant.
    per, spread = (("", ""), ("²", "³"))[fit.system.order - 1]
    kernels = [
        (
            e.label(fit.type_names),
            row["tendency"] or "",
            "" if np.isnan(e.observed[0]) else _seen(e, data.units),
            uncertain_by(fit, e) if np.isfinite(e.uncertainty) else "",
            ", ".join(f"{c:.8g}" for c in row["coefficients"] or ()),
        )
        for e, row in zip(fit.estimates, facts["kernels"], strict=True)
    ]
    types = [
        (
            t["name"] if len(facts["types"]) > 1 else "",
            _number(t["held_out_r2"]),
            _number(t["coercivity"]),
            _number(t["diffusion"], t["diffusion_error"]),
            _number(t["drift"]),
        )
        for t in facts["types"]
    ]
    body = [
        tag("h1", title),
        tag("p", verdict(fit), "verdict"),
        bullets(fit.warnings, "warnings") if fit.warnings else "",
        types_section(labelling, data),
        tag("h2", "The interaction law"),
        image(kernels_png, "Each kernel with its band, over the distances seen"),
        table(
            ("Kernel", "Where the band excludes zero", "Seen", "Uncertain by", "Coefficients"),
            kernels,
        ),
        tag("h2", "How far to trust it"),
        table(
            (
                *("Type", "Held-out R²", "Coercivity"),
                "Diffusion" + unit_in("{length}²/{time}" + spread, data.units, " ({})"),
                "Drift" + unit_in("{length}/{time}" + per, data.units, " ({})"),
            ),
            types,
        ),
        tag(
            "p",
            "R² is the share of the squared velocity (or acceleration) predicted in data that "
            "the fit did not use: 1 is all, 0 is none. Coercivity near 0 means that different "
            "kernels would give the same motion. Bands assume that the model is right.",
            "note",
        ),
        tag("h2", "Observed and predicted paths"),
        _paths(fit, data),
        what_was_read(data, facts),
        _mended(fit),
        tag("h2", "What was chosen"),
        bullets(f"{what}: {text}" for what, text in fit.choices.items() if what != "mended"),
        tag("h2", "To reproduce"),
        tag("pre", facts["command"]),
        tag("p", f"ipsjax {facts['version']}", "note"),
    ]
    return document(title, body)
