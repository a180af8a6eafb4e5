"""A fit is of the model as it is now, and a fit that is made keeps its own results. All data are synthetic."""

import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sceam
from sceam import distributions as d

from ..compilations import compilations

THIS = sys.modules[__name__]
YEARS = np.arange(2001, 2013)
LOG_INDEX = np.random.default_rng(0).normal(1.0, 0.5, YEARS.size)
OFFSET, OFFSETS, SLIP, CENTRE = 0.0, np.zeros(1), 1.0, 0.0


def a_year(total, _):
    return total + OFFSET, None


def by_loop():
    return jax.lax.scan(a_year, 0.0, length=1)[0]


@jax.jit
def by_jitted_helper():
    return jnp.asarray(OFFSET)


@jax.jit
def by_array_in_helper():
    return jnp.sum(jnp.asarray(OFFSETS) + jnp.zeros(1))


def if_true():
    return OFFSET + jnp.zeros(())


WAYS = {
    "global": lambda: OFFSET,
    "array": lambda: jnp.sum(OFFSETS),
    "loop": by_loop,
    "jit": by_jitted_helper,
    "array in jit": by_array_in_helper,
    "cond": lambda: jax.lax.cond(jnp.asarray(True), if_true, if_true),
    "checkpoint": jax.checkpoint(if_true),
}


@pytest.fixture
def set_offset(monkeypatch):
    monkeypatch.setattr(THIS, "OFFSETS", np.zeros(1))

    def change(value):
        monkeypatch.setattr(THIS, "OFFSET", value)
        OFFSETS[0] = value

    return change


class Level(sceam.Assessment):
    """The estimate of `level` is the mean of the index, less the offset."""

    years: np.ndarray
    index: np.ndarray
    way: str = "global"

    def parameters(self):
        return {"level": 0.0}

    def processes(self):
        return {"noise": sceam.Process(sd=0.3)}

    def predict(self, params, processes, years):
        seen = params["level"] + processes["noise"] + WAYS[self.way]()
        survey = sceam.Observation(self.years, self.index, d.Normal(seen[: len(self.years)], 0.1))
        return sceam.Prediction({"survey": survey}, derived={"seen": seen})


def coupled(stock):
    graph = sceam.DSEM("r <-> r, 0, sd", pd.DataFrame(index=YEARS), latent=["r"])
    return sceam.couple(stock, graph, links={"noise": "r"})


def bare(way):
    return sceam.Model(lambda p, _: jnp.sum((LOG_INDEX - p["level"] - WAYS[way]()) ** 2), {"level": 0.0})


def level(fit):
    assert fit.converged
    return float(fit.params["level"])


@pytest.mark.parametrize("way", WAYS)
def test_a_changed_global_reaches_the_next_fit_and_not_the_last(way, set_offset):
    model = bare(way)
    before = sceam.fit(model)
    set_offset(0.25)
    assert level(sceam.fit(model)) == pytest.approx(LOG_INDEX.mean() - 0.25, abs=1e-6)
    assert level(before) == pytest.approx(LOG_INDEX.mean(), abs=1e-6)
    assert before.components.sum() == pytest.approx(before.nll)
    assert model.marginal_nll({"level": LOG_INDEX.mean() - 0.25}) == pytest.approx(before.nll)
    assert model.joint_nll({"level": LOG_INDEX.mean() - 0.25}, None) == pytest.approx(before.nll)


@pytest.mark.parametrize("build", [lambda stock: stock, coupled])
def test_an_assessment_is_fitted_as_it_is_now(build, set_offset):
    index = LOG_INDEX.copy()
    model = build(Level(YEARS, index, "loop"))
    before = sceam.fit(model)
    residuals = sceam.residuals(before)
    set_offset(0.25)
    assert level(sceam.fit(model)) == pytest.approx(LOG_INDEX.mean() - 0.25, abs=1e-6)
    index += 1
    assert level(sceam.fit(model)) == pytest.approx(LOG_INDEX.mean() + 0.75, abs=1e-6)
    pd.testing.assert_frame_equal(sceam.residuals(before), residuals)
    assert sceam.jitter(before, 2, seed=1).table["nll"].to_numpy() == pytest.approx(before.nll)


def test_a_replaced_method_is_seen(monkeypatch):
    model = coupled(Level(YEARS, LOG_INDEX))
    sceam.fit(model)
    predict = Level.predict
    monkeypatch.setattr(Level, "predict", lambda self, p, *rest: predict(self, {"level": 2 * p["level"]}, *rest))
    assert level(sceam.fit(model)) == pytest.approx(LOG_INDEX.mean() / 2, abs=1e-6)


def test_an_unchanged_model_compiles_nothing_again():
    model = coupled(Level(YEARS, LOG_INDEX, "jit"))
    first = sceam.fit(model)
    with compilations() as names:
        assert sceam.fit(model).model is first.model
    assert not names


def test_a_forecast_does_not_mix_old_estimates_with_new_code(set_offset):
    fit = sceam.fit(Level(YEARS, LOG_INDEX))
    set_offset(0.25)
    with pytest.raises(sceam.InputError, match="changed since this fit"):
        sceam.forecast(fit, years=3, seed=1)


class Drifting(d.Normal):
    def log_prob(self, value):
        return super().log_prob(value - CENTRE)


def test_a_prior_of_a_dsem_is_taken_as_it_is_now(monkeypatch):
    data = pd.DataFrame({"x": LOG_INDEX}, index=YEARS)
    model = sceam.DSEM("x <-> x, 0, NA, 1", data, priors={"mu[x]": Drifting(0.0, 1.0)})
    for centre in (0.0, 5.0):
        monkeypatch.setattr(THIS, "CENTRE", centre)
        assert sceam.fit(model).params["mu[x]"] == pytest.approx((LOG_INDEX.sum() + centre) / 13, abs=1e-6)


def by_root(x):
    return jax.lax.custom_root(lambda y: y - x, x, lambda _, y: y, lambda g, y: SLIP * y / g(1.0))


@jax.custom_jvp
def by_rule(x):
    return x * 1.0


by_rule.defjvp(lambda x, change: (x[0], SLIP * change[0]))


@pytest.mark.parametrize("identity", [by_root, by_rule, jax.jit(by_rule)])
def test_a_corrected_derivative_never_meets_the_old_program(identity, monkeypatch):
    """The cache on disk has the same key as that in memory, so this holds across processes too."""
    model = sceam.Model(lambda p, _: jnp.sum((LOG_INDEX - identity(p["level"])) ** 2) / 2, {"level": 0.0})
    for slip in (1.21, 1.0):
        monkeypatch.setattr(THIS, "SLIP", slip)
        error = sceam.fit(model).parameters.loc["level", "std_error"]
        assert error == pytest.approx((slip * YEARS.size) ** -0.5, rel=1e-5)


def test_a_model_that_is_sent_elsewhere_must_find_its_own_code_there(set_offset):
    sent = pickle.dumps(sceam.fit(Level(YEARS, LOG_INDEX)))
    assert np.isfinite(pickle.loads(sent).components).all()
    set_offset(0.25)
    with pytest.raises(sceam.InputError, match="other numbers here"):
        _ = pickle.loads(sent).components


def test_workers_that_import_other_code_stop_the_study(set_offset, tmp_path):
    set_offset(0.25)  # a worker imports this module afresh, with an offset of 0
    fit = sceam.fit(Level(YEARS, LOG_INDEX))
    with pytest.raises(sceam.InputError, match="other numbers here"):
        sceam.self_test(fit, replicates=2, seed=1, workers=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"derived": {"a": lambda p, u: p}}, "one function that returns a dict"),
        ({"derived": lambda p: p}, "two arguments"),
        ({"joint_nll": lambda p: p}, "two arguments"),
    ],
)
def test_the_functions_of_a_model_are_checked_at_once(arguments, message):
    with pytest.raises(sceam.InputError, match=message):
        sceam.Model(**{"joint_nll": lambda p, u: p, "params": 0.0} | arguments)
