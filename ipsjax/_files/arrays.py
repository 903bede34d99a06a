"""Named arrays, as NumPy, MATLAB and HDF5 files hold them."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._model.attributes import by_run
from .._model.trajectories import Trajectories, with_units
from .attributes import chosen_attributes
from .axes import Array, as_attribute, axes_of, in_order
from .cells import labels
from .clocks import as_written, from_frames, from_stored
from .columns import find_column, is_header
from .header import FRAME_RATE
from .masses import accelerations, find_masses
from .options import TABLE_FLAGS, NoTracksError, Options, ReadError, flag
from .passed_over import note_arrays
from .sightings import RATES, Clock, Grid, Sightings
from .tables import from_dataframe
from .units import converted, is_unit_of, known_units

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

_KEYS = {
    "xs": ("xs", "positions", "position", "pos", "trajectories", "tracks", "x"),
    "ts": ("ts", "times", "time", "t"),
    "vs": ("vs", "velocities", "velocity", "vel", "v", "vx"),
    "accs": ("accs", "accelerations", "acceleration", "acc", "ax", "forces", "force", "fx"),
    "types": ("types", "type"),
    "box": ("box",),
    "dt": ("dt",),
}
_OPTIONS = {"ts": "time", "vs": "velocity", "accs": "acceleration", "types": "type"}


def from_arrays(
    arrays: Arrays, options: Options, stated: Mapping[str, str] = {}
) -> Grid | Sightings:
    """`stated` holds the units of those arrays that name one."""
    if options.key is None and (table := _as_table(arrays, stated, options)) is not None:
        options.refuse(["axes"], "arrays that are the columns of a table")
        rates = [_stacked(arrays, [name]) for name in _rate_names(arrays, None)]
        return from_dataframe(
            table, options, preamble="".join(f"fps: {r.item()}" for r in rates[:1])
        )
    unfit = ["id", "run", "frame", "snap", "time_format", "names", "decimal", "bodypart"]
    options.refuse([*unfit, "likelihood", "unseen"], "an array of positions")
    keys = _positions(arrays, options)
    # The times and the rest lie beside the positions, in the same group.
    group = keys[0][: keys[0].rfind("/") + 1]
    beside = {name.removeprefix(group): name for name in arrays if name.startswith(group)}
    roles = {role: _named(role, beside, options) for role in _KEYS} | {"xs": keys}
    roles["fps"] = _rate_names(arrays, group)[:1]
    roles = {role: names for role, names in roles.items() if names}
    found = {role: _stacked(arrays, names) for role, names in roles.items()}

    xs = found["xs"]
    if xs.dtype.kind not in "fiu":
        raise ReadError(f"positions must be real numbers, got an array of {xs.dtype}.")
    axes = axes_of(xs, found.get("ts"), len(keys) > 1, options)
    vectors = {"xs": in_order(xs, axes)}
    for key in RATES.keys() & found.keys():
        if found[key].shape == xs.shape:
            vectors[key] = in_order(found[key], axes)
        else:
            options.dropped.append(
                f"{roles[key][0]!r}, whose shape {found[key].shape} is not the positions'"
            )
    _hide_infinite(vectors, options)
    unit_of = {role: stated.get(names[0], "") for role, names in roles.items()}
    is_rate = "fps" in found and "ts" not in found and unit_of["xs"]
    units = known_units(
        unit_of["xs"], None if options.dt else "s" if is_rate else unit_of.get("ts")
    )
    for role, quantity in (("vs", "speed"), ("accs", "acceleration")):
        if role in vectors and not is_unit_of(unit_of[role], "force"):
            vectors[role] = converted(
                vectors[role], repr(roles[role][0]), unit_of[role], quantity, units, options
            )
    if "box" in found:
        found["box"] = converted(found["box"], "the box", unit_of["box"], "length", units, options)
    shape = vectors["xs"].shape
    types = _types(found["types"], shape[2]) if "types" in found else None

    def per_agent(name: str) -> Float[np.ndarray, "..."]:
        return as_attribute(name, _stacked(arrays, [beside[name]]), axes, xs.shape)

    names = list(beside)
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
        mass_unit = stated.get(beside.get(options.mass or "mass", ""), "")
        accs, unit = accelerations(forces, masses, options, unit_of["accs"], mass_unit, units)
        units |= unit
        vectors["accs"] = accs.reshape(shape)
    attributes = {
        name: per_agent(names[n]) for name, n in chosen_attributes(names, options).items()
    }
    taken = (f"{role} = {', '.join(map(repr, names))}" for role, names in roles.items())
    if len(arrays) > 1:
        options.notes.append("arrays: " + "; ".join(taken))
    used = {name for names in roles.values() for name in names}
    used |= {beside[names[n]] for n in chosen_attributes(names, options).values()}
    others = {
        short: array
        for short, name in beside.items()
        if name not in used and (array := arrays[name]) is not None
    }
    note_arrays(others, _stacked(arrays, keys[:1]).shape, shape, list(roles), options)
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


def _rate_names(arrays: Arrays, group: str | None) -> list[str]:
    """Of the frame rates in `group` or above it, the nearest first; with no group, of all."""
    names = [
        name
        for name, array in arrays.items()
        if re.fullmatch(FRAME_RATE, name.rpartition("/")[2].lower())
        and (group is None or group.startswith(name[: name.rfind("/") + 1]))
        and array is not None
        and array.size == 1
        and array.dtype.kind in "fiu"
    ]
    return sorted(names, key=lambda name: name.count("/"), reverse=True)


def _as_table(arrays: Arrays, stated: Mapping[str, str], options: Options) -> pd.DataFrame | None:
    """Arrays of one length as the columns of a table, as TRex writes them."""
    shapes = [a.shape for a in arrays.values() if a is not None]
    lengths = [max(shape) for shape in shapes if sum(size > 1 for size in shape) == 1]
    if not lengths or any(len(shape) > 2 for shape in shapes):
        return None
    length = max(set(lengths), key=lengths.count)
    columns = {
        name.rpartition("/")[2] + (f" ({stated[name]})" if stated.get(name) else ""): array.ravel()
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
