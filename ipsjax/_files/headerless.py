"""Tables of bounding boxes that have no header, and are known by their numbers."""

from .cells import is_number
from .header import Header, Rows
from .layouts import BOXES

MOT = "frame,id,bb_left,bb_top,bb_width,bb_height"
_VATIC = "id xmin ymin xmax ymax frame lost occluded generated type".split()


def mot(rows: Rows) -> Header | None:
    """MOT has no header: a frame, an id, a box's corner and sides, a confidence, and more."""
    filled = {n: [cell for cell in row if cell.strip()] for n, row in enumerate(rows[:-1] or rows)}
    numeric = {n: row for n, row in filled.items() if row and all(map(is_number, row))}
    width = max(map(len, numeric.values()), default=0)
    whole = [row for row in numeric.values() if len(row) == width]
    start = next((n for n, row in filled.items() if sum(map(is_number, row)) > 4), 0)
    # Words over the numbers are a header, whose names were not recognised.
    has_header = any(len(filled[n]) >= width for n in range(start))
    if width not in (7, 9, 10) or has_header:
        return None
    try:
        frames, ids, _, _, wide, high, trust, *rest = zip(
            *([float(cell.replace(",", ".")) for cell in row] for row in whole), strict=True
        )
    except ValueError:
        return None
    is_counted = all(value.is_integer() for value in frames + ids) and min(frames) >= 1
    if not is_counted or min(wide + high) <= 0:
        return None
    if width == 7 and 0 <= min(trust) <= max(trust) <= 1:
        extra = ["confidence"]
    elif width == 9 and set(trust) <= {0, 1} and -1 <= min(rest[1]) <= max(rest[1]) <= 1:
        extra = ["considered", "class", "visibility"]
    elif width == 10 and set(rest[2]) <= {0, -1}:
        extra = ["confidence", "world 1", "world 2", "world 3"]
    else:
        return None
    return Header(MOT.split(",") + extra, start)


def vatic(rows: Rows) -> Header | None:
    """As in the Stanford Drone Dataset: an id, two corners, a frame, three flags and a label."""
    filled = {n: row for n, row in enumerate(rows[:-1] or rows) if sum(map(is_number, row)) > 4}
    for row in filled.values():
        cells = [cell.strip() for cell in row]
        if len(cells) < len(_VATIC) or not all(cell.lstrip("-").isdecimal() for cell in cells[:9]):
            return None
        left, top, right, bottom = map(int, cells[1:5])
        if left > right or top > bottom or set(cells[6:9]) - {"0", "1"} or is_number(cells[9]):
            return None
    if not filled or any(len(row) >= len(_VATIC) and row[5].strip() for row in rows[: min(filled)]):
        return None
    layout = BOXES[0]._replace(name="the Stanford Drone Dataset", length="px")
    return Header(list(_VATIC), min(filled), layout=layout)
