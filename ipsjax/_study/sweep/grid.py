"""A config's `[sweep]`, and the points of the grid that it spans."""

import copy
import itertools
import json
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Literal, NamedTuple

from ..reading import Count, Section, Seed, Size, nearest, validated
from .settings import Point

# Every point is built and checked before any work starts, in a few milliseconds each.
MOST_POINTS = 10_000
# The rows of the table, which is held in memory.
MOST_TRIALS = 1_000_000

Table = dict[str, object]


class TopLevel(Section):
    seed: Seed = 0
    trials: Count = 10
    memory: Size = 2.0
    batch_size: Count | None = None
    devices: Count | Literal["all"] | None = None
    # These are checked at each point, since the sweep may fill in or change any part of them.
    parameters: Table = {}
    system: Table = {}
    data: Table = {}
    fit: Table = {}
    refine: Table | bool = False
    sweep: Table = {}


class Sweep(NamedTuple):
    path: Path
    top: TopLevel
    axes: dict[str, list[object]]
    """The values of each swept setting."""

    def choices(self) -> Iterator[dict[str, object]]:
        """The swept settings at each point. The last changes fastest."""
        for values in itertools.product(*self.axes.values()):
            yield dict(zip(self.axes, values, strict=True))

    def where(self, choice: Mapping[str, object]) -> str:
        """For messages."""
        values = ", ".join(f"{name} = {as_text(value):.60}" for name, value in choice.items())
        return f"{self.path}, at {values}" if values else str(self.path)

    def point(self, choice: Mapping[str, object]) -> Point:
        given = self.top.model_dump(include=set(Point.model_fields))
        for name, value in choice.items():
            try:
                _put(given, name.split("."), copy.deepcopy(value))
            except LookupError as error:
                raise ValueError(f"{self.path}: cannot sweep `{name}`: {error.args[0]}.") from None
        return validated(Point, given, self.where(choice))

    def quick(self) -> "Sweep":
        """One trial, at the first and last value of each setting."""
        axes = {name: values[:: max(1, len(values) - 1)] for name, values in self.axes.items()}
        return Sweep(self.path, self.top.model_copy(update={"trials": 1}), axes)


def is_sweep(given: Mapping[str, object]) -> bool:
    """If not, it is the paper's study, which has these keys of its own."""
    return "sweep" in given or not given.keys() & {"runs", "estimator"}


def sweep_from(given: Mapping[str, object], path: Path) -> Sweep:
    if papers := given.keys() & {
        "runs",
        "rho_runs",
        "estimator",
        "prediction",
        "coercivity",
        "noise",
    }:
        raise ValueError(
            f"{path}: `{min(papers)}` belongs to the paper's study, which has no [sweep]. A sweep "
            "has the sections [system], [data], [fit] and [refine]."
        )
    top = validated(TopLevel, given, path)
    axes: dict[str, list[object]] = {}
    for name, values in _flattened(top.sweep):
        if not isinstance(values, list) or not values:
            raise ValueError(
                f"{path}: `{name}` under [sweep] must list values, got {values!r:.60}."
            )
        if name in axes or len(set(map(as_text, values))) < len(values):
            raise ValueError(f"{path}: [sweep] lists `{name}`, or one of its values, twice.")
        axes[name] = values
    points = math.prod(map(len, axes.values()))
    if points > MOST_POINTS or points * top.trials > MOST_TRIALS:
        raise ValueError(
            f"{path}: the grid has {points:,} points of {top.trials:,} trials each. A sweep may "
            f"have {MOST_POINTS:,} points, and {MOST_TRIALS:,} trials in all."
        )
    sweep = Sweep(path, top, axes)
    _check_parameters_are_used(sweep)
    return sweep


def as_text(value: object) -> str:
    """A setting's value, for a table or a label."""
    if isinstance(value, str):
        return value
    return json.dumps(value, ensure_ascii=False, default=str)


def _flattened(table: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    """TOML reads `data.noise = ...` as a table in a table, unless the key is in quotes."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _put(table: Table, keys: list[str], value: object) -> None:
    if keys[0] not in Point.model_fields:
        raise LookupError(f"{keys[0]!r} is not a section{nearest(keys[0], [*Point.model_fields])}")
    node: object = table
    for key, following in zip(keys, [*keys[1:], None], strict=True):
        if not isinstance(node, dict | list):
            raise LookupError(f"{node!r:.40} has no part {key!r}")
        place = key if isinstance(node, dict) else _index(node, key)
        old = node.get(key) if isinstance(node, dict) else node[int(place)]
        if following is None:
            new = _merged(old, value)
        else:
            new = {} if isinstance(old, bool | None) else old
        node[place] = new  # type: ignore[index]
        node = new


def _merged(old: object, value: object) -> object:
    """A table adds to the one that is there, and `true` keeps it."""
    if isinstance(old, dict) and isinstance(value, dict):
        return old | value
    return old if isinstance(old, dict) and value is True else value


def _index(entries: list[object], key: str) -> int:
    """A type goes by its name, a kernel by `ON:OF`, and anything by its number from 0."""
    tables = [entry if isinstance(entry, dict) else {} for entry in entries]
    numbers = list(map(str, range(len(entries))))
    names = [
        f"{table['on']}:{table.get('of')}" if "on" in table else str(table.get("name", number))
        for table, number in zip(tables, numbers, strict=True)
    ]
    for known in (names, numbers):
        if key in known:
            return known.index(key)
    raise LookupError(f"there is no entry {key!r}" + (nearest(key, names) if any(tables) else ""))


def _check_parameters_are_used(sweep: Sweep) -> None:
    """Or a misspelt one would give the same result at each of its values."""
    others = [values for name, values in sweep.axes.items() if not name.startswith("parameters")]
    words = set(re.findall(r"\w+", " ".join(_texts([sweep.top.system, sweep.top.fit, others]))))
    for name in sweep.axes:
        section, _, parameter = name.partition(".")
        if section == "parameters" and parameter and parameter not in words:
            raise ValueError(f"{sweep.path}: `{name}` is swept, and no formula or call uses it.")


def _texts(node: object) -> Iterator[str]:
    if isinstance(node, str):
        yield node
    elif isinstance(node, dict | list):
        for part in node.values() if isinstance(node, dict) else node:
            yield from _texts(part)
