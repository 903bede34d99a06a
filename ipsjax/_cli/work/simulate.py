"""The work of `ipsjax simulate`."""

from pathlib import Path

import jax

import ipsjax as ips

from ..._runtime import checks
from ..._runtime.progress import progress_bar
from .shared import devices_from, say


def simulate(
    source: str,
    output: Path,
    runs: int,
    noise: float,
    rates: bool,
    seed: int,
    devices: str | None,
    as_json: bool,
) -> None:
    from ..._files.storage import write_trajectories
    from ..._report.tables import describe_data

    if source.lower().endswith(".toml"):
        problem = _described_in(Path(source))
    else:
        name = source.replace("-", "_")
        checks.one_of("PRESET", name, [name for name in ips.presets.__all__ if name.islower()])
        problem = getattr(ips.presets, name)()
    start, path, shake = jax.random.split(jax.random.key(seed), 3)
    with progress_bar("Simulating"):
        x0 = problem.sample(start, runs)
        data = ips.simulate(problem.system, x0, problem.ts, key=path, devices=devices_from(devices))
        data = data.replace(
            type_names=problem.type_names, **({} if rates else {"vs": None, "accs": None})
        )
        write_trajectories(output, ips.additive_noise(data, noise, shake) if noise else data)
    say(as_json, describe_data(data), f"Wrote {runs:,} runs to {output}")


def _described_in(config: Path) -> ips.presets.Problem:
    """Of a sweep, the system at its first point."""
    from ..._study.config import read_config
    from ..._study.problem import build_problem
    from ..._study.reading import read_toml
    from ..._study.sweep.grid import is_sweep, sweep_from
    from ..._study.sweep.job import build_experiments

    if not is_sweep(given := read_toml(config)):
        return build_problem(read_config(config).system)
    sweep = sweep_from(given, config)
    first = sweep._replace(axes={name: values[:1] for name, values in sweep.axes.items()})
    return build_experiments(first)[0][0].as_problem()
