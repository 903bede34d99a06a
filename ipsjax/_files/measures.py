"""A table's positions, velocities and accelerations, in one set of units."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from .cells import Labels, numbers
from .columns import FORCES, LATITUDE, LONGITUDE, Columns, plain_name
from .headers import Header
from .layouts import matching
from .masses import accelerations, find_masses
from .options import Options, ReadError, flag
from .sightings import RATES, is_flat
from .units import conversion, rate_conversion, unit_named, unit_text
from .wide import WideColumns

Vectors = dict[str, Float[np.ndarray, "n d"]]


def column_unit(header: Header, column: int) -> str:
    below = header.units[column].strip() if column < len(header.units) else ""
    return below or unit_text(header.names[column])


def length_unit(table: pd.DataFrame, header: Header, columns: Columns, first: int) -> str | None:
    """From the column `first` of the positions, a column of units as in Imaris, or the layout."""
    unit = unit_named(column_unit(header, first), "length")
    own = matching("units?", list(map(plain_name, header.names)))
    if unit is None and own is not None and table.iloc[:, own].nunique() == 1:
        unit = unit_named(str(table.iloc[:, own].dropna().iloc[0]), "length")
    return unit or columns.layout.length


def degree_columns(header: Header, position: list[int]) -> list[int] | None:
    """The same columns with the longitude first, if they are a longitude and a latitude."""
    plain = [plain_name(header.names[column]) for column in position]
    lon, lat = matching(LONGITUDE, plain), matching(LATITUDE, plain)
    if lon is None or lat is None:
        units = [column_unit(header, column).strip("()[] ").lower() for column in position[:2]]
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
        order = ["xs", "vs", "accs"].index(key)
        scaled = [
            numbers(table.iloc[:, column], header.names[column], options, infinite=True)
            * _factor(header, column, order, units, options)
            for column in chosen
        ]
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
        raise ReadError(
            f"row {table.index[row]} has an infinite value in the column {name!r}, but not in "
            "the other coordinates. Leave the cell empty if the agent was not seen."
        )
    found["xs"][lost] = np.inf
    return found


def _factor(
    header: Header, column: int, order: int, units: dict[str, str], options: Options
) -> float:
    text = column_unit(header, column)
    name = header.names[column]
    if order > 0:
        factor = rate_conversion(text, order, units) or 1.0
    elif (own := unit_named(text, "length")) and "length" in units:
        factor = conversion("length", own, units["length"]) or 0.0
        if not factor:
            raise ReadError(
                f"the column {name!r} is in {own}, and others are in {units['length']}. Name "
                f"columns of one unit with {flag('position')}."
            )
    else:
        factor = 1.0
    if factor != 1:
        options.warn(f"{name!r} was multiplied by {factor:g}, to {' and '.join(units.values())}")
    return factor


def long_vectors(
    table: pd.DataFrame,
    header: Header,
    columns: Columns,
    types: Labels | None,
    units: dict[str, str],
    options: Options,
) -> Vectors:
    groups = {"xs": columns.position, "vs": columns.velocity, "accs": columns.acceleration}
    found = vectors_of(table, header, {k: c for k, c in groups.items() if c}, units, options)
    plain = list(map(plain_name, header.names))
    if columns.layout.sizes and not options.position:
        sides = [plain.index(name) for name in columns.layout.sizes.split(",")]
        found["xs"] += vectors_of(table, header, {"xs": sides}, units, options)["xs"] / 2
        options.warn(
            f"read as {columns.layout.name}'s boxes, with each agent at its box's centre; "
            f"{flag('names')} and {flag('position')} override"
        )
    for key, option in (("vs", "velocity"), ("accs", "acceleration")):
        if key in found and not _completed(found, key, options.is_set(option), options):
            del found[key]
    if "accs" not in found:
        options.refuse(["mass"], "a table with no forces")
        return found
    forms = FORCES.replace("{}", "[xyz]").replace(" ", "|")
    are_forces = not options.acceleration and re.fullmatch(forms, plain[columns.acceleration[0]])
    if are_forces or options.mass:

        def column(place: int) -> Float[np.ndarray, " n"]:
            return numbers(table.iloc[:, place], header.names[place], options)

        masses = find_masses(header.names, column, types, len(table), options)
        found["accs"] = accelerations(found["accs"], masses, options)
    return found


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
