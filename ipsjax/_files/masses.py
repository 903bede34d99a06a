"""Masses, which turn forces into accelerations."""

import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from .._model.trajectories import ACCS_UNIT
from .cells import Labels
from .columns import find_column, plain_name
from .options import Options, ReadError, flag, optional
from .units import FORCE, FORCE_PER_MASS, conversion, is_unit_of, quotient

Masses = Float[np.ndarray, " n"]


def find_masses(
    names: Sequence[str],
    column: Callable[[int], Masses],
    types: Labels | None,
    count: int,
    options: Options,
) -> Masses | None:
    """The mass in each of `count` rows: as `mass` says, or else from a column of that name."""
    given = options.mass
    stored = [place for place, name in enumerate(names) if plain_name(name) in ("mass", "masses")]
    if given == "" or (given is None and not stored):
        return None
    if given is None:
        masses = column(stored[0])
    elif "=" in given or given == "element":
        if types is None:
            raise ReadError(f"{flag('mass')} gives a mass for each type, but there are no types.")
        by_type = _of_elements(types.names) if given == "element" else _listed(given, types.names)
        masses = np.array(by_type)[types.codes]
    elif (number := _number(given)) is not None:
        masses = np.full(count, number)
    else:
        masses = column(find_column("mass", given, names))
    if (masses <= 0).any():
        raise ReadError(
            f"masses must be positive, got {np.nanmin(masses):g}. Give others with "
            f"{flag('mass')}, or '' to take the forces as they are."
        )
    return masses


def accelerations(
    forces: Float[np.ndarray, "n d"],
    masses: Masses | None,
    options: Options,
    force_unit: str = "",
    mass_unit: str = "",
    units: Mapping[str, str] = {},
) -> tuple[Float[np.ndarray, "n d"], dict[str, str]]:
    """Forces over masses, in `units` if all the units are known; and what unit they are in."""
    is_known = is_unit_of(force_unit, "force")
    if masses is None:
        options.notes.append("forces as accelerations, for unit masses; --mass gives others")
        return forces, {ACCS_UNIT: force_unit if is_known else FORCE}
    options.notes.append("accelerations = forces / masses; --mass '' keeps the forces")
    accs = forces / masses[:, None]
    target = f"{units.get('length')}/{units.get('time')}²"
    if not mass_unit and re.search("mol|eV", force_unit):
        # Beside the forces of atoms, a mass of no stated unit is in daltons.
        mass_unit = "Da"
    stated = quotient(force_unit, mass_unit)
    if factor := conversion(stated, target):
        options.notes.append(f"accelerations in {target}, from {force_unit} and {mass_unit}")
        return factor * accs, {ACCS_UNIT: target}
    if is_unit_of(stated, "acceleration"):
        return accs, {ACCS_UNIT: stated}
    return accs, {ACCS_UNIT: FORCE if np.all(masses == 1) else FORCE_PER_MASS}


def _number(text: str) -> float | None:
    try:
        number = float(text)
    except ValueError:
        return None
    return number if np.isfinite(number) else None


def _listed(given: str, types: Sequence[str]) -> list[float]:
    pairs = (pair.rpartition("=") for pair in given.split(","))
    listed = {name.strip(): _number(value) for name, _, value in pairs}
    masses = [mass for name in types if (mass := listed.get(name)) is not None]
    if len(masses) < len(types):
        example = ",".join(f"{name}=1" for name in types[:32])
        raise ReadError(f"{flag('mass')} needs a number for every type, as in {example}.")
    return masses


def _of_elements(types: Sequence[str]) -> list[float]:
    chemfiles = optional("chemfiles", "molecular")
    masses = [chemfiles.Atom(name).mass for name in types]
    if 0 in masses:
        raise ReadError(
            f"the type {types[masses.index(0)]!r} is no element. Give each type's mass with "
            f"{flag('mass')}, as in {','.join(f'{name}=1' for name in types[:32])}."
        )
    return masses
