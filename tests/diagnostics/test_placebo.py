"""The placebo test, on synthetic data. In the small model a gain has a closed form."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import sceam
from assessments import age_structured as age
from sceam.diagnostics.placebo._placebo import _prepared
from sceam.distributions import Normal
from sceam.report._kinds import SHOWN

from ..report.test_results import checks_of, reopened

YEARS = np.arange(1981, 2021)


class Level(sceam.Assessment):
    years: np.ndarray
    seen: np.ndarray

    def parameters(self):
        return {"level": 0.0}

    def processes(self):
        return {"growth": sceam.Process(sceam.Parameter(1.0))}

    def predict(self, params, processes, years):
        normal = Normal(params["level"] + processes["growth"][: self.years.size], 0.1)
        return sceam.Prediction({"index": sceam.Observation(self.years, self.seen, normal)})


def ar1(rng, rho):
    return signal.lfilter([1.0], [1.0, -rho], rng.normal(size=YEARS.size + 50))[50:]


def linked(seen, graph="x -> g, 0, b", **covariates):
    dsem = sceam.DSEM(graph, pd.DataFrame(covariates, index=YEARS), latent=["g"])
    return sceam.fit(sceam.couple(Level(YEARS, seen), dsem, {"growth": "g"}))


def regression_gain(x, y):
    return -y.size / 2 * np.log(1 - np.corrcoef(x, y)[0, 1] ** 2)


RNG = np.random.default_rng(1)
X = ar1(RNG, 0.7)
SEEN = 0.8 * X + RNG.normal(size=YEARS.size)


@functools.cache
def with_effect():
    fit = linked(SEEN, x=X)
    return fit, sceam.placebo(fit, 19, seed=1)


def test_each_gain_is_that_of_a_regression():
    fit, result = with_effect()
    task = _prepared(fit, 1)[0]
    assert result.gain == pytest.approx(regression_gain(X, SEEN), abs=1e-5)
    assert_allclose(
        result.table["gain"], [regression_gain(task.covariates(n)["x"], SEEN) for n in range(19)], atol=1e-5
    )
    assert (result.p_value, result.paths, result.converged) == (0.05, ("x -> g (lag 0)",), True)


def test_neither_units_nor_the_number_of_replicates_matter():
    other = sceam.placebo(linked(SEEN, x=5000 + 100 * X), 4, seed=1)
    assert_allclose(
        [other.gain, *other.table["gain"]], [with_effect()[1].gain, *with_effect()[1].table["gain"][:4]], atol=1e-4
    )
    assert SHOWN["placebo"].checks(other, with_effect()[0])[0].passed is None


def test_made_up_covariates_are_like_the_real_ones_but_unrelated_to_the_stock():
    """The graph says nothing of their persistence or their correlation."""
    z = X + ar1(np.random.default_rng(2), 0.7)
    z[[0, 1, 2, 20]] = np.nan
    task = _prepared(linked(SEEN, "x -> g, 0, b\nz -> g, 0, c", x=X, z=z), 1)[0]

    def features(table):
        return [table["x"].autocorr(), table["z"].autocorr(), table["x"].corr(table["z"])]

    tables = [task.covariates(number) for number in range(100)]
    assert all(np.array_equal(table["z"].isna(), np.isnan(z)) for table in tables)
    real = features(pd.DataFrame({"x": X, "z": z}))
    assert min(real) > 0.3
    assert_allclose(np.mean([features(table) for table in tables], axis=0), real, atol=0.15)
    assert abs(np.mean([np.corrcoef(table["x"], SEEN)[0, 1] for table in tables])) < 0.07


def test_it_is_saved_and_shown(tmp_path):
    fit, result = with_effect()
    loaded = reopened(result, tmp_path)
    assert (loaded.p_value, loaded.paths, repr(loaded)) == (result.p_value, result.paths, repr(result))
    sceam.write_report(fit, tmp_path / "report.html", results=[loaded])
    figure, verdict, _ = checks_of(tmp_path / "report.html")["Placebo test of the link"]
    assert "p = 0.05 from 19" in figure and verdict == "Passed"


def test_failed_replicates_that_could_change_the_verdict_leave_it_open():
    fit, result = with_effect()
    failed = dataclasses.replace(result, _table=pd.concat([result.table] * 2), n_failed=19)
    assert not failed.converged and SHOWN["placebo"].checks(failed, fit)[0].passed is None


def test_a_fit_without_a_link_is_refused():
    with pytest.raises(sceam.InputError, match="No path leads from a covariate into g"):
        sceam.placebo(linked(SEEN, "x -> x, 1, rho", x=X), seed=1)
    with pytest.raises(sceam.InputError, match=r"sceam\.couple"):
        sceam.placebo(sceam.fit(Level(YEARS, SEEN)), seed=1)


def assert_uniform(fits, replicates):
    """And the Wald test, which these cases mislead, rejects far too often."""
    results = [(fit, sceam.placebo(fit, replicates, seed=seed)) for seed, fit in enumerate(fits) if fit.converged]
    p = np.array([result.p_value for _, result in results])
    steps = np.array([1 / (1 + replicates - result.n_failed) for _, result in results])
    level = 1 / (1 + replicates)
    wald = np.mean([fit.paths.set_index("name").loc["b", "p_value"] <= level for fit, _ in results])
    ks = stats.kstest(p - steps * np.random.default_rng(0).uniform(size=p.size), "uniform").pvalue  # p is discrete
    failed = sum(result.n_failed for _, result in results)
    print(f"{p.size} fits, {failed} failed refits: KS p {ks:.2f}, at {level} rejected {np.mean(p <= level):.3f}")
    print(f"The Wald test rejected {wald:.3f}")
    assert ks > 0.01 and stats.binomtest(int((p <= level).sum()), p.size, level).pvalue > 0.01
    assert wald > 0.15


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sceam.ConvergenceWarning")
def test_p_is_uniform_for_unrelated_persistent_series():
    rng = np.random.default_rng(5)
    assert_uniform((linked(ar1(rng, 0.7), x=ar1(rng, 0.7)) for _ in range(200)), 19)


@pytest.mark.slow
def test_p_is_uniform_over_many_more_series_with_gains_in_closed_form():
    rng, reached = np.random.default_rng(6), []
    for seed in range(1000):
        seen, x = ar1(rng, 0.7), ar1(rng, 0.7)
        task = _prepared(linked(seen, x=x), seed)[0]
        gains = [regression_gain(task.covariates(number)["x"], seen) for number in range(19)]
        reached.append(np.sum(gains >= regression_gain(x, seen)))
    for count in (1, 2, 5, 10):
        below = int(np.sum(np.less(reached, count)))
        print(f"{below / 1000} of the p-values are at most {count / 20}")
        assert stats.binomtest(below, 1000, count / 20).pvalue > 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sceam.ConvergenceWarning", "ignore:The gaps in")
def test_p_is_uniform_where_gaps_in_a_covariate_stand_in_for_process_error():
    """The survey is noisier than its CV, and noise that is known in 10 of 35 years is linked to its catchability."""
    data, _ = age.synthetic(seed=1)
    survey = data.indices["survey"]
    noisy = survey.values * np.exp(np.random.default_rng(99).normal(0, 0.35, len(survey.values)))
    stock = age.Assessment(dataclasses.replace(data, indices={"survey": dataclasses.replace(survey, values=noisy)}))

    def fit(seed):
        junk = pd.DataFrame({"junk": np.random.default_rng(seed).normal(size=35)}, index=data.years).loc[2010:2019]
        dsem = sceam.DSEM("junk -> q, 0, b\nq <-> q, 0, NA, 0", junk, latent=["q"])
        return sceam.fit(sceam.couple(stock, dsem, links={"survey_catchability": "q"}))

    assert_uniform(map(fit, range(80)), 9)
