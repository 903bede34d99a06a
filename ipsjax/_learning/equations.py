"""The normal equations, as a value that adds and solves under any transform."""

from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._model.bases.base import AbstractBasis
from .._model.systems import AbstractSystem, Field
from .._model.trajectories import Trajectories
from .._runtime.batching import add
from .._runtime.devices import Devices
from .._runtime.precision import AnyArray, in_double, is_eager, is_traced
from .assembly.driver import assemble, make_resources
from .assembly.step import Sums, folded
from .derivatives.base import AbstractDerivative
from .derivatives.differences import FiniteDifference
from .derivatives.names import Derivative, as_derivative
from .distances import DistanceDistribution, survey
from .layout import PROPULSION, Key, Layout
from .rows import Rows
from .solve import solve_layout
from .sources import Source
from .specification import Bases, Pair, make_layout


class NormalEquations(eqx.Module):
    """A c = b for each receiving type, as sums over snapshots. A pytree.

    Those of separate batches add with `+`. A type's columns are its distance kernels in
    order of sender, then its alignment kernels, its propulsion and its drift.
    """

    _layout: Layout
    _sums: dict[int, Sums]

    @in_double
    def matrix(self, k: int = 0) -> Float[AnyArray, "p p"]:
        """A of receiving type k, as a mean over snapshots."""
        size, sums = self._layout.size(k), folded(self._layout.terms_of(k), self._sums[k])
        return (sums.half + sums.half.T)[:size, :size] / sums.snapshots

    @in_double
    def vector(self, k: int = 0) -> Float[AnyArray, " p"]:
        """b of receiving type k, as a mean over snapshots."""
        return self._sums[k].rhs[: self._layout.size(k)] / self._sums[k].snapshots

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        if not isinstance(other, NormalEquations):
            return NotImplemented
        mine, theirs = (
            eqx.filter((e._layout.terms, e._layout.known), eqx.is_array) for e in (self, other)
        )
        same = len({jax.tree.structure(mine), jax.tree.structure(theirs)}) == 1
        same &= self._layout.ties == other._layout.ties
        if same and not is_traced(mine, theirs):
            pairs = zip(jax.tree.leaves(mine), jax.tree.leaves(theirs), strict=True)
            same = all(np.array_equal(a, b) for a, b in pairs)
        if not same:
            raise ValueError(
                "Normal equations add only if their bases, types and options are the same. "
                "Give the basis an `r_max`, or each batch takes its own."
            )
        both = [self._sums, other._sums]
        if len({tuple(s.half.shape for s in sums.values()) for sums in both}) > 1:
            fold = in_double(folded)
            both = [{k: fold(self._layout.terms_of(k), s) for k, s in e.items()} for e in both]
        return NormalEquations(self._layout, in_double(add)(*both))

    def __radd__(self, other: Any) -> "NormalEquations":
        """Lets `sum` start from 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    @in_double
    def solve(self) -> AbstractSystem:
        """The least-squares law. What the data leave open is made as small as can be."""
        return self._layout.system(solve_layout(self._layout, self._sums)[0])


@in_double
def normal_equations(
    data: Trajectories,
    basis: Bases,
    *,
    order: int = 1,
    derivative: Derivative = None,
    normalize: bool = True,
    cutoff: float | None = None,
    alignment: Bases | bool = False,
    propulsion: AbstractBasis | bool = False,
    drift: bool = False,
    field: Field | None = None,
    fixed: Mapping[Pair, Any] | None = None,
    absent: Iterable[Pair] = (),
    tie: Iterable[Pair] | bool = False,
    chunk_size: int | None = None,
    memory: float | None = None,
    strategy: str | None = None,
    precision: str = "double",
    devices: Devices = None,
) -> NormalEquations:
    """The normal equations of min Σ_snapshots Σ_i |ẋ_i − f_φ(x)_i|² / N_{type of i}.

    Pure: it works under `jit`, `vmap` and `grad` if every basis has a fixed range and
    `data.vs` is given. The arguments are those of `fit`.
    """
    layout = make_layout(
        data,
        basis,
        order=order,
        normalize=normalize,
        cutoff=cutoff,
        alignment=alignment,
        propulsion=propulsion,
        drift=drift,
        field=field,
        fixed=fixed,
        absent=absent,
        tie=tie,
    )
    resources = make_resources(chunk_size, memory, strategy, precision, devices)
    scheme = as_derivative(derivative, data, order)
    if not layout.has_ranges:
        if not is_eager():
            raise ValueError(
                "Under jit, vmap or grad, `basis` must have a fixed range; got r_max=None."
            )
        source = Source(data)
        layout = with_ranges(layout, source, scheme, survey(source, layout.geometry))

    def of(piece: Trajectories) -> dict[int, Sums]:
        rows = rows_for(layout, scheme, piece)
        return assemble(layout, rows, resources, modes=scheme.modes(order), fold=False)

    return NormalEquations(layout, Source(data).total(of, add) if is_eager() else of(data))


def rows_for(layout: Layout, scheme: AbstractDerivative, data: Trajectories) -> Rows:
    """The scheme's rows, with velocities only if some term needs them."""
    rows = scheme.rows(data, layout.known.order)
    if not layout.needs_velocities:
        return rows._replace(vs=None)
    if rows.vs is None:
        rows = rows._replace(vs=FiniteDifference(9).rows(data, 1).target)
    return rows


def with_ranges(
    layout: Layout, source: Source, scheme: AbstractDerivative, distances: DistanceDistribution
) -> Layout:
    """With the largest distance, or speed, given to every basis that has no range."""

    def top_speed(piece: Trajectories) -> np.ndarray:
        vs: Any = rows_for(layout, scheme, piece).vs
        return np.sqrt(np.nan_to_num(np.sum(vs**2, -1)).max())

    def choose(key: Key, basis: AbstractBasis) -> AbstractBasis:
        if key.kind == PROPULSION and not basis.has_range:
            return basis.with_range(source.total(top_speed, np.maximum) or 1.0)
        return basis.with_range(distances.edges[-1])

    return layout.with_bases(choose)
