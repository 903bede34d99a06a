"""The law for data that are too few to choose one on."""

import dataclasses

import numpy as np

from .._learning.distances import DistanceDistribution
from .._learning.findings import Findings, Response
from .._learning.result import Fit
from .._model.trajectories import Trajectories
from .._recording.steps import lengths
from .choosing import STILL, STRAIGHT
from .crowd import Rule
from .law import blank_system
from .tracks import Tracks
from .wishes import Options


def simplest_law(data: Trajectories, tracks: Tracks, options: Options) -> Fit:
    """Standing still or constant velocity, whichever forecasts the next frame better."""
    moves = [np.diff(run, axis=0) for run in tracks.runs] or [np.zeros((0, *data.xs.shape[2:]))]
    misses = np.concatenate([lengths(np.stack([m[1:], m[1:] - m[:-1]], -2)) for m in moves])
    still, straight = misses[np.isfinite(misses).all(-1)].sum(0)
    order = options.order or 1 + int(straight < still)
    types = len(data.type_names)
    name = (STILL, STRAIGHT)[order - 1]
    advice = "`fit` (`ipsjax fit`) needs fewer, if you tell it the kind of law."
    if data.accs is not None:
        advice = (
            "They give forces, which `fit(data, order=2)` learns from (`ipsjax fit --order 2`)."
        )
    warning = (
        f"There are too few data to choose a law on, so this is the simplest: {name}. Choosing "
        "needs five separate stretches, each with ten sightings or more whose past and future are "
        f"seen too; the data have {sum(map(len, tracks.runs)):,} frames in all. "
        f"Of the choices that were fixed, only the order is kept. {advice}"
    )
    nothing = np.full(types, np.nan)
    unseen = np.full((types, types), np.nan)
    distances = DistanceDistribution(np.arange(2.0), np.zeros((types, types, 1)), unseen, unseen)
    system = blank_system(tracks, types, order, Rule())
    fit = Fit(system, data.type_names, (), distances, nothing, nothing, 0.0, 0, None, {}, ())
    gains = np.zeros((types, 1, 1, 0))
    covariance = np.zeros((types, 1, 1))
    step = tracks.step
    call = f"ips.discover(data, order={order})"
    return dataclasses.replace(
        fit,
        choices={"law": name, "interaction": "not tested", "call": call},
        warnings=(warning,),
        _units=data._units,
        interacts=False,
        findings=Findings(step, step, step, (), np.nan, (np.nan,) * 2, {}, {}, {}, 1.0, call),
        _response=Response(
            step, 1, (), np.full(types, np.inf), np.ones(types), gains, covariance, covariance[:, 0]
        ),
    )
