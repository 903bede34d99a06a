"""The diffrax solvers that the compiled loops can stand in for."""

import functools

import diffrax
import numpy as np
from jaxtyping import Float

from .._model.systems import AbstractSystem, reads
from .._simulation.integrate import DOUBLE_RTOL, Settings
from .loops.stepping import Method

# The free interpolant of Tsitouras (2011), section 4. Each stage's weight is a number times the
# share of the step, times two polynomials in that share, given from their highest power.
_TSITOURAS = (
    (-1.0530884977290216, (1, -1.3299890189751412), (1, -1.4364028541716351, 0.7139816917074209)),
    (0.1017, (1, 0), (1, -2.1966568338249754, 1.2949852507374631)),
    (2.490627285651252793, (1, 0), (1, -2.38535645472061657, 1.57803468208092486)),
    (-16.54810288924490272, (1, -1.21712927295533244), (1, -0.61620406037800089, 0)),
    (47.37952196281928122, (1, -1.203071208372362603), (1, -0.658047292653547382, 0)),
    (-34.87065786149660974, (1, -1.2), (1, -2 / 3, 0)),
    (2.5, (1, -1), (1, -0.6, 0)),
)


def method_for(system: AbstractSystem, settings: Settings) -> Method | None:
    solver, controller = type(settings.solver or diffrax.Tsit5()), settings.stepsize_controller
    is_plain = controller is None or type(controller) is diffrax.ConstantStepSize
    if not is_plain or not isinstance(settings.adjoint, diffrax.ForwardMode):
        return None
    limits = float(DOUBLE_RTOL if settings.rtol is None else settings.rtol), settings.max_steps
    if solver is diffrax.Tsit5:
        return Method(*_tsit5(), 5 if controller is None else 0, False, *limits)
    kicks = solver is diffrax.SemiImplicitEuler
    if solver is diffrax.Euler or (kicks and system.order == 2 and not reads(system, "velocity")):
        linear = np.zeros((2, 4))
        linear[0, 0] = 1
        return Method(np.eye(2, k=-1), np.zeros(2), linear, 0, kicks, *limits)
    return None


@functools.cache
def _tsit5() -> tuple[Float[np.ndarray, "7 7"], Float[np.ndarray, " 7"], Float[np.ndarray, "7 4"]]:
    tableau, stages = diffrax.Tsit5.tableau, np.zeros((7, 7))
    for stage, weights in enumerate(tableau.a_lower, 1):
        stages[stage, :stage] = weights
    interpolant = np.array([scale * np.convolve(a, b)[::-1] for scale, a, b in _TSITOURAS])
    return stages, np.array(tableau.b_error), interpolant
