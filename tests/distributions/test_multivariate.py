"""The multivariate normal, and gaps within vector observations. The data are synthetic."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sceam
from sceam import distributions
from sceam.distributions import MultivariateNormal, ar1_correlation, unstructured_correlation

SDS, YEARS = np.array([0.5, 1.0, 2.0]), np.arange(2000, 2030)
CORRELATION = np.array([[1, 0.6, -0.3], [0.6, 1, -0.5], [-0.3, -0.5, 1]])
COVARIANCE = np.outer(SDS, SDS) * CORRELATION
ROWS = np.random.default_rng(0).multivariate_normal(np.ones(3), COVARIANCE, 30)
ROWS[[2, 5, 5, 8, 8, 8], [1, 0, 2, 0, 1, 2]] = np.nan


def marginal(row, mean=1.0):
    seen = ~np.isnan(row)
    return stats.multivariate_normal.logpdf(row[seen] - mean, cov=COVARIANCE[np.ix_(seen, seen)]) if seen.any() else 0.0


def test_a_gap_drops_its_own_cell():
    sds = np.where(np.isnan(ROWS), np.nan, SDS)
    assert_allclose(MultivariateNormal(1.0, sds, CORRELATION).log_prob(ROWS), list(map(marginal, ROWS)), atol=1e-12)
    slope = jax.grad(lambda mean: MultivariateNormal(mean, sds, CORRELATION).log_prob(ROWS).sum())(1.0)
    assert slope == pytest.approx(sum(marginal(row, 1.001) - marginal(row, 0.999) for row in ROWS) / 0.002)
    assert np.isnan(MultivariateNormal(0.0, 1.0, 2 - np.eye(3)).log_prob(ROWS[0]))


def test_draws_have_the_covariance():
    draws = MultivariateNormal(np.ones((20_000, 3)), SDS, CORRELATION).sample(np.random.default_rng(0))
    assert_allclose(np.cov(draws.T / SDS[:, None]), CORRELATION, atol=0.03)


def test_the_correlations():
    assert_allclose(ar1_correlation([0.6, -0.5], 3), CORRELATION)
    for size in (1, 2, 9):
        assert_allclose(ar1_correlation(-0.7, size), (-0.7) ** np.abs(np.subtract.outer(range(size), range(size))))
    lower = np.linalg.cholesky(CORRELATION)
    assert_allclose(
        unstructured_correlation((lower / np.diagonal(lower)[:, None])[np.tril_indices(3, -1)]), CORRELATION
    )
    for wrong in (lambda: unstructured_correlation(np.zeros(4)), lambda: ar1_correlation([0.1, 0.2], 4)):
        with pytest.raises(sceam.InputError):
            wrong()


class Own(distributions.Distribution):
    event_ndim: ClassVar[int] = 1
    matrices: ClassVar[tuple[str, ...]] = ("covariance",)
    mean: jax.Array
    covariance: jax.Array

    def log_prob(self, value):
        return jax.scipy.stats.multivariate_normal.logpdf(value, self.mean, self.covariance)

    def sample(self, rng):
        return np.array([rng.multivariate_normal(*pair) for pair in zip(self.mean, self.covariance, strict=True)])


class Rows(sceam.Assessment):
    years: np.ndarray
    rows: np.ndarray
    distribution: object

    def parameters(self):
        return {"mean": 0.1}

    def predict(self, params, processes, years):
        return sceam.Prediction({"rows": sceam.Observation(self.years, self.rows, self.distribution(params["mean"]))})


def test_a_fit_simulations_and_residuals_keep_the_gaps():
    fit = sceam.fit(Rows(YEARS, ROWS, lambda mean: MultivariateNormal(mean, SDS, CORRELATION)))
    mean = float(fit.params["mean"])
    assert fit.nll == pytest.approx(-sum(marginal(row, mean) for row in ROWS))
    simulation = sceam.simulate(fit, seed=1)[0]
    assert (simulation.observations["rows"].isna() == np.isnan(ROWS)).all(axis=None) and sceam.fit(
        simulation.model
    ).converged
    whitened = [
        np.linalg.solve(np.linalg.cholesky(COVARIANCE[np.ix_(seen, seen)]), row[seen] - mean)
        for row, seen in zip(ROWS, ~np.isnan(ROWS), strict=True)
    ]
    assert_allclose(sceam.residuals(fit)["residual"], np.concatenate(whitened), atol=1e-9)
    assert_allclose(sceam.residuals(fit, "pearson")["residual"], ((ROWS - mean) / SDS)[~np.isnan(ROWS)])


def test_a_users_distribution_has_matrices_and_says_when_it_drops_a_row():
    with pytest.warns(UserWarning, match="all of 'rows' in 2002, 2005, where.*takes_gaps"):
        fit = sceam.fit(Rows(YEARS, ROWS, lambda mean: Own(mean, COVARIANCE)))
    assert fit.nll == pytest.approx(
        -sum(marginal(row, float(fit.params["mean"])) for row in ROWS if not np.isnan(row).any())
    )
    assert sceam.simulate(fit, seed=1)[0].observations["rows"].notna().sum(axis=None).sum() == 81


@pytest.mark.parametrize(
    "kind",
    [
        lambda shares, size, part: distributions.Multinomial(shares, size),
        lambda shares, size, part: distributions.DirichletMultinomial(shares, size, 20.0 * part),
        lambda shares, size, part: distributions.LogisticNormal(shares, 0.4),
    ],
)
def test_a_composition_with_a_gap_is_one_of_its_other_bins(kind):
    seen, shares = np.array([[0.2, np.nan, 0.3, 0.1], [0.1, 0.2, 0.3, 0.4]]), jnp.array([0.1, 0.2, 0.4, 0.3])
    stock = Rows(YEARS[:2], seen, lambda _: kind(shares, 50.0, 1.0))
    expected = kind(shares[np.array([0, 2, 3])] / 0.8, 30.0, 0.8).log_prob(np.array([2, 3, 1]) / 6)
    assert stock.nll({"mean": 0.0}, {}) == pytest.approx(-expected - kind(shares, 50.0, 1.0).log_prob(seen[1]))
    fit = sceam.fit(
        dataclasses.replace(stock, distribution=lambda a: kind(jax.nn.softmax(a * np.arange(4)), 50.0, 1.0))
    )
    assert len(sceam.residuals(fit, "pearson")) == 7
    assert sceam.simulate(fit, seed=1)[0].observations["rows"].iloc[0, 1] == 0
