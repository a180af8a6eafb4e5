"""`sceam advice` and `sceam mse`, on the synthetic starter project."""

import contextlib
import re
import shutil

import numpy as np
import pandas as pd
import pytest

import sceam
from sceam.cli import main, project_model
from sceam.rules import ICES, Catch, F

from .test_check import food, reported  # noqa: F401
from .test_project import edit

LOOP = ["mse", "--years", "3", "--replicates", "2"]


def with_tables(folder, **tables):
    """Replaces whole tables of the project file. A double underscore stands for a dot."""
    text = (folder / "sceam.toml").read_text()
    for name, body in tables.items():
        heading = f"[{name.replace('__', '.')}]"
        text = re.sub(rf"(?ms)^{re.escape(heading)}.*?(?=^\[|\Z)", "", text) + f"\n{heading}\n{body}\n"
    (folder / "sceam.toml").write_text(text)


@pytest.fixture(scope="module")
def advised(tmp_path_factory):
    folder = tmp_path_factory.mktemp("advice") / "stock"
    assert main(["init", str(folder)]) == 0
    with_tables(folder, graphs='food = "food.txt"', advice="draws = 20")
    with contextlib.chdir(folder):
        assert main(["advice"]) == 0
    return folder


@pytest.fixture
def project(advised, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(advised, tmp_path / "copy"))
    return tmp_path / "copy"


def test_every_setting_reaches_the_advice(project):
    (project / "mine.py").write_text("def tenth(fit):\n    return 0.1 * fit.derived('biomass')['estimate'][2024]\n")
    (project / "warm.csv").write_text("year,warmth\n2025,2\n2026,2\n")
    with_tables(
        project,
        basis='recruitment = "environment"\nyears = [2000, inf]\nlimit_share = 0.9',
        advice='draws = 20\nseed = 4\nyears = 3\nrho = [0.2, -0.1]\ninterim = { kind = "Catch", value = 50 }\n'
        'scenarios = { usual = "", warm = "warm.csv" }',
        advice__options='rule = "ICES"\nmine = "mine:tenth"\nsteps = [{ kind = "F", value = 0.1 }, "ICES"]',
    )
    assert main(["advice"]) == 0
    fit, basis = food(), sceam.Basis("environment", years=(2000, None), limit_share=0.9)
    options = {"rule": ICES(), "mine": Catch(0.1 * fit.derived("biomass")["estimate"][2024]), "steps": [F(0.1), ICES()]}
    settings = {"interim": Catch(50), "years": 3, "draws": 20, "seed": 4, "rho": (0.2, -0.1)}
    scenarios = {"usual": None, "warm": pd.DataFrame({"warmth": [2.0, 2.0]}, [2025, 2026])}
    ahead = sceam.catch_options(fit, options, basis=basis, scenarios=scenarios, **settings)
    now = sceam.status(fit, basis, rho=(0.2, -0.1))
    for name, table in {"projections": ahead.projections, "catch_options": ahead.table, "status": now.table}.items():
        pd.testing.assert_frame_equal(pd.read_csv(f"results/food/{name}.csv")[table.columns], table, check_dtype=False)


def test_advice_is_left_out_once_its_basis_changes(project, reported, capsys):  # noqa: F811
    assert reported() == {"food": ["catch options", "status"]}
    edit(project / "sceam.toml", "limit_share = 0.5", "limit_share = 0.4")
    assert reported() == {"food": []} and "Run `sceam advice` again" in capsys.readouterr().err


def test_a_loop_is_the_one_that_python_runs_and_lapses_with_its_rule(project, reported):  # noqa: F811
    (project / "mine.py").write_text("def steady(known):\n    return 70.0\n")
    with_tables(
        project,
        mse='implementation_sd = 0.1\nscenarios = { "As it is" = "" }',
        mse__procedures='a = { rule = "ICES", knowledge = "shortcut", interval = 2, basis = { f_target = 0.1 } }\n'
        'b = { rule = "mine:steady", knowledge = "perfect", max_change = 0.2 }',
    )
    assert main(LOOP) == 0
    procedures = {
        "a": sceam.Procedure(ICES(), knowledge="shortcut", interval=2, basis=sceam.Basis(f_target=0.1)),
        "b": sceam.Procedure(Catch(70), knowledge="perfect", max_change=0.2),
    }
    study = sceam.mse(food(), procedures, 3, 2, seed=1, implementation_sd=0.1)
    written = pd.read_csv("results/food/mse_as_it_is_trajectories.csv")
    np.testing.assert_allclose(written["truth"], study.trajectories["truth"])
    assert "management strategy evaluation" in reported()["food"]
    edit(project / "mine.py", "70.0", "80.0")
    assert "management strategy evaluation" not in reported()["food"]


@pytest.mark.slow
def test_a_procedure_refits_the_graph_that_it_names(project):
    with_tables(
        project,
        graphs='food = "food.txt"\nnoise = "warmth -> prey, 0, b"',
        mse__procedures='noise = { rule = "ICES", graph = "noise" }\nnone = { rule = "ICES", graph = "" }',
    )
    assert main(LOOP) == 0
    model = project_model(".", "noise")
    procedures = {"noise": sceam.Procedure(ICES(), model), "none": sceam.Procedure(ICES(), model.assessment)}
    study = sceam.mse(food(), procedures, 3, 2, seed=1)
    np.testing.assert_allclose(pd.read_csv("results/food/mse_years.csv")["advice"], study.years["advice"], 1e-4)


@pytest.mark.slow
def test_rho_true_takes_the_projects_retrospective(project):
    with_tables(project, advice="draws = 0\nrho = true", retrospective="peels = 2")
    assert main(["advice"]) == 0
    expected = sceam.status(fit := food(), rho=sceam.retrospective(fit, 2)).table["biomass_ratio"]
    np.testing.assert_allclose(pd.read_csv("results/food/status.csv")["biomass_ratio"], expected, 1e-5)


@pytest.mark.parametrize(
    ("command", "tables", "message"),
    [
        ("advice", {"advice__options": 'a = "Teir3"'}, "the option 'a': there is no rule 'Teir3'.*Tier3"),
        ("advice", {"advice__options": "a = { value = 1 }"}, "the option 'a': a rule needs a kind"),
        ("advice", {"advice__options": 'a = { kind = "F", valeu = 1 }'}, "F has no option 'valeu'.*value"),
        ("advice", {"advice__options": "a = 0.2"}, "advice.options.a must be"),
        ("advice", {"advice__options": 'a = "stock:missing"'}, "stock has no function 'missing'"),
        ("advice", {"basis": "years = [1990, 2000]"}, "basis: Say what the years are for"),
        ("mse", {"mse__procedures": ""}, r"has no \[mse.procedures\]"),
        ("mse", {"mse__procedures": "a = { lag = 1 }"}, "the procedure 'a': it needs a rule"),
        ("mse", {"mse__procedures": 'a = { rule = "ICES", graph = "fod" }'}, "no graph 'fod'.*food"),
        ("mse", {"mse__procedures": 'a = { rule = "ICES", error_sd = 0.3 }'}, "error_sd would go unused"),
        ("mse", {"mse": 'scenarios = { "a b" = "", "A-B" = "" }'}, "must differ"),
    ],
)
def test_a_wrong_setting_is_named_before_any_fit(project, capsys, command, tables, message):
    with_tables(project, **tables)
    assert main([command]) == 2
    assert re.search(message, error := capsys.readouterr().err) and "saved fit" not in error
