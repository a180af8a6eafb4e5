"""Forecasts against closed forms and a Kalman filter. All data are synthetic."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sceam
from sceam import DSEM
from sceam.cli import main
from sceam.forecasting._future import Future, flat
from sceam.forecasting._scenarios import given_cells, harvest_of

from ..compilations import compilations
from ..coupling.test_coupling import STOCK, Stock, coupled

GRAPH = "x -> x, 1, ar\nx -> y, 1, slope"
Z = stats.norm.ppf(0.975)


def series():
    rng, x = np.random.default_rng(3), np.zeros(41)
    for t in range(1, 41):
        x[t] = 0.7 * x[t - 1] + rng.normal()
    columns = {"x": 5 + x[1:] + rng.normal(0, 0.3, 40), "y": 0.8 * x[:-1] + rng.normal(0, 0.6, 40)}
    return pd.DataFrame(columns, index=np.arange(1981, 2021))


def lone(data, graph=GRAPH, **settings):
    return DSEM(graph, data, family=sceam.Normal(sd=0.3), **settings)


def kalman(params, data, steps):
    """The mean and sd of (x, y) for each of the steps after the data."""
    p = {name: float(value) for name, value in params.items()}
    mu, paths = np.array([p["mu[x]"], p["mu[y]"]]), np.array([[p["ar"], 0], [p["slope"], 0]])
    noise, mean, variance = np.diag([p["V[x]"] ** 2, p["V[y]"] ** 2]), np.zeros(2), np.zeros((2, 2))
    results = []
    for row in [*data.to_numpy(), *[None] * steps]:
        mean, variance = paths @ mean, paths @ variance @ paths.T + noise
        if row is None:
            results.append([mu + mean, np.sqrt(np.diag(variance))])
        else:
            gain = variance @ np.linalg.inv(variance + 0.09 * np.eye(2))
            mean, variance = mean + gain @ (row - mu - mean), variance - gain @ variance
    return np.array(results).transpose(1, 2, 0).reshape(2, -1)


def indexed(result):
    table = result.table
    return table.set_index([name for name in ("scenario", "variable", "time") if name in table]).sort_index()


@pytest.fixture(scope="module")
def fit():
    return sceam.fit(lone(series()))


@pytest.fixture(scope="module")
def stock_fit():
    return sceam.fit(coupled(forecast_years=5))


def test_known_parameters_give_the_kalman_filter(fit):
    result = sceam.forecast(fit, 6, parameter_uncertainty=False)
    table, (mean, sd) = result.table, kalman(fit.params, series(), 6)
    assert table["time"].tolist() == [*range(2021, 2027)] * 2 and set(table["statistic"]) == {"median"}
    expected = np.column_stack([mean, sd, mean - Z * sd, mean + Z * sd])
    np.testing.assert_allclose(table[["estimate", "std_error", "lower", "upper"]], expected, atol=1e-7)
    assert "leave out the uncertainty" in repr(result)


def test_parameter_uncertainty_adds_the_filters_sensitivity(fit):
    names, covariance = list(fit.covariance), fit.covariance.to_numpy()
    moved = [[kalman(fit.params | {n: fit.params[n] + h}, series(), 4)[0] for n in names] for h in (1e-5, -1e-5)]
    slopes = np.subtract(*moved) / 2e-5
    variance = kalman(fit.params, series(), 4)[1] ** 2 + np.einsum("ir,ij,jr->r", slopes, covariance, slopes)
    np.testing.assert_allclose(sceam.forecast(fit, 4).table["std_error"], np.sqrt(variance), rtol=1e-5)


def test_draws_follow_the_filter_and_their_seed(fit):
    mean, sd = kalman(fit.params, series(), 3)
    result = sceam.forecast(fit, 3, draws=1000, seed=1, statistic="mean", parameter_uncertainty=False)
    assert (np.abs(result.table["estimate"] - mean) < 4 * sd / np.sqrt(1000)).all()
    np.testing.assert_allclose(result.table["std_error"], sd, rtol=4 / np.sqrt(2000))
    np.testing.assert_allclose(result.draws.groupby(["variable", "time"])["value"].mean(), result.table["estimate"])
    same, other = (sceam.forecast(fit, 3, draws=5, seed=seed, parameter_uncertainty=False).draws for seed in (1, 2))
    pd.testing.assert_frame_equal(same, result.draws.head(30))
    assert not np.isin(other["value"], same["value"]).any()


def test_set_values_act_on_effects_and_never_on_causes(fit):
    scenarios = {"none": None, "x": pd.DataFrame({"x": [9.0]}, [2022]), "y": pd.DataFrame({"y": [9.0]}, [2021])}
    table = indexed(sceam.forecast(fit, 3, scenarios=scenarios, parameter_uncertainty=False))[["estimate", "std_error"]]
    p = fit.params
    assert table.loc[("x", "x", 2022)].tolist() == [9.0, 0.0]
    np.testing.assert_allclose(table.loc[("x", "y", 2023)], [p["mu[y]"] + p["slope"] * (9 - p["mu[x]"]), p["V[y]"]])
    np.testing.assert_allclose(table.loc[("x", "x", 2021)], table.loc[("none", "x", 2021)])
    np.testing.assert_allclose(table.loc[("x", "y", 2022)], table.loc[("none", "y", 2022)])
    np.testing.assert_allclose(table.loc[("y", "x")], table.loc[("none", "x")])


@pytest.mark.parametrize("settings", [{"reml": True, "covs": "x, y"}, {"constant_variance": "marginal"}], ids=str)
def test_the_forecast_is_what_a_fit_with_blank_rows_gives(settings):
    fit = sceam.fit(lone(series().iloc[:37].reindex(series().index), **settings))
    expected = fit.states.query("time > 2017")[["estimate", "std_error"]]
    # The fit differences its Hessian, which is good to about four digits.
    np.testing.assert_allclose(sceam.forecast(fit, 3).table[["estimate", "std_error"]], expected, rtol=1e-3)


def test_a_log_link_takes_and_gives_the_units_of_the_data():
    data = np.exp(series()).set_axis(pd.period_range("2001-01", periods=40, freq="M"))
    fit = sceam.fit(DSEM(GRAPH, data, family=sceam.LogNormal(), bounds={"sd[y]": (0.3, 0.3)}))
    given = {pd.Period("2004-06", "M"): 20.0}
    state, response = (
        indexed(sceam.forecast(fit, 2, given=pd.DataFrame({"x": given}), scale=scale, parameter_uncertainty=False))
        for scale in ("state", "response")
    )
    columns = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(response[columns], np.exp(state[columns]))
    np.testing.assert_allclose(response.loc["x"].loc["2004-06", columns].astype(float), 20.0)


def test_derived_quantities_match_the_fit_and_stay_positive(stock_fit):
    table = indexed(sceam.forecast(stock_fit, 5))
    for name in ("pool", "recruitment"):
        expected = stock_fit.derived(name).loc[2023:]
        np.testing.assert_allclose(table.loc[name, ["estimate", "std_error"]], expected, rtol=1e-3)
        np.testing.assert_allclose(table.loc[name, "lower"] * table.loc[name, "upper"], expected["estimate"] ** 2)
    assert (table.loc["recdev", "lower"] < 0).any()


def test_mean_and_median_of_recruitment_are_the_lognormals(stock_fit):
    settings = {"years": 5, "parameter_uncertainty": False}
    median, error = indexed(sceam.forecast(stock_fit, **settings)).loc[("recruitment", 2027), ["estimate", "std_error"]]
    sd = error / median
    with compilations() as compiled:
        for statistic, expected in {"median": median, "mean": median * np.exp(sd**2 / 2)}.items():
            table = indexed(sceam.forecast(stock_fit, draws=1000, statistic=statistic, **settings))
            assert table.loc[("recruitment", 2027), "estimate"] == pytest.approx(expected, rel=4 * sd / np.sqrt(1000))
    assert compiled == []


def test_the_end_of_the_century_compiles_only_the_report(stock_fit, monkeypatch):
    monkeypatch.setenv("SCEAM_CACHE", "off")  # what is loaded is not compiled
    sceam.forecast(stock_fit)
    with compilations() as compiled:
        result = sceam.forecast(stock_fit, 78, draws=20)
    assert len(compiled) == 1 and result.draws["time"].max() == 2100 and np.isfinite(result.draws["value"]).all()


def test_a_model_that_ignores_the_forecast_years_is_told_so(stock_fit):
    class Short(Stock):
        def predict(self, params, processes, years):
            whole = super().predict(params, processes, years)
            return dataclasses.replace(whole, derived=whole.derived | {"pool": whole.derived["pool"][:25]})

    class Unextended(Stock):
        def predict(self, params, processes, years):
            self.counts[len(years) - 1]
            return super().predict(params, processes, years)

    short, unextended = (kind(STOCK.years, STOCK.counts, STOCK.survey) for kind in (Short, Unextended))
    forecast = sceam.forecast(stock_fit, assessment=short)
    assert "forecast years: pool." in forecast.message and "pool" not in {*forecast.table["variable"]}
    with pytest.raises(IndexError, match="extend its inputs"):
        sceam.forecast(stock_fit, assessment=unextended)


def test_an_assessment_alone_forecasts_its_own_process():
    fit = sceam.fit(STOCK)
    table = indexed(sceam.forecast(fit, 2, parameter_uncertainty=False))[["estimate", "std_error"]]
    sd, median = fit.params["sd[recruitment]"], np.exp(fit.params["log_recruits"])
    np.testing.assert_allclose(table.loc["process[recruitment]"], [[0, sd]] * 2, atol=1e-8)
    np.testing.assert_allclose(table.loc["recruitment"], [[median, median * sd]] * 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"years": 0}, "`years` must be"),
        ({"level": 95}, "share between"),
        ({"statistic": "meen"}, "Did you mean 'mean'"),
        ({"statistic": "mean"}, "needs draws"),
        ({"given": {"heat": 1.0}}, "come as a DataFrame"),
        ({"given": pd.DataFrame({"haet": [1.0]}, [2026])}, "Did you mean 'heat'"),
        ({"given": pd.DataFrame({"heat": [1.0]})}, "from 2022 to 2027 only"),
        ({"given": pd.DataFrame({"heat": [1.0]}, [2024])}, "would revise the past"),
        ({"given": pd.DataFrame({"heat": [np.inf]}, [2026])}, "no finite state"),
        ({"scenarios": {}}, "tables by name"),
        ({"assessment": dataclasses.replace(STOCK, counts=STOCK.counts + 1)}, "likelihood of counts"),
        ({"assessment": dataclasses.replace(STOCK, years=STOCK.years + 1)}, "in its years"),
    ],
)
def test_bad_input_is_refused(stock_fit, settings, message):
    with pytest.raises(sceam.InputError, match=message):
        sceam.forecast(stock_fit, **settings)


def test_a_fit_without_errors_gives_no_intervals_and_one_that_failed_says_so_first():
    fit = sceam.fit(lone(series()), std_errors=False)
    result = sceam.forecast(fit)
    assert result.table["lower"].isna().all() and "no intervals" in result.message
    with pytest.raises(sceam.InputError, match="standard errors"):
        sceam.forecast(fit, draws=10)
    with pytest.warns(sceam.ConvergenceWarning):
        failed = sceam.fit(DSEM(GRAPH, series(), family={"x": sceam.Normal(sd=0.3), "y": sceam.Normal()}))
    with pytest.warns(sceam.ConvergenceWarning):
        assert repr(sceam.forecast(failed)).startswith("NOT CONVERGED")


def test_the_command_sets_a_scenario(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    series().to_csv("data.csv", index_label="year")
    (tmp_path / "graph.txt").write_text(GRAPH)
    (tmp_path / "high.csv").write_text("year,x\n2021,9\n2022,9\n")
    source = ["dsem", "--graph", "graph.txt", "--data", "data.csv", "--family", "normal:0.3"]
    assert main(["forecast", *source, "--draws", "0", "--scenario", "high.csv", "--output", "out.csv"]) == 0
    assert "Each estimate is the median" in capsys.readouterr().out
    expected = sceam.forecast(fit, given=pd.DataFrame({"x": 9.0}, [2021, 2022])).table
    np.testing.assert_allclose(pd.read_csv("out.csv")["upper"], expected["upper"], rtol=1e-5)
    assert main(["forecast", *source, "--target-f", "0"]) == 2


def assert_errors_are_those_of_each_source_in_turn(fit, steps, given=None):
    future = Future(fit, steps, harvest_of(fit, None), True)
    series = future.under(given_cells(future.graph, given, future.times[-1]))
    slopes = [(flat(series(step)) - flat(series(-step))) / 2e-4 for step in 1e-4 * np.eye(future.size)]
    found = sceam.forecast(fit, steps, given=given).table["std_error"]
    np.testing.assert_allclose(found, np.linalg.norm(slopes, axis=0), rtol=1e-5, atol=1e-9)


def test_a_long_forecast_of_a_stock_loses_no_source_of_error(stock_fit):
    assert_errors_are_those_of_each_source_in_turn(stock_fit, 300)


@pytest.mark.parametrize(
    "graph",
    [
        "x -> x, 1, a\nx -> y, 3, b\ny -> z, 0, c\nz -> x, 2, d\nx <-> z, 0, r",
        "z -> z, 1, a\nx -> x, 1, b\nx -> y, 1, z",
        "z -> z, 1, a\nx -> y, 0, b\ny -> x, 0, NA, 0.3\ny -> y, 1, NA, 0.5",
    ],
)
def test_nor_does_one_of_lags_loops_moderators_and_set_values(graph):
    data = pd.DataFrame(np.random.default_rng(3).normal(0.5, 1, (40, 3)), range(1981, 2021), ["x", "y", "z"])
    given = pd.DataFrame({"x": [2.0, np.nan, 1.0]}, [2022, 2023, 2026])
    assert_errors_are_those_of_each_source_in_turn(sceam.fit(sceam.DSEM(graph, data)), 12, given)
