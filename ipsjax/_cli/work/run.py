"""The work of `ipsjax run`."""

from collections.abc import Mapping
from pathlib import Path

from .shared import devices_from, say


def run(
    config: Path, output: Path, quick: bool, shard: str | None, devices: str | None, as_json: bool
) -> None:
    from ..._study.config import Config
    from ..._study.folder import Shard
    from ..._study.paper import run_study
    from ..._study.reading import read_toml, validated
    from ..._study.sweep.grid import is_sweep, sweep_from
    from ..._study.sweep.job import run_sweep

    share = None if shard is None else Shard.parse(shard)
    given = read_toml(config)
    if devices is not None:
        given["devices"] = devices_from(devices)
    facts: Mapping[str, object]
    if is_sweep(given):
        sweep = sweep_from(given, config)
        facts = run_sweep(sweep.quick() if quick else sweep, output, share)
        lines = [] if facts["waiting"] else _about_the_sweep(facts)
    else:
        settings = validated(Config, given, config)
        facts = run_study(settings.quick() if quick else settings, output, share)
        lines = [] if facts["waiting"] else _about_the_study(facts["kernel_error"])  # type: ignore[arg-type]
    done = f"Computed {facts['computed']} of {facts['cells']} cells."
    if facts["waiting"]:
        done += f" Other shards have {facts['waiting']} to do, and the last one writes the results."
    else:
        done += f" Tables and figures are in {output}"
    say(as_json, dict(facts), "\n".join([*lines, done]))


def _about_the_sweep(facts: Mapping[str, object]) -> list[str]:
    failed = f" {facts['failed']:,} failed: see the column `note`." if facts["failed"] else ""
    return [f"{facts['trials']:,} trials at {facts['points']:,} points.{failed}"]


def _about_the_study(errors: dict[str, dict[str, dict[int, float]]]) -> list[str]:
    return [
        f"{name}: kernel error " + ", ".join(f"{e:.2g} (M = {m})" for m, e in found["mean"].items())
        for name, found in errors.items()
    ]
