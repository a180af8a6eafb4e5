"""The manual's Python blocks run, each page as one script."""

import re

import numpy as np
import pytest

from .conftest import ROOT

# The pollock page downloads its data. Its calls are those of tests/pollock/test_fits.py.
PAGES = sorted(
    page.name for page in (ROOT / "docs").glob("*.md") if "```python" in page.read_text() and page.name != "pollock.md"
)


def run_page(path):
    namespace = {"__name__": "manual"}
    for block in re.findall(r"^```python\n(.*?)^```", path.read_text(), re.DOTALL | re.MULTILINE):
        exec(compile(block, path.name, "exec"), namespace)
    return namespace


@pytest.mark.parametrize("page", [page for page in PAGES if page not in ("plug-in.md", "age-structured.md")])
def test_page_runs_and_prints(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(ROOT / "docs" / page)  # a fit that does not converge warns, and warnings fail the tests
    assert capsys.readouterr().out


def test_readme_example_runs():
    assert run_page(ROOT / "README.md")["fit"].converged


def test_plug_in_example_finds_the_effect(capsys):
    page = run_page(ROOT / "docs" / "plug-in.md")
    effect = page["fit"].paths.set_index("name").loc["effect"]
    assert abs(effect["estimate"] - 0.15) < 2 * effect["std_error"] < 0.1
    assert page["fits"]["warmth"].aic < page["fits"]["noise"].aic - 10
    by_hand, coupled = map(float, capsys.readouterr().out.splitlines()[-1].split())
    np.testing.assert_allclose(by_hand, coupled, atol=1e-6, rtol=0)


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
