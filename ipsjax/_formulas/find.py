"""`find_formulas`, and what it returns."""

import dataclasses
from collections.abc import Iterator
from typing import overload

import equinox as eqx
import numpy as np

from .._learning.auto.assessment import VAGUE
from .._learning.estimates import KernelEstimate, key_of, wording_of
from .._learning.layout import Key, function_in, with_function
from .._learning.result import Fit, coverage_of, extent, percent, warning_lines
from .._model.bases.base import AbstractBasis
from .._model.bases.functions import FunctionBasis
from .._model.systems import AbstractSystem, Law, as_system
from .._runtime import checks
from .evidence import evidence_of
from .judging import Judged
from .kernel import FittedFormula
from .search import Outcome, search
from .shapes import name_of, symbols_of, text_of

_MISSING_FORCE = (
    "The fit's residuals show that a force is missing, so the kernel itself may be wrong. The "
    "errors were widened, and may still be too small."
)
_AT_A_TIME_SCALE = (
    "This law holds at a time scale. Its kernel is the mean response over that time, and a "
    "formula for it need not be the force at each instant."
)


@dataclasses.dataclass(frozen=True, repr=False)
class Formulas:
    """The formulas for one learned function, simplest first. `print` shows them.

    It is a sequence of `FittedFormula`, and is empty, and so false, if there is no simple formula.

    Attributes:
        label: Which function it is, in words.
        observed: The range of r in the data. Beyond it, nothing speaks for a formula.
        verdict: How many formulas fit, or why none does, in words.
        warnings: Reasons for doubt, with those of the fit.
    """

    label: str
    observed: tuple[float, float]
    verdict: str
    warnings: tuple[str, ...]
    _formulas: tuple[FittedFormula, ...]
    _key: Key
    _heading: str

    def __len__(self) -> int:
        return len(self._formulas)

    def __iter__(self) -> Iterator[FittedFormula]:
        return iter(self._formulas)

    def __getitem__(self, index: int) -> FittedFormula:
        if not -len(self) <= index < len(self):
            raise IndexError(f"The {self.label} has no formula {index}. {self.verdict}")
        return self._formulas[index]

    @overload
    def put_into(self, law: Fit, *, index: int = 0) -> Fit: ...
    @overload
    def put_into(self, law: AbstractSystem, *, index: int = 0) -> AbstractSystem: ...
    def put_into(self, law: Law, *, index: int = 0) -> Fit | AbstractSystem:
        """`law` with one of these formulas in place of the learned function, and of its tied twin.

        A fit stays a fit, and so keeps its type names, units and warnings. The function is no
        longer among its `estimates`. Anything else gives a system.
        """
        system, key = as_system("law", law), self._key
        changed = with_function(system, key, self[index])
        twin = key._replace(k=key.l, l=key.k)
        is_tied = eqx.tree_equal(function_in(system, key), function_in(system, twin))
        changed = with_function(changed, twin, self[index]) if is_tied else changed
        if not isinstance(law, Fit):
            return changed
        replaced = {key, twin} if is_tied else {key}
        kept = tuple(e for e in law.estimates if key_of(e) not in replaced)
        choices = law.choices | {self.label: f"the formula {self[index].text()}"}
        # A response would go on forecasting with the learned function.
        return dataclasses.replace(
            law, system=changed, estimates=kept, choices=choices, findings=None, _response=None
        )

    def _lines(self, latex: bool = False) -> list[str]:
        lines = [self._heading, f"  {self.verdict}"]
        for formula in self:
            lines += [f"  {formula.name}: {formula.expression}"]
            lines += [f"    {text}" for text in formula._parameter_texts()]
            lines += [f"    misfit {formula.misfit:.2g}, where {formula.allowed:.2g} is allowed"]
            lines += [f"    {formula.latex()}"] if latex else []
        return lines

    def __str__(self) -> str:
        return "\n".join(self._lines() + warning_lines(self.warnings))

    def __repr__(self) -> str:
        return str(self)


def find_formulas(
    fit: Fit,
    k: int | str = 0,
    l: int | str | None = None,
    *,
    kind: str = "distance",
    part: int = 0,
    most: int = 4,
) -> Formulas:
    """The simplest formulas that lie within the band of a learned function.

    It tries the named families, and sums of up to three powers, exponentials and Gaussians.
    Each is fitted and judged by the motion that it would predict, through the normal equations
    that the fit keeps. So it needs no data, and works on a fit that was loaded.

    ```py
    found = ips.find_formulas(fit)
    if found:
        print(found[0].latex())
        law = found.put_into(fit)  # for `simulate`, `refine` or an export
    ```

    Args:
        fit: What `fit` or `discover` returned.
        k: The type acted on; with `l`, `kind` and `part`, as in `Fit.estimate`.
        most: The most formulas to give.

    Returns:
        The formulas; or none, with the reason.

    Raises:
        ValueError: If the function has no band, was learned in a `FunctionBasis`, or is not a
            function of one variable that is never negative.
    """
    checks.instance("fit", fit, Fit, "a Fit")
    estimate = fit.estimate(k, l, kind=kind, part=part)
    if refusal := unsuited(fit, estimate):
        raise ValueError(refusal)
    return formulas_of(fit, estimate, checks.whole_number("most", most))


def unsuited(fit: Fit, estimate: KernelEstimate) -> str | None:
    """Why the search does not apply to it."""
    reason = _obstacle(fit, estimate)
    return reason and f"No formula can be sought for the {estimate.label(fit.type_names)}: {reason}"


def _obstacle(fit: Fit, estimate: KernelEstimate) -> str | None:
    basis = estimate.kernel.basis
    if not isinstance(basis, AbstractBasis):
        return "it has several variables."
    if isinstance(basis, FunctionBasis):
        return "it is a sum of the functions that you gave. Fit with no `basis`."
    if estimate.observed[0] < 0:
        return "its argument takes negative values."
    if estimate.covariance is None or coverage_of(fit, estimate) is None:
        return (
            "it has no band to judge by. Fit with `validate=True`, on data that can be split "
            "into two groups or more."
        )
    return None


def formulas_of(fit: Fit, estimate: KernelEstimate, most: int) -> Formulas:
    wording, coverage = wording_of(estimate), coverage_of(fit, estimate)
    label, (low, high) = estimate.label(fit.type_names), estimate.observed
    central = wording.force is not None and wording.effect is not None
    offered: list[Judged] = []
    if np.isnan(low) or coverage is None:
        verdict = "No simple formula: it was never seen."
    elif not high > low:
        verdict = "No simple formula: it was seen at one value only."
    elif not estimate.uncertainty <= VAGUE:
        verdict = "No simple formula: the kernel cannot be told from zero, or is not identified."
    else:
        bias = estimate.uncertainty if fit.failed_checks else 0.0
        outcome = search(evidence_of(estimate, coverage.spread(), bias), central)
        offered, verdict = outcome.offered, _verdict(outcome, central)
    variable = wording.variables[0][0].removesuffix(" r")
    seen = "" if np.isnan(low) else f", where r is the {variable}, seen {extent(estimate)}"
    doubts = [_MISSING_FORCE] * bool(fit.failed_checks)
    doubts += [_AT_A_TIME_SCALE] * (fit._response is not None)
    return Formulas(
        label,
        (low, high),
        verdict,
        (*doubts, *fit.warnings),
        tuple(_as_kernel(one, central) for one in offered[:most]),
        key_of(estimate),
        f"The {label}{seen}",
    )


def _verdict(outcome: Outcome, central: bool) -> str:
    offered, vague, nearest, mimics = outcome
    count = len(offered) + len(vague)
    if offered and count == 1:
        return "One simple formula fits. Its errors hold if the law has that form."
    if offered:
        return (
            f"{count} simple formulas fit, and the data do not decide between them. Each one's "
            "errors hold if the law has that form."
        ) + f" Left out: {len(vague)} whose parameters the data leave open." * bool(vague)
    if vague:
        return (
            "No simple formula: those that fit have parameters that the data leave open. More "
            "data, or a wider range of r, may settle it."
        )
    if nearest is None:
        return "No simple formula: the basis has too few functions to tell one from another."
    name, misfit = name_of(nearest.candidate.form, central), nearest.candidate.misfit
    if misfit > nearest.allowed:
        fault = f"misses by {percent(misfit)}, where the band allows {percent(nearest.allowed)}."
    elif nearest.fits:
        fault = "is in the band, but a longer sum fits clearly better."
    else:
        fault = "strays from the learned curve. If you chose the basis, try a finer one."
    others = " Long sums fit, but only as they would fit any smooth curve." * mimics
    return f"No simple formula: the nearest short one ({name}) {fault}{others}"


def _as_kernel(one: Judged, central: bool) -> FittedFormula:
    form, values = one.candidate[:2]
    found: dict[str, tuple[float, float]] = {}
    signed: dict[str, np.ndarray] = {}
    scales: dict[str, np.ndarray] = {}
    for shape, symbols, own, errors in zip(form, symbols_of(form), values, one.errors, strict=True):
        positive = {*shape.lengths, *shape.ordered, *[shape.amplitude] * (not shape.signed)}
        for name, symbol in symbols.items():
            found[symbol] = own[name], errors[name]
            if name not in dict(shape.held):
                (scales if name in positive else signed)[symbol] = np.asarray(own[name], float)
    return FittedFormula(
        name_of(form, central),
        text_of(form),
        tuple(found),
        signed,
        scales,
        np.array(list(found.values())).T,  # type: ignore[arg-type]
        np.array([one.candidate.misfit, one.allowed]),  # type: ignore[arg-type]
    )
