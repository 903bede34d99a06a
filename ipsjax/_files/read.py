"""The one way in for recordings."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._model.changing_box import box_changes
from .._model.trajectories import Trajectories
from .._recording.check import check_recording
from .._runtime import checks
from . import mending
from .boxes import under_barostat
from .clocks import from_start
from .options import GUESSED_ENCODING, Options, ReadError, ReadWarning, flag
from .poses import DEEPLABCUT_LIKELIHOOD
from .several import JOINS, joined
from .sightings import Grid, Sightings, as_sightings, is_flat, without_z
from .snapping import synchronised
from .sources import Source, files_in, load_all
from .tracks import to_trajectories

Names = str | Sequence[str] | None

# Many files may each have a warning of their own; the commands print them all.
_WARNINGS = 10


class _Default(float):
    """A default that can be told from the same number given on purpose."""


_LIKELIHOOD = _Default(DEEPLABCUT_LIKELIHOOD)


def read(
    path: "Source | Sequence[Source]",
    *,
    dt: float | None = None,
    id: str | None = None,
    type: str | None = None,
    run: str | None = None,
    time: str | None = None,
    frame: str | None = None,
    position: Names = None,
    velocity: Names = None,
    acceleration: Names = None,
    box: Sequence[float] | None = None,
    snap: float | None = None,
    time_format: str | None = None,
    names: Names = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    key: str | None = None,
    axes: Names = None,
    bodypart: str | None = None,
    likelihood: float = _LIKELIHOOD,
    attributes: Names = None,
    mass: str | float | Mapping[str, float] | None = None,
    join: str | None = None,
    degrees: bool | None = None,
    mend: bool = True,
    unseen: str | None = None,
) -> Trajectories:
    """A recording as `Trajectories`, in float64, with agents and types in sorted order.

    The format and the columns are recognised; each argument overrides a guess. For a
    column, `""` means that there is none. Lists may be given as `"x,y"`.

    ```python
    rows = ["frame,id,x (mm),y (mm)", "0,a,1,2", "0,b,5,2", "1,a,2,2", "1,b,4,3"]
    np.savetxt("tracks.csv", rows, "%s")
    data = ips.read("tracks.csv", dt=0.04)
    assert data.xs.shape == (1, 2, 2, 2)  # runs, times, agents, dimensions
    assert (data.ts.tolist(), data.units) == ([0, 0.04], {"length": "mm"})
    ```

    Args:
        path: A file, a folder, a DataFrame, a `movement` data set, or a list of them.
        dt: The time per frame number, or per step of a LAMMPS, GSD or H5MD file.
        id: The column that names the agent.
        type: The column that names its type.
        run: The column that names the run.
        time: The column of times: numbers or timestamps.
        frame: The column of frame numbers.
        position: The columns of the coordinates.
        velocity: Those of the velocity.
        acceleration: Those of the acceleration, or force per unit mass.
        box: Periodic side lengths.
        snap: Round times to multiples of this, for agents with separate clocks.
        time_format: How timestamps are written, as for `strptime`.
        names: The columns' names, for a file with no header.
        delimiter: One character, `"tab"` or `"space"`.
        decimal: `"."` or `","`.
        encoding: The text's encoding.
        key: The sheet of a workbook, the table of a database, the array of positions, the
            H5MD group, or the kind of object in Motive's export.
        axes: An array's axes, from `run`, `time`, `agent` and `xy`.
        bodypart: The body part to follow in a file of poses; by default the first. `""` takes
            each group of a wide table's columns for an agent.
        likelihood: Points scored lower count as not seen. Unless it is given, only
            DeepLabCut's are held to it.
        attributes: Columns or arrays of numbers that the agents carry, such as a mass.
        mass: What forces are divided by: a column, a number, a number for each type as
            `"Ar=39.9,Kr=83.8"` or a dict, or `"element"`. By default, the file's masses.
        join: Whether several files are `"runs"`, `"agents"` or `"frames"`. By default
            their contents tell.
        degrees: Whether the positions are a longitude and a latitude, to be projected to
            metres. By default the columns' names tell.
        mend: Whether to put right a fault that leaves only one reading, such as (0, 0)
            for "not seen". If not, it is only reported.
        unseen: A column, and the value in it that marks a row as no true sighting, as
            `"valid=0"`. By default, a 1 in a column named `lost` or `missing`.

    Raises:
        ReadError: If the file is broken or ambiguous, or cannot honour an argument.

    Warns:
        ReadWarning: With what was left out or mended, and any fault that remains.
    """
    given = dict(locals())
    data, options = read_with_notes(given.pop("path"), given)
    said = [f"{text.rstrip('.')}." for text in options.warnings[:_WARNINGS]]
    if len(options.warnings) > _WARNINGS:
        said.append(f"`ipsjax inspect` lists {len(options.warnings) - _WARNINGS:,} more.")
    if options.dropped:
        said.insert(0, f"Left out {'; '.join(options.dropped)}.")
    if GUESSED_ENCODING in options.notes and not "".join(data.type_names).isascii():
        said.append(f"The file is {GUESSED_ENCODING}.")
    if said:
        warnings.warn("\n".join(said), ReadWarning, stacklevel=2)
    return data


def read_with_notes(
    source: "Source | Sequence[Source]", given: dict[str, Any]
) -> tuple[Trajectories, Options]:
    """`read`, and the options with their log of what was taken for what."""
    sources = list(source) if isinstance(source, list | tuple) else [source]
    if not sources:
        raise ValueError("`path` must name at least one file, got an empty list.")
    paths = [Path(one).expanduser() for one in sources if isinstance(one, str | os.PathLike)]
    several = len(sources) > 1 or any(path.is_dir() and len(files_in(path)) > 1 for path in paths)
    options = _options(given, several)
    parts, names = load_all(sources, options)
    try:
        data = _assembled([_without_declined(part, options) for part in parts], names, options)
    except ReadError as error:
        raise ReadError(
            f"{paths[0]}: {error}" if len(sources) == len(paths) == 1 else error
        ) from None
    data = _with_attrs(data, sources[0])
    for finding in check_recording(data):
        if options.degrees is not False or "--degrees" not in finding:
            options.warn(finding)
    options.tidy()
    return data, options


def _with_attrs(data: Trajectories, source: object) -> Trajectories:
    """With the box and the units that `to_dataframe` keeps beside its table."""
    attrs = getattr(source, "attrs", None)
    if not (isinstance(attrs, dict) and "box" in attrs and isinstance(attrs.get("units"), dict)):
        return data
    box = {"box": attrs["box"]} if data.box is None else {}
    return data.replace(**box, units=attrs["units"] | data.units)


def _options(given: dict[str, Any], several: bool) -> Options:
    given = {
        name: value
        for name, value in given.items()
        if value is not None and not isinstance(value, _Default)
    }
    for name in ("position", "velocity", "acceleration", "names", "axes", "box", "attributes"):
        if isinstance(value := given.get(name), str):
            given[name] = [part.strip() for part in value.split(",")]
    given["attributes"] = [name for name in given.get("attributes", ()) if name]
    for name in {"dt", "snap"} & given.keys():
        given[name] = checks.positive(name, given[name])
    if "box" in given:
        sides = map(_number, np.atleast_1d(given["box"]).tolist())
        given["box"] = [np.inf if s == np.inf else checks.positive("box", s) for s in sides]
    if isinstance(given.get("mass"), Mapping):
        given["mass"] = ",".join(f"{name}={mass}" for name, mass in given["mass"].items())
    elif "mass" in given:
        given["mass"] = str(given["mass"])
    checks.one_of("decimal", given.get("decimal", "."), (".", ","))
    checks.one_of("join", given.get("join", "runs"), JOINS)
    return Options(**given, several=several)


def _number(value: str | float) -> str | float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return value


def _without_declined(part: Sightings | Grid, options: Options) -> Sightings | Grid:
    """Without the types, velocities or accelerations that an option of `""` declines."""
    options_of = {"types": "type", "vs": "velocity", "accs": "acceleration"}
    declined = [key for key, name in options_of.items() if options.is_declined(name)]
    if not declined:
        return part
    if isinstance(part, Grid):
        return part._replace(data=part.data.replace(**dict.fromkeys(declined)))
    return part._replace(
        type=None if "types" in declined else part.type,
        vectors={key: values for key, values in part.vectors.items() if key not in declined},
    )


def _assembled(parts: list[Sightings | Grid], names: list[str], options: Options) -> Trajectories:
    are_saved = all(isinstance(part, Grid) and part.is_saved for part in parts)
    whole = parts[0]
    if len(parts) > 1:
        join = options.join or ("runs" if are_saved else None)
        whole = joined(list(map(as_sightings, parts)), names, join, options)
    in_degrees = options.degrees
    if isinstance(whole, Grid):
        data = whole.data
    else:
        whole = under_barostat(whole, options)
        if whole.may_be_flat and is_flat(whole.vectors["xs"], options):
            whole = without_z(whole, options)
        data = to_trajectories(synchronised(from_start(whole, options), options), options)
        in_degrees = in_degrees or whole.in_degrees
    if options.box is not None:
        if len(options.box) != (d := data.xs.shape[-1]):
            raise ReadError(f"{flag('box')} must give {d} side lengths, got {len(options.box)}.")
        data = data.replace(box=options.box)
    if box_changes(data.attributes):
        options.notes.append("the box changes, and each snapshot's pairs are measured in its own")
    mends = options.mend and not are_saved
    if mends:
        data = mending.without_stand_ins(data, options)
    if in_degrees:
        data = mending.projected(data, options)
    if mends:
        data = data if whole.clock.counted else mending.on_even_clock(data, options)
        data = mending.without_repeats(data, options)
        data = mending.with_true_velocities(data, whole.clock, options)
    return data
