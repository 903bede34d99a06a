"""Which column is which, from the names that trackers and people give them."""

import functools
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .layouts import BOXES, PLAIN_TABLE, Layout, layout_of, matching
from .options import NoTracksError, Options, ReadError, flag
from .wide import WideColumns, wide_columns

LONGITUDE = "(?:location|gps|decimal)?(?:longitude|long|lon|lng)(?:deg|dd)?"
LATITUDE = "(?:location|gps|decimal)?(?:latitude|lat)(?:deg|dd)?"

# In order of preference. TrackMate's `ID` is the spot, so a track's name comes before it.
_NAMES = {
    "run": "run runid trial trialid experiment replicate episode session movie video",
    "id": "trackid particle track trackno tracknumber trajectory trajectoryid agentid "
    "particleid id agent individual individualid identity body animal animalid fish fishid "
    "cell cellid pedestrian personid objectid object atom name label "
    "player playerid vehicle vehicleid pedestrianid trackerid",
    "type": "type agenttype celltype particletype species kind class category role",
    "time": "time t positiont timestamp datetime times seconds sec date",
    "frame": "frame frameid framenumber frameno frameidx frameindex frames step timestep slice",
    "bodypart": "bodyparts? keypoints? node",
}
FORCES = "f{} force{}"
_VECTORS = {
    "position": "{} position{} pos{} {}pos {}position centroid{} {}centroid center{} "
    "centre{} {}coord {}coordinate coord{} locationcenter{} "
    f"(?:utm)?easting,(?:utm)?northing {LONGITUDE},{LATITUDE}",
    "velocity": "v{} vel{} velocity{} {}velocity {}vel",
    "acceleration": "a{} acc{} acceleration{} " + FORCES + " {}acceleration {}acc",
}
# One column that holds every coordinate, as in `[1.5 2.5]`.
_PACKED = "position|pos|location|coordinates|coords|xy|xyz"
_UNITS = r"(?:[munk]?m|cm|px|pix|pixels?|microns?|met(?:er|re)s?|au|m?s|secs?|seconds?|min|h|days?)"
# More names than this would bury the rest of a message.
_LISTED = 200


class Columns(NamedTuple):
    """Column numbers. A vector may lack its last axes."""

    run: int | None
    id: int | None
    type: int | None
    time: int | None
    frame: int | None
    bodypart: int | None
    position: list[int]
    velocity: list[int]
    acceleration: list[int]
    wide: dict[str, WideColumns]
    """In a wide table, the columns of each agent or body part."""
    layout: Layout

    def roles(self) -> dict[str, list[int]]:
        """The columns of each role that has any."""
        found = {role: getattr(self, role) for role in (*_NAMES, *_VECTORS)}
        lists = {role: [c] if isinstance(c, int) else c for role, c in found.items()}
        return {role: columns for role, columns in lists.items() if columns}


@functools.lru_cache(4096)
def plain_name(name: str) -> str:
    """In lower case, without unit or punctuation: `X (µm)`, `x/m` and `x_px` are all `x`."""
    name = unicodedata.normalize("NFKC", name).replace("μ", "u").strip().lstrip("#% ").strip("\"'")
    name = re.sub(r"\s*(\(.*\)|\[.*\]|/.*)\s*$", "", name)
    # `x_min` is the side of a box, and not in minutes.
    if not re.fullmatch(r"(?i)[xyz][\s_]min", name):
        name = re.sub(rf"(?i)(?<=\w)(?:[\s_,]+|\s+in\s+){_UNITS}$", "", name)
    return re.sub(r"[\W_]+", "", name.casefold())


def find_column(option: str, wanted: str, names: Sequence[str]) -> int:
    for same in (str.strip, lambda n: n.strip().casefold(), plain_name):
        spelled = list(map(same, names))
        # `c_f[4]` is not `c_f[1]` in another unit.
        if same is plain_name and re.search(r"\[\d+\]$", wanted):
            break
        if same(wanted) and same(wanted) in spelled:
            return spelled.index(same(wanted))
    raise ReadError(f"{flag(option)} names the column {wanted!r}, but {listing(names)}.")


def listing(names: Sequence[str]) -> str:
    if not names:
        return "there are no columns to choose from"
    shown = ", ".join(repr(name[:80]) for name in names[:_LISTED])
    more = f", and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return f"the columns are {shown}{more}"


def label_columns(names: Sequence[str], columns: Columns) -> list[int]:
    """Those that hold names, or may stand in for one that does, and so must stay text."""
    roles = ("run", "id", "type", "bodypart")
    pattern = "|".join([*" ".join(_NAMES[role] for role in roles).split(), r"inst\d+track"])
    chosen = {column for role, own in columns.roles().items() if role in roles for column in own}
    others = {column for own in columns.roles().values() for column in own} - chosen
    alike = {n for n, name in enumerate(names) if re.fullmatch(pattern, plain_name(name))}
    return sorted(chosen | (alike - others))


def recognise(
    names: Sequence[str],
    options: Options,
    layout: Layout | None = None,
    groups: Mapping[str, WideColumns] = {},
) -> Columns:
    """The role of each column. An option of `""` says that there is no such column."""
    plain = list(map(plain_name, names))
    layout = layout or layout_of(plain)
    if layout is PLAIN_TABLE and not _vector(_VECTORS["position"], "xyz", plain):
        layout = layout_of(plain, BOXES)
    patterns = {**_NAMES, **_VECTORS, **layout.roles}
    roles = {
        role: [find_column(role, name, names) for name in _as_list(given) if name]
        for role in patterns
        if role != "bodypart" and (given := getattr(options, role)) is not None
    }
    taken = {column for columns in roles.values() for column in columns}
    free = ["" if column in taken else name for column, name in enumerate(plain)]
    if "z" in map(plain_name, options.attributes or ()):
        free = ["" if name == "z" else name for name in free]
    if {"X", "x", "y"} <= set(names) and "Y" not in names:
        # R names a column of row numbers `X`.
        free[list(names).index("X")] = ""
    for role in _NAMES:
        found = (matching(pattern, free) for pattern in patterns[role].split())
        roles.setdefault(role, [column for column in found if column is not None][:1])
    # Each agent may be its own type, as planets are.
    types_are_ids = plain_name(options.type or "") in _NAMES["id"].split()
    if not roles["id"] and options.id is None and types_are_ids:
        roles["id"] = roles["type"]
    if options.time and not options.frame:
        roles["frame"] = []
    if options.frame and not options.time:
        roles["time"] = []

    roles.setdefault("position", _vector(patterns["position"], "xyz", free))
    has_one_agent = not roles["id"] and not layout.stated
    has_parts = options.bodypart and not roles["bodypart"]
    wide = {}
    if not roles["position"] or ((has_one_agent or has_parts) and not options.position):
        wide = dict(groups) or wide_columns(names, has_plain_axes=bool(roles["position"]))
    packed = matching(_PACKED, free)
    if wide:
        roles["position"] = []
    elif not roles["position"] and packed is not None and roles["id"]:
        roles["position"] = [packed]
    elif not roles["position"]:
        raise NoTracksError(
            f"no column holds positions (x, y, z, or x1, y1, x2, …): {listing(names)}. Name "
            f"them with {flag('position')}."
        )
    # Only the rates of the very axes that were taken as positions.
    axes = "".join(_axis(plain[column], patterns["position"]) for column in roles["position"])
    for role in ("velocity", "acceleration"):
        roles.setdefault(role, _vector(patterns[role], axes, free))
    run, id, type, time, frame, part = (next(iter(roles[role]), None) for role in _NAMES)
    position, velocity, acceleration = (roles[role] for role in _VECTORS)
    return Columns(run, id, type, time, frame, part, position, velocity, acceleration, wide, layout)


def _as_list(given: str | Sequence[str]) -> Sequence[str]:
    return [given] if isinstance(given, str) else given


def _vector(forms: str, axes: str, plain: Sequence[str]) -> list[int]:
    """The columns of the best form that has the first axis; one with two or more is better."""
    candidates = []
    for form in forms.split() if axes and "?" not in axes else ():
        patterns = form.split(",") if "," in form else [form.replace("{}", axis) for axis in axes]
        found = [matching(pattern, plain) for pattern in patterns]
        if found[0] is not None and not ("," in form and None in found):
            candidates.append([column for column in found if column is not None])
    return max(candidates, key=lambda columns: min(len(columns), 2), default=[])


def _axis(plain: str, forms: str) -> str:
    for axis in "xyz":
        if any(re.fullmatch(form.replace("{}", axis), plain) for form in forms.split()):
            return axis
    return "?"


def is_header(names: Sequence[str], options: Options) -> bool:
    if len(names) < 2:
        return False
    try:
        return bool(recognise(names, options))
    except ReadError:
        return False
