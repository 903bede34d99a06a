"""The sum over pairs: Σ_j w_j (φ(r_ij)(x_j − x_i) + χ(r_ij)(v_j − v_i))."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime.precision import HIGHEST
from .geometry import Frame, Geometry
from .kernels import Kernel, guarded

KernelTable = tuple[tuple[Kernel | None, ...], ...]

# Up to here a product with the incidence matrix, O(N³), beats O(N²) reductions over
# short axes.
_FEW_AGENTS = 20


def has_few_agents(geometry: Geometry) -> bool:
    """If so, `pair_forces` also takes snapshots stacked along a last axis."""
    return len(geometry.codes) <= _FEW_AGENTS and geometry.grid is None


def pair_forces(
    frame: Frame, kernels: KernelTable, alignment: KernelTable | None = None
) -> tuple[Float[Array, "d N"], Bool[Array, ""]]:
    """The force on every agent, and whether a neighbour list overflowed."""
    geometry = frame.geometry
    types = range(max(geometry.codes) + 1)
    tables = (kernels,) if alignment is None else (kernels, alignment)
    if has_few_agents(geometry):
        total = _by_incidence(frame, kernels, None)
        if alignment is not None:
            total += _by_incidence(frame, alignment, frame.v)
        return total, jnp.zeros((), bool)

    def on_agent(k: int, rank: Int[Array, ""]) -> tuple[Array, Array]:
        force, overflow = jnp.zeros(len(frame.x), frame.x.dtype), jnp.zeros((), bool)
        for l in types:
            if geometry.has_pairs(k, l) and any(t[k][l] is not None for t in tables):
                pairs = frame.pairs(k, rank, l)
                overflow |= pairs.overflow
                for aligning, table in enumerate(tables):
                    if (kernel := table[k][l]) is not None:
                        vector = pairs.delta
                        if aligning:
                            vector = frame.relative_velocity(k, rank, pairs)
                        size = guarded(kernel, pairs.r) * pairs.weight
                        force += (size[None] * vector).sum(1)
        return force, overflow

    present = [k for k in types if len(geometry.members(k))]
    forces, overflows = zip(
        *(frame.for_each(k, functools.partial(on_agent, k)) for k in present), strict=True
    )
    order = np.argsort(np.concatenate([geometry.members(k) for k in present]))
    return jnp.concatenate(forces)[order].T, jnp.concatenate(overflows).any()


def _by_incidence(
    frame: Frame, kernels: KernelTable, velocities: Float[Array, "d N"] | None
) -> Float[Array, "d N"]:
    """All pairs in one flat list; within a type each is evaluated once, for both ends."""
    geometry, dtype = frame.geometry, frame.x.dtype
    blocks = []
    ends: list[tuple[int, int, bool]] = []
    for k, l in itertools.product(range(max(geometry.codes) + 1), repeat=2):
        if (kernel := kernels[k][l]) is not None and geometry.has_pairs(k, l):
            both = itertools.product(geometry.members(k), geometry.members(l))
            new = [(i, j, k == l) for i, j in both if k != l or i < j]
            blocks.append((kernel, l, slice(len(ends), len(ends) + len(new))))
            ends += new
    if not ends:
        return jnp.zeros_like(frame.x)
    i, j, mutual = np.array(ends).T
    agents = np.eye(len(geometry.codes), dtype=dtype)
    differences = agents[j] - agents[i]
    receivers = (agents[i] - agents[j] * mutual[:, None].astype(dtype)).T

    def product(matrix: np.ndarray, vectors: Array) -> Array:
        if vectors.ndim == 2:
            return jnp.matmul(vectors, matrix.T, precision=HIGHEST)
        return jnp.stack([jnp.matmul(matrix, a, precision=HIGHEST) for a in vectors])

    both_seen = product(np.abs(differences), frame.seen.astype(dtype)[None])[0] == 2
    vector, r, valid = frame.measure(product(differences, frame.x), both_seen)
    if velocities is not None:
        vector = product(differences, velocities)
    farthest, sizes = r.max(), r
    for kernel, l, part in blocks:
        # Not concatenated: XLA would fuse all the kernels into one loop, and not vectorise it.
        size = guarded(kernel, r[part], farthest) * frame.weight(l)[None]
        sizes = jax.lax.dynamic_update_slice_in_dim(sizes, size, part.start, 0)
    return product(receivers, jnp.where(valid, sizes, 0)[None] * vector)
