"""How a fit is to be made, apart from what law it looks for."""

from typing import NamedTuple

from ..assembly.planning import Resources
from ..auto.estimator import Search
from ..derivatives.names import Derivative
from ..mending import Mending


class Request(NamedTuple):
    """The options of `fit` that are not part of the `Model`."""

    derivative: Derivative
    noise: float | None
    stochastic: bool
    validate: bool
    folds: int
    search: Search
    resources: Resources
    mending: Mending
    budget: float

    @property
    def validated(self) -> bool:
        return self.validate or self.search.penalised

    def filters(self, order: int) -> bool:
        """At first order an explicit basis keeps the paper's differences, unless told of noise."""
        needed = order == 2 or bool(self.noise) or bool(self.search.placed)
        return self.stochastic and self.derivative is None and needed
