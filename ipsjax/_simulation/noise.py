"""Observation noise."""

import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._model.trajectories import Trajectories
from .._runtime import checks
from .._runtime.precision import is_traced


def additive_noise(
    data: Trajectories, sigma: float, key: Array, *, distribution: str = "uniform"
) -> Trajectories:
    """Replace each coordinate x of `xs`, `vs` and `accs` by x + η.

    The η are independent: uniform on ±sigma, as in the paper, or `"normal"` with
    standard deviation sigma.
    """
    return _perturb(data, sigma, key, distribution, lambda x, eta: x + eta)


def multiplicative_noise(
    data: Trajectories, sigma: float, key: Array, *, distribution: str = "uniform"
) -> Trajectories:
    """Replace each coordinate x by x · (1 + η), with η as in `additive_noise`."""
    return _perturb(data, sigma, key, distribution, lambda x, eta: x * (1 + eta))


def _perturb(
    data: Trajectories,
    sigma: float,
    key: Array,
    distribution: str,
    combine: Callable[[Any, Any], Any],
) -> Trajectories:
    checks.instance("data", data, Trajectories, "Trajectories")
    checks.one_of("distribution", distribution, ("uniform", "normal"))
    if not is_traced(sigma):
        sigma = checks.positive("sigma", sigma, or_zero=True)

    def perturb(x: Any, key: Array) -> Any:
        # Drawn in float32 whatever the data, so that a key means one noise.
        if distribution == "uniform":
            eta = jax.random.uniform(key, x.shape, np.float32, -1, 1)
        else:
            eta = jax.random.normal(key, x.shape, np.float32)
        stay_in_numpy = isinstance(x, np.ndarray) and not is_traced(eta, sigma)
        return combine(x, sigma * (np.asarray(eta) if stay_in_numpy else eta).astype(x.dtype))

    for name, subkey in zip(("xs", "vs", "accs"), jax.random.split(key, 3), strict=True):
        if (values := getattr(data, name)) is not None:
            data = eqx.tree_at(operator.attrgetter(name), data, perturb(values, subkey))
    return data
