"""A formula that was fitted to a learned function."""

import math
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._model.formula import interpreter, run_formula
from .._model.kernels import AbstractKernel
from .._runtime.precision import AnyArray, is_traced, like
from .._runtime.static import Static
from .shapes import substituted

if TYPE_CHECKING:
    import sympy


class FittedFormula(AbstractKernel):
    """A kernel with a few named parameters, as `find_formulas` gives it.

    `simulate` and `save` take it like any other kernel. `refine` trains its parameters, but for
    the exponents that were rounded.

    Attributes:
        name: Its family, such as `"Morse"`, or its terms, such as `"constant + power law"`.
        expression: φ(r), in the names of its parameters, written as for a `Formula`.
    """

    positive: ClassVar[tuple[str, ...]] = ("_scales",)
    fixed: ClassVar[tuple[str, ...]] = ("_found", "_misfits")
    name: str = eqx.field(static=True)
    expression: str = eqx.field(static=True)
    _names: tuple[str, ...] = eqx.field(static=True)
    _signed: dict[str, Float[AnyArray, ""]]
    _scales: dict[str, Float[AnyArray, ""]]
    _found: Static[Float[np.ndarray, "2 P"]] = eqx.field(converter=Static)
    """Each parameter as it was fitted, and its error."""
    _misfits: Static[Float[np.ndarray, " 2"]] = eqx.field(converter=Static)

    def evaluate(self, r: Float[Array, " *n"]) -> Float[Array, " *n"]:
        values = {name: like(value, r) for name, value in (self._signed | self._scales).items()}
        return run_formula(self.expression, {"r": r} | values)[0]

    @property
    def parameters(self) -> dict[str, Float[AnyArray, ""]]:
        """By name. An exponent that was rounded is here too, and is a number in `expression`."""
        trained, found = self._signed | self._scales, self._found.value
        return {
            name: trained[name] if name in trained else found[0, n]
            for n, name in enumerate(self._names)
        }

    @property
    def errors(self) -> dict[str, float]:
        """The standard error of each parameter, if the law has this form.

        They do not take a rounded exponent for exact. They are NaN once a parameter has been
        changed, as by `refine`.
        """
        return dict(zip(self._names, self._if_unchanged(self._found.value[1]), strict=True))

    @property
    def misfit(self) -> float:
        """Its distance from the learned function, over that function's size."""
        return self._if_unchanged(self._misfits.value)[0]

    @property
    def allowed(self) -> float:
        """The largest `misfit` that the band allows."""
        return self._if_unchanged(self._misfits.value)[1]

    def _if_unchanged(self, numbers: np.ndarray) -> list[float]:
        is_same = np.array_equal(list(self._numbers().values()), self._found.value[0])
        return [float(number) if is_same else math.nan for number in numbers]

    def _numbers(self) -> dict[str, float]:
        return {name: float(value) for name, value in self.parameters.items()}

    def text(self) -> str:
        """With every digit of its parameters written in. `Formula` reads it."""
        return substituted(self.expression, {n: repr(v) for n, v in self._numbers().items()})

    def sympy(self, *, numbers: bool = True) -> "sympy.Expr":
        """As an expression in `sympy.Symbol("r")`; without `numbers`, in its parameters too."""
        import sympy

        def exact(value: float) -> sympy.Expr:
            return sympy.nsimplify(value, rational=True)

        # Not `sympify`, which would run the text of a saved file as code.
        run = interpreter(self.expression, {"exp": sympy.exp, "max": sympy.Max}, sympy.S)
        symbols = {name: sympy.Symbol(name) for name in ("r", *self._names)}
        found = sympy.S(run(symbols)[0])
        found = found.xreplace({number: exact(number) for number in found.atoms(sympy.Float)})
        values = {symbols[name]: sympy.Float(value) for name, value in self._numbers().items()}
        return found.xreplace(values) if numbers else found

    def latex(self) -> str:
        """The formula and its parameters with their errors, for math mode."""
        import sympy

        expression = self.sympy(numbers=False)
        names = {sympy.Symbol(n): n.replace("ell", r"\ell_").rstrip("_") for n in self._names}
        names = {symbol: name for symbol, name in names.items() if name != symbol.name}
        parts = [sympy.latex(expression, symbol_names=names)]
        for name, value in self._numbers().items():
            if (symbol := sympy.Symbol(name)) in expression.free_symbols:
                digits, _, power = with_error(value, self.errors[name]).partition("e")
                times = rf" \times 10^{{{power}}}" if power else ""
                number = digits.replace("±", r"\pm") + times
                parts.append(f"{sympy.latex(symbol, symbol_names=names)} = {number}")
        return r", \quad ".join(parts)

    def _parameter_texts(self) -> list[str]:
        trained, errors = self._signed | self._scales, self.errors
        return [
            f"{name} = {with_error(value, errors[name])}"
            if name in trained
            else f"{name} = {value:g} (rounded{f'; ± {errors[name]:.2g}' * (errors[name] >= 0)})"
            for name, value in self._numbers().items()
        ]

    def __str__(self) -> str:
        return f"{self.name}: {self.expression}, with {', '.join(self._parameter_texts())}"

    def __repr__(self) -> str:
        return f"{self.name}: {self.expression}" if is_traced(self) else str(self)

    def _repr_latex_(self) -> str:
        return f"$\\displaystyle {self.latex()}$"


def with_error(value: float, error: float) -> str:
    """Such as `1.4994 ± 0.0004` or `(2.825 ± 0.012)e-7`: to the digits that the error leaves."""
    power = math.floor(math.log10(abs(value))) if value and math.isfinite(value) else 0
    power *= not -3 <= power < 5
    value, error, suffix = value / 10.0**power, error / 10.0**power, f"e{power}" * (power != 0)
    if not 0 < error < math.inf:
        return f"{value:.8f}".rstrip("0").rstrip(".") + suffix
    places = max(0, 1 - math.floor(math.log10(error)))
    text = f"{value:.{places}f} ± {error:.{places}f}"
    return f"({text}){suffix}" if suffix else text
