"""Every kind of result is saved, loaded without its model, and shown."""

import dataclasses
import functools

import pandas as pd
import pytest

import sceam
from sceam.report._kinds import SHOWN
from sceam.saving._kinds import KINDS

from .. import checking_cases
from .. import saved_case as case
from .test_report import Page


@functools.cache
def results():
    fit = checking_cases.gaussian_fit()
    return {
        "jitter": sceam.jitter(fit, 3, seed=1),
        "profile": sceam.profile(fit, "b"),
        "laplace": sceam.laplace_check(fit, 20, seed=1),
        "claims": sceam.d_separation(fit),
        "selection": sceam.stepwise(fit.model, ["x -> y, 0, b"]),
    }


def reopened(result, folder, model=None):
    result.save(folder / "result.json", overwrite=True)
    return sceam.load(folder / "result.json", model)


def checks_of(path):
    """The rows of the table of checks, by their first cell."""
    table = path.read_text().partition('<table class="marked">')[2].partition("</table>")[0]
    rows = [Page(f"<tr{row}").texts for row in table.split("<tr")[2:]]
    return {row[0]: row[1:] for row in rows}


def test_what_is_loaded_can_be_shown():
    assert KINDS.keys() == SHOWN.keys()


@pytest.mark.parametrize("name", ["jitter", "profile", "laplace", "claims", "selection"])
def test_a_loaded_result_is_the_same(name, tmp_path):
    result = results()[name]
    loaded = reopened(reopened(result, tmp_path), tmp_path)
    assert repr(loaded) == repr(result)
    for field in dataclasses.fields(result):
        was, now = getattr(result, field.name), getattr(loaded, field.name)
        if isinstance(was, pd.DataFrame):
            pd.testing.assert_frame_equal(now, was)
        elif isinstance(was, sceam.Fit):
            pd.testing.assert_frame_equal(now.parameters, was.parameters)
        else:
            assert now == was


def test_a_fit_inside_a_result_rejoins_its_model_and_no_other(tmp_path):
    fit, jitter = checking_cases.gaussian_fit(), results()["jitter"]
    assert reopened(jitter, tmp_path, fit.model).best.params["b"] == fit.params["b"]
    with pytest.raises(sceam.InputError, match="not the model"):
        reopened(jitter, tmp_path, checking_cases.gaussian(checking_cases.series(2)))
    with pytest.raises(sceam.InputError, match="needs no model"):
        reopened(results()["profile"], tmp_path, fit.model)


def test_the_checks_come_first_and_have_the_figures(tmp_path):
    loaded = [reopened(result, tmp_path) for result in results().values()]
    sceam.write_report(checking_cases.gaussian_fit(), path := tmp_path / "report.html", results=loaded)
    checks, texts = checks_of(path), Page(path.read_text()).texts
    assert [*checks] == ["Convergence", "Jitter", "Profile of b", "Laplace approximation", "d-separation"]
    assert checks["Jitter"][:2] == ["3 of 3 runs returned", "Passed"]
    assert f"{results()['profile'].interval[1]:.4g}" in checks["Profile of b"][0]
    assert f"p = {results()['claims'].p_value:.2g}" in checks["d-separation"][0]
    assert texts[3:5] == ["Checks", "Likelihood"] and "Stepwise selection" in texts


@pytest.mark.parametrize(
    ("rho", "verdict"), [(0.19, "Passed"), (-0.16, "Not judged"), (0.31, "FAILED: SSB is revised down")]
)
def test_rho_is_judged_by_the_published_limits(rho, verdict):
    saved = case.saved("retrospective")
    changed = dataclasses.replace(saved, _rho=saved.mohns_rho.assign(rho=rho))
    rows = SHOWN["retrospective"].checks(changed, case.saved())
    assert sceam.report._checks.section({"": rows}, False).blocks[0].rows[0][2].startswith(verdict)


def test_a_better_optimum_fails_the_jitter():
    jitter = results()["jitter"]
    better = dataclasses.replace(jitter, _table=jitter.table.assign(change=[0.0, -2.0, 0.0]))
    assert SHOWN["jitter"].checks(better, jitter.best)[0].passed is False


def test_results_that_cannot_be_placed_are_refused(tmp_path):
    fits, forecast = {"a": case.saved(), "b": case.saved()}, case.saved("forecast")
    for given, message in (
        ([forecast], "which fit the forecast belongs to"),
        ({"c": [forecast]}, "not among the fits"),
        ({"a": ["forecast.json"]}, "sceam.load"),
    ):
        with pytest.raises(sceam.InputError, match=message):
            sceam.write_report(fits, tmp_path / "report.html", results=given)
