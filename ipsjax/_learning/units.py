"""The units that a law's values are in."""

from .._model.systems import Law
from .._model.trajectories import ACCS_UNIT, CLOCK_UNIT, UNKNOWN_UNIT
from .derivatives.given import Given
from .result import Fit


def units_of(law: Law) -> dict[str, str]:
    """Of its recording's units, that of the forces or that of the clock: whichever it went by."""
    units = dict(getattr(law, "_units", ()))
    if not isinstance(law, Fit):
        return units
    rates = law.choices.get("rates")
    are_given = Given().describe() in (rates or "")
    if are_given:
        units.pop(CLOCK_UNIT, None)
    if law.system.order == 1 or (rates and not are_given):
        units.pop(ACCS_UNIT, None)
    elif are_given:
        units.setdefault(ACCS_UNIT, UNKNOWN_UNIT)
    elif ACCS_UNIT in units:
        units[ACCS_UNIT] = UNKNOWN_UNIT
    return units
