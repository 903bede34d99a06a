"""Mending a recording before it is fitted: swaps, then stray points, then gaps."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._model.attributes import by_run
from .._model.geometry import minimum_image
from .._model.trajectories import Trajectories, times_by_run
from .._recording import absences, bridging
from .._recording.jumps import Jumps, Tracks, find_jumps
from .._recording.mishaps import Swap, find_strays, find_swaps
from .._recording.steps import lengths
from .._runtime.modules import with_fields
from .auto.motion import diagnose
from .repairs import FILLED, Repairs

# One mishap can hide another beside it, so the search is repeated, at most so often.
_ROUNDS = 4
# A jump that is neither a stray nor a swap is cut only if it is so many times the limit, and
# longer than this share of the steps. A force that acts for a moment makes shorter ones.
_GROSS, _MOST_STEPS = 3, 0.9
# Snapshots form paths if a typical step is under this share of the agents' spread. Unrelated
# snapshots give more than 1.
_CONTINUOUS = 0.5
# Snapshots on which that, and the kind of motion, are judged.
_JUDGED = 512
# The share of the snapshots that may be left out for lacking an agent. It widens bands by 15%.
_SPARED = 0.25
# If this share of the points is absent, the bias matters more, and bands may double in width.
_BIASING, _MOST_SPARED = 0.01, 0.75


class Mending(NamedTuple):
    """Which faults are mended."""

    gaps: bool = True
    strays: bool = True
    swaps: bool = True


class _Recording:
    """A copy of the data that is mended in place, and where each point came from."""

    def __init__(self, data: Trajectories) -> None:
        self.ts, self.box = np.asarray(times_by_run(data)), data.box
        named = {"xs": data.xs, "vs": data.vs, "accs": data.accs}
        self.vectors = {name: np.array(a) for name, a in named.items() if a is not None}
        self.changing = {
            name: np.array(by_run(values, len(data.xs)))
            for name, values in data.attributes.items()
            if values.ndim == 3 and values.shape[1] > 1
        }
        self.labels = np.broadcast_to(np.arange(data.xs.shape[2]), data.xs.shape[:3]).copy()

    def search(self) -> tuple[Tracks, Jumps]:
        tracks = Tracks.of(self.ts, self.vectors["xs"])
        return tracks, find_jumps(tracks, self.box)

    def undo(self, swaps: list[Swap]) -> Int[np.ndarray, "w 4"]:
        listed = []
        # The latest first, so that the earlier ones' labels still hold.
        for run, snapshot, agents, labels in reversed(swaps):
            before, after = (
                self.labels[run, snapshot - 1, agents],
                self.labels[run, snapshot, labels],
            )
            # A pair is one swap, and a longer cycle is one for each of its steps.
            pairs = zip(before, after, agents, labels, strict=True)
            back = dict(zip(agents, labels, strict=True))
            listed += [(run, snapshot, a, b) for a, b, i, j in pairs if i < j or back[j] != i]
            for array in (*self.vectors.values(), *self.changing.values(), self.labels):
                array[run, snapshot:, agents] = array[run, snapshot:, labels]
        return np.array(sorted(listed), int).reshape(-1, 4)

    def remove(self, tracks: Tracks, sightings: np.ndarray) -> Int[np.ndarray, "s 3"]:
        where = run, snapshot, _ = (
            tracks.run[sightings],
            tracks.snapshot[sightings],
            tracks.agent[sightings],
        )
        for array in self.vectors.values():
            array[where] = np.nan
        return np.c_[run, snapshot, self.labels[where]]


def mended(data: Trajectories, mending: Mending) -> tuple[Trajectories, Repairs]:
    """The data as they are if there is nothing to mend, or else a mended copy."""
    tracks = Tracks.of(np.asarray(times_by_run(data)), data.xs)
    repairs = Repairs.none(len(tracks.t))
    if not _are_paths(data):
        return data, repairs
    jumps = find_jumps(tracks, data.box)
    if not len(jumps.start) and not _in_gaps(tracks, data.xs) and not _in_dips(data.xs):
        return data, repairs

    recording = _Recording(data)
    for _ in range(_ROUNDS):
        count = len(repairs.swaps) + len(repairs.strays)
        if mending.swaps and (swaps := find_swaps(tracks, jumps, data.box)):
            repairs = with_fields(repairs, swaps=np.r_[repairs.swaps, recording.undo(swaps)])
            tracks, jumps = recording.search()
        if mending.strays and len(strays := find_strays(tracks, jumps)):
            repairs = with_fields(
                repairs, strays=np.r_[repairs.strays, recording.remove(tracks, strays)]
            )
            tracks, jumps = recording.search()
        if count == len(repairs.swaps) + len(repairs.strays):
            break
    cut = np.zeros(data.xs.shape[:3], bool)
    if mending.strays:
        repairs, cut = _without_other_jumps(recording, tracks, jumps, repairs)
        tracks, jumps = recording.search()
    filled = np.zeros(data.xs.shape[:3])
    xs, left_out = recording.vectors["xs"], 0
    if mending.gaps:
        filled = _fill(data, recording, tracks, jumps, cut)
        biasing = _biasing(xs)
        for array in recording.vectors.values():
            array[biasing] = np.nan
        filled[biasing], left_out = 0, int(biasing.sum())
    unbridged = max(_in_gaps(Tracks.of(recording.ts, xs), xs), _in_dips(xs))
    repairs = with_fields(
        repairs, bridged=int(filled.sum()), unbridged=unbridged, left_out=left_out
    )
    if not str(repairs):
        return data, repairs
    if mending.gaps:
        filled[_incomplete(xs)[..., None] & (filled == 0)] = -1
    attributes = data.attributes | recording.changing | {FILLED: filled}
    return with_fields(data, **recording.vectors, attributes=attributes), repairs


def _are_paths(data: Trajectories) -> bool:
    xs = data.xs[: max(1, _JUDGED // data.xs.shape[1]), :_JUDGED]
    steps = lengths(minimum_image(np.diff(xs, axis=1), data.box, -1))
    steps, places = steps[np.isfinite(steps)], xs[np.isfinite(xs).all(-1)]
    if not steps.size:
        return False
    spread = np.median(lengths(minimum_image(places - places[::-1], data.box, -1)))
    return bool(np.median(steps) < _CONTINUOUS * spread)


def _in_gaps(tracks: Tracks, xs: Float[np.ndarray, "M L N d"]) -> int:
    """How many points are missing inside tracks, in snapshots in which somebody is seen."""
    if len(tracks.t) == xs[..., 0].size:
        return 0
    counted = np.cumsum(np.isfinite(xs[..., 0]).any(-1), 1)[tracks.run, tracks.snapshot]
    return int(np.sum((np.diff(counted) - 1)[tracks.first[1:] == tracks.first[:-1]]))


def _in_dips(xs: Float[np.ndarray, "M L N d"]) -> int:
    return int(absences.dips(np.isfinite(xs[..., 0])).sum())


def _biasing(xs: Float[np.ndarray, "M L N d"]) -> Bool[np.ndarray, "M L"]:
    """The snapshots that lack agents, if these are many and the other snapshots are enough."""
    there = np.isfinite(xs[..., 0])
    absent = absences.absent(there)
    matters = absent.sum() >= _BIASING * there.sum()
    can_be_spared = np.count_nonzero(absent) <= _MOST_SPARED * there.any(-1).sum()
    return (absent > 0) & matters & can_be_spared


def _incomplete(xs: Float[np.ndarray, "M L N d"]) -> Bool[np.ndarray, "M L"]:
    """The snapshots that still lack an agent, if they are few."""
    there = np.isfinite(xs[..., 0])
    lacking = absences.absent(there) > 0
    return lacking & (lacking.sum() <= _SPARED * there.any(-1).sum())


def _without_other_jumps(
    recording: _Recording, tracks: Tracks, jumps: Jumps, repairs: Repairs
) -> tuple[Repairs, Bool[np.ndarray, "M L N"]]:
    """Also where the tracks were cut. A jump over a gap is a break already."""
    cut = np.zeros(recording.labels.shape, bool)
    if not len(jumps.start):
        return repairs, cut
    steps = lengths(minimum_image(np.diff(tracks.x, axis=0), recording.box, -1))
    usual = np.quantile(steps[tracks.first[1:] == tracks.first[:-1]], _MOST_STEPS)
    start = jumps.start[lengths(jumps.size) > np.maximum(_GROSS * jumps.limit, usual)]
    at_first, at_last = start == tracks.first[start], start + 1 == tracks.last[start]
    # A run may really start with a burst, so an end is a stray only among other mishaps.
    ends = np.r_[start[at_first], start[at_last] + 1] if str(repairs) else start[:0]
    direct = tracks.snapshot[start + 1] == tracks.snapshot[start] + 1
    landings = start[direct & ~at_first & ~at_last] + 1
    cut[tracks.run[landings], tracks.snapshot[landings], tracks.agent[landings]] = True
    strays = np.r_[repairs.strays, recording.remove(tracks, ends)]
    return with_fields(repairs, strays=strays, jumps=recording.remove(tracks, landings)), cut


def _fill(
    data: Trajectories,
    recording: _Recording,
    tracks: Tracks,
    jumps: Jumps,
    cut: Bool[np.ndarray, "M L N"],
) -> Float[np.ndarray, "M L N"]:
    xs = recording.vectors["xs"]
    before_a_cut = np.roll(cut, -1, 1)[tracks.run, tracks.snapshot, tracks.agent]
    breaks = np.union1d(jumps.start, np.flatnonzero(before_a_cut))
    gaps = bridging.find_gaps(tracks, breaks, np.isfinite(xs[..., 0]).any(-1))
    judged = np.s_[: max(1, _JUDGED // xs.shape[1]), :_JUDGED]
    motion = diagnose(Trajectories(recording.ts[judged], xs[judged], box=data.box))
    curve = bridging.NOISY if motion.noise or motion.kicked else bridging.SMOOTH
    curve = bridging.RANDOM if motion.diffusive else curve
    where = tracks.run[gaps.sighting], gaps.snapshot, tracks.agent[gaps.sighting]
    times = recording.ts[where[:2]]
    for name, array in recording.vectors.items():
        values = array[tracks.run, tracks.snapshot, tracks.agent]
        box = data.box if name == "xs" else None
        array[where] = bridging.bridged(tracks, values, gaps, times, breaks, curve, box)
    filled = np.zeros(xs.shape[:3])
    filled[where] = 1
    return filled
