"""What a fit keeps of its normal equations, so that other curves can be judged by them later."""

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .ridge import factorise


class Metric(eqx.Module):
    """For the coefficients of one function.

    Attributes:
        matrix: A. A change u in the coefficients changes the predicted rates by uᵀAu in square,
            once the law's other functions have made up for it as well as they can.
        resolution: S. Exact data from the coefficients c would be fitted as Sc, since a penalty
            smooths them and a trimmed end is only continued.
    """

    matrix: Float[np.ndarray, "size size"]
    resolution: Float[np.ndarray, "size size"]


def metrics_of(
    matrix: Float[np.ndarray, "all all"],
    embedding: Float[np.ndarray, "all free"],
    penalty: Float[np.ndarray, "free free"],
    spans: list[slice],
) -> list[Metric]:
    """Of the functions in `spans`, when the coefficients are `embedding @ u` for a penalised u."""
    mixed = embedding.T @ matrix
    restricted = mixed @ embedding
    inverse = factorise(restricted + penalty).inverse()
    found = []
    for span in spans:
        free = np.flatnonzero(embedding[span].any(0))
        own = embedding[span][:, free]
        # How every unknown follows when this function's own are moved: a Schur complement.
        following = inverse[:, free] @ factorise(inverse[np.ix_(free, free)]).inverse()
        following[free] = np.eye(len(free))
        marginal = following.T @ restricted @ following
        back = np.linalg.solve(own.T @ own, own.T)
        found.append(Metric(back.T @ marginal @ back, own @ inverse[free] @ mixed[:, span]))
    return found
