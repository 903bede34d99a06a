"""A table's positions, velocities and accelerations, in one set of units."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._model.trajectories import ACCS_UNIT, CLOCK_UNIT
from .cells import Labels, numbers
from .columns import FORCES, LATITUDE, LONGITUDE, Columns, plain_name
from .header import Header
from .layouts import matching
from .masses import accelerations, find_masses
from .options import Options, ReadError, flag
from .sightings import QUANTITIES, RATES, is_flat
from .units import UnitError, converted, is_unit_of, unit_named, unit_text
from .wide import WideColumns

Vectors = dict[str, Float[np.ndarray, "n d"]]


def column_unit(header: Header, column: int) -> str:
    below = header.units[column].strip() if column < len(header.units) else ""
    return (below or unit_text(header.names[column])).strip("()[] ")


def length_unit(table: pd.DataFrame, header: Header, columns: Columns, first: int) -> str | None:
    """From the column `first` of the positions, a column of units as in Imaris, or the layout."""
    unit = unit_named(column_unit(header, first), "length")
    unit = unit or unit_named(_constant(table, header, "units?"), "length")
    stated = header.stated("(?:length[ _])?units?")
    return unit or columns.layout.length or unit_named(stated or "", "length")


def _constant(table: pd.DataFrame, header: Header, pattern: str) -> str:
    """The one value of the column of that name, if there is such a column."""
    place = matching(pattern, list(map(plain_name, header.names)))
    values = [] if place is None else table.iloc[:, place].dropna().unique()
    return str(values[0]).strip() if len(values) == 1 else ""


def box_columns(header: Header, columns: Columns) -> list[int]:
    """If the position is the corner of a box, those of its sides or of its opposite corner."""
    names = columns.layout.sizes or columns.layout.far_corner
    plain = list(map(plain_name, header.names))
    return [plain.index(name) for name in names.split(",")] if names else []


def degree_columns(header: Header, position: list[int]) -> list[int] | None:
    """The same columns with the longitude first, if they are a longitude and a latitude."""
    plain = [plain_name(header.names[column]) for column in position]
    lon, lat = matching(LONGITUDE, plain), matching(LATITUDE, plain)
    if lon is None or lat is None:
        units = [column_unit(header, column).lower() for column in position[:2]]
        in_degrees = len(units) == 2 and all(re.fullmatch("°|deg(rees?)?", u) for u in units)
        return position if in_degrees else None
    rest = [column for place, column in enumerate(position) if place not in (lon, lat)]
    return [position[lon], position[lat], *rest]


def vectors_of(
    table: pd.DataFrame, header: Header, group: WideColumns, units: dict[str, str], options: Options
) -> Vectors:
    """The numbers in each list of columns, converted where a column names another unit."""
    found = {}
    for key, chosen in group.items():
        try:
            scaled = [_column_in(table, header, c, QUANTITIES[key], units, options) for c in chosen]
        except UnitError as error:
            if key == "xs":
                raise ReadError(
                    f"{error} Name columns of one unit with {flag('position')}."
                ) from None
            options.dropped.append(f"the {RATES[key]}, since {str(error).rstrip('.')}")
            continue
        found[key] = np.stack(scaled, -1)
        if key != "xs":
            found[key][np.isinf(found[key])] = np.nan
    infinite = np.isinf(found["xs"])
    if not infinite.any():
        return found
    # A z of 0 may stand beside an x and a y that are infinite.
    lost = infinite[:, :2].all(1)
    if (partly := infinite.any(1) & ~lost).any():
        row = partly.argmax()
        name = header.names[group["xs"][infinite[row].argmax()]]
        found["xs"][partly] = np.nan
        options.check_few(
            int(partly.sum()),
            len(partly),
            f"row {table.index[row]} has an infinite value in the column {name!r}, but not in "
            "the other coordinates. Leave the cell empty if the agent was not seen.",
        )
    found["xs"][lost] = np.inf
    return found


def _column_in(
    table: pd.DataFrame,
    header: Header,
    column: int,
    quantity: str,
    units: dict[str, str],
    options: Options,
) -> Float[np.ndarray, " n"]:
    name = header.names[column]
    values = numbers(table.iloc[:, column], name, options, infinite=True)
    text = column_unit(header, column)
    # The end of a name is seldom a unit, unless it spells one or is a ratio.
    is_ratio = quantity != "length" and "/" in text and not is_unit_of(text, "force")
    stated = text if is_unit_of(text, quantity) or is_ratio else ""
    return converted(values, f"the column {name!r}", stated, quantity, units, options)


def long_vectors(
    table: pd.DataFrame,
    header: Header,
    columns: Columns,
    types: Labels | None,
    units: dict[str, str],
    options: Options,
) -> tuple[Vectors, dict[str, str]]:
    """The vectors, and `units` with that of any forces."""
    groups = {"xs": columns.position, "vs": columns.velocity, "accs": columns.acceleration}
    found = vectors_of(table, header, {k: c for k, c in groups.items() if c}, units, options)
    plain = list(map(plain_name, header.names))
    # `save` gives a column to each unit that no header has a place for.
    saved = _constant(table, header, f"{ACCS_UNIT}unit")
    if (clock := _constant(table, header, f"{CLOCK_UNIT}unit")) and options.dt is None:
        units = units | {CLOCK_UNIT: clock}
    if (sides := box_columns(header, columns)) and not options.position:
        other = vectors_of(table, header, {"xs": sides}, units, options)["xs"]
        found["xs"] += other / 2 if columns.layout.sizes else (other - found["xs"]) / 2
        options.warn(
            "read as bounding boxes, with each agent at its box's centre; "
            f"{flag('names')} and {flag('position')} override"
        )
    for key, option in (("vs", "velocity"), ("accs", "acceleration")):
        if key in found and not _completed(found, key, options.is_set(option), options):
            del found[key]
    if "accs" not in found:
        options.refuse(["mass"], "a table with no forces")
        return found, units
    forms = FORCES.replace("{}", "[xyz]").replace(" ", "|")
    are_forces = not options.acceleration and re.fullmatch(forms, plain[columns.acceleration[0]])
    if are_forces or options.mass:

        def column(place: int) -> Float[np.ndarray, " n"]:
            return numbers(table.iloc[:, place], header.names[place], options)

        masses = find_masses(header.names, column, types, len(table), options)
        force_unit = saved or column_unit(header, columns.acceleration[0])
        place = matching(plain_name(options.mass or "") or "mass(es)?", plain)
        mass_unit = "" if place is None else column_unit(header, place)
        found["accs"], unit = accelerations(
            found["accs"], masses, options, force_unit, mass_unit, units
        )
        return found, units | unit
    return found, units | ({ACCS_UNIT: saved} if saved and not options.acceleration else {})


def _completed(found: Vectors, key: str, was_named: bool, options: Options) -> bool:
    """Whether a rate has every axis. That of a constant z is filled in."""
    d = found["xs"].shape[1]
    width = found[key].shape[1]
    if np.isnan(found[key]).all():
        return False
    if width == 2 and is_flat(found["xs"], options):
        found[key] = np.pad(found[key], ((0, 0), (0, 1)))
    elif width != d and was_named:
        raise ReadError("velocities and accelerations need one column for each position column.")
    elif width != d:
        options.dropped.append(f"the {RATES[key]}, which have only {width} of the {d} axes")
    return found[key].shape[1] == d
