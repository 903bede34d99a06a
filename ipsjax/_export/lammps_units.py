"""What turns a law's values into forces in one of LAMMPS's styles of units."""

from typing import NamedTuple

import jax

from .._files.styles import STYLES, Style
from .._files.units import FORCE, FORCE_PER_MASS, conversion, is_unit_of, quotient
from .._learning.derivatives.given import Given
from .._learning.result import Fit
from .._model.bases.base import BasisKernel
from .._model.systems import AbstractSystem, Law, as_system
from .._model.trajectories import ACCS_UNIT, CLOCK_UNIT, UNKNOWN_UNIT

_BARE = (
    "A system does not keep the units of the data that it was learned from, so it is taken to "
    "give accelerations in {}. If it was learned from a dump's forces, export the fit instead."
)
_UNMARKED = (
    "The law was fitted to accelerations of no stated unit, which are taken to be in {}. If they "
    "were a dump's forces, read the dump and fit it again; else state the recording's `units`."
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


class Scale(NamedTuple):
    """A force is the law's value times `factor`, and times the mass unless it `holds_forces`."""

    factor: float
    holds_forces: bool
    doubts: list[str]


def scale_of(law: Law, style: str, has_masses: bool) -> Scale:
    own = dict(getattr(law, "_units", ()))
    unit = _unit_of_values(law, own.get(ACCS_UNIT))
    _check_style(own, unit, style)
    holds_forces = unit == FORCE or is_unit_of(unit or "", "force")
    counts_steps = CLOCK_UNIT in own and not _has_given_rates(law)
    if style == "lj":
        doubts = [_IN_STEPS] * counts_steps + [_DIVIDED] * (
            unit == FORCE_PER_MASS and not has_masses
        )
        return Scale(1.0, holds_forces, doubts)
    if counts_steps:
        raise ValueError(_IN_STEPS)
    if not has_masses:
        raise ValueError(
            f"In {style!r} units, give the mass of each type as `masses` (`--mass`). LAMMPS needs "
            "them, and they turn the law's accelerations into forces."
        )
    if unit in (FORCE, FORCE_PER_MASS):
        # A dump's numbers are in the style of the run that wrote it, whether it says so or not.
        return Scale(1.0, holds_forces, [])
    wanted = STYLES[style]
    factor = conversion(unit or wanted.acceleration, _target(wanted, holds_forces))
    if factor is None:
        raise ValueError(
            "The recording had forces, and the unit of what the law learned from them is not "
            f"known. If it gives accelerations in {wanted.acceleration}, export `fit.system`; "
            "else fit the recording as it was read."
        )
    doubts = [_BARE.format(wanted.acceleration)] if _is_bare(law) else []
    if (
        unit is None
        and "time" not in own
        and _has_given_rates(law)
        and as_system("law", law).order == 2
    ):
        doubts.append(_UNMARKED.format(wanted.acceleration))
    return Scale(factor, holds_forces, doubts)


def _target(style: Style, holds_forces: bool) -> str:
    return style.force if holds_forces else quotient(style.force, style.mass)


def _has_given_rates(law: Law) -> bool:
    return isinstance(law, Fit) and Given().describe() in law.choices.get("rates", "")


def _unit_of_values(law: Law, of_accs: str | None) -> str | None:
    """That of the recording's forces, if the law was fitted to them and not to its motion."""
    if of_accs is None or not isinstance(law, Fit) or law.system.order == 1:
        return None
    if "rates" not in law.choices:
        return UNKNOWN_UNIT
    return of_accs if _has_given_rates(law) else None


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


def _is_bare(law: Law) -> bool:
    """Whether it is a system with learned kernels, taken out of its fit."""
    if not isinstance(law, AbstractSystem):
        return False
    parts = jax.tree.leaves(law.kernels, is_leaf=lambda part: isinstance(part, BasisKernel))
    return any(isinstance(part, BasisKernel) for part in parts)
