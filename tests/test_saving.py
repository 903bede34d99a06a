import json
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import ipsjax as ips

SAVED = Path(__file__).parent / "saved"
R = np.array([0.25, 1.0, 2.0])


def again(tmp_path, value):
    ips.save(tmp_path / "a.ipsjax", value)
    return ips.load(tmp_path / "a.ipsjax")


def test_data_come_back_whole(tmp_path):
    data = reference.cloud(2, 3).replace(types=list("ba€bab"), box=[9, np.inf])
    assert eqx.tree_equal(again(tmp_path, data), data)
    assert eqx.tree_equal(ips.read(tmp_path / "a.ipsjax"), data)


@pytest.mark.parametrize(
    "kernel",
    [
        lambda r: (
            jnp.where((r < 1.5) & ~(r < 0.5), -(r**-3), jax.nn.sigmoid(r)) * jnp.sqrt(r)
            + jnp.clip(r, 0, 1.2)
        ),
        ips.presets.opinion().system.kernels[0][0],
        ips.presets.predator_swarm().system.kernels[0][0],
        ips.BasisKernel(ips.FunctionBasis([lambda r: r**-3, lambda r: 1.0]), [2.0, 3.0]),
        ips.NeuralKernel(key=jax.random.key(0)),
        lambda r: jnp.sum(jnp.arange(3.0)[::-1] * jnp.exp(-((r - R) ** 2))),
        eqx.nn.MLP("scalar", "scalar", 3, 2, jnp.tanh, key=jax.random.key(0)),
    ],
)
def test_a_users_own_function_is_saved_without_pickle(tmp_path, kernel):
    loaded = again(tmp_path, ips.System([[kernel]])).kernels[0][0]
    assert_allclose(loaded(R), [kernel(np.array(r)) for r in R], rtol=1e-13)


@pytest.mark.parametrize(
    ("field", "dimensions"),
    [
        (lambda t, x: -jnp.cos(t) * x / jnp.linalg.norm(x) * x[-1], (1, 2, 3)),
        (lambda t, x: jnp.array([-x[1], x[0] + t]), (2,)),
        (lambda t, x: np.arange(9.0).reshape(3, 3) @ x + jnp.cross(x, R) + x @ np.tri(3), (3,)),
        (lambda t, x: jnp.array([0, -9.81]), (2,)),
        (ips.FormulaField("w = cos(t); -w * y, w * x"), (2,)),
    ],
)
def test_a_field_is_saved(tmp_path, field, dimensions):
    loaded = again(tmp_path, ips.System([[None]], field=field))
    for d in dimensions:
        assert_allclose(loaded.field(0.3, 1 + R[:d]), field(0.3, 1 + R[:d]), rtol=1e-14)
    with pytest.raises(ValueError, match="a component for each coordinate"):
        loaded(0.0, np.eye(4))


def test_a_refusal_leaves_the_earlier_file(tmp_path):
    again(tmp_path, reference.SMOOTH)
    with pytest.raises(ValueError, match="Tabulated"):
        again(tmp_path, ips.System([[lambda r: jnp.interp(r, R, R)]]))
    with pytest.raises(ValueError, match="FormulaField"):
        again(tmp_path, ips.System([[None]], field=lambda t, x: jnp.interp(x, R, R)))
    assert [path.name for path in tmp_path.iterdir()] == ["a.ipsjax"]
    assert_allclose(ips.load(tmp_path / "a.ipsjax").kernels[0][0](R), reference.smooth_kernel(R))


def test_newer_and_damaged_files_are_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "new", "w") as archive:
        archive.writestr("ipsjax.json", json.dumps({"version": 99}))
    with pytest.raises(ValueError, match="version 99, newer"):
        ips.load(tmp_path / "new")
    whole = (SAVED / "fit-1.ipsjax").read_bytes()
    for broken in (whole[:-200], whole[:200] + b"\xff" * 9 + whole[209:], b""):
        (tmp_path / "broken").write_bytes(broken)
        with pytest.raises(ValueError, match="damaged"):
            ips.load(tmp_path / "broken")


def test_files_of_version_1_open():
    fit = ips.load(SAVED / "fit-1.ipsjax")
    assert_allclose(fit.system.kernels[0][0](R), 2 - R, atol=1e-9)
    assert_allclose(fit.band("a", "a", R), [2 - R] * 2, atol=1e-6)
    assert "held-out R² 1" in str(fit)
    data = ips.load(SAVED / "data-1.ipsjax")
    assert (data.xs.sum(), data.type_names, data.box) == (66, ("a", "b"), (20, np.inf))
    refinement = ips.load(SAVED / "refinement-1.ipsjax")
    system = refinement.system
    assert (refinement.best_step, system.order, system.cutoff) == (1, 2, 3)
    kernels = [k for table in (system.kernels, system.alignment) for row in table for k in row]
    wanted = [0, 0, 2, 1.5, 7, 4, 3, 0]
    assert_allclose([k(np.array(1.0)) for k in kernels], wanted, atol=1e-12)


def test_files_of_version_2_open():
    data = ips.load(SAVED / "data-2.ipsjax")
    assert (data.attributes["mass"].tolist(), data.units) == ([1, 2, 3], {"length": "m"})
    fit = ips.load(SAVED / "fit-2.ipsjax")
    assert_allclose(fit.band(0, 0, R), [2 - R] * 2, atol=1e-6)
    assert_allclose(fit.estimate(kind="field").band(R), [-R] * 2, atol=1e-6)
    assert (str(fit.repairs), fit.failed_checks) == ("", ())
    law = ips.load(SAVED / "law-2.ipsjax")
    assert (law.diffusion[0], law.nearest, law.weights[1].angle) == (0.25, 1, 0.5)
    # Agent 0 heads for agent 1, of mass 2, which pulls by 2 − r + cos 0. The wall is 4 away.
    x, v = np.array([[1.0, 0], [2, 0], [4, 0]]), np.array([[1.0, 0]] * 3)
    assert_allclose(law(0.0, (x, v))[1][0], [2 * 2 - 4, 0], atol=1e-12)
    assert_allclose(law.with_attributes({"mass": [1, 3, 1]})(0.0, (x, v))[1][0, 0], 3 * 2 - 4)


def test_files_of_version_3_open():
    data = ips.load(SAVED / "data-3.ipsjax")
    assert data.to_dataframe()[["run", "id"]].values.tolist() == [["day", "a"], ["day", "b"]]
    assert dict(data._units) == {"accs": "force", "length": "m"}
    assert dict(ips.load(SAVED / "refinement-3.ipsjax")._units) == {"time": "s"}


def test_a_tables_name_gets_a_table(tmp_path):
    data = reference.cloud(2, 3)
    ips.save(tmp_path / "x.csv", data)
    assert (tmp_path / "x.csv").read_text().startswith("run,time,id,x,y")
    assert_allclose(ips.read(tmp_path / "x.csv").xs, data.xs)
    with pytest.raises((TypeError, ValueError), match="ipsjax"):
        ips.save(tmp_path / "law.csv", reference.SMOOTH)
