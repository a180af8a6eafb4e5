"""The manual's Python blocks run, each page as one script."""

import importlib
import os
import re
import shlex
import sys

import numpy as np
import pytest

import sceam
from sceam.cli import main
from sceam.cli._project import _SCHEMA, read_project

from .conftest import ROOT

MANUAL = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [page.relative_to(ROOT / "docs").as_posix() for page in MANUAL if "```python" in page.read_text("utf-8")]
QUICK_START = ("quick-start.md", "saving.md", "plots.md")  # each goes on from the first
OWN_TESTS = ("plug-in.md", "age-structured.md", "embedding.md", *QUICK_START)
SLOW = ("tutorials/",)


def blocks(path, language):
    return re.findall(rf"^```{language}\n(.*?)^```", path.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def run_page(path, namespace=None):
    namespace = namespace or {"__name__": "manual"}
    for block in blocks(path, "python"):
        exec(compile(block, path.name, "exec"), namespace)
    return namespace


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] * page.startswith(SLOW)) for page in PAGES if page not in OWN_TESTS],
)
def test_page_runs_and_prints(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(ROOT / "docs" / page)  # a fit that does not converge warns, and warnings fail the tests
    assert capsys.readouterr().out


def test_quick_start_reaches_a_report_and_a_saved_fit(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    main(["init"])
    namespace = None
    for page in QUICK_START:
        namespace = run_page(ROOT / "docs" / page, namespace)
    del sys.modules["stock"]
    assert capsys.readouterr().out.endswith("True\n") and "prey_to_growth" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "graph.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_quick_start_commands_reach_a_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for program, *arguments in map(shlex.split, blocks(ROOT / "docs" / "quick-start.md", "sh")[0].splitlines()):
        assert not (os.chdir(*arguments) if program == "cd" else main(arguments))
    assert "<h3>Forecast" in (tmp_path / "example" / "results" / "report.html").read_text()


def test_project_page_has_every_key_and_valid_examples(tmp_path):
    page = ROOT / "docs" / "project.md"
    for block in blocks(page, "toml"):
        (tmp_path / "sceam.toml").write_text(block)
        assert read_project(str(tmp_path))["assessment"]
    tables = [form[0] if isinstance(form, tuple) else form for form in _SCHEMA.values()]
    keys = {*_SCHEMA, *(key for table in tables if isinstance(table, dict) for key in table)} - {str}
    assert not keys - {*re.findall(r"`\[?(\w+)\]?`", page.read_text())}


@pytest.mark.parametrize(
    "name",
    [
        "sceam",
        "sceam.plots",
        "sceam.rules",
        "sceam.distributions",
        "sceam.io",
        "sceam.cli",
        "assessments.goa_pollock",
        "assessments.age_structured",
    ],
)
def test_every_exported_name_is_in_the_api_reference(name):
    section = (ROOT / "docs" / "api.md").read_text().partition(f"\n## `{name}`\n")[2].partition("\n## ")[0]
    assert not {*importlib.import_module(name).__all__} - {*re.findall(r"`(\w+)[`(]", section)}


def test_readme_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_page(ROOT / "README.md")["fit"].converged


def test_plug_in_example_finds_the_effect(capsys):
    page = run_page(ROOT / "docs" / "plug-in.md")
    effect = page["fit"].paths.set_index("name").loc["effect"]
    assert abs(effect["estimate"] - 0.15) < 2 * effect["std_error"] < 0.1
    assert page["fits"]["warmth"].aic < page["fits"]["noise"].aic - 10
    by_hand, coupled = map(float, capsys.readouterr().out.splitlines()[-1].split())
    np.testing.assert_allclose(by_hand, coupled, atol=1e-6, rtol=0)


def test_a_dsem_works_inside_a_strangers_program():
    page = run_page(ROOT / "docs" / "embedding.md")
    dsem, counts = page["dsem"], page["counts"]
    states = dsem.states(dsem.params, dsem.random_effects)["heat"]
    assert page["gradient"]["slope"] == pytest.approx((np.exp(2) - counts) @ states)
    fit = sceam.fit(dsem)
    assert page["best"]["persistence"] == pytest.approx(fit.params["persistence"], abs=1e-5)
    slopes = page["draws"]["slope"]
    assert abs(slopes.mean() - 0.8) < 3 * slopes.std() < 0.3


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    broken = []
    for page in [ROOT / "README.md", *MANUAL]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / (name or page.name)
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name} links to {name}#{anchor}")
    assert not broken


def test_the_index_lists_every_page():
    index = ROOT / "docs" / "README.md"
    listed = {index.parent / name for name in re.findall(r"\]\(([^)#]+)", index.read_text("utf-8"))}
    assert not {*MANUAL} - listed - {index}
