"""Formulas for learned kernels, on runs that NumPy made from planted laws."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest
import sympy
from commands import run
from laws import LAWS, OTHERS, runs
from numpy.testing import assert_allclose

import ipsjax as ips
from ipsjax._formulas.kernel import with_error
from ipsjax._formulas.shapes import forms, symbols_of, text_of
from ipsjax._learning.metric import metrics_of

R = np.linspace(0.6, 3, 7)


@pytest.fixture(scope="module")
def morse():
    return ips.fit(runs(LAWS["Morse"][0], 0, noise=1e-3))


@pytest.fixture(scope="module")
def found(morse):
    return ips.find_formulas(morse)


def assert_within_errors(formula, true, largest):
    for name, value in true.items():
        assert abs(formula.parameters[name] - value) <= 3 * formula.errors[name], name
        assert formula.errors[name] < largest * abs(value), name


def test_a_named_family_comes_first_with_errors_that_cover_the_truth(found):
    assert found[0].name == "Morse"
    assert_within_errors(found[0], LAWS["Morse"][2], 2e-3)
    assert found[0].misfit < found[0].allowed < 3e-3


@pytest.mark.parametrize(
    ("law", "expression"), [("Power", "a * r**n"), ("Swarm", "a1 + a2 * r**-2")]
)
def test_an_exponent_is_rounded_only_if_it_is_round(law, expression):
    true, _, parameters = LAWS[law]
    formula = ips.find_formulas(ips.fit(runs(true, 0, noise=1e-3)))[0]
    assert formula.expression == expression
    assert_within_errors(formula, parameters, 2e-3)


@pytest.mark.slow
def test_a_small_term_is_found_beside_a_large_one():
    def true(r):
        return 0.25 - 8 * np.exp(-2 * r**2) + 0.6 * np.exp(-2 * (r - 1.6) ** 2)

    (formula,) = ips.find_formulas(ips.fit(runs(true, 2, noise=1e-4)))
    assert_within_errors(formula, {"a1": 0.25, "a2": -8, "w2": 0.5, "mu": 1.6, "w3": 0.5}, 2e-3)


def test_units_change_nothing(found):
    data = runs(LAWS["Morse"][0], 0, noise=1e-3)
    length, time = 3e-10, 2e-12
    scaled = ips.find_formulas(ips.fit(data.replace(xs=length * data.xs, ts=time * data.ts)))
    assert [f.name for f in scaled] == [f.name for f in found]
    for name, unit in {"D": length**2 / time, "r_m": length, "w": length}.items():
        assert_allclose(scaled[0].parameters[name] / unit, found[0].parameters[name], rtol=1e-4)
        assert_allclose(scaled[0].errors[name] / unit, found[0].errors[name], rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["Logarithm", "Softened power"])
def test_a_law_that_is_nearly_a_formula_gets_none(law):
    nothing = ips.find_formulas(fit := ips.fit(runs(OTHERS[law], 1)))
    assert not nothing
    assert "No simple formula" in str(nothing)
    with pytest.raises(IndexError, match="No simple formula"):
        nothing.put_into(fit)


def test_a_missing_force_widens_the_errors_and_is_said(morse, found):
    vague = dataclasses.replace(morse.estimates[0], uncertainty=0.02)
    doubted = dataclasses.replace(morse, estimates=(vague,), failed_checks=("position",))
    widened = ips.find_formulas(doubted)
    assert "a force is missing" in str(widened)
    assert widened[0].errors["D"] > 10 * found[0].errors["D"]


def test_text_sympy_and_latex_say_the_same(found):
    formula, r = found[0], sympy.Symbol("r")
    assert_allclose(formula(R), LAWS["Morse"][0](R), rtol=1e-3, atol=1e-3)
    assert_allclose(ips.Formula(formula.text())(R), formula(R), rtol=1e-12)
    assert_allclose(sympy.lambdify(r, formula.sympy())(R), formula(R), rtol=1e-10)
    assert {s.name for s in formula.sympy(numbers=False).free_symbols} == {"r", "D", "r_m", "w"}
    assert r"r_{m} = 1.19" in formula.latex()
    assert with_error(2.82534e-7, 1.2e-10) == "(2.8253 ± 0.0012)e-7"


def test_every_form_is_written_as_it_was_fitted():
    start = {"p": 9.0, "q": 4.0}
    for form in forms(True):
        values = [
            {name: start.get(name, 1.3) for name in s.parameters} | dict(s.held) for s in form
        ]
        named = {
            symbols[name]: own[name]
            for symbols, own in zip(symbols_of(form), values, strict=True)
            for name in own
        }
        written = eval(text_of(form), {"r": R, "exp": np.exp, "max": np.maximum} | named)
        assert_allclose(written, sum(s(R, own) for s, own in zip(form, values, strict=True)))


@pytest.mark.slow
def test_a_formula_is_saved_and_refined(morse, found, tmp_path):
    ips.save(tmp_path / "law.ipsjax", found.put_into(morse))
    law = ips.load(tmp_path / "law.ipsjax")
    assert str(law.system.kernels[0][0]) == str(found[0])
    assert len(jax.tree.leaves(law.system)) == 3
    assert found[0].text() in str(law)
    assert law.to_dataframe().empty
    assert "R²" in law._repr_html_()
    assert ips.plot_kernels(law).axes
    clean = runs(LAWS["Morse"][0], 1, count=2, frames=9)
    refined = ips.refine(law, clean, steps=5, window=2).system.kernels[0][0]
    assert abs(refined.parameters["D"] - 1.5) < abs(found[0].parameters["D"] - 1.5) / 10
    assert np.isnan(refined.errors["D"])
    assert "±" not in str(refined)


def test_the_command_works_from_the_file(morse, found, tmp_path):
    ips.save(tmp_path / "fit.ipsjax", morse)
    printed = json.loads(run("formula", tmp_path, "--json", "-o", tmp_path / "law.ipsjax"))
    assert printed["functions"][0]["formulas"][0]["errors"] == pytest.approx(found[0].errors)
    assert ips.load(tmp_path / "law.ipsjax").system.kernels[0][0].name == "Morse"
    assert "No such function" in run("formula", tmp_path, "--sender", "dog", fails=True)
    ips.save(tmp_path / "law.ipsjax", morse.system)
    assert "only that has bands" in run("formula", tmp_path / "law.ipsjax", fails=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*cannot be identified")
def test_a_formula_replaces_its_tied_twin_and_is_exported_under_the_types_numbers(tmp_path):
    data = runs(LAWS["Morse"][0], 0, noise=1e-3)
    types = np.arange(data.xs.shape[2]) % 2
    data = data.replace(types=types, type_names=("2", "5"), units={"length": "Å", "time": "fs"})
    fit = ips.fit(data, normalize=False, tie=True)
    law = ips.find_formulas(fit, "2", "5").put_into(fit)
    assert law.system.kernels[0][1].name == law.system.kernels[1][0].name == "Morse"
    assert [(e.receiver, e.sender) for e in law.estimates] == [(0, 0), (1, 1)]
    path = tmp_path / "pair.table"
    assert "pair_coeff 2 5" in ips.write_lammps_table(path, law, units="real", masses=[4, 4])
    with pytest.raises(ValueError, match="must be 'real'"):
        ips.write_lammps_table(path, law)
    with pytest.raises(ValueError, match="give the mass"):
        ips.write_lammps_table(path, law, units="real")
    assert "mass 2 1.0  # the law's type '1'" in ips.write_lammps_table(path, law.system, r_max=3)


def test_a_fit_that_kept_no_metric_is_judged_by_its_distances(morse):
    bare = dataclasses.replace(morse.estimates[0], _metric=None)
    formula = ips.find_formulas(dataclasses.replace(morse, estimates=(bare,)))[0]
    assert_within_errors(formula, LAWS["Morse"][2], 0.02)
    old = ips.load(Path(__file__).parent / "saved/fit-2.ipsjax")
    assert all(estimate._metric is None for estimate in old.estimates)


def test_what_cannot_be_judged_is_refused(morse):
    def changed(**fields):
        return dataclasses.replace(
            morse, estimates=(dataclasses.replace(morse.estimates[0], **fields),)
        )

    with pytest.raises(ValueError, match="no band"):
        ips.find_formulas(changed(covariance=None))
    with pytest.raises(ValueError, match="functions that you gave"):
        ips.find_formulas(changed(kernel=ips.BasisKernel(ips.FunctionBasis([abs]), [1.0])))
    with pytest.raises(TypeError, match="a Fit"):
        ips.find_formulas(morse.system)
    assert "cannot be told from zero" in ips.find_formulas(changed(uncertainty=0.9)).verdict


def test_the_metric_is_the_misfit_that_other_functions_cannot_make_up_for():
    rng = np.random.default_rng(0)
    features, change = rng.normal(size=(20, 5)), rng.normal(size=2)
    (metric,) = metrics_of(features.T @ features, np.eye(5), np.zeros((5, 5)), [slice(0, 2)])
    left = np.linalg.lstsq(features[:, 2:], features[:, :2] @ change)[1]
    assert_allclose(change @ metric.matrix @ change, left[0])
    assert_allclose(metric.resolution, np.eye(2), atol=1e-12)
