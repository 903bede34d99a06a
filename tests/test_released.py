"""What was released keeps working: names, arguments, flags, results and saved files."""

import json
import runpy
from pathlib import Path

import equinox as eqx
import interface
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import ipsjax as ips

SAVED = Path(__file__).parent / "saved"
RELEASES = [json.loads(path.read_text("utf-8")) for path in sorted(SAVED.glob("interface-*.json"))]
PROGRAMS = sorted(Path(__file__).parent.glob("programs/*/*.py"))
R = np.array([0.5, 1.0, 1.5])


@pytest.mark.parametrize("released", RELEASES)
def test_every_call_still_binds_as_it_did(released):
    calls = interface.describe()["calls"]
    for name, then in released["calls"].items():
        now = calls[name]
        by_position = [p for p in then if p[1] != "KEYWORD_ONLY"]
        assert now[: len(by_position)] == by_position, name
        assert [p for p in then if p not in now] == [], name
        added = [p for p in now if p not in then and not p[1].startswith("VAR_")]
        assert "required" not in [default for _, _, default in added], name


@pytest.mark.parametrize("released", RELEASES)
def test_every_attribute_and_flag_is_still_there(released):
    now = interface.describe()
    for name, attributes in released["attributes"].items():
        assert set(attributes) <= set(now["attributes"][name]), name
    for command, flags in released["flags"].items():
        assert flags.items() <= now["flags"][command].items(), command


def flock():
    """Two types, with φ = 2 − r, χ = 1/2, γ = −s and a drift of (0, −1)."""
    types, rng = [0, 1, 0, 1, 1], np.random.default_rng(0)
    xs, vs = rng.uniform(0, 2, (2, 6, 8, 5, 2))
    accs = reference.velocities([[lambda r: 2 - r] * 2] * 2, types, xs)
    accs += reference.velocities([[lambda r: 0 * r + 0.5] * 2] * 2, types, xs, vectors=vs)
    accs += -np.linalg.norm(vs, axis=-1, keepdims=True) * vs + [0, -1]
    names = ["dog", "sheep"]
    return ips.Trajectories(np.arange(8), xs, vs=vs, accs=accs, types=types, type_names=names)


LINE = ips.BSpline(1, 1, 4.0)
EVERYTHING = {"order": 2, "alignment": True, "propulsion": LINE, "drift": True}


def test_the_columns_of_the_normal_equations_keep_their_order():
    equations = ips.normal_equations(flock(), LINE, **EVERYTHING)
    found = np.linalg.solve(equations.matrix(1), equations.vector(1))
    assert_allclose(found, [2, -2, 2, -2, 0.5, 0.5, 0.5, 0.5, 0, -4, 0, -1], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("saved", [False, True])
def test_a_fit_with_every_released_term_is_where_programs_look_for_it(saved):
    if saved:
        fit = ips.load(SAVED / "flock-1.ipsjax")
    else:
        fit = ips.fit(flock(), basis=LINE, validate=True, **EVERYTHING)
    system = fit.system
    assert_allclose(system.kernels[0][1](R), 2 - R, atol=1e-8)
    assert_allclose(system.alignment[1][0](R), 0.5, atol=1e-8)
    assert_allclose(system.drift, [[0, -1]] * 2, atol=1e-8)
    assert_allclose(fit.estimate("dog", kind="propulsion").band(R), [-R, -R], atol=1e-6)
    assert [e.label(fit.type_names) for e in fit.estimates[:5]] == [
        "effect of dog on dog",
        "effect of sheep on dog",
        "alignment effect of dog on dog",
        "alignment effect of sheep on dog",
        "propulsion of dog",
    ]
    labels = [(ax.get_xlabel(), ax.get_ylabel().split()[0]) for ax in ips.plot_kernels(fit).axes]
    assert labels[:5:2] == [
        ("distance r", "force"),
        ("distance r", "alignment"),
        ("speed s", "thrust"),
    ]
    data = flock()
    state = data.xs[0, 0], data.vs[0, 0]
    assert_allclose(system(0.0, state)[1], data.accs[0, 0], atol=1e-8)
    lifted = eqx.tree_at(lambda s: s.drift, system, np.zeros((2, 2)))
    assert_allclose(lifted(0.0, state)[1] - data.accs[0, 0], [[0, 1]] * 5, atol=1e-8)


def test_knots_as_leaves_gives_the_pytree_of_the_release(tmp_path):
    def system(end):
        spline = ips.BasisKernel(ips.BSpline(1, 2, end), [0.0, 1, 3])
        kernels = [[spline, ips.Tabulated([0.0, 1], 0, end)], [None, None]]
        return ips.knots_as_leaves(ips.System(kernels, [0, 1]))

    # As `eqx.tree_serialise_leaves` wrote `system(2.0)`.
    with open(tmp_path / "a.eqx", "wb") as file:
        for leaf in (0.0, [0.0, 1, 2], [0.0, 1, 3], [0.0, 1], 0.0, 2.0):
            np.save(file, np.array(leaf))
    spline, table = eqx.tree_deserialise_leaves(tmp_path / "a.eqx", system(1.0)).kernels[0]
    assert (spline(0.75), table(0.75)) == (0.75, 0.375)
    assert eqx.tree_at(lambda k: k.basis.knots, spline, np.array([0, 0.5, 1]))(0.75) == 2


def test_loading_leaves_says_that_the_knots_are_the_templates(tmp_path):
    saved, template = (ips.BasisKernel(ips.BSpline(1, 1, end), [0.0, end]) for end in (1.0, 2.0))
    eqx.tree_serialise_leaves(tmp_path / "a.eqx", saved)
    with pytest.warns(UserWarning, match="keeps the template's knots") as caught:
        loaded = eqx.tree_deserialise_leaves(tmp_path / "a.eqx", template)
    assert {warning.filename for warning in caught} == {__file__}
    assert loaded.coefficients.tolist() == [0, 1]


@pytest.mark.parametrize("path", PROGRAMS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_program_written_for_a_release(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path))
