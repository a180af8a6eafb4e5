"""The closed loop without refits, against closed forms and open-loop forecasts."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sceam
from assessments import age_structured as age
from sceam import Basis, Procedure
from sceam.rules import Catch, F, Survey, Tier3

from .. import wham_cases
from . import cases
from .cases import paths, points

CALM = {"parameter_uncertainty": False, "process_error": False}


def perfect(rule, **settings):
    return Procedure(rule, knowledge="perfect", **settings)


def test_tier_3_settles_at_b40_and_f40():
    study = sceam.mse(
        cases.linked(), {"a": perfect(Tier3(closure=0.2))}, 150, 1, seed=1, basis=Basis("long_run"), **CALM
    )
    at, last = study.reference_points.iloc[0], {name: paths(study, name).iloc[0, -1] for name in ("ssb", "f", "catch")}
    assert_allclose(list(last.values()), [0.4 * at["b0"], at["f_spr"], at["yield_spr"]], 1e-7)
    assert at["f_spr"] == pytest.approx(cases.linked().derived("f_spr")["estimate"].item())


@pytest.mark.slow
def test_whams_stock_settles_at_the_closed_forms(reference):
    fit = sceam.fit(wham_cases.load(reference, "naa_2dar1")[1], std_errors=False)
    procedures = {"none": perfect(F(0)), "share": perfect(F(0.75, of="f_spr"))}
    study = sceam.mse(fit, procedures, 200, 1, seed=1, **CALM)
    last = study.trajectories.query("time == time.max()").pivot(index="procedure", columns="variable", values="truth")
    assert_allclose(last["ssb"] / last["recruitment"], [1.105388, 0.527310], 1e-5)
    assert last["catch"]["share"] / last["recruitment"]["share"] == pytest.approx(0.105094, 1e-5)
    assert last["f"]["share"] == pytest.approx(0.75 * 0.259622, 1e-5)


def spawners_at_age(fit, f, count=200):
    """Per recruit, with the plus group unrolled. The selectivity is that under which the stock goes on."""
    data, rows = fit.model.assessment.data, np.minimum(np.arange(count), 5)
    params, ages = fit.params, np.arange(1, 7)
    trawl = 1 / (1 + np.exp((params["trawl_a50"] - ages) / params["trawl_width"]))
    gillnet = np.array([params.get(f"gillnet_selectivity_age{age}", 1.0) for age in ages])
    fishing = sum(
        np.exp(params[f"{name}_log_f"][-5:]).mean() * own
        for name, own in (("trawl", trawl / trawl.max()), ("gillnet", gillnet))
    )
    total = (np.asarray(data.natural_mortality) + f * fishing / fishing.max())[rows]
    alive = np.exp(total - np.cumsum(total) - data.spawning_time * total)
    return alive * (np.asarray(data.maturity) * np.asarray(data.weight))[rows]


def test_a_fixed_f_gives_the_closed_form_mean_and_variance():
    fit = cases.general()
    study = sceam.mse(fit, {"a": perfect(F(0.3))}, 60, 150, seed=1, parameter_uncertainty=False)
    ssb, k, at = paths(study, "ssb").iloc[:, 20:], spawners_at_age(fit, 0.3), points(fit, Basis("long_run"))
    mean = at["recruitment"] * k.sum()
    variance = at["recruitment"] ** 2 * np.expm1(fit.params["sd[recruitment]"] ** 2) * (k**2).sum()
    assert_allclose(paths(study, "f"), 0.3, 1e-9)
    for values, expected in ((ssb.mean(axis=1), mean), (((ssb - mean) ** 2).mean(axis=1), variance)):
        assert abs(values.mean() - expected) < 3.5 * values.sem() < 0.2 * expected


@pytest.mark.slow
def test_beverton_holt_settles_at_its_closed_form():
    fit = cases.with_curve()
    study = sceam.mse(fit, {"a": perfect(F(0.2))}, 400, 1, seed=1, **CALM)
    steepness, b0 = (fit.derived(name)["estimate"].item() for name in ("steepness", "b0"))
    a = 4 * steepness / (1 - steepness) / spawners_at_age(fit, 0.0).sum()
    b = (5 * steepness - 1) / (1 - steepness) / b0
    assert paths(study, "ssb").iloc[0, -1] == pytest.approx((a * spawners_at_age(fit, 0.2).sum() - 1) / b, 1e-6)


@pytest.mark.parametrize("warm", [False, True])
def test_a_constant_catch_gives_the_distribution_of_a_forecast(warm):
    fit = cases.linked()
    years = fit.model.years[-1] + np.arange(1, 7)
    given = pd.DataFrame({"temperature": 1.0}, years) if warm else None
    study = sceam.mse(fit, {"a": perfect(Catch(300))}, 6, 600, seed=1, given=given)
    stock = dataclasses.replace(fit.model.assessment, harvest=age.Harvest(catch=300))
    draws = sceam.forecast(fit, 6, assessment=stock, given=given, draws=1500, seed=2).draws.query("variable == 'ssb'")
    for year in years[[0, 2, 5]]:
        assert stats.ks_2samp(paths(study, "ssb")[year], draws["value"][draws["time"] == year]).pvalue > 0.01


def fifth(fit):
    return 0.2 * fit.derived("biomass")["estimate"].iloc[-1]


@pytest.fixture(scope="module")
def study():
    procedures = {
        "fifth": perfect(fifth),
        "same": perfect(lambda fit: 0.2 * fit.derived("biomass")["estimate"].tail(1)),
        "slow": perfect(fifth, interval=3, lag=2),
        "steady": perfect(fifth, max_change=0.05, min_catch=60, max_catch=90),
        "noisy": Procedure(fifth, knowledge="shortcut", error_sd=0.3, error_rho=0.6, error_bias=0.2),
        "trend": Procedure(Survey("survey")),
        "greedy": perfect(Catch(300)),
        "closed": perfect(F(0)),
    }
    return sceam.mse(cases.plug_in(), procedures, 12, 60, seed=1, implementation_sd=0.1, sampling={"survey": 2})


def advice(study, name):
    return study.years.query(f"procedure == '{name}'").pivot(index="replicate", columns="time", values="advice")


def test_explosive_draws_are_named_or_left_out():
    """A slow cycle has a persistence just below 1, and so one above 1 in some draws."""
    data, _ = age.synthetic()
    cycle = pd.DataFrame({"cycle": 2 * np.sin(np.arange(len(data.years)) / 5)}, data.years)
    dsem = sceam.DSEM("cycle -> cycle, 1, rho\ncycle -> recdev, 1, NA, 0.2", cycle, latent="recdev")
    fit = sceam.fit(sceam.couple(age.Assessment(data), dsem, {"recruitment": "recdev"}))
    run = functools.partial(sceam.mse, fit, {"a": perfect(F(0.2))}, 100, 60, seed=1)
    with pytest.warns(UserWarning, match="Do not trust the mean yield.*stationary=True"):
        wild = run()
    assert wild.message.startswith("Do not trust")
    free, settled = paths(wild, "ssb"), paths(run(stationary=True), "ssb")
    assert settled.max(axis=None) < 30 * fit.derived("ssb")["estimate"].max() < free.max(axis=None)
    assert 30 < (free == settled).all(axis=1).sum() < 60


def test_a_random_walk_has_no_stationary_draws():
    data, covariates = age.synthetic()
    graph = "temperature -> temperature, 1, NA, 1\ntemperature -> recdev, 1, effect"
    dsem = sceam.DSEM(graph, covariates, family=sceam.Normal(sd=0.1), latent="recdev")
    fit = sceam.fit(sceam.couple(age.Assessment(data), dsem, {"recruitment": "recdev"}))
    with pytest.raises(sceam.InputError, match="random walk"):
        sceam.mse(fit, {"a": perfect(F(0.2))}, 3, 2, seed=1, stationary=True)


def test_intervals_lags_and_limits(study):
    biomass = {name: paths(study, "biomass", name).to_numpy() for name in ("fifth", "slow")}
    assert_allclose(advice(study, "fifth").iloc[:, 1:], 0.2 * biomass["fifth"][:, :-1])
    assert_allclose(advice(study, "slow").iloc[:, 3:], 0.2 * np.repeat(biomass["slow"][:, [0, 3, 6]], 3, axis=1))
    steady = advice(study, "steady")
    assert steady.min(axis=None) >= 60 and steady.max(axis=None) == pytest.approx(90)
    assert steady.pct_change(axis=1).abs().max(axis=None) == pytest.approx(0.05)


def test_the_errors_of_implementation_and_of_the_shortcut(study):
    taken = paths(study, "catch", "fifth") / advice(study, "fifth")
    assert_allclose(paths(study, "catch", "slow").iloc[:, 0] / advice(study, "slow").iloc[:, 0], taken.iloc[:, 0])
    assert stats.kstest(np.log(taken).stack(), "norm", (-0.005, 0.1)).pvalue > 0.01
    errors = np.log(paths(study, "biomass", "noisy", "estimate") / paths(study, "biomass", "noisy")).iloc[:, :-1]
    assert stats.kstest(errors.iloc[:, [0, 5, 10]].stack(), "norm", (np.log(1.2) - 0.045, 0.3)).pvalue > 0.01
    assert np.corrcoef(errors.iloc[:, 1:].stack(), errors.iloc[:, :-1].stack())[0, 1] == pytest.approx(0.6, abs=0.1)


def test_metrics_follow_their_definitions(study):
    metrics, name = study.metrics.set_index(["procedure", "metric"]), "noisy"
    catch, biomass, f = (paths(study, variable, name) for variable in ("catch", "biomass", "f"))
    at = study.reference_points
    below = biomass.lt(at["biomass_limit"], axis=0)
    expected = {
        "yield": catch.mean(axis=None),
        "variability": ((catch.diff(axis=1) ** 2).mean(axis=1) ** 0.5 / catch.mean(axis=1)).mean(),
        "risk_1": below.mean(axis=None),
        "risk_2": below.any(axis=1).mean(),
        "risk_3": below.mean().max(),
        "green": (biomass.ge(at["biomass_msy"], axis=0) & f.le(at["f_msy"], axis=0)).mean(axis=None),
        "bias": (paths(study, "biomass", name, "estimate") / biomass - 1).mean(axis=None),
    }
    assert 0 < expected["risk_1"] < expected["risk_3"] < expected["risk_2"] < 1 and expected["green"] > 0
    assert_allclose(metrics["value"][name][list(expected)], list(expected.values()))
    assert metrics["value"]["closed"][["closures", "yield", "variability"]].tolist() == [1, 0, 0]
    assert np.isnan(metrics["value"]["trend", "bias"])
    late = study.scores((2034, None)).set_index(["procedure", "metric"])
    assert late["value"][name, "yield"] == pytest.approx(catch.loc[:, 2034:].mean(axis=None))


def test_differences_are_paired(study):
    differences = study.differences.set_index(["procedure", "metric"])
    assert (differences.loc["same"] == 0).all(axis=None)
    gain = (paths(study, "catch", "noisy") - paths(study, "catch", "fifth")).mean(axis=1)
    assert_allclose(differences.loc[("noisy", "yield")], [gain.mean(), gain.sem()])


def test_a_catch_that_the_stock_cannot_give_is_counted(study):
    short = study.years.query("procedure == 'greedy'")["shortfall"]
    assert_allclose(short, np.isclose(paths(study, "f", "greedy").stack(), 0.9))
    assert f"{short.sum()} of 720 years under 'greedy'" in study.message and short.any()


def test_a_procedure_does_not_depend_on_the_others_or_on_the_number_of_replicates(study):
    procedure = {"trend": Procedure(Survey("survey"))}
    alone = sceam.mse(cases.plug_in(), procedure, 12, 3, seed=1, implementation_sd=0.1, sampling={"survey": 2})
    assert_allclose(paths(alone, "catch"), paths(study, "catch", "trend").iloc[:3], 0)
    assert alone.sampling.set_index("name")["years"]["survey"].startswith("2026, 2028")


def test_a_study_is_saved_and_reported(study, tmp_path):
    study.save(tmp_path / "mse.sceam")
    loaded = sceam.load(tmp_path / "mse.sceam")
    for table in ("trajectories", "years", "metrics", "differences", "reference_points", "sampling"):
        pd.testing.assert_frame_equal(getattr(loaded, table), getattr(study, table))
    assert repr(loaded) == repr(study) and "SYNTHETIC" in repr(study)
    sceam.write_report(cases.plug_in(), tmp_path / "report.html", results=[loaded])
    page = (tmp_path / "report.html").read_text()
    assert all(words in page for words in ("Trade-offs", "Trajectories", "Differences from fifth", "knowledge="))


@pytest.mark.parametrize(("fallback", "catch"), [("last_catch", 50), ("close", 0)])
def test_a_rule_that_fails_late_follows_the_fallback(fallback, catch):
    def rule(fit):
        return np.nan if fit.catch.index[-1] == 2027 else 50

    with pytest.warns(sceam.ConvergenceWarning, match="^NOT CONVERGED: 2 of 10 assessments of 'a'"):
        study = sceam.mse(cases.plug_in(), {"a": perfect(rule, fallback=fallback)}, 5, 2, seed=1)
    assert advice(study, "a").iloc[0].tolist() == [50, 50, 50, catch, 50]
    assert "The rule's catch must be a number" in study.years.query("failed")["message"].iloc[0]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Procedure(Tier3), "takes a rule first"),
        (lambda: Procedure(fifth, error_sd=0.3), "knowledge='shortcut'"),
        (lambda: Procedure(fifth, min_catch=5, max_catch=1), "max_catch"),
        (lambda: Procedure(fifth, "iid"), "`model` is an assessment"),
        (lambda: {"procedures": {"a": fifth}}, "dict by name"),
        (lambda: {"procedures": {"a": perfect(lambda fit: -1)}}, "In the procedure 'a': The rule's catch"),
        (lambda: {"procedures": {"a": perfect(lambda fit: fit.derived("ssb"))}}, "no derived quantity 'ssb'"),
        (lambda: {"procedures": {"a": perfect(lambda fit: fit.params)}}, "knowledge='refit'"),
        (lambda: {"procedures": {"a": Procedure(fifth, knowledge="survey")}}, "only `observations` and `catch`"),
        (lambda: {"sampling": {"survy": 2}}, "Did you mean 'survey'"),
        (lambda: {"sampling": {"survey": [2020]}}, "from 2025 to 2027"),
    ],
)
def test_a_wrong_study_is_refused_before_it_starts(make, words):
    with pytest.raises(sceam.InputError, match=words):
        sceam.mse(cases.plug_in(), **{"procedures": {"a": perfect(fifth)}, "years": 3, "seed": 1} | make())
