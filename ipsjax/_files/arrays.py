"""Named arrays, as NumPy, MATLAB and HDF5 files hold them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from .._model.attributes import by_run
from .._model.trajectories import Trajectories, with_units
from .attributes import chosen_attributes, compact
from .cells import labels
from .clocks import as_written, from_frames, from_stored
from .columns import find_column, is_header
from .masses import accelerations, find_masses
from .options import TABLE_FLAGS, NoTracksError, Options, ReadError, flag
from .sightings import RATES, Clock, Grid, Sightings
from .tables import from_dataframe

Array = Shaped[np.ndarray, "..."]
Arrays = Mapping[str, Array | None]
"""By name, with `/` after a group or a struct. `None` stands for pickled objects."""

FLAGS = (*TABLE_FLAGS, "key", "axes")
PICKLED = (
    "it holds pickled Python objects, which can run code when opened, so they are never "
    "loaded. If you trust the file, open it yourself and export the positions as a plain "
    "array of shape (frames, agents, 2): `np.save('plain.npy', np.load(path, "
    "allow_pickle=True).item()['trajectories'])` for idtracker.ai, whose .h5 and .csv are read "
    "as they are."
)

_AXES = ("run", "time", "agent", "xy")
_KEYS = {
    "xs": ("xs", "positions", "position", "pos", "trajectories", "tracks", "x"),
    "ts": ("ts", "times", "time", "t"),
    "vs": ("vs", "velocities", "velocity", "vel", "v", "vx"),
    "accs": ("accs", "accelerations", "acceleration", "acc", "ax", "forces", "force", "fx"),
    "types": ("types", "type"),
    "box": ("box",),
    "fps": ("fps", "frame_rate", "framerate", "frames_per_second"),
    "dt": ("dt",),
}
_OPTIONS = {"ts": "time", "vs": "velocity", "accs": "acceleration", "types": "type"}


def from_arrays(arrays: Arrays, options: Options) -> Grid | Sightings:
    if options.key is None and (table := _as_table(arrays, options)) is not None:
        options.refuse(["axes"], "arrays that are the columns of a table")
        return from_dataframe(table, options)
    unfit = ["id", "run", "frame", "snap", "time_format", "names", "decimal", "bodypart"]
    options.refuse([*unfit, "likelihood", "unseen"], "an array of positions")
    keys = _positions(arrays, options)
    # The times and the rest lie beside the positions, in the same group.
    group = keys[0][: keys[0].rfind("/") + 1]
    beside = {name.removeprefix(group): name for name in arrays if name.startswith(group)}
    roles = {role: _named(role, beside, options) for role in _KEYS} | {"xs": keys}
    roles = {role: names for role, names in roles.items() if names}
    found = {role: _stacked(arrays, names) for role, names in roles.items()}

    xs = found["xs"]
    if xs.dtype.kind not in "fiu":
        raise ReadError(f"positions must be real numbers, got an array of {xs.dtype}.")
    axes = _axes(xs, found.get("ts"), len(keys) > 1, options)
    vectors = {"xs": _in_order(xs, axes)}
    for key in RATES.keys() & found.keys():
        if found[key].shape == xs.shape:
            vectors[key] = _in_order(found[key], axes)
        else:
            options.dropped.append(
                f"{roles[key][0]!r}, whose shape {found[key].shape} is not the positions'"
            )
    _hide_infinite(vectors, options)
    shape = vectors["xs"].shape
    types = _types(found["types"], shape[2]) if "types" in found else None

    def per_agent(name: str) -> Float[np.ndarray, "..."]:
        return _attribute(name, _stacked(arrays, [beside[name]]), axes, xs.shape)

    names = list(beside)
    units: dict[str, str] = {}
    are_forces = "accs" in vectors and roles["accs"][0].removeprefix(group)[0] in "fF"
    if "accs" not in vectors:
        options.refuse(["mass"], "a file with no forces")
    elif options.mass or (are_forces and not options.acceleration):

        def column(place: int) -> Float[np.ndarray, " n"]:
            return np.broadcast_to(by_run(per_agent(names[place]), shape[0]), shape[:3]).ravel()

        agent = np.tile(np.arange(shape[2]), shape[0] * shape[1])
        kinds = None if types is None else labels(pd.Series(types)).rows(agent)
        masses = find_masses(names, column, kinds, len(agent), options)
        forces = vectors["accs"].reshape(-1, shape[3])
        accs, units = accelerations(forces, masses, options)
        vectors["accs"] = accs.reshape(shape)
    attributes = {
        name: per_agent(names[n]) for name, n in chosen_attributes(names, options).items()
    }
    taken = (f"{role} = {', '.join(map(repr, names))}" for role, names in roles.items())
    if len(arrays) > 1:
        options.notes.append("arrays: " + "; ".join(taken))
    ts, clock = _times(found, shape, options)
    try:
        data = Trajectories(
            ts,
            vectors["xs"],
            vs=vectors.get("vs"),
            accs=vectors.get("accs"),
            types=types,
            box=options.box or _box(found.get("box"), shape[3]),
            attributes=attributes,
        )
    except ValueError as error:
        raise ReadError(f"its arrays do not fit together: {error}") from None
    return Grid(with_units(data, units), clock)


def _as_table(arrays: Arrays, options: Options) -> pd.DataFrame | None:
    """Arrays of one length as the columns of a table, as TRex writes them."""
    shapes = [a.shape for a in arrays.values() if a is not None]
    lengths = [max(shape) for shape in shapes if sum(size > 1 for size in shape) == 1]
    if not lengths or any(len(shape) > 2 for shape in shapes):
        return None
    length = max(set(lengths), key=lengths.count)
    columns = {
        name.rpartition("/")[2]: array.ravel()
        for name, array in arrays.items()
        if array is not None and array.size == length and length in array.shape
    }
    return pd.DataFrame(columns) if is_header(list(columns), options) else None


def _positions(arrays: Arrays, options: Options) -> list[str]:
    """The name of the array of positions, or those of one array for each axis."""
    names = list(arrays)
    if options.position:
        return [names[find_column("position", name, names)] for name in options.position]
    leaves = {name: name.rpartition("/")[2] for name in names}
    if options.key is not None:
        key = options.key.replace(".", "/").strip("/") if options.key not in arrays else options.key
        exact = [name for name in names if name == key] or [n for n in names if leaves[n] == key]
        names = exact or [name for name in names if name.startswith(key + "/")]
    known = ([name for name in names if leaves[name].lower() == key] for key in _KEYS["xs"])
    cubes = [name for name in names if (array := arrays[name]) is None or array.ndim >= 3]
    chosen = next(filter(None, known), None) or cubes or names
    if len(chosen) != 1:
        kind = ReadError if cubes or options.key else NoTracksError
        shapes = [f"{name!r} {() if a is None else a.shape}" for name, a in arrays.items()]
        raise kind(
            f"choose the array of positions with {flag('key')}: it holds "
            f"{', '.join(shapes[:200]) or 'no plain arrays'}."
        )
    return _with_other_axes(chosen[0], arrays) if leaves[chosen[0]].lower() == "x" else chosen


def _with_other_axes(name: str, arrays: Mapping[str, object]) -> list[str]:
    """`x` with `y` and `z`, or `vx` with `vy` and `vz`, where they are there."""
    axes = "xyz" if name[-1] == "x" else "XYZ"
    return [name[:-1] + axis for axis in axes if name[:-1] + axis in arrays]


def _named(role: str, beside: dict[str, str], options: Options) -> list[str]:
    names = list(beside)
    given = getattr(options, _OPTIONS[role]) if role in _OPTIONS else None
    if given is not None:
        wanted = filter(None, [given] if isinstance(given, str) else given)
        return [beside[names[find_column(_OPTIONS[role], name, names)]] for name in wanted]
    for key in _KEYS[role]:
        for name in names:
            if name.lower() == key:
                is_axis = role in RATES and key.endswith("x")
                return [beside[n] for n in (_with_other_axes(name, beside) if is_axis else [name])]
    return []


def _stacked(arrays: Arrays, names: list[str]) -> Array:
    found = [array for name in names if (array := arrays[name]) is not None]
    if len(found) < len(names):
        raise ReadError(PICKLED)
    same = [array for array in found if array.shape == found[0].shape]
    if len(same) < len(found) and found[0].ndim < 3:
        raise ReadError(f"the arrays {names} differ in shape. Choose with {flag('position')}.")
    return np.stack(same, -1) if len(same) > 1 else found[0]


def _axes(xs: Array, ts: Array | None, is_stacked: bool, options: Options) -> list[str]:
    if xs.ndim == 2 and xs.shape[1] <= 3 and options.several and not options.axes:
        options.notes.append("each array as one agent's, by (time, xy); --axes overrides")
        return ["time", "xy"]
    axes = list(options.axes or _guess_axes(xs.astype(float, copy=False)))
    if is_stacked and len(axes) == xs.ndim - 1:
        axes.append("xy")
    if not options.axes and ts is not None and ts.size == max(ts.shape, default=1):
        # The number of times settles which axis is theirs.
        time, agent = axes.index("time"), axes.index("agent")
        if xs.shape[time] != ts.size == xs.shape[agent]:
            axes[time], axes[agent] = "agent", "time"
    needed = {"time"} if options.several else {"time", "agent"}
    is_complete = len(axes) == xs.ndim == len(set(axes))
    if not is_complete or not needed <= set(axes) <= set(_AXES):
        raise ReadError(
            f"{flag('axes')} must name each axis of the shape {xs.shape} once, from "
            f"{', '.join(_AXES)}; got {axes}."
        )
    options.notes.append(f"an array of shape {xs.shape}, as ({', '.join(axes)}); --axes overrides")
    return axes


def _in_order(array: Array, axes: list[str]) -> Float[np.ndarray, "M L N d"]:
    full = axes + [axis for axis in _AXES if axis not in axes]
    padded = array.reshape(array.shape + (1,) * (4 - array.ndim))
    return padded.transpose([*map(full.index, _AXES)]).astype(float, order="C")


def _hide_infinite(vectors: dict[str, Float[np.ndarray, "M L N d"]], options: Options) -> None:
    lost = np.isinf(vectors["xs"]).all(-1)
    options.drop(int(lost.sum()), "points at infinity, which stands for 'not seen'")
    for values in vectors.values():
        values[lost] = np.nan


def _types(types: Array, agents: int) -> list[str]:
    types = types.ravel()
    if len(types) != agents:
        raise ReadError(
            f"there are {len(types):,} types for {agents:,} agents. Check {flag('axes')}, or set "
            f"{flag('type')} to '' for none."
        )
    if types.dtype.kind in "fiub":
        return [f"{code:g}" for code in types.astype(float)]
    # MATLAB pads the rows of a matrix of characters with spaces.
    return [(name.decode() if isinstance(name, bytes) else str(name)).strip() for name in types]


def _box(box: Array | None, d: int) -> Array | None:
    if box is None or box.shape[-2:] == (d, d):
        return box
    if box.ndim > 1 and box.shape[-1] == d and box.size > d:
        return np.where(np.eye(d, dtype=bool), box[..., None], 0)
    return np.full(d, box.item()) if box.size == 1 else box.ravel()


def _times(
    found: dict[str, Array], shape: tuple[int, ...], options: Options
) -> tuple[Float[np.ndarray, "*M L"], Clock]:
    if "ts" in found:
        ts = found["ts"]
        if ts.dtype.kind == "M":
            ts = ts - ts.min()
        if ts.dtype.kind == "m":
            ts = ts / np.timedelta64(1, "s")
        ts = ts.ravel() if 1 in ts.shape else ts
        if ts.dtype.kind not in "fiu" or ts.shape not in (shape[1:2], shape[:2]):
            raise ReadError(
                f"the times must be {shape[1]:,} numbers, got {ts.dtype} of shape {ts.shape}. "
                f"Check {flag('axes')}, or set {flag('time')} to '' to count frames."
            )
        return from_stored(as_written(ts), options), Clock()
    scalars = {
        role: float(found[role].item())
        for role in ("dt", "fps")
        if role in found and found[role].size == 1 and found[role].dtype.kind in "fiu"
    }
    if scalars.get("dt", 0) > 0:
        # A simulation's `dt` is often its integrator's, with only some of the steps saved.
        options.notes.append(f"the file's dt, {scalars['dt']:g}, may not be per frame")
    step = 1 / scalars["fps"] if scalars.get("fps", 0) > 0 else None
    return from_frames(np.arange(shape[1], dtype=float), options, step)


def _attribute(
    name: str, values: Shaped[np.ndarray, "..."], axes: list[str], shape: tuple[int, ...]
) -> Float[np.ndarray, "..."]:
    """`values` has the axes of the positions, less `xy`, and perhaps less `time` and `run`."""
    sizes = dict(zip(axes, shape, strict=True))
    for absent in (("xy",), ("xy", "time"), ("xy", "run"), ("xy", "time", "run")):
        own = [axis for axis in axes if axis not in absent]
        # MATLAB gives every array two axes at least.
        fits = values.squeeze().shape == tuple(sizes[axis] for axis in own if sizes[axis] > 1)
        if fits and values.dtype.kind in "fiub":
            full = own + [axis for axis in _AXES[:3] if axis not in own]
            values = values.reshape([sizes[axis] if axis in own else 1 for axis in full])
            values = values.transpose([*map(full.index, _AXES[:3])]).astype(float)
            return compact(np.broadcast_to(values, [sizes.get(axis, 1) for axis in _AXES[:3]]))
    raise ReadError(
        f"the attribute {name!r} must hold a number for each of the {sizes.get('agent', 1)} "
        f"agents, or for each at each time; got {values.dtype} of shape {values.shape}."
    )


def _guess_axes(xs: Float[np.ndarray, "..."]) -> list[str]:
    """Coordinates lie along a short axis, and positions change least along time."""
    short = [axis for axis, size in enumerate(xs.shape) if size <= 3]
    if xs.ndim == 4 and 0 in short[:-1]:
        short.remove(0)
    if xs.ndim - 1 in short and xs.ndim - 2 in short and xs.shape[-3] > 3:
        short.remove(xs.ndim - 2)
    if xs.ndim in (3, 4) and len(short) == 1:
        rest = [axis for axis in range(xs.ndim) if axis != short[0]]
        corner = xs[tuple(slice(200) for _ in xs.shape)]
        steps = {}
        for axis in rest:
            moves = np.abs(np.diff(corner, axis=axis))
            steps[axis] = (
                np.median(moves[np.isfinite(moves)]) if np.isfinite(moves).any() else np.inf
            )
        smoothest, second = sorted(rest, key=steps.__getitem__)[:2]
        usual = rest[-2] if short[0] == xs.ndim - 1 else None
        time = smoothest if 3 * steps[smoothest] < steps[second] else usual
        if time is not None:
            others = iter(("run", "agent")[4 - xs.ndim :])
            return [{short[0]: "xy", time: "time"}.get(a) or next(others) for a in range(xs.ndim)]
    example = {2: "time,agent, for agents on a line", 4: "run,time,agent,xy"}
    raise ReadError(
        f"the axes of an array of shape {xs.shape} are unclear. Name them with "
        f"{flag('axes')}, from {', '.join(_AXES)}: for instance "
        f"{example.get(xs.ndim, 'time,agent,xy')}."
    )
