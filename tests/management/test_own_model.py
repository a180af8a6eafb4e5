"""Advice for a model of a user's own, with the slips that are natural in writing one. The stock is synthetic."""

import dataclasses
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sceam
from assessments.population import solve_f
from sceam.distributions import LogNormal
from sceam.management.loop import _estimator
from sceam.rules import F

from .cases import paths, points

YEARS, M = np.arange(1995, 2025), 0.3
RNG = np.random.default_rng(1)
WARMTH = RNG.normal(size=YEARS.size)


def share(f):
    return -jnp.expm1(-f)


def f_for(catch, ssb, way):
    exact = -jnp.log1p(-catch / ssb)
    if way == "solve_f":
        return solve_f(lambda f: ssb * share(f) - catch, 0.0, 5.0)
    if way == "custom_root":  # as with any search, the way to the root has no derivative
        found = jax.lax.stop_gradient(exact)
        return jax.lax.custom_root(lambda f: ssb * share(f) - catch, found, lambda _, f: f, lambda g, y: y / g(1.0))
    return exact


class Pool(sceam.Assessment):
    """Recruits join one pool of survivors, from which the catch is taken exactly."""

    years: np.ndarray
    catch: np.ndarray
    index: np.ndarray
    slip: str = ""
    check: bool = True

    def parameters(self):
        return {"log_r": 4.7}

    def processes(self):
        return {"recruitment": sceam.Process(sceam.Parameter(0.4))}

    def predict(self, params, processes, years):
        mean = jnp.exp(params["log_r"])

        def joining(deviation):
            return mean * jnp.exp(deviation * (0.5 if self.slip == "half" else 1.0))

        def move(left, f, deviation):
            ssb = left + (recruits := joining(deviation))
            return ssb * jnp.exp(-f - M), {"ssb": ssb, "recruitment": recruits, "f": f, "catch": ssb * share(f)}

        def year(left, given):
            f = f_for(given[0], left + joining(given[1]), self.slip)
            left, derived = move(left, f, given[1])
            return left, (left, derived)

        def step(left, f, deviations):
            left, derived = move(left, f * (2 if self.slip == "f" else 1), deviations["recruitment"])
            return left, derived, {"index": LogNormal(derived["ssb"], 0.05)}

        def per_recruit(f, deviations):
            return (alive := -1 / jnp.expm1(-f - M)), alive * share(f)

        def dynamics(row):
            state = left[row - (self.slip == "row")]
            return sceam.Dynamics(state, step, per_recruit=per_recruit, recruits=mean, check=self.check)

        catch = np.pad(self.catch, (0, len(years) - self.catch.size), "edge")
        left, derived = jax.lax.scan(year, jnp.array(200.0), (catch, processes["recruitment"]))[1]
        seen = sceam.Observation(self.years, self.index, LogNormal(derived["ssb"][: self.years.size], 0.05))
        return sceam.Prediction({"index": seen}, derived=derived, dynamics=dynamics)

    def extended(self, catch):
        years, index = YEARS[0] + np.arange(self.years.size + len(catch)), np.ones(len(catch))
        return dataclasses.replace(
            self, years=years, catch=np.append(self.catch, catch), index=np.append(self.index, index)
        )


@functools.cache
def data():
    left, rows = 200.0, []
    for deviation in 0.3 * WARMTH + RNG.normal(0, 0.3, YEARS.size):
        ssb = left + 100 * np.exp(deviation)
        left = ssb * np.exp(-0.2 - M)
        rows.append((ssb * float(share(0.2)), ssb * RNG.lognormal(0, 0.05)))
    return YEARS, *np.array(rows).T


@functools.cache
def fitted(**settings):
    return sceam.fit(Pool(*data(), **settings))


def test_the_long_run_finds_the_process_of_recruitment_without_being_told():
    dsem = sceam.DSEM("warmth -> recdev, 0, effect", pd.DataFrame({"warmth": WARMTH}, YEARS), latent="recdev")
    fit = sceam.fit(sceam.couple(Pool(*data()), dsem, {"recruitment": "recdev"}))
    found = fit.parameters["estimate"]
    shift = found["effect"] * (2.0 - found["mu[warmth]"]) + found["V[recdev]"] ** 2 / 2
    warm = points(fit, sceam.Basis("environment", given={"warmth": 2.0}))
    assert warm["b0"] == pytest.approx(np.exp(found["log_r"] + shift) / -np.expm1(-M), 1e-8)


def test_a_deviation_that_is_not_added_to_log_recruitment_has_no_long_run():
    with pytest.raises(sceam.InputError, match=r"recruitment moves it, but not as exp\(deviation\)"):
        points(fitted(slip="half"), sceam.Basis("long_run"))


@pytest.mark.parametrize(("slip", "words"), [("row", "gives ssb"), ("f", "gives catch")])
def test_a_step_that_is_not_the_fitted_model_is_refused(slip, words):
    with pytest.raises(sceam.InputError, match=f"does not repeat 2024.*{words}.*check=False"):
        sceam.status(fitted(slip=slip))
    assert points(fitted(slip=slip, check=False))["b0"] == pytest.approx(points(fitted())["b0"])


def test_a_root_in_a_loop_gives_the_fit_of_its_closed_form():
    solved, exact = fitted(slip="solve_f"), fitted()
    assert solved.nll == pytest.approx(exact.nll, abs=1e-8)
    assert_allclose(*(fit.parameters[["estimate", "std_error"]] for fit in (solved, exact)), rtol=1e-4)


def test_second_derivatives_that_jax_gets_wrong_fail_the_fit():
    model = Pool(*data(), slip="custom_root")
    with warnings.catch_warnings(action="ignore"):
        fit = sceam.fit(model)
    # A later JAX may get them right.
    assert "second derivatives are wrong" in fit.message or fit.nll == pytest.approx(fitted().nll)


def test_a_fit_without_estimates_says_so():
    years, catch, index = data()
    with pytest.warns(sceam.ConvergenceWarning, match="with NaN, not 0"):
        fit = sceam.fit(Pool(years, catch, index * (years != 2000)))
    with pytest.raises(sceam.InputError, match="needs estimates"), pytest.warns(sceam.ConvergenceWarning):
        sceam.status(fit)


def test_a_loop_without_any_error_is_the_projection_of_the_estimates():
    calm = {"parameter_uncertainty": False, "process_error": False}
    study = sceam.mse(fitted(), {"a": sceam.Procedure(F(0.2), knowledge="perfect")}, 3, 2, seed=1, **calm)
    ssb, f = (fitted().derived(name)["estimate"].iloc[-1] for name in ("ssb", "f"))
    assert_allclose(paths(study, "ssb")[2025], ssb * np.exp(-f - M) + np.exp(fitted().params["log_r"]))


def test_a_refit_that_takes_too_long_is_given_up(monkeypatch):
    monkeypatch.setattr(_estimator, "_PATIENCE", 1)
    with pytest.warns(sceam.ConvergenceWarning, match="1 of 2 assessments"):
        study = sceam.mse(fitted(), {"a": sceam.Procedure(F(0.2))}, 2, 1, seed=1)
    assert "had not converged after 1 evaluations" in study.years["message"].iloc[-1]


@pytest.mark.parametrize(
    ("nll", "words"),
    [
        (lambda x: x ^ 2, r"x\*\*2"),
        (lambda x: jax.lax.scan(lambda c, _: (c, c), x, (np.ones(3), np.ones(4)))[0], r"length \(3, 4\).*np.arange"),
    ],
)
def test_habits_from_r_get_their_cure(nll, words):
    with pytest.raises(sceam.InputError, match=words):
        sceam.fit(sceam.Model(lambda params, _: nll(params["x"]), {"x": 1.0}, {}))
