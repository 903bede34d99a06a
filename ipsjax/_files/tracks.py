"""From one row per sighting to arrays: snapshots, gaps, and a slot for each agent."""

import heapq

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._model.names import Names
from .._model.population import MAX_TYPES
from .._model.trajectories import ACCS_UNIT, Trajectories, with_names, with_units
from .attributes import compact
from .clashes import clashes, mistyped
from .options import Options, ReadError, check_size, flag
from .sightings import Sightings


def _dense(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Codes renumbered from 0 in order, and the values that they stood for."""
    return pd.factorize(codes, sort=True)


def _timeline(times: np.ndarray, counted: bool) -> tuple[np.ndarray, np.ndarray]:
    """A run's snapshot times, with blank ones in its gaps, and the place of each of `times`."""
    steps = np.diff(times)
    # 0.1 + 0.2 and 0.3 are one instant.
    distinct = np.r_[True, steps > 8 * np.spacing(np.abs(times).max())]
    times, steps = times[distinct], np.diff(times[distinct])
    blanks = np.zeros(len(steps), int)
    if len(steps) > 1:
        usual = np.quantile(steps, 0.5, method="lower")
        multiples = steps / usual
        whole = np.abs(multiples - multiples.round()) < 0.15
        if (counted and whole.all()) or (whole.mean() > 0.9 and np.mean(multiples < 1.15) > 0.6):
            blanks = np.maximum(multiples.round() - 1, 0).clip(max=2**31).astype(int)
        else:
            around = np.pad(steps, 1)
            blanks = (steps > 10 * np.maximum(around[2:], around[:-2])) & (multiples > 10)
        # One blank marks a gap as well as many do.
        blanks = blanks.astype(int) if blanks.sum() <= len(times) else np.minimum(blanks, 1)
    places = np.r_[0, np.cumsum(blanks + 1)]
    return np.interp(np.arange(places[-1] + 1), places, times), places[np.cumsum(distinct) - 1]


def _snapshots(run: np.ndarray, seen: Sightings, options: Options) -> tuple[np.ndarray, np.ndarray]:
    time, values = _dense(seen.time)
    moment, keys = _dense(run * len(values) + time)
    runs, times = np.divmod(keys, len(values))
    own = np.split(values[times], np.flatnonzero(np.diff(runs)) + 1)
    lines, places = zip(*(_timeline(t, seen.clock.counted) for t in own), strict=True)
    check_size((len(lines), max(map(len, lines))))
    ts = np.full((len(lines), max(map(len, lines))), np.nan)
    for row, line in zip(ts, lines, strict=True):
        row[: len(line)] = line
    if blank := sum(len(t) - len(set(p)) for t, p in zip(lines, places, strict=True)):
        options.notes.append(f"empty snapshots that mark gaps in time: {blank:,}")
    return ts, np.concatenate(places)[moment]


def _packed(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Slots for tracks, each reused once it has been empty for a snapshot."""
    slots, busy = np.zeros(len(first), int), []  # type: ignore[var-annotated]
    for track in np.argsort(first, kind="stable").tolist():
        free = busy and busy[0][0] + 1 < first[track]
        slots[track] = heapq.heappop(busy)[1] if free else len(busy)
        heapq.heappush(busy, (int(last[track]), int(slots[track])))
    return slots


def _slots(tracks: pd.DataFrame, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """The slot of each track (an id in a run), and the type of each slot."""
    groups = tracks.groupby(["run", "type"])
    slots = groups.cumcount().to_numpy()
    packed = slots.copy()
    if slots.max() >= 100:
        first, last = tracks["first"].to_numpy(), tracks["last"].to_numpy()
        for index in groups.indices.values():
            packed[index] = _packed(first[index], last[index])

    def widths(slots: np.ndarray) -> np.ndarray:
        found = np.zeros(tracks["type"].max() + 1, int)
        np.maximum.at(found, tracks["type"].to_numpy(), slots + 1)
        return found

    by_id = tracks.groupby("id")["type"].agg(["min", "max"])
    if 3 * widths(packed).sum() < widths(slots).sum():
        slots = packed
        options.notes.append(f"{len(tracks):,} tracks share {widths(slots).sum():,} slots")
    elif len(by_id) <= 1.5 * widths(slots).sum() and by_id["min"].equals(by_id["max"]):
        return _dense(tracks["id"].to_numpy())[0], by_id["min"].to_numpy()
    sizes = widths(slots)
    return slots + (np.cumsum(sizes) - sizes)[tracks["type"]], np.arange(len(sizes)).repeat(sizes)


def to_trajectories(seen: Sightings, options: Options) -> Trajectories:
    count = len(seen.time)
    run = np.zeros(count, int) if seen.run is None else _dense(seen.run.codes)[0]
    kind, used = (np.zeros(count, int), [0]) if seen.type is None else _dense(seen.type.codes)
    if len(used) > MAX_TYPES:
        raise ReadError(
            f"there are {len(used):,} types, over the limit of {MAX_TYPES}. Name another "
            f"column with {flag('type')}, or '' for none."
        )
    _warn_of_twins(seen.id.names, "ids", options)
    _warn_of_twins(seen.type.names if seen.type else [], "types", options)
    ts, step = _snapshots(run, seen, options)
    track, _ = _dense(run * len(seen.id.names) + seen.id.codes)
    table = pd.DataFrame({"run": run, "id": seen.id.codes, "type": kind, "step": step})
    tracks = table.groupby(track).agg(
        run=("run", "first"),
        id=("id", "first"),
        type=("type", "first"),
        first=("step", "min"),
        last=("step", "max"),
    )

    if (bad := clashes(seen, track * ts.shape[1] + step, options)).any():
        return to_trajectories(seen.rows(~bad), options)
    if (kind != tracks["type"].to_numpy()[track]).any():
        return to_trajectories(seen.rows(~mistyped(seen, track, kind, options)), options)
    slots, types = _slots(tracks, options)
    shape = (*ts.shape, len(types), seen.vectors["xs"].shape[1])
    check_size(shape)

    def placed(values: Float[np.ndarray, "n *d"]) -> Float[np.ndarray, "M L N *d"]:
        array = np.full(shape[:3] + values.shape[1:], np.nan)
        array[run, step, slots[track]] = values
        return array

    arrays = {name: placed(values) for name, values in seen.vectors.items()}
    data = Trajectories(
        ts[0] if (ts == ts[0]).all() else ts,
        arrays["xs"],
        vs=arrays.get("vs"),
        accs=arrays.get("accs"),
        attributes={name: compact(placed(values)) for name, values in seen.attributes.items()},
        types=None if seen.type is None else types,
        type_names=seen.type and [seen.type.names[code] for code in used],
        box=seen.box,
    )
    data = with_units(
        data, {k: u for k, u in seen.units.items() if k != ACCS_UNIT or "accs" in arrays}
    )
    return with_names(data, _names(seen, tracks.assign(slot=slots), shape))


def _names(seen: Sightings, tracks: pd.DataFrame, shape: tuple[int, ...]) -> Names:
    """A slot has the name of the track that last began in it, or else that of its first."""
    runs = () if seen.run is None else [seen.run.names[code] for code in np.unique(seen.run.codes)]
    if "" in seen.id.names:
        return Names(tuple(runs))
    tracks = tracks.sort_values("first")
    later = tracks.duplicated(["run", "slot"]).to_numpy()
    run, slot, first = tracks[["run", "slot", "first"]].to_numpy().T
    latest = np.zeros((shape[0], shape[1] if later.any() else 1, shape[2]), np.int32)
    latest[run, first * later, slot] = np.arange(len(tracks))
    np.maximum.accumulate(latest, axis=1, out=latest)
    return Names(tuple(runs), tuple(seen.id.names), tracks["id"].to_numpy(np.int32)[latest])


def _warn_of_twins(names: list[str], what: str, options: Options) -> None:
    """Names that a slip of typing would explain. Short ones may differ in case, as Ca and CA do."""
    first: dict[str, str] = {}
    for name in names:
        bare = "".join(name.split())
        key = bare.casefold() if len(bare) > 2 else bare
        if (twin := first.setdefault(key, name)) != name:
            options.warn(
                f"the {what} {twin!r:.40} and {name!r:.40} differ only in their spaces or "
                "capitals, and are kept apart; if they are one, spell them alike"
            )
            return
