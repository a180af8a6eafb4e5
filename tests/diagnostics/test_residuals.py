import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import sceam
from sceam.diagnostics.residuals._quantiles import quantile_residual
from sceam.diagnostics.residuals._residuals import _uncertain_spreads
from sceam.dsem._coefficients import coefficients_at

from .. import checking_cases as cases
from .. import dsem_cases


@pytest.mark.parametrize("reml", [False, True])
def test_one_step_ahead_against_a_kalman_filter(reml):
    fit, data = cases.gaussian_fit(reml), cases.series()
    params = fit.parameters["estimate"]
    loading = np.array([[1, 0], [params["b"], 1]])
    variance = loading * params[["V[x]", "V[y]"]].to_numpy() ** 2 @ loading.T
    kalman = KalmanFilter(2, 2, design=np.eye(2), obs_cov=np.diag([0, 0.09]), selection=np.eye(2), tolerance=0)
    kalman["transition"], kalman["state_cov"] = loading * params[["arx", "ary"]].to_numpy(), variance
    kalman.bind(np.ascontiguousarray(data - params[["mu[x]", "mu[y]"]].to_numpy()))
    kalman.initialize_known(np.zeros(2), variance)
    kalman.filter_univariate = True
    filtered, seen = kalman.filter(), data.notna().to_numpy()
    expected = filtered.forecasts_error.T[seen] / np.sqrt(np.diagonal(filtered.forecasts_error_cov)[seen])

    table = sceam.residuals(fit)
    np.testing.assert_allclose(table["residual"], expected, atol=1e-8)
    assert list(zip(table["time"], table["variable"], strict=True)) == data.stack().dropna().index.tolist()


def test_leave_one_out_really_leaves_the_observation_out():
    fit, data = cases.gaussian_fit(True), cases.series()
    for row in sceam.residuals(fit, "leave_one_out")[::7].itertuples():
        without = data.copy()
        without.loc[row.time, row.variable] = np.nan
        mean, covariance = cases.smoothed(fit.parameters["estimate"], without)
        at = row.time - 1961 + 60 * (row.variable == "y")
        assert (row.state, row.state_sd**2) == pytest.approx((mean[at], covariance[at, at]), abs=1e-9)
        sd = np.sqrt(covariance[at, at] + 0.09 * (row.variable == "y"))
        assert row.residual == pytest.approx((row.observed - mean[at]) / sd)


def test_lognormal_residuals_are_those_of_the_logs():
    data = cases.series().assign(y=lambda table: np.exp(table["y"]))
    dsem = sceam.DSEM(cases.GRAPH, data, family={"y": sceam.LogNormal()}, bounds={"sd[y]": (0.3, 0.3)})
    ours, logs = (sceam.residuals(fit, "leave_one_out") for fit in (sceam.fit(dsem), cases.gaussian_fit()))
    columns = ["residual", "state", "state_sd"]
    pd.testing.assert_frame_equal(ours[columns], logs[columns], atol=1e-4)


def test_a_coupled_fit_leaves_out_given_the_assessment_and_steps_ahead_without_it():
    fit, lone = cases.coupled_fit(), sceam.residuals(cases.gaussian_fit(), "leave_one_out")
    expected = lone.query("variable == 'x'")["residual"]
    np.testing.assert_allclose(sceam.residuals(fit, "leave_one_out")["residual"], expected, atol=1e-4)

    x = cases.series()["x"].dropna() - fit.params["mu[x]"]
    rows = x.index - 1961
    covariance = cases.joint_covariance(60, arx=fit.params["arx"], sdx=fit.params["V[x]"])[rows][:, rows]
    expected = np.linalg.solve(np.linalg.cholesky(covariance), x)
    np.testing.assert_allclose(sceam.residuals(fit).query("source == 'dsem'")["residual"], expected, atol=1e-8)


def test_an_assessments_data_come_after_all_covariates():
    fit, data = cases.coupled_fit(), cases.series()
    p = fit.parameters["estimate"]
    covariance = cases.joint_covariance(60, p["arx"], p["ary"], p["b"], p["V[x]"], p["V[y]"])
    errors = (data - [p["mu[x]"], p["level"]]).to_numpy().T.ravel()
    at = ~np.isnan(errors)
    covariance = (covariance + np.diag(np.repeat([0, 0.09], 60)))[at][:, at]
    expected = np.linalg.solve(np.linalg.cholesky(covariance), errors[at])
    np.testing.assert_allclose(sceam.residuals(fit)["residual"], expected, atol=1e-7)


def test_pearson_residuals_of_a_coupled_fit():
    table = sceam.residuals(cases.coupled_fit(), "pearson")
    assert (table.query("source == 'dsem'")["residual"] == 0).all()
    index = table.query("source == 'assessment'")
    state = cases.coupled_fit().derived("abundance")["estimate"][index["time"]]
    peer = stats.lognorm(0.3, scale=state)
    np.testing.assert_allclose(index["residual"], (index["observed"] - peer.mean()) / peer.std())


def test_pearson_residuals_of_counts():
    y, mean, found = (
        sceam.residuals(cases.count_fit(), "pearson")
        .query("variable == 'y'")[["observed", "predicted", "residual"]]
        .to_numpy()
        .T
    )
    np.testing.assert_allclose(found, (y - mean) / np.sqrt(mean))


def test_leave_one_out_of_a_count_is_the_prediction_without_it():
    fit = cases.count_fit()
    row = sceam.residuals(fit, "leave_one_out").query("variable == 'y'").iloc[20]
    data = fit.model.data
    data.loc[row["time"], "y"] = np.nan
    expected = sceam.predict(fit, data).set_index(["variable", "time"]).loc["y", row["time"]]
    assert (row["state"], row["state_sd"]) == pytest.approx((expected["estimate"], expected["std_error"]))


def test_one_step_ahead_residuals_of_simulated_counts_are_independent_standard_normals():
    draws = sceam.simulate(cases.count_fit(), 6, seed=1)
    table = pd.concat([sceam.residuals(sceam.fit(draw.model), seed=draw.number) for draw in draws])
    values = table.query("variable == 'y'")["residual"].to_numpy()
    assert stats.kstest(values, "norm").pvalue > 0.01
    assert abs(np.corrcoef(values[1:], values[:-1])[0, 1]) < 3 / np.sqrt(values.size)


def test_the_seed_moves_only_discrete_data():
    first, again, other = (sceam.residuals(cases.count_fit(), seed=seed) for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert (first["residual"] != other["residual"]).equals(first["variable"] == "y")


def test_an_uncertain_variance_moderator_draws_a_warning():
    with pytest.warns(UserWarning, match="variance moderator x .* too wide"):
        sceam.residuals(cases.moderated_fit(cases.VOLATILE))


@pytest.mark.parametrize(
    ("sem", "columns", "ahead", "expected"),
    [
        (cases.VOLATILE, "xy", True, []),
        (cases.VOLATILE, "yx", True, ["x"]),
        (cases.VOLATILE, "yx", False, []),
        (cases.VOLATILE, "y", False, ["x"]),
        (cases.SLOPED, "y", True, []),
        ("y <-> y, 0, x\nz -> x, 0, b\nx <-> x, 0, NA, 0", "zy", True, []),
    ],
)
def test_which_variance_moderators_are_uncertain(sem, columns, ahead, expected):
    dsem = sceam.DSEM(sem, cases.blank(5, columns).fillna(1.0), latent={"x"} - {*columns})
    assert _uncertain_spreads(dsem, ahead) == expected


@pytest.mark.filterwarnings("ignore:These residuals take the variance moderator")
@pytest.mark.parametrize("sem", [cases.VOLATILE, cases.SLOPED], ids=["volatile", "sloped"])
def test_one_step_ahead_with_moderators_ignores_the_future(sem):
    fit = cases.moderated_fit(sem)
    data = fit.model.data.reindex(np.arange(1, 22))
    data.loc[21, "y"] = 0.5
    last = sceam.residuals(sceam.fit(cases.moderated(sem, data.reindex(np.arange(1, 31))))).iloc[-1]
    # The fit to the first twenty times alone holds the filtered moderator.
    x, y = fit.states.query("time == 20").itertuples()
    if sem == cases.VOLATILE:
        expected = 0.0, np.exp(0.8 * x.estimate)
    else:
        expected = (
            0.6 * x.estimate * y.estimate,
            np.sqrt(0.25 + y.estimate**2 * (0.09 + 0.36 * x.std_error**2)),
        )
    assert (last["state"], last["state_sd"]) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("family", "value", "cdf"),
    [
        (
            sceam.Poisson(),
            2,
            lambda z: 0.3 * stats.poisson.cdf(2, np.exp(z)) + 0.7 * stats.poisson.cdf(1, np.exp(z)),
        ),
        (sceam.Bernoulli(), 1, lambda z: 1 - 0.7 * special.expit(z)),
        (sceam.Bernoulli(link="cloglog"), 0, lambda z: 0.3 * np.exp(-np.exp(z))),
        (sceam.Gamma(), 3.0, lambda z: stats.gamma.cdf(3.0, 4, scale=np.exp(z) / 4)),
        (sceam.Tweedie(), 0.0, lambda z: 0.3 * np.exp(-2 * np.exp(z / 2))),
        (sceam.Normal(sd=0.01, link="log"), 3.0, lambda z: special.ndtr((3 - np.exp(z)) / 0.01)),
    ],
)
def test_quantiles_against_adaptive_quadrature(family, value, cdf):
    dsem = sceam.DSEM("y -> y, 1, ar", pd.DataFrame({"y": [value, 1]}), family=family)
    found = quantile_residual(dsem, coefficients_at(dsem, dsem.params), (0, 0), 0.4, 0.8, uniform=0.3)
    expected, _ = integrate.quad(lambda z: cdf(z) * stats.norm.pdf(z, 0.4, 0.8), -8, 8, points=[1.05, 1.15])
    assert found == pytest.approx(special.ndtri(expected), abs=1e-6)


def test_deviance_residuals():
    table = sceam.residuals(cases.count_fit(), "deviance")
    assert (table.query("variable == 'x'")["residual"] == 0).all()
    y, mean, found = table.query("variable == 'y'")[["observed", "predicted", "residual"]].to_numpy().T
    deviance = 2 * (stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, mean))
    np.testing.assert_allclose(found, np.sign(y - mean) * np.sqrt(deviance), atol=1e-9)


@pytest.mark.parametrize(
    "name", ["gaussian", "poisson", "gamma", "lognormal", "tweedie", "bernoulli_logit", "bernoulli_cloglog"]
)
def test_deviance_residuals_of_the_reference(reference, name):
    case, dsem = dsem_cases.load(reference, name)
    table = sceam.residuals(sceam.fit(dsem, std_errors=False), "deviance")
    expected = pd.DataFrame(case["expected"]["deviance_residuals"], dtype=float)[list(dsem.variables)]
    np.testing.assert_allclose(table["residual"], expected.to_numpy()[dsem.data.notna()], atol=1e-4)


@pytest.mark.parametrize(("name", "key"), [("gaussian", "loo_corrected"), ("isle_royale_ml", "loo_residuals")])
def test_leave_one_out_of_the_reference(reference, name, key):
    case, dsem = dsem_cases.load(reference, name)
    expected = pd.DataFrame(case["expected"][key]).set_index(["time", "variable"])
    table = sceam.residuals(sceam.fit(dsem), "leave_one_out").set_index(["time", "variable"])
    assert len(table) == len(expected)
    np.testing.assert_allclose(table.loc[expected.index, ["state", "state_sd"]], expected[["est", "se"]], atol=1e-4)


def test_refusals():
    with pytest.raises(sceam.InputError, match="Did you mean 'leave_one_out'"):
        sceam.residuals(cases.gaussian_fit(), "leave-one-out")
    with pytest.raises(sceam.InputError, match="has no DSEM"):
        sceam.residuals(sceam.fit(cases.Tagged(np.arange(2000, 2003))), "deviance")


def test_a_fit_that_has_not_converged_warns():
    with pytest.warns(sceam.ConvergenceWarning, match="NOT CONVERGED"):
        sceam.residuals(cases.unconverged(), "deviance")
