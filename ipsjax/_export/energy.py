"""The potential energy of a system, for ipsjax's positions and for JAX MD's."""

from collections.abc import Callable, Sequence
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._model.boxes import Box, minimum_image
from .._model.systems import Law, as_system, geometry_for
from .._runtime import checks
from .._runtime.precision import AnyArray, as_float, in_double, is_numpy_double, is_traced
from .._runtime.static import filter_jit
from .pairs import Masses, Pairs, pairs_of
from .potential import Potential, overflowing, potential_of

# So many pairs are held in memory at once.
_PAIRS = 2**18


class Energies(eqx.Module):
    """The potential of each pair of types."""

    potentials: dict[tuple[int, int], Potential]
    cutoff: float | None = eqx.field(static=True)

    @staticmethod
    def of(pairs: Pairs, zero_at: float | None) -> "Energies":
        cutoff = pairs.system.cutoff
        if zero_at is not None and cutoff is not None:
            raise ValueError("With a cut-off the potential is 0 there; got `zero_at` too.")
        zero_at = pairs.reach if zero_at is None else zero_at
        found = {pair: potential_of(force, zero_at) for pair, force in pairs.forces.items()}
        return Energies(found, cutoff)

    def total(
        self,
        offsets: Float[Array, "n d"],
        first: Int[Array, " n"],
        second: Int[Array, " n"],
        counted: Bool[Array, " n"],
    ) -> Float[Array, ""]:
        """Over the pairs that are `counted`, whose agents have the types `first` and `second`."""
        offsets = jnp.where(counted[:, None], offsets, 0)
        squares = jnp.sum(offsets**2, 1)
        # Coincident agents exert no force, so the root's infinite slope there is masked.
        r = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
        counted &= r < (self.cutoff or np.inf)
        lower, upper = jnp.minimum(first, second), jnp.maximum(first, second)
        # A real distance stands in for the pairs that are left out, as a constant has units.
        farthest = jax.lax.stop_gradient(r.max())
        total = jnp.zeros((), r.dtype)
        for (k, l), potential in self.potentials.items():
            own = counted & (lower == k) & (upper == l)
            safe = jnp.where(own, r, jnp.where(farthest > 0, farthest, 1))
            total += jnp.where(own, potential.at(safe), 0).sum()
        return total

    def of_all_pairs(
        self,
        x: Float[Array, "N d"],
        types: Int[Array, " N"],
        offset: Callable[[Array, Array], Array],
    ) -> Float[Array, ""]:
        agents, seen = jnp.arange(len(x)), ~jnp.isnan(x).any(1)
        x = jnp.where(seen[:, None], x, 0)

        @jax.checkpoint
        def of_agent(i: Int[Array, ""]) -> Float[Array, ""]:
            offsets = jax.vmap(offset, (None, 0))(x[i], x)
            return self.total(offsets, types[i], types, (agents > i) & seen & seen[i])

        return jax.lax.map(of_agent, agents, batch_size=min(len(x), 1 + _PAIRS // len(x))).sum()


@filter_jit
def _of_snapshots(
    energies: Energies,
    xs: Float[Array, "*S N d"],
    types: Int[AnyArray, " N"],
    box: Box,
    shared: bool,
) -> Float[Array, " *S"]:
    def of(x: Float[Array, "N d"]) -> Float[Array, ""]:
        total = energies.of_all_pairs(x, types, lambda a, b: minimum_image(b - a, box))
        seen = jnp.sum(~jnp.isnan(x).any(1))
        # The factor 1 / N counts the agents that are seen.
        total *= len(x) / seen.clip(1) if shared else 1
        return jnp.where(seen > 0, total, np.nan)

    return jax.lax.map(of, xs.reshape(-1, *xs.shape[-2:])).reshape(xs.shape[:-2])


def energy(
    law: Law,
    x: Float[ArrayLike, "*S N d"],
    *,
    masses: Masses = None,
    zero_at: float | None = None,
    ignore: Sequence[str] = (),
) -> Float[AnyArray, " *S"]:
    """The potential energy E of each snapshot in `x`: a sum over pairs, in the law's box.

    Agent i's acceleration (at first order, its velocity) is −∇_i E / m_i. So E holds the
    law's factor 1 / N_l. Agents at NaN are left out, and a snapshot with none gives NaN. It works
    under `jit` and `grad`.

    ```python
    gravity = ips.SecondOrderSystem([[lambda r: r**-3]], normalize=False)
    assert np.isclose(ips.energy(gravity, np.array([[0.0, 0], [0, 4]])), -1 / 4)
    ```

    Args:
        law: A system or a fit.
        x: Positions, such as `data.xs`.
        masses: The mass m of each type; at first order, its drag. The default is 1.
        zero_at: The distance at which a pair's energy is 0, if there is no cut-off. The default
            is a fit's largest distance, or for a system infinity.
        ignore: The names of terms to leave out, such as `"propulsion"`.

    Raises:
        ValueError: If the law has no pair potential, with the reason: its forces are not equal
            and opposite, or it has other terms than distance kernels.
    """
    x = checks.float_array("x", x)
    if x.ndim < 2 or 0 in x.shape[-2:]:
        raise ValueError(f"`x` must have shape (..., agents, dimensions), got {x.shape}.")
    geometry = geometry_for(as_system("law", law), x)
    energies = Energies.of(pairs_of(law, masses, ignore, x.shape[-2]), zero_at)
    types, shared = np.array(geometry.codes), bool(geometry.normalize)
    if shared and np.ptp(types) and not is_traced(x) and np.isnan(x).any():
        raise ValueError(
            "With several types and the factors 1 / N_l, forces are not reciprocal while agents "
            "are missing. Pass snapshots with no NaN, or fit with `normalize=False`."
        )
    if is_numpy_double(x):
        return in_double(_of_snapshots)(energies, x, types, geometry.box, shared)
    with overflowing():
        return _of_snapshots(energies, jnp.asarray(x), types, geometry.box, shared)


class NeighborList(Protocol):
    """JAX MD's, in any of its formats."""

    @property
    def idx(self) -> Int[Array, "_ _"]: ...

    @property
    def format(self) -> object: ...


def jax_md_energy(
    law: Law,
    displacement: Callable[..., Float[Array, " d"]],
    *,
    masses: Masses = None,
    zero_at: float | None = None,
    ignore: Sequence[str] = (),
) -> Callable[..., Float[Array, ""]]:
    """The law as an energy function for JAX MD: `energy_fn(R, neighbor=None, **kwargs)`.

    Without `neighbor` it sums over all pairs. The list may have any of JAX MD's formats, and must
    reach the law's cut-off. Other keywords, such as `box`, go to `displacement`.

    ```py
    displacement, shift = jax_md.space.periodic(10.0)
    init, step = jax_md.simulate.nve(ips.jax_md_energy(fit, displacement), shift, dt=0.005)
    ```

    Args:
        law: A system or a fit. The agents have its types: see `with_types`.
        displacement: From `jax_md.space`. It takes the place of the law's box.
        masses: As in `energy`; so are `zero_at` and `ignore`. Give JAX MD the same masses.

    Raises:
        ValueError: If the law has no pair potential, with the reason.
    """
    if not callable(displacement):
        raise TypeError("`displacement` must be the first of the pair that `jax_md.space` gives.")
    system = as_system("law", law)
    # A law of one type that divides by the number of agents learns that number at each call.
    is_open = system._types is None and bool(system.normalize)
    energies = Energies.of(pairs_of(law, masses, ignore, 1), zero_at)

    def energy_fn(
        R: Float[Array, "N d"], neighbor: NeighborList | None = None, **kwargs: object
    ) -> Float[Array, ""]:
        x = jnp.asarray(as_float(R))
        types = jnp.asarray(geometry_for(system, x, "R").codes)

        def offset(a: Float[Array, " d"], b: Float[Array, " d"]) -> Float[Array, " d"]:
            return displacement(a, b, **kwargs)

        if neighbor is None:
            total = energies.of_all_pairs(x, types, offset)
        else:
            i, j, counted = _listed(neighbor, len(x))
            total = energies.total(jax.vmap(offset)(x[i], x[j]), types[i], types[j], counted)
        return total / len(x) if is_open else total

    return energy_fn


def _listed(neighbor: NeighborList, agents: int) -> tuple[Array, Array, Array]:
    """The ends of each pair, and whether it counts. Empty places hold the number of agents."""
    layout = getattr(neighbor.format, "name", None)
    if layout == "Dense":
        i, j = jnp.arange(agents).repeat(neighbor.idx.shape[1]), neighbor.idx.ravel()
    else:
        i, j = neighbor.idx
    once = i != j if layout == "OrderedSparse" else i < j
    return i % agents, j % agents, once & (i < agents) & (j < agents)
