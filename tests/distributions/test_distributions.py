import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

from sceam.distributions import Bernoulli, Beta, Gamma, LogNormal, Multinomial, Normal, Poisson, Tweedie

PEERS = [
    (Normal(1.5, 0.7), stats.norm(1.5, 0.7), [-2.0, 1.5, 4.0]),
    (LogNormal(2.0, 0.4), stats.lognorm(0.4, scale=2.0), [-1.0, 0.0, 0.1, 2.0, 9.0]),
    (Gamma(3.0, 0.5), stats.gamma(4, scale=0.75), [-1.0, 0.0, 0.1, 3.0, 20.0]),
    (Gamma(3.0, 0.1), stats.gamma(100, scale=0.03), [2.0, 3.0, 3.5]),
    (Gamma(3.0, 2.0), stats.gamma(0.25, scale=12), [1e-9, 3.0, 200.0]),
    (Beta(2.0, 5.0), stats.beta(2, 5), [-0.1, 0.0, 0.2, 0.9, 1.0, 1.1]),
    (Beta(1, 3), stats.beta(1, 3), [0.0, 0.5]),
    (Poisson(3.2), stats.poisson(3.2), [-1, 0, 1, 17]),
    (Bernoulli(0.3), stats.bernoulli(0.3), [-1, 0, 0.5, 1, 2]),
]


@jax.jit
def tweedie(value, mean, dispersion, power):
    return Tweedie(mean, dispersion, power).log_prob(value)


def tweedie_by_every_term(value, mean, dispersion, power):
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    peak = value ** (2 - power) / (dispersion * (2 - power))
    count = np.arange(max(1, int(peak - 15 * peak**0.5 - 200)), peak + 15 * peak**0.5 + 200)
    scale = dispersion * (power - 1) * mean ** (power - 1)
    amounts = stats.gamma.logpdf(value, count * (2 - power) / (power - 1), scale=scale)
    return special.logsumexp(stats.poisson.logpmf(count, rate) + amounts)


@pytest.mark.parametrize(("ours", "peer", "values"), PEERS)
def test_density_and_cdf_match_scipy(ours, peer, values):
    values = np.array([*values, np.nan])
    expected = peer.logpmf(values) if hasattr(peer.dist, "pmf") else peer.logpdf(values)
    assert_allclose(ours.log_prob(values), expected, rtol=1e-11)
    assert_allclose(ours.cdf(values), peer.cdf(values), rtol=1e-11)


@pytest.mark.parametrize(
    ("distribution", "mean", "variance"),
    [(ours, peer.mean(), peer.var()) for ours, peer, _ in PEERS]
    + [(Tweedie(2.0, d, p), 2.0, d * 2**p) for d, p in [(0.5, 1.2), (3, 1.001), (0.4, 1.999), (1e-20, 1.5)]],
)
def test_simulated_moments(distribution, mean, variance):
    n = 100_000
    draws = jax.tree.map(lambda x: np.full(n, x), distribution).sample(np.random.default_rng(1))
    assert draws.shape == (n,)
    assert abs(draws.mean() - mean) < 4 * np.sqrt(variance / n)
    assert abs(draws.var() - variance) < 4 * np.std((draws - mean) ** 2) / np.sqrt(n)
    assert distribution.sample(np.random.default_rng(1)).shape == ()


@pytest.mark.parametrize(
    ("build", "dispersion", "value"),
    [
        (lambda m: Normal(m, 0.7), 0.49, 0.9),
        (lambda m: LogNormal(m, 0.7), 0.49, 0.9),
        (lambda m: Gamma(m, 0.7), 0.49, 0.9),
        *[(kind, 1, value) for kind in (Poisson, Bernoulli) for value in (0.0, 1.0)],
        *[(lambda m: Tweedie(m, 0.6, 1.3), 0.6, value) for value in (0.0, 2.5)],
    ],
)
def test_deviance_is_the_loss_against_a_perfect_fit(build, dispersion, value):
    loss = build(value).log_prob(value) - build(0.4).log_prob(value)
    assert_allclose(build(0.4).deviance(value), 2 * dispersion * loss, rtol=1e-10)


def test_beta_deviance_is_the_loss_against_the_best_mean():
    best = optimize.minimize_scalar(lambda a: -stats.beta.logpdf(0.8, a, 7 - a), bounds=(0.1, 6.9))
    assert_allclose(Beta(2.0, 5.0).deviance(0.8), 2 * (-best.fun - stats.beta.logpdf(0.8, 2, 5)))


@pytest.mark.parametrize(
    ("case", "build"),
    [
        ("poisson", lambda z, _: Poisson(np.exp(z))),
        ("gamma", lambda z, _: Gamma(np.exp(z), 1.0)),
        ("lognormal", lambda z, _: LogNormal(np.exp(z), 1.0)),
        ("bernoulli_logit", lambda z, _: Bernoulli(special.expit(z))),
        ("tweedie", lambda z, dispersion: Tweedie(np.exp(z), *dispersion["y"])),
    ],
)
def test_deviance_matches_r(reference, case, build):
    folder = reference / "dsem" / case
    expected = json.loads((folder / "case.json").read_text())["expected"]
    states = pd.read_csv(folder / "states.csv").query("variable == 'y'")["estimate"].to_numpy()
    values = pd.read_csv(folder / "data.csv")["y"].to_numpy()
    residuals = np.array(expected["deviance_residuals"]["y"], dtype=float)
    seen = ~np.isnan(values)
    ours = build(states, expected["dispersion"]).deviance(values)
    assert_allclose(ours[seen], residuals[seen] ** 2, atol=1e-7)


@pytest.mark.parametrize(
    ("kind", "others", "means", "values"),
    [
        (Poisson, [], [0.0, 1e-200, 2.0], [0, 0, 3]),
        (Bernoulli, [], [0.0, 1.0, 0.3], [0, 1, 1]),
        (Gamma, [1e-4], [2.0, 2.0], [1e-9, 2.0]),
        (LogNormal, [0.3], [2.0], [1e-9]),
        (Beta, [1.0], [2.0, 1.0], [1.0, 0.0]),
    ],
)
def test_three_derivatives_are_finite_at_the_edges(kind, others, means, values):
    def total(x):
        return kind(x[: len(means)], *x[len(means) :]).log_prob(np.array(values)).sum()

    assert np.isfinite(jax.jit(jax.jacfwd(jax.hessian(total)))(jnp.array([*means, *others]))).all()


def test_arguments_out_of_range_are_nan_rather_than_rewarded():
    for distribution in [Poisson(-1.0), Bernoulli(-0.1), Tweedie(-1.0, 1.0, 1.5), Tweedie(1.0, 1.0, 2.5)]:
        assert np.isnan(distribution.log_prob(0.0))


def test_gamma_tends_to_the_normal_without_losing_digits():
    assert_allclose(Gamma(1.0, 1e-7).log_prob(1 + 1e-7), stats.norm.logpdf(1 + 1e-7, 1, 1e-7), atol=1e-6)


def test_tweedie_matches_the_full_series():
    powers = [1.001, 1.01, 1.2, 1.5, 1.8, 1.99, 1.999]
    # The fine run of dispersions crosses the switch from whole numbers to a stride at every power.
    dispersions = [*np.geomspace(1e-3, 100, 31), 1e6]
    grid = np.array(list(itertools.product([1e-12, 0.02, 1.0, 7.3, 300.0], [0.8], dispersions, powers)))
    grid[:, 1] *= grid[:, 0]
    expected = [tweedie_by_every_term(*row) for row in grid]
    # The plain series cancels large terms, which limits the comparison.
    assert_allclose(tweedie(*grid.T), expected, rtol=1e-9, atol=1e-8)


def test_tweedie_tends_to_the_saddlepoint_for_huge_values_and_tiny_dispersions():
    grid = list(itertools.product([(1.0, 1e-14), (1e12, 1e-12), (1e100, 1e-30)], [1.001, 1.5, 1.999]))
    value, dispersion, power = np.array([(*pair, power) for pair, power in grid]).T
    expected = -0.5 * np.log(2 * np.pi * dispersion * value**power)
    assert_allclose(tweedie(value, value, dispersion, power), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("dispersion", "power"), [(0.5, 1.2), (2.0, 1.5), (0.3, 1.999), (0.1, 1.01), (1e-5, 1.001), (1e-6, 1.7)]
)
def test_tweedie_cdf_is_the_integral_of_its_density(dispersion, power):
    distribution = Tweedie(2.0, dispersion, power)
    sd = np.sqrt(dispersion * 2**power)
    values = np.linspace(max(2 - 3 * sd, 0.05), 2 + sd, 4001)
    area = integrate.simpson(np.exp(tweedie(values, 2.0, dispersion, power)), x=values)
    assert_allclose(np.diff(distribution.cdf(values[[0, -1]])), area, atol=1e-8)
    at_zero = np.exp(tweedie(0.0, 2.0, dispersion, power))
    assert_allclose(distribution.cdf(np.array([-1, 0, np.inf, np.nan])), [0, at_zero, 1, np.nan], atol=1e-14)


@pytest.mark.parametrize(
    ("mean_alone", "order"), [(True, 3), (False, 1), pytest.param(False, 3, marks=pytest.mark.slow)]
)
def test_tweedie_derivatives_match_differences(mean_alone, order):
    def along(step, value, mean, dispersion, power):
        if mean_alone:
            return Tweedie(mean * jnp.exp(step), dispersion, power).log_prob(value)
        power = 1 + jax.nn.sigmoid(jnp.log((power - 1) / (2 - power)) + step)
        return Tweedie(mean * jnp.exp(step), dispersion * jnp.exp(-step), power).log_prob(value)

    def raised(f):
        def with_one_more(step, *arguments):
            values, slopes = jax.jvp(lambda s: f(s, *arguments), (step,), (1.0,))
            return (*values, slopes[-1])

        return with_one_more

    derivatives = jax.value_and_grad(along)
    for _ in range(order - 1):
        derivatives = raised(derivatives)
    grid = itertools.product([0.0, 1e-8, 1.3, 1e9], [1.1], [1e-9, 0.05, 1.0, 1e4], [1.001, 1.4, 1.999])
    columns = np.array(list(grid)).T
    evaluate = jax.jit(jax.vmap(derivatives, (None, 0, 0, 0, 0)))
    h = 1e-6
    below, centre, above = (np.transpose(evaluate(step, *columns)) for step in (-h, 0.0, h))
    assert np.isfinite(centre).all()
    scale = 1 + np.abs(centre).max(axis=1, keepdims=True)
    assert_allclose((above - below)[:, :-1] / (2 * h) / scale, centre[:, 1:] / scale, atol=1e-5)


def test_multinomial_matches_scipy():
    proportions, counts = np.array([0.2, 0.5, 0.3]), np.array([3, 0, 7])
    expected = stats.multinomial.logpmf(counts, 10, proportions)
    assert_allclose(Multinomial(proportions, 10.0).log_prob(counts / 10), expected)


@pytest.mark.parametrize("size", [0.37, 1.0, 1.5, 2.3, 40.0])
def test_multinomial_draws_have_the_right_mean_and_variance(size):
    n, bins = 100_000, np.array([False, True, True, True, False])
    distribution = Multinomial(np.array([0.1, 0.08, 0.24, 0.48, 0.1]), np.full(n, size), 1e-5, bins)
    draws = distribution.sample(np.random.default_rng(2))
    p = np.array([0, 0.1, 0.3, 0.6, 0])
    assert_allclose(draws.sum(-1), 1)
    assert not draws[:, ~bins].any()
    assert_allclose(draws.mean(0), p, atol=0.006)
    assert_allclose(draws.var(0), p * (1 - p) / max(size, 1), rtol=0.03)


def test_multinomial_rows_with_nothing_to_draw_are_gaps():
    bins = np.array([[True, True], [True, True], [False, False]])
    draws = Multinomial(np.array([1.0, 0.0]), np.array([5, np.nan, 5]), bins=bins).sample(np.random.default_rng(0))
    assert_allclose(draws, [[1, 0], [np.nan, np.nan], [np.nan, np.nan]])
    assert Multinomial(np.array([0.5, 0.5]), 2.5).sample(np.random.default_rng(0)).shape == (2,)
