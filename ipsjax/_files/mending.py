"""Putting right the faults of a recording that leave only one reading."""

import numpy as np
from jaxtyping import Bool, Float

from .._model.trajectories import ACCS_UNIT, Trajectories, times_by_run, with_names
from .._recording.clock import even_clock
from .._recording.degrees import in_metres
from .._recording.rates import AGREEMENT, compare_rates, rate_mismatch
from .._recording.repeats import repeated_frames
from .._recording.sample import sample_of
from .._recording.stand_ins import stand_in
from .._recording.steps import round_step
from .clocks import unscaled_note
from .options import Options, ReadError, flag
from .sightings import Clock

_AS_IS = "--no-mend (`mend=False`) reads the file as it is"
# A step that velocities imply is good to about this share, by the trapezoid rule.
_STEP_ERROR = 0.005
# If a frame was lost, the step over it is twice the usual one, or √2 times on a thermal path.
_LOST_FRAME = 1.25
# Beyond this many metres from its centre, the projection stretches distances by over 0.1%.
_FAR = 5e5


def without_stand_ins(data: Trajectories, options: Options) -> Trajectories:
    while lost := stand_in(np.asarray(data.xs), data.box):
        what = lost.describe(data.xs.shape[-1])
        options.drop(int(lost.where.sum()), f"{what}, as not seen; {_AS_IS}")
        data = _hidden(data, lost.where)
    return data


def _hidden(data: Trajectories, where: Bool[np.ndarray, "M L #N"]) -> Trajectories:
    vectors = {"xs": data.xs, "vs": data.vs, "accs": data.accs}
    hidden = {k: np.where(where[..., None], np.nan, v) for k, v in vectors.items() if v is not None}
    return data.replace(**hidden)


def projected(data: Trajectories, options: Options) -> Trajectories:
    """From longitude, latitude and perhaps a height in metres, to metres."""
    xs = np.array(data.xs)
    if (
        xs.shape[-1] < 2
        or np.nanmax(np.abs(xs[..., 1])) > 90
        or np.nanmax(np.abs(xs[..., 0])) > 360
    ):
        raise ReadError(
            "the positions are not a longitude within ±360° and then a latitude within ±90°. "
            f"Name them in that order with {flag('position')}, or if they are lengths, give "
            "--no-degrees (`degrees=False`)."
        )
    xs[..., :2], (lon, lat) = in_metres(xs[..., :2])
    options.notes.append(f"degrees, projected to metres east and north of {lon:.5f}°, {lat:.5f}°")
    reach = np.nanmax(np.hypot(xs[..., 0], xs[..., 1]))
    if reach > _FAR:
        options.warn(
            f"the tracks reach {reach / 1e3:,.0f} km from their centre, where a flat map "
            "stretches distances; read each region separately"
        )
    return data.replace(xs=xs, units=data.units | {"length": "m"})


def on_even_clock(data: Trajectories, options: Options) -> Trajectories:
    ts = np.array(data.ts, ndmin=2)
    found = None
    for times in ts:
        count = np.isfinite(times).sum()
        if clock := even_clock(times[:count]):
            times[:count] = clock.start + clock.step * np.arange(count)
            found = clock
    if found is None:
        return data
    options.warn(f"{found.describe()}; the even times are used, and {_AS_IS}")
    return data.replace(ts=ts.reshape(data.ts.shape))


def without_repeats(data: Trajectories, options: Options) -> Trajectories:
    repeats = repeated_frames(np.asarray(data.xs), data.box)
    if repeats is None:
        return data
    if repeats.stride > _LOST_FRAME:
        options.warn(
            f"{repeats.describe()}, in place of a frame that was lost; the copies count as not "
            f"seen, and {_AS_IS}"
        )
        return _hidden(data, repeats.copies[..., None])
    ts = np.asarray(times_by_run(data))
    steps = np.diff(ts)
    usual = float(np.nanmedian(steps))
    if repeats.period is None or np.nanmax(np.abs(steps - usual)) > 0.01 * usual:
        return data
    # Copies at equal intervals in only a part of a run are no change of frame rate.
    counts = repeats.copies.sum(1)
    due = np.isfinite(ts).sum(1) // repeats.period
    if ((counts > 0) & (counts < due - 1)).any():
        return data
    step = round_step(usual * repeats.period / (repeats.period - 1), 1e-4)
    options.warn(
        f"{repeats.describe()}, as in a video converted to a higher frame rate; the copies are "
        f"left out, the rest are {step:.6g} apart, and {_AS_IS}"
    )
    respaced = np.where(
        np.isnan(ts), np.nan, ts[:, :1] + step * (np.cumsum(~repeats.copies, 1) - 1)
    )
    return _without_frames(data, np.where(counts[:, None] > 0, respaced, ts), repeats.copies)


def _without_frames(
    data: Trajectories, ts: Float[np.ndarray, "M L"], gone: Bool[np.ndarray, "M L"]
) -> Trajectories:
    order = np.argsort(gone, axis=1, kind="stable")[:, : (~gone).sum(1).max()]
    runs = np.arange(len(gone))[:, None]

    def kept(values: Float[np.ndarray, "#M L ..."]) -> Float[np.ndarray, "M K ..."]:
        values = np.broadcast_to(values, gone.shape + values.shape[2:])[runs, order]
        values[gone[runs, order]] = np.nan
        return values

    vectors = {"xs": data.xs, "vs": data.vs, "accs": data.accs}
    attributes = {
        name: kept(np.asarray(values)) if values.ndim == 3 and values.shape[1] > 1 else values
        for name, values in data.attributes.items()
    }
    ts = kept(ts)
    shorter = data.replace(
        ts=ts[0] if (ts == ts[0]).all() else ts,
        attributes=attributes,
        **{key: kept(np.asarray(values)) for key, values in vectors.items() if values is not None},
    )
    return with_names(shorter, data._names.of_snapshots(order))


def with_true_velocities(data: Trajectories, clock: Clock, options: Options) -> Trajectories:
    """With the times or the velocities rescaled so that they agree, or else without velocities."""
    sample = sample_of(data)
    if sample.vs is None or data.vs is None:
        return data
    wrong = rate_mismatch(sample.ts, sample.xs, sample.vs, data.box)
    if wrong is None or wrong.is_unexplained:
        return data
    fault = wrong.describe("velocities", "positions")
    if clock.unscaled and wrong.is_only_scale:
        step = round_step(wrong.factor, _STEP_ERROR)
        stale = (unscaled_note("frame"), unscaled_note("step"))
        options.notes[:] = [note for note in options.notes if note not in stale]
        options.warn(
            f"the file gives no time step, and with a step of 1 {fault}; they imply a step of "
            f"{step:.6g}, which is used, and {flag('dt')} overrides it"
        )
        return data.replace(ts=data.ts * step)
    interval = float(np.nanmedian(np.diff(sample.ts)))
    for step in (interval, options.dt or interval):
        if wrong.is_only_scale and abs(wrong.factor * step - 1) < 4 * _STEP_ERROR:
            options.warn(
                f"{fault}, so they are per frame, and were divided by the step of {step:g}; "
                "--velocity '' (`velocity=''`) leaves them out"
            )
            return _per_unit_time(data, step, options)
    hint = f"they imply a {flag('dt')} of {options.dt * wrong.factor:.3g}; " if options.dt else ""
    options.warn(
        f"{fault}, and are left out, as with --velocity '' (`velocity=''`); "
        f"{hint if wrong.is_only_scale else ''}{_AS_IS}"
    )
    # Whatever put the velocities out of scale, such as a clock in ms, does so to their rates too.
    data = data.replace(vs=None)
    if sample.accs is None or not wrong.is_only_scale or ACCS_UNIT in dict(data._units):
        return data
    if compare_rates(sample.ts, sample.vs * wrong.factor, sample.accs) == AGREEMENT:
        return data
    options.dropped.append("the accelerations, since the velocities are out of scale")
    return data.replace(accs=None)


def _per_unit_time(data: Trajectories, step: float, options: Options) -> Trajectories:
    """With velocities that were per frame, and accelerations if they were too, per unit of time."""
    data = data.replace(vs=np.asarray(data.vs) / step)
    sample = sample_of(data)
    if sample.vs is None or sample.accs is None:
        return data
    wrong = rate_mismatch(sample.ts, sample.vs, sample.accs)
    if wrong and wrong.is_only_scale and abs(wrong.factor * step**2 - 1) < 0.1:
        options.warn("the accelerations are per frame too, and were divided by the step squared")
        return data.replace(accs=np.asarray(data.accs) / step**2)
    options.warn(
        f"the accelerations are as stored; if they are per frame, set {flag('acceleration')} to ''"
    )
    return data
