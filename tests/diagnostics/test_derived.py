"""Means and profiles of derived quantities, against closed forms, quadrature and SciPy. The data are synthetic."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import optimize

import sceam
from sceam.distributions import Normal, Poisson

from ..report.test_results import checks_of, reopened

YEARS = np.arange(2001, 2021)
RNG = np.random.default_rng(4)
WARMTH = RNG.normal(size=20)
COUNTS = RNG.poisson(np.exp(1.5 + 0.4 * WARMTH + RNG.normal(0, 0.5, 20))).astype(float)
LOGS = RNG.normal(0, 0.3, 20).cumsum() + RNG.normal(0, 0.3, 20)
SD = 0.3


class Counted(sceam.Assessment):
    years: np.ndarray
    as_state: bool = False

    def parameters(self):
        return {"level": 1.0}

    def processes(self):
        state = {"log_n": sceam.State("noise", first="process")} if self.as_state else {}
        return {"noise": sceam.Process(sceam.Parameter(0.5))} | state

    def predict(self, params, processes, years):
        logs = processes["log_n"] if self.as_state else params["level"] + processes["noise"]
        expected = {"log_n": jnp.full(len(years), params["level"])} if self.as_state else {}
        counts = sceam.Observation(self.years, COUNTS, Poisson(jnp.exp(logs)))
        return sceam.Prediction({"counts": counts}, derived={"n": jnp.exp(logs), "log_n": logs + 0}, expected=expected)


class Walk(sceam.Assessment):
    years: np.ndarray
    unit: float = 1.0

    def parameters(self):
        return {"level": 0.0}

    def processes(self):
        return {"steps": sceam.Process(SD)}

    def predict(self, params, processes, years):
        logs = params["level"] + jnp.cumsum(processes["steps"])
        derived = {"ssb": self.unit * jnp.exp(logs), "square": logs.sum() ** 2, "last": logs[-1]}
        return sceam.Prediction({"index": sceam.Observation(self.years, LOGS, Normal(logs, SD))}, derived=derived)


@functools.cache
def walk(unit=1.0):
    return sceam.fit(Walk(YEARS, unit))


def smoothed(level):
    """The mean and covariance of the walk given the data."""
    prior = SD**2 * np.minimum.outer(np.arange(1, 21), np.arange(1, 21))
    gain = prior @ np.linalg.inv(prior + SD**2 * np.eye(20))
    return level + gain @ (LOGS - level), prior - gain @ prior


def test_means_equal_closed_forms(tmp_path):
    result = reopened(sceam.derived_means(walk()), tmp_path)
    mean, covariance = smoothed(walk().params["level"])
    variance = np.diag(covariance)
    assert result.derived("square")["mean"].item() == pytest.approx(mean.sum() ** 2 + covariance.sum(), rel=1e-6)
    assert_allclose(result.derived("ssb")["mean"], np.exp(mean) * (1 + variance / 2), rtol=1e-6)
    assert_allclose(result.derived("ssb")["mean"], np.exp(mean + variance / 2), rtol=5e-4)
    sceam.write_report(walk(), tmp_path / "report.html", results=[result])
    assert checks_of(tmp_path / "report.html")["Mean over median"][0].endswith(f"to {1 + variance.max() / 2:.2f}")


@pytest.mark.parametrize("form", ["process", "state", "linked"])
def test_means_agree_with_quadrature(form):
    """Counts skew the posterior. For small ones the mean of exp(u) is then far from its lognormal correction."""
    model = Counted(YEARS, form == "state")
    if form == "linked":
        table = pd.DataFrame({"warmth": WARMTH}, index=YEARS)
        dsem = sceam.DSEM("warmth -> u, 0, b\nu <-> u, 0, sd", table, latent=["u"], estimate_mu=False)
        model = sceam.couple(model, dsem, {"noise": "u"})
    fit = sceam.fit(model)
    found, result = fit.parameters["estimate"], sceam.derived_means(fit)
    centre, sd = found["level"] + found.get("b", 0) * WARMTH, found.get("sd", found.get("sd[noise]"))
    u = np.linspace(-6, 8, 4001)[:, None]
    weights = np.exp(COUNTS * u - np.exp(u) - (u - centre) ** 2 / (2 * sd**2))
    weights /= weights.sum(0)
    assert_allclose(result.derived("n")["mean"], (np.exp(u) * weights).sum(0), rtol=4e-3)
    assert_allclose(result.derived("log_n")["mean"], (u * weights).sum(0), atol=3e-3)
    assert np.abs(result.derived("n")["ratio"] - 1).max() > 0.02


def test_the_profile_of_a_linear_state_is_its_normal_interval():
    estimate, error = walk().derived("last").iloc[0]
    result = sceam.profile(walk(), "last")
    assert_allclose(result.table["change"], ((result.table.index - estimate) / error) ** 2 / 2, atol=1e-5)
    # Neither a transformation nor a unit moves a profile's ends.
    ends = estimate + 1.959964 * error * np.array([-1, 1])
    assert_allclose(sceam.profile(walk(), "ssb").interval, np.exp(ends), rtol=5e-3)
    assert_allclose(sceam.profile(walk(1e6), "ssb[2020]").interval, 1e6 * np.exp(ends), rtol=5e-3)


def test_without_random_effects_the_profile_is_the_constrained_optimum():
    def nll(params, _):
        return -norm.logpdf(np.log(COUNTS + 1), params["mean"], jnp.exp(params["log_sd"])).sum()

    def derived(params, _):
        return {"average": jnp.exp(params["mean"] + jnp.exp(2 * params["log_sd"]) / 2)}

    def best(value):
        at = lambda s: nll({"mean": np.log(value) - np.exp(2 * s) / 2, "log_sd": s}, None)  # noqa: E731
        return optimize.minimize_scalar(at, bounds=(-3, 1), options={"xatol": 1e-7}).fun

    fit = sceam.fit(sceam.Model(nll, {"mean": 1.0, "log_sd": 0.0}, derived=derived))
    table = sceam.profile(fit, "average", fit.derived("average")["estimate"].item() * np.array([0.7, 1.3, 2.0])).table
    assert_allclose(table["nll"], [best(value) for value in table.index], atol=5e-3)
    assert table["change"].max() > 3


def test_a_state_has_the_same_profile_with_forecast_years():
    class Ahead(Counted):
        def predict(self, params, processes, years):
            n = jnp.exp(processes["log_n"])
            counts = sceam.Observation(self.years, COUNTS, Poisson(n[: COUNTS.size]))
            expected = {"log_n": jnp.full(len(years), params["level"])}
            return sceam.Prediction({"counts": counts}, derived={"n": n}, expected=expected)

    dsem = sceam.DSEM("warmth -> u, 0, b", pd.DataFrame({"warmth": WARMTH}, index=YEARS), latent=["u"])
    short, long = (sceam.fit(sceam.couple(Ahead(YEARS, True), dsem, {"noise": "u"}, forecast_years=n)) for n in (0, 2))
    assert_allclose(sceam.profile(long, "n").interval, sceam.profile(short, "n").interval, rtol=2e-3)
    with pytest.raises(sceam.InputError, match="Profile a year with data"):
        sceam.profile(long, f"n[{YEARS[-1] + 1}]")


def test_what_cannot_be_profiled_is_refused():
    for name, values, message in (
        ("ssb[1990]", None, r"from 'ssb\[2001\]' to 'ssb\[2020\]'"),
        ("ssb", [-1.0], "above 0"),
        ("sbb", None, "no such derived quantity"),
    ):
        with pytest.raises(sceam.InputError, match=message):
            sceam.profile(walk(), name, values)
    with pytest.raises(sceam.InputError, match="standard error"):
        sceam.profile(sceam.fit(walk().model, std_errors=False), "ssb")
