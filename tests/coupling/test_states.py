"""States and richer processes in a linear Gaussian model, whose covariance is written out. The data are synthetic."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import sceam
from sceam import Parameter, Process, State
from sceam.coupling._coupled import as_model
from sceam.distributions import Normal
from sceam.fitting._fit import fit_quietly
from sceam.fitting._variants import with_table
from sceam.laplace.marginal._choice import evaluate

from ..dense_laplace import assert_equals_dense_laplace

YEARS, AGES, NOISE = np.arange(2000, 2016), [1, 2, 3], 0.3
GAIN, LEVEL = np.array([[0.5, 0.0, 0.1], [0.6, 0.0, 0.0], [0.0, 0.5, 0.3]]), np.array([1.0, 0.2, 0.1])
DATA = 1.5 + np.random.default_rng(0).normal(0, 0.6, (16, 3))
DATA[[3, 3, 9], [0, 1, 2]] = np.nan
SDS, APART = np.array([0.5, 0.2, 0.3]), np.abs(np.subtract.outer(AGES, AGES))
LOWER = np.array([[1, 0, 0], [0.4, 1, 0], [-0.3, 0.8, 1]])
LOWER /= np.linalg.norm(LOWER, axis=1, keepdims=True)

# Each with the covariance of its steps, and its coefficient over years.
PROCESSES = {
    "plain": (Process(Parameter(0.4), labels=AGES), 0.16 * np.eye(3), 0.0),
    "none": (Process(labels=AGES), np.zeros((3, 3)), 0.0),
    "each": (
        Process(Parameter(SDS * [1, 0, 1], fixed=[False, True, False]), labels=AGES),
        np.diag([0.25, 0, 0.09]),
        0.0,
    ),
    "walk": (
        Process(Parameter(0.4), labels=AGES, over_years="walk", over_labels="equal"),
        0.16 * 0.3 ** (APART > 0),
        1.0,
    ),
    "both": (
        Process(Parameter(SDS), labels=AGES, over_years="ar1", over_labels="ar1", rho_labels=Parameter(-0.6)),
        np.outer(SDS, SDS) * (-0.6) ** APART,
        0.3,
    ),
    "unstructured": (
        Process(SDS, labels=AGES, over_labels="unstructured", rho_labels=Parameter([0.4, -0.3, 0.8])),
        np.outer(SDS, SDS) * (LOWER @ LOWER.T),
        0.0,
    ),
}


class Linear(sceam.Assessment):
    """Without a `first`, the process itself is observed."""

    process: Process
    first: object = None
    data: np.ndarray = dataclasses.field(default_factory=lambda: DATA)
    unit: float = 1.0

    @property
    def years(self):
        return 2000 + np.arange(len(self.data))

    def parameters(self):
        return {"level": 1.0}

    def processes(self):
        return {"noise": self.process} | (
            {} if self.first is None else {"x": State("noise", self.unit, first=self.first)}
        )

    def predict(self, params, processes, years):
        level, expected = params["level"] * LEVEL * self.unit, {}
        if self.first is None:
            x = level + processes["noise"]
        else:
            x = processes["x"]
            expected = {"x": jnp.vstack([2 * level, level + x[:-1] @ GAIN.T])}
        survey = sceam.Observation(self.years, self.data, Normal(x[: len(self.data)] / self.unit, NOISE))
        return sceam.Prediction({"survey": survey}, derived={"total": x.sum(1) / self.unit}, expected=expected)


def moments(steps, memory, first, years=16):
    """The mean and covariance of all states, from a long run-in where the start is stationary, and their flat part."""
    run_in = 200 if first == "stationary" else 0
    count = years + run_in
    time = np.arange(count) - (first not in (None, "process", "stationary"))
    if memory == 1:
        over_years = np.minimum.outer(time, time) + 1.0
    else:
        over_years = memory ** np.abs(np.subtract.outer(time, time)) / (1 - memory**2) * np.outer(time >= 0, time >= 0)
    covariance, mean = np.kron(over_years, steps), np.tile(LEVEL, count)
    if first is None:
        return mean, covariance, np.zeros((mean.size, 0))
    mean[:3] *= 2
    if isinstance(first, Normal):
        mean[:3], covariance[:3, :3] = first.mean, first.sd**2 * np.eye(3)
    response = np.linalg.inv(np.eye(3 * count) - np.kron(np.eye(count, k=-1), GAIN))[3 * run_in :]
    return response @ mean, response @ covariance @ response.T, response[:, : 3 * (first == "flat")]


def exact(mean, covariance, flat):
    """The nll of the data, and the states' mean and covariance given them."""
    seen = np.flatnonzero(~np.isnan(DATA))
    own, errors = covariance[np.ix_(seen, seen)] + NOISE**2 * np.eye(seen.size), DATA.flat[seen] - mean[seen]
    saddle = np.block([[own, flat[seen]], [flat[seen].T, np.zeros((flat.shape[1],) * 2)]])
    cross, errors = np.hstack([covariance[:, seen], flat]), np.append(errors, np.zeros(flat.shape[1]))
    weights = np.linalg.solve(saddle, errors)
    nll = errors @ weights + np.linalg.slogdet(saddle)[1] + (seen.size - flat.shape[1]) * np.log(2 * np.pi)
    return nll / 2, mean + cross @ weights, covariance - cross @ np.linalg.solve(saddle, cross.T)


def held(stock):
    """A fit at the starting values."""
    model = as_model(stock)
    table = model._table.holding(np.ones(model._table.start.size, dtype=bool), model._table.start)
    return fit_quietly(with_table(model, table), True)


CASES = [
    ("plain", "flat"),
    ("plain", "stationary"),
    ("none", "flat"),
    ("each", Normal(2.0, 0.7)),
    ("walk", None),
    ("walk", "fixed"),
    ("both", None),
    ("both", "flat"),
    ("both", "process"),
    ("both", "stationary"),
    ("unstructured", "process"),
]


@pytest.mark.parametrize(("kind", "first"), CASES)
def test_the_likelihood_the_states_and_the_forecast_are_exact(kind, first):
    process, *settings = PROCESSES[kind]
    fit = held(Linear(process, first))
    nll, mean, covariance = exact(*moments(*settings, first, 19))
    assert fit.nll == pytest.approx(nll, abs=1e-8)
    sums = np.kron(np.eye(19), np.ones(3))
    expected = np.column_stack([sums @ mean, np.sqrt(np.diagonal(sums @ covariance @ sums.T).clip(0))])
    assert_allclose(fit.derived("total"), expected[:16], atol=1e-6)
    future = sceam.forecast(fit, 3).table.query("variable == 'total'")
    assert_allclose(future[["estimate", "std_error"]], expected[16:], atol=1e-6)
    if first is not None:
        assert_allclose(fit.state_covariance(2015), covariance[45:48, 45:48], atol=1e-9)


@pytest.mark.parametrize(("kind", "first"), [CASES[n] for n in (2, 3, 5, 6, 9)])
def test_simulations_have_the_models_moments(kind, first):
    process, *settings = PROCESSES[kind]
    fit, sums = held(Linear(process, first)), np.kron(np.eye(16), np.ones(3))
    mean, covariance, flat = moments(*settings, first)
    given = exact(mean, covariance, flat)[1:]
    mean = mean + flat @ (given[0] - mean)[: flat.shape[1]]
    for conditional, (centre, spread) in ((False, (mean, covariance)), (True, given)):
        draws = np.array([one.derived("total") for one in sceam.simulate(fit, 200, seed=1, conditional=conditional)])
        values, vectors = np.linalg.eigh(sums @ spread @ sums.T)
        errors = (draws - sums @ centre) @ vectors
        assert_allclose(errors[:, values < 1e-9], 0, atol=1e-7)
        whitened = errors[:, values > 1e-9] / values[values > 1e-9] ** 0.5
        assert_allclose(whitened.T @ whitened / 200, np.eye(whitened.shape[1]), atol=0.35)


@pytest.mark.parametrize(("kind", "first"), [CASES[n] for n in (3, 9)])
def test_joint_nll_is_the_ordinary_density_and_the_gradient_is_right(kind, first):
    model = as_model(Linear(PROCESSES[kind][0], first))
    table = model._table
    assert_equals_dense_laplace(model, 1e-7, 1e-5)
    point = evaluate(model._problem, table.start[table.free])
    value, slope = jax.jit(jax.value_and_grad(model.marginal_nll))(model.params)
    assert_allclose([value, *table.collect(table.flatten(slope))], [point.value, *point.gradient], atol=1e-8)


def test_one_step_ahead_residuals_are_the_kalman_filters():
    process, *settings = PROCESSES["both"]
    (mean, covariance, _), seen = moments(*settings, "process"), np.flatnonzero(~np.isnan(DATA))
    root = np.linalg.cholesky(covariance[np.ix_(seen, seen)] + NOISE**2 * np.eye(seen.size))
    expected = scipy.linalg.solve_triangular(root, DATA.flat[seen] - mean[seen], lower=True)
    assert_allclose(sceam.residuals(held(Linear(process, "process")))["residual"], expected, atol=1e-6)


def test_forecast_draws_have_the_delta_methods_spread():
    fit = sceam.fit(Linear(Process(Parameter(0.4), labels=AGES, over_years="ar1", rho_years=0.5), "flat"))
    delta, drawn = (sceam.forecast(fit, 3, draws=n).table.query("variable == 'total'") for n in (0, 2000))
    assert_allclose(drawn[["estimate", "std_error"]], delta[["estimate", "std_error"]], rtol=0.07)


@pytest.mark.parametrize(
    ("first", "corrected"), [("flat", False), ("stationary", True), ("process", True), (None, False)]
)
def test_a_link_to_the_same_process_changes_nothing(first, corrected):
    """One label leaves for a graph, and takes its sd along. Forecast years change nothing either."""
    ar1 = first in ("flat", None)
    settings = {"over_years": "ar1", "rho_years": 0.4} if ar1 else {"bias_correction": corrected}
    stock = Linear(Process(Parameter(SDS), labels=AGES, **settings), first)
    dsem = sceam.DSEM("r -> r, 1, NA, 0.4" * ar1, pd.DataFrame({"r": np.nan}, index=YEARS), stationary=ar1)
    plain, linked = sceam.fit(stock), sceam.fit(sceam.couple(stock, dsem, {"noise[1]": "r"}, forecast_years=2))
    assert (linked.nll, linked.n_fixed) == (pytest.approx(plain.nll, abs=1e-7), plain.n_fixed)
    future = sceam.forecast(plain, 2).table.query("variable == 'total'")[["estimate", "std_error"]]
    assert_allclose(linked.derived("total"), np.vstack([plain.derived("total"), future]), rtol=1e-3)
    derived = jax.jit(linked.model._derived)(linked.params, linked.random_effects)
    assert_allclose(derived["total"], linked.derived("total")["estimate"], rtol=1e-8)


@pytest.mark.parametrize(("over_years", "first"), [("ar1", None), ("walk", None), ("walk", "fixed"), (None, "process")])
def test_a_bias_correction_gives_the_exponential_a_mean_of_one(over_years, first):
    fits = [
        held(Linear(Process(SDS, labels=AGES, over_years=over_years, bias_correction=on), first))
        for on in (False, True)
    ]
    plain, corrected = (sceam.simulate(fit, seed=1)[0].derived("total") for fit in fits)
    memory = {"ar1": 0.3, "walk": 1.0, None: 0.0}[over_years]
    halves = np.diagonal(moments(np.diag(SDS**2), memory, None)[1]) / 2
    halves = np.append(np.zeros(3), halves[:-3]) if first == "fixed" else halves
    shift = np.linalg.solve(np.eye(48) - np.kron(np.eye(16, k=-1), GAIN) * (first is not None), halves)
    assert_allclose(plain - corrected, shift.reshape(16, 3).sum(1), atol=1e-9)


@pytest.mark.parametrize(
    "process",
    [Process(Parameter(0.3), labels=AGES), Process(Parameter(SDS), labels=AGES, over_labels="ar1", rho_labels=0.5)],
)
def test_a_variance_at_zero_is_an_answer(process):
    data = moments(np.zeros((3, 3)), 0.0, "fixed")[0].reshape(16, 3) + 0.1 * (-1.0) ** np.arange(16)[:, None]
    fit, still = (sceam.fit(Linear(one, "flat", data)) for one in (process, PROCESSES["none"][0]))
    assert fit.converged and len(fit.zero_variances) == fit.n_fixed - 1 and "Variance at zero" in fit.message
    assert fit.nll == pytest.approx(still.nll, abs=1e-8)
    assert_allclose(fit.derived("total"), still.derived("total"), rtol=1e-4)


def test_labels_can_share_an_sd():
    shared = sceam.fit(Linear(Process(Parameter(np.full(3, 0.4), shared="all"), labels=AGES), "flat"))
    assert (shared.nll, shared.n_fixed) == (pytest.approx(sceam.fit(Linear(PROCESSES["plain"][0], "flat")).nll), 2)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_of_a_state_do_not_matter(unit):
    plain, other = (sceam.fit(Linear(Process(Parameter(0.4 * u), labels=AGES), "process", unit=u)) for u in (1.0, unit))
    assert other.nll == pytest.approx(plain.nll, abs=1e-7)
    assert_allclose(other.derived("total"), plain.derived("total"), rtol=1e-4)


class TwoFleets(Linear):
    def predict(self, params, processes, years):
        prediction, x = super().predict(params, processes, years), processes["x"][: len(self.data)]
        fleets = {f"age {n}": sceam.Observation(self.years, self.data[:, n], Normal(x[:, n], NOISE)) for n in range(3)}
        return dataclasses.replace(prediction, observations=fleets)


@pytest.mark.parametrize("by_fleet", [False, True])
def test_a_peel_is_a_fit_to_the_shorter_data(by_fleet, tmp_path):
    data = DATA.copy()
    data[-2:, 0] = np.nan
    stock = TwoFleets(PROCESSES["plain"][0], "flat", data)
    fit, short = sceam.fit(stock), data[:-1].copy()
    short[-2, 0] = np.nan if by_fleet else short[-2, 0]
    peel = sceam.retrospective(fit, 1, by_fleet=by_fleet, store=tmp_path / "peels").estimates.query(
        "variable == 'total'"
    )
    expected = sceam.fit(dataclasses.replace(stock, data=short)).derived("total")
    assert_allclose(peel[["estimate", "std_error"]], expected, rtol=1e-4)
    with pytest.raises(sceam.InputError, match="by_fleet"):
        sceam.retrospective(fit, 1, by_fleet=not by_fleet, store=tmp_path / "peels")


class Lagged(sceam.Assessment):
    years: np.ndarray
    rule: object
    first: str = "process"

    def parameters(self):
        return {}

    def processes(self):
        return {"noise": Process(SDS, labels=AGES), "x": State("noise", first=self.first)}

    def predict(self, params, processes, years):
        x = processes["x"]
        survey = sceam.Observation(self.years, DATA, Normal(x[:16], NOISE))
        return sceam.Prediction({"survey": survey}, derived={"total": x.sum(1)}, expected=self.rule(x))


def earlier(x, lag):
    return jnp.pad(x, ((lag, 0), (0, 0)))[: len(x)]


def test_longer_lags_and_states_of_the_same_year():
    within = np.array([[0, 0.3, 0.4], [0, 0, 0.5], [0, 0, 0]])
    fit = sceam.fit(Lagged(YEARS, lambda x: {"x": 0.5 + x @ within.T + earlier(x, 3) @ GAIN.T / 2}))
    response = np.linalg.inv(np.eye(63) - np.kron(np.eye(21), within) - np.kron(np.eye(21, k=-3), GAIN / 2))
    nll, mean, covariance = exact(response.sum(1) / 2, response * np.tile(SDS**2, 21) @ response.T, np.zeros((63, 0)))
    future, sums = sceam.forecast(fit, 5).table.query("variable == 'total'"), np.kron(np.eye(21), np.ones(3))[16:]
    assert fit.nll == pytest.approx(nll, abs=1e-8)
    assert_allclose(
        future[["estimate", "std_error"]].T, [sums @ mean, np.diagonal(sums @ covariance @ sums.T) ** 0.5], rtol=1e-6
    )
    truth = sceam.simulate(fit, seed=1)[0].states.to_numpy()
    assert_allclose(truth[:, 3:].ravel(), response[:48, :48] @ (0.5 + truth[:, :3].ravel()), atol=1e-10)


@pytest.mark.parametrize(
    ("rule", "first", "message"),
    [
        (lambda x: {"x": x}, "flat", r"x\[1\] of 2001 depends on itself"),
        (lambda x: {"x": 0.5 * x[1:]}, "flat", r"x\[1\] of 2001 depends on x\[1\] of 2001"),
        (lambda x: {"x": jnp.roll(x, 1, axis=0)}, "process", r"x\[1\] of 2000 depends on x\[1\] of 2015"),
        (lambda x: {"x": x @ (0.3 - 0.3 * np.eye(3))}, "flat", "depends on it in turn"),
        (lambda x: {"x": 0.5 * earlier(x, 2)}, "stationary", "A stationary start is for"),
        (lambda x: {"x": x[:-1]}, "fixed", "a row for each of the 16 years"),
        (lambda x: {"x": x[:-1, 0]}, "flat", r"shape \(15,\)"),
        (lambda x: {}, "flat", "must give the state 'x' its mean"),
        (lambda x: {"x": x[:-1], "y": x}, "flat", "'y', which is no State"),
    ],
)
def test_expected_values_that_are_no_model_are_refused(rule, first, message):
    for use in (sceam.fit, lambda stock: sceam.simulate(stock, seed=1)):
        with pytest.raises(sceam.InputError, match=message):
            use(Lagged(YEARS, rule, first))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Process(0.3, over_years="ar2"), "over_years"),
        (lambda: Process(0.3, over_labels="ar1"), "needs `labels`"),
        (lambda: Process(0.3, rho_years=0.5), "over_years='ar1'"),
        (lambda: State("noise", first="diffuse"), "first"),
        (lambda: State(Process(0.3)), "names of its processes"),
        (lambda: sceam.fit(Linear(Process([0.3, 0.2], labels=AGES))), "one for each of its 3 labels"),
        (lambda: sceam.fit(Linear(Process(0.3, labels=AGES, over_years="ar1", rho_years=1.0))), "must lie from"),
        (lambda: sceam.fit(Linear(Process(0.3, labels=AGES, over_labels="equal", rho_labels=-0.6))), "from -0.5 to 1"),
        (lambda: sceam.fit(Linear(PROCESSES["walk"][0], "stationary")), "cannot be stationary"),
        (lambda: sceam.fit(Linear(PROCESSES["plain"][0], "flat", unit=np.nan)), "start of the state 'x'"),
        (
            lambda: sceam.couple(
                Linear(PROCESSES["plain"][0], "flat"),
                sceam.DSEM("", pd.DataFrame({"r": DATA[:, 0]}, index=YEARS)),
                {"x": "r"},
            ),
            "Link the deviations",
        ),
    ],
)
def test_wrong_declarations_are_refused(build, message):
    with pytest.raises(sceam.InputError, match=message):
        build()


def test_a_correlation_of_no_variance_is_named_and_spoils_nothing():
    data = moments(np.zeros((3, 3)), 0.0, "fixed")[0].reshape(16, 3) + 0.1 * (-1.0) ** np.arange(16)[:, None]
    process = Process(Parameter(0.4), labels=AGES, over_years="walk", over_labels="ar1")
    fit = sceam.fit(Linear(process, "flat", data))
    assert fit.converged and len(fit.zero_variances) == 1 and "rho_labels[" in fit.message.splitlines()[-1]
    assert fit.parameters["std_error"].filter(like="rho").isna().all()
