"""The normal equations, as a value that adds and solves under any transform."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from .._model.bases.base import AbstractBasis
from .._model.changing_box import box_changes
from .._model.geometry import Normalize
from .._model.kernels import Kernel
from .._model.systems import AbstractSystem
from .._model.terms.base import AbstractTerm
from .._model.terms.known_field import Field
from .._model.trajectories import Trajectories
from .._model.weights.base import AbstractWeight
from .._runtime import checks
from .._runtime.batching import add, ceil_div
from .._runtime.devices import Devices
from .._runtime.meshes import on_any_mesh
from .._runtime.modules import with_fields
from .._runtime.precision import AnyArray, in_double, is_eager, is_traced
from .._runtime.static import Static
from .assembly.driver import assemble
from .assembly.planning import make_resources
from .assembly.step import Sums, folded
from .derivatives.evidence import rows_for
from .derivatives.names import Derivative, as_derivative
from .folds import Folds, pooled, sums_by_fold
from .layout import Layout
from .penalty import check_has_splines
from .sameness import same_regression
from .solve import solve_layout
from .sources import Source
from .specification import Bases, Model, TypePair, make_layout
from .stages.diagnosis import pilot_sample
from .stages.shapes import with_shapes
from .stages.spaces import with_plain_bases
from .stages.survey import survey
from .validation import best_penalty

# Two a decade: from a strength that only fills in where there are no data, to one that leaves
# little but a constant force.
_PENALTIES = np.logspace(-8, 2, 21)


class NormalEquations(eqx.Module):
    """A c = b for each receiving type, as sums over snapshots. A pytree of those sums.

    Those of separate batches add with `+`, and `*` weighs them: `0.9 * old + new` forgets the
    past. A type's columns are its distance kernels in order of sender, then its alignment
    kernels, its propulsion and its drift; then each of `terms`, part by part.
    """

    _layout: Static[Layout]
    _sums: dict[int, Sums]
    _dimensions: int = eqx.field(static=True, default=0)
    _folds: int | None = eqx.field(static=True, default=None)

    # So that a NumPy number on the left of `*` leaves the product to this class.
    __array_ufunc__ = None

    def _total(self) -> dict[int, Sums]:
        if next(iter(self._sums.values())).rhs.ndim > 1 + (self._folds is not None):
            raise ValueError("These equations are a batch from `vmap`. Use them under `vmap` too.")
        return self._sums if self._folds is None else pooled(self._sums)

    @on_any_mesh
    @in_double
    def matrix(self, k: int = 0) -> Float[AnyArray, "p p"]:
        """A of receiving type k, as a mean over snapshots."""
        layout = self._layout.value
        size = layout.size(k)
        sums = folded(layout.bases_of(k), self._total()[k])
        return jnp.asarray((sums.half + sums.half.T)[:size, :size] / sums.snapshots)

    @in_double
    def vector(self, k: int = 0) -> Float[AnyArray, " p"]:
        """b of receiving type k, as a mean over snapshots."""
        sums = self._total()[k]
        return jnp.asarray(sums.rhs[: self._layout.value.size(k)] / sums.snapshots)

    @on_any_mesh
    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        if not isinstance(other, NormalEquations):
            return NotImplemented
        layout = self._layout.value
        same = same_regression(layout, other._layout.value, self._dimensions)
        if not same or self._folds != other._folds:
            raise ValueError(
                "Normal equations add only if their bases, functions, types and options are the "
                "same. Give every basis its range (`r_max`, or knots), a term's too, and a wall "
                "its boundary; or each batch takes its own."
            )
        both = [self._sums, other._sums]
        if len({tuple(s.half.shape for s in sums.values()) for sums in both}) > 1:
            fold = in_double(folded)
            both = [{k: fold(layout.bases_of(k), s) for k, s in e.items()} for e in both]
        return with_fields(self, _sums=in_double(add)(*both))

    def __radd__(self, other: object) -> "NormalEquations":
        """Lets `sum` start from 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, weight: ArrayLike) -> "NormalEquations":
        """With each snapshot counted `weight` times."""
        factor = checks.scalar("weight", weight)
        sums = jax.tree.map(lambda a: a * factor.astype(a.dtype), self._sums)
        return with_fields(self, _sums=sums)

    __rmul__ = __mul__

    @on_any_mesh
    @in_double
    def solve(self, *, penalty: ArrayLike | None = None) -> AbstractSystem:
        """The least-squares law. What the data leave open is made as small as can be.

        Args:
            penalty: The strength of a penalty on the slope of each `BSpline`'s force r·φ.
                It may be traced, and has no unit: at 1, a function's penalty and its part of A
                have equal traces.
        """
        layout = self._layout.value
        if penalty is not None:
            check_has_splines(layout)
            penalty = checks.scalar("penalty", penalty)
        return layout.system(solve_layout(layout, self._total(), penalty)[0])

    @on_any_mesh
    @in_double
    def choose_penalty(self, *, candidates: ArrayLike | None = None) -> Float[AnyArray, ""]:
        """The `penalty` with which the other folds best predict each one. Pure.

        Args:
            candidates: The strengths to try. The default is two a decade, from 1e-8 to 100.
        """
        if self._folds is None:
            raise ValueError(
                "`choose_penalty` needs data to hold out. Call `normal_equations` with `folds=4`."
            )
        self._total()
        check_has_splines(self._layout.value)
        tried = _PENALTIES if candidates is None else checks.float_array("candidates", candidates)
        negative = not is_traced(tried) and not np.all(np.asarray(tried) >= 0)
        if tried.ndim != 1 or not tried.size or negative:
            raise ValueError(f"`candidates` must be a list of numbers, 0 or more; got {tried}.")
        return best_penalty(self._layout.value, self._sums, tried)


def check_traceable(layout: Layout) -> None:
    if not layout.is_fixed:
        raise ValueError(
            "Under jit, vmap or grad, `basis` must have a fixed range; got r_max=None. So "
            "must each term's basis, and a wall's boundary or a blind angle must be given."
        )


def _plan_folds(count: int, data: Trajectories) -> Folds:
    runs, length = data.xs.shape[:2]
    checks.whole_number("folds", count, 2, max(2, runs * (length - 1), runs))
    if runs >= count:
        return Folds("runs", count)
    return Folds("time", count, ceil_div(count, runs))


@on_any_mesh
@in_double
def normal_equations(
    data: Trajectories,
    basis: Bases,
    *,
    order: int = 1,
    derivative: Derivative = None,
    normalize: Normalize = True,
    cutoff: float | None = None,
    max_neighbours: int | None = None,
    alignment: Bases | bool = False,
    propulsion: AbstractBasis | bool = False,
    drift: bool = False,
    field: Field | None = None,
    fixed: Mapping[TypePair, Kernel | None] | None = None,
    absent: Iterable[TypePair] = (),
    tie: Iterable[TypePair] | bool = False,
    nearest: int | None = None,
    distance: bool = True,
    terms: Sequence[AbstractTerm] = (),
    weights: Sequence[AbstractWeight] = (),
    folds: int | None = None,
    chunk_size: int | None = None,
    memory: float | None = None,
    strategy: str | None = None,
    precision: str = "double",
    devices: Devices = None,
) -> NormalEquations:
    """The normal equations of min Σ_snapshots Σ_i |ẋ_i − f_φ(x)_i|² / N_{type of i}.

    Pure: it works under `jit`, `vmap` and `grad` if every basis has a fixed range. The arguments
    are those of `fit`. With `folds`, the sums of so many groups of runs are kept apart, for
    `choose_penalty`. If there are fewer runs, they are cut into blocks of time.

    Traced positions cannot size a neighbour list, so all pairs are looked at unless you give
    `max_neighbours`: the most agents within `cutoff` of any one. The cost is then linear in the
    agents, and a list that overflows is an error at run time.

    ```python
    xs = np.array([[[0.0], [2.0]]])  # two agents, which approach at speed 3 each
    data = ips.Trajectories([0], xs, vs=np.array([[[3.0], [-3.0]]]))
    equations = ips.normal_equations(data, ips.PiecewisePolynomial(0, 1, r_max=5.0))
    assert np.isclose(equations.solve().kernels[0][0](2.0), 3)
    ```

    Raises:
        ValueError: If an argument does not suit the data, or if a basis has no range under a
            transform.
    """
    model = Model.among(locals())
    checks.instance("basis", basis, AbstractBasis | Sequence, "a basis such as `BSpline()`")
    layout = make_layout(data, model)
    resources = make_resources(chunk_size, memory, strategy, precision, devices)
    scheme = as_derivative(derivative, data, order)
    groups = None if folds is None else _plan_folds(folds, data)
    if max_neighbours is not None:
        max_neighbours = checks.whole_number("max_neighbours", max_neighbours)
        if cutoff is None:
            raise ValueError("`max_neighbours` needs a `cutoff`, got None.")
    if not is_eager():
        check_traceable(layout)
        if max_neighbours is not None:
            d, changes = data.xs.shape[-1], box_changes(data.attributes)
            geometry = layout.geometry.with_room_for(max_neighbours, d, changes)
            layout = with_fields(layout, geometry=geometry)
    elif not layout.is_fixed:
        source = Source(data)
        layout = with_shapes(layout, scheme, pilot_sample(source), resources)
        layout = with_plain_bases(layout, survey(source, layout, scheme).coverages)

    def of(piece: Trajectories, first_run: int = 0) -> dict[int, Sums]:
        rows = rows_for(layout, scheme, piece)
        if groups is not None:
            return sums_by_fold(layout, rows, first_run, groups, resources, scheme.modes(order))
        return assemble(layout, rows, resources, modes=scheme.modes(order), fold=False)

    if not is_eager():
        sums = of(data)
    elif groups is None:
        sums = Source(data).total(of, add)
    else:
        sums = Source(data).numbered_total(of)
    # Without its grid, so that equations from any positions are pytrees of one structure.
    layout = with_fields(layout, geometry=dataclasses.replace(layout.geometry, grid=None))
    return NormalEquations(Static(layout), sums, data.xs.shape[-1], folds)
