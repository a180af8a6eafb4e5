"""Catch options and rules, against the assessments' own projections and the rules' formulas."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sceam
from assessments import age_structured as age
from assessments import sam
from sceam import Basis
from sceam.rules import ICES, Catch, F, Tier3

from . import cases
from .cases import points


def paths(fit, rule, years=2, column="estimate", **settings):
    rows = sceam.catch_options(fit, {"one": rule}, years=years, **{"draws": 0} | settings).projections
    return rows.pivot(index="time", columns="variable", values=column)


def assert_as_forecast(fit, rule, stock, names, **settings):
    theirs = sceam.forecast(fit, 4, assessment=stock, **settings).table
    for column in ("estimate", "std_error"):
        expected = theirs.pivot(index="time", columns="variable", values=column)[names]
        assert_allclose(paths(fit, rule, 4, column, **settings)[names], expected, 2e-3, 1e-5 * expected.max(axis=None))


def test_options_are_the_general_models_own_forecast():
    fit = cases.linked()
    last, names = fit.model.assessment.years[-1], ["ssb", "catch", "recruitment"]
    stock = dataclasses.replace(fit.model.assessment, harvest=age.Harvest(catch={last + 1: 500}, f=0.3))
    assert_as_forecast(fit, [Catch(500), F(0.3)], stock, names)
    warm = pd.DataFrame({"temperature": 2.0}, [last + 1, last + 2])
    assert_as_forecast(fit, [Catch(500), F(0.3)], stock, names, given=warm)


def test_options_are_the_plug_ins_own_forecast():
    assert_as_forecast(cases.plug_in(), Catch(40), None, ["biomass", "f"])


@pytest.mark.slow
def test_options_are_sams_own_forecast():
    fit = cases.of_sam()
    stock = sam.Assessment(sam.synthetic(20), harvest={"fval": 0.3})
    assert_as_forecast(fit, F(0.3), stock, ["ssb", "catch", "recruitment"])


@pytest.mark.slow
def test_options_are_pollocks_own_forecast():
    fit = cases.pollock()
    data = fit.model.assessment.data
    stock = dataclasses.replace(
        fit.model.assessment, data=dataclasses.replace(data, target_f=0.2 + 0 * data.target_f, b40=1e-9)
    )
    assert_as_forecast(fit, F(0.2), stock, ["ssb", "catch", "recruitment"])


def test_rules_follow_their_formulas_at_the_same_years_biomass():
    fit = cases.linked()
    at = points(fit)
    f35 = points(fit, Basis(spr=0.35))["f_spr"]
    rules = {"abc": Tier3(), "ofl": Tier3(spr=0.35), "closing": Tier3(closure=0.2), "ices": ICES(0.3, 5000)}
    rules["share"] = F(0.75, of="f_spr")
    for rho in (-0.4, 0.5, 4.0):
        rows = sceam.catch_options(fit, rules, rho=rho, draws=0).projections
        first = rows[rows["time"] == rows["time"].min()].pivot(index="variable", columns="option", values="estimate")
        share = {name: np.clip((one["ssb"] / at["ssb_spr"] - 0.05) / 0.95, 0, 1) for name, one in first.items()}
        assert first["abc"]["f"] == pytest.approx(share["abc"] * at["f_spr"])
        assert first["ofl"]["f"] == pytest.approx(share["ofl"] * f35)
        assert first["closing"]["f"] == pytest.approx(first["abc"]["f"] * (first["abc"]["ssb"] > 0.2 * at["b0"]))
        assert first["ices"]["f"] == pytest.approx(0.3 * min(1, first["ices"]["ssb"] / 5000))
        assert first["share"]["f"] == pytest.approx(0.75 * at["f_spr"])
    assert first["closing"]["catch"] == 0 < first["abc"]["catch"]
    assert Tier3()(fit) == pytest.approx(paths(fit, Tier3())["catch"].iloc[0])


def test_all_options_and_scenarios_meet_the_same_draws():
    fit = cases.linked()
    last, basis = fit.model.assessment.years[-1], Basis(biomass_limit=4500)
    options = {"none": F(0), "nothing": Catch(0), "own": lambda fit: 900.0, "fixed": Catch(900), "much": F(1.0)}
    scenarios = {"usual": None, "warm": pd.DataFrame({"temperature": 2.0}, [last + 1])}
    settings = {"basis": basis, "interim": Catch(800), "draws": 200}
    result = sceam.catch_options(fit, options, scenarios=scenarios, **settings)
    table = result.table.set_index(["scenario", "option"])
    assert result.year == last + 2
    assert_allclose(table.loc["usual"].loc[["none", "own"]], table.loc["usual"].loc[["nothing", "fixed"]], atol=1e-9)
    assert table["risk"]["usual", "none"] < table["risk"]["usual", "fixed"] < table["risk"]["usual", "much"]
    assert (table.loc["warm", f"ssb_{last + 3}"] < table.loc["usual", f"ssb_{last + 3}"]).all()
    alone = sceam.catch_options(fit, {"much": F(1.0)}, **settings).table.set_index("option")
    assert_allclose(alone.loc["much"], table.loc[("usual", "much")])


def test_the_risk_is_that_of_the_forecasts_draws():
    fit = cases.plug_in()
    theirs = sceam.forecast(fit, 2, draws=3000, seed=2).draws.query("variable == 'biomass' and time == 2026")["value"]
    basis = Basis(biomass_limit=theirs.quantile(0.3))
    risk = sceam.catch_options(fit, {"40": Catch(40)}, basis=basis, draws=3000).table["risk"].item()
    assert abs(risk - 0.3) < stats.norm.ppf(0.999) * np.sqrt(2 * 0.21 / 3000)


def test_a_catch_that_the_stock_cannot_give_is_said():
    with pytest.warns(UserWarning, match="cannot give the catch of 'greedy' in 2025"):
        result = sceam.catch_options(cases.plug_in(), {"greedy": Catch(1e6)}, draws=20)
    assert result.table["f"].item() == pytest.approx(0.9)
    assert "greedy" in result.message.splitlines()[0]


def test_advice_is_saved_and_opens_the_report(tmp_path):
    fit = cases.plug_in()
    results = [sceam.catch_options(fit, {"<q>": F(0.1)}, draws=20), sceam.reference_points(fit), sceam.status(fit)]
    loaded = []
    for result in results:
        result.save(tmp_path / "one.sceam", overwrite=True)
        loaded.append(sceam.load(tmp_path / "one.sceam"))
        pd.testing.assert_frame_equal(loaded[-1].table, result.table)
        assert repr(loaded[-1]) == repr(result) and "SYNTHETIC" in repr(result)
    sceam.write_report(fit, tmp_path / "report.html", results=loaded)
    page = (tmp_path / "report.html").read_text()
    places = [page.index(f">{title}</h") for title in ("Status", "Catch options for 2025", "Checks", "Stock")]
    assert places == sorted(places) and "<q>" not in page and "Kobe plot" in page


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"options": {"a": 0.2}}, "must be a rule"),
        ({"options": {"a": Tier3}}, "must be a rule"),
        ({"options": [F(0.1)]}, "dict by name"),
        ({"options": {"a": lambda fit: np.nan}}, "The catch of the option 'a'"),
        ({"options": {"a": Tier3()}}, "needs 'f_spr'"),
        ({"rho": -1}, "rho"),
        ({"years": 1}, "years"),
    ],
)
def test_wrong_options_are_refused(settings, words):
    with pytest.raises(sceam.InputError, match=words):
        sceam.catch_options(cases.plug_in(), **{"draws": 2} | settings)


def test_a_model_without_dynamics_is_told_what_to_add():
    class Still(type(cases.plug_in().model.assessment)):
        def predict(self, params, processes, years):
            return dataclasses.replace(super().predict(params, processes, years), dynamics=None)

    fit = sceam.fit(Still(**vars(cases.plug_in().model.assessment)), std_errors=False)
    with pytest.raises(sceam.InputError, match=r"Prediction\(\.\.\., dynamics="):
        sceam.status(fit)
