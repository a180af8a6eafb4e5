"""The Assessment contract and `couple`, on a small synthetic stock."""

import dataclasses
import pickle

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sceam
from sceam import DSEM, Observation, Parameter, Prediction, Process, couple
from sceam.distributions import Normal, Poisson
from sceam.laplace.marginal._banded_structures import LinksOnly
from sceam.laplace.marginal._choice import evaluate, structure_of
from sceam.laplace.marginal._lagged import Anchor

from ..compilations import compilations
from ..dense_laplace import assert_equals_dense_laplace

GRAPH = "heat -> heat, 1, ar\nheat -> recdev, 1, effect"


class Stock(sceam.Assessment):
    """Recruits join a pool that loses a share each year. It is counted, and the recruits are surveyed."""

    years: np.ndarray
    counts: np.ndarray
    survey: np.ndarray

    def parameters(self):
        return {"log_recruits": 3.0, "survival": Parameter(0.5, lower=0.0, upper=1.0)}

    def processes(self):
        return {"recruitment": Process(sd=Parameter(1.0)), "catchability": Process()}

    def predict(self, params, processes, years):
        recruits, n = jnp.exp(params["log_recruits"] + processes["recruitment"]), len(self.years)
        _, pool = jax.lax.scan(lambda left, new: (params["survival"] * (left + new), left + new), 20.0, recruits)
        seen = jnp.log(recruits) + processes["catchability"]
        observations = {
            "counts": Observation(self.years, self.counts, Poisson(pool[:n])),
            "survey": Observation(self.years, jnp.log(self.survey), Normal(seen[:n], 0.3)),
        }
        return Prediction(observations, derived={"pool": pool, "recruitment": recruits})


def synthetic():
    rng = np.random.default_rng(2)
    heat = pd.Series(rng.normal(size=30), index=np.arange(1995, 2025), name="heat")
    recruits = np.exp(3 + 0.5 * heat.loc[1997:2021].to_numpy() + rng.normal(0, 0.3, 25))
    pool, left = [], 20.0
    for new in recruits:
        pool.append(left + new)
        left = 0.6 * pool[-1]
    survey = recruits * rng.lognormal(0, 0.3, 25)
    survey[[0, 7]] = heat.loc[2005] = np.nan
    return Stock(np.arange(1998, 2023), rng.poisson(pool), survey), heat.to_frame()


STOCK, HEAT = synthetic()


def coupled(graph=GRAPH, covariates=HEAT, stock=STOCK, **settings):
    dsem = DSEM(graph, covariates, family=sceam.Normal(sd=0.2), latent=["recdev"])
    return couple(stock, dsem, {"recruitment": "recdev"}, **settings)


@pytest.fixture(scope="module")
def fit():
    return sceam.fit(coupled())


def assert_same_fit(one, other):
    assert one.nll == pytest.approx(other.nll, abs=1e-7)
    np.testing.assert_allclose(
        one.parameters[["estimate", "std_error"]], other.parameters[["estimate", "std_error"]], atol=1e-4
    )


def test_a_linked_column_without_arrows_is_the_assessments_own_iid_process():
    own = sceam.fit(STOCK)
    linked = sceam.fit(couple(STOCK, DSEM("", HEAT[[]], latent=["recdev"]), {"recruitment": "recdev"}))
    assert linked.nll == pytest.approx(own.nll, abs=1e-8) and linked.n_fixed == own.n_fixed == 3
    assert linked.params["V[recdev]"] == pytest.approx(own.params["sd[recruitment]"], abs=1e-5)
    np.testing.assert_allclose(linked.derived("pool"), own.derived("pool"), rtol=1e-3)
    states = linked.states.set_index("time").loc[STOCK.years]
    np.testing.assert_allclose(states[["estimate", "std_error"]], own.states[["estimate", "std_error"]], atol=1e-4)
    assert own.components.sum() == pytest.approx(own.model.joint_nll(own.params, own.random_effects))


@pytest.mark.parametrize("reml", [False, True])
def test_a_lagged_value_agrees_with_the_exact_one_to_first_order(fit, reml):
    graph, family = (GRAPH + "\nheat -> recdev, 2, later", sceam.Normal()) if reml else (GRAPH, sceam.Normal(sd=0.2))
    dsem = DSEM(graph, HEAT, family=family, latent=["recdev"], reml=reml)
    problem = couple(STOCK, dsem, links={"recruitment": "recdev"})._problem
    anchor = evaluate(problem, np.array([fit.params.get(name, 0.1) for name in problem.table.names]) + 0.05)
    direction, gaps = np.cos(np.arange(anchor.free.size)), []
    for h in (1e-2, 1e-3):
        free = anchor.free + h * direction
        exact, lagged = evaluate(problem, free, anchor), Anchor(anchor).evaluate(free, anchor, 1e-9)
        gaps.append([abs(lagged.value - exact.value), np.abs(lagged.gradient - exact.gradient).max()])
    assert isinstance(structure_of(problem), LinksOnly)
    np.testing.assert_allclose(np.divide(*gaps), [100, 10], rtol=0.2)
    np.testing.assert_allclose(lagged.unknowns, exact.unknowns, atol=1e-7)


def test_a_refit_from_a_distant_optimum_ends_where_a_fresh_fit_does(fit):
    model = coupled(stock=dataclasses.replace(STOCK, counts=3 * STOCK.counts, survey=2 * np.roll(STOCK.survey, 1)))
    assert_same_fit(sceam.fit(model, start=fit), sceam.fit(model))


def test_forecast_years_change_neither_nll_nor_estimates(fit):
    longer = sceam.fit(coupled(forecast_years=8))
    assert_same_fit(longer, fit)
    recruitment = longer.derived("recruitment")
    np.testing.assert_allclose(recruitment.loc[:2022], fit.derived("recruitment"), rtol=1e-3)
    # Covariate years after the assessment inform the forecast.
    heat = longer.states.set_index(["variable", "time"]).loc[("heat", 2024), "estimate"] - longer.params["mu[heat]"]
    assert np.log(recruitment.loc[2025, "estimate"]) == pytest.approx(
        longer.params["log_recruits"] + longer.params["effect"] * heat
    )


def test_moderators_and_counts_work_in_a_coupled_model_and_forecast_years_leave_them_alone():
    data = HEAT.loc[:2022].assign(eggs=np.r_[9.0, 14, 11, STOCK.counts // 4])
    graph = """
        heat -> recdev, 1, slope
        slope <-> slope, 0, NA, 0.1
        recdev <-> recdev, 0, spread
        spread <-> spread, 0, NA, 0.3
        recdev -> eggs, 0, laid
        eggs <-> eggs, 0, NA, 0.1
    """
    settings = {"latent": ["recdev", "slope", "spread"], "estimate_mu": ["heat", "eggs", "slope"]}
    dsem = DSEM(graph, data, family={"eggs": sceam.Poisson()}, log_variance_moderators=True, **settings)
    short, long = (sceam.fit(couple(STOCK, dsem, {"recruitment": "recdev"}, forecast_years=n)) for n in (0, 6))
    assert_same_fit(short, long)
    slope = short.parameters.loc["mu[slope]"]
    assert abs(slope["estimate"] - 0.5) < 2 * slope["std_error"]


def test_series_are_joined_by_year_and_not_by_position(fit):
    assert_same_fit(sceam.fit(coupled(covariates=HEAT.iloc[np.roll(np.arange(30), 7)])), fit)
    assert_same_fit(sceam.fit(coupled(covariates=HEAT.dropna().iloc[::-1])), fit)
    late = HEAT.loc[2001:]
    assert_same_fit(*(sceam.fit(coupled(covariates=table)) for table in (late, late.reindex(range(1998, 2025)))))
    assert sceam.fit(coupled(covariates=HEAT.set_axis(HEAT.index + 1))).nll > fit.nll + 3


def test_composing_by_hand_equals_couple(fit):
    dsem = fit.model.dsem
    rows = dsem.times.get_indexer(STOCK.years)

    def joint_nll(params, effects):
        processes = {
            "recruitment": dsem.states(params, effects)["recdev"][rows],
            "catchability": jnp.zeros(25),
        }
        return dsem.joint_nll(params, effects) + STOCK.nll(params, processes)

    by_hand = sceam.fit(sceam.Model(joint_nll, dsem.params | STOCK.parameters(), dsem.random_effects))
    assert_same_fit(by_hand, fit)
    states = fit.states.sort_values("time", kind="stable")
    np.testing.assert_allclose(by_hand.states[["estimate", "std_error"]], states[["estimate", "std_error"]], atol=1e-4)
    point = fit.params, fit.random_effects
    assert jax.jit(fit.model.joint_nll)(*point) == pytest.approx(float(jax.jit(joint_nll)(*point)))


def test_the_marginal_likelihood_of_a_coupled_model_is_a_jax_function(fit):
    value, gradient = jax.jit(jax.value_and_grad(fit.model.marginal_nll))(fit.params)
    assert value == pytest.approx(fit.nll, abs=1e-9)
    np.testing.assert_allclose(pd.Series(gradient, dtype=float), fit.parameters["gradient"], atol=1e-7)


@pytest.mark.parametrize(
    ("graph", "settings", "links"),
    [
        (
            GRAPH + "\nheat -> q, 0, on_q\nq <-> q, 0, NA, 0",
            {"family": sceam.Normal(sd=0.2), "reml": True, "stationary": True},
            {"recruitment": "recdev", "catchability": "q"},
        ),
        (
            "heat -> recdev, -1, q\nq <-> q, 0, NA, 0.2",
            {"estimate_mu": True},
            {"recruitment": "recdev", "catchability": "recdev"},
        ),
        ("recdev <-> recdev, 0, NA, 1\nq <-> q, 0, NA, 1", {}, {"catchability": "heat"}),
    ],
)
def test_several_links_with_other_features_equal_a_dense_laplace_approximation(graph, settings, links):
    model = couple(STOCK, DSEM(graph, HEAT, latent=["recdev", "q"], **settings), links)
    assert_equals_dense_laplace(model, flatness=1e-6, step=1e-5)


def test_a_random_parameter_with_a_prior_equals_a_process():
    class Own(Stock):
        def parameters(self):
            return super().parameters() | {
                "dev": Parameter(np.zeros(25), random=True),
                "sd": Parameter(1.0, lower=0),
            }

        def processes(self):
            return {}

        def predict(self, params, processes, years):
            prediction = super().predict(params, {"recruitment": params["dev"], "catchability": 0.0}, years)
            return dataclasses.replace(
                prediction, priors={"dev": sceam.Prior(params["dev"], Normal(0.0, params["sd"]))}
            )

    own, usual = sceam.fit(Own(STOCK.years, STOCK.counts, STOCK.survey)), sceam.fit(STOCK)
    assert own.nll == pytest.approx(usual.nll, abs=1e-8)
    np.testing.assert_allclose(*(one.states[["time", "estimate", "std_error"]] for one in (own, usual)), atol=1e-4)


def test_another_graph_and_other_data_compile_nothing(fit):
    with compilations() as compiled:
        other = Stock(STOCK.years, STOCK.counts + 1, STOCK.survey * 1.1)
        assert sceam.fit(coupled("recdev -> recdev, 1, rho\nheat -> recdev, 0, b", stock=other)).nll != fit.nll
    assert compiled == []


def test_a_coupled_fit_survives_pickling(fit):
    assert sceam.fit(pickle.loads(pickle.dumps(fit)).model).nll == fit.nll


def test_a_nan_component_is_named():
    with pytest.warns(sceam.ConvergenceWarning, match="starting values, in: counts\\."):
        sceam.fit(coupled(stock=Stock(STOCK.years, -STOCK.counts, STOCK.survey)))


def broken(change):
    class Broken(Stock):
        def predict(self, params, processes, years):
            return change(super().predict(params, processes, years), params)

    return Broken(STOCK.years, STOCK.counts, STOCK.survey)


def observing(years, value, distribution):
    return broken(lambda _, p: Prediction({"odd": Observation(years, value(p), distribution(p))}))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: couple(STOCK, DSEM("", HEAT), {"recruits": "heat"}), "Did you mean 'recruitment'"),
        (lambda: couple(STOCK, DSEM("", HEAT), {"recruitment": "hot"}), "'hot', which is not a column"),
        (lambda: couple(DSEM("", HEAT), STOCK, {}), "in that order"),
        (lambda: coupled(covariates=HEAT.reset_index(drop=True)), "joined by label"),
        (lambda: coupled("heat -> recdev, 0, survival"), "survival is used twice"),
        (lambda: coupled(forecast_years=2030), "number of years"),
        (lambda: Stock(STOCK.years[::-1], STOCK.counts, STOCK.survey), "consecutive"),
        (
            lambda: Stock(STOCK.years, STOCK.counts, np.r_[1.0, 0.0, STOCK.survey[2:]]),
            "'survey' is infinite in 1999",
        ),
        (lambda: observing([2000, 2001], lambda p: np.ones(3), lambda p: Normal(0.0, 1.0)), "2 years but"),
        (lambda: observing([1900], lambda p: np.ones(1), lambda p: Normal(0.0, 1.0)), "rows for 1900"),
        (
            lambda: observing([2000], lambda p: p["survival"][None], lambda p: Normal(0.0, 1.0)),
            "Make it a Prior",
        ),
        (
            lambda: observing([2000, 2001], lambda p: np.ones(2), lambda p: Normal(np.ones((2, 1)), 1.0)),
            "mean of its distribution",
        ),
        (
            lambda: observing([2000], lambda p: np.ones(1), lambda p: sceam.Normal()),
            "a DSEM family is not one",
        ),
        (lambda: broken(lambda got, _: got.observations), "must return a sceam.Prediction"),
        (
            lambda: broken(lambda got, _: dataclasses.replace(got, derived={"x": np.ones(4)})),
            "'x' has 4 rows",
        ),
    ],
)
def test_bad_input_names_the_cause(build, message):
    with pytest.raises(sceam.InputError, match=message):
        sceam.fit(build())


class Penalised(sceam.Assessment):
    """A level with a declared prior, and a penalty under any name."""

    years: np.ndarray
    name: str

    def parameters(self):
        return {"level": Parameter(0.0, prior=Normal(0.0, 1.0))}

    def processes(self):
        return {"recruitment": Process(sd=1.0)}

    def predict(self, params, processes, years):
        seen = Observation(years, np.zeros(2), Normal(params["level"] + processes["recruitment"], 1.0))
        return Prediction({"seen": seen}, {self.name: sceam.Prior(params["level"], Normal(3.0, 1.0))})


@pytest.mark.parametrize("name", ["prior[level]", "recruitment_process"])
def test_a_component_with_the_name_of_another_still_counts(name):
    plain, named = (sceam.fit(Penalised(np.arange(2000, 2002), one)) for one in ("penalty", name))
    # The two data together, the prior and the penalty each have a precision of 1.
    assert named.params["level"] == pytest.approx(1.0, abs=1e-5)
    assert named.nll == pytest.approx(plain.nll)
    assert named.model.joint_nll(plain.params, plain.random_effects) == pytest.approx(plain.components.sum())
