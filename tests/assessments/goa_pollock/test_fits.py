"""Whole fits of the real stock against the authors' TMB model, and the commands that run them."""

import dataclasses
import json
import runpy
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

import sceam
from assessments import goa_pollock
from sceam.cli import main
from sceam.cli._pollock import pollock_models, real_stock
from sceam.diagnostics.peels import _run_peels
from sceam.fitting._at_estimates import solve_at
from sceam.running._run_many import run_many

from ...compilations import compilations
from ...conftest import ROOT

GRAPHS = ["iid", "ar1", "regression", "simple", "moderate", "complex"]


def model_of(reference, graph, file="pk23_10.txt", **options):
    folder = reference / "pollock" / "data"
    dsem = sceam.DSEM(
        goa_pollock.GRAPHS[graph],
        goa_pollock.read_indicators(folder),
        family=sceam.Normal(sd=0.1),
        latent=["recdev"],
    )
    stock = goa_pollock.Assessment(goa_pollock.read_dat(folder / file), **options)
    return sceam.couple(stock, dsem, links={"recruitment": "recdev"})


def check_estimates(fit, expected):
    assert fit.converged and fit.max_gradient < 1e-4 and fit.n_fixed == expected["n_fixed"]
    assert fit.nll == pytest.approx(expected["nll"], abs=1e-4)
    components = fit.components
    components["summer_acoustic_ages_and_lengths"] = components.pop("summer_acoustic_ages") + components.pop(
        "summer_acoustic_lengths"
    )
    # Unlike their sum, the parts are not stationary, and TMB stopped some fits at a gradient near 1e-3.
    tolerance = 1e-4 if expected["max_gradient"] < 1e-6 else 1e-2
    for name, value in expected["nll_components"].items():
        assert components.get(name, 0.0) == pytest.approx(value, abs=tolerance), name

    def close(ours, theirs):
        assert np.all(
            np.abs(ours["estimate"].to_numpy() - theirs) <= 0.01 * ours["std_error"].fillna(0).to_numpy() + 1e-9
        )

    for name, values in expected["states"].items():
        close(fit.states[fit.states["variable"] == name], values)
    for name, values in expected["series"].items():
        close(fit.derived(name).loc[:2023], values)
    for name, values in expected["projection"].items():
        close(fit.derived(name).loc[2024:], values)
    for name, values in expected["assessment_parameters"].items():
        if not (ours := fit.parameters.filter(regex=rf"^{name}(\[|$)", axis=0))["fixed"].all():
            close(ours, values)
    paths = pd.DataFrame(expected["paths"])
    two_headed = paths["path"].str.contains("<->")
    close(
        fit.paths.assign(estimate=fit.paths["estimate"].mask(two_headed, abs)),
        paths["estimate"].mask(two_headed, abs).to_numpy(),
    )


def ssb_under_the_ramp_alone(fit):
    """TMB's errors of projected SSB belong to the harvest rule's ramp without its cap at the target F.

    That is the branch that holds at the starting values, where a tape would freeze an `if`. Its projections
    themselves follow the whole rule, as our projections and their errors do.
    """

    def ramp(relative_ssb, target):
        return jax.lax.fori_loop(0, 20, lambda _, f: target * (relative_ssb(f) - 0.05) / 0.95, target)

    with mock.patch("assessments.goa_pollock._projection.harvest_rule", ramp):
        model = sceam.couple(fit.model.assessment, fit.model.dsem, fit.model.links)
        return solve_at(fit, model).derived("ssb")


def check_errors(fit, expected):
    errors = expected["std_errors"]
    pairs = [(fit.paths, [path["std_error"] for path in expected["paths"]])]
    pairs += [
        (fit.parameters.filter(regex=rf"^{k}(\[|$)", axis=0), v) for k, v in errors["assessment_parameters"].items()
    ]
    pairs += [(fit.states[fit.states["variable"] == k], v) for k, v in errors["states"].items()]
    pairs.append((fit.derived("recruitment"), errors["recruitment"] + errors["projected_recruitment"]))
    pairs.append((fit.derived("ssb").loc[:2023], errors["ssb"]))
    pairs.append((ssb_under_the_ramp_alone(fit).loc[2024:], errors["projected_ssb"]))
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours["std_error"], theirs, rtol=0.01)


@pytest.mark.parametrize("case", [*GRAPHS, "moderate_without_age12"])
def test_fit_matches_tmb(reference, case):
    expected = json.loads((reference / "pollock" / f"{case}.json").read_text())
    options = {"age12_sd_multiplier": None} if case.endswith("age12") else {}
    fit = sceam.fit(model_of(reference, case.partition("_")[0], **options))
    check_estimates(fit, expected)
    if "std_errors" in expected:
        check_errors(fit, expected)


def test_a_second_graph_compiles_nothing(reference):
    sceam.fit(model_of(reference, "iid"), std_errors=False)
    with compilations() as compiled:
        assert sceam.fit(model_of(reference, "complex"), std_errors=False).converged
    assert compiled == []


def test_the_pollock_command_prints_table_2(reference, capsys):
    assert (
        main(["pollock", "--data", str(reference / "pollock" / "data"), "--graph", "iid", "moderate", "--no-report"])
        == 0
    )
    printed = capsys.readouterr()
    rows = {line.split()[0]: line.split()[1:] for line in printed.out.splitlines() if line}
    assert rows["iid"][:4] == ["True", "316", "638.879", "35"] and rows["moderate"][4].startswith("0.556")
    assert "Fitting moderate (2 of 2)" in printed.err


@pytest.mark.parametrize(
    ("file", "last"), [pytest.param("pk21_goa_pk.dat", 2021, marks=pytest.mark.slow), ("pk24_12.txt", 2024)]
)
def test_other_years_converge(reference, file, last):
    fit = sceam.fit(model_of(reference, "moderate", file))
    assert fit.converged and fit.derived("ssb").index[-1] == last + 5


def check_peels(hindcast, expected):
    """Against the rows of peels.csv, indexed by graph and last year."""

    def ours(table, variable):
        return table[table["variable"] == variable].set_index(["model", "last_year"]).loc[expected.index]

    recruitment = ours(hindcast.forecasts, "recruitment")
    np.testing.assert_allclose(recruitment["estimate"], expected["forecast_recruitment"], rtol=1e-3)
    np.testing.assert_allclose(recruitment["full_fit"], expected["full_fit_recruitment"], rtol=1e-3)
    np.testing.assert_allclose(ours(hindcast.terminal, "ssb")["estimate"], expected["terminal_ssb"], rtol=1e-3)
    peels = hindcast.peels.set_index(["model", "last_year"]).loc[expected.index]
    np.testing.assert_allclose(peels["nll"], expected["nll"], atol=1e-4, rtol=0)
    assert hindcast.converged and not hindcast.peels["warm_start"].any()
    assert peels.loc[("moderate", 2013), "zero_variances"] == ("V[offshore_yoy]",)


def reference_peels(reference):
    return pd.read_csv(reference / "pollock" / "peels.csv", index_col=["configuration", "last_year"])


@pytest.fixture(scope="module")
def moderate(reference):
    return sceam.fit(model_of(reference, "moderate"))


def test_peels_match_tmb_and_compile_nothing(reference, moderate, monkeypatch):
    # Only the first peel and the tenth, which ends in 2013, are run.
    monkeypatch.setattr(_run_peels, "run_many", lambda task, keys, **rest: run_many(task, keys[::9], **rest))
    with compilations() as compiled:
        hindcast = sceam.hindcast({"moderate": moderate}, peels=10, std_errors=False)
    assert compiled == []
    check_peels(hindcast, reference_peels(reference).loc[[("moderate", 2022), ("moderate", 2013)]])
    assert "Variance at zero: V[offshore_yoy] (moderate 2013)" in hindcast.message
    assert "log_f_dev[2023]" in hindcast.peels["frozen"][0]
    f = [table.loc[table["variable"] == "f", "estimate"].tolist() for table in (hindcast.forecasts, hindcast.terminal)]
    assert f[0] == f[1]


def test_forecast_is_the_fits_projection_and_no_fishing_is_exact(moderate):
    table = sceam.forecast(moderate).table.set_index(["variable", "time"])
    for name in ("recruitment", "ssb", "catch"):
        expected = moderate.derived(name).loc[2024:]
        np.testing.assert_allclose(table.loc[name, "estimate"], expected["estimate"], rtol=1e-7)
        np.testing.assert_allclose(table.loc[name, "std_error"], expected["std_error"], rtol=1e-3)
        assert (table.loc[name, "lower"] > 0).all()

    stock = moderate.model.assessment
    closed = dataclasses.replace(stock, data=dataclasses.replace(stock.data, target_f=np.zeros(5)))
    for draws in (0, 50):
        unfished = sceam.forecast(moderate, assessment=closed, draws=draws).table.set_index(["variable", "time"])
        numbers = unfished.drop(columns="statistic")
        assert (numbers.loc[["catch", "f"]] == 0).all(axis=None) and np.isfinite(numbers).all(axis=None)
        assert unfished.loc[("ssb", 2028), "estimate"] > table.loc[("ssb", 2028), "estimate"]
    with pytest.raises(sceam.InputError, match="changes the fitted likelihood of age1_index, age2_index"):
        sceam.forecast(moderate, assessment=dataclasses.replace(stock, age12_sd_multiplier=2.0))


@pytest.mark.slow
def test_the_pollock_command_adds_the_rmse(reference, capsys):
    assert (
        main(["pollock", "--data", str(reference / "pollock" / "data"), "--graph", "iid", "--rmse", "--no-report"]) == 0
    )
    row = next(line.split() for line in capsys.readouterr().out.splitlines() if line.split()[:1] == ["iid"])
    assert list(map(float, row[-2:])) == [3.72, 3.60]


@pytest.mark.slow
def test_table_2_and_every_peel_match_tmb(reference):
    script = runpy.run_path(str(ROOT / "docs" / "examples" / "pollock_table2.py"))
    table, hindcast = script["table_2"](reference / "pollock" / "data")
    print(hindcast.message, table.to_string(), sep="\n")
    check_peels(hindcast, reference_peels(reference))
    # The figures of TMB's model are known to two decimals.
    np.testing.assert_allclose(table.loc[GRAPHS, "rmse_5y"], [3.72, 4.09, 3.13, 2.77, 1.80, 1.89], atol=0.005)
    np.testing.assert_allclose(table.loc[GRAPHS, "rmse_10y"], [3.60, 4.28, 8.96, 3.26, 2.80, 3.18], atol=0.005)


def test_the_factor_graph_converges_and_explains_some_recruitment(reference):
    model = pollock_models(*real_stock(reference / "pollock" / "data"), ["dfa"])["dfa"]
    fit = sceam.fit(model)
    assert fit.converged and fit.n_fixed == 319
    assert fit.params["sigma_r"] < 1.0  # 1.01 without covariates


@pytest.mark.slow
def test_a_placebo_compares_fits_at_the_same_optimum(moderate):
    """In replicate 33 the fit without the paths has a variance at zero, and a first search with them does not."""
    result = sceam.placebo(moderate, 34, seed=1)
    assert result.table["gain"].min() > 0 and result.p_value == 1 / 35
