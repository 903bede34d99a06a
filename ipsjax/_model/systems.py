"""Laws of motion."""

from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, Protocol, Self, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._runtime import checks
from .._runtime.fingerprints import Probe, Shape
from .._runtime.modules import Yielding, with_fields
from .._runtime.precision import AnyArray, as_float, is_traced, like
from .arguments import as_diffusion, as_drift, as_fixed_attributes, as_propulsion, as_types
from .attributes import Attributes
from .boxes import Box, BoxLike, as_box, check_box_axes
from .component import AbstractComponent, attributes_for, check_all, needed, with_implied
from .forces import forces
from .frame import Frame, Snapshot
from .geometry import Geometry, Normalize, as_cutoff, as_nearest, as_normalize
from .kernels import Kernel
from .neighbours import Grid, NeighbourList
from .population import Types
from .tables import Kernels, KernelTable, as_terms, as_weights, check_known, kernel_table
from .terms.alignment import Alignment
from .terms.base import AbstractTerm, entries_of
from .terms.distance import Distance
from .terms.drift import Drift
from .terms.known_field import Field, KnownField, as_field
from .terms.propulsion import Propulsion
from .verlet import blank_list, renewed
from .weights.base import AbstractWeight

# The terms that have a field of their own in a system, in the order of their columns.
HOUSED: tuple[type[AbstractTerm], ...] = (Distance, Alignment, Propulsion, Drift, KnownField)
# A list's skin, over the cut-off. In three dimensions it lengthens the list by 40%.
_SKIN = 1 / 8


class AbstractSystem(eqx.Module):
    """What first- and second-order systems share."""

    order: ClassVar[int]
    fixed: ClassVar[tuple[str, ...]] = ("_attributes",)
    kernels: KernelTable
    field: Field | None
    drift: Float[AnyArray, "K d"] | None
    normalize: Normalize = eqx.field(static=True)
    box: Box = eqx.field(static=True)
    cutoff: float | None = eqx.field(static=True)
    _types: tuple[int, ...] | None = eqx.field(static=True)
    _grid: Grid | None = eqx.field(static=True)
    _terms: tuple[AbstractTerm, ...]
    _weights: tuple[AbstractWeight, ...]
    _attributes: Attributes | None
    """`None`, and not an empty dict, which would make a plain system unhashable."""
    _nearest: int | None = eqx.field(static=True)

    # Not fields or properties, either of which would clash with a subclass's own of that name.
    terms = Yielding(lambda system: system._terms)
    weights = Yielding(lambda system: system._weights)
    nearest = Yielding(lambda system: system._nearest)
    attributes = Yielding(lambda system: dict(system._attributes or {}))

    def _set_forces(
        self,
        kernels: Kernels,
        field: Field | None,
        drift: ArrayLike | Sequence[float] | None,
        terms: Sequence[AbstractTerm],
    ) -> None:
        self.kernels = kernel_table("kernels", kernels)
        count = len(self.kernels)
        self.field = None if field is None else as_field(field)
        self.drift = as_drift(drift, count)
        self._terms = as_terms(terms, count)
        check_known(self._terms)

    def _set_neighbours(
        self,
        normalize: Normalize,
        box: BoxLike | None,
        cutoff: float | None,
        nearest: int | None,
        weights: Sequence[AbstractWeight],
    ) -> None:
        self.normalize = as_normalize(normalize)
        self.box = as_box(box)
        self.cutoff = as_cutoff(cutoff, self.box)
        self._nearest = as_nearest(nearest)
        self._weights = as_weights(weights)
        check_known(self._weights)
        self._grid = None

    def _set_agents(self, types: Types | None, attributes: Mapping[str, ArrayLike] | None) -> None:
        self._types = as_types(types, len(self.kernels))
        self._attributes = as_fixed_attributes(attributes)

    def _probes(self, shapes: Sequence[Shape]) -> list[Probe]:
        """Of a subclass's own `__call__`."""
        agents = len(self._types or next(iter((self._attributes or {}).values()), (0, 0)))
        xs = [np.ones((count or agents, d)) for count, d in shapes if has_own_call(self)]
        own = cast(Callable[..., Array], with_fields(self, _grid=None))
        return [(own, (np.ones(()), x if self.order == 1 else (x, x), None)) for x in xs]

    @property
    def types(self) -> Int[np.ndarray, " N"] | None:
        return None if self._types is None else np.array(self._types)

    def with_types(self, types: Types | None) -> Self:
        """The same law on another population."""
        codes = as_types(types, len(self.kernels))
        return with_fields(self, _types=codes, _grid=None)

    def with_attributes(self, attributes: Mapping[str, ArrayLike]) -> Self:
        """The same law on agents with other attributes, each of shape (N,)."""
        return with_fields(self, _attributes=as_fixed_attributes(attributes))

    def with_neighbours(
        self, x: Float[AnyArray, "*S N d"], *, room: float = 1.5, skin: float | None = None
    ) -> Self:
        """With neighbour search, sized for `room` times the crowding in positions `x`.

        `simulate` does this itself. Call it to get O(N) forces under jit, or in your
        own solver; an overflow is then an error at run time. Lists reach `skin` beyond
        the cut-off (an eighth of it), and last until some agent has moved half that far.
        """
        if self.cutoff is None or is_traced(x):
            raise ValueError("`with_neighbours` needs a `cutoff` and concrete positions.")
        x, room = checks.float_array("x", x), checks.positive("room", room)
        skin = _SKIN * self.cutoff if skin is None else checks.positive("skin", skin, or_zero=True)
        return with_fields(self, _grid=geometry_for(self, x).with_grid(x, room, skin).grid)

    def neighbours(
        self, x: Float[Array, "N d"], previous: NeighbourList | None = None
    ) -> NeighbourList | None:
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


class System(AbstractSystem):
    """dx_i/dt = Σ_l (1 / N_l) Σ_{j of type l} φ_kl(|x_j − x_i|)(x_j − x_i).

    Here k is the type of agent i, and φ > 0 attracts. A system is a vector field on
    arrays of shape (N, d), usable as it is in `diffrax.ODETerm`. A subclass may
    override `__call__`, and is then simulated through it, without neighbour lists.

    ```python
    springs = ips.System([[lambda r: 1.0]])
    x = np.array([[0.0], [4.0]])  # two agents on a line
    assert springs(0.0, x).tolist() == [[2], [-2]]  # their velocities at time 0
    ```

    Args:
        kernels: `kernels[k][l]` is the effect of type l on type k: any callable
            r → φ(r) written with `jax.numpy`, or `None`.
        types: Each agent's type, in any order. `None` means one type and any N.
        normalize: `False` drops the factor 1 / N_l, and `"neighbours"` divides by the
            agent's number of neighbours in its place.
        box: Periodic side lengths, or a tilted box's edges as rows. Distances are to the
            nearest image.
        cutoff: Agents this far apart or more do not interact.
        field: An external velocity field (t, x) → vector, for one agent's position.
        drift: A uniform velocity, of shape (d,) or one per type.
        diffusion: D, or one per type: adds √(2D) dW to the motion.
        terms: Further forces, such as a `Wall`, each with a known function.
        weights: Factors on all that one agent does to another, such as `Scaled`.
        nearest: Each agent feels only so many of its nearest neighbours, of any type.
        attributes: Numbers that `terms` and `weights` read, each of shape (N,).

    Raises:
        ValueError: If `kernels` is not a square table, `types` does not match it, or `cutoff`
            is over half the box.
    """

    order: ClassVar[int] = 1
    diffusion: Float[AnyArray, " K"] | None

    def __init__(
        self,
        kernels: Kernels,
        types: Types | None = None,
        *,
        normalize: Normalize = True,
        box: BoxLike | None = None,
        cutoff: float | None = None,
        field: Field | None = None,
        drift: Float[ArrayLike, "*K d"] | Sequence[float] | None = None,
        diffusion: Float[ArrayLike, "*K"] | Sequence[float] | None = None,
        terms: Sequence[AbstractTerm] = (),
        weights: Sequence[AbstractWeight] = (),
        nearest: int | None = None,
        attributes: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self._set_forces(kernels, field, drift, terms)
        self._set_neighbours(normalize, box, cutoff, nearest, weights)
        self._set_agents(types, attributes)
        self.diffusion = as_diffusion(diffusion, len(self.kernels))

    def __call__(
        self, t: Float[ArrayLike, ""], x: Float[AnyArray, "N d"], args: object = None
    ) -> Float[Array, "N d"]:
        """The agents' velocities. `args` is ignored, unless it is a list from `neighbours`."""
        return _checked_response(self, t, x, None, args)


class SecondOrderSystem(AbstractSystem):
    """d²x_i/dt² = Σ_l (1 / N_l) Σ_j [φ_kl(r)(x_j − x_i) + χ_kl(r)(v_j − v_i)] + γ_k(|v_i|) v_i.

    A vector field on pairs (x, v). Masses are 1: divide them into the kernels.

    ```python
    braking = ips.SecondOrderSystem([[None]], propulsion=lambda speed: -0.5)
    x, v = np.zeros((1, 2)), np.array([[4.0, 0.0]])
    velocity, acceleration = braking(0.0, (x, v))
    assert acceleration.tolist() == [[-2, 0]]
    ```

    Args:
        kernels: The distance kernels φ, as in `System`; so are `types`, `normalize`,
            `box`, `cutoff`, `terms`, `weights`, `nearest` and `attributes`.
        alignment: The kernels χ, in a table like `kernels`.
        propulsion: γ, a function of speed, or one per type. A negative constant is
            friction; α − β s² is self-propulsion.
        field: An external acceleration (t, x) → vector.
        drift: A uniform acceleration, of shape (d,) or one per type.
        diffusion: D, or one per type: adds √(2D) dW to the velocity.

    Raises:
        ValueError: As `System` does, or if `alignment` or `propulsion` is for other types.
    """

    order: ClassVar[int] = 2
    alignment: KernelTable | None
    propulsion: tuple[Kernel | None, ...] | None
    diffusion: Float[AnyArray, " K"] | None

    def __init__(
        self,
        kernels: Kernels,
        types: Types | None = None,
        *,
        alignment: Kernels | None = None,
        propulsion: Kernel | Sequence[Kernel | None] | None = None,
        normalize: Normalize = True,
        box: BoxLike | None = None,
        cutoff: float | None = None,
        field: Field | None = None,
        drift: Float[ArrayLike, "*K d"] | Sequence[float] | None = None,
        diffusion: Float[ArrayLike, "*K"] | Sequence[float] | None = None,
        terms: Sequence[AbstractTerm] = (),
        weights: Sequence[AbstractWeight] = (),
        nearest: int | None = None,
        attributes: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self._set_forces(kernels, field, drift, terms)
        self._set_neighbours(normalize, box, cutoff, nearest, weights)
        self._set_agents(types, attributes)
        count = len(self.kernels)
        self.alignment = None
        if alignment is not None:
            self.alignment = kernel_table("alignment", alignment, count)
        self.propulsion = as_propulsion(propulsion, count)
        self.diffusion = as_diffusion(diffusion, count)

    def __call__(
        self, t: Float[ArrayLike, ""], state: tuple[AnyArray, AnyArray], args: object = None
    ) -> tuple[Float[AnyArray, "N d"], Float[Array, "N d"]]:
        """The velocities and accelerations, in the state (x, v)."""
        x, v = state
        return v, _checked_response(self, t, x, v, args)


class HoldsSystem(Protocol):
    """A result, such as a `Fit` or a `Refinement`."""

    @property
    def system(self) -> AbstractSystem: ...


Law = AbstractSystem | HoldsSystem


def all_terms(system: AbstractSystem) -> list[AbstractTerm]:
    """The law as a sum: the terms that its own fields stand for, and then its `terms`."""
    held = ((kind, getattr(system, str(kind._home), None)) for kind in HOUSED)
    return [kind._from_home(value) for kind, value in held if value is not None] + [*system._terms]


def with_terms(system: AbstractSystem, terms: Sequence[AbstractTerm]) -> AbstractSystem:
    """The inverse of `all_terms`."""
    housed = {term._home: term._for_home() for term in terms if term._home}
    return with_fields(system, **housed, _terms=tuple(term for term in terms if not term._home))


def acting_terms(system: AbstractSystem) -> list[AbstractTerm]:
    return [term for term in all_terms(system) if any(map(callable, entries_of(term)))]


def components_of(system: AbstractSystem) -> list[AbstractComponent]:
    return [*acting_terms(system), *system._weights]


def has_own_call(system: AbstractSystem) -> bool:
    """Whether a subclass has replaced the vector field. Nothing is known of it then."""
    owner = next(kind for kind in type(system).__mro__ if "__call__" in vars(kind))
    return owner not in (System, SecondOrderSystem)


def reads(system: AbstractSystem, need: str) -> bool:
    return has_own_call(system) or needed(components_of(system), need)


def sum_of_terms(
    system: AbstractSystem, snapshot: Snapshot, near: NeighbourList | None
) -> tuple[Float[Array, "N d"], Bool[Array, ""]]:
    frame = Frame(geometry_for(system, snapshot.x), snapshot, near)
    force, overflow = forces(frame, acting_terms(system), system._weights)
    return force.T, overflow


def _positions(x: Float[AnyArray, "N d"]) -> Float[Array, "N d"]:
    if jnp.ndim(x) != 2:
        raise ValueError(f"Positions must have shape (N, d), got {jnp.shape(x)}.")
    return jnp.asarray(as_float(x))


def _checked_response(
    system: AbstractSystem, t: ArrayLike, x: AnyArray, v: AnyArray | None, args: object
) -> Array:
    x = _positions(x)
    attributes = with_implied(components_of(system), attributes_of(system, len(x)), len(x))
    # A law that does not read the time may be given anything for it.
    time = t if reads(system, "time") and t is not None else 0.0
    snapshot = Snapshot(time, x, None if v is None else like(v, x), attributes)
    near = renewed(geometry_for(system, x), x, args) if isinstance(args, NeighbourList) else None
    force, overflow = sum_of_terms(system, snapshot, near)
    if system._grid is None:
        return force
    return eqx.error_if(
        force,
        overflow,
        "The neighbour list overflowed. Call `with_neighbours` with a larger `room`.",
    )


def attributes_read(
    system: AbstractSystem, given: Attributes, xs: Float[AnyArray, "M #L N d"]
) -> Attributes:
    """Those that the law reads, as `attributes_for` gives them: `given`, or else its own."""
    carried = attributes_of(system, xs.shape[2], given)
    return attributes_for(components_of(system), carried, xs, every=has_own_call(system))


def attributes_of(
    system: AbstractSystem, agents: int, given: Attributes | None = None
) -> Attributes:
    """The system's attributes, checked against the number of agents. `given` ones come first."""
    own = system._attributes or {}
    for name, values in own.items():
        if name not in (given or {}) and values.shape != (agents,):
            raise ValueError(
                f"The system's attribute {name!r} is for {len(values)} agents, and there are "
                f"{agents}. See `system.with_attributes`."
            )
    return own | (given or {})


def geometry_for(system: AbstractSystem, x: Float[AnyArray, "*S N d"], name: str = "x") -> Geometry:
    """The system's geometry, checked against positions of shape (..., N, d)."""
    agents, d = x.shape[-2:]
    if system._types is not None and len(system._types) != agents:
        raise ValueError(
            f"`{name}` must have {len(system._types)} agents, one for each of the "
            f"system's `types`; got shape {x.shape}. See `system.with_types`."
        )
    check_box_axes(system.box, d)
    check_all(components_of(system), system.order, d, system.box)
    codes = system._types or (0,) * agents
    return Geometry(
        codes, system.normalize, system.box, system.cutoff, system._grid, system._nearest
    )


def as_system(name: str, value: object) -> AbstractSystem:
    """A system, or the system of a result that carries one."""
    system = getattr(value, "system", value)
    checks.instance(name, system, AbstractSystem, "a System or a SecondOrderSystem")
    return cast(AbstractSystem, system)


def is_stochastic(system: AbstractSystem) -> bool:
    return getattr(system, "diffusion", None) is not None
