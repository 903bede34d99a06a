"""Several files, brought to the same units."""

from collections.abc import Sequence

import numpy as np

from .._model.boxes import as_box
from .._model.changing_box import ENTRIES
from .._model.trajectories import ACCS_UNIT
from .options import Options, ReadError, flag
from .sightings import Sightings
from .units import conversion, is_unit_of


def in_one_unit(parts: list[Sightings], names: Sequence[str], options: Options) -> list[Sightings]:
    """In the units of the first file that names any."""
    for quantity in ("length", "time"):
        units = [part.units.get(quantity) for part in parts]
        target = next(filter(None, units), None)
        if target is None:
            continue
        source = names[units.index(target)]
        if None in units:
            options.warn(
                f"{names[units.index(None)]} names no unit of {quantity}, and is taken to be in "
                f"{target}, as {source} is"
            )
        converted = []
        for part, name, unit in zip(parts, names, units, strict=True):
            factor = conversion(unit or target, target)
            if factor is None:
                raise ReadError(
                    f"{source} is in {target} and {name} is in {unit}. Convert one of them."
                )
            if factor != 1:
                options.warn(f"{name} was converted from {unit} to {target}, the unit of {source}")
                part = _scaled(part, quantity, factor)
            converted.append(part._replace(units={**part.units, quantity: target}))
        parts = converted
    _check_forces(parts, names, options)
    return parts


def _scaled(part: Sightings, quantity: str, factor: float) -> Sightings:
    if quantity == "length":
        vectors = {key: values * factor for key, values in part.vectors.items()}
        scaled = {n: factor * a if n in ENTRIES else a for n, a in part.attributes.items()}
        box = part.box and as_box(factor * np.array(part.box))
        return part._replace(vectors=vectors, box=box, attributes=scaled)
    powers = {"vs": 1, "accs": 2}
    vectors = {key: values / factor ** powers.get(key, 0) for key, values in part.vectors.items()}
    return part._replace(vectors=vectors, time=part.time * factor)


def _check_forces(parts: list[Sightings], names: Sequence[str], options: Options) -> None:
    """Forces cannot be joined with accelerations, nor with forces in another unit."""
    kinds = {part.units.get(ACCS_UNIT, ""): name for part, name in zip(parts, names, strict=True)}
    kinds.pop("", None)
    if len(kinds) > 1 and not all(is_unit_of(kind, "acceleration") for kind in kinds):
        listed = ", and ".join(f"in {name} {kind}" for kind, name in kinds.items())
        options.warn(
            f"the files' accelerations are not of one kind: {listed}; give all the same "
            f"{flag('mass')}, or set {flag('acceleration')} to ''"
        )
