"""What a term must provide."""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, Literal, NamedTuple, Self

import equinox as eqx
from jaxtyping import Array, Float

from ..._runtime.fingerprints import Probe, Shape
from ..bases.base import AbstractBasis
from ..component import AbstractComponent
from ..states import Agent, Pair, any_agent, any_pair
from .functions import Entry, Function, Parts

Scalar = Float[Array, ""]
Push = tuple[Scalar | tuple[Scalar, ...], Float[Array, "*parts d"]]
Functions = Entry | Sequence[Entry] | Sequence[Sequence[Entry]]
Form = Literal["offset", "relative velocity", "velocity", "axes"]
"""The vectors that the compiled loops know. The first two multiply a function of the distance,
the third one of the speed, and the last a constant."""


class Variable(NamedTuple):
    """An argument of a term's function.

    Attributes:
        label: For an axis of a plot.
        unit: Its unit, in terms of `{length}` and `{time}`, if it has one.
        radial: Whether it is a length: never negative, with the function continued beyond
            the data as a kernel is.
        is_distance: Whether it is the pair's distance, which the cut-off bounds.
        intervals: Spline intervals along it, in place of the usual number.
        space: In place of splines, a basis made from its least, mean and greatest value.
    """

    label: str
    unit: str = ""
    radial: bool = False
    is_distance: bool = False
    intervals: int | None = None
    space: Callable[[float, float, float], AbstractBasis] | None = None


DISTANCE = Variable("distance r", "{length}", radial=True, is_distance=True)


class Wording(eqx.Module):
    """How one learned function is named and drawn.

    Attributes:
        title: Its name when there is one type.
        effect: Its name in "… of wolves on sheep"; `None` if it has no sender.
        variables: A label and a unit for each argument, as in `Variable`.
        value: A label for its value.
        force: A label for its value times its first argument, if that is the force.
        signs: What negative and positive values do.
        axis: The coordinate along which it pushes, if it is a component of a vector field.
    """

    title: str = eqx.field(static=True)
    effect: str | None = eqx.field(static=True)
    variables: tuple[tuple[str, str], ...] = eqx.field(static=True)
    value: str = eqx.field(static=True)
    force: str | None = eqx.field(static=True, default=None)
    signs: tuple[str, str] | None = eqx.field(static=True, default=None)
    axis: int | None = eqx.field(static=True, default=None)


class AbstractTerm(AbstractComponent):
    """A force f(s) · u. The term says what s and u are; f is known, or learned.

    Attributes:
        function: f. A function written with `jax.numpy` is known. A basis is the space in
            which to learn it, and `True` leaves that choice to `fit`. `None` is no force.
            A list gives one of these for each type, and a table one for each pair of types.
    """

    function: Functions = eqx.field(default=True, kw_only=True)
    _home: ClassVar[str | None] = None
    """The field of a system that holds it, if that is not `terms`."""
    _form: ClassVar[Form | None] = None

    @property
    def variables(self) -> tuple[Variable | str, ...]:
        """A label for each number in s; or a `Variable`, to give it a unit or another basis."""
        return ("argument",)

    @property
    def parts(self) -> tuple[str, ...]:
        """A label for each vector, if `push` gives several. Each has its own function."""
        return ("",)

    def wording(self, part: int) -> Wording:
        """The title and the labels of its plot."""
        title = " ".join(filter(None, [self.name, self.parts[part]]))
        effect = f"{title} effect" if isinstance(self, AbstractPairTerm) else None
        return Wording(title, effect, axes_of(self), "strength")

    def function_for(self, k: int, l: int) -> Function | None:
        """The entry of `function` for the effect of type l on type k."""
        entry = self.function
        for index in (k, l):
            entry = entry[index] if isinstance(entry, list | tuple) else entry
        return entry  # type: ignore[return-value]

    def _probes(self, shapes: Sequence[Shape]) -> list[Probe]:
        state = any_pair if isinstance(self, AbstractPairTerm) else any_agent
        push = type(self).push  # type: ignore[attr-defined]
        return [(push, (self, state(d, self.attributes))) for _, d in shapes]

    @classmethod
    def _from_home(cls, value: Functions) -> Self:
        return cls(function=value)

    def _for_home(self) -> object:
        return self.function


class AbstractAgentTerm(AbstractTerm):
    """A force f(s_i) · u_i on each agent i, whatever the others do.

    ```python
    class Homing(ips.AbstractAgentTerm):
        needs = ("position",)
        variables = ("distance from the nest",)

        def push(self, agent):
            return jnp.linalg.norm(agent.position), -agent.position
    ```
    """

    @abc.abstractmethod
    def push(self, agent: Agent) -> Push:
        """s, which is a number or a tuple of them, and the vector u."""


class AbstractPairTerm(AbstractTerm):
    """A force Σ_j w_ij f(s_ij) · u_ij on each agent i, summed over its neighbours j.

    The weights w_ij are those of the distance kernels: 1 / N_l, unless the system says
    otherwise.

    ```python
    class Swirl(ips.AbstractPairTerm):
        variables = ("distance",)

        def push(self, pair):
            return pair.distance, jnp.array([-pair.offset[1], pair.offset[0]])
    ```
    """

    @abc.abstractmethod
    def push(self, pair: Pair) -> Push:
        """s, which is a number or a tuple of them, and the vector u."""

    @property
    def antisymmetric(self) -> bool:
        """Whether swapping the two agents keeps s and negates u. That halves the work."""
        return False

    @property
    def central(self) -> bool:
        """Whether s is the distance and u the offset: the case that the paper's theory covers."""
        return False


def form_of(term: AbstractTerm) -> Form | None:
    """Not inherited, since a subclass may push in another way."""
    return vars(type(term)).get("_form")


def variables_of(term: AbstractTerm) -> tuple[Variable, ...]:
    return tuple(Variable(v) if isinstance(v, str) else v for v in term.variables)


def axes_of(term: AbstractTerm) -> tuple[tuple[str, str], ...]:
    return tuple((variable.label, variable.unit) for variable in variables_of(term))


def is_of_distance(term: AbstractTerm) -> bool:
    """Whether its function takes the distance alone."""
    return [variable.is_distance for variable in variables_of(term)] == [True]


def entries_of(term: AbstractTerm) -> list[Entry]:
    """Every entry of its `function`, with those of several parts taken apart."""

    def flat(entry: Functions) -> list[Entry]:
        inner = entry.functions if isinstance(entry, Parts) else entry
        if isinstance(inner, list | tuple):
            return [leaf for item in inner for leaf in flat(item)]
        return [inner]  # type: ignore[list-item]

    return flat(term.function)


def by_name(terms: Sequence[AbstractTerm]) -> dict[str, AbstractTerm]:
    """A second term of the same name is "wall 2", and so on."""
    named: dict[str, AbstractTerm] = {}
    for term in terms:
        names = (term.name if n == 1 else f"{term.name} {n}" for n in range(1, len(terms) + 1))
        named[next(name for name in names if name not in named)] = term
    return named
