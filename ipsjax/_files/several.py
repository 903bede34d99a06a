"""Several files as one recording: each a run, an agent, or a stretch of frames."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._model.boxes import Box, minimum_image
from .._model.changing_box import ENTRIES
from .._model.population import natural_order
from .._recording.steps import lengths
from .boxes import shared_box
from .cells import Labels
from .clocks import from_frames, from_start
from .common_units import in_one_unit
from .options import Options, ReadError, flag
from .sightings import RATES, WRAPPED, Clock, Sightings, is_flat, without_z

JOINS = ("runs", "agents", "frames")

# Across the seam between two parts of one run, agents move about as far as in any step.
_SEAM = 3
# Between frames an agent moves a small part of the crowd's width; between runs, all of it.
_DRIFT = 0.25


def joined(
    parts: list[Sightings], names: Sequence[str], join: str | None, options: Options
) -> Sightings:
    """`names` are the files' names. Without `join`, the contents tell what the files are."""
    parts = _on_one_clock(in_one_unit(parts, names, options))
    is_guessed = join is None
    join = join or _guess(parts, names)
    ids = {part.id.names[part.id.codes[0]] for part in parts}
    if is_guessed and join == "agents" and len(ids) == 1 and ids != {""}:
        options.warn(
            "each file has one agent with the same id, and they are taken for different agents; "
            f"set {flag('join')} to 'runs' if they are runs"
        )
    what = join if join == "runs" else f"the {join} of one recording"
    options.notes.append(f"{len(parts):,} files, as {what}; --join overrides")
    if join != "runs" and len(zones := {part.zone for part in parts} - {""}) > 1:
        raise ReadError(
            f"the files lie in the UTM zones {', '.join(sorted(zones))}, which have different "
            f"origins. Give a longitude and a latitude with {flag('position')}."
        )
    if join == "runs":
        parts = _as_runs(parts, names, options)
    elif join == "agents":
        parts = _as_agents(parts, names, options)
    else:
        parts = _as_frames(parts, names, options)
    return _stacked(parts, options)


def _on_one_clock(parts: list[Sightings]) -> list[Sightings]:
    """With timestamps counted from the earliest of them."""
    earliest = min((p.clock.origin for p in parts if p.clock.origin is not None), default=0)
    return [
        part
        if part.clock.origin is None
        else part._replace(
            time=part.time + (part.clock.origin - earliest) / 1e9,
            clock=part.clock._replace(origin=earliest),
        )
        for part in parts
    ]


def _guess(parts: list[Sightings], names: Sequence[str]) -> str:
    are_instants = all(np.ptp(part.time) == 0 for part in parts)
    if not are_instants and all(np.ptp(part.id.codes) == 0 for part in parts):
        return "agents"
    if any(np.ptp(part.run_codes) > 0 for part in parts):
        return "runs"
    if all(part.clock.absent for part in parts):
        ordered = [parts[place] for place in np.argsort(_frame_numbers(names))]
        return "frames" if all(map(_is_next_frame, ordered, ordered[1:])) else "runs"
    if are_instants:
        return "frames" if len({part.time[0] for part in parts}) == len(parts) else "runs"
    ordered = sorted(parts, key=lambda part: part.time.min())
    return "frames" if all(map(_is_continued, ordered, ordered[1:])) else "runs"


def _snapshot(part: Sightings, time: float) -> pd.DataFrame:
    """The positions at one time, by id."""
    rows = part.time == time
    ids = np.array(part.id.names)[part.id.codes[rows]]
    return pd.DataFrame(part.vectors["xs"][rows], ids).groupby(level=0).first()


def _move(before: pd.DataFrame, after: pd.DataFrame, box: Box) -> float:
    """How far the typical agent moves; infinite if most are not in both snapshots."""
    shared = before.index.intersection(after.index)
    if 2 * len(shared) <= max(len(before), len(after)) or before.shape[1] != after.shape[1]:
        return np.inf
    moves = (after.loc[shared] - before.loc[shared]).to_numpy()
    return float(np.median(lengths(minimum_image(moves, box, -1))))


def _is_next_frame(first: Sightings, second: Sightings) -> bool:
    width = np.linalg.norm(first.vectors["xs"].std(0))
    return bool(_move(_snapshot(first, 0), _snapshot(second, 0), first.box) < _DRIFT * width)


def _is_continued(first: Sightings, second: Sightings) -> bool:
    times = np.unique(first.time)[-2:]
    pause = second.time.min() - times[-1]
    if len(times) < 2 or not 0 <= pause < 1.5 * np.ptp(times):
        return False
    last = _snapshot(first, times[1])
    usual = _move(_snapshot(first, times[0]), last, first.box)
    seam = _move(last, _snapshot(second, second.time.min()), first.box)
    return bool(np.isfinite(usual) and seam <= _SEAM * usual)


def _as_runs(parts: list[Sightings], names: Sequence[str], options: Options) -> list[Sightings]:
    if all(part.may_be_flat and is_flat(part.vectors["xs"], options) for part in parts):
        parts = [without_z(part, options) for part in parts]
    runs = [part.run or Labels(part.run_codes, [""]) for part in parts]
    return [
        from_start(part._replace(run=run), options)
        for part, run in zip(parts, _kept_apart(runs, names), strict=True)
    ]


def _as_agents(parts: list[Sightings], names: Sequence[str], options: Options) -> list[Sightings]:
    """With their own ids if those tell the files apart, and else named by their files."""
    first_seen: dict[tuple[str, str], tuple[float, ...]] = {}
    clashes = False
    for part in parts:
        tracks = part.run_codes * len(part.id.names) + part.id.codes
        for row in np.unique(tracks, return_index=True)[1]:
            name = part.id.names[part.id.codes[row]]
            run = part.run.names[part.run.codes[row]] if part.run else ""
            # The ball is in both teams' files, at the same place.
            start = (part.time[row], *part.vectors["xs"][row])
            clashes |= first_seen.setdefault((run, name), start) != start or name == ""
    if not clashes:
        return parts
    _warn_of_series(names, options)
    order = in_name_order(names)
    ids = _kept_apart([parts[place].id for place in order], [names[place] for place in order])
    return [parts[place]._replace(id=own) for place, own in zip(order, ids, strict=True)]


def _warn_of_series(names: Sequence[str], options: Options) -> None:
    """Files such as a_1, a_2, b_1 and b_2 may be the agents of two recordings."""
    found = (re.fullmatch(r"(.*?)([0-9]+)[^0-9]*", Path(name).stem) for name in names)
    numbered = {match.groups() for match in found if match}
    series = sorted({start for start, _ in numbered})
    if len(series) > 1 and 1 < len({number for _, number in numbered}) < len(numbered):
        options.warn(
            f"the files are taken for the agents of one recording, but are numbered in several "
            f"series, as {series[0]!r} and {series[1]!r}; if those are recordings, read each alone"
        )


def _kept_apart(columns: Sequence[Labels], files: Sequence[str]) -> list[Labels]:
    """With names that are distinct, and in the order of the files when they are sorted.

    Where a file's own names are not, they follow the file's name, and if need be a number.
    """
    own = [name for column in columns for name in column.names]
    by_file = [
        f"{Path(file).stem} {name}".strip()
        for column, file in zip(columns, files, strict=True)
        for name in column.names
    ]
    width = len(str(len(own)))
    numbered = [f"{number:0{width}} {name}" for number, name in enumerate(by_file)]
    fitting = (names for names in (own, by_file) if natural_order(set(names) - {""}) == names)
    chosen = iter(next(fitting, numbered))
    return [Labels(column.codes, [next(chosen) for _ in column.names]) for column in columns]


def in_name_order(names: Sequence[str]) -> list[int]:
    """The places of the names when sorted as people sort them, with `a2` before `a10`."""

    def key(place: int) -> list[tuple[int, str]]:
        pieces = re.split(r"([0-9]+)", names[place])
        return [(int(piece), "") if n % 2 else (0, piece) for n, piece in enumerate(pieces)]

    return sorted(range(len(names)), key=key)


def _frame_numbers(names: Sequence[str]) -> Float[np.ndarray, " files"]:
    """The last number that tells the files' names apart, or else their order."""
    found = [re.findall(r"[0-9]+(?:\.[0-9]+)?", name) for name in names]
    for place in range(1, min(map(len, found)) + 1):
        numbers = [float(own[-place]) for own in found]
        if len(set(numbers)) == len(names):
            return np.array(numbers)
    return np.arange(len(names), dtype=float)


def _as_frames(parts: list[Sightings], names: Sequence[str], options: Options) -> list[Sightings]:
    if all(part.clock.absent for part in parts):
        options.notes.append("frame numbers are from the files' names, or else their order")
        times, clock = from_frames(_frame_numbers(names), options)
        return [
            part._replace(time=part.time + time, clock=clock)
            for part, time in zip(parts, times, strict=True)
        ]
    starts = [part.time.min() for part in parts]
    if len(set(starts)) < len(parts):
        return _end_to_end(parts, options)
    ordered = [parts[place] for place in np.argsort(starts)]
    kept = ordered[-1:]
    for part, later in zip(ordered, ordered[1:], strict=False):
        stale = part.time >= later.time.min()
        options.drop(int(stale.sum()), "rows of times that the next file has too")
        kept.insert(-1, part.rows(~stale))
    return kept


def _end_to_end(parts: list[Sightings], options: Options) -> list[Sightings]:
    """Files whose clocks all start afresh, each one step after the last."""
    steps = np.concatenate([np.diff(np.unique(part.time)) for part in parts])
    step = np.median(steps) if len(steps) else options.dt or 1.0
    options.warn("the files' clocks start alike, so they were put end to end in the order given")
    shifted = parts[:1]
    for part in parts[1:]:
        start = shifted[-1].time.max() + step
        shifted.append(part._replace(time=part.time - part.time.min() + start))
    return shifted


def _merged(columns: Sequence[Labels | None]) -> Labels | None:
    present = [column for column in columns if column is not None]
    if len(present) < len(columns):
        return None
    names = natural_order({name for column in present for name in column.names})
    place = {name: number for number, name in enumerate(names)}
    codes = [np.array([place[name] for name in c.names])[c.codes] for c in present]
    return Labels(np.concatenate(codes), names)


def _stacked(parts: list[Sightings], options: Options) -> Sightings:
    first = parts[0]
    for part in parts:
        if part.vectors["xs"].shape[1] != first.vectors["xs"].shape[1]:
            raise ReadError(
                f"the files differ in dimensions. Name the coordinates with {flag('position')}."
            )
        if (part.type is None) != (first.type is None):
            raise ReadError(f"only some of the files have types. Set {flag('type')} to ''.")
        if part.in_degrees != first.in_degrees:
            raise ReadError("only some of the files are in degrees. Read them separately.")
    vectors = {}
    for key in dict.fromkeys(key for part in parts for key in part.vectors):
        if key == WRAPPED:
            vectors[key] = np.concatenate([p.vectors.get(key, p.vectors["xs"]) for p in parts])
        elif all(key in part.vectors for part in parts):
            vectors[key] = np.concatenate([part.vectors[key] for part in parts])
        else:
            options.dropped.append(f"the {RATES[key]}, which only some of the files have")
    attributes = {}
    for name in dict.fromkeys(name for part in parts for name in part.attributes):
        columns = [p.attributes.get(name, np.full(len(p.time), np.nan)) for p in parts]
        attributes[name] = np.concatenate(columns)
    box, changing, _ = shared_box(parts, vectors["xs"].shape[1], options)
    clock = Clock(
        counted=all(part.clock.counted for part in parts),
        unscaled=all(part.clock.unscaled for part in parts),
        origin=first.clock.origin,
    )
    if not clock.unscaled and any(part.clock.unscaled for part in parts):
        options.warn(f"only some of the files give times; the others need {flag('dt')}")
    return first._replace(
        lines=np.concatenate([part.lines for part in parts]),
        run=_merged([part.run for part in parts]),
        id=_merged([part.id for part in parts]) or first.id,
        type=_merged([part.type for part in parts]),
        time=np.concatenate([part.time for part in parts]),
        vectors=vectors,
        box=box,
        clock=clock,
        attributes={n: a for n, a in attributes.items() if n not in ENTRIES} | changing,
    )
