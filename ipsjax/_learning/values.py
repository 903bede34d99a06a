"""A function's values, for figures and tables."""

import numpy as np
from jaxtyping import Array, Float

from .._model.bases.base import BasisKernel
from .._model.kernels import elementwise
from .._model.terms.functions import Function, values_at
from .._runtime.precision import AnyArray, in_double
from .._runtime.static import filter_jit
from .estimates import design


def values_of(
    function: Function | None, *arguments: Float[np.ndarray, " *n"]
) -> Float[np.ndarray, " *n"]:
    if function is None:
        return np.zeros_like(arguments[0])
    if isinstance(function, BasisKernel):
        values = design(function.basis, *map(np.ravel, arguments))
        return (values @ np.asarray(function.coefficients)).reshape(arguments[0].shape)
    return np.asarray(in_double(_evaluated)(function, arguments))


@filter_jit
def _evaluated(function: Function, arguments: tuple[AnyArray, ...]) -> Array:
    if len(arguments) == 1:
        return elementwise(function, arguments[0])
    return values_at(function, arguments, arguments[0][None])[0]
