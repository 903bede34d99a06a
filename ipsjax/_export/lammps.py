"""A law as a table for LAMMPS's `pair_style table`."""

import itertools
import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .. import __version__
from .._files.styles import STYLES
from .._learning.result import Fit, percent
from .._model.kernels import AbstractKernel
from .._model.systems import Law
from .._runtime import checks
from .._runtime.atomic import PathLike, replacing
from .core import WithCore, with_core
from .lammps_units import scale_of
from .pairs import Masses, Pairs, as_masses, pairs_of
from .potential import potential
from .resolution import closest_approach, interpolation_error, points_needed

# LAMMPS stops if two atoms come closer than a table reaches. So it starts at this share of the
# closest distance seen or, for a law with no data, of the cut-off.
_OF_CLOSEST = 0.5
_OF_CUTOFF = 1e-3
# With no data, no well and no `r_min` to go by, atoms are taken to come within this share of the
# cut-off, which is more than usual: a cut-off is a few diameters.
_NEAR = 0.2


def write_lammps_table(
    path: PathLike,
    law: Law,
    *,
    masses: Masses = None,
    units: str = "lj",
    r_min: float | None = None,
    r_max: float | None = None,
    points: int = 5000,
    core: bool = True,
    ignore: Sequence[str] = (),
) -> str:
    """Write the law's pair forces for LAMMPS, and return the input lines that use them.

    ```python
    argon = ips.SecondOrderSystem([[ips.LennardJones(1.0, 1.12)]], normalize=False, cutoff=2.5)
    lines = ips.write_lammps_table("argon.table", argon)
    assert "pair_coeff 1 1 argon.table PAIR_1_1 2.5" in lines
    ```

    Args:
        path: The file, with a section for each pair of types.
        law: A system or a fit. Types whose names are numbers, as in a dump, keep them. Others are
            numbered from 1.
        masses: The mass of each type, which turns its acceleration into a force. In `lj` units
            the default is 1.
        units: LAMMPS's `units` style. The law's lengths and times must be in it. A fit to a
            dump's forces gives those forces back.
        r_min: Where the table starts. The default is half of a fit's closest distance, or a
            thousandth of `r_max`.
        r_max: Where it ends, and the potential is 0. The default is the cut-off, or else a
            fit's largest distance.
        points: Rows in each section, evenly spaced in r².
        core: Below a fit's closest distance, continue a steep repulsion as a power of r. Without
            this the table is the fit's own kernel, which levels off there.
        ignore: The names of terms to leave out, such as `"propulsion"`.

    Raises:
        ValueError: If the law has no pair potential, with the reason; if it is not finite
            over the table; or if its units are not those of the style, or are in doubt.

    Warns:
        UserWarning: If `points` are too few for LAMMPS's interpolation.
    """
    checks.one_of("units", units, ("lj", *STYLES))
    points = checks.whole_number("points", points, 2)
    scale = scale_of(law, units, masses is not None)
    pairs = pairs_of(law, None if scale.holds_forces else masses, ignore, None)
    inertia = as_masses(masses, len(pairs.names))
    low, high = _range(pairs, r_min, r_max)
    r = np.sqrt(np.linspace(low**2, high**2, points))
    numbers, file = _type_numbers(pairs.names), _quoted(path)
    commands = [f"mass {n} {float(mass)!r}" for n, mass in zip(numbers, inertia, strict=True)]
    if len(numbers) > 1 and list(map(str, numbers)) != list(pairs.names):
        both = zip(commands, pairs.names, strict=True)
        commands = [f"{command}  # the law's type {name!a}" for command, name in both]
    commands.append(f"pair_style table linear {points}")
    sections = []
    for k, l in itertools.combinations_with_replacement(range(len(numbers)), 2):
        a, b = sorted((numbers[k], numbers[l]))
        commands.append(f"pair_coeff {a} {b} {file} PAIR_{a}_{b} {high!r}")
        # `ascii` keeps a name from the user's file on one line of the comment.
        note = f"# {pairs.names[k]!a} with {pairs.names[l]!a}"
        if (k, l) in pairs.seen:
            note += ", seen from {:.6g} to {:.6g}".format(*pairs.seen[k, l])
        force: AbstractKernel | None = pairs.forces.get((k, l))
        if core and force is not None and isinstance(law, Fit):
            force = with_core(force, law, (k, l))
        if isinstance(force, WithCore):
            note += f", and below that a force of r^{force.exponent + 1:.3g}"
        sections += ["", note, f"PAIR_{a}_{b}", f"N {points} RSQ {low!r} {high!r}", ""]
        sections += _rows(force, r, scale.factor)
    head = [f"# UNITS: {units} Written by ipsjax {__version__}. Use it with:"]
    for doubt in scale.doubts + _coarseness(pairs, low, high, points, r_min is not None):
        warnings.warn(doubt, stacklevel=2)
    with replacing(path) as scratch:
        lines = [*head, *(f"#   {command}" for command in commands), *sections, ""]
        Path(scratch).write_text("\n".join(lines), "utf-8")
    return "\n".join(commands) + "\n"


def _coarseness(
    pairs: Pairs, low: float, high: float, points: int, starts_as_given: bool
) -> list[str]:
    """A warning, if LAMMPS's interpolation would miss a force where atoms are likely to be."""
    needed = points
    error = 0.0
    for pair, force in pairs.forces.items():
        closest = pairs.seen[pair][0] if pair in pairs.seen else closest_approach(force, low, high)
        if closest is None:
            closest = min(low / _OF_CLOSEST, (low + high) / 2) if starts_as_given else _NEAR * high
        if closest < high:
            error = max(error, interpolation_error(force, low, high, points, closest))
            needed = points_needed(force, low, high, needed, closest)
    if needed == points:
        return []
    return [
        f"With {points:,} `points`, LAMMPS's interpolation is off by {percent(error)} of the "
        f"force. Give `points={needed}` (`--points {needed}`), or a smaller `r_max`."
    ]


def _range(pairs: Pairs, r_min: float | None, r_max: float | None) -> tuple[float, float]:
    high = pairs.reach if r_max is None else checks.positive("r_max", r_max)
    if high == math.inf:
        raise ValueError("A table must end somewhere, and the law has no cut-off. Give `r_max`.")
    if high > (pairs.system.cutoff or math.inf):
        raise ValueError(f"`r_max` must not exceed the cut-off, {pairs.system.cutoff}; got {high}.")
    closest = min((low for low, _ in pairs.seen.values()), default=0.0)
    usual = max(_OF_CLOSEST * closest, _OF_CUTOFF * high)
    low = usual if r_min is None else checks.positive("r_min", r_min)
    if low >= high:
        raise ValueError(f"`r_min` must be less than `r_max`, got {low} and {high}.")
    return float(low), float(high)


def _type_numbers(names: tuple[str, ...]) -> list[int]:
    numbers = [int(name) for name in names if name.isdecimal()]
    are_kept = len(set(numbers) - {0}) == len(names)
    return numbers if are_kept else list(range(1, len(names) + 1))


def _quoted(path: PathLike) -> str:
    """As one word of LAMMPS's input, in which `#` and `$` mean something."""
    name = str(path)
    if '"' in name or not name.isprintable():
        raise ValueError(f"LAMMPS cannot be given the path {name!r}. Choose a plainer one.")
    return f'"{name}"' if set(name) & set(" #$'&") else name


def _rows(force: AbstractKernel | None, r: np.ndarray, factor: float) -> list[str]:
    """Index, distance, energy, and the force, which is positive if it repels."""
    energies, pushes = np.zeros((2, len(r)))
    if force is not None:
        energies = np.asarray(potential(force, zero_at=r[-1])(r)) * factor
        pushes = -r * np.asarray(force(r)) * factor
    if not (finite := np.isfinite(energies) & np.isfinite(pushes)).all():
        raise ValueError(f"The law is not finite at r = {r[~finite][-1]:.6g}. Raise `r_min`.")
    rows = enumerate(zip(r, energies, pushes, strict=True), 1)
    return [f"{n} {a:.15g} {u:.15g} {f:.15g}" for n, (a, u, f) in rows]
