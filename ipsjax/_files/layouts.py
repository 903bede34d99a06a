"""The tables of particular trackers, where the usual column names would not do."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple


class Layout(NamedTuple):
    """Patterns are regular expressions for names in lower case, without units or punctuation.

    Spaces part patterns. In one for a vector, `{}` stands for the axis, or commas part the axes.
    """

    name: str
    marks: str
    """Columns that must all be there."""
    roles: Mapping[str, str] = {}
    """For each role, the patterns that replace the usual ones, best first."""
    length: str | None = None
    """The unit, if the header does not give it."""
    step: float | None = None
    """The seconds per frame, if the format fixes them."""
    first_frame: int = 0
    """The frame whose time is 0."""
    is_unix_time: bool = False
    """Whether the times are milliseconds since 1970."""
    unseen: tuple[str, str] | None = None
    """A column, and the value in it that marks a row as no true sighting."""
    sizes: str | None = None
    """If the position is the corner of a box, the columns of its sides."""
    far_corner: str | None = None
    """Or else those of the opposite corner."""
    has_heights: bool = False
    """Whether z is a person's height, and no coordinate."""
    has_strays: bool = False
    """Whether points that have no name may follow the named columns of a row."""
    is_numbered: bool = False
    """Whether a wide table numbers its agents, so that they keep its order."""
    divides: bool = False
    """Whether a cell's daughters keep her id."""
    stated: Mapping[str, Sequence[str]] = {}
    """For the id or the run, the entries above the table that name it."""
    file_name: str | None = None
    """A pattern for the file's name, with the groups `run` and `id`."""


_TREX_FILE = r"(?P<run>.+)_(?:id|fish)(?P<id>[0-9]+)\.(?:npz|csv).*"
_LOST = ("lost|missing", "1")


LAYOUTS = (
    Layout("TrackMate", "trackid positionx frame", divides=True),
    Layout(
        "SLEAP",
        ".*track(score)? frameidx instancescore|.*trackscore",
        {"run": "video videoidx videopath"},
        length="px",
    ),
    Layout(
        "TRex",
        "xwcentroid",
        {"position": "{}wcentroid", "velocity": "v{}wcentroid", "acceleration": "a{}wcentroid"},
        unseen=_LOST,
        file_name=_TREX_FILE,
    ),
    Layout(
        "TRex", "x frame missing speed.*|numpixels|midline.*", unseen=_LOST, file_name=_TREX_FILE
    ),
    Layout(
        "FastTrack",
        "xbody imagenumber",
        {"position": "{}body", "frame": "imagenumber"},
        length="px",
    ),
    Layout("AnimalTA", "arena ind frame", {"run": "arena", "id": "ind"}),
    Layout(
        "CellProfiler",
        "imagenumber .*(location|areashape)centerx",
        {
            "run": "groupnumber metadatawell",
            "id": r".*trackobjectslabel\d*",
            "frame": "imagenumber",
            "position": ".*locationcenter{} .*areashapecenter{}",
        },
        length="px",
        divides=True,
    ),
    # The sign in "Track n°" survives as up to two letters in a wrong code page.
    Layout("ImageJ", "trackn.?.? slicen.?.?", {"id": "trackn.?.?", "frame": "slicen.?.?"}),
    Layout("MTrackJ", "tid pid", {"id": "tid"}),
    Layout(
        "MOT",
        "bbleft bbtop bbwidth bbheight",
        {"position": "bbleft,bbtop"},
        length="px",
        unseen=("considered|conf(idence)?", "0"),
        sizes="bbwidth,bbheight",
    ),
    Layout(
        "Movebank",
        "locationlong locationlat",
        {
            "id": "individuallocalidentifier individualid taglocalidentifier tagid id",
            "type": "individualtaxoncanonicalname type species",
        },
        unseen=("visible", "false"),
    ),
    Layout(
        "EthoVision",
        "trialtime xcenter",
        {"time": "trialtime", "position": "{}center"},
        stated={"id": ["Subject name"], "run": ["Trial name", "Arena name"]},
    ),
    Layout(
        "NGSIM",
        "vehicleid globaltime localx",
        {"run": "location", "type": "vclass", "time": "globaltime", "position": "local{}"},
        length="ft",
        is_unix_time=True,
    ),
    Layout(
        "highD",
        "x width height xvelocity precedingid laneid",
        length="m",
        step=1 / 25,
        first_frame=1,
        sizes="width,height",
    ),
    Layout(
        "Argoverse 2",
        "trackid objecttype timestep positionx scenarioid",
        {"run": "scenarioid", "type": "objecttype"},
        length="m",
        step=0.1,
    ),
)
PLAIN_TABLE = Layout("", "", unseen=_LOST)
# Bounding boxes, in a table that has no other positions.
BOXES = (
    Layout(
        "", "xmin ymin xmax ymax", {"position": "xmin,ymin"}, unseen=_LOST, far_corner="xmax,ymax"
    ),
    Layout("", "xtl ytl xbr ybr", {"position": "xtl,ytl"}, unseen=_LOST, far_corner="xbr,ybr"),
    Layout(
        "", "left top width height", {"position": "left,top"}, unseen=_LOST, sizes="width,height"
    ),
    Layout("", "left top w h", {"position": "left,top"}, unseen=_LOST, sizes="w,h"),
)


def matching(pattern: str, plain: Sequence[str]) -> int | None:
    """The first column whose plain name fits."""
    fits = re.compile(pattern).fullmatch
    return next((column for column, name in enumerate(plain) if fits(name)), None)


def layout_of(plain: Sequence[str], among: Sequence[Layout] = LAYOUTS) -> Layout:
    for layout in among:
        if all(matching(mark, plain) is not None for mark in layout.marks.split()):
            return layout
    return PLAIN_TABLE
