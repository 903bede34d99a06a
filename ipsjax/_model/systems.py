"""Laws of motion."""

import abc
import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime import checks
from .._runtime.precision import AnyArray, as_float, is_traced, like
from .forces import KernelTable, pair_forces
from .geometry import Frame, Geometry, as_box, as_cutoff, check_box_axes, norm
from .kernels import Kernel, guarded
from .neighbours import Grid, NeighbourList
from .population import type_codes
from .verlet import blank_list, renewed

Field = Callable[[Any, Any], Any]


class AbstractSystem(eqx.Module):
    """What first- and second-order systems share."""

    order: ClassVar[int]
    kernels: KernelTable
    field: Field | None
    drift: Float[AnyArray, "K d"] | None
    normalize: bool = eqx.field(static=True)
    box: tuple[float, ...] | None = eqx.field(static=True)
    cutoff: float | None = eqx.field(static=True)
    _types: tuple[int, ...] | None = eqx.field(static=True)
    _grid: Grid | None = eqx.field(static=True)

    def _set_common(
        self,
        kernels: Any,
        types: Any,
        normalize: bool,
        box: Any,
        cutoff: float | None,
        field: Field | None,
        drift: Any,
    ) -> None:
        self.kernels = kernel_table("kernels", kernels)
        self._types = _checked_types(types, len(self.kernels))
        self.normalize = bool(normalize)
        self.box = as_box(box)
        self.cutoff = as_cutoff(cutoff, self.box)
        self._grid = None
        if field is not None and not callable(field):
            raise TypeError(
                f"`field` must be a function (t, x) → vector, got {field!r}. A constant "
                "vector goes in `drift`."
            )
        self.field = field
        if drift is not None:
            drift = checks.float_array("drift", drift)
            if drift.ndim == 1:
                drift = drift[None].repeat(len(self.kernels), 0)
            if drift.ndim != 2 or len(drift) != len(self.kernels):
                raise ValueError(
                    f"`drift` must have shape (d,) or ({len(self.kernels)}, d), got {drift.shape}."
                )
        self.drift = drift

    @property
    def types(self) -> Int[np.ndarray, " N"] | None:
        return None if self._types is None else np.array(self._types)

    def with_types(self, types: Any) -> Self:
        """The same law on another population."""
        codes = _checked_types(types, len(self.kernels))
        return with_static(self, _types=codes, _grid=None)

    def with_neighbours(self, x: Any, *, room: float = 1.5, skin: float | None = None) -> Self:
        """With neighbour search, sized for `room` times the crowding in positions `x`.

        `simulate` does this itself. Call it to get O(N) forces under jit, or in your
        own solver; an overflow is then an error at run time. Lists reach `skin` beyond
        the cut-off (an eighth of it), and last until some agent has moved half that far.
        """
        if self.cutoff is None or is_traced(x):
            raise ValueError("`with_neighbours` needs a `cutoff` and concrete positions.")
        x, room = checks.float_array("x", x), checks.positive("room", room)
        skin = self.cutoff / 8 if skin is None else checks.positive("skin", skin, or_zero=True)
        return with_static(self, _grid=geometry_for(self, x).with_grid(x, room, skin).grid)

    def neighbours(self, x: Float[Array, "N d"], previous: Any = None) -> Any:
        """A neighbour list for positions `x`: `previous`, if that is still good. A pytree.

        Pass it as `args`, as in `system(t, x, near)`, to save the search. A list that has
        gone stale costs a search, and never a wrong force. It is `None` unless
        `with_neighbours` found that searching pays.
        """
        if self._grid is None:
            return None
        x = _positions(x)
        geometry = geometry_for(self, x)
        return renewed(geometry, x, blank_list(geometry, x) if previous is None else previous)

    @abc.abstractmethod
    def _internal_forces(self, frame: Frame) -> tuple[Float[Array, "d N"], Array]: ...


class System(AbstractSystem):
    """dx_i/dt = Σ_l (1 / N_l) Σ_{j of type l} φ_kl(|x_j − x_i|)(x_j − x_i).

    Here k is the type of agent i, and φ > 0 attracts. A system is a vector field on
    arrays of shape (N, d), usable as it is in `diffrax.ODETerm`.

    Args:
        kernels: `kernels[k][l]` is the effect of type l on type k: any callable
            r → φ(r) written with `jax.numpy`, or `None`.
        types: Each agent's type, in any order. `None` means one type and any N.
        normalize: `False` drops the factor 1 / N_l.
        box: Periodic side lengths; distances follow the minimum image.
        cutoff: Agents this far apart or more do not interact.
        field: An external velocity field (t, x) → vector, for one agent's position.
        drift: A uniform velocity, of shape (d,) or one per type.
        diffusion: D, or one per type: adds √(2D) dW to the motion.
    """

    order: ClassVar[int] = 1
    diffusion: Float[AnyArray, " K"] | None

    def __init__(
        self,
        kernels: Any,
        types: Any = None,
        *,
        normalize: bool = True,
        box: Any = None,
        cutoff: float | None = None,
        field: Field | None = None,
        drift: Any = None,
        diffusion: Any = None,
    ) -> None:
        self._set_common(kernels, types, normalize, box, cutoff, field, drift)
        if diffusion is not None:
            diffusion = checks.float_array("diffusion", diffusion)
            count = len(self.kernels)
            if diffusion.ndim == 0:
                diffusion = diffusion[None].repeat(count)
            negative = not is_traced(diffusion) and not np.all(np.asarray(diffusion) >= 0)
            if diffusion.shape != (count,) or negative:
                raise ValueError(
                    f"`diffusion` must be 0 or more: one number, or one for each of the "
                    f"{count} types; got {diffusion}."
                )
        self.diffusion = diffusion

    def _internal_forces(self, frame: Frame) -> tuple[Float[Array, "d N"], Array]:
        return pair_forces(frame, self.kernels)

    def __call__(self, t: Any, x: Float[Array, "N d"], args: Any = None) -> Array:
        return _checked_response(self, t, x, None, args)


class SecondOrderSystem(AbstractSystem):
    """d²x_i/dt² = Σ_l (1 / N_l) Σ_j [φ_kl(r)(x_j − x_i) + χ_kl(r)(v_j − v_i)] + γ_k(|v_i|) v_i.

    A vector field on pairs (x, v). Masses are 1: divide them into the kernels.

    Args:
        kernels: The distance kernels φ, as in `System`; so are `types`, `normalize`,
            `box` and `cutoff`.
        alignment: The kernels χ, in a table like `kernels`.
        propulsion: γ, a function of speed, or one per type. A negative constant is
            friction; α − β s² is self-propulsion.
        field: An external acceleration (t, x) → vector.
        drift: A uniform acceleration, of shape (d,) or one per type.
        diffusion: Not supported at second order.
    """

    order: ClassVar[int] = 2
    alignment: KernelTable | None
    propulsion: tuple[Kernel | None, ...] | None

    def __init__(
        self,
        kernels: Any,
        types: Any = None,
        *,
        alignment: Any = None,
        propulsion: Any = None,
        normalize: bool = True,
        box: Any = None,
        cutoff: float | None = None,
        field: Field | None = None,
        drift: Any = None,
        diffusion: None = None,
    ) -> None:
        if diffusion is not None:
            raise ValueError(
                "Stochastic second-order systems are not supported: `diffusion` needs a "
                "first-order `System`."
            )
        self._set_common(kernels, types, normalize, box, cutoff, field, drift)
        count = len(self.kernels)
        self.alignment = None
        if alignment is not None:
            self.alignment = kernel_table("alignment", alignment, count)
        if callable(propulsion):
            propulsion = (propulsion,) * count
        if propulsion is not None and not _is_row(propulsion, count):
            raise ValueError(
                f"`propulsion` must be a function of speed, or a list of {count}, one "
                f"for each type; got {propulsion!r}."
            )
        self.propulsion = None if propulsion is None else tuple(propulsion)

    def _internal_forces(self, frame: Frame) -> tuple[Float[Array, "d N"], Array]:
        force, overflow = pair_forces(frame, self.kernels, self.alignment)
        for k, rate in enumerate(self.propulsion or ()):
            if rate is not None and len(agents := frame.geometry.members(k)):
                assert frame.v is not None
                v = frame.v[:, agents]
                force = force.at[:, agents].add(guarded(rate, norm(v))[None] * v)
        return force, overflow

    def __call__(self, t: Any, state: tuple[Array, Array], args: Any = None) -> tuple[Array, Array]:
        x, v = state
        return v, _checked_response(self, t, x, v, args)


def response(
    system: AbstractSystem,
    t: Any,
    x: Float[Array, "N d"],
    v: Float[Array, "N d"] | None,
    near: NeighbourList | None = None,
) -> tuple[Float[Array, "N d"], Bool[Array, ""]]:
    """Velocities, or accelerations at second order (0 for an agent that is NaN), and
    whether a neighbour list overflowed."""
    geometry = geometry_for(system, x)
    return response_in(system, t, Frame(geometry, x, v, near and renewed(geometry, x, near)))


def response_in(
    system: AbstractSystem, t: Any, frame: Frame
) -> tuple[Float[Array, "N d"], Bool[Array, ""]]:
    force, overflow = system._internal_forces(frame)
    return with_external(system, t, frame, force), overflow


def with_external(
    system: AbstractSystem, t: Any, frame: Frame, internal: Float[Array, "d N"]
) -> Float[Array, "N d"]:
    force = internal.T
    if system.field is not None:
        force += jax.vmap(functools.partial(field_at, system.field, t))(frame.x.T)
    if system.drift is not None:
        force += like(system.drift, force)[np.array(frame.geometry.codes)]
    return jnp.where(frame.seen[:, None], force, 0)


def field_at(field: Field, t: Any, x: Float[Array, " d"]) -> Float[Array, " d"]:
    vector = like(field(t, x), x)
    if vector.size != x.size:
        raise ValueError(
            f"`field` must give a vector of {x.size} components, got shape {vector.shape}."
        )
    return vector.reshape(x.shape)


def _positions(x: Any) -> Float[Array, "N d"]:
    if jnp.ndim(x) != 2:
        raise ValueError(f"Positions must have shape (N, d), got {jnp.shape(x)}.")
    return jnp.asarray(as_float(x))


def _checked_response(system: AbstractSystem, t: Any, x: Any, v: Any, args: Any) -> Array:
    x, near = _positions(x), args if isinstance(args, NeighbourList) else None
    force, overflow = response(system, t, x, None if v is None else like(v, x), near)
    if system._grid is None:
        return force
    return eqx.error_if(
        force,
        overflow,
        "The neighbour list overflowed. Call `with_neighbours` with a larger `room`.",
    )


def geometry_for(system: AbstractSystem, x: Any, name: str = "x") -> Geometry:
    """The system's geometry, checked against positions of shape (..., N, d)."""
    agents, d = x.shape[-2:]
    if system._types is not None and len(system._types) != agents:
        raise ValueError(
            f"`{name}` must have {len(system._types)} agents, one for each of the "
            f"system's `types`; got shape {x.shape}. See `system.with_types`."
        )
    check_box_axes(system.box, d)
    if system.drift is not None and system.drift.shape[-1] != d:
        raise ValueError(f"`drift` must have {d} components, got {system.drift.shape[-1]}.")
    codes = system._types or (0,) * agents
    return Geometry(codes, system.normalize, system.box, system.cutoff, system._grid)


def with_static(system: Any, **fields: Any) -> Any:
    """A copy with static fields replaced, which `eqx.tree_at` cannot reach."""
    names = {field.name for field in dataclasses.fields(system)}
    assert names >= fields.keys()
    system = copy.copy(system)
    for name, value in fields.items():
        object.__setattr__(system, name, value)
    return system


def as_system(name: str, value: Any) -> AbstractSystem:
    """A system, or the system of a result that carries one."""
    system = getattr(value, "system", value)
    checks.instance(name, system, AbstractSystem, "a System or a SecondOrderSystem")
    return system


def is_stochastic(system: AbstractSystem) -> bool:
    return isinstance(system, System) and system.diffusion is not None


def kernel_table(name: str, kernels: Any, count: int | None = None) -> KernelTable:
    rows = [[kernels]] if callable(kernels) else kernels
    square = isinstance(rows, Sequence) and len(rows) == (count or len(rows)) > 0
    if not square or not all(_is_row(row, len(rows)) for row in rows):
        size = count or "K"
        raise ValueError(
            f"`{name}` must be a square table, {size} lists of {size} entries, each a "
            f"callable or None; got {kernels!r:.200}."
        )
    return tuple(map(tuple, rows))


def _is_row(row: Any, count: int) -> bool:
    return (
        isinstance(row, Sequence)
        and len(row) == count
        and all(entry is None or callable(entry) for entry in row)
    )


def _checked_types(types: Any, count: int) -> tuple[int, ...] | None:
    if types is None:
        if count > 1:
            raise ValueError(
                f"`types` must give each agent's type, since `kernels` is for {count} "
                "types; got None."
            )
        return None
    codes, names = type_codes(types)
    if names is not None or max(codes) >= count:
        raise ValueError(
            f"`types` must be numbers from 0 to {count - 1}, since `kernels` is "
            f"{count} by {count}; got {names or max(codes)}."
        )
    return codes
