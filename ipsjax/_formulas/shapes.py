"""The shapes from which formulas are built, and the sums of them that are tried."""

import functools
import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._model.formula import interpreter

# A rounded exponent is still a choice that was made, so it counts for part of a parameter.
_ROUNDED_COST = 0.25
# With more parameters than this a formula is no longer simple, and can mimic most curves.
_MOST_PARAMETERS = 6


class Shape(NamedTuple):
    """A function of r, times an amplitude.

    Attributes:
        name: What it is called.
        text: As in a `Formula`.
        amplitude: The parameter that multiplies it.
        lengths: The parameters that are distances.
        exponents: Those that are pure numbers, each with the values that a search starts from.
        held: Exponents that are held at a round value.
        signed: Whether the amplitude may be negative.
        central: Whether it is a force or a potential's slope over r, and so only suits a
            function that multiplies the offset between two agents.
        ordered: Parameters that must be positive, and decrease in this order.
        pivots: Whether the amplitude's unit depends on the exponent.
    """

    name: str
    text: str
    amplitude: str = "a"
    lengths: tuple[str, ...] = ()
    exponents: tuple[tuple[str, tuple[float, ...]], ...] = ()
    held: tuple[tuple[str, float], ...] = ()
    signed: bool = True
    central: bool = False
    ordered: tuple[str, ...] = ()
    pivots: bool = False

    @property
    def parameters(self) -> tuple[str, ...]:
        return (self.amplitude, *self.lengths, *dict(self.exponents))

    @property
    def adjusted(self) -> tuple[str, ...]:
        """The parameters that a search moves. The amplitude follows from them."""
        return tuple(name for name in self.parameters[1:] if name not in dict(self.held))

    @property
    def cost(self) -> float:
        return 1 + len(self.adjusted) + _ROUNDED_COST * len(self.held)

    def holding(self, **exponents: float) -> "Shape":
        return self._replace(held=tuple(sorted((dict(self.held) | exponents).items())))

    def __call__(
        self, r: Float[np.ndarray, " n"], values: dict[str, float]
    ) -> Float[np.ndarray, " n"]:
        return _in_numpy(self.text)({"r": r} | values)[0] + 0 * r


@functools.cache
def _in_numpy(text: str) -> Callable[[dict], list]:
    return interpreter(text, {"exp": np.exp, "max": np.maximum}, np.asarray)


Form = tuple[Shape, ...]
"""A sum of shapes."""

_POWERS = (-18, -14, -11, -8, -6, -4.5, -3.5, -2.5, -1.5, -0.75, -0.25, 0.5, 1, 2, 3, 5)

CONSTANT = Shape("constant", "a")
POWER = Shape("power law", "a * r**n", exponents=(("n", _POWERS),), pivots=True)
EXPONENTIAL = Shape("exponential", "a * exp(-r / ell)", lengths=("ell",))
EXPONENTIAL_FORCE = Shape(
    "exponential force", "a * exp(-r / ell) / r", lengths=("ell",), central=True
)
GAUSSIAN = Shape("Gaussian", "a * exp(-r**2 / (2 * w**2))", lengths=("w",))
BUMP = Shape("shifted Gaussian", "a * exp(-(r - mu)**2 / (2 * w**2))", lengths=("mu", "w"))
YUKAWA = Shape("Yukawa", "-A * exp(-r / ell) * (1 + r / ell) / r**3", "A", ("ell",), central=True)
# Mie's form, in which ε is the depth of the well and σ the potential's zero, for any exponents.
LENNARD_JONES = Shape(
    "Lennard-Jones",
    "epsilon * p / (p - q) * (p / q)**(q / (p - q))"
    " * (q * (sigma / r)**q - p * (sigma / r)**p) / r**2",
    "epsilon",
    ("sigma",),
    (("p", (4, 8, 12, 20)), ("q", (1, 3, 6))),
    signed=False,
    central=True,
    ordered=("p", "q"),
)
TWELVE_SIX = LENNARD_JONES.holding(p=12, q=6)
MORSE = Shape(
    "Morse",
    "2 * D / w * (exp((r_m - r) / w) - exp(2 * (r_m - r) / w)) / r",
    "D",
    ("r_m", "w"),
    signed=False,
    central=True,
)
CUCKER_SMALE = Shape(
    "Cucker-Smale",
    "a / (1 + (r / ell)**2)**beta",
    lengths=("ell",),
    exponents=(("beta", (0.25, 0.5, 1, 1.5, 3)),),
    ordered=("beta",),
)
SOFT_SPHERE = Shape(
    "soft sphere",
    "-a * max(1 - r / sigma, 0)**n / r",
    lengths=("sigma",),
    exponents=(("n", (1, 1.5, 2, 3)),),
    central=True,
    ordered=("n",),
)
# The 12-6 law, cut off at the bottom of its well.
WCA = Shape(
    "Weeks-Chandler-Andersen",
    "-24 * epsilon * max(2 * (sigma / r)**12 - (sigma / r)**6, 0) / r**2",
    "epsilon",
    ("sigma",),
    signed=False,
    central=True,
)

# Texts that take the place of a shape's when its exponents are the usual ones.
_FAMILIAR = {TWELVE_SIX: "24 * epsilon * ((sigma / r)**6 - 2 * (sigma / r)**12) / r**2"}

_BLOCKS = (CONSTANT, POWER, EXPONENTIAL_FORCE, EXPONENTIAL, GAUSSIAN)
# Forces that have a name of their own.
_TITLES: dict[Form, str] = {
    (EXPONENTIAL_FORCE, POWER.holding(n=-8)): "Buckingham",
    (CONSTANT, POWER.holding(n=-1)): "spring",
    (POWER.holding(n=-3),): "inverse-square force",
}
_NAMED: tuple[Form, ...] = (
    *((shape,) for shape in (TWELVE_SIX, LENNARD_JONES, MORSE, WCA, CUCKER_SMALE, SOFT_SPHERE)),
    (TWELVE_SIX, POWER),
    (TWELVE_SIX, YUKAWA),
    (EXPONENTIAL_FORCE, POWER.holding(n=-8)),
)


def cost_of(form: Form) -> float:
    return sum(shape.cost for shape in form)


def forms(central: bool) -> list[Form]:
    """All that are tried, simplest first. At equal cost a named family comes before a sum."""
    sums = itertools.combinations_with_replacement
    shapes = (*_BLOCKS, BUMP, YUKAWA)
    every = [*_NAMED, *sums(shapes, 1), *sums(shapes, 2), *sums((*_BLOCKS, BUMP), 3)]
    suited = [
        form
        for form in every
        if form.count(CONSTANT) < 2
        and cost_of(form) <= _MOST_PARAMETERS
        and (central or not any(shape.central for shape in form))
    ]
    return sorted(suited, key=cost_of)


def name_of(form: Form, central: bool) -> str:
    is_titled = central and form in _TITLES
    return _TITLES[form] if is_titled else " + ".join(shape.name for shape in form)


def symbols_of(form: Form) -> list[dict[str, str]]:
    """For each shape, what its parameters are called in the sum: numbered, where they clash."""
    every = [name for shape in form for name in shape.parameters]
    return [
        {name: f"{name}{place}" if every.count(name) > 1 else name for name in shape.parameters}
        for place, shape in enumerate(form, 1)
    ]


def text_of(form: Form) -> str:
    """With the exponents that are held written as numbers."""
    texts = [
        substituted(
            _FAMILIAR.get(shape, shape.text), symbols | {n: f"{v:g}" for n, v in shape.held}
        )
        for shape, symbols in zip(form, symbols_of(form), strict=True)
    ]
    return substituted(" + ".join(texts), {})


def substituted(text: str, words: dict[str, str]) -> str:
    """With names replaced, and double signs made single."""
    text = re.sub(r"\b[A-Za-z_]\w*", lambda match: words.get(match[0], match[0]), text)
    return text.replace("+ -", "- ").replace("- -", "+ ").removeprefix("--")
