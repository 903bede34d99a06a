"""How far an estimate is from the truth."""

import functools
import itertools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from .._learning.distances import DistanceDistribution
from .._learning.layout import Key, function_in
from .._learning.sources import Data, Source, one_batch, with_any_agents
from .._model.frame import Pairs
from .._model.geometry import minimum_image, norm
from .._model.kernels import guarded
from .._model.naming import with_types_named
from .._model.recorded_space import geometry_of
from .._model.systems import AbstractSystem, Law, all_terms, as_system
from .._model.tables import KernelTable
from .._model.terms.base import AbstractPairTerm, by_name
from .._model.trajectories import Trajectories
from .._runtime import checks
from .._runtime.meshes import on_any_mesh
from .._runtime.precision import AnyArray, in_double, is_eager, is_traced, namespace
from .._runtime.static import filter_jit
from .pairs import over_pairs, summed_over_pairs

# Times that differ by less than this share are the same, as after rounding to float32.
_SAME_TIME = 1e-5


@on_any_mesh
@in_double
@with_any_agents
def kernel_error(
    estimate: Law, truth: Law, data: Data | DistanceDistribution, *, kind: str = "distance"
) -> Float[AnyArray, ""]:
    """√(Σ_kl ‖r (φ̂_kl − φ_kl)‖² / Σ_kl ‖r φ_kl‖²), each norm in L²(ρ_kl).

    It works under `jit`, `vmap` and `grad`, in the kernels and in the positions. Outside them
    it is a Python float.

    ρ_kl is the distribution of the distances from agents of type k to those of type l. So this is
    the relative error of the force, at the distances that occur.

    ```python
    data = ips.Trajectories([0], np.array([[[0.0], [2.0]]]))
    truth, estimate = ips.System([[lambda r: 1.0]]), ips.System([[lambda r: 1.1]])
    assert np.isclose(ips.kernel_error(estimate, truth, data), 0.1)
    ```

    Args:
        estimate: A system, or a result that has one.
        truth: The true system. A kernel that is `None` counts as 0.
        data: Gives ρ: trajectories, batches of them, or a `DistanceDistribution`. Use
            runs that were not fitted. If `truth` has `nearest`, only those pairs count.
        kind: `"alignment"` compares the alignment kernels instead; so does the name of any
            other term of `truth` whose function takes the distance alone.

    Raises:
        ValueError: If the true kernel is 0, or not finite, at the distances in `data`.
    """
    systems = as_system("estimate", estimate), as_system("truth", truth)
    terms = by_name(all_terms(systems[1]))
    checks.one_of(
        "kind",
        kind,
        [
            name
            for name in terms
            if isinstance(terms[name], AbstractPairTerm) and len(terms[name].variables) == 1
        ],
    )
    data = (
        with_types_named(data, getattr(estimate, "type_names", None))
        if isinstance(data, Trajectories)
        else data
    )
    error, size = squared_kernel_norms(*systems, data, kind)
    message = (
        f"`truth` must have a {kind} kernel that is finite, and not 0, at the "
        "distances in `data`: the error is relative to it."
    )
    if is_traced(error, size):
        # An exact estimate has a gradient of 0, and a failed one stays NaN.
        ratio = error / eqx.error_if(size, size == 0, message)
        return jnp.where(ratio == 0, 0, jnp.sqrt(jnp.where(ratio == 0, 1, ratio)))
    if not size > 0:
        raise ValueError(message)
    return float(np.sqrt(error / size))


def squared_kernel_norms(
    estimate: AbstractSystem, truth: AbstractSystem, data: Data | DistanceDistribution, kind: str
) -> Float[AnyArray, " 2"]:
    """Of the error, and of the truth."""
    systems = estimate, truth
    source: DistanceDistribution | Source | Trajectories
    if isinstance(data, DistanceDistribution):
        source, count = data, len(data.counts)
    elif is_eager():
        source = Source(data)
        count = len(source.first.type_names)
    else:
        source = one_batch(data)
        count = len(source.type_names)
    if {len(system.kernels) for system in systems} != {count}:
        raise ValueError(
            "`estimate`, `truth` and `data` must have the same number of types, got "
            f"{len(estimate.kernels)}, {len(truth.kernels)} and {count}."
        )
    laws = tuple(_Law.of(system, kind) for system in systems)
    sums = _sums(laws, source, truth._nearest)
    return (sums[..., :2] / sums[..., 2:].clip(1)).sum((0, 1))


class _Law(eqx.Module):
    kernels: KernelTable
    cutoff: float | None = eqx.field(static=True)

    @staticmethod
    def of(system: AbstractSystem, kind: str) -> "_Law":
        types = range(len(system.kernels))
        table = tuple(tuple(function_in(system, Key(kind, k, l)) for l in types) for k in types)
        return _Law(table, system.cutoff)


def _sums(
    laws: tuple[_Law, ...], data: DistanceDistribution | Source | Trajectories, nearest: int | None
) -> Float[AnyArray, "K K 3"]:
    """For each pair of types, what `_squares` gives."""
    types = range(len(laws[0].kernels))
    shape = (len(types), len(types), 3)
    if isinstance(data, DistanceDistribution):
        xp = np if is_eager() else jnp
        r, counts = xp.asarray(data.centres), xp.asarray(data.counts)
        pairs = itertools.product(types, repeat=2)
        return xp.stack([_squares(laws, k, l, r, counts[k, l]) for k, l in pairs]).reshape(shape)
    cutoff = max(law.cutoff or np.inf for law in laws)
    around = functools.partial(
        geometry_of, cutoff=None if cutoff == np.inf else cutoff, nearest=nearest
    )
    if isinstance(data, Trajectories):
        zero = jnp.zeros_like(data.xs, shape=shape)
        return summed_over_pairs(_of_pairs, laws, data, around(data), zero)

    def of_piece(piece: Trajectories) -> Float[np.ndarray, "K K 3"]:
        sums = np.zeros(shape)
        for part in over_pairs(_of_pairs, laws, piece, around(piece)):
            for pair, found in part.items():
                sums[pair] += found
        return sums

    return data.total(of_piece)


def _of_pairs(laws: tuple[_Law, ...], k: int, l: int, pairs: Pairs) -> Float[Array, " 3"]:
    return _squares(laws, k, l, pairs.r.ravel(), pairs.live.ravel())


def _squares(
    laws: tuple[_Law, ...], k: int, l: int, r: Float[AnyArray, " n"], counts: Shaped[AnyArray, " n"]
) -> Float[AnyArray, " 3"]:
    """The sums of the squared error of the force, of the squared force, and of the counts."""
    xp = r.__array_namespace__()
    counts = counts.astype(r.dtype)

    def force(law: _Law) -> AnyArray:
        if (kernel := law.kernels[k][l]) is None:
            return xp.zeros_like(r)
        live = (counts > 0) & (r < (law.cutoff or np.inf))
        return r * xp.where(live, xp.asarray(_values(kernel, r)), 0)

    found, true = map(force, laws)
    return xp.stack([xp.sum(counts * a) for a in ((found - true) ** 2, true**2, 1)])


# A kernel at a time, so that kernels of one form share their compiled code.
_values = filter_jit(guarded)


@on_any_mesh
def trajectory_error(
    a: Trajectories, b: Trajectories, *, per_run: bool = False
) -> Float[AnyArray, " *M"]:
    """max_t √(Σ_i |a_i(t) − b_i(t)|² / N_{type of i}), averaged over the runs.

    Agents that either one does not see are left out. It works under jit and grad.

    ```python
    a = ips.Trajectories([0, 1], np.zeros((2, 5, 2)))
    assert np.isclose(ips.trajectory_error(a, a.replace(xs=a.xs + np.array([3, 4]))), 5)
    ```

    Args:
        a: Trajectories.
        b: Trajectories of the same agents at the same times.
        per_run: Return each run's error, and not their mean.

    Raises:
        ValueError: If `a` and `b` differ in their shapes, types or times.
    """
    checks.instance("a", a, Trajectories, "Trajectories")
    checks.instance("b", b, Trajectories, "Trajectories")
    if a.xs.shape != b.xs.shape:
        raise ValueError(
            f"`a` and `b` must have the same shape, got {a.xs.shape} and {b.xs.shape}."
        )
    if a._types and b._types and a._types != b._types:
        raise ValueError("`a` and `b` must have the same `types`, got different ones.")
    traced = is_traced(a, b)
    if not is_traced(a.ts, b.ts):
        times = np.broadcast_arrays(np.asarray(a.ts), np.asarray(b.ts))
        if np.any(np.abs(times[0] - times[1]) > _SAME_TIME * np.nanmax(np.abs(times[0]))):
            raise ValueError("`a` and `b` must be at the same times, got different `ts`.")
    xp = namespace(a, b)
    apart = xp.asarray(a.xs) - xp.asarray(b.xs)
    seen = ~xp.isnan(apart).any(-1)
    apart = minimum_image(xp.where(seen[..., None], apart, 0), a.box or b.box, -1)
    codes = np.array(a._types or b._types or (0,) * apart.shape[2])
    members = np.eye(codes.max() + 1, dtype=apart.dtype)[codes]
    counts = xp.maximum(seen.astype(apart.dtype) @ members, 1)[..., codes]
    scaled = (apart / xp.sqrt(counts)[..., None]).reshape(*seen.shape[:2], -1)
    sizes = norm(xp.moveaxis(scaled, -1, 0)) if traced else np.linalg.norm(scaled, axis=-1)
    # A run that failed is all NaN, and must not pass for a perfect one.
    errors = xp.where(seen.any((1, 2)), sizes.max(1), np.nan)
    return errors if per_run else errors.mean()
