import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import sceam
from sceam import distributions as d
from sceam.diagnostics.residuals._fitted_observations import Fitted
from sceam.diagnostics.residuals._pearson import pearson
from sceam.diagnostics.residuals._sequences import STEPS
from sceam.fitting._at_estimates import solve_at

from .. import checking_cases
from .. import diagnostic_cases as cases


def test_one_step_ahead_residuals_equal_a_kalman_filters():
    fit = cases.walks_fit()
    (level, sd), seen = fit.parameters["estimate"], fit.model.assessment.seen
    kalman = KalmanFilter(4, 2, design=cases.LOADINGS, obs_cov=np.diag(cases.SDS**2), selection=np.eye(2), tolerance=0)
    kalman["transition"], kalman["state_cov"] = np.eye(2), sd**2 * np.eye(2)
    kalman["state_intercept"] = drift = np.full(2, -(sd**2) / 2)
    kalman.bind(np.ascontiguousarray(seen - level))
    kalman.initialize_known(drift, sd**2 * np.eye(2))
    filtered, expected = kalman.filter(), []
    for year, at in enumerate(~np.isnan(seen)):
        root = np.linalg.cholesky(filtered.forecasts_error_cov[..., year][np.ix_(at, at)])
        expected += list(np.linalg.solve(root, filtered.forecasts_error[at, year]))

    table = sceam.residuals(fit)
    assert_allclose(table["residual"], expected, atol=1e-8)
    spring = table.query("variable == 'spring'")
    assert_allclose(spring["predicted"], level + filtered.forecasts[0, spring["time"] - 1991], atol=1e-8)
    assert table["variable"][:4].tolist() == ["spring", "autumn", "ages", "ages"]
    assert table["bin"][:4].tolist() == [pd.NA, pd.NA, 1, 2] and table["time"].is_monotonic_increasing


def assert_standard_normal(values):
    assert stats.kstest(values, "norm").pvalue > 0.01
    assert abs(values.mean()) < 3 / np.sqrt(values.size) and abs(values.std() - 1) < 3 / np.sqrt(2 * values.size)


@pytest.mark.parametrize("overdispersed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_residuals_of_simulated_compositions_are_independent_standard_normals(overdispersed):
    fit = cases.cohorts_fit(overdispersed)
    fits = [solve_at(fit, draw.model, False) for draw in sceam.simulate(fit, 12, seed=2)]
    table = pd.concat(sceam.residuals(one, seed=seed) for seed, one in enumerate(fits))
    for _, part in table.groupby("variable"):
        assert_standard_normal(part["residual"].to_numpy())
    values = table["residual"].to_numpy()
    # Lag 5 follows a year class to its next age.
    assert all(abs(np.corrcoef(values[lag:], values[:-lag])[0, 1]) < 3 / np.sqrt(values.size) for lag in (1, 4, 5))


def part_of(distribution, values):
    values = np.array(values, dtype=float, ndmin=2)
    return Fitted("x", distribution, values, np.arange(len(values)), np.ones(values.shape, dtype=int))


@pytest.mark.parametrize(
    ("distribution", "value", "peer"),
    [
        (d.Poisson(np.ones(1)), [3], lambda z: stats.poisson(np.exp(z))),
        (d.Gamma(np.ones(1), 0.05), [3.0], lambda z: stats.gamma(400, scale=np.exp(z) / 400)),
        (d.Bernoulli(np.ones(1) / 2), [1], lambda z: stats.bernoulli(special.expit(z))),
        (d.Beta(np.ones(1), 4.0), [0.3], lambda z: stats.beta(5 * special.expit(z), 5 * special.expit(-z))),
        (d.Multinomial(np.ones((1, 2)) / 2, 10), [0.3, 0.7], lambda z: stats.binom(10, special.expit(z))),
        (
            d.DirichletMultinomial(np.ones((1, 2)) / 2, 10, 4.0),
            [0.3, 0.7],
            lambda z: stats.betabinom(10, 4 * special.expit(z), 4 * special.expit(-z)),
        ),
    ],
)
def test_a_step_against_a_fine_grid(distribution, value, peer):
    found = STEPS[type(distribution)](part_of(distribution, value)).observe(0, 0, 0.4, 0.8, uniform=0.3)
    z, datum = np.linspace(-8, 8, 4001), 3 if len(value) > 1 else value[0]
    given = peer(0.4 + 0.8 * z)
    atom = given.pmf(datum) if hasattr(given, "pmf") and hasattr(given.dist, "pmf") else 0.0
    probability = integrate.trapezoid((given.cdf(datum) - 0.7 * atom) * stats.norm.pdf(z), z)
    after = (atom if np.ndim(atom) else given.pdf(datum)) * stats.norm.pdf(z)
    shift = np.average(z, weights=after)
    expected = special.ndtri(probability), shift, np.average((z - shift) ** 2, weights=after) ** 0.5
    assert_allclose(found[1:], expected, atol=1e-4)


def test_pearson_residuals_and_francis_weights():
    fit = cases.cohorts_fit()
    table, recruits = sceam.residuals(fit, "pearson"), fit.states["estimate"].to_numpy()
    numbers = np.exp([np.pad(recruits, (a, 0))[:30] - a * fit.params["decay"] for a in range(4)]).T
    p, counts = numbers / numbers.sum(1, keepdims=True), 3 * numbers.sum(1)
    seen = sceam.simulate(cases.Cohorts(cases.YEARS), seed=1)[0].observations
    ages, count = seen["ages"].to_numpy(), seen["count"]["value"]
    expected = np.c_[(ages - p) / np.sqrt(p * (1 - p) / 60), (count - counts) / np.sqrt(counts)]
    assert_allclose(table["residual"], expected.ravel())
    assert table["bin"][:5].tolist() == [1, 2, 3, 4, pd.NA]

    age = np.arange(1, 5)
    errors = (ages - p) @ age / np.sqrt((p @ age**2 - (p @ age) ** 2) / 60)
    weights = sceam.francis_weights(fit)
    assert list(weights.index) == ["ages"]
    assert_allclose(weights.iloc[0, :3], [30, 60, 1 / errors.var(ddof=1)])
    assert weights["lower"].item() < weights["weight"].item() < weights["upper"].item()
    with pytest.raises(sceam.InputError, match="estimate their own weight"):
        sceam.francis_weights(cases.walks_fit())


def test_pearson_residuals_of_a_logistic_normal_have_variance_one_in_every_bin():
    bins = np.array([True, False, True, True, True, False])
    distribution = d.LogisticNormal(np.tile(np.arange(1, 7) / 21, (20_000, 1)), 0.5, bins, pooled=True)
    table = pearson(part_of(distribution, distribution.sample(np.random.default_rng(0))))
    residuals = table["residual"].to_numpy().reshape(-1, 4)
    assert_allclose([residuals.mean(0), residuals.std(0)], [[0] * 4, [1] * 4], atol=0.025)
    assert_allclose(table["predicted"][:4], np.array([1, 5, 4, 11]) / 21)


class Homemade(d.Normal):
    """To sceam, a distribution like any other of a user's own."""


class OwnDistribution(cases.Mean):
    def predict(self, params, processes, years):
        normal = Homemade(params["mean"] * params["known"], params["sd"])
        return sceam.Prediction({"data": sceam.Observation(self.years, self.values, normal)})


def test_a_distribution_of_ones_own_has_pearson_residuals_alone():
    fit = sceam.fit(OwnDistribution(cases.YEARS, cases.VALUES))
    assert_allclose(sceam.residuals(fit, "pearson")["residual"], stats.zscore(cases.VALUES), atol=1e-6)
    with pytest.raises(sceam.InputError, match="distribution of data is not one of"):
        sceam.residuals(fit)


def test_without_random_effects_a_step_ahead_is_the_fit_itself():
    fit = sceam.fit(cases.Mean(cases.YEARS, cases.VALUES))
    assert_allclose(sceam.residuals(fit)["residual"], stats.zscore(cases.VALUES), atol=1e-6)


class Diffuse(sceam.Assessment):
    """A random level without any prior."""

    years: np.ndarray

    def parameters(self):
        return {"level": sceam.Parameter(0.0, random=True)}

    def predict(self, params, processes, years):
        return sceam.Prediction({"data": sceam.Observation(self.years, cases.VALUES, d.Normal(params["level"], 0.5))})


@pytest.mark.slow
def test_a_flat_prior_gives_recursive_residuals():
    table, count = sceam.residuals(sceam.fit(Diffuse(cases.YEARS))), np.arange(1, 30)
    expected = (cases.VALUES[1:] - cases.VALUES.cumsum()[:-1] / count) / (0.5 * np.sqrt(1 + 1 / count))
    assert table["time"].tolist() == cases.YEARS[1:].tolist()
    assert_allclose(table["residual"], expected, atol=1e-6)


def test_a_profile_against_its_closed_form():
    fit, x = sceam.fit(cases.Mean(cases.YEARS, cases.VALUES)), cases.VALUES
    before, result = fit.parameters, sceam.profile(fit, "mean", level=0.9)
    values = result.table.index.to_numpy()
    assert len(values) == 11 and result.table["converged"].all()
    assert_allclose(result.table["change"], 15 * np.log1p((values - x.mean()) ** 2 / x.var()), atol=1e-8)
    assert_allclose(result.table["twice"], 2 * values)
    half = np.sqrt(x.var() * np.expm1(stats.chi2.ppf(0.9, 1) / 30))
    assert_allclose(result.interval, [x.mean() - half, x.mean() + half], atol=1e-4)
    assert_allclose(result.components["data"], result.table["change"], atol=1e-10)
    pd.testing.assert_frame_equal(fit.parameters, before)

    short = sceam.profile(fit, "sd", [0.3, 0.42])
    assert 0.3 < short.interval[0] < x.std() and np.isnan(short.interval[1]) and "(not reached)" in repr(short)
    assert "has no interval" in sceam.profile(fit, "known", [2.0]).message
    for name, values, message in [
        ("men", None, "Did you mean 'mean'"),
        ("sd", [-1], "from 0"),
        ("known", None, "values"),
    ]:
        with pytest.raises(sceam.InputError, match=message):
            sceam.profile(fit, name, values)


def test_a_profile_of_a_process_sd_adds_up_by_component():
    fit = cases.walks_fit()
    result = sceam.profile(fit, "sd[steps]", [0.25, 0.6])
    assert_allclose(result.components.sum(axis=1), result.table["change"], atol=1e-10)
    assert result.table["change"].iloc[[0, 2]].min() > 1 and result.components["laplace"].abs().max() > 1


def test_jitter_and_a_profile_find_a_better_optimum():
    fit = sceam.fit(
        sceam.Model(lambda p, _: (p["x"] ** 2 - 1) ** 2 + 0.2 * p["x"], {"x": sceam.Parameter(1.0, upper=1.5)})
    )
    roots = np.sort(np.roots([4, 0, -4, 0.2]))
    with pytest.warns(sceam.ConvergenceWarning, match="NOT THE BEST"):
        result = sceam.jitter(fit, 8, seed=1, spread=0.3)
    assert result.message.startswith("THE FIT IS NOT THE BEST") and result.table["converged"].all()
    assert_allclose([result.best.params["x"], fit.params["x"]], roots[[0, 2]], atol=1e-5)
    assert np.isfinite(result.best.parameters["std_error"]).all()
    with pytest.warns(sceam.ConvergenceWarning, match="NOT THE BEST"):
        assert np.isnan(sceam.profile(fit, "x", [-1.0, 0.0]).interval).all()


def test_jitter_returns_to_a_single_optimum():
    fit = cases.walks_fit()
    result = sceam.jitter(fit, 3, seed=1)
    assert result.best is fit and result.message.startswith("Of 3 runs, 3 returned")
    pd.testing.assert_frame_equal(sceam.jitter(fit, 2, seed=1).table, result.table[:2])
    assert result.table["max_gradient"].nunique() == 3


def test_the_laplace_check_passes_an_exact_likelihood_whatever_its_prior():
    assert sceam.laplace_check(cases.walks_fit(), 40, seed=1).verdict == "no bias found"
    pulled = sceam.fit(cases.Mean(cases.YEARS, cases.VALUES, d.Normal(0.0, 1.0)))
    result = sceam.laplace_check(pulled, 100, seed=1)
    assert result.verdict == "no bias found" and "could go unseen" in repr(result)
    # The gradient of a normal sample in its mean is known.
    means = np.array([draw.observations["data"]["value"].mean() for draw in sceam.simulate(pulled, 100, seed=1)])
    squares = [
        draw.observations["data"]["value"] - pulled.params["mean"] for draw in sceam.simulate(pulled, 100, seed=1)
    ]
    sd = pulled.params["sd"]
    scores = [30 * (means.mean() - pulled.params["mean"]) / sd**2, 30 * (np.square(squares).mean() / sd**3 - 1 / sd)]
    assert_allclose(result.table["bias"], pulled.covariance @ scores)


class Presences(sceam.Assessment):
    """Two presences for each random effect, where the approximation is known to understate the variance."""

    years: np.ndarray

    def parameters(self):
        return {"level": 0.0}

    def processes(self):
        return {"site": sceam.Process(sceam.Parameter(2.5))}

    def predict(self, params, processes, years):
        chance = jax.nn.sigmoid(params["level"] + processes["site"])[:, None] * jnp.ones(2)
        return sceam.Prediction({"seen": sceam.Observation(self.years, np.ones(chance.shape), d.Bernoulli(chance))})


def test_the_laplace_check_finds_the_bias_of_presences():
    result = sceam.laplace_check(sceam.fit(sceam.simulate(Presences(np.arange(100)), seed=1)[0].model), 40, seed=1)
    assert result.verdict == "biased" and result.table.loc["sd[site]", "relative_bias"] < -0.5
    assert result.message.startswith("BIASED") and "sd[site] (-" in result.message


def test_the_laplace_check_needs_standard_errors():
    fit = cases.walks_fit()
    bare = dataclasses.replace(fit, _estimate=dataclasses.replace(fit._estimate, root=fit._estimate.root * np.nan))
    with pytest.raises(sceam.InputError, match="needs a converged fit that has them"):
        sceam.laplace_check(bare, seed=1)


@pytest.mark.slow
def test_the_laplace_check_refuses_random_effects_that_it_cannot_draw():
    tagged = checking_cases.Tagged(np.arange(2000, 2003))
    with pytest.raises(sceam.InputError, match="Prior penalty is a density of random effects"):
        sceam.laplace_check(sceam.fit(sceam.couple(tagged, sceam.DSEM("", checking_cases.series()[["x"]]), {})), seed=1)
