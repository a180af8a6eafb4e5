import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sceam
from assessments import age_structured as age

from ... import wham_cases

NUTS = {"all": (2522, 14226), "recruits": (3609, 7760)}  # next year's SSB, from 1,500 draws with BlackJAX


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name == "naa_2dar1" else pytest.mark.slow) for name in wham_cases.CASES]
)
def test_whams_fit_is_reached_from_our_own_starts(reference, name):
    case, model = wham_cases.load(reference, name)
    fit = sceam.fit(model)
    assert fit.nll == pytest.approx(case["nll"], abs=1e-4, rel=0)
    assert fit.n_fixed == case["n_fixed"]
    for ours, theirs in (("ssb", "ssb"), ("f", "F"), ("recruitment", "recruitment")):
        assert_allclose(fit.derived(ours)["estimate"], case[theirs]["estimate"], rtol=1e-5)
        assert_allclose(fit.derived(ours)["std_error"], case[theirs]["se"], rtol=1e-3)
    if projection := case.get("projection"):
        harvest = age.Harvest(catch={2017: 200}, f=projection["F"]["estimate"][-1])
        table = sceam.forecast(fit, 3, assessment=dataclasses.replace(model, harvest=harvest)).table
        for ours in ("ssb", "recruitment", "catch"):
            assert_allclose(table.query(f"variable == '{ours}'")["estimate"], projection[ours]["estimate"], rtol=1e-5)
        assert_allclose(table.query("variable == 'recruitment'")["std_error"], projection["recruitment"]["se"], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("ages", ["all", "recruits"])
def test_forecast_draws_have_no_false_tail(reference, ages):
    """The ends of the interval are those of NUTS on the same joint likelihood."""
    data = age.read_asap3(reference / "yellowtail" / "ex2_SNEMAYT.dat")
    options = {"compositions": "logistic_normal", "zeros": "pooled", "bias_correction": True}
    stock = age.Assessment(data, recruitment="beverton_holt", random_ages=ages, **options)
    table = sceam.forecast(sceam.fit(stock), 1, draws=4000, seed=1).table.set_index("variable")
    assert_allclose(table.loc["ssb", ["lower", "upper"]].to_numpy(float), NUTS[ages], rtol=0.15)


@pytest.mark.slow
def test_a_model_in_deviations_warns_of_its_tail(reference):
    class Own(age.Assessment):
        def predict(self, params, processes, years):
            return super().predict(params, processes, years)

    data = age.read_asap3(reference / "yellowtail" / "ex2_SNEMAYT.dat")
    options = {"compositions": "logistic_normal", "zeros": "pooled", "bias_correction": True}
    fit = sceam.fit(Own(data, recruitment="beverton_holt", random_ages="all", **options))
    with pytest.warns(UserWarning, match="ssb.* may have a false tail"):
        assert np.isfinite(sceam.forecast(fit, 1, draws=20).table["lower"]).all()
