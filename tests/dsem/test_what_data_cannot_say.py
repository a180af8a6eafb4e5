"""Signs and labels that are not determined, gaps that act as noise, and logs of zero. All data are synthetic."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sceam
from sceam import distributions as d

YEARS = np.arange(1961, 2021)


def pair(seed=3):
    rng = np.random.default_rng(seed)
    x, y = np.zeros((2, YEARS.size))
    for t in range(1, YEARS.size):
        x[t] = 0.8 * x[t - 1] + rng.normal()
        y[t] = 0.6 * y[t - 1] + 0.7 * x[t - 1] + rng.normal(0, 0.5)
    return pd.DataFrame({"x": x, "y": y}, index=YEARS)


def untested(fit):
    paths = fit.paths[~fit.paths["path"].str.contains("<->")].dropna(subset="std_error")
    return set(paths.loc[paths["p_value"].isna(), "name"])


LAGGED = "x -> x, 1, r, 0.5\ny -> y, 1, s, 0.3\nx -> y, 1, b, 0.5"


@pytest.mark.parametrize(
    ("rows", "bounds", "expected"),
    [
        (slice(None), {}, set()),
        (slice(None, None, 2), {}, {"r", "s", "b"}),
        (slice(None, None, 3), {}, set()),
        ([*range(0, 60, 2), 31], {}, set()),
        (slice(None, None, 2), {"r": (0, None)}, set()),
    ],
    ids=["yearly", "every other year", "every third year", "one odd year", "a bound"],
)
def test_gaps_can_hide_the_sign_of_a_lag(rows, bounds, expected):
    fit = sceam.fit(sceam.DSEM(LAGGED, pair().iloc[rows].sort_index(), family=sceam.Normal(sd=0.3), bounds=bounds))
    assert fit.converged and untested(fit) == expected
    assert ("The sign of b, r, s is not determined" in fit.message) == bool(expected)


def test_a_likelihood_without_a_maximum_ends_in_a_failed_fit():
    """The first y is its own mean plus noise, and the unseen years of x can supply the noise of all the others."""
    with pytest.warns(sceam.ConvergenceWarning, match=r"V\[y\]"):
        sceam.fit(sceam.DSEM(LAGGED, pair().iloc[::2]))


def factor_data():
    rng = np.random.default_rng(0)
    factor = pair()["x"].to_numpy()
    return pd.DataFrame(np.outer(factor, [1, -0.6, 0.8]) + rng.normal(0, 0.5, (60, 3)), YEARS, list("abc"))


@pytest.mark.parametrize(
    ("first", "priors", "expected"),
    [
        ("la, 0.5\nf <-> f, 0, NA, 1", {}, {"la", "lb", "lc"}),
        ("la, 0.5\nf <-> f, 0, NA, 1", {"la": d.Normal(0.0, 2.0)}, {"la", "lb", "lc"}),
        ("la, 0.5\nf <-> f, 0, NA, 1", {"la": d.Normal(1.0, 0.3)}, set()),
        ("NA, 1", {}, set()),
    ],
)
def test_a_latent_column_can_be_turned_upside_down_unless_something_holds_it(first, priors, expected, tmp_path):
    graph = f"f -> f, 1, r, 0.5\nf -> b, 0, lb\nf -> c, 0, lc\nf -> a, 0, {first}"
    fit = sceam.fit(sceam.DSEM(graph, factor_data(), latent="f", priors=priors))
    assert untested(fit) == expected
    fit.save(tmp_path / "fit.json")
    assert sceam.load(tmp_path / "fit.json").message == fit.message
    assert untested(sceam.load(tmp_path / "fit.json", fit.model)) == expected


def test_latent_columns_that_can_change_places_have_no_tests():
    rng = np.random.default_rng(1)
    parts = np.zeros((200, 2))
    for t in range(1, 200):
        parts[t] = [0.9, -0.8] * parts[t - 1] + rng.normal(size=2)
    graph = "f -> f, 1, rf, 0.5\ng -> g, 1, rg, -0.5\nf -> y, 0, NA, 1\ng -> y, 0, NA, 1\ny <-> y, 0, NA, 0.1"
    fit = sceam.fit(sceam.DSEM(graph, pd.DataFrame({"y": parts.sum(1)}), latent=["f", "g"]))
    assert untested(fit) == {"rf", "rg"} and "The labels of V[f], V[g], rf, rg" in fit.message


class Survey(sceam.Assessment):
    """Its index is noisier than its stated sd."""

    years: np.ndarray
    surveyed: np.ndarray

    def parameters(self):
        return {"level": 0.0}

    def processes(self):
        return {"q": sceam.Process()}

    def predict(self, params, processes, years):
        index = np.random.default_rng(9).normal(0, 0.4, self.years.size)[self.surveyed]
        mean = params["level"] + processes["q"][: self.years.size][self.surveyed]
        return sceam.Prediction({"survey": sceam.Observation(self.years[self.surveyed], index, d.Normal(mean, 0.1))})


def noise_fit(graph, seen, surveyed=YEARS > 0, **options):
    noise = pd.DataFrame({"x": np.random.default_rng(0).normal(size=YEARS.size)}, index=YEARS)[seen]
    dsem = sceam.DSEM(graph, noise, latent=["q", *["m"] * ("m <->" in graph)], **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = sceam.fit(sceam.couple(Survey(YEARS, surveyed), dsem, links={"q": "q"}, forecast_years=2))
    assert fit.converged and all(str(warning.message) in fit.message for warning in caught)
    return fit, [str(warning.message) for warning in caught]


RIGID = "x -> q, 0, b\nq <-> q, 0, NA, 0"


@pytest.mark.parametrize(
    "graph",
    [
        RIGID,
        "x -> q, 1, b\nq <-> q, 0, NA, 0.01",
        "x -> m, 0, b\nm -> q, 1, NA, 1\nm <-> m, 0, NA, 0\nq <-> q, 0, NA, 0",
    ],
)
def test_gaps_that_can_act_as_process_error_get_a_warning_with_the_cure(graph):
    _, (warning,) = noise_fit(graph, YEARS > 2000)
    assert "The gaps in 'x' (1961, 1962" in warning and "`q <-> q, 0, sd_q`" in warning


def test_so_do_measurement_errors_that_are_as_large():
    _, (warning,) = noise_fit(RIGID, YEARS > 0, family=sceam.Normal(sd=0.6))
    assert "The measurement errors of 'x'" in warning


def test_with_the_cure_noise_has_no_effect():
    fit, caught = noise_fit("x -> q, 0, b\nq <-> q, 0, sd_q", YEARS > 2000)
    assert not caught and fit.paths.set_index("name").loc["b", "p_value"] > 0.05


def test_gaps_that_reach_no_data_get_no_warning():
    assert not noise_fit(RIGID, YEARS > 0)[1]
    assert not noise_fit(RIGID, YEARS > 2000, surveyed=YEARS > 2000)[1]
    assert not noise_fit("x -> q, 0, NA, 0\nq <-> q, 0, NA, 0", YEARS > 2000)[1]


COUNTS = np.array([[0.0, 0, 0, 0], [3, 5, 2, 6], [9, 7, 12, 8]])


def rates(start=0.0):
    def derived(p, _):
        return {"rates": jnp.exp(p["log_rate"]), "logs": p["log_rate"], "total": jnp.exp(p["log_rate"]).sum()}

    def nll(p, _):
        return -d.Poisson(jnp.exp(p["log_rate"])[:, None]).log_prob(COUNTS).sum()

    return sceam.Model(nll, {"log_rate": np.full(3, start)}, derived=derived)


@pytest.mark.parametrize("start", [0.0, -40.0])
def test_a_log_of_zero_is_an_answer_that_keeps_the_other_errors(start):
    fit = sceam.fit(rates(start))
    assert fit.converged and "at minus infinity: log_rate[0]." in fit.message and "Parts of logs" in fit.message
    totals = COUNTS.sum(1)
    np.testing.assert_allclose(fit.parameters["std_error"], [np.nan, *totals[1:] ** -0.5], rtol=1e-3)
    np.testing.assert_allclose(fit.derived("logs")["std_error"], fit.parameters["std_error"], rtol=1e-3)
    np.testing.assert_allclose(fit.derived("total").iloc[0], [totals.sum() / 4, totals.sum() ** 0.5 / 4], rtol=1e-3)
    assert "log_rate[0]" in sceam.fit(rates(start), std_errors=False).message


def test_a_refit_does_not_start_on_the_plateau():
    model = sceam.Model(lambda p, _: -d.Poisson(jnp.exp(p["log_rate"])).log_prob(2.0).sum(), {"log_rate": np.zeros(3)})
    np.testing.assert_allclose(sceam.fit(model, start=sceam.fit(rates())).params["log_rate"], np.log(2), atol=1e-5)


def test_the_log_of_a_variance_at_zero_is_such_an_answer():
    groups = np.random.default_rng(0).normal(size=(6, 5))
    groups -= groups.mean(1, keepdims=True)

    def nll(p, u):
        within = d.Normal(p["mean"] + u[:, None], jnp.exp(p["log_within"])).log_prob(groups)
        return -within.sum() - d.Normal(0.0, jnp.exp(p["log_between"])).log_prob(u).sum()

    fit = sceam.fit(sceam.Model(nll, {"mean": 0.5, "log_within": 0.0, "log_between": 0.0}, np.zeros(6)))
    assert fit.converged and "log_between" in fit.message and "variance is at zero" in fit.message
    assert fit.parameters.loc["mean", "std_error"] == pytest.approx(groups.std() / 30**0.5, rel=1e-3)


def test_a_column_of_zero_counts_leaves_the_rest_of_a_graph_its_errors():
    data = pair().assign(none=0.0)
    graph = f"{LAGGED}\nnone <-> none, 0, NA, 0"
    fit = sceam.fit(sceam.DSEM(graph, data, family={"none": sceam.Poisson()}))
    alone = sceam.fit(sceam.DSEM(LAGGED, pair()))
    assert "mu[none]" in fit.message
    np.testing.assert_allclose(fit.paths["std_error"][:3], alone.paths["std_error"][:3], rtol=1e-3)


def test_a_stock_size_that_runs_off_to_infinity_is_no_answer():
    def nll(p, _):  # the index shows no depletion
        return jnp.sum((np.linspace(1.0, 1.1, 5) - (1 - np.arange(5.0) * jnp.exp(-p["log_size"]))) ** 2) / 0.02

    model = sceam.Model(nll, {"log_size": 3.0}, derived=lambda p, _: {"biomass": jnp.exp(p["log_size"])})
    with pytest.warns(sceam.ConvergenceWarning, match="log_size .* runs off to infinity, and biomass with it"):
        assert not sceam.fit(model).converged
