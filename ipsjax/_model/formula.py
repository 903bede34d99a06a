"""Kernels and fields written as text: for configs, flags and saved files."""

import ast
import functools
import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._runtime.precision import as_float, like
from .kernels import AbstractKernel

COORDINATES = ("x", "y", "z")
ELEMENTARY = (
    "abs sign floor ceil exp expm1 log log1p sqrt cbrt sin cos tan asin acos atan sinh cosh tanh"
).split()
_FUNCTIONS: dict[str, Callable[..., Array]] = {name: getattr(jnp, name) for name in ELEMENTARY} | {
    "erf": jax.scipy.special.erf,
    "atan2": jnp.atan2,
    "min": jnp.minimum,
    "max": jnp.maximum,
    "where": jnp.where,
}
_CONSTANTS = {"pi": np.pi, "inf": np.inf, "nan": np.nan}
RESERVED = frozenset({*_FUNCTIONS, *_CONSTANTS, *COORDINATES})
_OPERATORS: dict[type, Callable[..., Array]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}


def _as_names(names: Sequence[str]) -> tuple[str, ...]:
    return tuple(names)


class Formula(AbstractKernel):
    """A kernel given as text, such as `"1 - r**-2"` or `"where(r < 1, exp(-r), 0)"`.

    It may use `r`, `pi`, numbers, `+ - * / **`, comparisons (which give 1 or 0), `where`,
    `min`, `max`, `erf`, `atan2`, the elementary functions, and names set before a semicolon:
    `"u = 1 / r; u**6 - u**12"`. The text is interpreted, never executed.

    For a term's function, `variables` names the arguments, in order:
    `Formula("exp(-r) * cos(a)", variables=("r", "a"))`.

    ```python
    assert ips.Formula("u = 1 / r; u - u**2")(2.0) == 0.25
    ```

    Raises:
        ValueError: If the text is not such a formula.
    """

    text: str = eqx.field(static=True)
    variables: tuple[str, ...] = eqx.field(
        static=True, default=("r",), kw_only=True, converter=_as_names
    )

    def __check_init__(self) -> None:
        if (count := _count(self.text, *self.variables)) != 1:
            raise ValueError(f"The formula {self.text!r:.80} must give one number, not {count}.")

    def evaluate(self, r: Float[Array, " *n"], *others: Float[Array, " *n"]) -> Float[Array, " *n"]:
        if 1 + len(others) != len(self.variables):
            raise ValueError(
                f"The formula {self.text!r:.80} is in {', '.join(self.variables)}, and got "
                f"{1 + len(others)} arguments. Name them with `variables`."
            )
        return run_formula(self.text, dict(zip(self.variables, (r, *others), strict=True)))[0]


class FormulaField(eqx.Module):
    """An external field given as text: its components, separated by commas.

    They are written like a `Formula`, in the time `t` and the coordinates `x`, `y` and `z`:
    `"0, -9.81"`, or `"w = cos(t); -w * y, w * x"`. Further texts, with other numbers of
    components, give the field in other dimensions.
    """

    texts: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, text: str, *others: str) -> None:
        self.texts = (text, *others)
        for one in self.texts:
            if (count := _count(one, "t", *COORDINATES)) > len(COORDINATES):
                raise ValueError(f"The field {one!r:.80} must have 1 to 3 components, not {count}.")
            _count(one, "t", *COORDINATES[:count])

    def __call__(self, t: Float[ArrayLike, ""], x: Float[Array, " d"]) -> Float[Array, " d"]:
        x = jnp.asarray(as_float(x))
        texts = {len(_parsed(text)[1]): text for text in self.texts}
        if x.ndim != 1 or len(x) not in texts:
            raise ValueError(
                f"`field` must have a component for each coordinate of a position of shape "
                f"{x.shape}; got {' or '.join(map(str, texts))}."
            )
        variables = dict(zip(COORDINATES, x, strict=False)) | {"t": like(t, x)}
        return jnp.stack(run_formula(texts[len(x)], variables))


def _count(text: str, *variables: str) -> int:
    """How many numbers `text` gives. Raises `ValueError` if it cannot be read."""
    values = dict.fromkeys(variables, jnp.ones(2))
    try:
        return len(jax.eval_shape(functools.partial(run_formula, text), values))
    except (SyntaxError, TypeError, ValueError, ArithmeticError, RecursionError) as error:
        reason = error.msg if isinstance(error, SyntaxError) else str(error)
        raise ValueError(f"Cannot read the formula {text!r:.80}: {reason}.") from None


def _parsed(text: str) -> tuple[list[ast.stmt], list[ast.expr]]:
    if not isinstance(text, str):
        raise TypeError("it must be text")
    *steps, last = ast.parse(text.strip()).body or [ast.Pass()]
    if not isinstance(last, ast.Expr):
        raise ValueError("it must end with an expression")
    several = isinstance(last.value, ast.Tuple) and last.value.elts
    return steps, several or [last.value]


def run_formula(text: str, variables: dict[str, Array]) -> list[Array]:
    """The numbers that `text` gives, in the shape and dtype of the first variable."""
    first = next(iter(variables.values()))

    def number(value: ArrayLike) -> Array:
        return jnp.asarray(value).astype(first.dtype)

    results = interpreter(text, _FUNCTIONS, number)(variables)
    return [jnp.broadcast_to(number(result), first.shape) for result in results]


def interpreter(
    text: str, functions: Mapping[str, Callable[..., Any]], number: Callable[[Any], Any]
) -> Callable[[dict[str, Any]], list[Any]]:
    """From the variables to what `text` gives, in the library whose `functions` these are."""
    steps, results = _parsed(text)

    def run(variables: dict[str, Any]) -> list[Any]:
        names = variables | _CONSTANTS
        for step in steps:
            if not (isinstance(step, ast.Assign) and isinstance(step.targets[0], ast.Name)):
                raise ValueError("only assignments may come before a semicolon")
            names[step.targets[0].id] = _value(step.value, names, functions, number)
        return [_value(node, names, functions, number) for node in results]

    return run


def _value(
    node: ast.AST,
    names: dict[str, Any],
    functions: Mapping[str, Callable[..., Any]],
    number: Callable[[Any], Any],
) -> Any:
    def of(part: ast.AST) -> Any:
        return _value(part, names, functions, number)

    match node:
        case ast.Constant(value=int() | float() as value):
            return float(value)
        case ast.Name(id=name) if name in names:
            return names[name]
        case ast.UnaryOp(op=op, operand=a) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](of(a))
        case ast.BinOp(left=a, op=op, right=b) if type(op) in _OPERATORS:
            left, right = of(a), of(b)
            whole = isinstance(op, ast.Pow) and isinstance(right, float) and right.is_integer()
            return _OPERATORS[type(op)](left, int(right) if whole else right)
        case ast.Compare(left=a, ops=ops, comparators=rest) if {*map(type, ops)} <= {*_OPERATORS}:
            sides = itertools.pairwise(of(side) for side in (a, *rest))
            tests = (_OPERATORS[type(op)](*pair) for op, pair in zip(ops, sides, strict=True))
            return functools.reduce(operator.mul, map(number, tests))
        case ast.Call(func=ast.Name(id=name), args=args, keywords=[]) if name in functions:
            return functions[name](*(number(of(a)) for a in args))
    hint = "; write a power as **" if "^" in ast.unparse(node) else ""
    raise ValueError(
        f"{ast.unparse(node)!r} is not {', '.join(list(names)[:8])}, a number, arithmetic or "
        f"one of {', '.join(functions)}{hint}"
    )
