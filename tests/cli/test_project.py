"""The project file and its commands."""

import contextlib
import csv
import json
import runpy
import shutil
import sys

import numpy as np
import pandas as pd
import pytest

import sceam
from assessments import age_structured as age
from sceam._errors import users_line
from sceam.cli import _fit, main
from sceam.cli._assessment import factory_of
from sceam.cli._export import write_table
from sceam.cli._models import models_of
from sceam.cli._project import read_project

from .. import saved_case as case


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project") / "my stock"
    assert main(["init", str(folder)]) == 0
    with contextlib.chdir(folder):
        assert main(["fit"]) == main(["forecast", "--draws", "0", "--graph", "food"]) == 0
    return folder


@pytest.fixture
def project(fitted, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(fitted, tmp_path / "copy"))
    return tmp_path / "copy"


@pytest.fixture
def reported(monkeypatch):
    """What `sceam report` would draw, which is slow and has its own tests."""
    calls = []
    monkeypatch.setattr(_fit, "write_report", lambda fits, path, **options: calls.append(options | {"fits": fits}))
    return calls


def test_the_starter_gives_what_the_same_model_gives_in_python(project):
    stock = runpy.run_path("stock.py")["build"]("stock.csv", 40.0)
    table = pd.read_csv("covariates.csv", skiprows=1, index_col=0)
    dsem = sceam.DSEM((project / "food.txt").read_text(), table, family=sceam.Normal(sd=0.1), latent=["growth"])
    # Loading refuses any model but the one that was fitted.
    fit = sceam.load("results/food/fit.sceam", sceam.couple(stock, dsem, {"productivity": "growth"}, forecast_years=3))
    effect = pd.read_csv("results/food/paths.csv").set_index("name").loc["prey_to_growth"]
    assert abs(effect["estimate"] - 0.15) < 2 * effect["std_error"] < 0.1 and effect["synthetic"]
    derived = pd.read_csv("results/food/derived.csv").query("name == 'biomass'").set_index("year")
    np.testing.assert_allclose(derived.loc[range(1985, 2028), ["estimate", "std_error"]], fit.derived("biomass"))
    np.testing.assert_allclose(pd.read_csv("results/food/forecast.csv")["upper"], sceam.forecast(fit).table["upper"])
    assert pd.read_csv("results/comparison.csv").set_index("model").loc["noise", "delta_aic"] > 10


def test_studies_use_the_saved_fit_and_reach_the_report(project, reported, capsys):
    edit(project / "food.txt", "# arrow", "# a new comment")
    assert main(["hindcast", "--graph", "food", "--peels", "1", "--no-std-errors", "--format", "json"]) == 0
    assert main(["retrospective", "sceam.toml", "--graph", "food", "--peels", "1", "--no-std-errors"]) == 0
    assert main(["selftest", "--replicates", "2", "--no-std-errors"]) == main(["report", "--graph", "food"]) == 0
    assert "Fitting" not in capsys.readouterr().err
    table = json.loads((project / "results" / "hindcast.json").read_text())
    assert table["converged"] and table["synthetic"] and {row["time"] for row in table["rows"]} == {2024}
    (report,) = reported
    studies = {type(one).__name__: one for one in report["results"]["food"]}
    assert len(studies["SelfTest"].replicates) == 2 and len(studies["Hindcast"].peels) == 1
    assert len(studies["Retrospective"].peels) == 1 and studies["Forecast"].table["time"].max() == 2029


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [("covariates.csv", "1984,1.62", "1984,0.62"), ("sceam.toml", "years = 5", "years = 4")],
)
def test_results_of_other_data_or_settings_are_not_reported(project, reported, capsys, file, old, new):
    edit(project / file, old, new)
    assert main(["report", "--graph", "food"]) == 0 and not reported[0]["results"]["food"]
    assert "Run `sceam forecast` again" in capsys.readouterr().err
    assert reported[0]["fits"]["food"].states["observed"][0] == (0.62 if file == "covariates.csv" else 1.62)
    assert (project / "results/food/forecast.csv").exists() == (file == "sceam.toml")
    assert (project / "results/food/forecast.sceam").exists()


def test_a_forecast_is_not_reported_after_its_scenario_file_changes(project, reported, capsys, monkeypatch):
    (project / "rich.csv").write_text("year,prey\n2025,1\n2026,1\n")
    assert main(["forecast", "--graph", "food", "--draws", "0", "--scenario", "rich.csv"]) == 0
    monkeypatch.chdir(project.parent)
    moved = project.rename("moved")
    report = ["report", str(moved / "sceam.toml"), "--graph", "food"]
    assert main(report) == 0 and reported[0]["results"]["food"]
    edit(moved / "rich.csv", "2026,1", "2026,2")
    assert main(report) == 0 and not reported[1]["results"]["food"]
    assert "Run `sceam forecast` again" in capsys.readouterr().err


def test_saved_fits_are_reported_without_the_project(project, reported):
    (project / "stock.py").unlink()
    assert main(["report", "results/food/fit.sceam", "results/noise/fit.sceam"]) == 0
    assert sceam.compare(reported[0]["fits"])["delta_aic"].idxmin() == "results/food/fit.sceam"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("forecast_years", "forcast_years", "no key 'forcast_years' in assessment. Did you mean 'forecast_years'"),
        ("[hindcast]", "[hindcats]", "Did you mean 'hindcast'"),
        ("peels = 5", "reml = true", "It belongs in [dsem]"),
        ("peels = 5", "peels = true", "hindcast.peels must be a whole number"),
        ("peels = 5", "peels = 5,5", "in 'peels = 5,5'"),
        ('"covariates.csv"', '"data\\new.csv"', "lost a backslash"),
        ("future_catch", "futur_catch", "Did you mean 'future_catch'"),
        ('"stock:build"', '"stock:biuld"', "Did you mean 'build'"),
        ('"stock:build"', '"absent:build"', "no installed module 'absent'"),
        ('"stock:build"', '"goa_polock"', "Did you mean 'goa_pollock'"),
        ('= "growth"', '= "grwoth"', "Did you mean 'growth'"),
        ('productivity = "growth"', "", "[links]"),
        ('"food.txt"', '"absent.txt"', "for the graph 'food'"),
        ("noise =", '"../noise" =', "can be a folder's"),
        ("[links]", "bounds = { prey_to_growt = [0, inf] }\n[links]", "Did you mean 'prey_to_growth'"),
        ("biomass =", "biomas =", "Did you mean 'biomass'"),
        ('output = "results"', 'output = "."', "files that sceam did not write"),
    ],
)
def test_mistakes_in_the_project_are_named(project, capsys, old, new, message):
    edit(project / "sceam.toml", old, new)
    assert main(["fit"]) == 2
    assert message in capsys.readouterr().err


def test_a_projects_model_takes_up_its_saved_fit(project):
    with pytest.raises(sceam.InputError, match="noise, food"):
        sceam.cli.project_model()
    fit = sceam.load("results/food/fit.sceam", sceam.cli.project_model(".", "food"))
    assert float(fit.params["prey_to_growth"]) == fit.parameters.loc["prey_to_growth", "estimate"]


def test_a_project_refuses_the_seed_of_the_synthetic_stock(project, capsys):
    assert main(["forecast", "--stock-seed", "2"]) == 2
    assert "takes no --stock-seed" in capsys.readouterr().err


def test_an_error_in_the_users_code_shows_its_line(project, capsys):
    edit(project / "stock.py", "np.log(15 *", "np.lgo(15 *")
    assert main(["fit"]) == 1
    assert "stock.py, line 22" in capsys.readouterr().err


def test_a_folder_whose_name_begins_like_pythons_is_the_users():
    with pytest.raises(ZeroDivisionError) as raised:
        exec(compile("1 / 0", f"{sys.prefix}-stock/stock.py", "exec"))
    assert "stock.py, line 1" in users_line(raised.value)


def test_nothing_of_the_users_is_replaced(project, capsys):
    before = (project / "covariates.csv").read_text()
    source = ["dsem", "--graph", "food.txt", "--data", "covariates.csv"]
    assert main(["init"]) == main(["forecast", *source, "--output", "./covariates.csv"]) == 2
    assert main(["hindcast", "--output", "covariates.csv"]) == 2
    assert (project / "covariates.csv").read_text() == before and "is an input" in capsys.readouterr().err


def test_options_reach_only_the_graphs_that_have_their_names(tmp_path):
    (tmp_path / "a.csv").write_text("Year;x;note\n1990;1,5;a\n1991;2,5;b\n1992;-99;c", encoding="utf-16")
    (tmp_path / "b.csv").write_text("year,variable,value\n1991,y,3\n1993,y,0")
    text = """
    data = [{ file = "a.csv", columns = "x", missing = -99 }, { file = '.\\b.csv' }]
    graphs = { plain = "x -> y, 0, b", factor = "f -> y, 0, c" }
    [dsem]
    latent = ["f"]
    family = { "*" = "normal:0.1", y = "poisson" }
    bounds = { c = [0, inf] }
    priors = { b = { normal = [0, 2] } }
    """
    (tmp_path / "sceam.toml").write_text(text, encoding="utf-8-sig", newline="\r\n")
    plain, factor = models_of(read_project(str(tmp_path)), None, None).values()
    np.testing.assert_array_equal(plain.data, [[1.5, np.nan], [2.5, 3], [np.nan, np.nan], [np.nan, 0]])
    assert factor.variables == ("x", "y", "f") and plain._families == {"x": sceam.Normal(sd=0.1), "y": sceam.Poisson()}
    assert (list(plain._priors), list(factor._priors), list(factor._settings["bounds"])) == (["b"], [], ["c"])


def test_a_column_in_two_files_is_named(tmp_path, capsys):
    for name in ("a", "b"):
        (tmp_path / f"{name}.csv").write_text(f"year,sst,{name}\n1990,1,2\n1991,2,4\n1992,4,3")
    text = 'data = [{ file = "a.csv" }, { file = "b.csv" }]\ngraphs.one = "a -> b, 0, c"\ndsem.family = "normal:0.1"'
    (tmp_path / "sceam.toml").write_text(text)
    assert main(["fit", str(tmp_path)]) == 2
    assert "more than one file of [[data]] has 'sst'" in capsys.readouterr().err


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    names = [*case.ODD_NAMES, "@a", "-b", "\u00e9"]
    table = pd.DataFrame({"name": names, case.FORMULA: [-1.0, np.nan, 1, 1, 1, 1]})
    for suffix in ("csv", "json", "csv.gz"):
        write_table(tmp_path / f"table.{suffix}", table, {"converged": False})
    header, *rows = csv.reader((tmp_path / "table.csv").read_text("utf-8-sig").splitlines())
    assert header == ["converged", "name", "'=1+1"] and rows[0] == ["False", case.SCRIPT, "-1.0"]
    assert [row[1] for row in rows[1:]] == ["'=1+1", case.MATHS, "'@a", "'-b", "\u00e9"]
    assert pd.read_csv(tmp_path / "table.csv.gz").equals(pd.read_csv(tmp_path / "table.csv"))
    assert json.loads((tmp_path / "table.json").read_bytes())["rows"][1] == {"name": "=1+1", "=1+1": None}


def test_the_built_in_age_structured_model_takes_its_options(tmp_path):
    age.write_asap3(age.synthetic()[0], tmp_path / "stock.dat")
    count = len((data := age.read_asap3(tmp_path / "stock.dat")).fleets) + len(data.indices)
    (tmp_path / "sceam.toml").write_text(
        '[assessment]\nmodel = "age_structured"\ndata = "stock.dat"\n[assessment.options]\nrandom_ages = "all"\n'
        f"""harvest = {{ f = 0.2 }}\nselectivity = [{'{ kind = "ByAge", full = [4] },' * count}]"""
    )
    stock = factory_of(read_project(str(tmp_path)))({})
    expected = age.Assessment(data, random_ages="all", selectivity=[age.ByAge(full=[4])] * count)
    assert list(stock.parameters()) == list(expected.parameters()) and stock.harvest.f == 0.2


def test_the_built_in_pollock_model_has_the_published_graphs(tmp_path, reference):
    folder = (reference / "pollock" / "data").as_posix()
    (tmp_path / "sceam.toml").write_text(
        f'assessment = {{ model = "goa_pollock", data = "{folder}/pk23_10.txt" }}\n'
        'links = { recruitment = "recdev" }\n'
        f'data.pollock_indicators = "{folder}"\ngraphs.moderate = "goa_pollock:moderate"\n'
        'dsem = { family = "normal:0.1", latent = ["recdev", "parents"] }'
    )
    project = read_project(str(tmp_path))
    model = models_of(project, factory_of(project)({}), None)["moderate"]
    assert len(model.dsem.variables) == 11 and len(model._table.names) == 325


@pytest.mark.slow
def test_scenarios_workers_and_the_real_report(project):
    (project / "rich.csv").write_text("year,prey\n2025,2\n2026,2")
    scenarios = 'scenarios = { "as is" = "", rich = "rich.csv" }\noptions = { future_catch = 0.0 }'
    edit(project / "sceam.toml", "years = 5", f"years = 5\n{scenarios}")
    fished = pd.read_csv("results/food/forecast.csv").set_index(["variable", "time"])["estimate"]
    assert main(["forecast", "--draws", "0"]) == main(["selftest", "--replicates", "2", "--workers", "2"]) == 0
    table = pd.read_csv("results/food/forecast.csv").set_index(["scenario", "variable", "time"])["estimate"]
    assert fished["biomass", 2027] < table["as is", "biomass", 2027] < table["rich", "biomass", 2027]
    assert main(["report"]) == 0
    page = (project / "results" / "report.html").read_text()
    assert "<h3>Self-test" in page and "sets future_catch = 0.0" in page


@pytest.mark.slow
def test_a_project_that_has_not_converged_says_so_first_in_every_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    case.inputs()[1].to_csv("data.csv", index_label="year")
    graph = f"`{case.FORMULA}` -> `{case.SCRIPT}`, 0, b"
    # Without autocorrelation, process and measurement noise look alike.
    (tmp_path / "sceam.toml").write_text(f'data.file = "data.csv"\ngraphs.one = "{graph}"\ndsem.family = "normal"')
    for command in ("fit", "forecast", "selftest", "report"):
        assert main([command]) == 3 and capsys.readouterr().out.startswith("one: NOT CONVERGED")
    folder = tmp_path / "results" / "one"
    assert all(file.read_text().split("\n")[1].startswith("False,") for file in folder.glob("*.csv"))
    assert pd.read_csv(folder / "paths.csv")["path"][0] == f"'{case.FORMULA} -> {case.SCRIPT}"
    assert all("NOT CONVERGED" in (folder / name).read_text()[:50] for name in ("summary.txt", "graph.dot"))
    page = (folder.parent / "report.html").read_text()
    assert "<title>NOT CONVERGED" in page and "<script" not in page and "&lt;script&gt;" in page


@pytest.mark.slow
def test_an_assessment_fits_without_graphs(project):
    (project / "sceam.toml").write_text(
        '[assessment]\nmodel = "stock.py:build"\ndata = "stock.csv"\nforecast_years = 1'
    )
    assert main(["selftest", "--replicates", "1"]) == main(["report"]) == 0
    fit = sceam.load("results/assessment/fit.sceam")
    assert fit.derived("biomass").index[-1] == 2025 and "sd[productivity]" in fit.parameters.index
