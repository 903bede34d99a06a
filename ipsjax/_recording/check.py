"""What a recording's own numbers say against it."""

import numpy as np

from .._model.trajectories import ACCS_UNIT, Trajectories
from .._runtime.precision import is_traced
from .clock import even_clock
from .degrees import look_like_degrees
from .rates import acceleration_mismatch, rate_mismatch
from .repeats import repeated_frames
from .sample import Sample, sample_of
from .stand_ins import stand_in
from .steps import Box


def check_recording(data: Trajectories) -> list[str]:
    """Each fault that the recording shows, as a sentence with its likely cause and its remedy.

    It looks for velocities or accelerations of the wrong scale or sign, a rounded clock,
    repeated frames, a place that stands for "not seen", and degrees of longitude. Only a part
    of a large recording is looked at, and nothing of a traced one.
    """
    if is_traced(data):
        return []
    sample = sample_of(data)
    findings = []
    if lost := stand_in(sample.xs, data.box):
        count = f"{'' if sample.is_whole else 'at least '}{lost.where.sum():,}"
        findings.append(
            f"There are {count} {lost.describe(sample.xs.shape[-1])}. If that place stands for "
            "'not seen', put NaN there."
        )
        sample = sample._replace(xs=np.where(lost.where[..., None], np.nan, sample.xs))
    if data.box is None and "length" not in data.units and look_like_degrees(sample.xs):
        findings.append(
            "The positions look like degrees of longitude and latitude, which are not lengths. "
            "If they are, project them to metres, as --degrees (`degrees=True`) does on reading."
        )
    if clock := even_clock(sample.ts[0][np.isfinite(sample.ts[0])]):
        findings.append(
            f"It seems that {clock.describe()}, which biases every rate. Give the exact times."
        )
    if repeats := repeated_frames(sample.xs, data.box):
        findings.append(
            f"In the positions, {repeats.describe()}, as when a camera stalls or a video is "
            "converted to a higher frame rate. Remove the copies, and give the true times."
        )
    return findings + _of_rates(sample, data.box, ACCS_UNIT in dict(data._units))


def _of_rates(sample: Sample, box: Box, are_forces: bool) -> list[str]:
    if sample.vs is not None and (wrong := rate_mismatch(sample.ts, sample.xs, sample.vs, box)):
        return [
            f"As stored, {wrong.describe('velocities', 'positions')}. Check their units and the "
            "time step (--dt), or leave them out with --velocity '' or `data.replace(vs=None)`."
        ]
    # Forces need not be all that acts, and are right even if the time step is not known.
    if sample.accs is None or (are_forces and sample.vs is None):
        return []
    if sample.vs is None:
        wrong = acceleration_mismatch(sample.ts, sample.xs, sample.accs, box)
    else:
        wrong = rate_mismatch(sample.ts, sample.vs, sample.accs)
    if wrong is None or (are_forces and wrong.is_unexplained):
        return []
    fault = wrong.describe("accelerations", "positions" if sample.vs is None else "velocities")
    cause = "If they are forces, divide them by the masses (--mass)"
    if wrong.is_unexplained:
        cause = "If they are an accelerometer's, they hold gravity and turn with the body"
    return [
        f"As stored, {fault}. {cause}; else check their units, or leave them out with "
        "--acceleration '' or `data.replace(accs=None)`."
    ]
