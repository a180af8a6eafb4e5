import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from sceam.compiler._tracing import trace
from sceam.distributions import DirichletMultinomial, LogisticNormal, Multinomial, Tweedie

from .test_distributions import PEERS

P = np.array([0.1, 0.2, 0.05, 0.4, 0.25])


def log_prob(distribution, value):
    return trace(lambda one: one.log_prob(value), distribution).plainly(distribution)


def test_dirichlet_multinomial_matches_scipy():
    counts = np.random.default_rng(0).multinomial(20, P, 8)
    expected = stats.dirichlet_multinomial.logpmf(counts, 7 * P, 20)
    assert_allclose(log_prob(DirichletMultinomial(P, 20, 7.0), counts / 20), expected)
    padded = DirichletMultinomial(np.r_[P, 0], 20, 7.0, bins=np.arange(6) < 5)
    assert_allclose(log_prob(padded, np.c_[counts / 20, np.ones(8)]), expected)


@pytest.mark.parametrize(
    ("pooled", "value", "predicted"),
    [
        (False, [0.3, 0.1, 0.1, 0.2, 0.3], P),
        (False, [0, 0.5, 0, 0.2, 0.3], [0.2, 0.4, 0.25]),
        (True, [0, 0.5, 0, 0.2, 0.3], [0.3, 0.45, 0.25]),
        (True, [0.6, 0, 0.4, 0, 0], [0.1, 0.9]),
    ],
)
def test_logistic_normal_is_a_density_of_log_ratios(pooled, value, predicted):
    value, predicted = np.array(value), np.array(predicted)
    seen, means = value[value > 0], np.log(predicted[:-1] / predicted[-1])
    expected = stats.norm.logpdf(np.log(seen[:-1] / seen[-1]), means, 0.4).sum() - np.log(seen).sum()
    assert log_prob(LogisticNormal(P, 0.4, pooled=pooled), value) == pytest.approx(expected)

    draws = LogisticNormal(P, np.full(20_000, 0.4), value > 0, pooled).sample(np.random.default_rng(0))
    assert (draws[:, value == 0] == 0).all()
    assert_allclose(draws.sum(1), 1)
    ratios = np.log(draws[:, value > 0][:, :-1] / draws[:, value > 0][:, -1:])
    assert_allclose(ratios.mean(0), means, atol=0.012)
    assert_allclose(np.cov(ratios.T), 0.16 * np.eye(means.size), atol=0.007)


def test_a_bin_predicted_empty_leaves_the_gradient_finite():
    value = np.array([0, 0.5, 0.5])
    for build in (lambda p: LogisticNormal(p, 0.3), lambda p: DirichletMultinomial(p, 10, 4.0)):
        code = trace(jax.grad(lambda p, build=build: build(p).log_prob(value)), value)
        assert np.isfinite(code.plainly(value)).all()


@pytest.mark.parametrize("concentration", [1e-3, 5.0, 1e4])
def test_draws_and_moments_of_counts(concentration):
    ours = DirichletMultinomial(P, np.full(40_000, 20), concentration)
    peer, draws = stats.dirichlet_multinomial(concentration * P, 20), ours.sample(np.random.default_rng(0))
    assert_allclose([one.reshape(-1, 5)[0] for one in ours.moments()], [peer.mean() / 20, peer.var() / 400])
    assert_allclose([draws.mean(0), draws.var(0)], [peer.mean() / 20, peer.var() / 400], rtol=0.07)


def test_moments_match_scipy():
    for ours, peer, _ in PEERS:
        assert_allclose(ours.moments(), peer.stats())
    assert_allclose(Multinomial(P, 20).moments()[1], np.diagonal(stats.multinomial(20, P).cov()) / 400)
    # A Poisson number of gamma amounts.
    rate, shape, scale = 3.0, 2.0, 0.7
    mean, power = rate * shape * scale, (shape + 2) / (shape + 1)
    ours = Tweedie(mean, mean ** (2 - power) / (rate * (2 - power)), power)
    assert_allclose(ours.moments(), [mean, rate * special.poch(shape, 2) * scale**2])
