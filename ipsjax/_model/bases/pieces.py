"""A basis as a table of polynomials: the form in which the compiled loops take it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

MOST_DEGREE = 3


class Pieces(NamedTuple):
    """One piece for each of n intervals, and a constant one beyond them.

    Below the first edge the functions keep their values there.
    """

    edges: Float[np.ndarray, " n+1"]
    even: bool
    """Whether the intervals are equal, so that an argument's own is found by rounding down."""
    columns: Int[np.ndarray, " n+1"]
    """The first function that is live on each piece."""
    polynomials: Float[np.ndarray, "n+1 powers width"]
    """Of the live functions, in a variable that goes from 0 to 1 across the piece."""
    closed: bool
    """Whether the last edge belongs to the last interval."""
    decays: bool
    """Whether the piece beyond is multiplied by the last edge over the argument."""
