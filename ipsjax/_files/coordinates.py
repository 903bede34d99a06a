"""Columns of coordinates that are not what their names first suggest."""

import numpy as np
import pandas as pd

from .cells import labels
from .columns import LATITUDE, LONGITUDE, Columns, plain_name
from .header import Header
from .layouts import matching
from .options import Options, ReadError, flag

Z_IN_SLICES = (
    "z counts slices, and x and y pixels; unless a voxel is a cube, rescale z before fitting, as "
    "with `data.replace(xs=data.xs * [1, 1, ratio])`"
)
# Between the hemispheres, UTM's northing jumps by 10,000 km.
_HALF_A_JUMP = 5e6


def unpacked(
    table: pd.DataFrame, header: Header, columns: Columns, options: Options
) -> tuple[pd.DataFrame, Header, Columns]:
    """With a column for each axis of a vector that has one cell, as `[1.5 2.5]` or `(1.5, 2.5)`."""
    vectors = [list(columns.position), list(columns.velocity), list(columns.acceleration)]
    for places in vectors:
        axes = _axes_in(table.iloc[:, places[0]]) if len(places) == 1 else None
        if axes is None:
            continue
        name = header.names[places[0]]
        if axes.shape[1] > 3:
            raise ReadError(f"each cell of the column {name!r} must hold at most 3 coordinates.")
        width = len(header.names)
        table = pd.concat([table.iloc[:, :width], axes], axis=1)
        names = [f"{axis} of {name}" for axis in "xyz"[: axes.shape[1]]]
        header = header._replace(names=header.names + names)
        places[:] = range(width, len(header.names))
    position, velocity, acceleration = vectors
    columns = columns._replace(position=position, velocity=velocity, acceleration=acceleration)
    return table, header, columns


def _axes_in(cells: pd.Series) -> pd.DataFrame | None:
    first = None if pd.api.types.is_numeric_dtype(cells) else next(iter(cells.dropna()), None)
    if isinstance(first, list | tuple | np.ndarray):
        return pd.DataFrame([list(c) if np.ndim(c) else [] for c in cells], cells.index)
    if not (isinstance(first, str) and first.strip().startswith(("[", "(", "array("))):
        return None
    # NumPy 2 prints a number in a tuple as np.float64(1.5).
    bare = cells.astype("string").str.replace(r"np\.\w+|array|[][(),;]", " ", regex=True)
    return bare.str.split(expand=True)


def without_partial_z(
    table: pd.DataFrame, header: Header, columns: Columns, options: Options
) -> Columns:
    """Without a z that most agents never have, as where only a ball leaves the ground."""
    if len(columns.position) != 3 or options.position:
        return columns
    heights = table.iloc[:, columns.position[2]]
    has_z = heights.notna() & (heights != "")
    if not has_z.all() and columns.id is not None:
        has_z = has_z.groupby(table.iloc[:, columns.id]).any()
    if has_z.mean() >= 0.5 or (columns.id is None and has_z.any()):
        return columns
    name = header.names[columns.position[2]]
    options.dropped.append(f"the column {name!r}, which most agents lack; --position takes it")
    planar = {role: getattr(columns, role)[:2] for role in ("position", "velocity", "acceleration")}
    return columns._replace(**planar)


def in_one_zone(
    table: pd.DataFrame, header: Header, columns: Columns, options: Options
) -> tuple[Columns, str]:
    """With degrees in place of eastings and northings from several UTM zones; and any one zone."""
    plain = list(map(plain_name, header.names))
    place = matching("(utm)?zone(number)?", plain)
    if place is None or len(columns.position) < 2:
        return columns, ""
    if "easting" not in plain[columns.position[0]] and "utm" not in plain[place]:
        return columns, ""
    degrees = [c for c in (matching(LONGITUDE, plain), matching(LATITUDE, plain)) if c is not None]
    if set(degrees) & set(columns.position):
        return columns, ""
    # A letter after the number is a band of latitude, and every band has the same projection.
    written = pd.Series(labels(table.iloc[:, place]).names, dtype="string")
    zones = written.str.extract(r"0*(\d+)")[0].dropna().unique().tolist()
    northings = pd.to_numeric(table.iloc[:, columns.position[1]], errors="coerce")
    is_one = len(zones) <= 1 and not northings.max() - northings.min() > _HALF_A_JUMP
    # Other files may lie in other zones.
    if len(degrees) == 2 and not options.position and (options.several or not is_one):
        options.notes.append("degrees are used, since each UTM zone has an origin of its own")
        return columns._replace(position=degrees), ""
    if not is_one:
        raise ReadError(
            f"the positions lie in the UTM zones {', '.join(written)}, which have different "
            f"origins. Give a longitude and a latitude with {flag('position')}, or read each "
            "zone's rows alone."
        )
    return columns, "".join(zones)
