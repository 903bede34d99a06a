"""The work of `ipsjax discover`."""

import contextlib
import dataclasses
import shlex
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import ipsjax as ips

from ..._discovery.discover import discovery
from ..._discovery.menu import NAMES
from ..._discovery.verdict import fixed_choices
from ..._discovery.wishes import Options
from ..._learning.result import Fit
from ..._report import plots, tables
from ..._report.discovery import finding, page
from ..._runtime.atomic import staged
from ..._runtime.progress import progress_bar
from ..components import component_from
from .shared import as_json_text, read_files, say
from .types import write_types

_FLAGS = {
    ("stochastic", True): "--stochastic",
    ("stochastic", False): "--deterministic",
    ("others", False): "--no-others",
    ("normalize", True): "--normalize",
    ("normalize", False): "--no-normalize",
    ("normalize", "neighbours"): "--average",
}


@contextlib.contextmanager
def _stages() -> Iterator[Callable[[str], None]]:
    """A bar on a terminal, and a line for each stage in a log."""
    if not sys.stderr.isatty():
        yield lambda stage: print(stage, file=sys.stderr, flush=True)
        return
    with progress_bar("Discovering") as update:
        yield lambda stage: update(0, stage)


def _fixing_flags(fit: Fit, given: list[str], budget: float) -> str:
    """Those that learn this law again. `given` are the user's own --term."""
    found = fit.findings
    if found is None or not found.candidates:
        return ""
    names = [name for name in found.terms if name in NAMES]
    terms = [*names, *(text for text in given if text not in NAMES)]
    words = [word for term in terms for word in ("--term", term)]
    for name, value in fixed_choices(fit.system, found.time_scale, found.horizon, budget).items():
        flag = _FLAGS.get((name, value))
        words += [flag] if flag else [f"--{name.replace('_', '-')}", str(value)]
    return shlex.join(words)


def discover(
    files: list[Path],
    output: Path,
    term: list[str] | None,
    average: bool,
    seed: int,
    as_json: bool,
    reading: dict[str, Any],
    **options: Any,
) -> None:
    options["terms"] = [t if t in NAMES else _term_from(t) for t in term or ()]
    if average:
        options["normalize"] = "neighbours"
    fixed = Options(**options)
    with staged(output) as scratch:
        data, facts = read_files(files, reading, as_json)
        with _stages() as tell:
            fit, examples, found = discovery(data, fixed, tell)
            if found is not None:
                data = found.on(data)
                write_types(found, data, scratch, facts)
            tell("Simulating the law, and writing the report")
            assert fit.findings is not None
            facts |= tables.summary(fit) | {
                "interacts": fit.interacts,
                "finding": finding.in_words(fit),
                "findings": dataclasses.asdict(fit.findings),
                "command": shlex.join(["ipsjax", *sys.argv[1:]]),
                "fixing_flags": _fixing_flags(fit, term or [], fixed.budget),
            }
            ips.save(scratch / "fit.ipsjax", fit)
            tables.kernel_table(fit).to_csv(scratch / "kernels.csv", index=False)
            plots.save_figure(page.term_figure(fit), scratch / "kernels.png")
            (scratch / "summary.json").write_text(as_json_text(facts), "utf-8")
            title = f"Interactions in {files[0].name}" + " and others" * (len(files) > 1)
            html = page.discovery_page(fit, examples, data, facts, title, seed, found)
            (scratch / "report.html").write_text(html, "utf-8")
    warnings = [f"Warning: {text}" for text in fit.warnings]
    types = [] if found is None else [f"Found {found.describe()}."]
    used = [f"Learned from {fit.choices['data']}."] if "data" in fit.choices else []
    lines = ["", *types, *facts["finding"], *used, *warnings, f"Wrote {output / 'report.html'}"]
    say(as_json, facts, "\n".join(lines))


def _term_from(text: str) -> object:
    if text.replace(" ", "").isalpha() and text.islower() and text != "wall":
        raise ValueError(f"--term must be one of {', '.join(map(repr, NAMES))}; got {text!r}.")
    return component_from("--term", text)
