import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import sceam
from assessments import goa_pollock
from sceam.dsem._coefficients import coefficients_at
from sceam.fitting._at_estimates import point_of
from sceam.laplace._conditional import conditional_covariance
from sceam.laplace._state_draws import StateSampler
from sceam.simulation._drawing import Simulator
from sceam.simulation._dsem_draws import Generator

from .. import checking_cases as cases
from .. import dsem_cases
from ..checking_cases import KNOWN, YEARS, blank

REACHING = KNOWN + "x -> x, 2, NA, 0.1\ny -> y, -1, NA, 0.2"


class Given:
    """Stands in for a random generator, and hands out chosen numbers."""

    def __init__(self, numbers):
        self.numbers, self.used = numbers, 0

    def standard_normal(self, shape):
        self.used += int(np.prod(shape))
        return self.numbers[self.used - int(np.prod(shape)) : self.used].reshape(shape)


def implied(dsem, **values):
    """The exact mean and covariance of a linear DSEM's simulated states, variable by variable."""
    coefficients = coefficients_at(dsem, dsem.params | dsem._integrated | values)
    generator, nothing = Generator(dsem), Given(np.zeros(10_000))
    mean = generator.states(coefficients, nothing).T.ravel()
    root = np.array([generator.states(coefficients, Given(unit)).T.ravel() for unit in np.eye(nothing.used)])
    return mean, (root - mean).T @ (root - mean)


def assert_mean(values, expected):
    """Within 4.5 Monte Carlo errors, along the first axis."""
    values = np.asarray(values)
    assert np.all(np.abs(values.mean(0) - expected) <= 4.5 * values.std(0) / np.sqrt(len(values)) + 1e-9)


def test_covariance_of_a_lagged_graph():
    np.testing.assert_allclose(implied(sceam.DSEM(KNOWN, blank(6)))[1], cases.joint_covariance(6), atol=1e-12)


def test_loops_leads_and_covariances():
    sem = """
    x -> y, 0, NA, 0.5
    y -> x, 0, NA, -0.4
    x -> x, -1, NA, 0.3
    y -> x, 2, NA, 0.2
    x <-> y, 0, NA, 0.6
    x <-> x, 0, NA, 0.8
    y <-> y, 0, NA, 0.5
    """
    same = np.eye(6)
    paths = np.block([[0.3 * np.eye(6, k=1), -0.4 * same + 0.2 * np.eye(6, k=-2)], [0.5 * same, 0 * same]])
    root = np.linalg.inv(np.eye(12) - paths)
    innovations = np.kron([[0.8**2 + 0.6**2, 0.6 * 0.5], [0.6 * 0.5, 0.5**2]], same)
    np.testing.assert_allclose(implied(sceam.DSEM(sem, blank(6)))[1], root @ innovations @ root.T, atol=1e-12)


def test_means_and_delta0():
    dsem = sceam.DSEM(KNOWN, blank(6), estimate_mu="x", estimate_delta0="x", reml=True)
    mean, _ = implied(dsem, **{"mu[x]": 3.0, "delta0[x]": 2.0})
    np.testing.assert_allclose(mean[:7], [*(3 + 2 * 0.7 ** np.arange(6)), 1.0])


def test_a_stationary_start_has_the_variance_of_a_long_run():
    sem = "x -> x, 1, NA, 0.5\nx -> x, 2, NA, 0.3\nx <-> x, 0, NA, 1"
    late = implied(sceam.DSEM(sem, blank(120, "x")))[1][-5:, -5:]
    np.testing.assert_allclose(implied(sceam.DSEM(sem, blank(5, "x"), stationary=True))[1], late, atol=1e-9)


@pytest.mark.parametrize("option", ["marginal", "diagonal"])
def test_constant_variance_holds_with_a_covariance_and_leaves_delta0_alone(option):
    sem = KNOWN.replace("x -> y, 0, NA, 0.5", "x <-> y, 0, NA, 0.3")
    dsem = sceam.DSEM(sem, blank(60), constant_variance=option, estimate_delta0="x")
    mean, covariance = implied(dsem, **{"delta0[x]": 2.0})
    np.testing.assert_allclose(np.diag(covariance), np.repeat([0.8**2 + 0.3**2, 0.6**2], 60))
    assert mean[0] == pytest.approx(2.0)


@pytest.mark.parametrize("name", ["marginal_variance", "diagonal_variance"])
@pytest.mark.parametrize("suffix", ["", "_cov"])
def test_implied_marginal_variance(reference, name, suffix):
    case, dsem = dsem_cases.load(reference, name + suffix)
    values = {path["name"]: path["estimate"] for path in case["expected"]["paths"]}
    expected = np.ravel([case["expected"]["implied_marginal_variance"][column] for column in "xy"])
    if suffix:  # R misses its own target here
        expected = np.repeat([values["V[x]"] ** 2 + values["g"] ** 2, values["V[y]"] ** 2], len(dsem.times))
    np.testing.assert_allclose(np.diag(implied(dsem, **values)[1]), expected, rtol=1e-9)


def test_zero_variances_and_moderators():
    sem = """
    x -> x, 1, NA, 0.5
    x <-> x, 0, NA, 0.4
    x -> s, 0, x
    s <-> s, 0, NA, 0
    y -> y, 1, s
    y <-> y, 0, x
    """
    dsem = sceam.DSEM(sem, blank(2000, "xsy"), log_variance_moderators=True)
    x, s, y = sceam.simulate(dsem, seed=1)[0].states.to_numpy().T
    np.testing.assert_allclose(s, x**2, atol=1e-14)
    noise = (y - s * np.append(0, y[:-1])) / np.exp(x)
    assert_mean(np.column_stack([noise, noise**2, noise**2 * x, noise**4]), [0, 1, 0, 3])


def test_a_moderated_covariance_adds_to_the_innovation_of_its_source():
    sem = "m <-> m, 0, NA, 1\nx <-> y, 0, m\nx <-> x, 0, NA, 0.5\ny <-> y, 0, NA, 2"
    m, x, y = sceam.simulate(sceam.DSEM(sem, blank(2000, "mxy")), seed=1)[0].states.to_numpy().T
    assert_mean(np.column_stack([(x - m * y / 2) ** 2, y**2]), [0.25, 4])


def test_a_moderator_cannot_depend_on_what_it_moderates():
    with pytest.raises(sceam.InputError, match="moderator m depends"):
        sceam.simulate(sceam.DSEM("x -> y, 0, m\ny -> m, 0, b", blank(5, "mxy")), seed=1)


@pytest.mark.parametrize(
    ("family", "settings", "mean", "variance"),
    [
        (sceam.Normal(sd=0.3), {}, 0.5, 0.09),
        (sceam.Normal(link="log"), {"sd[y]": 0.2}, np.exp(0.5), 0.04),
        (sceam.Poisson(), {}, np.exp(0.5), np.exp(0.5)),
        (sceam.Poisson(link="identity"), {}, 0.5, 0.5),
        (sceam.Bernoulli(), {}, p := special.expit(0.5), p * (1 - p)),
        (sceam.Bernoulli(link="cloglog"), {}, p := 1 - np.exp(-np.exp(0.5)), p * (1 - p)),
        (sceam.Gamma(), {"cv[y]": 0.4}, np.exp(0.5), 0.16 * np.e),
        (sceam.LogNormal(), {"sd[y]": 0.4}, np.exp(0.58), np.expm1(0.16) * np.exp(1.16)),
        (sceam.Tweedie(), {"dispersion[y]": 0.5, "power[y]": 1.2}, np.exp(0.5), 0.5 * np.exp(0.6)),
    ],
)
def test_moments_of_each_family(family, settings, mean, variance):
    bounds = {name: (value, value) for name, value in (settings | {"mu[y]": 0.5}).items()}
    dsem = sceam.DSEM("y <-> y, 0, NA, 0", blank(20_000, "y"), family={"y": family}, estimate_mu=True, bounds=bounds)
    y = sceam.simulate(dsem, seed=1, fill_gaps=True)[0].data["y"]
    assert_mean(np.column_stack([y, (y - mean) ** 2]), [mean, variance])


def test_a_graph_with_every_coefficient_fixed_evaluates_and_simulates():
    dsem = cases.gaussian(sem=KNOWN, estimate_mu=False)
    fit = sceam.fit(dsem)
    assert fit.converged and fit.n_fixed == 0
    (ours,), (fitted,) = sceam.simulate(dsem, seed=1), sceam.simulate(fit, seed=1, parameter_uncertainty=True)
    pd.testing.assert_frame_equal(ours.data, fitted.data)
    assert np.isfinite(sceam.fit(ours.model).nll)


def test_a_draw_depends_only_on_the_seed_and_its_number():
    settings = {"conditional": True, "parameter_uncertainty": True}
    draws = sceam.simulate(cases.gaussian_fit(), 3, seed=7, **settings)
    simulator = Simulator(cases.gaussian_fit(), **settings)
    simulator.draw(7, 5)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(simulator)).draw(7, 2).data, draws[2].data)
    assert not draws[1].data.equals(draws[2].data)
    assert not simulator.draw(8, 2).data.equals(draws[2].data)


def test_gaps_are_kept_or_filled():
    fit = cases.coupled_fit()
    (kept,), (filled,) = (sceam.simulate(fit, seed=1, fill_gaps=fill) for fill in (False, True))
    pd.testing.assert_frame_equal(kept.data.isna(), fit.model.dsem.data.isna())
    pd.testing.assert_frame_equal(filled.data.where(kept.data.notna()), kept.data)
    assert filled.data["x"].dropna().index.tolist() == YEARS.tolist()
    assert filled.data["y"].isna().all()
    np.testing.assert_array_equal(filled.observations["index"]["value"].isna(), cases.series()["y"].isna())


@pytest.mark.parametrize("reml", [False, True])
def test_conditional_covariance_against_a_dense_normal(reml):
    fit = cases.gaussian_fit(reml)
    params = fit.parameters["estimate"]
    expected = cases.smoothed(params, cases.series())[1]
    point, places = point_of(fit), fit.model._layout.cells.T.ravel()
    if reml:  # given the means, which come last
        both = conditional_covariance(point, np.append(places, point.states.size - np.array([2, 1])))
        found = both[:-2, :-2] - both[:-2, -2:] @ np.linalg.solve(both[-2:, -2:], both[-2:, :-2])
    else:
        found = conditional_covariance(point, places)
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize(
    "make",
    [
        lambda: cases.gaussian_fit(True),
        cases.coupled_fit,
        cases.count_fit,
        lambda: cases.moderated_fit(cases.VOLATILE),
        lambda: cases.moderated_fit(cases.SLOPED),
        lambda: sceam.fit(cases.gaussian(cases.series()[:15], REACHING, estimate_mu=False, stationary="x")),
    ],
    ids=["reml", "coupled", "counts", "volatile", "sloped", "reaching"],
)
def test_conditional_draws_have_exactly_the_laplace_covariance(make):
    point = point_of(make())
    sampler, places = StateSampler(point), np.flatnonzero(~point.joint.problem.dual)
    root = np.array([sampler.deviation(unit)[places] for unit in np.eye(sampler.size)])
    np.testing.assert_allclose(root.T @ root, conditional_covariance(point, places), atol=1e-8)
    np.testing.assert_allclose(np.sum(root**2, 0), point.variances[places], atol=1e-8)


def test_conditional_draws_centre_on_the_smoother_and_keep_fixed_data():
    fit, data = cases.gaussian_fit(), cases.series()
    draws = sceam.simulate(fit, 300, seed=1, conditional=True)
    states = np.array([draw.states.to_numpy().T.ravel() for draw in draws])
    mean, covariance = cases.smoothed(fit.params, data)
    assert_mean(states, mean)
    assert_mean(((states - mean) ** 2).sum(1), np.trace(covariance))
    np.testing.assert_array_equal(draws[0].data["x"], data["x"])


def test_conditional_draws_keep_nonlinear_equations():
    sem = "x -> x, 1, NA, 0.6\nx <-> x, 0, NA, 0.5\nx -> y, 0, x\ny <-> y, 0, NA, 0"
    data = blank(20).assign(x=np.where(np.arange(20) % 3, np.cos(np.arange(20)), np.nan))
    first, second = sceam.simulate(cases.moderated(sem, data), 2, seed=1, conditional=True)
    np.testing.assert_allclose(first.states["y"], first.states["x"] ** 2, atol=1e-12)
    assert (first.states["x"] != second.states["x"]).tolist() == data["x"].isna().tolist()


def test_parameter_draws_follow_the_estimates_with_integrated_means():
    fit = cases.gaussian_fit(True)
    table = fit.parameters
    drawn = pd.DataFrame([one.parameters for one in sceam.simulate(fit, 200, seed=1, parameter_uncertainty=True)])
    scores = (drawn - table["estimate"]) / table["std_error"]
    assert_mean(scores, 0.0)
    assert_mean(scores**2, 1.0)
    pd.testing.assert_series_equal(sceam.simulate(fit, seed=1)[0].parameters, table["estimate"], check_names=False)


def test_parameter_draws_respect_bounds():
    b = float(cases.gaussian_fit().params["b"])
    fit = sceam.fit(cases.gaussian(bounds={"b": (b - 0.02, b + 0.02)}))
    drawn = np.array([one.parameters["b"] for one in sceam.simulate(fit, 40, seed=1, parameter_uncertainty=True)])
    assert 0.015 < np.abs(drawn - b).max() < 0.02


def test_a_coupled_draw_is_consistent_and_refits_without_compiling(caplog):
    fit = cases.coupled_fit()
    draws = sceam.simulate(fit, 30, seed=1)
    abundance = draws[0].derived("abundance")
    np.testing.assert_allclose(abundance, np.exp(fit.params["level"] + draws[0].states["y"]))
    assert abundance.index.equals(fit.derived("abundance").index)
    errors = pd.concat([np.log(d.observations["index"]["value"] / d.derived("abundance")) for d in draws]).dropna()
    assert_mean(np.column_stack([errors, errors**2]), [0, 0.09])

    with jax.log_compiles():
        refit = sceam.fit(draws[0].model, start=fit)
    assert "Compiling" not in caplog.text
    scores = (refit.derived("abundance")["estimate"] - abundance) / refit.derived("abundance")["std_error"]
    assert 0.5 < scores.std() < 2


def test_an_unlinked_process_is_redrawn_from_its_own_sd():
    draws = sceam.simulate(cases.survey(), 30, seed=1)
    deviations = np.ravel([draw.states["recruitment"] for draw in draws])
    assert_mean(np.column_stack([deviations, deviations**2]), [0, 0.25])
    np.testing.assert_allclose(np.log(draws[0].derived("abundance")), draws[0].states["recruitment"])


def test_random_parameters_come_from_their_prior_or_else_from_the_data():
    draws = sceam.simulate(sceam.fit(cases.Tagged(np.arange(2000, 2003))), 400, seed=1)
    drawn = pd.DataFrame([draw.parameters for draw in draws]) - [2, 2, 2, 3]
    assert_mean(drawn, 0.0)
    assert_mean(drawn**2, 0.25)
    assert_mean(drawn.iloc[:, 0] * drawn.iloc[:, 1], 0.0)
    assert_mean([draw.observations["second"]["value"].var() for draw in draws], 1.0)


def test_pollock_simulates_at_its_starting_values():
    data, indicators = goa_pollock.synthetic()
    dsem = sceam.DSEM(goa_pollock.GRAPHS["moderate"], indicators, family=sceam.Normal(sd=0.1), latent="recdev")
    model = sceam.couple(goa_pollock.Assessment(data), dsem, links={"recruitment": "recdev"})
    (draw,) = sceam.simulate(model, seed=1)
    np.testing.assert_allclose(draw.observations["fishery_ages"].sum(axis=1), 1.0)
    errors = (draw.observations["catch"]["value"] - np.log(draw.derived("catch"))).dropna()
    assert_mean(np.column_stack([errors, errors**2]), [0, 0.05**2])


def test_refusals():
    gap = sceam.Normal(sd=pd.Series(0.1, index=cases.series()["y"].dropna().index))
    for source, settings, message in [
        (cases.gaussian(), {"seed": -1}, "`seed`"),
        (cases.gaussian(), {"draws": 0}, "`draws`"),
        (cases.gaussian(), {"parameter_uncertainty": True}, "needs a fit with standard errors"),
        (sceam.fit(cases.gaussian(), std_errors=False), {"parameter_uncertainty": True}, "std_errors=True"),
        (sceam.Model(lambda p, _: p**2, 1.0), {}, "only a likelihood"),
        (sceam.DSEM("x -> x, 1, NA, 50", blank(500, "x")), {}, "not finite"),
        (sceam.DSEM("x -> y, 0, NA, 1\ny -> x, 0, NA, 1", blank(5)), {}, "not finite"),
        (sceam.DSEM(KNOWN, cases.series(), family={"y": gap}), {"fill_gaps": True}, "no measurement sd"),
        (sceam.DSEM(KNOWN, blank(50).fillna(1), family=sceam.Gamma(link="identity")), {}, "cannot draw"),
    ]:
        with pytest.raises(sceam.InputError, match=message):
            sceam.simulate(source, **{"seed": 1} | settings)


def test_a_fit_that_has_not_converged_warns():
    with pytest.warns(sceam.ConvergenceWarning, match="NOT CONVERGED"):
        sceam.simulate(cases.unconverged(), seed=1)
