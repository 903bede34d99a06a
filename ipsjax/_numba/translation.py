"""A kernel that is written with `jax.numpy`, as the source of a loop for Numba.

The kernel is traced at one distance. Each step of the trace becomes one line, such as
`v3 = v1 * v2`. A kernel that needs anything but arithmetic on single numbers has no translation.
"""

import functools
import os.path
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, Float

from .._model.kernels import Kernel, elementwise
from .._runtime.fingerprints import has_users_code
from .._runtime.static import with_static_shown

_OPERATORS = {"add": "+", "add_any": "+", "sub": "-", "mul": "*", "div": "/"}
_OPERATORS |= {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_OPERATORS |= {"and": "&", "or": "|"}
_IN_MATH = "expm1 log1p sqrt tan sinh cosh tanh atan erf erfc"
_EXPRESSIONS = {
    **{name: f"{{0}} {sign} {{1}}" for name, sign in _OPERATORS.items()},
    **{name: f"math.{name}({{0}})" for name in _IN_MATH.split()},
    **{name: f"np.{name}({{0}})" for name in ("abs", "sign", "floor", "ceil")},
    **{name: f"{name}({{0}})" for name in ("exp", "log", "sin", "cos")},
    "pow": "pow({0}, {1})",
    "neg": "-{0}",
    "not": "not {0}",
    "square": "{0} * {0}",
    "rsqrt": "1.0 / math.sqrt({0})",
    "logistic": "1.0 / (1.0 + exp(-{0}))",
    "is_finite": "math.isfinite({0})",
    "max": "np.maximum({0}, {1})",
    "min": "np.minimum({0}, {1})",
    "clamp": "np.minimum(np.maximum({0}, {1}), {2})",
}
# On a single number these change nothing.
_IDENTITIES = ("broadcast_in_dim", "reshape", "squeeze", "copy", "stop_gradient")
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_CHOICE = "choice"
# A product is written out in full, so its length must be bounded.
_MOST_POWER = 64
# Numba takes seconds over more lines, and Python refuses choices that are nested much deeper.
_MOST_LINES, _DEEPEST = 500, 30

_LOOP = """
def sizes(parameters, arguments, found, count):
{before}
    for n in range(count):
        r = arguments[n]
{inside}
        found[n] = {result} if r != 0 or math.isfinite({result}) else 0.0
"""


class _Untranslatable(Exception):
    pass


class _Line(NamedTuple):
    expression: str
    """With a place for each operand; or `_CHOICE`, of a test, a value if not and a value if so."""
    operands: tuple[str, ...] = ()


def translated(kernel: Kernel) -> tuple[str, Float[np.ndarray, " p"]] | None:
    """The source, and its parameters. Kernels that differ only in their numbers share it."""
    arrays, rest = eqx.partition(with_static_shown(kernel), eqx.is_array)
    numbers, structure = jax.tree.flatten(arrays)
    if not all(map(_is_number, numbers)):
        return None
    others, form = jax.tree.flatten(rest)
    kinds = tuple(jax.ShapeDtypeStruct(number.shape, number.dtype) for number in numbers)
    # A user's code may read a variable that has changed since the last call.
    source = _source if has_users_code(kernel) else _kept_source
    if (found := source(structure, kinds, form, tuple(others))) is None:
        return None
    return found[0], np.array([*(np.asarray(n).item() for n in numbers), *found[1]], float)


def _is_number(value: object) -> bool:
    """Whether it is one real number, and not an array or a random key."""
    dtype = getattr(value, "dtype", None)
    is_plain = dtype is None or (isinstance(dtype, np.dtype) and dtype.kind in "if")
    return is_plain and np.size(value) == 1  # type: ignore[arg-type]


def _source(
    structure: Hashable,
    kinds: tuple[jax.ShapeDtypeStruct, ...],
    form: Hashable,
    others: tuple[Hashable, ...],
) -> tuple[str, tuple[float, ...]] | None:
    """Also the constants in the trace, which follow the kernel's own numbers as parameters."""

    def at(r: Float[Array, " 1"], *numbers: Array) -> Float[Array, " 1"]:
        halves = jax.tree.unflatten(structure, numbers), jax.tree.unflatten(form, others)  # type: ignore[arg-type]
        return elementwise(eqx.combine(*halves), r)

    trace = jax.make_jaxpr(at)(jax.ShapeDtypeStruct((1,), np.float64), *kinds)
    lines = {f"p{n}": _Line(f"parameters[{n}]") for n in range(len(kinds))}
    parameters = [np.nan] * len(kinds)
    try:
        (result,) = _read(trace, ["r", *lines], lines, parameters)
        return _written(lines, result), tuple(parameters[len(kinds) :])
    except _Untranslatable:
        return None


_kept_source = functools.lru_cache(256)(_source)


def _read(
    trace: ClosedJaxpr, inputs: Sequence[str], lines: dict[str, _Line], parameters: list[float]
) -> list[str]:
    """Adds to `lines` and `parameters`, and gives the names of the results."""
    jaxpr: Jaxpr = trace.jaxpr

    def added(line: _Line) -> str:
        lines[name := f"v{len(lines)}"] = line
        return name

    def constant(value: object) -> str:
        if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.extended):
            raise _Untranslatable
        number = np.asarray(value)
        if number.size != 1 or number.dtype.kind not in "bif":
            raise _Untranslatable
        parameters.append(float(number.item()))
        return added(
            _Line(f"parameters[{len(parameters) - 1}]" + " != 0" * (number.dtype.kind == "b"))
        )

    def name_of(value: object) -> str:
        return constant(value.val) if isinstance(value, Literal) else names[value]

    names: dict[object, str] = dict(zip(jaxpr.invars, inputs, strict=True))
    names |= {v: constant(c) for v, c in zip(jaxpr.constvars, trace.consts, strict=True)}
    for step in jaxpr.eqns:
        operands, primitive = tuple(map(name_of, step.invars)), step.primitive.name
        if step.effects or any(getattr(v.aval, "size", 0) != 1 for v in step.outvars):
            raise _Untranslatable
        if primitive in _CALLS:
            results = _read(step.params[_CALLS[primitive]], operands, lines, parameters)
        elif primitive in _IDENTITIES:
            results = [operands[0]]
        else:
            results = [added(_Line(_expression(step), operands))]
        names |= zip(step.outvars, results, strict=True)
    return list(map(name_of, jaxpr.outvars))


def _expression(step: JaxprEqn) -> str:
    primitive, dtype = step.primitive.name, step.outvars[0].aval.dtype  # type: ignore[attr-defined]
    # Every number is held in float64, which would round and divide others differently.
    if dtype not in (np.float64, np.bool_):
        raise _Untranslatable
    if primitive == "convert_element_type":
        return "{0} != 0" if dtype == np.bool_ else "1.0 * {0}"
    if primitive == "integer_pow":
        return _power(step.params["y"])
    if primitive == "select_n" and len(step.invars) == 3:
        return _CHOICE
    if primitive not in _EXPRESSIONS:
        raise _Untranslatable
    return _EXPRESSIONS[primitive]


def _power(n: int) -> str:
    """As products. The compiler finds those that repeat."""
    if abs(n) > _MOST_POWER:
        return f"pow({{0}}, {n}.0)"
    if n < 2:
        return f"1.0 / {_power(-n)}" if n < 0 else ("1.0", "{0}")[n]
    return f"({_power(n // 2)} * {_power(n // 2)}{' * {0}' * (n % 2)})"


Branch = tuple[tuple[str, int], ...]
"""The choices that a line lies inside, each with the number of its operand."""


def _branches(lines: dict[str, _Line], result: str) -> dict[str, Branch]:
    """Of the lines that are needed. One that only one side of a choice reads goes inside it, so
    that a kernel's costly core is not computed for pairs that are outside it."""
    branches: dict[str, Branch] = {result: ()}
    for name, line in reversed(lines.items()):
        for place, operand in enumerate(line.operands if name in branches else ()):
            inside = line.expression == _CHOICE and place > 0
            here = branches[name] + ((name, place),) * inside
            branches[operand] = os.path.commonprefix([here, branches.get(operand, here)])  # type: ignore[assignment]
    return branches


def _written(lines: dict[str, _Line], result: str) -> str:
    branches, varying = _branches(lines, result), {"r"}
    if len(branches) > _MOST_LINES or max(map(len, branches.values())) > _DEEPEST:
        raise _Untranslatable
    for name, line in lines.items():
        if varying.intersection(line.operands):
            varying.add(name)

    def text(belongs: Callable[[str], bool], indent: str) -> Iterator[str]:
        for name in filter(belongs, filter(branches.__contains__, lines)):
            expression, operands = lines[name]
            if expression != _CHOICE:
                yield f"{indent}{name} = {expression.format(*operands)}"
                continue
            for opening, place in ((f"if {operands[0]}:", 2), ("else:", 1)):
                yield indent + opening
                yield from text(in_branch((*branches[name], (name, place))), indent + "    ")
                yield f"{indent}    {name} = {operands[place]}"

    def in_branch(branch: Branch) -> Callable[[str], bool]:
        return lambda name: name in varying and branches[name] == branch

    before = "\n".join(text(lambda name: name not in varying, " " * 4))
    return _LOOP.format(
        before=before, inside="\n".join(text(in_branch(()), " " * 8)), result=result
    )
