"""What turns a law's values into forces in one of LAMMPS's styles of units."""

from typing import NamedTuple

import jax

from .._files.styles import STYLES
from .._files.units import FORCE, FORCE_PER_MASS, conversion, is_unit_of, quotient
from .._formulas.kernel import FittedFormula
from .._learning.result import Fit
from .._learning.units import units_of
from .._model.bases.base import BasisKernel
from .._model.systems import Law, as_system
from .._model.trajectories import ACCS_UNIT, CLOCK_UNIT, UNKNOWN_UNIT

_BARE = (
    "This law does not keep the units of the data that it was learned from, so it is taken to "
    "give accelerations in {}. If it was learned from a dump's forces, export the fit instead."
)
_UNMARKED = (
    "The law was fitted to accelerations whose unit is not known, and they are taken to be in {}. "
    "If they were a dump's forces, read the dump and fit it as it was read."
)
_IN_STEPS = (
    "The law's time counts the simulation's steps, since the recording was read with no `dt` "
    "(`--dt`). Its forces are right only if a step lasts 1: read it with the time step, and "
    "fit again."
)
_DIVIDED = (
    "The law was learned from forces that were divided by masses. To get those forces back, give "
    "the same `masses` (`--mass`); without them, each is taken to be 1."
)
# The styles in which a time step of 1 is usual, so that a law in steps may well be right.
_STEPS_OF_ONE = ("real",)


class Scale(NamedTuple):
    """A force is the law's value times `factor`, and times the mass unless it `holds_forces`."""

    factor: float
    holds_forces: bool
    doubts: list[str]


def scale_of(law: Law, style: str, has_masses: bool) -> Scale:
    own = units_of(law)
    unit = own.get(ACCS_UNIT)
    _check_style(own, unit, style)
    holds_forces = unit == FORCE or is_unit_of(unit or "", "force")
    doubts = [_IN_STEPS] * (CLOCK_UNIT in own)
    if style == "lj":
        doubts += [_DIVIDED] * (unit == FORCE_PER_MASS and not has_masses)
        return Scale(1.0, holds_forces, doubts)
    if doubts and style not in _STEPS_OF_ONE:
        raise ValueError(_IN_STEPS)
    if not has_masses:
        raise ValueError(
            f"In {style!r} units, give the mass of each type as `masses` (`--mass`). LAMMPS needs "
            "them, and they turn the law's accelerations into forces."
        )
    if unit in (FORCE, FORCE_PER_MASS):
        # A dump's numbers are in the style of the run that wrote it, whether it says so or not.
        return Scale(1.0, holds_forces, doubts)
    wanted = STYLES[style]
    if unit == UNKNOWN_UNIT:
        doubts.append(_UNMARKED.format(wanted.acceleration))
        unit = None
    elif not own and _is_learned(law) and not isinstance(law, Fit):
        doubts.append(_BARE.format(wanted.acceleration))
    target = wanted.force if holds_forces else quotient(wanted.force, wanted.mass)
    factor = conversion(unit or wanted.acceleration, target)
    if factor is None:
        raise ValueError(
            f"The law is in {unit}, which has no factor to {style!r} units. Keep its own with "
            "`units='lj'` (`--units lj`)."
        )
    return Scale(factor, holds_forces, doubts)


def _check_style(own: dict[str, str], unit: str | None, style: str) -> None:
    """`lj` suits any consistent units, unless they are just those of another style."""
    length = own.get("length")
    time = own.get("time")
    exact = [name for name, s in STYLES.items() if (s.length, s.time) == (length, time)]
    if not exact:
        exact = [name for name, s in STYLES.items() if unit in (s.force, s.acceleration)]
    if exact and style not in exact:
        stated = " and ".join(filter(None, (length, time or unit)))
        raise ValueError(f"The law is in {stated}, so `units` must be {exact[0]!r}; got {style!r}.")
    if style == "lj":
        return
    wanted = STYLES[style]
    if length not in (None, wanted.length) or time not in (None, wanted.time):
        raise ValueError(
            f"The law is in {' and '.join(filter(None, (length, time)))}, and {style!r} is in "
            f"{wanted.length} and {wanted.time}. Convert the recording, or keep its units with "
            "`units='lj'` (`--units lj`)."
        )


def _is_learned(law: Law) -> bool:
    def is_fitted(part: object) -> bool:
        return isinstance(part, BasisKernel | FittedFormula)

    return any(map(is_fitted, jax.tree.leaves(as_system("law", law).kernels, is_leaf=is_fitted)))
