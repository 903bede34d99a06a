"""What a weight must provide."""

import abc
from collections.abc import Sequence

from jaxtyping import Array, Float

from ..._runtime.fingerprints import Probe, Shape
from ..component import AbstractComponent
from ..states import Pair, any_pair


class AbstractWeight(AbstractComponent):
    """A factor on all that one agent does to another. With a factor of 0 it is no neighbour.

    ```python
    class Elders(ips.AbstractWeight):
        attributes = ("age",)

        def __call__(self, pair):
            return pair.sender["age"] > pair.receiver["age"]
    ```
    """

    @abc.abstractmethod
    def __call__(self, pair: Pair) -> Float[Array, ""]: ...

    def _probes(self, shapes: Sequence[Shape]) -> list[Probe]:
        return [(self, (any_pair(d, self.attributes),)) for _, d in shapes]
