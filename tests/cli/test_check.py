"""`sceam check`, on the synthetic starter project."""

import contextlib
import shutil

import numpy as np
import pandas as pd
import pytest

import sceam
from sceam.cli import _fit, main, project_model

from ..report.test_results import checks_of
from .test_project import edit


@pytest.fixture(scope="module")
def checked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("check") / "stock"
    assert main(["init", str(folder)]) == 0
    with contextlib.chdir(folder):
        with open("sceam.toml", "a") as file:
            file.write("\n[check]\nplacebo = 2\njitter = 2\n")
        assert main(["check", "--only", "placebo", "jitter"]) == 0
    return folder


@pytest.fixture
def project(checked, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(checked, tmp_path / "copy"))
    return tmp_path / "copy"


@pytest.fixture
def reported(monkeypatch):
    """Runs `sceam report` up to the drawing, and gives the kinds of result by graph."""
    calls = []
    monkeypatch.setattr(_fit, "write_report", lambda fits, path, results, **_: calls.append(results))

    def kinds():
        assert main(["report"]) == 0
        return {name: [one._kind for one in own] for name, own in calls[-1].items()}

    return kinds


def food():
    return sceam.load("results/food/fit.sceam", project_model(".", "food"))


def test_the_command_gives_what_python_gives(project, reported):
    assert reported() == {"noise": ["jitter"], "food": ["jitter", "placebo"]}
    gains = pd.read_csv("results/food/placebo.csv")["gain"]
    np.testing.assert_allclose(gains, sceam.placebo(food(), 2, seed=1).table["gain"], atol=1e-5)


def test_only_a_check_whose_settings_or_fit_changed_is_left_out(project, reported, capsys):
    edit(project / "sceam.toml", "placebo = 2", "placebo = 3")
    assert reported()["food"] == ["jitter"] and "Run `sceam check` again" in capsys.readouterr().err
    edit(project / "covariates.csv", "1984,1.62", "1984,0.62")
    assert reported() == {"noise": [], "food": []} and not (project / "results/food/jitter.csv").exists()


@pytest.mark.slow
def test_a_result_saved_from_python_is_reported_until_there_is_a_new_fit(project, reported, capsys):
    sceam.derived_means(food()).save("results/food/mine.sceam")
    assert "table of means" in reported()["food"]
    edit(project / "covariates.csv", "1984,1.62", "1984,0.62")
    assert not reported()["food"] and "older than the fit" in capsys.readouterr().err


@pytest.mark.slow
def test_forecasts_are_averaged_by_aic_weights(project, reported):
    assert main(["forecast", "--average", "--draws", "50"]) == 0
    aic = pd.Series({name: sceam.load(f"results/{name}/fit.sceam").aic for name in ("noise", "food")})
    weights = np.exp((aic.min() - aic) / 2)
    np.testing.assert_allclose(
        sceam.load("results/forecast.sceam").weights["weight"][aic.index], weights / sum(weights)
    )
    assert reported()["noise"].count("forecast") == 2


def test_a_check_that_was_asked_for_and_cannot_run_is_an_error(project, capsys):
    assert main(["check", "--only", "placebo", "--graph", "noise"]) == 2
    assert "NOT RUN: placebo applies to none of noise" in capsys.readouterr().out
    assert main(["check", "--only", "selection"]) == 2 and "the arrows to choose from" in capsys.readouterr().err


@pytest.mark.slow
def test_every_check_reaches_the_report(project):
    edit(project / "sceam.toml", "jitter = 2", 'posterior = 20\nselection = ["warmth -> growth, 0, direct"]')
    assert main(["check", "--graph", "food"]) == 3  # twenty draws do not converge
    assert main(["report", "--graph", "food"]) == 0
    page = (project / "results/report.html").read_text()
    assert all(f"<h3>{title}" in page for title in ("Stepwise selection", "Posterior", "Placebo test", "Means"))
    expected = {"Held-out indices", "Jitter", "Laplace approximation", "d-separation", "Without each index"}
    assert expected <= {
        cell for row in checks_of(project / "results/report.html").items() for cell in (row[0], *row[1])
    }
