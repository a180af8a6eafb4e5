"""Reference points and status, against WHAM, closed forms and long projections."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import sceam
from assessments import age_structured as age
from assessments import sam
from sceam import Basis
from sceam.rules import Catch, F

from .. import wham_cases
from . import cases
from .cases import points

slow = pytest.mark.slow


@pytest.mark.parametrize("name", [pytest.param(n, marks=[] if n == "naa_2dar1" else slow) for n in wham_cases.CASES])
def test_whams_reference_points_and_projections(reference, name):
    case, model = wham_cases.load(reference, name)
    fit, theirs, basis = sceam.fit(model), case["reference_points"], Basis("estimates")
    table = sceam.reference_points(fit, basis).table
    for ours, key in (("f_spr", "F_spr"), ("ssb_spr", "ssb_spr"), ("yield_spr", "yield_spr")):
        assert table["estimate"][ours] == pytest.approx(theirs[key]["estimate"], rel=1e-5)
        assert table["std_error"][ours] == pytest.approx(theirs[key]["se"], rel=1e-2)
    if projection := case.get("projection"):
        option = {"wham": [Catch(200), F(0.75, of="f_spr")]}
        rows = sceam.catch_options(fit, option, basis=basis, years=3, draws=0).projections.set_index("variable")
        for ours, key in (("ssb", "ssb"), ("f", "F"), ("recruitment", "recruitment"), ("catch", "catch")):
            assert_allclose(rows["estimate"][ours], projection[key]["estimate"], rtol=1e-5)
            assert_allclose(rows["std_error"][ours], projection[key]["se"], rtol=1e-2, atol=1e-4)


def long_run(fit, f, given=None, years=72, draws=500):
    """Means over the last 48 years of the assessment's own projection, with their Monte Carlo errors."""
    stock = dataclasses.replace(fit.model.assessment, harvest=age.Harvest(f=f))
    rows = sceam.forecast(fit, years, assessment=stock, given=given, draws=draws, seed=1, parameter_uncertainty=False)
    rows = rows.draws[rows.draws["time"] > rows.draws["time"].max() - 48]
    return rows.groupby(["variable", "draw"])["value"].mean().groupby("variable").agg(["mean", "sem"])


def assert_settles(ours, theirs, **names):
    for variable, name in names.items():
        mean, error = theirs.loc[variable]
        assert abs(ours[name] - mean) < 3.5 * error < 0.03 * mean


def future(fit, values):
    years = fit.model.assessment.years[-1] + 1 + np.arange(72)
    return pd.DataFrame({"temperature": np.resize(values, years.size)}, years)


@pytest.mark.parametrize("kind", ["long_run", "given", "years"])
def test_a_long_projection_settles_at_the_reference_points(kind):
    fit = cases.linked()
    past = fit.states.query("variable == 'temperature' and 2001 <= time <= 2008")["estimate"]
    basis, given = {
        "long_run": (Basis("long_run"), None),
        "given": (Basis("environment", given={"temperature": 1.5}), future(fit, 1.5)),
        "years": (Basis("environment", years=(2001, 2008)), future(fit, past)),
    }[kind]
    ours = points(fit, basis)
    assert_settles(ours, long_run(fit, ours["f_spr"], given), ssb="ssb_spr", catch="yield_spr")
    if kind == "long_run":
        assert fit.derived("ssb_spr")["estimate"].item() == pytest.approx(ours["ssb_spr"], rel=1e-8)


@slow
def test_an_environment_passes_through_the_graph_to_mortality_too():
    data, covariates = age.synthetic()
    graph = cases.CLIMATE + "\ntemperature -> mdev, 0, on_m\nmdev <-> mdev, 0, NA, 0"
    dsem = sceam.DSEM(graph, covariates, family=sceam.Normal(sd=0.1), latent=["recdev", "mdev"])
    links = {"recruitment": "recdev", "mortality": "mdev"}
    fit = sceam.fit(sceam.couple(age.Assessment(data, bias_correction=True), dsem, links))
    warm, cold = (points(fit, Basis("environment", given={"temperature": value})) for value in (1.5, -1.5))
    assert warm["f_spr"] > 1.3 * cold["f_spr"]
    assert_settles(warm, long_run(fit, warm["f_spr"], future(fit, 1.5)), ssb="ssb_spr", catch="yield_spr")
    assert_settles(warm, long_run(fit, 0.0, future(fit, 1.5)), ssb="b0")


@slow
def test_the_mean_of_a_linked_column_with_data_does_not_move_the_status():
    base, (data, _) = cases.linked(), age.synthetic()
    logs = np.log(base.derived("recruitment")["estimate"])
    survey = (2 + logs - logs.mean() + np.random.default_rng(0).normal(0, 0.2, 35)).to_frame("log_yoy")
    dsem = sceam.DSEM("", survey, family=sceam.Normal(sd=0.2))
    fit = sceam.fit(sceam.couple(age.Assessment(data, bias_correction=True), dsem, {"recruitment": "log_yoy"}))
    ours = points(fit, Basis("long_run"))
    assert_settles(ours, long_run(fit, ours["f_spr"]), ssb="ssb_spr")
    assert (fit.derived("ssb")["estimate"].iloc[-1] / fit.derived("ssb_spr")["estimate"]).item() == pytest.approx(
        1, 0.1
    )


def test_the_estimates_of_chosen_years_scale_the_points():
    fit = cases.linked()
    recruits, long = fit.derived("recruitment")["estimate"], points(fit, Basis("long_run"))
    for years, chosen in ((None, recruits), ((1995, 2010), recruits.loc[1995:2010]), (7, recruits.iloc[-7:])):
        ours = points(fit, Basis("estimates", years=years))
        assert ours["recruitment"] == pytest.approx(chosen.mean())
        assert ours["ssb_spr"] == pytest.approx(long["ssb_spr"] * chosen.mean() / long["recruitment"])
        assert ours["ssb_spr"] == pytest.approx(0.4 * ours["b0"])


@slow
def test_msy_of_a_curve_is_the_peak_of_calm_projections():
    fit = cases.with_curve()
    ours = points(fit)
    for name in ("f_msy", "ssb_msy", "msy", "b0"):
        assert ours[name] == pytest.approx(fit.derived(name)["estimate"].item(), rel=1e-7)
    errors = sceam.reference_points(fit).table["std_error"]
    assert errors["msy"] == pytest.approx(fit.derived("msy")["std_error"].item(), rel=1e-3)


def test_msy_of_a_plug_in_has_its_closed_form():
    fit = cases.plug_in("noise")
    r, k = np.exp([fit.params["log_r"], fit.params["log_k"]])

    def biomass(f):
        return k * (1 + np.log(1 - f) / r) / (1 - f)

    best = optimize.minimize_scalar(lambda f: -f * biomass(f), bounds=(0, 0.5), options={"xatol": 1e-10})
    assert_allclose(points(fit)[["f_msy", "biomass_msy", "msy", "b0"]], [best.x, biomass(best.x), -best.fun, k], 1e-6)


def test_sams_points_are_those_of_its_own_tables():
    fit, stock = cases.of_sam(), sam.synthetic(20)
    logs = fit.states[fit.states["variable"].str.startswith("log_f[")].pivot(index="time", columns="variable")
    ours, f = points(fit), np.exp(logs["estimate"]).iloc[-5:].mean().to_numpy()[[0, 1, 2, 3, 4, 4]]
    own = {name: getattr(stock, name).reindex(stock.years).ffill().iloc[-5:].mean() for name in ("nm", "sw", "mo")}
    total = own["nm"].to_numpy() + f * ours["f_spr"] / fit.derived("fbar")["estimate"].iloc[-5:].mean()
    alive = np.exp(-np.r_[0, np.cumsum(total[:-1])]) / np.r_[np.ones(5), 1 - np.exp(-total[-1])]
    assert ours["ssb_spr"] == pytest.approx(
        fit.derived("recruitment")["estimate"].mean() * (alive * own["sw"] * own["mo"]).sum()
    )
    with pytest.raises(sceam.InputError, match=r"no long run.*Basis\('estimates'\)"):
        points(fit, Basis("long_run"))


def test_status_has_the_joint_error_of_the_stock_and_its_points():
    """The assessment's own ratio gets its error by another road: the engine's delta method."""

    class WithStatus(age.Assessment):
        def predict(self, params, processes, years):
            one = super().predict(params, processes, years)
            ratios = {"b": one.derived["ssb"] / one.derived["ssb_spr"], "e": one.derived["f"] / one.derived["f_spr"]}
            return dataclasses.replace(one, derived={**one.derived, **ratios, "both": ratios["b"] * ratios["e"]})

    fit = sceam.fit(WithStatus(age.synthetic()[0], bias_correction=True))
    result = sceam.status(fit, Basis("long_run", limit_share=0.9))
    rows, (b, f, both) = result.table, (fit.derived(name) for name in ("b", "e", "both"))
    sd_b, sd_f, sd_both = (one["std_error"] / one["estimate"] for one in (b, f, both))
    assert_allclose(rows[["biomass_ratio", "f_ratio"]].T, [b["estimate"], f["estimate"]], 1e-8)
    assert_allclose(rows[["biomass_log_sd", "f_log_sd"]].T, [sd_b, sd_f], 1e-3)
    assert_allclose(rows["correlation"], (sd_both**2 - sd_b**2 - sd_f**2) / (2 * sd_b * sd_f), atol=2e-3)
    assert_allclose(rows["p_overfished"], special.ndtr(np.log(0.9 / b["estimate"]) / sd_b), atol=1e-3)
    assert_allclose(rows["p_overfishing"], special.ndtr(np.log(f["estimate"]) / sd_f), atol=1e-3)


def test_given_targets_and_rho():
    fit, basis = cases.linked(), Basis(f_target=0.3, biomass_target=5000, biomass_limit=4000)
    plain, adjusted = (sceam.status(fit, basis, rho=rho).table for rho in (None, (0.25, -0.2)))
    assert_allclose(plain["biomass_ratio"], fit.derived("ssb")["estimate"] / 5000)
    columns = ["biomass_ratio", "f_ratio"]
    assert_allclose((adjusted[columns] / plain[columns]).iloc[-2:], [[1, 1], [0.8, 1.25]])


@slow
def test_status_does_not_depend_on_the_units_of_a_covariate():
    data, covariates = age.synthetic()
    dsem = sceam.DSEM(cases.CLIMATE, 1000 * covariates + 8000, family=sceam.Normal(sd=100), latent="recdev")
    fit = sceam.fit(sceam.couple(age.Assessment(data, bias_correction=True), dsem, {"recruitment": "recdev"}))
    for ours, theirs in (
        (Basis("long_run"),) * 2,
        (Basis("environment", years=10),) * 2,
        (Basis("environment", given={"temperature": 9000}), Basis("environment", given={"temperature": 1})),
    ):
        assert_allclose(sceam.status(fit, ours).table, sceam.status(cases.linked(), theirs).table, 1e-3, 1e-5)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Basis("mean"), "recruitment"),
        (lambda: Basis(years=(1990, 2000)), "Say what the years are for"),
        (lambda: Basis("estimates", years=1990), r"write \(1990, None\)"),
        (lambda: Basis("environment", given={"temperature": np.nan}), "without gaps"),
        (lambda: Basis(spr=40), "0.99"),
        (lambda: points(cases.linked(), Basis("estimates", years=(1900, None))), "must lie within"),
        (lambda: points(cases.linked(), Basis("environment", given={"temp": 1})), "temperature"),
        (lambda: points(cases.linked(), Basis(target="msy")), "stock-recruit curve"),
        (lambda: points(cases.plug_in("noise"), Basis("estimates")), "no recruits"),
        (lambda: points(cases.of_sam(), Basis("environment", years=5)), "no long run|has none"),
        (lambda: points(cases.linked(), "long_run"), "takes a sceam.Basis"),
    ],
)
def test_a_wrong_basis_is_refused(make, words):
    with pytest.raises(sceam.InputError, match=words):
        make()
