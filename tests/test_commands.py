import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import reference
import scenes
from commands import run, run_apart
from numpy.testing import assert_allclose
from playwright.sync_api import sync_playwright

import ipsjax as ips

NAME = "=<b>$x_{$</b>\x1b[2J"


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("fit"), reference.cloud(8)
    m, t, i = np.indices(data.xs.shape[:3]).reshape(3, -1)
    table = pd.DataFrame(
        {"run": m, "time": data.ts[t], "id": i, "type": np.where(i < 3, NAME, "b")}
    )
    table[["x", "y"]] = data.xs.reshape(-1, 2)
    table.to_csv(folder / "tracks.csv", index=False)
    return folder, run("fit", folder / "tracks.csv", "-o", folder / "out")


def test_fit_writes_the_law_and_keeps_names_as_text(fitted):
    folder, printed = fitted
    assert "id = 'id'" in printed
    assert "\x1b" not in printed
    table = pd.read_csv(folder / "out/kernels.csv")
    assert set(table["sender"]) == {"'" + NAME, "b"}
    # Each type is half of the agents, and has its own 1 / N_l.
    assert_allclose(table["phi"], reference.smooth_kernel(table["r"]) / 2, atol=0.02)
    summary = json.loads((folder / "out/summary.json").read_text("utf-8"))
    assert summary["types"][0]["held_out_r2"] > 0.999
    assert ips.load(folder / "out/fit.ipsjax").type_names == (NAME, "b")


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_report_opens_in_a_browser(fitted):
    with sync_playwright() as playwright:
        page, requests = (
            playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(),
            [],
        )
        page.on("request", lambda request: requests.append(request.url))
        page.goto((fitted[0] / "out/report.html").as_uri())
        assert (
            page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 2
        )
        assert "=<b>$x_{$</b>" in page.inner_text("body")
        assert page.locator("b").count() == 0
        assert "describes these data well" in page.inner_text(".verdict")
        assert [url[:5] for url in requests if not url.startswith("data:")] == ["file:"]


@pytest.mark.slow
def test_an_error_is_one_line_and_leaves_earlier_output(fitted):
    folder = fitted[0]
    before = {path.name: path.read_bytes() for path in (folder / "out").iterdir()}
    early, late = ["--id", "who"], ["--stochastic", "--derivative", "central"]
    for start, flags in ((run_apart, early), (run, late)):
        error = start("fit", folder / "tracks.csv", "-o", folder / "out", *flags, fails=True)
        assert error.startswith("error: ")
        assert error.count("\n") == 1
    assert {path.name: path.read_bytes() for path in (folder / "out").iterdir()} == before


def test_a_stray_point_is_listed_unless_that_is_turned_off(fitted, tmp_path):
    table = pd.read_csv(fitted[0] / "tracks.csv")
    table.loc[(2 * 41 + 20) * 6 + 4, "x"] += 1
    table.to_csv(tmp_path / "a.csv", index=False)
    run("fit", tmp_path / "a.csv", "-o", tmp_path)
    listed = pd.read_csv(tmp_path / "repairs.csv")
    assert listed[["what", "run", "snapshot", "agent"]].values.tolist() == [["stray", 2, 20, 4]]
    assert "1 stray point set aside" in (tmp_path / "report.html").read_text("utf-8")
    printed = run("fit", tmp_path / "a.csv", "-o", tmp_path, "--no-drop-strays", "--json")
    assert json.loads(printed)["repairs"]["strays"] == 0


def test_a_stream_reports_what_each_file_loses(fitted, tmp_path):
    table = pd.read_csv(fitted[0] / "tracks.csv")
    table.loc[len(table) - 1, "id"] = None
    files = tmp_path / "a.csv", tmp_path / "b.csv"
    table[table["run"] < 4].to_csv(files[0], index=False)
    # The second file has an agent more, too briefly seen to matter.
    stray = table[table["run"] == 4][:1].assign(id=99, x=0.0, y=0.0)
    pd.concat([table[table["run"] >= 4], stray]).to_csv(files[1], index=False)
    facts = json.loads(run("fit", *files, "--stream", "-o", tmp_path / "out", "--json"))
    assert facts["types"][0]["held_out_r2"] > 0.999
    (lost,) = facts["left_out"]
    assert lost.startswith("1 ")
    assert lost.endswith("b.csv")


@pytest.mark.slow
def test_a_known_field_is_subtracted_and_kept(tmp_path):
    data = reference.cloud(4, 3)
    x, y = np.moveaxis(data.xs, -1, 0)
    ips.save(tmp_path / "a", data.replace(vs=data.vs + np.stack([-y, x + data.ts[:, None]], -1)))
    terms = "--function", "1 / (1 + r**2)", "--function", "exp(-2 * r)"
    run("fit", tmp_path / "a", "--field", "-y, x + t", *terms, "-o", tmp_path / "out")
    system = ips.load(tmp_path / "out/fit.ipsjax").system
    assert_allclose(system.kernels[0][0].coefficients, [1.5, -2], rtol=1e-9)
    assert_allclose(system.field(2.0, np.array([3.0, 4.0])), [-4, 5])


@pytest.mark.slow
def test_refine_then_predict(fitted):
    folder = fitted[0]
    # Apart, so that the gradient goes through the cache of traces.
    run_apart(
        "refine",
        folder / "out",
        folder / "tracks.csv",
        "-o",
        folder / "better",
        "--steps",
        1,
        "--batch-size",
        32,
    )
    assert len(pd.read_csv(folder / "better/history.csv")) == 2
    printed = run(
        "predict",
        folder / "better",
        folder / "tracks.csv",
        "-o",
        folder / "next",
        "--animate",
        "--from-run",
        1,
        "--json",
    )
    assert json.loads(printed)["trajectory_error"] < 1e-3
    assert set(pd.read_csv(folder / "next/prediction.csv")["run"]) == {1}
    assert ips.read(folder / "next/prediction.csv").xs.shape == (1, 41, 6, 2)
    assert (folder / "next/prediction.gif").read_bytes().startswith(b"GIF")


OWN = """
import ipsjax as ips
import jax.numpy as jnp

class Swirl(ips.AbstractPairTerm):
    def push(self, pair):
        return pair.distance, jnp.array([-pair.offset[1], pair.offset[0]])
"""


@pytest.mark.slow
def test_terms_and_weights_from_the_command_line(tmp_path):
    rng = np.random.default_rng(0)
    mass, ts = rng.uniform(0.5, 2, 6), np.linspace(0, 1, 21)

    def velocity(t, x):
        turned = scenes.pull(lambda r: np.exp(-r), x, mass / 6)[..., ::-1] * [-1, 1]
        return scenes.pull(scenes.kernel, x, mass / 6) + turned + scenes.round_wall(x)

    xs = scenes.runge_kutta(velocity, scenes.CENTRE + rng.uniform(-1, 1, (8, 6, 2)), ts, 4)
    m, t, i = np.indices(xs.shape[:3]).reshape(3, -1)
    table = pd.DataFrame({"run": m, "time": ts[t], "id": i, "kg": mass[i]})
    table[["x", "y"]] = xs.reshape(-1, 2)
    table.to_csv(tracks := tmp_path / "tracks.csv", index=False)
    (tmp_path / "mine.py").write_text(OWN)
    wall = "Wall(Formula('3 * exp(-r / 0.4)'), boundary=Circle([3, -1], 5 / 2))"
    law = "--term", wall, "--term", f"{tmp_path}/mine.py:Swirl", "--weight", "Scaled(sender='kg')"
    run("fit", tracks, *law, "-o", tmp_path / "out")
    swirl = pd.read_csv(tmp_path / "out/kernels.csv").query("kind == 'swirl' and 0.2 < r < 2")
    assert len(swirl) > 50
    assert_allclose(swirl["phi"], np.exp(-swirl["r"]), atol=0.01)
    (tmp_path / "mine.py").unlink()
    printed = run("predict", tmp_path / "out", tracks, "-o", tmp_path / "next", "--json")
    assert json.loads(printed)["trajectory_error"] < 1e-3
    error = run("fit", tracks, "--term", "Wall(boundary=open('x'))", fails=True)
    assert "Cannot read --term" in error


@pytest.mark.slow
def test_simulate(tmp_path):
    run_apart("simulate", "opinion", "--runs", 3, "--rates", "-o", tmp_path / "a.csv")
    data = ips.read(tmp_path / "a.csv")
    assert_allclose(
        data.vs,
        reference.velocities(ips.presets.opinion().system.kernels, [0] * 10, data.xs),
        atol=1e-12,
    )


def test_demo(tmp_path):
    facts = json.loads(run("demo", "-o", tmp_path, "--json"))
    assert max(facts.values()) < 0.01
    assert (tmp_path / "demo.png").stat().st_size > 10_000


def test_help_loads_no_array_library():
    code = "import sys, ipsjax._cli.main; assert not {'jax', 'numpy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert "ipsjax fit tracks.csv" in run("fit", "--help")
