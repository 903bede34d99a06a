"""The loss, its gradient and its curvature over any windows, a slab at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from .._learning.filtering.gains import Levels
from .._model.systems import AbstractSystem, reads
from .._runtime.batching import batched_map, in_threads, pad
from .._runtime.devices import by_run, mesh_size
from .._runtime.precision import AnyArray, to_single
from .._simulation.integrate import Settings
from .filtered import surprises
from .loss import Paths, Windows, cut_windows, residuals
from .parameters import Parameters

# Beyond this many parameters the preconditioner is diagonal.
_MOST_DENSE = 2000
# Random probes of the curvature: enough for full rank, within so few and so many passes.
_PROBES_PER_PARAMETER, _PASSES = 4, (2, 6)
# A window weighs as the inverse of its error, down to this share of the mean error.
_LEAST_ERROR = 0.1
# About as many as a smooth law has numbers that the data can tell.
_TELLING_TERMS = 20


class Each(NamedTuple):
    squares: Float[np.ndarray, " S"]
    """Infinite where the simulation failed."""
    counts: Float[np.ndarray, " S"]
    gradients: Float[np.ndarray, "S P"]

    def errors(self) -> Float[np.ndarray, " S"]:
        return np.sqrt(self.squares / np.maximum(self.counts, 1))


@eqx.filter_jit
def _slab(
    parameters: Parameters,
    theta: Float[AnyArray, " P"],
    settings: Settings,
    windows: Windows,
    probes: Float[AnyArray, "S W N d"],
    mesh: Mesh | None,
    levels: Levels | None,
) -> Each:
    """Each window's gradient; or, where `probes` is not 0, its Jacobian times that."""
    size = len(probes)

    def one(pair: tuple[Windows, Array]) -> Each:
        window, probe = pair

        def pulled(theta: Array) -> tuple[Array, tuple[Array, Array, Bool[Array, ""]]]:
            system = parameters.system(theta)
            if levels is None:
                errors, roots, fine = residuals(system, window, settings)
            else:
                errors, roots, fine = surprises(system, window, levels)
            along = jnp.where(probe == 0, 2 * jax.lax.stop_gradient(errors), probe)
            return jnp.sum(errors * along), (errors, roots, fine)

        forward = isinstance(settings.adjoint, diffrax.ForwardMode)
        gradient, (errors, roots, fine) = (jax.jacfwd if forward else jax.grad)(
            pulled, has_aux=True
        )(theta)
        fine &= jnp.isfinite(gradient).all()
        squares = jnp.where(fine, jnp.sum(errors**2), jnp.inf)
        return Each(squares, roots.any((1, 2)).sum(), jnp.where(fine, gradient, 0))  # type: ignore[arg-type]

    return batched_map(one, by_run((windows, probes), mesh), size)


def _near_zero(windows: Windows, system: AbstractSystem) -> Windows:
    """Each with its own origin of time and of space, unless the law reads those.

    In float32, a clock or a map whose zero is far away would leave no digits for the motion.
    """
    if not reads(system, "time"):
        windows = windows._replace(ts=windows.ts - windows.ts[:, :1])
    if reads(system, "position"):
        return windows
    seen = ~np.isnan(windows.guessed)
    total = np.sum(windows.guessed, (1, 2), where=seen, keepdims=True)
    centre = total / np.maximum(seen.sum((1, 2), keepdims=True), 1)
    return windows._replace(
        x=windows.x - centre[:, 0],
        observed=windows.observed - centre,
        guessed=windows.guessed - centre,
    )


class Objective(NamedTuple):
    """Windows are cut as they are needed, so memory follows the slab and not the data."""

    parameters: Parameters
    paths: Paths
    window: int
    settings: Settings
    lockstep: int
    mesh: Mesh | None
    levels: Levels | None
    """If given, paths are matched through the filter, and not simulated."""
    single: bool = False
    """Whether the slabs are computed in float32. Their results are summed in float64."""

    def signal(self, which: Int[np.ndarray, " S"]) -> float:
        """The share of the loss over these windows that is worth acting on.

        Through the filter nearly all of it is noise, of which fitting one number takes away one
        term's worth.
        """
        if self.levels is None:
            return 1.0
        terms = len(which) * self.window * np.prod(self.paths.xs.shape[2:])
        return min(1.0, _TELLING_TERMS / float(terms))

    def slabs(
        self, theta: np.ndarray, which: Int[np.ndarray, " S"], seed: int | None = None
    ) -> Iterator[Each]:
        size = self.lockstep * mesh_size(self.mesh)

        def run(first: int) -> Each:
            part = which[first : first + size]
            windows = cut_windows(self.paths, self.window, pad(part, size))
            probes = np.zeros(windows.observed.shape)
            if seed is not None:
                probes = np.random.default_rng([seed, *part]).choice([-1.0, 1.0], probes.shape)
            if self.single:
                windows = _near_zero(windows, self.parameters.template)
            given = self.parameters, theta, self.settings, windows, probes, self.mesh, self.levels
            with jax.enable_x64(not self.single):
                found = _slab(*(to_single(given) if self.single else given))
            return Each(*(np.asarray(a, float)[: len(part)] for a in found))

        return in_threads(run, range(0, len(which), size), threads=1 if self.mesh else None)

    def squares(self, theta: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each window's summed squares, and its number of snapshots."""
        squares, counts = zip(*(each[:2] for each in self.slabs(theta, which)), strict=True)
        return np.concatenate(squares), np.concatenate(counts)

    def value_and_grad(self, theta: np.ndarray, which: np.ndarray) -> tuple[float, np.ndarray]:
        """The square of the mean, over windows, of their root-mean-square errors.

        That is `trajectory_loss` if all windows are alike. Unlike it, it is not ruled by
        the few in which the simulation takes another turn, as when a predator picks
        other prey.
        """
        total, count, gradient = 0.0, 0, np.zeros_like(theta)
        for each in self.slabs(theta, which):
            if not np.isfinite(each.squares).all():
                return np.inf, 0 * gradient
            errors = each.errors()
            total, count = total + errors @ each.counts, count + each.counts.sum()
            gradient += 1 / np.where(errors > 0, errors, np.inf) @ each.gradients
        mean = total / max(count, 1)
        return mean**2, gradient * mean / max(count, 1)

    def curvature(
        self, theta: np.ndarray, which: np.ndarray, value: float
    ) -> Float[np.ndarray, "P *P"]:
        """The Gauss-Newton matrix G where the loss is `value`; for many parameters, its diagonal.

        G is the normal matrix of the trajectories' errors. A gradient along random signs
        has G as its covariance, so a few passes over the windows estimate it.
        """
        dense = len(theta) <= _MOST_DENSE
        matrix, count = np.zeros((len(theta),) * (1 + dense)), 0
        passes = np.clip(_PROBES_PER_PARAMETER * len(theta) // len(which) + 1, *_PASSES)
        for seed in range(passes):
            for each in self.slabs(theta, which, seed):
                g = (
                    each.gradients
                    / np.sqrt(np.maximum(each.errors() / value**0.5, _LEAST_ERROR))[:, None]
                )
                matrix += g.T @ g if dense else np.sum(g**2, 0)
                count += each.counts.sum()
        return matrix * 2 / max(count, 1)
