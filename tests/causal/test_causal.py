"""The d-separation test and adjustment sets."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sceam
from sceam.causal._claim_regressions import Regressions
from sceam.causal._independences import Claim

from ..causal_helpers import CHAIN, STEPS, chain_data, coupled
from ..compilations import compilations
from ..dsem_cases import load

LINE = "x -> y, 0, a\ny -> z, 0, b"


def squares(data, response, *predictors):
    design = np.column_stack([np.ones(len(data)), *(data[name] for name in predictors)])
    return np.linalg.lstsq(design, data[response])[1].item()


@pytest.fixture(scope="module")
def chain():
    return sceam.fit(sceam.DSEM(CHAIN, chain_data()))


def test_both_tests_in_closed_form():
    data = chain_data()
    fit, ratio = sceam.fit(sceam.DSEM(LINE, data)), squares(data, "z", "y") / squares(data, "z", "x", "y")
    for test, statistic in {"wald": STEPS * (ratio - 1), "likelihood_ratio": STEPS * np.log(ratio)}.items():
        result, p = sceam.d_separation(fit, test=test), stats.chi2.sf(statistic, 1)
        assert result.tests.iloc[0, :4].tolist() == ["x", "z", 0, (("y", 0),)]
        assert [result.p_value, result.df] == pytest.approx([p, 2], rel=1e-4)
        assert result.cic == pytest.approx(-2 * np.log(p) + 2 * 8, rel=1e-4)


def test_a_missing_arrow_is_found_without_compiling_again(chain):
    assert sceam.d_separation(chain).p_value > 0.05
    fit = sceam.fit(sceam.DSEM(CHAIN.replace("y -> z, 1, b", ""), chain_data()))
    with compilations() as events:
        result = sceam.d_separation(fit)
    assert not events
    assert result.p_value < 0.05
    assert result.tests.sort_values("p_value").iloc[0, :3].tolist() == ["y", "z", 1]


def test_claims_with_different_lags_compile_once(monkeypatch):
    monkeypatch.setenv("SCEAM_CACHE", "off")  # what is loaded is not compiled
    fit = sceam.fit(sceam.DSEM("x -> x, 1, rho\ny -> z, 1, b", chain_data().iloc[:41]))
    with compilations() as all_tests:
        tests = sceam.d_separation(fit).tests
    assert len({frozenset({0, 1, *(lag for _, lag in given)}) for given in tests["given"]}) > 1
    assert 0 < len(all_tests) == len(set(all_tests))


def test_a_failed_regression_is_not_counted():
    data = chain_data()
    data.iloc[:30, 1] = data.iloc[30:, 2] = np.nan  # y and z never meet, so no slope between them is determined
    with pytest.warns(sceam.ConvergenceWarning, match="1 of 3 tests FAILED"):
        result = sceam.d_separation(sceam.fit(sceam.DSEM("", data)), impute="none")
    failed, sound = result.tests.query("not converged"), result.tests.query("converged")
    assert failed[["source", "target"]].to_numpy().tolist() == [["y", "z"]]
    assert failed["p_value"].isna().all() and failed["message"].all()
    assert (result.n_failed, result.df) == (1, 4)
    assert result.fisher_c == pytest.approx(-2 * np.log(sound["p_value"]).sum())
    assert np.isnan(result.cic)
    assert repr(result).startswith("1 of 3 tests FAILED")


def test_a_failed_fit_gets_no_p_values():
    with pytest.warns(sceam.ConvergenceWarning):
        fit = sceam.fit(sceam.DSEM("x -> z, 0, a\nx -> y, 0, b", chain_data().assign(x=np.nan)))
    with pytest.warns(sceam.ConvergenceWarning) as caught:
        result = sceam.d_separation(fit)
    assert str(caught[0].message).startswith("NOT CONVERGED") and repr(result).startswith("NOT CONVERGED")
    assert np.isnan([result.p_value, result.fisher_c, result.cic, *result.tests["p_value"]]).all()


def test_a_complete_graph_claims_nothing():
    result = sceam.d_separation(sceam.fit(sceam.DSEM(LINE + "\nx -> z, 0, c", chain_data())))
    assert result.tests.empty and np.isnan(result.p_value) and result.cic == 18
    assert "nothing to test" in repr(result)


def test_imputation():
    data = chain_data()
    data.iloc[5:50:4, 1] = np.nan
    fit = sceam.fit(sceam.DSEM("", data))

    def slopes(impute, seed):
        return sceam.d_separation(fit, impute=impute, seed=seed).tests["estimate"].to_numpy()

    kept = data.dropna()
    assert slopes("none", 1)[0] == pytest.approx(np.polyfit(kept["x"], kept["y"], 1)[0], abs=1e-5)
    single, each = slopes("single", 1), slopes("by_test", 1)
    assert (each == slopes("by_test", 1)).all()
    # The claims are x-y, x-z and y-z. Both ways begin with the same draw, and only y has gaps.
    assert list(single == each) == [True, True, False]
    assert list(single == slopes("single", 2)) == [False, True, False]


def test_measurement_error_is_held_at_its_estimate():
    fit = sceam.fit(sceam.DSEM(CHAIN, chain_data(), family={"x": sceam.Normal()}))
    result = sceam.d_separation(fit)
    assert result.n_failed == 0 and result.p_value > 0.05


def test_a_latent_column_needs_imputing():
    fit = sceam.fit(sceam.DSEM("y <-> y, 0, NA, 1", chain_data().assign(y=np.nan)))
    with pytest.warns(sceam.ConvergenceWarning, match="2 of 3"):
        assert "no data for y" in sceam.d_separation(fit, impute="none").tests["message"][0]
    assert sceam.d_separation(fit).df == 6


@pytest.mark.parametrize("impute", ["by_test", "none"])
def test_a_coupled_fit_is_tested_on_its_linked_column(impute):
    sem = CHAIN.replace("x -> y, 0, a", "")
    result = sceam.d_separation(sceam.fit(coupled(sem, forecast_years=10)), impute=impute)
    alone = sceam.d_separation(sceam.fit(sceam.DSEM(sem, chain_data()))).tests
    assert result.p_value < 1e-3
    # The survey's error is a twentieth of the process sd, so the draws are close to the column itself.
    assert (np.abs(result.tests["estimate"] - alone["estimate"]) < 0.3 * alone["std_error"]).all()


@pytest.mark.parametrize("arguments", [{"impute": "each"}, {"test": "lr"}, {"seed": 0.5}])
def test_bad_arguments(chain, arguments):
    with pytest.raises(sceam.InputError, match=next(iter(arguments))):
        sceam.d_separation(chain, **arguments)


def assert_tests_match(ours, theirs):
    assert ours[["source", "target", "lag"]].to_numpy().tolist() == theirs[["from", "to", "lag"]].to_numpy().tolist()
    assert (np.abs(ours["estimate"] - theirs["estimate"]) < 0.01 * theirs["std_error"]).all()
    assert list(ours["std_error"]) == pytest.approx(list(theirs["std_error"]), rel=0.01)
    assert list(ours["p_value"]) == pytest.approx(list(theirs["p_value"]), rel=0.01)


@pytest.mark.parametrize(("name", "wrong"), [("dsep_complete", False), ("dsep_complete", True), ("dsep_lagged", False)])
def test_complete_data_match_r(reference, name, wrong):
    case, model = load(reference, name)
    expected = case["expected"]["wrong_model"] if wrong else case["expected"]
    fit = sceam.fit(model._replace(sem=expected.get("sem", model.sem)))
    for impute, theirs in expected["test_dsep"].items():
        ours = sceam.d_separation(fit, impute=impute)
        assert_tests_match(ours.tests, pd.DataFrame(theirs["tests"]))
        # R stops its regressions at gradients near 1e-3, which shows in C.
        assert [ours.fisher_c, ours.cic] == pytest.approx([theirs["fisher_c"], theirs["cic"]], rel=1e-4)
        assert ours.p_value == pytest.approx(theirs["p_value"], abs=1e-4)


@pytest.mark.slow
def test_data_with_gaps_match_r_where_it_converged(reference):
    case, model = load(reference, "bering_sea")
    theirs = pd.DataFrame(case["expected"]["test_dsep"]["none"]["tests"])
    with pytest.warns(sceam.ConvergenceWarning, match="1 of 76"):
        ours = sceam.d_separation(sceam.fit(model), impute="none").tests
    assert list(ours["converged"]) == list(theirs["pd_hessian"])
    left_out = [16, 40, 50, 64]
    sound = (theirs["max_gradient"] < 0.01) & ~theirs.index.isin(left_out)
    assert_tests_match(ours[sound], theirs[sound])

    # In the claims left out R stops at the worse of two optima, as the likelihood of its own model shows.
    for row in left_out:
        claim = Claim(*ours.loc[row, ["source", "target", "lag", "given"]])
        found = Regressions(model, {}, [claim])._fit(claim, model.data, tested=True)
        sem = "\n".join(f"{a} -> {b}, {lag}, slope{k}" for k, (a, b, lag) in enumerate(claim.arrows))
        whole = sceam.fit(sceam.DSEM(sem, model.data), start=found)
        assert whole.nll < theirs.loc[row, "nll"] - 1e-3
        assert whole.params["slope0"] == pytest.approx(ours.loc[row, "estimate"], abs=1e-4)


def test_adjustment_sets_of_text():
    sem = "u -> x, 0, a\nu -> y, 1, b\nx -> m, 0, c\nm -> y, 1, d"
    back = sceam.backdoor_sets(sem, "x", "y", lag=1)
    assert list(back) == [(("u", 1),)] and back[0] == (("u", 1),)
    assert repr(back).endswith("the effect of x[t-1] on y[t]:\n  u[t-1]")
    hidden = sceam.backdoor_sets(sem, "x", "y", lag=1, unobserved="u")
    assert not hidden and repr(hidden).startswith("No back-door set")
    assert list(sceam.frontdoor_sets(sem, "x", "y", lag=1, unobserved="u")) == [(("m", 1),)]
    free = sceam.backdoor_sets(sem, "u", "x")
    assert free and "needs no adjustment" in repr(free)
    assert "is zero" in repr(sceam.frontdoor_sets(sem, "y", "u"))


def test_latent_columns_count_as_unobserved(chain):
    model = sceam.DSEM(CHAIN, chain_data().assign(x=np.nan))
    assert not sceam.backdoor_sets(model, "y", "z", lag=1)
    for sets in (
        sceam.backdoor_sets(model, "y", "z", lag=1, unobserved=()),
        sceam.backdoor_sets(chain, "y", "z", lag=1),
    ):
        assert sets.sets == ((("x", 1),),)
    assert sceam.backdoor_sets(coupled(CHAIN), "x", "z", lag=1).unobserved == ("y",)
    with pytest.raises(sceam.InputError, match="has no graph"):
        sceam.backdoor_sets(chain_data(), "x", "z")
