"""Stage 1: what kind of recording it is, and how it can be split for validation."""

from typing import NamedTuple

from ..._model.trajectories import Trajectories
from ..._recording.check import check_recording
from ..auto.motion import Motion, diagnose
from ..folds import Folds, plan_folds
from ..repairs import observed
from ..sources import Source
from .request import Request

# Agent-snapshots from which the motion is diagnosed: enough to tell the noise to a few per
# cent, and four times as many if the scheme is to be chosen by it.
_DIAGNOSED = 2**13
_DIAGNOSED_TO_CHOOSE = 2**15
# Those from which pilot fits are thinned, so that they span many runs or a long time.
_PILOT_SAMPLE = 2**17


class Diagnosis(NamedTuple):
    motion: Motion
    folds: Folds
    excerpt: Trajectories
    """The first runs, from which the motion was diagnosed."""
    sample: Trajectories
    """More of them, for pilot fits."""
    faults: list[str]
    """What the recording's own numbers say against it."""


def diagnose_recording(source: Source, request: Request, pilots: bool) -> Diagnosis:
    excerpt = source.sample(_DIAGNOSED_TO_CHOOSE if request.search.placed else _DIAGNOSED)
    motion = diagnose(observed(excerpt))
    if request.noise is not None:
        motion = motion._replace(noise=request.noise)
    _, length, agents, _ = excerpt.xs.shape
    folds = plan_folds(source.count_runs(), length, agents, request.folds)
    sample = pilot_sample(source) if pilots else excerpt
    return Diagnosis(motion, folds, excerpt, sample, check_recording(observed(excerpt)))


def pilot_sample(source: Source) -> Trajectories:
    return source.sample(_PILOT_SAMPLE)
