"""Animals with several body parts, of which one is followed."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from .cells import labels, numbers
from .clocks import from_frames
from .options import COLUMN_FLAGS, Options, ReadError, flag
from .sightings import Clock, Sightings, complete

# DeepLabCut's own cut-off. It writes a guess for every point, seen or not; other trackers do not.
DEEPLABCUT_LIKELIHOOD = 0.6
UNTRACKED = "the animals were not tracked from frame to frame. Run `sleap-track` with a tracker."


def chosen_part(parts: Sequence[str], options: Options) -> int:
    """The place among `parts` of the one to follow."""
    part = options.bodypart or parts[0]
    if part not in parts:
        raise ReadError(f"{flag('bodypart')} must be one of {list(parts)}, got {part!r}.")
    options.notes.append(f"body part {part!r}, of {', '.join(parts)}; --bodypart overrides")
    return list(parts).index(part)


def unlikely(
    scores: Float[np.ndarray, "*shape"] | None, options: Options, default: float | None = None
) -> Bool[np.ndarray, "*shape"] | None:
    """Which points count as not seen, if there is a threshold."""
    threshold = default if options.likelihood is None else options.likelihood
    if scores is None:
        options.refuse(["likelihood"], "a file with no scores")
    if scores is None or threshold is None:
        return None
    poor = scores < threshold
    options.drop(int(poor.sum()), f"points with a likelihood below {threshold:g}")
    return poor


def from_poses(
    xs: Float[np.ndarray, "L N d"],
    poor: Bool[np.ndarray, "L N"] | None,
    animals: Sequence[str],
    times: Float[np.ndarray, " L"],
    clock: Clock,
    options: Options,
    attributes: Mapping[str, Float[np.ndarray, "L N"]] | None = None,
) -> Sightings:
    """The sightings of one body part, which is NaN where it was not found."""
    found = np.isfinite(xs).all(-1)
    step, animal = np.nonzero(found if poor is None else found & ~poor)
    if not len(step):
        raise ReadError(
            f"that body part is never seen. Choose another with {flag('bodypart')}, or lower "
            f"{flag('likelihood')}."
        )
    ids = labels(pd.Series([name or str(number) for number, name in enumerate(animals)]))
    if len(ids.names) < len(animals):
        ids = labels(pd.Series(range(len(animals))))
    vectors = {"xs": xs[step, animal].astype(float)}
    seen = Sightings(step + 1, None, ids.rows(animal), None, times[step], vectors, clock=clock)
    carried = {name: values[step, animal] for name, values in (attributes or {}).items()}
    return complete(seen._replace(attributes=carried), options)


def from_deeplabcut(
    table: pd.DataFrame, poses: Sequence[tuple[str, str, str]], options: Options
) -> Sightings:
    """`table` holds the frame numbers, and then a column for each of `poses`."""
    options.refuse(
        [*COLUMN_FLAGS, "run", "time", "frame", "names", "unseen"], "DeepLabCut's tables"
    )
    place = {pose: column for column, pose in enumerate(poses, 1)}
    # The animal "single" holds the landmarks of the arena.
    animals = [name for name in dict.fromkeys(pose[0] for pose in poses) if name != "single"]
    if not animals:
        raise ReadError("this DeepLabCut file has only the arena's landmarks, and no animal.")
    parts = list(dict.fromkeys(part for animal, part, _ in poses if animal in animals))
    options.notes.append("DeepLabCut's layout")
    part = parts[chosen_part(parts, options)]

    def values(coordinate: str) -> Float[np.ndarray, "L N"]:
        found = np.full((len(table), len(animals)), np.nan)
        for number, animal in enumerate(animals):
            if column := place.get((animal, part, coordinate)):
                found[:, number] = numbers(table.iloc[:, column], f"{animal} {coordinate}", options)
        return found

    coordinates = {pose[2] for pose in poses}
    if not coordinates >= {"x", "y"}:
        raise ReadError(f"the row `coords` must name x and y, got {sorted(coordinates)[:9]}.")
    xs = np.stack([values(axis) for axis in "xyz" if axis in coordinates], -1)
    scores = values("likelihood") if "likelihood" in coordinates else None
    poor = unlikely(scores, options, DEEPLABCUT_LIKELIHOOD)
    times, clock = from_frames(numbers(table.iloc[:, 0], "frame", options), options)
    seen = from_poses(xs, poor, animals, times, clock, options)
    return seen._replace(units={"length": "px"} if xs.shape[-1] == 2 else {}, may_be_flat=True)
