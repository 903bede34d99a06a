"""Units as files spell them, and the factors between them.

A unit is a product of powers of named ones, as in `km/h`, `m/s^2` or `kJ mol-1 nm-1`. Trackers
write names in any case and in words, and have units of no fixed size, such as the pixel.
"""

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .options import Options, ReadError

# What forces that stand for accelerations are said to be in, if the file does not name a unit.
FORCE = "force"
FORCE_PER_MASS = "force per mass"

# Both are exact in the SI.
_AVOGADRO = 6.022_140_76e23
_ELECTRONVOLT = 1.602_176_634e-19
# For each unit: its size in the SI, if it has one, and its other spellings.
_UNITS: dict[str, dict[str, tuple[float | None, str]]] = {
    "length": {
        "pm": (1e-12, "picomet(er|re)s?"),
        "Å": (1e-10, "ang angstroms? ångströms?"),
        "nm": (1e-9, "nanomet(er|re)s?"),
        "µm": (1e-6, "um microns? micromet(er|re)s?"),
        "mm": (1e-3, "millimet(er|re)s?"),
        "cm": (1e-2, "centimet(er|re)s?"),
        "m": (1.0, "met(er|re)s?"),
        "km": (1e3, "kilomet(er|re)s?"),
        "inch": (0.0254, "inches"),
        "ft": (0.3048, "feet foot"),
        "yd": (0.9144, "yards?"),
        "mile": (1609.344, "miles"),
        # An astronomical unit, an atomic one or an arbitrary one.
        "au": (None, ""),
        "px": (None, "pix pixels?"),
    },
    "time": {
        "fs": (1e-15, "femtoseconds?"),
        "ps": (1e-12, "picoseconds?"),
        "ns": (1e-9, "nanoseconds?"),
        "µs": (1e-6, "us microseconds?"),
        "ms": (1e-3, "msecs? milliseconds?"),
        "s": (1.0, "secs? seconds?"),
        "min": (60.0, "mins minutes?"),
        "h": (3600.0, "hrs? hours?"),
        "day": (86400.0, "days"),
    },
    "mass": {
        "Da": (1e-3 / _AVOGADRO, "u amu daltons?"),
        "ag": (1e-21, ""),
        "pg": (1e-15, ""),
        "g": (1e-3, "grams?"),
        "kg": (1.0, "kilograms?"),
    },
    "energy": {
        "eV": (_ELECTRONVOLT, ""),
        "J": (1.0, "joules?"),
        "kJ": (1e3, "kilojoules?"),
        "kcal": (4184.0, "kilocalories?"),
    },
    "force": {"pN": (1e-12, ""), "N": (1.0, "newtons?")},
    "speed": {"mph": (0.44704, ""), "knot": (1852 / 3600, "knots kn"), "kph": (1 / 3.6, "kmh")},
    "amount": {"mol": (_AVOGADRO, "moles?")},
    "count": {"frame": (None, "frames steps?")},
}
# The powers of length, time and mass in each quantity.
_DIMENSIONS = {
    "length": (1, 0, 0),
    "time": (0, 1, 0),
    "mass": (0, 0, 1),
    "energy": (2, -2, 1),
    "force": (1, -2, 1),
    "speed": (1, -1, 0),
    "acceleration": (1, -2, 0),
    "amount": (0, 0, 0),
    "count": (0, 1, 0),
}
_SUFFIX = re.compile(r"(?:\((.*)\)|\[(.*)\]|/(.*)|[\s_,]([^\s_,]+))\s*$")
_FACTOR = re.compile(
    r"\s*(?P<join>[/*·]?)\s*"
    r"(?:(?P<number>\d+\.?\d*(?:[eE][+-]?\d+)?)|(?P<name>[^\W\d_]+))"
    r"(?:(?:\^|\*\*)?(?P<power>[+-]?\d+))?"
)


class UnitError(ReadError):
    """Two units have no factor between them."""


class Factor(NamedTuple):
    symbol: str
    quantity: str
    size: float | None
    power: int


def unit_named(text: str, quantity: str) -> str | None:
    """The usual symbol for a unit of that quantity, if `text` spells one."""
    text = unicodedata.normalize("NFKC", text).replace("μ", "u").strip("()[] ").lower()
    for symbol, (_, spellings) in _UNITS[quantity].items():
        if text == symbol.lower() or any(re.fullmatch(form, text) for form in spellings.split()):
            return symbol
    return None


def unit_text(name: str) -> str:
    """What stands where a column's unit would: `cm/s` in `vx (cm/s)`, and `px` in `x_px`."""
    found = _SUFFIX.search(name)
    return name if found is None else next(text for text in found.groups() if text is not None)


def known_units(length: str | None = None, time: str | None = None) -> dict[str, str]:
    """As `Trajectories` takes them, without those that are not recognised."""
    found = {"length": unit_named(length or "", "length"), "time": unit_named(time or "", "time")}
    return {quantity: symbol for quantity, symbol in found.items() if symbol}


@functools.lru_cache(256)
def _factors(text: str) -> tuple[Factor, ...] | None:
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").strip("[] ")
    text = re.sub(r"/\s*\(([^()/]*)\)", lambda inner: "/" + re.sub(r"[ *·]+", "/", inner[1]), text)
    text = text.strip("() ")
    if _FACTOR.sub("", text):
        return None
    factors = []
    for found in _FACTOR.finditer(text):
        power = int(found["power"] or 1) * (-1 if found["join"] == "/" else 1)
        if found["number"]:
            factors.append(Factor(found["number"], "amount", float(found["number"]), power))
            continue
        named = ((unit_named(found["name"], quantity), quantity) for quantity in _UNITS)
        symbol, quantity = next((pair for pair in named if pair[0]), (None, ""))
        if symbol is None:
            return None
        factors.append(Factor(symbol, quantity, _UNITS[quantity][symbol][0], power))
    return tuple(factors)


def _dimensions(factors: tuple[Factor, ...]) -> tuple[int, ...]:
    return tuple(sum(f.power * _DIMENSIONS[f.quantity][k] for f in factors) for k in range(3))


def is_unit_of(text: str, quantity: str) -> bool:
    return _dimensions(_factors(text) or ()) == _DIMENSIONS[quantity]


def quotient(above: str, below: str) -> str:
    """One unit over another. It is no unit if `below` is none."""
    factors = _factors(below)
    return f"{above} " + (" ".join(f"{f.symbol}^{-f.power}" for f in factors) if factors else "?")


def conversion(old: str, new: str) -> float | None:
    """How many of `new` make one of `old`, if that is known."""
    if old == new:
        return 1.0
    above = _factors(old)
    below = _factors(new)
    if not above or not below or _dimensions(above) != _dimensions(below):
        return None
    powers: Counter[tuple[str, float | None]] = Counter()
    for sign, factors in ((1, above), (-1, below)):
        for factor in factors:
            powers[factor.symbol, factor.size] += sign * factor.power
    # Powers of ten are not exact in binary, and a ratio of 1 or 1000 should come out so.
    ratio = Fraction(1)
    for (_, size), power in powers.items():
        if power and size is None:
            return None
        ratio *= Fraction(str(size or 1)) ** power
    return float(ratio)


def unit_in(quantity: str, stated: str, units: Mapping[str, str]) -> str:
    """The unit of `quantity` in a recording's `units`; where those are silent, as `stated`."""
    own = {factor.quantity: factor.symbol for factor in _factors(stated) or ()}
    # What a frame lasts is settled later, by the clock or by the positions.
    bases = own | dict(units) | ({"time": own["count"]} if "count" in own else {})
    powers = zip(("length", "time", "mass"), _DIMENSIONS[quantity], strict=True)
    text = ""
    for base, power in powers:
        if power and base not in bases:
            return stated
        if power:
            text += ("/" if power < 0 else " ") + bases[base] + "²" * (abs(power) == 2)
    return text.strip()


def converted(
    values: Float[np.ndarray, "*shape"],
    what: str,
    stated: str,
    quantity: str,
    units: Mapping[str, str],
    options: Options,
) -> Float[np.ndarray, "*shape"]:
    """From the unit that a file states for them, if it states one, to the recording's `units`."""
    if not stated or not units:
        return values
    if not is_unit_of(stated, quantity):
        options.warn(
            f"{what} is in {stated!r:.40}, which is no known unit of {quantity}, and was taken "
            f"to agree with {' and '.join(units.values())}"
        )
        return values
    target = unit_in(quantity, stated, units)
    factor = conversion(stated, target)
    if factor is None:
        raise UnitError(f"{what} is in {stated}, which cannot be converted to {target}.")
    if factor == 1:
        return values
    options.warn(f"{what} was multiplied by {factor:g}, from {stated} to {target}")
    return values * factor
