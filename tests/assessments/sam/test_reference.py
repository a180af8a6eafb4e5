"""Against the results of SAM itself."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sceam
from assessments import sam

from ... import sam_cases


@pytest.fixture(scope="module")
def cod(reference):
    model, expected = sam_cases.load(reference, "nscod/model")
    return sceam.fit(model), expected


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[] if case.startswith("ns") else pytest.mark.slow) for case in sam_cases.CASES]
)
def test_sams_fit_is_reached_from_our_own_starts(reference, case):
    model, expected = sam_cases.load(reference, case)
    fit = sceam.fit(model)
    assert (fit.nll, fit.n_fixed) == (pytest.approx(expected["nll"], abs=1e-6), expected["n_fixed"])
    for name in ("ssb", "fbar", "recruitment", "tsb", "catch"):
        own = fit.derived(name)[: len(expected[name]["estimate"])]
        assert_allclose(own["estimate"], expected[name]["estimate"], rtol=1e-5)
        assert_allclose(own["std_error"] / own["estimate"], expected[name]["log_se"], rtol=2e-3)
    for name in expected["parameters"].keys() & fit.params.keys():
        own, theirs = fit.parameters.filter(like=f"{name}[", axis=0), expected["parameters"][name]
        assert_allclose((own["estimate"] - theirs["estimate"]) / theirs["se"], 0, atol=0.01)
        assert_allclose(own["std_error"], theirs["se"], rtol=0.01)


@pytest.mark.parametrize(("by_fleet", "entry"), [(True, "retrospective"), (False, "retrospective_common_cut")])
def test_mohns_rho(cod, by_fleet, entry):
    result, expected = sceam.retrospective(cod[0], 5, by_fleet=by_fleet, std_errors=False), cod[1][entry]
    assert_allclose(result.peels["nll"], [run["nll"] for run in expected["runs"]], atol=1e-5)
    assert_allclose(
        result.mohns_rho["rho"][list(expected["mohns_rho"])], list(expected["mohns_rho"].values()), atol=1e-5
    )


def test_the_forecasts(cod):
    fit, expected = cod[0], cod[1]["forecast"]
    for kind, settings, tolerance in (
        ("deterministic", {"deterministic": True}, 2e-5),
        ("stochastic", {"draws": 40_000}, 0.04),
    ):
        table = sam.forecast(fit, fval=expected["fbar_targets"], **settings).set_index("variable")
        for name in ("fbar", "ssb", "catch", "recruitment")[: 3 + (kind == "deterministic")]:
            theirs = [
                expected[kind][f"{name.replace('recruitment', 'rec')}:{one}"] for one in ("median", "low", "high")
            ]
            assert_allclose(table.loc[name, ["estimate", "lower", "upper"]].T, theirs, rtol=tolerance)


@pytest.mark.parametrize("way", ["states", "random", pytest.param("deviations", marks=pytest.mark.slow)])
def test_one_step_ahead_residuals_in_each_way_of_writing_the_model(reference, cod, way):
    fit = sceam.fit(sam_cases.in_each_way(cod[0].model.assessment)[way], std_errors=False)
    assert fit.nll == pytest.approx(cod[1]["nll"], abs=1e-5)
    own, theirs = (
        sceam.residuals(fit).query("time >= 1970"),
        pd.read_csv(reference / "sam/nscod/residuals.csv").query("year >= 1970"),
    )
    assert_allclose(own[["time", "bin"]].astype(int), theirs[["year", "age"]])
    assert np.sqrt(np.mean((own["residual"].to_numpy() - theirs["residual"].to_numpy()) ** 2)) < 0.1


def test_the_same_likelihood_as_a_bare_model(cod):
    fit = sceam.fit(sam_cases.as_bare_model(cod[0].model.assessment))
    assert fit.nll == pytest.approx(cod[1]["nll"], abs=1e-6)
    assert_allclose(fit.derived("ssb"), cod[0].derived("ssb"), rtol=1e-4)


def test_a_graph_on_recruitment(cod):
    plain, years = cod[0], cod[0].model.years
    noise = sceam.DSEM("", pd.DataFrame({"recdev": np.nan}, index=years))
    empty = sceam.fit(sceam.couple(plain.model.assessment, noise, {"recruitment": "recdev"}))
    assert (empty.nll, empty.n_fixed) == (pytest.approx(plain.nll, abs=1e-7), plain.n_fixed)
    assert_allclose(empty.derived("recruitment"), plain.derived("recruitment"), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:60 replicates")  # the failures are counted below
def test_a_self_test_on_cod_recovers_a_simulated_effect(cod):
    """The covariate is synthetic, and made to go with the estimated deviations."""
    own = cod[0].states.query("variable == 'recruitment'").set_index("time")["estimate"].fillna(0.0)
    driver = (own + np.random.default_rng(1).normal(0, 0.7, own.size)).to_frame("driver")
    dsem = sceam.DSEM("driver -> recdev, 0, effect", driver, latent=["recdev"], estimate_mu=[])
    fit = sceam.fit(sceam.couple(cod[0].model.assessment, dsem, {"recruitment": "recdev"}))
    study = sceam.self_test(fit, 60, seed=1)
    effects = study.errors.query("name == 'effect'")
    assert len(effects) >= 57 and fit.params["effect"] > 0.3
    assert abs((effects["estimate"] - effects["truth"]).mean()) < 3 * effects["estimate"].sem()
    assert ((effects["estimate"] - effects["truth"]).abs() < 1.96 * effects["std_error"]).mean() > 0.85
