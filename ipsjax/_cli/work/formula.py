"""The work of `ipsjax formula`."""

from pathlib import Path

import ipsjax as ips

from ..._formulas.find import Formulas, formulas_of, unsuited
from ..._learning.estimates import KernelEstimate
from ..._learning.result import Fit, warning_lines
from ..._report.text import printable
from .shared import say


def formula(
    saved: Path,
    output: Path | None,
    receiver: str | None,
    sender: str | None,
    kind: str | None,
    most: int,
    latex: bool,
    as_json: bool,
) -> None:
    if output is not None and output.suffix.lower() != ".ipsjax":
        raise ValueError(f"The output must end in .ipsjax; got {output}.")
    fit = ips.load(saved / "fit.ipsjax" if saved.is_dir() else saved)
    if not isinstance(fit, Fit):
        raise ValueError(
            f"FIT must be what `fit` or `discover` wrote, since only that has bands; got "
            f"{type(fit).__name__}."
        )
    chosen = _chosen(fit, receiver, sender, kind)
    refusals = [unsuited(fit, estimate) for estimate in chosen]
    if all(refusals):
        raise ValueError(refusals[0])
    law, functions = fit, []
    doubts: dict[str, None] = {}
    for estimate, refusal in zip(chosen, refusals, strict=True):
        found = None if refusal else formulas_of(fit, estimate, most)
        functions.append(_facts(fit, estimate, found, refusal))
        if not as_json:
            lines = [str(refusal)] if found is None else found._lines(latex)
            print(printable("\n".join(lines)), flush=True)
        doubts |= dict.fromkeys(() if found is None else found.warnings)
        law = found.put_into(law) if found else law
    lines = warning_lines(tuple(doubts))
    replaced = sum(bool(function["formulas"]) for function in functions)
    if output is not None and not replaced:
        raise ValueError(f"There is no simple formula, so {output} was not written.")
    if output is not None:
        ips.save(output, law)
        lines.append(f"Wrote {output}, with {replaced} of {len(fit.estimates)} functions replaced")
    if as_json or lines:
        say(as_json, {"functions": functions, "warnings": list(doubts)}, "\n".join(lines))


def _chosen(
    fit: Fit, receiver: str | None, sender: str | None, kind: str | None
) -> list[KernelEstimate]:
    names, kinds = list(fit.type_names), sorted({estimate.kind for estimate in fit.estimates})
    chosen = [
        e
        for e in fit.estimates
        if receiver in (None, names[e.receiver])
        and sender in (None, names[e.sender])
        and kind in (None, e.kind)
    ]
    if not chosen:
        raise ValueError(f"No such function was learned. The types are {names}, the kinds {kinds}.")
    return chosen


def _facts(
    fit: Fit, estimate: KernelEstimate, found: Formulas | None, refusal: str | None
) -> dict[str, object]:
    plain = ("name", "expression", "parameters", "errors", "misfit", "allowed")
    return {
        "kind": estimate.kind,
        "receiver": fit.type_names[estimate.receiver],
        "sender": fit.type_names[estimate.sender],
        "part": estimate.part,
        "observed": estimate.observed,
        "verdict": refusal if found is None else found.verdict,
        "formulas": [
            {name: getattr(one, name) for name in plain}
            | {"text": one.text(), "latex": one.latex()}
            for one in found or ()
        ],
    }
