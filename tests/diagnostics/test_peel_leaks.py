"""Whatever is observed after a peel's cut, the peel is the same. All data are synthetic."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sceam
from assessments import age_structured as age
from assessments import goa_pollock
from sceam.diagnostics.peels import _run_peels
from sceam.distributions import Normal

pytestmark = pytest.mark.filterwarnings("ignore::sceam.ConvergenceWarning")  # of a full fit to spoilt data
replace = dataclasses.replace


def peel(model, back, std_errors=False):
    """The row and the series of the one peel that ends so many steps early."""
    fit = sceam.fit(model, std_errors=False)
    result = _run_peels._Task({"": fit}, std_errors, 0, False)(("", back))
    assert result["row"]["converged"] and not result["row"]["warm_start"]
    names = _run_peels.series_of(fit, fit)[["variable", "time"]]
    return result["row"], pd.DataFrame(result["series"], pd.MultiIndex.from_frame(names))[["estimate", "std_error"]]


def assert_same(one, other):
    assert one[0]["nll"] == pytest.approx(other[0]["nll"], abs=1e-6) and one[0]["n_fixed"] == other[0]["n_fixed"]
    size = one[1].abs().groupby("variable").transform("max")
    np.testing.assert_allclose(other[1] / size, one[1] / size, atol=2e-5)


def spoilt(values, later, rng, *specials):
    """The later rows times random factors, and a third of them each special value in turn."""
    values = values.astype(float)
    array, rows = np.array(values), np.flatnonzero(later)
    array[rows] *= rng.lognormal(0, 0.4, array[rows].shape)
    for special, row in zip(specials, rng.permutation(rows), strict=False):
        array[row] = special
    values[:] = array
    return values


@pytest.mark.parametrize("seed", range(3))
def test_a_lone_dsem(seed):
    rng, years = np.random.default_rng(seed), np.arange(1985, 2021)
    x = rng.normal(3, 1, 36)
    data = pd.DataFrame({"x": x, "y": np.roll(x, 1) + rng.normal(0, 0.5, 36), "late": rng.normal(9, 2, 36)}, years)
    data.loc[:2016, "late"] = np.nan
    graph, later = "x -> x, 1, a\nx -> y, 1, b\nlate -> y, 0, c", years > 2016
    other = data.assign(x=spoilt(data["x"], later, rng, 0.0, np.nan), late=50 * spoilt(data["late"], later, rng, 0.0))
    models = (sceam.DSEM(graph, one, family={"y": sceam.Normal(sd=0.2)}, reml=seed == 1) for one in (data, other))
    assert_same(*(peel(model, 4, True) for model in models))


def test_the_starts_owe_nothing_to_later_data():
    data = age.synthetic()[0]
    options = {"recruitment": "beverton_holt", "compositions": "logistic_normal", "overrides": {"survey_a50": 2.0}}
    for seed in range(5):
        stocks = (
            age.Assessment(one, **options) for one in (data, spoilt_stock(data, np.random.default_rng(seed), 1996))
        )
        one, other = (stock.as_of(1996).parameters() for stock in stocks)
        assert list(one) == list(other) and one["survey_a50"].fixed
        for name in one:
            np.testing.assert_allclose(
                *((each[name].start, each[name].upper + 0 * each[name].start) for each in (one, other))
            )
    data = goa_pollock.synthetic()[0]
    survey = replace(
        data.adfg, index=replace(index := data.adfg.index, values=index.values * 1e9 ** (index.years > 2010))
    )
    stocks = [goa_pollock.Assessment(one).as_of(2010) for one in (data, replace(data, adfg=survey))]
    np.testing.assert_array_equal(*(stock.parameters()["adfg_log_q_dev"].start for stock in stocks))


def spoilt_stock(data, rng, cut):
    def changed(one, field, *specials):
        values = spoilt(getattr(one, field), data.years > cut, rng, *specials)
        ages = spoilt(one.ages, data.years > cut, rng, np.nan).where(values > 0, axis=0)
        sizes = spoilt(pd.Series(one.sample_size, data.years), data.years > cut, rng, 0.0)
        return replace(one, **{field: values}, ages=ages, sample_size=sizes)

    fleets = {name: changed(fleet, "catch", 0.0) for name, fleet in data.fleets.items()}
    return replace(data, fleets=fleets, indices={"survey": changed(data.indices["survey"], "values", np.nan)})


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))])
def test_the_age_structured_assessment(seed):
    data, temperature = age.synthetic()
    rng, cut = np.random.default_rng(seed), 2021
    options = [{}, {"recruitment": "beverton_holt"}, {"compositions": "logistic_normal"}][seed % 3]
    other = spoilt_stock(data, rng, cut)
    blocks = {"trawl": {1990: age.Logistic(), 2023: age.ByAge(full=[5])}}
    models = [age.Assessment(data, **options), age.Assessment(other, selectivity=blocks, **options)]
    if seed > 2:
        drivers = temperature, spoilt(temperature, temperature.index > cut, rng, np.nan)
        graphs = (sceam.DSEM("temperature -> r, 1, b", one, latent=["r"]) for one in drivers)
        models = [sceam.couple(*pair, {"recruitment": "r"}) for pair in zip(models, graphs, strict=True)]
    one, two = (peel(model, 3) for model in models)
    assert_same(one, two)
    assert (two[1].loc["f", "estimate"].loc[cut:] == two[1].loc[("f", cut), "estimate"]).all()


@pytest.mark.slow
def test_pollock():
    (data, indicators), rng = goa_pollock.synthetic(), np.random.default_rng(0)

    def changed(part):
        if isinstance(part, goa_pollock._data.Index):
            later = part.years > 2019
            return replace(part, values=spoilt(part.values, later, rng), log_sd=spoilt(part.log_sd, later, rng, 0.0))
        if isinstance(part, goa_pollock._data.Compositions):
            shares = spoilt(part.proportions, later := part.years > 2019, rng)
            sizes = spoilt(part.sample_sizes, later, rng, 0.0)
            return replace(part, proportions=shares / shares.sum(1, keepdims=True), sample_sizes=sizes)
        fields = dataclasses.fields(part) if dataclasses.is_dataclass(part) else ()
        return replace(part, **{f.name: changed(getattr(part, f.name)) for f in fields}) if fields else part

    def model(data, indicators):
        dsem = sceam.DSEM(goa_pollock.GRAPHS["simple"], indicators, family=sceam.Normal(sd=0.1), latent=["recdev"])
        return sceam.couple(goa_pollock.Assessment(data), dsem, {"recruitment": "recdev"})

    other = model(changed(data), spoilt(indicators, indicators.index > 2019, rng, np.nan))
    assert_same(peel(model(data, indicators), 4), peel(other, 4))


class Closable(sceam.Assessment):
    """Its declarations read all its data: which years have an F, and where the new survey's q starts."""

    years: np.ndarray
    catch: np.ndarray
    survey: np.ndarray
    new_survey: np.ndarray

    def parameters(self):
        closed = self.catch == 0
        log_f = sceam.Parameter(np.where(closed, -30.0, -1.0), fixed=closed)
        return {"mean": 2.0, "log_f": log_f, "log_q": np.log(np.nanmean(self.new_survey)), "shift": 0.0}

    def processes(self):
        return {"recruitment": sceam.Process(sceam.Parameter(0.5))}

    def predict(self, params, processes, years):
        logs = params["mean"] + processes["recruitment"] + params["shift"] * (years > 2018)
        means = {"catch": logs + params["log_f"], "survey": logs, "new_survey": logs + params["log_q"]}
        seen = {name: np.log(np.where(getattr(self, name) > 0, getattr(self, name), np.nan)) for name in means}
        observations = {name: sceam.Observation(years, seen[name], Normal(means[name], 0.2)) for name in means}
        return sceam.Prediction(observations, derived={name: jnp.exp(mean) for name, mean in means.items()})


def closable(seed=None):
    rng, years = np.random.default_rng(7), np.arange(2000, 2022)
    stock = rng.lognormal(2, 0.6, 22)
    catch, survey, new = stock * rng.lognormal([[-1], [0], [1]], 0.2, (3, 22))
    if seed is not None:
        rng, later = np.random.default_rng(seed), years > 2017
        catch, survey = spoilt(catch, later, rng, 0.0, np.nan), spoilt(survey, later, rng, np.nan)
        new = 5 * spoilt(new, later, rng)
    return Closable(years, catch, survey, np.where(years > 2017, new, np.nan))


@pytest.mark.parametrize("seed", range(3))
def test_a_plug_in(seed):
    assert_same(peel(closable(), 4), peel(closable(seed), 4))


def test_what_rests_on_a_start_from_later_data_is_withheld():
    result = sceam.hindcast(sceam.fit(closable(), std_errors=False), 4, horizon=2, std_errors=False)
    missing = result.forecasts[result.forecasts["estimate"].isna()]
    assert {*zip(missing["last_year"], missing["variable"], strict=True)} == {(2017, "new_survey")}
    assert "Withheld: new_survey where it rests on log_q" in result.message
