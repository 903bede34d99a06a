"""The manual's examples run, and the manual keeps up with the code."""

import ast
import inspect
import re
import runpy
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest
import typer
from tutorials import TUTORIALS, run_examples, run_tutorial

import ipsjax as ips
from ipsjax._cli.main import app

ROOT = Path(__file__).parents[1]
README, PAGES = ROOT / "README.md", sorted((ROOT / "docs").glob("*.md"))
EXPORTS = {name: getattr(ips, name) for name in ips.__all__}
SOURCES = [ast.parse(path.read_text("utf-8")) for path in sorted((ROOT / "ipsjax").rglob("*.py"))]


def having_examples(texts):
    return [name for name, text in texts.items() if "```python" in text]


@pytest.fixture(scope="module")
def readme(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("readme"))
        return run_examples(README.read_text("utf-8"), str(README), {})


@pytest.mark.slow
@pytest.mark.parametrize("name", having_examples({p.name: p.read_text("utf-8") for p in PAGES}))
def test_a_page_runs_after_the_readme(name, readme, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / name
    run_examples(page.read_text("utf-8"), str(page), dict(readme))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ipsjax.FitWarning")
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial_runs_alone_and_draws_its_pictures(page, tmp_path):
    pictures = run_tutorial(page, tmp_path)
    assert any(pictures.values())
    assert all(picture.exists() for picture in pictures)


@pytest.mark.parametrize("name", having_examples({n: e.__doc__ or "" for n, e in EXPORTS.items()}))
def test_a_docstrings_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.cleandoc(EXPORTS[name].__doc__)
    run_examples(text, name, {"ips": ips, "jax": jax, "jnp": jax.numpy, "np": np})


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_examples(script):
    assert runpy.run_path(str(script))["error"] < 0.05


def test_the_commands_shown_have_those_flags():
    commands = typer.main.get_command(app).commands
    text = "".join(page.read_text("utf-8") for page in (README, *PAGES, *TUTORIALS))
    lines = re.findall(r"^ipsjax (\w+)(.*)", "".join(re.findall(r"```sh\n[^`]*", text)), re.M)
    assert len(lines) > 5
    for command, rest in lines:
        known = {o for p in commands[command].params for o in (*p.opts, *p.secondary_opts)}
        assert {w for w in shlex.split(rest, comments=True) if w.startswith("--")} <= known, rest


def test_the_reference_has_every_export_once():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs/reference").glob("*.md"))
    assert sorted(re.findall(r"^::: ipsjax\.(\w+)$", text, re.MULTILINE)) == sorted(EXPORTS)
    # A dataclass with no docstring is given its signature for one.
    assert not [n for n, e in EXPORTS.items() if not e.__doc__ or e.__doc__.startswith(f"{n}(")]


def test_no_public_signature_takes_any():
    members = [
        member
        for export in (*EXPORTS.values(), ips.presets.Problem)
        for name, member in [("", export), *inspect.getmembers(export, inspect.isfunction)]
        if callable(member) and (not name.startswith("_") or name in ("__init__", "__call__"))
    ]
    functions = [member for member in members if inspect.isfunction(inspect.unwrap(member))]
    assert len(functions) > 100
    vague = [f.__qualname__ for f in functions if re.search(r"\bAny\b", str(inspect.signature(f)))]
    assert vague == []


def wording(node):
    """The fixed text in a piece of code."""
    return "…".join(
        part.value
        for part in ast.walk(node)
        if isinstance(part, ast.Constant) and isinstance(part.value, str)
    )


def test_the_pitfalls_quote_real_warnings_and_miss_none_of_the_readers():
    rows = re.findall(r'^\| (".*?") \|', (ROOT / "docs/pitfalls.md").read_text("utf-8"), re.M)
    quoted = [phrase for row in rows for phrase in re.findall(r'"(.*?)"', row)]
    code = "…".join(map(wording, SOURCES))
    assert [phrase for phrase in quoted if phrase not in code] == []
    warned = [
        wording(node)
        for source in SOURCES
        for node in ast.walk(source)
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "options.warn"
    ]
    assert len(warned) > 20
    assert [text for text in warned if text and not any(p in text for p in quoted)] == []
