"""Tables that give several points on each animal, of which one is followed."""

import re

import pandas as pd

from .cells import numbers
from .columns import Columns, plain_name
from .header import Header
from .layouts import matching
from .options import POSE_FLAGS, Options, flag
from .poses import chosen_part, unlikely
from .wide import WideColumns

# Words that name a point on an animal, or a version of its position, and never an agent.
_POINT = re.compile(
    r"(?i)(?<![a-z])(head|tail(base|tip)?|nose|snout|neck|body|cent(er|re|roid)|thorax|abdomen"
    r"|ear|eye|spine|paw|hip|shoulder|local|global|world|image|raw|smooth(ed)?|filtered"
    r"|est(imated)?|measured?|start|end|min|max)(?![a-z])"
)
# As in `fish 1_head`, `fish1.left_ear`, `head_ann` and `head1`.
_ANIMAL_AND_PART = (
    r"(?P<animal>.+)[\s_.:-](?P<part>.+)",
    r"(?P<animal>.+?)[\s_.:-](?P<part>.+)",
    r"(?P<part>.+)[\s_.:-](?P<animal>.+)",
    r"(?P<part>\D+)(?P<animal>\d+)",
)
_TRACK_SCORE = re.compile(r"(?i)(.+)[. ]track[_ ]score")


def one_body_part(
    table: pd.DataFrame, header: Header, columns: Columns, options: Options
) -> tuple[pd.DataFrame, Columns]:
    """The rows or the columns of one body part, if the table has a row or a group for each."""
    score = "score|likelihood|confidence"
    if header.groups or options.is_declined("bodypart"):
        columns = columns._replace(bodypart=None)
    elif columns.id is None and (by_part := _by_animal(header, columns.wide)):
        part = list(by_part)[chosen_part(list(by_part), options)]
        columns = columns._replace(wide=by_part[part])
        if len(by_part) > 1 and not options.bodypart:
            options.warn(
                f"passed over every body part but the first in the table, {part!r}; "
                f"{flag('bodypart')} chooses among {', '.join(by_part)}"
            )
    elif columns.wide and _has_rows_for_animals(table, columns, options):
        parts = list(columns.wide)
        part = parts[chosen_part(parts, options)]
        columns = columns._replace(position=columns.wide[part]["xs"], wide={})
        score = f"{re.escape(plain_name(part))}(?:{score})"
    elif columns.bodypart not in (None, columns.id) and _has_rows_for_parts(table, columns):
        cells = table.iloc[:, columns.bodypart].astype("string").str.strip()
        parts = cells.dropna().unique().tolist()
        table = table[(cells == parts[chosen_part(parts, options)]).fillna(False).to_numpy(bool)]
    else:
        options.refuse(["bodypart"], "a table with no body parts")
        columns = columns._replace(bodypart=None)
    if options.likelihood is None:
        return table, columns
    if columns.wide:
        options.refuse(POSE_FLAGS, "a wide table")
    place = matching(score, list(map(plain_name, header.names)))
    scores = None if place is None else numbers(table.iloc[:, place], header.names[place], options)
    poor = unlikely(scores, options)
    return (table if poor is None else table[~poor]), columns


def _has_rows_for_animals(table: pd.DataFrame, columns: Columns, options: Options) -> bool:
    """Whether the groups of a wide table are body parts, as their names or its ids show."""
    if _are_points(list(columns.wide)):
        return True
    clock = columns.time if columns.frame is None else columns.frame
    if columns.id is None or clock is None:
        return False
    if options.id or columns.layout.name == "SLEAP" or len(columns.wide) == 1:
        return True
    keys = table.iloc[:, [column for column in (columns.run, clock) if column is not None]]
    return bool(keys.dropna().duplicated().any() and table.iloc[:, columns.id].nunique() > 1)


def _has_rows_for_parts(table: pd.DataFrame, columns: Columns) -> bool:
    """A column named `node` holds body parts only if each agent has the same ones."""
    if columns.id is None:
        return False
    pairs = table.iloc[:, [columns.id, columns.bodypart]].dropna().drop_duplicates()
    parts = pairs.iloc[:, 1].nunique()
    keys = [columns.run, columns.id, columns.time, columns.frame]
    moments = table.iloc[:, [column for column in keys if column is not None]].dropna()
    return parts == 1 or (parts > 1 and bool(moments.duplicated().any()))


def _are_points(names: list[str]) -> bool:
    """Whether most name a point, and not all the same one, as `head 1` and `head 2` do."""
    words = [found[0].lower() for name in names if (found := _POINT.search(name))]
    return 2 * len(words) > len(names) and len(set(words)) > 1


def _by_animal(header: Header, groups: dict[str, WideColumns]) -> dict[str, dict[str, WideColumns]]:
    """Groups such as `ann.head` and `bob.tail`, by body part and then animal; or else nothing."""
    # SLEAP gives each animal a column of scores, which shows where its name ends.
    scored = [found[1] for name in header.names if (found := _TRACK_SCORE.fullmatch(name))]
    if scored:
        return _split(rf"(?i)(?P<animal>{'|'.join(map(re.escape, scored))}).(?P<part>.+)", groups)
    for pattern in _ANIMAL_AND_PART:
        parts = _split(pattern, groups)
        is_complete = len({tuple(sorted(animals)) for animals in parts.values()}) == 1
        if is_complete and _are_points(list(parts)):
            return parts
    return {}


def _split(pattern: str, groups: dict[str, WideColumns]) -> dict[str, dict[str, WideColumns]]:
    parts: dict[str, dict[str, WideColumns]] = {}
    for name, group in groups.items():
        found = re.fullmatch(pattern, name)
        if not found:
            return {}
        parts.setdefault(found["part"], {})[found["animal"]] = group
    return parts
