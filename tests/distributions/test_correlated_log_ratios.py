import types

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sceam.diagnostics.residuals._sequences import LogRatios
from sceam.distributions import LogisticNormal

EXPECTED, SEEN, TAKEN = np.array([0.1, 0.2, 0.3, 0.25, 0.15]), np.array([0.2, 0.0, 0.3, 0.4, 0.1]), np.array([0, 2, 3])
ERRORS = np.log(SEEN[TAKEN] / SEEN[4]) - np.log(EXPECTED[TAKEN] / EXPECTED[4])


def covariance(rho):
    return 0.25 * rho ** np.abs(TAKEN[:, None] - TAKEN)


@pytest.mark.parametrize("rho", [0.0, 0.6, -0.4])
def test_the_density_is_a_multivariate_normals_in_which_an_empty_bin_adds_distance(rho):
    expected = stats.multivariate_normal(cov=covariance(rho)).logpdf(ERRORS) - np.log(SEEN[SEEN > 0]).sum()
    assert LogisticNormal(EXPECTED, 0.5, rho=rho).log_prob(SEEN) == pytest.approx(expected)


def test_draws_have_that_covariance():
    draws = LogisticNormal(np.tile(EXPECTED, (40_000, 1)), 0.5, SEEN > 0, rho=0.6).sample(np.random.default_rng(0))
    assert_allclose(np.cov(np.log(draws[:, TAKEN] / draws[:, 4:]).T), covariance(0.6), atol=0.006)


def test_residuals_are_the_whitened_errors():
    own = LogisticNormal(EXPECTED[None], np.array([0.5]), rho=np.array([0.6]))
    steps = LogRatios(types.SimpleNamespace(distribution=own, values=SEEN[None]))
    found = [steps.observe(0, at, steps.predictors(own)[0, at], 0.0, 0.5).residual for at in TAKEN]
    assert_allclose(found, np.linalg.solve(np.linalg.cholesky(covariance(0.6)), ERRORS))
