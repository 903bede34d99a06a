"""The examples in the docs run, and their own assertions hold."""

import re
import runpy
from pathlib import Path

import pytest

import ipsjax as ips

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_pages_run_as_one_program(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for page in PAGES:
        for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
            exec(compile(block, str(page), "exec"), names)
    assert isinstance(names["fit"], ips.Fit)


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_examples(script):
    assert runpy.run_path(str(script))["error"] < 0.05


def test_links_lead_somewhere_and_every_export_is_documented():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    text = "".join(page.read_text("utf-8") for page in PAGES)
    assert not [name for name in ips.__all__ if not re.search(rf"\b{name}\b", text)]
