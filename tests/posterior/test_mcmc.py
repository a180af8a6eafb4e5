"""Posterior sampling, against closed forms."""

import dataclasses
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import sceam
from sceam.distributions import Normal

from ..dsem_cases import load

GROUPS = 1.0 + np.random.default_rng(0).normal(size=(8, 1)) + np.random.default_rng(1).normal(0, 0.5, (8, 3))
SAMPLE = np.array([0.3, -1.2, 0.8, 2.1, -0.4, 1.5, 0.9, -0.7, 0.2, 1.1])


def within_error(row, mean, sd):
    """Within four Monte Carlo standard errors."""
    assert abs(row["mean"] - mean) < 4 * sd / np.sqrt(row["ess"])
    assert row["sd"] == pytest.approx(sd, rel=0.1)


@pytest.fixture(scope="module")
def fit():
    """Independent parts, with every kind of bound, whose posteriors under flat priors are known."""

    def nll(p, effects):
        return {
            "groups": -Normal(p["mean"], 1.0).log_prob(effects).sum()
            - Normal(effects[:, None], 0.5).log_prob(GROUPS).sum(),
            "sample": -Normal(0.0, p["sd"]).log_prob(SAMPLE).sum(),
            "coin": -2 * jnp.log(p["chance"]) - 7 * jnp.log1p(-p["chance"]),
            "capped": (p["capped"] - 1) ** 2 / 2 + p["known"],
        }

    params = {
        "mean": 0.0,
        "sd": sceam.Parameter(1.0, lower=0),
        "chance": sceam.Parameter(0.5, lower=0, upper=1),
        "capped": sceam.Parameter(-1.0, upper=0.0),
        "known": sceam.Parameter(2.0, fixed=True),
    }
    return sceam.fit(sceam.Model(nll, params, np.zeros(8), derived=lambda p, u: {"first": u[0] - p["mean"]}))


@pytest.fixture(scope="module")
def posterior(fit):
    return sceam.mcmc(fit, 2000, seed=1, warmup=500, target_acceptance=0.95)


def test_parameters_have_their_exact_posteriors(posterior):
    table = posterior.parameters
    assert posterior.converged and repr(posterior).startswith("Converged") and "known" not in table.index
    within_error(table.loc["mean"], GROUPS.mean(), np.sqrt((1 + 0.25 / 3) / 8))
    within_error(table.loc["chance"], stats.beta(3, 8).mean(), stats.beta(3, 8).std())
    capped = stats.truncnorm(-np.inf, -1, loc=1)  # its estimate lies on the bound
    within_error(table.loc["capped"], capped.mean(), capped.std())
    mass, first, second = (
        integrate.quad(lambda sd, k=k: 1e6 * sd**k * stats.norm(0, sd).pdf(SAMPLE).prod(), 0, 50)[0] for k in range(3)
    )
    within_error(table.loc["sd"], first / mass, np.sqrt(second / mass - (first / mass) ** 2))


def test_a_derived_quantity_has_its_exact_posterior(posterior):
    shrink, of_mean = 1 / (1 + 0.25 / 3), (1 + 0.25 / 3) / 8
    row = posterior.derived("first").iloc[0]
    assert row["mean"] == pytest.approx(shrink * (GROUPS[0].mean() - GROUPS.mean()), abs=0.03)
    assert row["sd"] == pytest.approx(np.sqrt(1 - shrink + shrink**2 * of_mean), rel=0.06)


def test_arviz_reads_the_draws(posterior):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it announces its next version on import
        import arviz

        tree = posterior.to_arviz()
        theirs = arviz.summary(tree, round_to="none").loc[posterior.parameters.index]
    np.testing.assert_allclose(theirs[["mean", "r_hat"]], posterior.parameters[["mean", "r_hat"]], rtol=1e-3)
    assert tree["random_effects"]["random_effects"].shape == (4, 2000, 8)
    np.testing.assert_array_equal(tree["posterior"]["sd"].to_numpy().ravel(), posterior.draws["sd"])


def test_the_draws_can_be_saved_as_netcdf(posterior, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        posterior.to_arviz().to_netcdf(str(tmp_path / "draws.nc"))
        saved = arviz.from_netcdf(str(tmp_path / "draws.nc"))["posterior"]["sd"].to_numpy()
    np.testing.assert_array_equal(saved.ravel(), posterior.draws["sd"])


def test_chains_that_fall_short_say_so_first(posterior):
    short = dataclasses.replace(posterior, _r_hat=posterior._r_hat + 0.02)
    assert not short.converged and repr(short).startswith("NOT CONVERGED") and "chance" in short.message


def test_bad_input_names_the_cure(fit):
    with pytest.raises(sceam.InputError, match="std_errors=True"):
        sceam.mcmc(sceam.fit(fit.model, std_errors=False), seed=1)
    with pytest.raises(sceam.InputError, match="between 0 and 1"):
        sceam.mcmc(fit, seed=1, target_acceptance=80)


@pytest.mark.slow
def test_a_seed_repeats_and_few_draws_warn(fit):
    with pytest.warns(sceam.ConvergenceWarning, match="effective draws"):
        first, second = (sceam.mcmc(fit, 20, seed=3, warmup=50, chains=2) for _ in range(2))
    pd.testing.assert_frame_equal(first.draws, second.draws)


@pytest.mark.slow
def test_integrating_the_random_effects_out_gives_the_same_posterior(fit):
    table = sceam.mcmc(fit, 1000, seed=2, warmup=500, laplace=True, target_acceptance=0.95).parameters
    within_error(table.loc["mean"], GROUPS.mean(), np.sqrt((1 + 0.25 / 3) / 8))


@pytest.mark.slow
def test_klein_agrees_with_its_laplace_fit(reference):
    model = load(reference, "klein")[1]
    posterior = sceam.mcmc(sceam.fit(model), 2000, seed=1)
    table = posterior.parameters
    assert posterior.converged and table["r_hat"].max() < 1.01
    assert table["estimate"].between(table["lower"], table["upper"]).all()
    apart, is_sd = (table["mean"] - table["estimate"]).abs() / table["std_error"], table.index.str.startswith("V[")
    print(table["r_hat"].max(), apart[~is_sd].max(), apart[is_sd].max())
    assert apart[~is_sd].max() < 0.2

    # With 22 years, an sd's posterior mean lies well above its mode, and follows from the sum of squares.
    data = model.data
    causes = {
        "consumption": [data["cprofits"], data["cprofits"].shift(), data["pwage"] + data["gwage"]],
        "invest": [data["cprofits"], data["cprofits"].shift(), data["capital"]],
        "pwage": [data["gnp"], data["gnp"].shift(), data["trend"]],
    }
    for name, row in table[is_sd].iterrows():
        design = np.column_stack([np.ones(22), *causes.get(name[2:-1], [])])[1:]  # delta0 takes up the first year
        (squares,), freedom = np.linalg.lstsq(design, data[name[2:-1]][1:])[1], 20 - design.shape[1]
        exact = np.sqrt(squares / 2) / special.poch((freedom - 1) / 2, 0.5)
        assert abs(row["mean"] - exact) < 4 * row["sd"] / np.sqrt(row["ess"])
    assert len(posterior.states) == 8 * 22


@pytest.mark.slow
def test_a_coupled_model_gives_draws_of_its_biomass():
    from assessments import goa_pollock

    data, indicators = goa_pollock.synthetic()
    graph = "offshore_yoy -> offshore_yoy, 1, persistence\noffshore_yoy -> recdev, 1, effect"
    dsem = sceam.DSEM(graph, indicators[["offshore_yoy"]], family=sceam.Normal(sd=0.1), latent=["recdev"])
    fit = sceam.fit(sceam.couple(goa_pollock.Assessment(data), dsem, links={"recruitment": "recdev"}))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sceam.ConvergenceWarning)  # the chains are short
        posterior = sceam.mcmc(fit, 300, seed=1, warmup=300, chains=2)
    ssb, laplace = posterior.derived("ssb").loc[: data.years[-1]], fit.derived("ssb").loc[: data.years[-1]]
    print(posterior.message, ((ssb["median"] - laplace["estimate"]) / laplace["std_error"]).abs().max())
    assert ((ssb["median"] - laplace["estimate"]).abs() < laplace["std_error"]).all()
    np.testing.assert_allclose(ssb["sd"], laplace["std_error"], rtol=0.35)
    assert posterior.to_arviz()["derived"]["ssb"].dims == ("chain", "draw", "year")


def test_saved_draws_need_no_model(fit, posterior, tmp_path):
    posterior.save(tmp_path / "draws.json")
    loaded = sceam.load(tmp_path / "draws.json")
    assert repr(loaded) == repr(posterior)
    pd.testing.assert_frame_equal(loaded.draws, posterior.draws)
    for name in fit.derived_names:
        pd.testing.assert_frame_equal(loaded.derived(name), posterior.derived(name))
    sceam.write_report(fit, tmp_path / "report.html", results=[loaded])
    assert f"R-hat up to {posterior.parameters['r_hat'].max():.3f}" in (tmp_path / "report.html").read_text()
