"""What terms and weights share: a name, what they need, and a shape that data can settle."""

import contextlib
from collections.abc import Collection, Iterable, Iterator
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._runtime.precision import AnyArray
from .attributes import Attributes, by_run, without_gaps
from .boxes import Box
from .trajectories import Trajectories

NEEDS = ("position", "velocity", "time")


class AbstractComponent(eqx.Module):
    """A term or a weight. A subclass may set each property as a plain class attribute."""

    @property
    def name(self) -> str:
        """How it is called in summaries, tables and errors."""
        return type(self).__name__.lower()

    @property
    def needs(self) -> tuple[str, ...]:
        """Which of `"position"`, `"velocity"` and `"time"` it reads."""
        return ()

    @property
    def attributes(self) -> tuple[str, ...]:
        """The names of the agents' attributes that it reads."""
        return ()

    @property
    def _implied(self) -> Attributes:
        """Those of `attributes` that it supplies itself, each of shape (N,)."""
        return {}

    @property
    def angles(self) -> tuple[str, ...]:
        """Those of `attributes` that are angles, and so are interpolated round the circle."""
        return ()

    @property
    def regular(self) -> bool:
        """Whether it is finite, with its gradient, when all that it reads is 0.

        If not, it is never shown coincident agents, nor the zeros that stand for absent ones.
        """
        return False

    def check(self, order: int, d: int) -> None:
        """Raises `ValueError` if it cannot be part of a law of this order, in d dimensions."""
        if "velocity" in self.needs and order == 1:
            raise ValueError("it reads the velocity, and so needs order=2; got order=1")

    def check_box(self, box: Box) -> None:
        """Raises `ValueError` if it cannot be used in this periodic box."""

    def adapted(self, data: Trajectories, order: int) -> Self:
        """With whatever follows from the kind of data filled in, such as their dimension."""
        return self

    @property
    def is_settled(self) -> bool:
        """`False` while it has a shape, such as a wall's, that is yet to be found."""
        return True

    def guesses(self, positions: Float[np.ndarray, "n d"]) -> list[Self]:
        """Shapes from which the search for it starts, simplest first."""
        return [self]

    @property
    def freedom(self) -> int:
        """How many numbers of a guess the search may adjust."""
        return 0

    def moved(self, step: Float[np.ndarray, " freedom"], positions: np.ndarray) -> Self:
        """A guess adjusted by `step`, whose unit is about the error that a guess has."""
        return self

    def describe(self) -> str:
        """Its shape in words, if it has one."""
        return ""


@contextlib.contextmanager
def blaming(component: AbstractComponent) -> Iterator[None]:
    """Puts the component's name on a `ValueError`."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"`{component.name}` cannot be used: {str(error).rstrip('.')}.") from error


def check_all(components: Iterable[AbstractComponent], order: int, d: int, box: Box) -> None:
    for component in components:
        with blaming(component):
            if not isinstance(component.needs, tuple | list) or {*component.needs} - {*NEEDS}:
                raise ValueError(f"`needs` must be a tuple from {NEEDS}, got {component.needs!r}")
            if isinstance(component.attributes, str) or isinstance(component.angles, str):
                raise ValueError("`attributes` and `angles` must be tuples, such as ('mass',)")
            component.check(order, d)
            component.check_box(box)


def needed(components: Iterable[AbstractComponent], need: str) -> bool:
    return any(need in component.needs for component in components)


def check_attributes(components: Iterable[AbstractComponent], given: Collection[str]) -> None:
    for component in components:
        for name in component.attributes:
            if name not in given and name not in component._implied:
                raise ValueError(
                    f"`{component.name}` needs the attribute {name!r}, and got "
                    f"{sorted(given) or 'none'}. Pass `attributes=` to `Trajectories`, `read` "
                    "or `simulate`, or --attributes on the command line."
                )


def with_implied(
    components: Collection[AbstractComponent], given: Attributes, agents: int
) -> Attributes:
    """`given`, and whatever else the components supply. That must be all that they read."""
    check_attributes(components, given)
    for component in components:
        for name, values in component._implied.items():
            if name not in given and len(values) != agents:
                raise ValueError(
                    f"`{component.name}` is for {len(values)} agents, and there are {agents}."
                )
        given = component._implied | given
    return given


def attributes_for(
    components: Collection[AbstractComponent],
    given: Attributes,
    xs: Float[AnyArray, "M #L N d"],
    every: bool = False,
) -> Attributes:
    """Those that `components` read, or `every` one, of shape (M, L or 1, N) and with no gaps."""
    given = with_implied(components, given, xs.shape[2])
    angles = {name for component in components for name in component.angles}
    names = {name for component in components for name in component.attributes}
    names = set(given) if every else names
    seen = xs[..., 0] == xs[..., 0] if names else None
    return {
        name: without_gaps(name, by_run(given[name], len(xs)), seen, name in angles)
        for name in sorted(names)
    }
