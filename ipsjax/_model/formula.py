"""Kernels written as text: for configs, and for saving a user's own functions."""

import ast
import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jaxtyping import Array, Float

from .kernels import AbstractKernel, Kernel, elementwise

_PLAIN = (
    "abs sign floor ceil exp expm1 log log1p sqrt cbrt sin cos tan asin acos atan sinh cosh tanh"
).split()
_FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(jnp, name) for name in _PLAIN} | {
    "erf": jax.scipy.special.erf,
    "min": jnp.minimum,
    "max": jnp.maximum,
    "where": jnp.where,
}
_CONSTANTS = {"pi": np.pi, "inf": np.inf, "nan": np.nan}
_OPERATORS: dict[type, Callable[..., Any]] = {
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


class Formula(AbstractKernel):
    """A kernel given as text, such as `"1 - r**-2"` or `"where(r < 1, exp(-r), 0)"`.

    It may use `r`, `pi`, numbers, `+ - * / **`, comparisons (which give 1 or 0), `where`,
    `min`, `max`, `erf`, the elementary functions, and names set before a semicolon:
    `"u = 1 / r; u**6 - u**12"`. The text is interpreted, never executed.
    """

    text: str = eqx.field(static=True)

    def __check_init__(self) -> None:
        try:
            jax.eval_shape(self.evaluate, jnp.ones(2))
        except (SyntaxError, TypeError, ValueError, ArithmeticError, RecursionError) as error:
            reason = error.msg if isinstance(error, SyntaxError) else str(error)
            raise ValueError(f"Cannot read the formula {self.text!r:.80}: {reason}.") from None

    def evaluate(self, r: Float[Array, " *n"]) -> Float[Array, " *n"]:
        names: dict[str, Any] = {"r": r, **_CONSTANTS}
        *steps, last = ast.parse(self.text.strip()).body or [ast.Pass()]
        for step in steps:
            if not (isinstance(step, ast.Assign) and isinstance(step.targets[0], ast.Name)):
                raise ValueError("only assignments may come before a semicolon")
            names[step.targets[0].id] = _value(step.value, names)
        if not isinstance(last, ast.Expr):
            raise ValueError("it must end with an expression in r")
        return jnp.broadcast_to(jnp.asarray(_value(last.value, names), r.dtype), r.shape)


def _value(node: ast.AST, names: dict[str, Any]) -> Any:
    def number(value: Any) -> Any:
        return jnp.asarray(value).astype(names["r"].dtype)

    match node:
        case ast.Constant(value=int() | float() as value):
            return float(value)
        case ast.Name(id=name) if name in names:
            return names[name]
        case ast.UnaryOp(op=op, operand=a) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(a, names))
        case ast.BinOp(left=a, op=op, right=b) if type(op) in _OPERATORS:
            left, right = _value(a, names), _value(b, names)
            whole = isinstance(op, ast.Pow) and isinstance(right, float) and right.is_integer()
            return _OPERATORS[type(op)](left, int(right) if whole else right)
        case ast.Compare(left=a, ops=ops, comparators=rest) if {*map(type, ops)} <= {*_OPERATORS}:
            sides = itertools.pairwise(_value(side, names) for side in (a, *rest))
            tests = (_OPERATORS[type(op)](*pair) for op, pair in zip(ops, sides, strict=True))
            return functools.reduce(operator.mul, map(number, tests))
        case ast.Call(func=ast.Name(id=name), args=args, keywords=[]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](*(number(_value(a, names)) for a in args))
    hint = "; write a power as **" if "^" in ast.unparse(node) else ""
    raise ValueError(
        f"{ast.unparse(node)!r} is not r, a number, arithmetic or one of "
        f"{', '.join(_FUNCTIONS)}{hint}"
    )


_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**", "and": "*"}
_INFIX |= {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_SPELLINGS = {name: f"{name}({{0}})" for name in [*_PLAIN, "erf"]}
_SPELLINGS |= {name: f"{{0}} {sign} {{1}}" for name, sign in _INFIX.items()}
_SPELLINGS |= dict.fromkeys(("copy", "reshape", "squeeze", "broadcast_in_dim"), "{0}")
_SPELLINGS |= {
    "convert_element_type": "{0}",
    "stop_gradient": "{0}",
    "neg": "-{0}",
    "not": "1 - {0}",
    "or": "max({0}, {1})",
    "min": "min({0}, {1})",
    "max": "max({0}, {1})",
    "square": "{0} ** 2",
    "rsqrt": "1 / sqrt({0})",
    "integer_pow": "{0} ** ({y})",
    "logistic": "(1 + tanh({0} / 2)) / 2",
    "select_n": "where({0}, {2}, {1})",
}


def as_formula(kernel: Kernel) -> Formula:
    """The arithmetic that `kernel` does, read off its trace. Raises `ValueError` if it
    uses more than elementary functions of single numbers."""
    steps: list[str] = []
    counter = itertools.count()

    def walk(jaxpr: Any, constants: Any, inputs: list[str]) -> Iterator[str]:
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        names |= {v: _literal(c) for v, c in zip(jaxpr.constvars, constants, strict=True)}

        def name(v: Any) -> str:
            return _literal(v.val) if isinstance(v, jax.extend.core.Literal) else names[v]

        for equation in jaxpr.eqns:
            operands, primitive = list(map(name, equation.invars)), equation.primitive.name
            inner = equation.params.get("jaxpr") or equation.params.get("call_jaxpr")
            if primitive in ("jit", "pjit", "custom_jvp_call"):
                results = walk(inner.jaxpr, inner.consts, operands)
                names |= dict(zip(equation.outvars, results, strict=True))
                continue
            out = equation.outvars[0].aval
            rounds = primitive == "convert_element_type" and out.dtype.kind != "f"
            rounds = rounds and equation.invars[0].aval.dtype.kind == "f"
            if primitive not in _SPELLINGS or out.size != 1 or len(operands) > 3 or rounds:
                raise ValueError(f"it uses `{primitive}`")
            names[equation.outvars[0]] = result = f"v{next(counter)}"
            steps.append(
                f"{result} = " + _SPELLINGS[primitive].format(*operands, **equation.params)
            )
        return map(name, jaxpr.outvars)

    with jax.enable_x64(True):
        traced = jax.make_jaxpr(lambda r: elementwise(kernel, r))(np.ones(1))
    (result,) = walk(traced.jaxpr, traced.consts, ["r"])
    return Formula("; ".join([*steps, result]))


def _literal(value: Any) -> str:
    if np.size(value) != 1:
        raise ValueError("it holds an array")
    return f"({float(np.asarray(value).reshape(()))!r})"
