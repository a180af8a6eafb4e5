"""Held-out observations, runs without an index and averaged forecasts, in a synthetic random walk."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sceam
from sceam.distributions import LogNormal, Multinomial

from ..report.test_results import checks_of, reopened

YEARS, STEP, SD = np.arange(2001, 2021), 0.3, 0.2
RNG = np.random.default_rng(2)
LOGS = RNG.normal(0, STEP, (20, 1)).cumsum(0) + RNG.normal(0, SD, (20, 2)) + [0, 1]
LOGS[17, 1] = np.nan
AGES = RNG.multinomial(50, [0.5, 0.3, 0.2], 20) / 50


class Surveyed(sceam.Assessment):
    years: np.ndarray
    indices: np.ndarray
    ages: np.ndarray

    def parameters(self):
        return {"level": 0.0, "log_q": 0.0, "logits": np.zeros(2)}

    def processes(self):
        return {"steps": sceam.Process(STEP)}

    def predict(self, params, processes, years):
        ssb = jnp.exp(params["level"] + jnp.cumsum(processes["steps"]))
        seen, shares = ssb[:20], jnp.tile(jax.nn.softmax(jnp.pad(params["logits"], (0, 1))), (20, 1))
        observations = {
            "spring": sceam.Observation(self.years, self.indices[:, 0], LogNormal(seen, SD)),
            "autumn": sceam.Observation(self.years, self.indices[:, 1], LogNormal(seen * jnp.exp(params["log_q"]), SD)),
            "autumn_ages": sceam.Observation(self.years, self.ages, Multinomial(shares, 50)),
        }
        return sceam.Prediction(observations, derived={"ssb": ssb})


def fit_to(logs, ages=AGES):
    return sceam.fit(Surveyed(YEARS, np.exp(logs), ages))


@functools.cache
def whole():
    return fit_to(LOGS)


@functools.cache
def peeled():
    return sceam.hindcast(whole(), 4, std_errors=False)


def by_least_squares(logs):
    """The walk in each year and the log of the catchability, given the data that are not NaN."""
    design = np.vstack([np.eye(20, 21), np.eye(20, 21) + np.eye(21)[-1]])
    seen = ~np.isnan(data := logs.T.ravel())
    rows = np.vstack([design[seen] / SD, np.diff(np.eye(20, 21), axis=0) / STEP])
    return np.linalg.lstsq(rows, np.append(data[seen] / SD, np.zeros(19)), rcond=None)[0]


def test_held_out_skill_equals_that_of_least_squares():
    skill = peeled().skill(observations=True).set_index("variable")
    cuts, mean_age = np.arange(16, 20), AGES @ [1, 2, 3]
    fits = np.array([by_least_squares(np.where(np.arange(20)[:, None] < cut, LOGS, np.nan)) for cut in cuts])
    for name, data, forecasts in (
        ("spring", LOGS[:, 0], fits[:, 19]),
        ("autumn", LOGS[:, 1], fits[:, 19] + fits[:, 20]),
        ("autumn_ages", mean_age, [mean_age[:cut].mean() for cut in cuts]),
    ):
        errors, naive = data[cuts] - forecasts, data[cuts] - pd.Series(data).ffill().to_numpy()[cuts - 1]
        assert skill.loc[name, "n"] == np.isfinite(errors).sum()
        assert skill.loc[name, "mase"] == pytest.approx(np.nanmean(abs(errors)) / np.nanmean(abs(naive)), rel=1e-4)


def test_neither_units_nor_later_data_move_a_forecast():
    logs, ages = LOGS + np.log([1, 1000]), AGES.copy()
    logs[19] += 1
    ages[19] = [0.1, 0.1, 0.8]
    was, now = peeled().observations, sceam.hindcast(fit_to(logs, ages), 4, std_errors=False).observations
    assert_allclose(now["estimate"] - np.log(1000) * (now["variable"] == "autumn"), was["estimate"], atol=1e-5)


def test_a_run_without_an_index_equals_least_squares_without_it():
    with pytest.warns(sceam.ConvergenceWarning, match="NOT CONVERGED without spring"):
        result = sceam.leave_out(whole())  # which leaves only the product of the level and the catchability known
    assert result.table["observations"].tolist() == [("spring",), ("autumn", "autumn_ages")]
    rows = result.estimates.query("left_out == 'autumn' and variable == 'ssb'")
    assert_allclose(np.log(rows["estimate"]), by_least_squares(LOGS * [1, np.nan])[:20], atol=1e-5)
    assert "log_q" in result.table.loc["autumn", "frozen"]
    with pytest.raises(sceam.InputError, match="autumn"):
        sceam.leave_out(whole(), ["autum"])


def test_they_are_saved_and_shown(tmp_path):
    logs = LOGS + np.outer(YEARS > 2016, [0, 1.5])
    fit = fit_to(logs)
    results = [reopened(one, tmp_path) for one in (peeled(), sceam.leave_out(fit, "autumn"))]
    pd.testing.assert_frame_equal(results[0].observations, peeled().observations)
    sceam.write_report(fit, tmp_path / "report.html", results=results)
    checks, mase = checks_of(tmp_path / "report.html"), peeled().skill(observations=True)["mase"]
    assert f"spring {mase[0]:.2f} (n = 4)" in checks["Held-out indices"][0]
    assert f"autumn_ages {mase[2]:.2f}" in checks["Held-out mean age or length"][0]
    assert checks["Without each index"][1] == "FAILED: the estimate rests on autumn"


def test_an_average_of_forecasts_is_their_mixture(tmp_path):
    fits, weights = {"low": whole(), "high": fit_to(LOGS + 10)}, {"low": 3, "high": 1}
    average = sceam.forecast(fits, 1, draws=4000, seed=1, weights=weights)
    logs = np.log(average.draws.query("variable == 'ssb'")["value"])
    assert (logs > 5).mean() == 0.25
    assert logs.mean() == pytest.approx(by_least_squares(LOGS)[19] + 2.5, abs=0.02)
    backwards = sceam.forecast(dict(reversed(fits.items())), 1, draws=4000, seed=1, weights=weights)
    pd.testing.assert_frame_equal(reopened(backwards, tmp_path).table, average.table)
    for options, message in (({}, "needs draws"), ({"draws": 9}, "give `weights`")):
        with pytest.raises(sceam.InputError, match=message):
            sceam.forecast(fits, 1, **options)
