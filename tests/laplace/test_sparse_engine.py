"""Models that declare no structure, with the sparse engine against the dense one. All data are synthetic."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import sceam
from sceam.distributions import Normal, Poisson
from sceam.fitting._at_estimates import point_of
from sceam.fitting._fit import fit_quietly
from sceam.laplace._conditional import conditional_covariance
from sceam.laplace._state_draws import StateSampler
from sceam.laplace.marginal._choice import evaluate
from sceam.laplace.marginal._sparse_layout import as_dense, layout_of

RNG = np.random.default_rng(3)
SERIES = 1 + sm.tsa.arma_generate_sample([1, -0.7], [0.5], 160, distrvs=RNG.standard_normal)
COUNTS, NOISY = RNG.poisson(np.exp(SERIES)), SERIES + RNG.normal(0, 0.3, 160)


def densely(model):
    model = model._rebuilt()
    model._problem = as_dense(model._problem)
    return model


def assert_same_fit(model):
    sparse = sceam.fit(model)
    dense = fit_quietly(densely(sparse.model), True)
    assert layout_of(sparse.model._problem) and not layout_of(dense.model._problem)
    assert sparse.nll == pytest.approx(dense.nll, abs=1e-7)
    columns = ["estimate", "std_error"]
    for table in (
        lambda fit: fit.parameters,
        lambda fit: fit.states,
        *(lambda fit, n=n: fit.derived(n) for n in sparse.derived_names),
    ):
        assert_allclose(table(sparse)[columns], table(dense)[columns], rtol=2e-3, atol=2e-5)
    return sparse


def counts(order=slice(None), unit=1.0):
    """An AR1 about a random level, which every state reads."""

    def joint_nll(p, u):
        x, sd = u["x"][order] / unit, jnp.exp(p["log_sd"])
        errors = jnp.append(x[0] - u["level"], x[1:] - u["level"] - p["rho"] * (x[:-1] - u["level"]))
        return -Normal(0.0, sd).log_prob(errors).sum() - Poisson(jnp.exp(x)).log_prob(COUNTS).sum()

    def derived(p, u):
        x = u["x"][order] / unit
        return {"mean": jnp.exp(x), "change": x[20:] - x[:-20], "share": x / x.sum(), "lost": jnp.log(x[:2] - 99)}

    return sceam.Model(joint_nll, {"rho": 0.3, "log_sd": -1.0}, {"x": np.zeros(160), "level": 0.0}, derived=derived)


def test_a_band_with_a_border_is_found_in_any_order_and_units():
    plain = assert_same_fit(counts())
    assert layout_of(plain.model._problem).patterns[0].count <= 5
    for order, unit in ((np.random.default_rng(0).permutation(160), 1.0), (slice(None), 1e9), (slice(None), 1e-9)):
        other = sceam.fit(counts(order, unit))
        assert layout_of(other.model._problem).breadth < 20
        assert other.nll + 160 * np.log(unit) == pytest.approx(plain.nll, abs=1e-6)
        assert_allclose(other.derived("change"), plain.derived("change"), atol=1e-4)


def test_a_long_series_matches_the_kalman_filter():
    """It is past the limit for a dense Hessian, and its derived values read one state, two and all."""
    rng = np.random.default_rng(0)
    y = np.cumsum(rng.normal(0, 0.2, 31_000)) + rng.normal(0, 0.5, 31_000)

    def joint_nll(p, x):
        return -Normal(x[:-1], jnp.exp(p[0])).log_prob(x[1:]).sum() - Normal(x, jnp.exp(p[1])).log_prob(y).sum()

    fit = sceam.fit(sceam.Model(joint_nll, np.array([-1.0, -1.0]), y, derived=lambda p, x: {"step": jnp.diff(x)}))
    peer = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True).smooth(np.exp(2 * fit.params[::-1]))
    assert fit.nll == pytest.approx(-peer.llf - np.log(2 * np.pi) / 2, abs=1e-5)
    assert_allclose(fit.states["std_error"], peer.smoothed_state_cov[0, 0] ** 0.5, rtol=5e-3)
    assert_allclose(fit.derived("step")["std_error"], peer.smoothed_state_disturbance_cov[0, 0, :-1] ** 0.5, rtol=1e-2)


def hidden_link(switch):
    """States 80 apart are tied, but only where the `switch` is on, and it is off at the start."""

    def joint_nll(p, x):
        tie = jnp.where(switch(p, x), (x[80:] - x[:80] - p["mean"] + 1) ** 2, 0.0).sum()
        own = Normal(p["mean"] + 0.7 * (x[:-1] - p["mean"]), 0.5).log_prob(x[1:]).sum()
        return 0.4 * tie - own - Normal(x, 0.3).log_prob(NOISY + 3).sum()

    return sceam.Model(joint_nll, {"mean": 0.0}, np.zeros(160))


@pytest.mark.parametrize("switch", [lambda p, x: p["mean"] > 0.5, lambda p, x: (x[:80] > 1.0) & (np.arange(80) == 40)])
def test_an_entry_that_a_branch_hides_at_the_start_is_not_lost(switch):
    model = hidden_link(switch)
    dense = evaluate(densely(model)._problem, np.array([2.0]))
    value, slope = jax.jit(jax.value_and_grad(model.marginal_nll))({"mean": 2.0})
    assert_allclose([value, slope["mean"]], [dense.value, dense.gradient[0]], rtol=1e-9)
    assert_same_fit(hidden_link(switch))


def test_the_sparse_marginal_likelihood_is_a_jax_function():
    model = counts()
    point = evaluate(densely(model)._problem, np.array([-0.8, 0.6]))
    value, slope = jax.jit(jax.value_and_grad(model.marginal_nll))({"rho": 0.6, "log_sd": -0.8})
    assert_allclose([value, slope["log_sd"], slope["rho"]], [point.value, *point.gradient], rtol=1e-8)


def test_a_dense_hessian_stays_with_the_dense_engine():
    model = sceam.Model(lambda p, u: (u**2).sum() + ((jnp.cumsum(u) - NOISY - p) ** 2).sum(), 0.0, np.zeros(160))
    assert layout_of(sceam.fit(model).model._problem) is None


class Counted(sceam.Assessment):
    years: np.ndarray
    transposed: bool = False

    def parameters(self):
        walk = sceam.Parameter(np.zeros((1, 160) if self.transposed else 160), random=True)
        return {"log_sd": -2.0, "walk": walk, "level": sceam.Parameter(0.0, random=True, prior=Normal(0.0, 1.0))}

    def processes(self):
        return {"linked": sceam.Process(), "noise": sceam.Process(0.2)}

    def predict(self, params, processes, years):
        walk, mean = params["walk"].ravel(), params["level"] + processes["linked"] + processes["noise"]
        steps = sceam.Prior(jnp.diff(walk), Normal(0.0, jnp.exp(params["log_sd"])), self.years[1:])
        observations = {
            "counts": sceam.Observation(self.years, COUNTS, Poisson(jnp.exp(mean[:160] + walk))),
            "walk": sceam.Observation(self.years, np.sin(self.years / 9) / 2, Normal(walk, 0.3)),
        }
        return sceam.Prediction(observations, {"steps": steps}, {"mean": jnp.exp(mean)})


def indicator(gaps=slice(5, 9)):
    table = pd.DataFrame({"x": NOISY}, index=np.arange(1802, 1962))
    table.iloc[gaps] = np.nan
    return table


@pytest.mark.parametrize(
    ("graph", "settings", "transposed"),
    [
        ("x -> r, 0, b\nx -> x, 1, a\nx -> x, 3, c", {"reml": True, "priors": {"mu[x]": Normal(1.0, 1.0)}}, False),
        # A nearly exact datum, of an earlier latent state.
        ("r -> r, 1, a\nr -> x, 1, b, 1.0\nx <-> x, 0, NA, 1e-7", {}, True),
        ("x -> r, 0, b\nx -> x, 1, a", {"family": {"x": sceam.Poisson()}, "stationary": True}, False),
    ],
)
def test_random_parameters_beside_a_dsem(graph, settings, transposed):
    data = np.exp(indicator()).round() if "family" in settings else indicator()
    dsem = sceam.DSEM(graph, data, latent=["r"], **settings)
    fit = assert_same_fit(
        sceam.couple(Counted(np.arange(1800, 1960), transposed), dsem, {"linked": "r"}, forecast_years=2)
    )
    point = point_of(fit)
    sampler, places = StateSampler(point), np.flatnonzero(~point.problem.dual)[::97]
    moves = np.array(
        [sampler.deviation(np.random.default_rng(seed).standard_normal(sampler.size)) for seed in range(300)]
    )
    expected = np.diagonal(conditional_covariance(point, places))
    assert_allclose(moves[:, places].var(0), expected, rtol=0.3, atol=1e-12)


def test_independent_parts_of_a_large_graph_share_the_years():
    rng, names = np.random.default_rng(1), [f"z{n}" for n in range(24)]
    data = pd.DataFrame(rng.normal(size=(160, 24)), index=np.arange(1800, 1960), columns=names).mask(
        rng.random((160, 24)) < 0.1
    )
    graph = "\n".join([*(f"{name} -> {name}, 1, a\n{name} <-> {name}, 0, s" for name in names), "z0 -> r, 1, b"])
    model = sceam.couple(Counted(np.arange(1800, 1960)), sceam.DSEM(graph, data, latent=["r"]), {"linked": "r"})
    assert model.dsem._layout._saddle.groups > 1 and layout_of(model._problem)
    sparse, dense = (
        evaluate(one, model._table.first) for one in (model._problem, as_dense(dataclasses.replace(model._problem)))
    )
    assert_allclose([sparse.value, *sparse.gradient], [dense.value, *dense.gradient], rtol=1e-7, atol=1e-7)
