"""A target that is not met is named, with its years, wherever the model runs. All data are synthetic."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sceam
from assessments import age_structured as age
from sceam.distributions import Normal

YEARS = np.arange(2000, 2020)
LOGS = np.random.default_rng(0).normal(0, 0.5, 20)
replace = dataclasses.replace


class Annual(sceam.Assessment):
    """Each year has a new stock, of which at most half can be caught."""

    years: np.ndarray
    catch: np.ndarray
    future_catch: float = 0.0
    unit: float = 1.0

    def parameters(self):
        return {"mean": 0.1}

    def processes(self):
        return {"size": sceam.Process(0.5)}

    def predict(self, params, processes, years):
        logs = params["mean"] + processes["size"]
        catch = self.unit * np.append(self.catch, np.full(len(years) - 20, self.future_catch))
        rate = jnp.minimum(catch / (stock := self.unit * jnp.exp(logs)), 0.5)
        seen = sceam.Observation(self.years, LOGS, Normal(logs[:20], 0.01))
        targets = {"catch": sceam.Target(catch, rate * stock)}
        return sceam.Prediction({"survey": seen}, derived={"rate": rate}, targets=targets, caps={"rate": 0.5})


def annual(*years, share=0.6, **settings):
    return Annual(YEARS, np.where(np.isin(YEARS, years), share, 1e-4) * np.exp(LOGS), **settings)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_fit_names_the_years(unit, tmp_path):
    with pytest.warns(UserWarning, match="catch in 2003, 2010 to 2012\\. "):
        fit = sceam.fit(annual(2003, 2010, 2011, 2012, unit=unit))
    assert fit.converged and fit.derived_names == ("rate",)
    fit.save(tmp_path / "fit")
    sceam.write_report(sceam.load(tmp_path / "fit"), tmp_path / "report.html")
    assert "catch in 2003, 2010 to 2012" in (tmp_path / "report.html").read_text()
    assert sceam.load(tmp_path / "fit", fit.model).message == fit.message
    assert "Target" not in sceam.fit(annual(2003, share=0.49, unit=unit)).message


def test_a_forecast_counts_the_draws_that_miss():
    fit = sceam.fit(annual())
    changed = annual(future_catch=0.4)
    table = (result := sceam.forecast(fit, 2, assessment=changed)).table.query("variable == 'rate'")
    assert (table["upper"] == 0.5).all() and "ends at its cap in 2020, 2021" in result.message
    with pytest.warns(UserWarning, match="catch in 2020, 2021"):
        result = sceam.forecast(fit, 2, assessment=changed, draws=1000, parameter_uncertainty=False)
    most = result.draws.query("variable == 'rate' and value == 0.5").groupby("time").size().max()
    count = int(result.message.split(" of the 1000 draws")[0].split()[-1])
    assert most - 5 <= count <= most
    assert count / 1000 == pytest.approx(stats.norm.cdf(np.log(0.8), LOGS.mean(), 0.5), abs=0.05)
    rare = sceam.forecast(fit, 2, assessment=annual(future_catch=0.13), draws=1000)
    assert "Target not met" in rare.message


def test_peels_and_simulations_name_theirs(tmp_path):
    stock = annual(year := YEARS[LOGS.argmax()], share=0.49)
    fit = sceam.fit(stock)
    with pytest.warns(UserWarning, match=f"catch in {year} \\({year - 1}\\)"):
        result = sceam.hindcast(fit, 2020 - year, horizon=3)
    assert result.peels["unmet_targets"].map(len).tolist() == [0] * (2019 - year) + [1]
    assert result.forecasts.query("variable == 'rate'")["upper"].max() == 0.5
    result.save(tmp_path / "hindcast")
    assert sceam.load(tmp_path / "hindcast").message == result.message
    for draws in (10, 30):
        with pytest.warns(UserWarning, match=f"catch in {year}\\. ") as caught:
            simulations = sceam.simulate(fit, draws, seed=1)
        missed = sum(one.derived("rate")[year] == 0.5 for one in simulations)
        assert f"in {missed} of the {draws} simulations" in str(caught[0].message)
    with pytest.warns(UserWarning, match=f"in {missed} of the 30 simulated stocks"):
        assert "Target not met" in sceam.self_test(fit, 30, seed=1, std_errors=False).message


@pytest.mark.parametrize(
    "extra",
    [
        {"targets": {"a": 1.0}},
        {"targets": {"a": sceam.Target(np.ones(3), np.ones(4))}},
        {"targets": {"a": sceam.Target(np.ones(3), 1.0)}},
        {"targets": {"a": sceam.Target(np.ones(2), 1.0, [1990, 2000])}},
        {"targets": {"a": sceam.Target(1.0, 1.0, tolerance=-1)}},
        {"caps": {"rat": 1.0}},
        {"caps": {"rate": np.ones(3)}},
        {"caps": 5.0},
    ],
)
def test_bad_declarations(extra):
    class Bad(Annual):
        def predict(self, params, processes, years):
            return replace(super().predict(params, processes, years), **extra)

    with pytest.raises(sceam.InputError, match=r"target|cap"):
        sceam.fit(Bad(YEARS, np.zeros(20)))


def test_the_age_structured_assessment():
    stock = age.Assessment(age.synthetic(seed=1)[0])
    fit = sceam.fit(stock)
    with pytest.warns(UserWarning, match="catch in 2027. In 2027 the model finds 1437.4 of the 3000"):
        table = sceam.forecast(fit, 3, assessment=replace(stock, harvest=age.Harvest(catch=3000.0))).table
    assert table.query("variable == 'f'")["upper"].max() == 5
    assert table.query("variable == 'catch'")["upper"].max() == pytest.approx(3000)
    within = sceam.forecast(fit, 3, assessment=replace(stock, harvest=age.Harvest(catch={2025: 0, 2026: 500})))
    assert "\n" not in within.message
    with pytest.warns(UserWarning, match="f_spr, by an F of at most 5. The model finds 0.0\\d+ of the 0.01 asked"):
        assert sceam.fit(replace(stock, spr=0.01), start=fit, std_errors=False).derived("f_spr").isna().all(axis=None)
