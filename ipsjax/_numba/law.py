"""A system, as the tables that the compiled loops read."""

import itertools

import numpy as np
from jaxtyping import Float

from .._model.bases.base import BasisKernel, pieces_in
from .._model.geometry import Geometry
from .._model.kernels import Kernel
from .._model.systems import AbstractSystem, acting_terms
from .._model.terms.base import form_of
from .loops import functions
from .loops.forces import ALIGNMENT, DISTANCE, PROPULSION, Law
from .loops.pairs import Space
from .translation import translated

_KINDS = {"offset": DISTANCE, "relative velocity": ALIGNMENT, "velocity": PROPULSION}

Parameters = dict[tuple[int, bytes], Float[np.ndarray, " _"]]


def law_of(
    system: AbstractSystem, geometry: Geometry, space: Space
) -> tuple[Law, Parameters] | None:
    """`None` if it has a term or a kernel that the loops do not know.

    The law holds the addresses of the parameters, so keep those for as long as it is used.
    """
    types, d = len(system.kernels), len(space.sides)
    table, drift = np.zeros((len(_KINDS), types, types, 2), np.uintp), np.zeros((types, d))
    parameters: Parameters = {}
    forms = [form_of(term) for term in acting_terms(system)]
    if None in forms or len(set(forms)) < len(forms):
        return None
    for term, form in zip(acting_terms(system), forms, strict=True):
        for k, l in itertools.product(range(types), repeat=2):
            if (function := term.function_for(k, l)) is None:
                continue
            if form == "axes":
                drift[k] = np.asarray(function())
            elif (found := _compiled(function)) is None:
                return None
            else:
                # Equal kernels share their parameters, by which a pair is known to be mutual.
                address, numbers = found
                numbers = parameters.setdefault(
                    (address, numbers.tobytes()), np.append(numbers, 0.0)
                )
                table[_KINDS[str(form)], k, l] = address, numbers.ctypes.data
    codes = np.array(geometry.codes, np.uint32)
    return Law(table, drift, codes, space.periods, space.frequencies, space.limit), parameters


def _compiled(kernel: Kernel) -> tuple[int, Float[np.ndarray, " _"]] | None:
    if isinstance(kernel, BasisKernel) and (pieces := pieces_in(kernel)):
        numbers = functions.curve_parameters(pieces, np.asarray(kernel.coefficients, float))
        return functions.of_curves().address, numbers
    found = translated(kernel)
    return found and (functions.from_source(found[0]).address, found[1])
