"""Peels against fits to truncated data, and the scores against their formulas. All data are synthetic."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sceam
from sceam import DSEM, Observation, Parameter, Prediction, Prior
from sceam.cli import main
from sceam.diagnostics.peels import _run_peels
from sceam.distributions import Normal

from ..compilations import compilations
from ..conftest import ROOT
from ..test_docs import run_page
from .test_forecast import GRAPH, kalman, lone, series


class Fished(sceam.Assessment):
    """A free F for each year, a penalised walk in catchability, and growth as a random walk."""

    years: np.ndarray
    data: np.ndarray  # logs of the survey, the catch and the size

    def parameters(self):
        n = len(self.years)
        walk = Parameter(np.zeros(n), fixed=np.arange(n) == 0)
        size = Parameter(np.zeros(n), random=True)
        return {"mean": 1.0, "log_f": np.full(n, -1.0), "log_q": walk, "size": size, "step": Parameter(0.3, lower=0.01)}

    def processes(self):
        return {"recruitment": sceam.Process(sd=Parameter(1.0))}

    def predict(self, params, processes, years):
        logs, n = params["mean"] + processes["recruitment"], len(self.years)
        means = jnp.stack([logs[:n] + params["log_q"], logs[:n] + params["log_f"], params["size"]], axis=1)
        priors = {
            "q": Prior(jnp.diff(params["log_q"]), Normal(0.0, 0.05), self.years[1:]),
            "growth": Prior(jnp.diff(params["size"]), Normal(0.0, params["step"]), self.years[1:]),
        }
        derived = {"recruitment": jnp.exp(logs), "f": jnp.exp(params["log_f"]), "size": params["size"]}
        return Prediction({"logs": Observation(self.years, self.data, Normal(means, 0.2))}, priors, derived)


def fished(last=2020, shift=0.0):
    """`shift` is added to all data after 2017."""
    rng, heat = np.random.default_rng(5), series()[["x"]]
    recruits = 1 + 0.5 * (heat["x"].shift().fillna(5).to_numpy() - 5) + rng.normal(0, 0.5, 40)
    logs = np.column_stack([recruits, recruits + rng.normal(-1, 0.4, 40), rng.normal(0, 0.4, 40).cumsum()])
    change = shift * (heat.index.to_numpy() > 2017)[:, None]
    logs, heat = logs + rng.normal(0, 0.2, (40, 3)) + change, (heat + change).loc[:last]
    dsem = DSEM("x -> x, 1, ar\nx -> recdev, 1, effect", heat, family=sceam.Normal(sd=0.3), latent=["recdev"])
    return sceam.couple(Fished(heat.index.to_numpy(), logs[: len(heat)]), dsem, {"recruitment": "recdev"})


@pytest.fixture(scope="module")
def fit():
    return sceam.fit(lone(series()))


@pytest.fixture(scope="module")
def result(fit):
    return sceam.hindcast(fit, peels=5, horizon=2)


@pytest.fixture(scope="module")
def stock_fit():
    return sceam.fit(fished())


@pytest.fixture(scope="module")
def stock_result(stock_fit):
    with compilations() as compiled:
        result = sceam.hindcast(stock_fit, peels=3, horizon=3)
    assert compiled == []
    return result


def test_a_lone_peel_is_the_kalman_forecast_of_a_fit_to_the_earlier_data(result):
    short = sceam.fit(lone(series().loc[:2016].reindex(series().index)))
    rows = result.forecasts.query("last_year == 2016")
    np.testing.assert_allclose(rows["estimate"], kalman(short.params, series().loc[:2016], 2)[0], atol=1e-5)
    np.testing.assert_allclose(rows["std_error"], sceam.forecast(short, 2).table["std_error"], rtol=1e-3)
    assert rows["time"].tolist() == [2017, 2018] * 2 and rows["horizon"].tolist() == [1, 2] * 2
    assert result.peels.set_index("last_year").loc[2016, "nll"] == pytest.approx(short.nll, abs=1e-7)
    assert result.peels["last_year"].tolist() == [2019, 2018, 2017, 2016, 2015] and result.converged


@pytest.mark.parametrize("last_years", [None, range(2015, 2018)])
def test_skill_follows_its_formulas(result, last_years):
    rows = result.forecasts.query("variable == 'y' and horizon == 2")
    rows = rows[rows["last_year"].isin(last_years or range(2015, 2019))]
    data, last = (series()["y"][rows[name]].to_numpy() for name in ("time", "last_year"))
    errors, sd = data - rows["estimate"], np.hypot(rows["std_error"], 0.3)
    expected = [
        len(rows),
        np.sqrt(np.mean(errors**2)),
        np.abs(errors).mean() / np.abs(data - last).mean(),
        -stats.norm.logpdf(errors, 0, sd).mean(),
        np.mean(np.abs(errors) < stats.norm.ppf(0.975) * sd),
    ]
    np.testing.assert_allclose(result.skill(last_years).set_index(["variable", "horizon"]).loc[("y", 2)], expected)


def test_a_coupled_peel_equals_a_fit_to_truncated_data(stock_result):
    short = sceam.fit(fished(last=2017))
    peel = stock_result.peels.set_index("last_year").loc[2017]
    assert peel["nll"] == pytest.approx(short.nll, abs=1e-6) and peel["n_fixed"] == short.n_fixed
    assert peel["frozen"] == tuple(f"{name}[{year}]" for name in ("log_f", "log_q") for year in (2018, 2019, 2020))
    rows = stock_result.forecasts.query("last_year == 2017").set_index("variable")
    expected = sceam.forecast(short, 3).table.set_index("variable")
    columns, names = ["estimate", "std_error", "lower", "upper"], ["x", "recdev", "recruitment"]
    np.testing.assert_allclose(rows.loc[names, columns], expected.loc[names, columns], rtol=1e-3)
    np.testing.assert_allclose(rows.loc["f", "estimate"], short.derived("f").loc[2017, "estimate"], rtol=1e-5)
    size = short.derived("size").loc[2017]
    variances = size["std_error"] ** 2 + np.arange(1, 4) * short.params["step"] ** 2
    np.testing.assert_allclose(rows.loc["size", "std_error"], np.sqrt(variances), rtol=1e-3)

    rows = rows.loc["recruitment"]
    density = stats.lognorm(rows["std_error"] / rows["estimate"], scale=rows["estimate"]).logpdf(rows["full_fit"])
    np.testing.assert_allclose(rows["log_score"], -density)


def test_nothing_after_the_cut_reaches_a_peel(stock_result):
    changed = sceam.hindcast(sceam.fit(fished(shift=1.5)), peels=3, horizon=3)
    ours, theirs = (one.forecasts.set_index("last_year") for one in (stock_result, changed))
    columns = ["estimate", "std_error", "lower", "upper"]
    # Only the searches' starts differ, so the two agree as well as any two searches do.
    np.testing.assert_allclose(ours.loc[2017, columns], theirs.loc[2017, columns], rtol=1e-4, atol=1e-5)
    assert (ours.loc[2018, "estimate"] != theirs.loc[2018, "estimate"]).all()


@pytest.mark.parametrize("reml", [False, True])
def test_a_covariate_left_without_data_is_dropped_and_reported(reml):
    data = series().assign(x=series()["x"].loc[2012:])
    result = sceam.hindcast(sceam.fit(lone(data, reml=reml), std_errors=False), peels=9, std_errors=False)
    peel = result.peels.iloc[-1]
    assert peel["without_data"] == ("x",) and set(peel["frozen"]) == {"ar", "slope", "V[x]", "mu[x]"}
    assert peel["converged"] and "Dropped for lack of data: x (2011)" in result.message
    forecast = result.forecasts.query("last_year == 2011 and variable == 'y'")["estimate"].item()
    assert forecast == pytest.approx(data["y"].loc[:2011].mean(), abs=1e-5)


def test_graphs_are_compared_over_the_peels_that_converged_for_all(fit, monkeypatch):
    peeled, other = _run_peels.peeled, sceam.fit(lone(series(), "x -> x, 1, ar\nx -> y, 1, NA, 0"))

    def failing(whole, last, by_fleet):
        return peeled(whole, last, by_fleet) if whole is fit or last != 2018 else 1 / 0

    monkeypatch.setattr(_run_peels, "peeled", failing)
    with pytest.warns(sceam.ConvergenceWarning, match="1 of 12 peels"):
        result = sceam.hindcast({"true": fit, "none": other}, peels=6, std_errors=False)
    with pytest.warns(sceam.ConvergenceWarning):
        skill = result.skill().query("variable == 'y'").set_index("model")
    assert repr(result).startswith("NOT CONVERGED") and "ZeroDivisionError" in result.peels["message"][7]
    assert skill["n"].tolist() == [5, 5] and skill[["log_score", "coverage"]].isna().all(axis=None)
    assert skill.loc["true", "rmse"] != skill.loc["none", "rmse"]


def test_mohns_rho_and_a_store_shared_with_the_hindcast(stock_fit, stock_result, tmp_path, monkeypatch):
    retrospective = sceam.retrospective(stock_fit, peels=3, store=tmp_path / "peels")
    last = stock_result.terminal.query("variable == 'recruitment'")
    full = stock_fit.derived("recruitment")["estimate"][last["time"]].to_numpy()
    assert retrospective.mohns_rho.loc["recruitment", "rho"] == pytest.approx(np.mean(last["estimate"] / full - 1))
    assert np.isnan(retrospective.mohns_rho.loc["recdev", "rho"])
    assert retrospective.estimates.groupby("last_year")["time"].max().tolist() == [2017, 2018, 2019]
    monkeypatch.delattr(_run_peels, "peeled")
    resumed = sceam.hindcast(stock_fit, peels=3, horizon=3, store=tmp_path / "peels")
    pd.testing.assert_frame_equal(resumed.forecasts, stock_result.forecasts)


def test_restarts_keep_the_best_optimum():
    # Seen every other year, an autoregression fits as well with either sign. One more datum tips it a little.
    data, graph = series().assign(x=2 * np.cos(np.arange(40) / 4)), "x -> x, 1, ar, {}\nx -> y, 1, NA, 0"
    data.loc[range(1984, 2021, 2), "x"] = np.nan
    fit = sceam.fit(lone(data, graph.format(0.6)), std_errors=False)
    one, several = (sceam.hindcast(fit, 1, std_errors=False, restarts=count) for count in (0, 15))
    best = sceam.fit(lone(data.loc[:2019].reindex(data.index), graph.format(-0.7)), std_errors=False)
    assert several.peels["nll"][0] == pytest.approx(best.nll, abs=1e-6) and best.nll < one.peels["nll"][0] - 1e-3
    assert several.peels["optima"][0] > 1 and "Several optima" in several.message


def test_bad_input_is_refused(fit, result):
    for call, message in [
        (lambda: sceam.hindcast(fit.model), "takes a fit"),
        (lambda: sceam.retrospective({"a": fit}), "takes a fit"),
        (lambda: sceam.hindcast(fit, peels=39), "at most 38"),
        (lambda: sceam.hindcast(fit, horizon=0), "`horizon` must be"),
        (lambda: result.skill([2020]), "No peel ends in 2020"),
        (lambda: sceam.hindcast(sceam.fit(sceam.Model(lambda p, _: p**2, 1.0))), "only a likelihood"),
    ]:
        with pytest.raises(sceam.InputError, match=message):
            call()


def test_the_plug_in_example_runs_all_four_studies():
    page = run_page(ROOT / "docs" / "plug-in.md")
    fit, stock = page["fit"], page["stock"]
    fished, closed = (
        sceam.forecast(fit, 3, assessment=changed).table.query("variable == 'biomass'")["estimate"].to_numpy()
        for changed in (None, dataclasses.replace(stock, future_catch=0.0))
    )
    np.testing.assert_allclose(fished, fit.derived("biomass")["estimate"].tail(3))
    assert closed[0] == fished[0] and (closed[1:] > fished[1:]).all()
    skill = sceam.hindcast(page["fits"], peels=6).skill().query("variable == 'biomass'").set_index("model")
    assert skill.loc["warmth", "log_score"] < skill.loc["noise", "log_score"]
    assert abs(sceam.retrospective(fit, peels=3).mohns_rho.loc["biomass", "rho"]) < 0.2
    assert sceam.self_test(fit, 2, seed=1).replicates["converged"].all()


def test_the_command_prints_the_skill(result, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    series().to_csv("data.csv", index_label="year")
    (tmp_path / "graph.txt").write_text(GRAPH)
    source = ["dsem", "--graph", "graph.txt", "--data", "data.csv", "--family", "normal:0.3"]
    assert main(["hindcast", *source, "--peels", "5", "--variable", "y"]) == 0
    lines = capsys.readouterr().out.strip().splitlines()
    assert lines[0] == "All 5 peels converged."
    expected = result.skill().query("variable == 'y' and horizon == 1")["rmse"].item()
    assert float(lines[-1].split()[4]) == pytest.approx(expected, rel=1e-3)
