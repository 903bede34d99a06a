import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from commands import run
from numpy.testing import assert_allclose

import ipsjax as ips
from ipsjax._study.config import read_config
from ipsjax._study.folder import Shard
from ipsjax._study.paper import run_study
from ipsjax._study.problem import build_problem

CONFIGS = Path(__file__).parents[1] / "configs"


@pytest.mark.parametrize("name", ["opinion", "predator_swarm", "lennard_jones"])
def test_configs_describe_the_presets(name):
    problems = (
        build_problem(read_config(CONFIGS / f"{name}.toml").system),
        getattr(ips.presets, name)(),
    )
    r = np.linspace(0, 3, 200)
    assert_allclose(
        *([k(r) for row in p.system.kernels for k in row if k] for p in problems), atol=1e-9
    )
    assert_allclose(*([*p.ts, p.horizon] for p in problems))
    assert_allclose(
        *(np.mean(p.sample(jax.random.key(0), 4000) ** 2, (0, 2)) for p in problems), rtol=0.1
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("trials", "trails", "unknown key `trails`; the nearest valid one is 'trials'"),
        ("count = 10", "cuont = 10", "`system.types.0.cuont`; the nearest valid one is 'count'"),
        ("degree = 0", "degree = -1", "bad value for `estimator.degree`"),
        ('on = "agent"', 'on = "agnet"', "nearest valid one is 'agent'"),
        ("sqrt(", "sqr(", "`system.kernels.0.formula`"),
        ("[system]", "[system", "not valid TOML"),
    ],
)
def test_a_bad_config_is_refused_by_name(tmp_path, old, new, message):
    (tmp_path / "a.toml").write_text(
        (CONFIGS / "opinion.toml").read_text("utf-8").replace(old, new), "utf-8"
    )
    with pytest.raises(ValueError, match=message):
        read_config(tmp_path / "a.toml")


def test_a_code_page_may_not_garble_a_name(tmp_path):
    text, path = (CONFIGS / "opinion.toml").read_text("utf-8"), tmp_path / "a.toml"
    path.write_text("# мнение\n" + text, "cp1251", "replace")
    assert read_config(path) == read_config(CONFIGS / "opinion.toml")
    path.write_text(text.replace('"agent"', '"агент"'), "cp1251", "replace")
    with pytest.raises(ValueError, match="Save it as UTF-8"):
        read_config(path)


def test_a_study_folder_of_version_1_is_drawn_again(tmp_path):
    shutil.unpack_archive(Path(__file__).parent / "saved/study-1.zip", tmp_path)
    before = json.loads((tmp_path / "study/summary.json").read_text())
    after = run_study(read_config(tmp_path / "study.toml"), tmp_path / "study")
    assert after["computed"] == 0
    for name, found in before["kernel_error"].items():
        assert_allclose([*after["kernel_error"][name]["mean"].values()], [*found["mean"].values()])
    # The last cell is another shard's to compute.
    (tmp_path / "study/cells/coercivity.npz").unlink()
    waiting = run_study(read_config(tmp_path / "study.toml"), tmp_path / "study", Shard(1, 100))
    assert (waiting["computed"], waiting["waiting"]) == (0, 1)


@pytest.mark.slow
def test_a_quick_study_resumes_and_keeps_to_its_folder(tmp_path):
    config, tmp_path = tmp_path / "own.toml", tmp_path / "out"
    config.write_text((CONFIGS / "opinion.toml").read_text("utf-8") + "[refine]\n", "utf-8")
    command = ("run", config, "-o", tmp_path, "--quick", "--json")
    first = json.loads(run(*command))
    assert first["computed"] == first["cells"]
    tables = {path.name: path.read_bytes() for path in tmp_path.glob("*.csv")}
    assert all(
        (tmp_path / name).with_suffix(".png").exists()
        for name in tables
        if name != "refinement.csv"
    )
    errors = pd.read_csv(tmp_path / "kernel_error.csv")["error"]
    assert errors.between(0.02, 0.6).all()
    assert "jax" in json.loads((tmp_path / "run.json").read_text())["versions"]

    # One cell is missing, one was never finished, and the record leaves a key to its default.
    (tmp_path / "cells/learn-8-1.npz").unlink()
    record = json.loads((tmp_path / "run.json").read_text())
    del record["config"]["seed"]
    (tmp_path / "run.json").write_text(json.dumps(record))
    (tmp_path / "cells/noise-4-0.npz").write_bytes(b"PK")
    assert json.loads(run(*command))["computed"] == 2
    assert {path.name: path.read_bytes() for path in tmp_path.glob("*.csv")} == tables
    assert "another config" in run(
        "run", CONFIGS / "lennard_jones.toml", "-o", tmp_path, "--quick", fails=True
    )
