"""What several commands do."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

import ipsjax as ips

from ..._model.component import AbstractComponent
from ..._model.naming import are_named, with_types_named
from ..._model.systems import AbstractSystem, as_system, components_of
from ..._model.trajectories import Trajectories
from ..._report.text import printable
from ..._runtime.compiling import compile_quickly, keep_compiled_code
from ..._runtime.progress import progress_bar

_SAVED = ("refined.ipsjax", "fit.ipsjax")


@contextlib.contextmanager
def session() -> Iterator[None]:
    """Float64, and compiled code kept between commands."""
    compile_quickly()
    keep_compiled_code()
    with jax.enable_x64(True):
        yield


def say(as_json: bool, facts: dict[str, Any], text: str) -> None:
    print(as_json_text(facts) if as_json else printable(text))


def as_json_text(facts: dict[str, Any]) -> str:
    from ..._report.tables import jsonable

    return json.dumps(jsonable(facts), indent=1, allow_nan=False)


def devices_from(text: str | None) -> int | str | None:
    return int(text) if text and text.isdigit() else text


def read_files(
    files: list[Path], reading: dict[str, Any], as_json: bool
) -> tuple[Trajectories, dict[str, Any]]:
    from ..._files.read import read_with_notes
    from ..._report.tables import describe_data

    with progress_bar("Reading"):
        data, options = read_with_notes(files, reading)
    size, notes = describe_data(data), list(dict.fromkeys(options.notes))
    if not as_json:
        shape = ", ".join(
            f"{key} {size[key]:,}" for key in ("runs", "snapshots", "agents", "dimensions")
        )
        lines = [
            f"Read {size['sightings']:,} sightings: {shape}",
            *notes,
            *(f"left out: {d}" for d in options.dropped),
        ]
        print(printable("\n  ".join(lines)), flush=True)
    return data, {"data": size, "read": notes, "left_out": options.dropped}


def with_attributes(reading: dict[str, Any], components: list[AbstractComponent]) -> dict[str, Any]:
    """The reading flags, with the columns that the law reads if none were named."""
    names = sorted({name for c in components for name in c.attributes if name not in c._implied})
    return reading | {"attributes": reading["attributes"] or names or None}


def saved_law(saved: Path) -> "ips.Fit | ips.Refinement | AbstractSystem":
    """Of a folder, the newest law in it."""
    if saved.is_dir():
        found = [saved / name for name in _SAVED if (saved / name).exists()]
        saved = max(found, key=os.path.getmtime, default=saved / _SAVED[-1])
    law = ips.load(saved)
    return as_system("FIT", law) if isinstance(law, Trajectories) else law


def law_and_recording(
    law: object, files: list[Path], reading: dict[str, Any], as_json: bool
) -> tuple[AbstractSystem, Trajectories, dict[str, Any]]:
    """The saved system on the recording's agents, the recording, and what was read."""
    system = as_system("FIT", law)
    data, facts = read_files(files, with_attributes(reading, components_of(system)), as_json)
    if len(system.kernels) > 1 and not are_named(getattr(law, "type_names", None)):
        facts["read"].append(note := "the law's types have no names, and are matched in order")
        if not as_json:
            print(f"  {note}")
    return *on_agents(law, data), facts


def on_agents(law: object, data: Trajectories) -> tuple[AbstractSystem, Trajectories]:
    """The law's system on the recording's agents, and the recording with the law's types."""
    system, names = as_system("FIT", law), getattr(law, "type_names", None)
    count = len(system.kernels)
    if count == 1:
        return system.with_types(None), data.replace(types=None)
    data = with_types_named(data, names)
    unmatched = names is not None and are_named(names) and data.type_names != tuple(names)
    if data.types is None or len(data.type_names) != count or unmatched:
        raise ValueError(
            f"The recording must have the law's types, {list(names or range(count))}; got "
            f"{'none' if data.types is None else list(data.type_names)}. See --type."
        )
    return system.with_types(data.types), data
