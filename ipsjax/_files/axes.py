"""Which axis of an array is the run, the time, the agent and the coordinate."""

import numpy as np
from jaxtyping import Float, Shaped

from .attributes import compact
from .options import Options, ReadError, flag

Array = Shaped[np.ndarray, "..."]

_AXES = ("run", "time", "agent", "xy")


def axes_of(xs: Array, ts: Array | None, is_stacked: bool, options: Options) -> list[str]:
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


def in_order(array: Array, axes: list[str]) -> Float[np.ndarray, "M L N d"]:
    full = axes + [axis for axis in _AXES if axis not in axes]
    padded = array.reshape(array.shape + (1,) * (4 - array.ndim))
    return padded.transpose([*map(full.index, _AXES)]).astype(float, order="C")


def as_attribute(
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
