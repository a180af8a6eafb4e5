import numpy as np
import pandas as pd
import pytest

import sceam
from sceam.fitting._at_estimates import solve_at
from sceam.simulation._predict import as_response, with_new_data

from .. import checking_cases as cases
from .. import dsem_cases


def future():
    """The fitted data with a new gap, and two more years of which x is known in the first."""
    data = cases.series().reindex(np.arange(1961, 2023))
    data.loc[1990:1995, "y"], data.loc[2021, "x"] = np.nan, 2.0
    return data


def test_new_data_against_a_dense_normal_and_the_delta_method():
    fit, data = cases.gaussian_fit(), future()
    params = fit.parameters["estimate"]
    mean, covariance = cases.smoothed(params, data)
    steps = pd.DataFrame(1e-6 * np.eye(len(params)), params.index, params.index)
    slopes = np.array([(cases.smoothed(params + steps[name], data)[0] - mean) / 1e-6 for name in fit.covariance])
    errors = np.sqrt(np.abs(np.diag(covariance + slopes.T @ fit.covariance.to_numpy() @ slopes)))

    table = sceam.predict(fit, data)
    assert table["time"].tolist() == 2 * data.index.tolist()
    np.testing.assert_allclose(table["estimate"], mean, atol=1e-9)
    np.testing.assert_allclose(table["std_error"], errors, atol=1e-6)


@pytest.mark.parametrize("make", [cases.gaussian_fit, lambda: cases.gaussian_fit(True), cases.coupled_fit])
def test_the_fitted_data_give_the_fitted_states(make):
    fit = make()
    data = cases.series()[["x"]] if hasattr(fit.model, "dsem") else cases.series()[["y", "x"]]
    pd.testing.assert_frame_equal(sceam.predict(fit), fit.states)
    # The fit's errors come from finite differences.
    pd.testing.assert_frame_equal(sceam.predict(fit, data), fit.states, rtol=1e-4, atol=1e-8)


def test_integrated_means_are_held_even_without_data():
    fit = cases.gaussian_fit(True)
    table = sceam.predict(fit, cases.series() * np.nan).set_index(["variable", "time"])
    mean = fit.parameters.loc["mu[x]"]
    assert table.loc[("x", 1961), "estimate"] == pytest.approx(mean["estimate"])
    expected = np.hypot(mean["std_error"], fit.params["V[x]"])
    assert table.loc[("x", 1961), "std_error"] == pytest.approx(expected, rel=1e-5)


def test_later_data_do_not_restart_the_process():
    fit, data = cases.gaussian_fit(), cases.series()
    expected = cases.smoothed(fit.params, data.loc[2000:].reindex(data.index))[0]
    np.testing.assert_allclose(sceam.predict(fit, data.loc[2000:])["estimate"], expected, atol=1e-9)


def test_a_future_covariate_moves_a_coupled_forecast_as_it_does_a_lone_one():
    fit, lone = cases.coupled_fit(), cases.gaussian_fit()
    data = future().assign(y=cases.series()["y"])
    expected = sceam.predict(lone, data).query("variable == 'y'")
    solved = solve_at(fit, fit.model._replace(dsem=with_new_data(fit.model.dsem, data[["x"]])))
    abundance = solved.derived("abundance")
    np.testing.assert_allclose(np.log(abundance["estimate"]), expected["estimate"], atol=1e-5)
    np.testing.assert_allclose(abundance["std_error"] / abundance["estimate"], expected["std_error"], rtol=1e-3)
    pd.testing.assert_frame_equal(sceam.predict(fit, data[["x"]]), solved.states)


def test_response_scale():
    fit = cases.count_fit()
    states, response = fit.states, sceam.predict(fit, scale="response")
    counts = states["variable"] == "y"
    pd.testing.assert_frame_equal(response[~counts], states[~counts])
    np.testing.assert_allclose(response["estimate"][counts], np.exp(states["estimate"][counts]))
    np.testing.assert_allclose((response["std_error"] / response["estimate"])[counts], states["std_error"][counts])


@pytest.mark.parametrize("link", ["identity", "log", "logit", "cloglog"])
def test_the_slope_of_each_link(link):
    family, states = sceam.Normal(link=link), np.linspace(-3, 2, 6)
    expected = (family.mean(states + 1e-6, np) - family.mean(states - 1e-6, np)) / 2e-6
    np.testing.assert_allclose(as_response(family, states, 1.0)[:, 1], expected, rtol=1e-6)


def test_future_gaps_do_not_drag_a_moderated_variance_down():
    fit = cases.moderated_fit(cases.VOLATILE)
    fitted = fit.states.query("variable == 'x'")["estimate"].to_numpy()
    table = sceam.predict(fit, fit.model.data.reindex(np.arange(1, 31)))
    expected = np.append(fitted, fitted[-1] * 0.8 ** np.arange(1, 11))
    np.testing.assert_allclose(table.query("variable == 'x'")["estimate"], expected, atol=1e-7)


@pytest.mark.parametrize(
    "times", [pd.date_range("2000-01-15", periods=8, freq="MS"), pd.Index(2000 + np.arange(8) / 12)]
)
def test_new_times_join_by_label(times):
    data = pd.DataFrame({"x": np.arange(8.0)}, index=times)
    dsem = sceam.DSEM("x -> x, 1, ar", data[:5])
    late = data.iloc[[4, 7]]
    late = late.set_axis(np.round(late.index, 3)) if times.dtype.kind == "f" else late
    np.testing.assert_array_equal(with_new_data(dsem, late).data["x"], [*[np.nan] * 4, 4, np.nan, np.nan, 7])


def test_refusals():
    fit, data = cases.gaussian_fit(), cases.series()
    for arguments, settings, message in [
        ((fit.model,), {}, "takes a fit"),
        ((fit,), {"scale": "responce"}, "Did you mean 'response'"),
        ((fit, data.rename(columns={"y": "Y"})), {}, "Did you mean 'y'"),
        ((fit, data[["x"]]), {}, "lack y"),
        ((fit, data.set_axis(data.index + 0.5)), {}, "not on the time steps"),
        ((fit, data.set_axis(pd.period_range("2000-01", periods=60, freq="M"))), {}, "not on the time steps"),
    ]:
        with pytest.raises(sceam.InputError, match=message):
            sceam.predict(*arguments, **settings)
    with pytest.raises(sceam.InputError, match="delta0 was estimated for 1961"):
        with_new_data(cases.gaussian(estimate_delta0=True), data.set_axis(data.index - 1))


def test_conditional_aic_against_the_hat_matrix():
    fit, data = cases.gaussian_fit(), cases.series()
    mean, covariance = cases.smoothed(fit.params, data)
    errors = (data["y"].to_numpy() - mean[60:])[data["y"].notna()]
    edf = np.diag(covariance)[60:][data["y"].notna()].sum() / 0.09
    nll = np.sum(errors**2 / 0.09 + np.log(2 * np.pi * 0.09)) / 2
    result = sceam.conditional_aic(fit)
    assert (result.edf, result.nll, result.caic) == pytest.approx((edf, nll, 2 * (nll + 7 + edf)), abs=1e-8)


def test_conditional_aic_of_counts():
    states = cases.count_fit().states.query("variable == 'y'").dropna()
    edf = np.sum(np.exp(states["estimate"]) * states["std_error"] ** 2)
    assert sceam.conditional_aic(cases.count_fit()).edf == pytest.approx(edf)


def test_conditional_aic_of_a_coupled_fit_is_that_of_the_same_lone_model():
    coupled, lone = sceam.conditional_aic(cases.coupled_fit()), sceam.conditional_aic(cases.gaussian_fit())
    assert coupled.edf == pytest.approx(lone.edf, abs=1e-4)
    # The index is the exponential of y, which adds a Jacobian.
    assert coupled.caic == pytest.approx(lone.caic + 2 * cases.series()["y"].sum(), abs=1e-3)


def test_conditional_aic_with_zero_variance_is_the_aic_of_a_regression():
    data = cases.series().fillna({"x": 0.0})
    fit = sceam.fit(cases.gaussian(data, "x -> y, 0, b\ny <-> y, 0, NA, 0\nx <-> x, 0, NA, 1", estimate_mu="y"))
    seen = data.dropna()
    squares = np.polyfit(seen["x"], seen["y"], 1, full=True)[1][0]
    result = sceam.conditional_aic(fit)
    assert result.edf == pytest.approx(0.0, abs=1e-9)
    assert result.caic == pytest.approx(squares / 0.09 + len(seen) * np.log(2 * np.pi * 0.09) + 4)


def test_conditional_aic_refuses_data_without_error():
    with pytest.raises(sceam.InputError, match="Fixed data are their states"):
        sceam.conditional_aic(sceam.fit(sceam.DSEM(cases.GRAPH, cases.series())))
    exact = sceam.DSEM(cases.GRAPH, cases.series(), family={"y": sceam.Normal()}, bounds={"sd[y]": (0, 0)})
    with pytest.raises(sceam.InputError, match=r"sd\[y\] is zero"):
        sceam.conditional_aic(sceam.fit(exact))


def test_conditional_aic_of_the_reference(reference):
    case, dsem = dsem_cases.load(reference, "gaussian")
    result = sceam.conditional_aic(sceam.fit(dsem))
    assert result.edf == pytest.approx(case["expected"]["edf"], abs=1e-4)
    assert result.caic == pytest.approx(case["expected"]["caic"], abs=1e-4)


@pytest.mark.parametrize("function", [sceam.predict, sceam.conditional_aic])
def test_a_fit_that_has_not_converged_warns(function):
    with pytest.warns(sceam.ConvergenceWarning, match="NOT CONVERGED"):
        function(cases.unconverged())
