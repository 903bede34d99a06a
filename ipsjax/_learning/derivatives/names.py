"""From the `derivative` argument to a scheme."""

from ..._model.trajectories import Trajectories
from .base import AbstractDerivative
from .differences import FiniteDifference
from .forward import ForwardDifference
from .given import Given
from .weak import WeakForm

Derivative = AbstractDerivative | str | int | None

NAMES = ("given", "forward", "central", "central5", "central7", "central9", "weak")


def has_rates(data: Trajectories, order: int) -> bool:
    return (data.vs if order == 1 else data.accs) is not None


def as_derivative(value: object, data: Trajectories, order: int) -> AbstractDerivative:
    """`None` is the plain choice: the given rates, or else the paper's differences."""
    if value is None:
        plain = "forward" if order == 1 else "central9"
        value = "given" if has_rates(data, order) else plain
    if isinstance(value, AbstractDerivative):
        return value
    if isinstance(value, int):
        return FiniteDifference(value)
    if value not in NAMES:
        raise ValueError(
            f"`derivative` must be one of {', '.join(map(repr, NAMES))}, a number of "
            f"points, or a scheme such as `WeakForm()`; got {value!r}."
        )
    if value.startswith("central"):
        return FiniteDifference(int(value.removeprefix("central") or 3))
    if value == "weak":
        return WeakForm(max(1, min(32, data.xs.shape[1] - order)))
    return Given() if value == "given" else ForwardDifference()
