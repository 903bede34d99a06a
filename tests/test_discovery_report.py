"""`ipsjax discover`, its report, and `ipsjax predict` after it."""

import json
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
import strangers
from commands import run
from playwright.sync_api import sync_playwright
from test_commands import NAME

import ipsjax as ips


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("discover")
    data = strangers.group("tank", 1, agents=8, frames=800, pull=0.4, matching=0.8)
    t, i = np.indices(data.xs.shape[1:3]).reshape(2, -1)
    table = pd.DataFrame({"time (s)": data.ts[t], "id": i, "type": np.where(i < 4, NAME, "b")})
    table[["x (m)", "y (m)"]] = data.xs.reshape(-1, 2)
    table.to_csv(folder / "tracks.csv", index=False)
    flags = "--term distance --term alignment --term propulsion --no-others --time-scale 0.2"
    run("discover", folder / "tracks.csv", "-o", folder / "out", *flags.split())
    return folder


@pytest.mark.slow
def test_the_finding_is_in_words_and_in_the_files_units(folder):
    summary = json.loads((folder / "out/summary.json").read_text("utf-8"))
    assert summary["finding"][0] == "These agents interact."
    assert any("aligns with" in line and " m" in line for line in summary["finding"])
    assert " s (" in summary["finding"][-1]
    assert {"--no-others", "--stochastic", "0.2"} <= set(shlex.split(summary["fixing_flags"]))
    assert set(pd.read_csv(folder / "out/kernels.csv")["sender"]) == {"'" + NAME, "b"}


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_report_plays_and_keeps_names_as_text(folder):
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto((folder / "out/report.html").as_uri())
        drawn = "document.getElementById('simulated').toDataURL()"
        first = page.evaluate(drawn)
        page.click("#play")
        page.wait_for_function("document.getElementById('frame').value > 2")
        assert page.evaluate(drawn) != first
        assert "<b>" in page.inner_text(".verdict")
        assert page.locator("b").count() == 0
        assert not errors
        assert all(url.startswith(("file:", "data:")) for url in requests)


def test_predict_gives_what_forecast_does(folder):
    flags = "--from-frame 99 --duration 1 --snapshots 3".split()
    run("predict", folder / "out", folder / "tracks.csv", "-o", folder / "ahead", *flags)
    data = ips.read(folder / "tracks.csv")
    past = data.replace(ts=data.ts[:100], xs=data.xs[:, :100])
    ahead = ips.forecast(ips.load(folder / "out/fit.ipsjax"), past, [9.9, 10.4, 10.9])
    table = pd.read_csv(folder / "ahead/prediction.csv")
    written = table[[name for name in table if name[0] in "xy"]].to_numpy()
    np.testing.assert_allclose(written, ahead.xs.reshape(-1, 2), atol=1e-6)
