"""A law as reciprocal forces between pairs, or the reason why it is not one."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.ndimage import maximum_filter1d

from .._learning.coverage import Coverage
from .._learning.estimates import design
from .._learning.result import Fit, percent
from .._model.bases.base import BasisKernel
from .._model.kernels import AbstractKernel, Kernel, elementwise
from .._model.systems import AbstractSystem, Law, acting_terms, as_system, has_own_call
from .._model.terms.base import AbstractPairTerm, by_name
from .._runtime import checks
from .._runtime.precision import in_double, is_traced

Masses = Float[ArrayLike, " K"] | Sequence[float] | None

# Forces that differ by less than this share are taken for equal and opposite.
_TOLERANCE = 0.01
# Learned ones may differ by so many standard errors, up to this share.
_ERRORS, _MOST = 3, 0.25
# Without data, forces are compared at so many distances. Each difference is held against the
# largest force among so many neighbouring ones, since a force passes through zero.
_SAMPLES, _WINDOW = 2048, 128


class PairForce(AbstractKernel):
    """The mean of some kernels, each times a factor."""

    kernels: tuple[Kernel, ...]
    factors: tuple[float, ...]

    def evaluate(self, r: Float[Array, " *n"]) -> Float[Array, " *n"]:
        parts = zip(self.factors, self.kernels, strict=True)
        return sum(factor * elementwise(kernel, r) for factor, kernel in parts) / len(self.kernels)  # type: ignore[return-value]


class Pairs(NamedTuple):
    """For k ≤ l, `forces[k, l](r)` times the offset is the force between such agents."""

    system: AbstractSystem
    names: tuple[str, ...]
    masses: Float[np.ndarray, " K"]
    forces: dict[tuple[int, int], PairForce]
    seen: dict[tuple[int, int], tuple[float, float]]
    """The range of distances in the data, if the law came with that."""

    @property
    def reach(self) -> float:
        """The cut-off; or else the farthest distance seen; or else infinity."""
        farthest = max((high for _, high in self.seen.values()), default=np.inf)
        return self.system.cutoff or farthest


def pairs_of(law: Law, masses: Masses, ignore: Sequence[str], agents: int | None) -> Pairs:
    """`agents` is their number, for a law of one type that does not say."""
    system = as_system("law", law)
    count = len(system.kernels)
    names = tuple(getattr(law, "type_names", None) or map(str, range(count)))
    _check_terms(system, [ignore] if isinstance(ignore, str) else ignore)
    inertia = as_masses(masses, count)
    shares = _shares(system, agents)
    fit = law if isinstance(law, Fit) else None
    forces, seen = {}, {}
    for k, l in itertools.combinations_with_replacement(range(count), 2):
        ways = dict.fromkeys([(k, l), (l, k)])
        kernels = [system.kernels[a][b] for a, b in ways]
        factors = tuple(float(inertia[a] * shares[b]) for a, b in ways)
        if fit is not None and np.isfinite(fit.distances.low[k, l]):
            seen[k, l] = float(fit.distances.low[k, l]), float(fit.distances.high[k, l])
        acting = tuple(kernel for kernel in kernels if kernel is not None)
        if not acting or not (shares[k] and shares[l]):
            continue
        between = f"'{names[k]}' and '{names[l]}'"
        if len(acting) < len(kernels):
            raise _refusal(f"it is not reciprocal. Of {between}, only one acts on the other.")
        forces[k, l] = PairForce(acting, factors)
        if k != l:
            _check_reciprocal(forces[k, l], between, *_comparison(fit, (k, l), acting, system))
    return Pairs(system, names, inertia, forces, seen)


def _refusal(reason: str) -> ValueError:
    return ValueError(f"This law has no pair potential: {reason}")


def _check_terms(system: AbstractSystem, ignore: Sequence[str]) -> None:
    if has_own_call(system):
        raise _refusal("its class has its own `__call__`, of which nothing is known.")
    terms = by_name(acting_terms(system))
    others = [name for name, term in terms.items() if term._home != "kernels"]
    if len(others) == len(terms):
        raise _refusal("it has no distance kernel.")
    for name in ignore:
        if name not in others:
            raise ValueError(f"`ignore` must name terms among {others}, got {name!r}.")
    if left := [name for name in others if name not in ignore]:
        term = terms[left[0]]
        if "velocity" in term.needs:
            fault = "depends on velocity"
        elif isinstance(term, AbstractPairTerm):
            fault = "is not a distance kernel"
        else:
            fault = "acts on each agent by itself"
        flags = " ".join(
            f"--ignore {name!r}" if " " in name else f"--ignore {name}" for name in others
        )
        raise _refusal(
            f"its {left[0]} {fault}. To take the distance kernels alone, pass "
            f"`ignore={others}` (`{flags}`)."
        )
    if system._weights:
        raise _refusal(
            f"with the weight `{system._weights[0].name}`, a force depends on more than the two "
            "agents' types and distance."
        )
    if system._nearest is not None or system.normalize == "neighbours":
        raise _refusal(
            "the force between two agents depends on their other neighbours, and so is not "
            "reciprocal."
        )


def as_masses(masses: Masses, count: int) -> Float[np.ndarray, " K"]:
    values = (
        np.ones(count) if masses is None else np.atleast_1d(checks.float_array("masses", masses))
    )
    if values.shape != (count,) or not np.all(np.isfinite(values) & (values > 0)):
        raise ValueError(
            f"`masses` must hold a positive number for each of the {count} types, got {masses}."
        )
    return values


def _shares(system: AbstractSystem, agents: int | None) -> Float[np.ndarray, " K"]:
    """The factor on what each type does: 1 / N_l, or 1."""
    if not system.normalize:
        return np.ones(len(system.kernels))
    if system._types is None and agents is None:
        raise ValueError(
            "This law divides its forces by the number of agents, and does not hold that number. "
            "Fit with `normalize=False` (`--no-normalize`), or pass "
            "`system.with_types([0] * N)`."
        )
    counts = np.bincount(system._types or [0] * (agents or 0), minlength=len(system.kernels))
    return (counts > 0) / counts.clip(1)


def _comparison(
    fit: Fit | None, pair: tuple[int, int], kernels: tuple[Kernel, ...], system: AbstractSystem
) -> tuple[np.ndarray, np.ndarray | None, float]:
    """Where two kernels are compared, the data's weight there, and by how much they may differ."""
    if fit is not None and fit.distances.counts[pair].any():
        (r,), counts = Coverage.of_distance(fit.distances, *pair).visited()
        own = [
            e for e in fit.estimates if e.kind == "distance" and {e.receiver, e.sender} == {*pair}
        ]
        error = np.linalg.norm(np.nan_to_num([e.uncertainty for e in own], posinf=1))
        return r, counts, float(np.clip(_ERRORS * error, _TOLERANCE, _MOST))
    for kernel in kernels:
        if (knots := getattr(getattr(kernel, "basis", None), "knots", None)) is not None:
            # Knots follow the data, and the outer ones lie where there were few.
            r = np.quantile(np.asarray(knots), np.linspace(0.1, 0.9, _SAMPLES))
            return r, np.ones(_SAMPLES), _TOLERANCE
    if system.cutoff is not None:
        return system.cutoff * np.geomspace(1e-2, 1, _SAMPLES), None, _TOLERANCE
    return np.geomspace(1e-16, 1e16, 16 * _SAMPLES), None, _TOLERANCE


def _check_reciprocal(
    force: PairForce, between: str, r: np.ndarray, weights: np.ndarray | None, allowed: float
) -> None:
    if is_traced(force):
        first, second = map(jax.tree.leaves, force.kernels)
        is_shared = len(first) == len(second) and all(map(lambda a, b: a is b, first, second))
        if not (is_shared and math.isclose(*force.factors)):
            raise TypeError(
                f"Whether the forces between {between} are reciprocal cannot be checked while "
                "they are traced. Use one kernel object for both ways."
            )
        return
    parts = zip(force.factors, force.kernels, strict=True)
    with np.errstate(all="ignore"):
        one, other = np.nan_to_num([factor * r * _values(kernel, r) for factor, kernel in parts])
        if _mismatch(one, other, weights) <= allowed:
            return
        ratio = np.nanmedian(np.r_[one / other, 1.0])
        by_mass = 0 < ratio < np.inf and _mismatch(one, ratio * other, weights) <= allowed
        mismatch = _mismatch(one, other, weights)
    advice = "If they should agree, fit with `tie=True` (`--tie`)."
    if by_mass:
        advice = (
            f"They would agree if the second's mass were {ratio:.4g} times as large: see `masses` "
            "(`--mass`)."
        )
    raise _refusal(
        f"it is not reciprocal. The forces of {between} on each other differ by "
        f"{percent(mismatch)}, where {percent(allowed)} is allowed. {advice}"
    )


def _values(kernel: Kernel, r: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    # The check is of the law alone, and so can be made under a caller's jit.
    with jax.core.eval_context():
        if isinstance(kernel, BasisKernel):
            return design(kernel.basis, r) @ np.asarray(kernel.coefficients)
        return np.asarray(in_double(PairForce((kernel,), (1.0,)))(r))


def _mismatch(one: np.ndarray, other: np.ndarray, weights: np.ndarray | None) -> float:
    sizes = np.maximum(np.abs(one), np.abs(other))
    if weights is None:
        nearby = maximum_filter1d(sizes, _WINDOW)
        return float(np.max(np.abs(one - other) / np.where(nearby > 0, nearby, 1)))
    return float(np.sqrt(weights @ (one - other) ** 2 / (weights @ sizes**2 or 1)))
