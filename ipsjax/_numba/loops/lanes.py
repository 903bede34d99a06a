"""Arithmetic on four neighbouring numbers at once, which Numba would do one by one."""

from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

LANES = 4
"""As many as a cubic spline has live functions."""

_Definition = tuple[Signature, Callable[..., None]]


def _address(
    context: BaseContext,
    builder: ir.IRBuilder,
    kind: types.Array,
    array: ir.Value,
    at: ir.Value,
    lanes: int = LANES,
) -> ir.Value:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(
        builder.gep(data, [at]), ir.VectorType(ir.DoubleType(), lanes).as_pointer()
    )


def _times_plus(builder: ir.IRBuilder, number: ir.Value, a: ir.Value, b: ir.Value) -> ir.Value:
    spread = ir.Constant(a.type, None)
    for lane in range(a.type.count):
        spread = builder.insert_element(spread, number, ir.IntType(32)(lane))
    return builder.fadd(builder.fmul(spread, a, flags=["contract"]), b, flags=["contract"])


def _signature(target: types.Array, source: types.Array, *numbers: types.Type) -> Signature:
    assert target.layout == source.layout == "C" and target.dtype == source.dtype == types.float64
    return types.void(target, types.intp, source, types.intp, *numbers)


@intrinsic
def add_scaled(
    _: object,
    target: types.Array,
    at: types.Integer,
    source: types.Array,
    start: types.Integer,
    factor: types.Float,
    lanes: types.UniTuple,
) -> _Definition:
    """`target.flat[at : at + n] += factor * source.flat[start : start + n]`, for n lanes."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> None:
        into = _address(context, builder, target, values[0], values[1], len(lanes))
        added = _address(context, builder, source, values[2], values[3], len(lanes))
        total = _times_plus(builder, values[4], *(builder.load(a, align=8) for a in (added, into)))
        builder.store(total, into, align=8)

    return _signature(target, source, types.float64, lanes), emit


@intrinsic
def set_cubics(
    _: object,
    target: types.Array,
    at: types.Integer,
    source: types.Array,
    start: types.Integer,
    s: types.Float,
    factor: types.Float,
) -> _Definition:
    """`target.flat[at + a] = factor * Σ_m source.flat[start + 4 m + a] · s^m`, for a < 4."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> None:
        table = _address(context, builder, source, values[2], values[3])
        rows = [builder.load(builder.gep(table, [ir.IntType(32)(m)]), align=8) for m in range(4)]
        total = rows.pop()
        while rows:
            total = _times_plus(builder, values[4], total, rows.pop())
        total = _times_plus(builder, values[5], total, ir.Constant(total.type, None))
        builder.store(total, _address(context, builder, target, values[0], values[1]), align=8)

    return _signature(target, source, types.float64, types.float64), emit
