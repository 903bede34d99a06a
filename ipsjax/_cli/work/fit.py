"""The work of `ipsjax fit`."""

import dataclasses
import shlex
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import ipsjax as ips

from ..._learning.cost import cost_of_all_pairs
from ..._model.trajectories import Trajectories
from ..._report import plots
from ..._runtime.atomic import staged
from ..._runtime.progress import progress_bar
from .shared import as_json_text, devices_from, on_agents, read_files, say, with_attributes
from .types import found_types


def _streamed(
    files: list[Path], reading: dict[str, Any], left_out: dict[Path, list[str]]
) -> Callable[[], Iterator[Trajectories]]:
    """The files as batches. What each one loses is noted in `left_out`."""
    from ..._files.read import read_with_notes

    def batches() -> Iterator[Trajectories]:
        for path in files:
            data, options = read_with_notes(path, reading)
            left_out[path] = options.dropped
            yield data

    return batches


def fit(
    files: list[Path],
    output: Path,
    absent: list[str] | None,
    function: list[str] | None,
    degree: int | None,
    field: str | None,
    term: list[str] | None,
    weight: list[str] | None,
    average: bool,
    find_types: bool,
    stream: bool,
    devices: str | None,
    as_json: bool,
    reading: dict[str, Any],
    **options: Any,
) -> None:
    from ..._files.sources import files_in
    from ..._report import page, tables
    from ..components import component_from

    if function and degree is not None:
        raise ValueError("Give --function or --degree; got both.")
    if find_types and stream:
        raise ValueError("--find-types needs the whole recording at once; got --stream too.")
    if function:
        options["basis"] = ips.FunctionBasis(map(ips.Formula, function))
    elif degree is not None:
        options["basis"] = ips.PiecewisePolynomial(degree, options.pop("intervals") or 50)
    options["field"] = None if field is None else ips.FormulaField(field)
    options["terms"] = [component_from("--term", text) for text in term or ()]
    options["weights"] = [component_from("--weight", text) for text in weight or ()]
    if average:
        options["normalize"] = "neighbours"
    reading = with_attributes(reading, [*options["terms"], *options["weights"]])
    pairs: Any = [tuple(pair.split(":")) for pair in absent or ()]
    if stream:
        files = [one for path in files for one in (files_in(path) if path.is_dir() else [path])]
    with staged(output) as scratch:
        data, facts = read_files(files[:1] if stream else files, reading, as_json)
        if options["cutoff"] is None and (cost := cost_of_all_pairs(data, options["budget"])):
            print(cost, file=sys.stderr, flush=True)
        found = found_types(data, options, scratch, facts) if find_types else None
        data = data if found is None else found.on(data)
        source: Any = data
        left_out: dict[Path, list[str]] = {}
        if stream:
            source = _streamed(files, reading, left_out)
            facts["read"].append(
                f"this describes the first of {len(files)} files, which were streamed"
            )
        with progress_bar("Fitting"):
            result = ips.fit(
                source, absent=pairs, validate=True, devices=devices_from(devices), **options
            )
            result = result if found is None else found.noted_in(result)
            later = [f"{what}, in {path}" for path in files[1:] for what in left_out.get(path, ())]
            facts["left_out"] += later
            facts["read"] = [note for note in facts["read"] if note not in result.warnings]
            facts |= tables.summary(result) | {"command": shlex.join(["ipsjax", *sys.argv[1:]])}
            facts["verdict"] = page.verdict(result)
            ips.save(scratch / "fit.ipsjax", result)
            tables.kernel_table(result).to_csv(scratch / "kernels.csv", index=False)
            repairs = tables.repair_table(result, None if stream else data)
            repairs.to_csv(scratch / "repairs.csv", index=False)
            plots.save_figure(ips.plot_kernels(result), scratch / "kernels.png")
            (scratch / "summary.json").write_text(as_json_text(facts), "utf-8")
            title = f"Interactions in {files[0].name}" + " and others" * (len(files) > 1)
            if stream:
                # The first file may have only some of the stream's agents.
                system, data = on_agents(result, data)
                result = dataclasses.replace(result, system=system)
            html = page.report_page(
                result, data, facts, (scratch / "kernels.png").read_bytes(), title, found
            )
            (scratch / "report.html").write_text(html, "utf-8")
    lines = [*(f"  left out: {what}" for what in later), str(result), facts["verdict"]]
    say(as_json, facts, "\n".join([*lines, f"Wrote {output / 'report.html'}"]))
