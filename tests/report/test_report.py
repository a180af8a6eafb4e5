"""The HTML report, and fits in a notebook."""

import html.parser
import json
import os
import subprocess
import urllib.parse

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sceam
from sceam.report import write_report

from .. import saved_case as case

FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
FLAGS += " --disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
# The report allows no script, so a page around it reads out what the browser made of it.
PROBE = """<iframe src="report.html" width="1000" onload="
const page = this.contentDocument;
document.body.textContent = encodeURIComponent(JSON.stringify({
  text: page.body.innerText,
  scripts: page.scripts.length,
  images: [...page.images].map(image => image.naturalWidth),
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  lost: [...page.links].filter(link => !page.getElementById(link.hash.slice(1))).length,
}))"></iframe>"""


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.texts = [], [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        if data.strip() and self.tags[-1] != "style":
            self.texts.append(data.strip())


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    studies = {
        kind.replace("-", "_"): case.saved(kind) for kind in ("forecast", "retrospective", "hindcast", "self-test")
    }
    write_report(case.saved(), path, title=case.SCRIPT, **studies)
    return path


def test_the_report_is_self_contained_and_has_the_numbers(report):
    page = Page(report.read_text())
    assert all(address.startswith(("#", "data:image/png")) for address in page.addresses)
    assert not {"script", "link"} & {*page.tags} and {*case.ODD_NAMES} <= {*page.texts}
    at = page.texts.index("ssb (kt) in 2020")
    np.testing.assert_allclose(
        np.array(page.texts[at + 1 : at + 3], float), case.saved().derived("ssb").loc[2020], 1e-3
    )
    assert {"Forecast", "Retrospective", "Hindcast", "Self-test", "SYNTHETIC data."} <= {*page.texts}


def test_the_report_loads_in_a_browser(report, tmp_path):
    (probe := report.with_name("probe.html")).write_text(PROBE)
    as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [case.program("chromium"), *FLAGS.split(), *as_root, f"--user-data-dir={tmp_path}", probe.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout
    seen = json.loads(urllib.parse.unquote(Page(shown).texts[0]))
    assert seen["text"].startswith("Converged") and all(name in seen["text"] for name in case.ODD_NAMES)
    assert len(seen["images"]) == 12 and min(seen["images"]) > 500
    assert seen["scripts"] == seen["overflow"] == seen["lost"] == 0


def test_a_comparison_leads_with_the_fit_that_failed(tmp_path):
    write_report({"sound": case.saved(), case.MATHS: case.failed(case.saved())}, tmp_path / "report.html", detail=[])
    title, first, *others = Page((tmp_path / "report.html").read_text()).texts
    assert title.startswith("NOT CONVERGED") and first.startswith(f"NOT CONVERGED: {case.MATHS}")
    assert "The search stopped early." in first and "Comparison" in others


def test_a_fit_that_could_not_start_has_a_report(tmp_path):
    model = sceam.Model(
        lambda p, u: jnp.log(p["a"]) + u @ u, {"a": -1.0}, np.zeros(3), derived=lambda p, u: {"b": u / 0}
    )
    with pytest.warns(sceam.ConvergenceWarning):
        write_report(sceam.fit(model), tmp_path / "report.html")
    assert Page((tmp_path / "report.html").read_text()).texts[1].startswith("NOT CONVERGED")


def test_refusals(tmp_path):
    (mine := tmp_path / "mine.html").write_text("<!DOCTYPE html>mine")
    fits = {"a": case.saved(), "b": case.saved()}
    for options, message in (
        ({}, "left as it is"),
        ({"forecast": case.saved("forecast")}, "which fit the forecast belongs to"),
        ({"forecast": {"a": case.saved("hindcast")}}, "takes the result of sceam.forecast"),
        ({"detail": "c"}, "not among the fits"),
    ):
        with pytest.raises(sceam.InputError, match=message):
            write_report(fits, mine, **options)
    assert mine.read_text().endswith("mine")


def test_a_notebook_shows_the_verdict_and_the_paths():
    page = Page(case.failed(case.saved())._repr_html_())
    assert page.texts[0].startswith("NOT CONVERGED") and "SYNTHETIC" in page.texts[0]
    assert {*case.saved().paths["path"]} <= {*page.texts} and "script" not in page.tags


@pytest.mark.slow
@pytest.mark.parametrize("graph", ["x -> y, 0, z\nx -> x, 1, ar", "", "x -> y, 1, b\ny -> x, 1, c\nx <-> z, 0, d"])
def test_monthly_dsems_are_compared_forecast_and_peeled(tmp_path, graph):
    table = case.inputs()[1].set_axis([*"xyz"], axis=1).set_axis(pd.period_range("2020-01", periods=21, freq="M"))
    fit = sceam.fit(sceam.DSEM(graph, table, family={"y": sceam.Normal(sd=0.1)}))
    studies = {"forecast": sceam.forecast(fit), "retrospective": sceam.retrospective(fit, 2)}
    studies["self_test"] = sceam.self_test(fit, 2, seed=1)
    for name, study in studies.items():
        study.save(tmp_path / name)
    studies = {name: {"a": sceam.load(tmp_path / name)} for name in studies}
    fits = {"a": fit, "b": fit}
    write_report(fits, tmp_path / "report.html", hindcast=sceam.hindcast(fits, 2, horizon=2), **studies)
    page = Page((tmp_path / "report.html").read_text())
    assert page.tags.count("img") >= 8 and "2021-10" in page.texts
    assert sceam.plots.residuals(fit).get_suptitle() == "One-step-ahead residuals"
