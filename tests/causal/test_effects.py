"""Effects and variance. The synthetic models share their size, and so their compiled code."""

import json

import numpy as np
import pandas as pd
import pytest

import sceam
from assessments import goa_pollock
from sceam.laplace._estimate import Estimate
from sceam.laplace.uncertainty._verdict import Verdict

from ..causal_helpers import CHAIN, STEPS, chain_data
from ..dsem_cases import load

KEYS = ["source", "target", "lag"]


@pytest.fixture(scope="module")
def data():
    return chain_data()


@pytest.fixture(scope="module")
def chain(data):
    return sceam.fit(sceam.DSEM(CHAIN, data))


@pytest.fixture(scope="module")
def varying():
    """A slope that varies, and is measured with error and gaps. The means are random effects."""
    rng = np.random.default_rng(2)
    x, m = 2 + rng.normal(size=STEPS), 1 + 0.5 * rng.normal(size=STEPS)
    y = m * (x - 2) + 0.3 * rng.normal(size=STEPS)
    table = pd.DataFrame({"x": x, "m": m + 0.2 * rng.normal(size=STEPS), "y": y})
    table.loc[::3, "m"] = np.nan
    sem = "x -> y, 0, m\ny -> y, 1, rho\nx -> x, 1, ar"
    return sceam.fit(sceam.DSEM(sem, table, family={"m": sceam.Normal(sd=0.2)}, reml=True))


def effects(fit, **arguments):
    return sceam.total_effects(fit, **arguments).set_index(KEYS).sort_index()


def unfitted(model, std_error=0.1, **values):
    """A fit at stated values, for checks of algebra that need no optimum and so no compilation."""
    table, states = model._table, np.zeros(np.prod(model._layout._saddle.shape))
    states[model._layout.cells] = model._rough_states
    vector = np.array([values.get(label, start) for label, start in zip(table.labels, table.start, strict=True)])
    root, verdict = std_error * np.eye(vector.size), Verdict(0.0, ())
    return sceam.Fit(
        model,
        Estimate(
            table.labels,
            vector,
            root,
            0.0,
            0 * vector,
            None,
            table.names,
            states,
            states,
            0 * states,
            {},
            {},
            verdict,
            0,
        ),
    )


def test_chain_in_closed_form(chain):
    rho, a, b, c = (float(chain.params[name]) for name in ("rho", "a", "b", "c"))
    table = effects(chain)
    assert list(table.loc["x", "z", 1][["direct", "indirect", "total"]]) == pytest.approx([c, a * b, a * b + c])
    assert list(table.loc["x", "x"]["total"]) == pytest.approx(rho ** np.arange(4))
    assert list(table.loc["x", "x"]["indirect"]) == pytest.approx([0, 0, rho**2, rho**3])
    names = ["rho", "a", "b", "c"]
    slope = np.array([a * b + c, rho * b, rho * a, rho])
    error = np.sqrt(slope @ chain.covariance.loc[names, names] @ slope)
    assert table.loc[("x", "z", 2), "total_std_error"] == pytest.approx(error)
    assert table.loc[("x", "z", 1), "direct_std_error"] == pytest.approx(chain.parameters.loc["c", "std_error"])
    assert not table.loc["z", "x"].to_numpy().any()


def test_a_press_sums_the_pulses(chain):
    columns = ["direct", "indirect", "total"]
    summed = effects(chain, max_lag=6)[columns].groupby(["source", "target"]).cumsum()
    pd.testing.assert_frame_equal(effects(chain, max_lag=6, kind="press")[columns], summed)


def test_fewer_lags_than_the_model_has(chain):
    short = effects(chain, max_lag=0, source=["y", "x"], target="y")
    assert len(short) == 2
    pd.testing.assert_frame_equal(short, effects(chain).loc[short.index])


def test_a_loop_multiplies_the_push(data):
    fit = unfitted(sceam.DSEM("x -> y, 0, a\ny -> x, 0, b", data), a=0.5, b=0.4)
    row = effects(fit).loc["x", "y", 0]
    assert [row.direct, row.total] == pytest.approx([0.5, 0.5 / 0.8])
    assert row.total_std_error == pytest.approx(0.1 * np.hypot(1, 0.25) / 0.8**2)


def test_routes_that_leave_the_lags_and_return(data):
    sem = "x -> x, 5, r\nx -> y, -1, a\ny -> y, -5, s\ny -> z, 3, b"
    fit = unfitted(sceam.DSEM(sem, data), r=0.9, a=2.0, s=0.8, b=0.5)
    table = effects(fit, max_lag=2)
    assert list(table.loc["x", "y"].index) == [-2, -1, 0, 1, 2]
    assert list(table.loc["x", "y"]["total"]) == pytest.approx([0, 2 / 0.28, 0, 0, 0])
    assert table.loc[("x", "z", 2), "total"] == pytest.approx(1 / 0.28)
    press = effects(fit, max_lag=0, kind="press").loc[("y", "y", 0), "total"]
    assert press == pytest.approx(1 / 0.2)

    endless = unfitted(sceam.DSEM("y -> y, -1, s", data), s=1.0)
    with pytest.raises(sceam.InputError, match="do not die away"):
        sceam.total_effects(endless, kind="press")
    assert effects(endless, kind="press", times=2011).loc[("y", "y", 0), "total"] == pytest.approx(10)


def test_a_cubic_differentiates(data):
    sem = """x -> x2, 0, x
             x -> x3, 0, x2
             x2 <-> x2, 0, NA, 0
             x3 <-> x3, 0, NA, 0
             x -> y, 0, b1
             x2 -> y, 0, b2
             x3 -> y, 0, b3"""
    model = sceam.DSEM(sem, data, latent=["x2", "x3"], estimate_mu=False)
    row = effects(unfitted(model, b1=1.0, b2=-0.5, b3=0.25), at={"x": 3.0}).loc["x", "y", 0]
    assert [row.direct, row.total] == pytest.approx([1, 1 - 0.5 * 6 + 0.25 * 27])
    assert row.total_std_error == pytest.approx(0.1 * np.linalg.norm([1, 6, 27]))


def test_a_moderator_follows_its_cause(data):
    sem = "z -> m, 0, g\nm -> m, 1, r\nm <-> m, 0, NA, 0\nx -> y, 0, m"
    model = sceam.DSEM(sem, data, latent="m", estimate_mu=False)
    table = effects(unfitted(model, g=0.3, r=0.5), at={"z": 2.0, "x": 4.0})
    assert table.loc[("x", "y", 0), "total"] == pytest.approx(0.3 * 2 / 0.5)
    assert table.loc[("x", "y", 0), "total_std_error"] == pytest.approx(0.1 * np.hypot(2 / 0.5, 0.6 / 0.25))
    assert table.loc[("z", "y", 1), "total"] == pytest.approx(0.3 * 0.5 * 4)
    with pytest.raises(sceam.InputError, match="m would not settle"):
        sceam.total_effects(unfitted(model, g=0.3, r=1.0), at={"z": 2.0})


def test_effects_at_a_time_match_a_nudged_nonlinear_system(data):
    sem = "x -> y, 1, z\ny -> z, 1, a\nz -> x, 1, y\nx -> x, 1, r"
    model = sceam.DSEM(sem, data)
    fit, a, r = unfitted(model, np.nan, a=0.4, r=0.5), 0.4, 0.5
    states, mu = data.to_numpy(), np.array([fit.params[f"mu[{name}]"] for name in data])

    def expected(before, now):
        x, y, z = before - mu
        return mu + np.array([r * x + now[1] * z, now[2] * x, a * y])

    def nudged(push):
        path = states.copy()
        for t in range(10, 14):
            shock = states[t] - expected(states[t - 1], states[t]) + push * (t == 10)
            for _ in range(3):
                path[t] = expected(path[t - 1], path[t]) + shock
        return path[10:14]

    table = sceam.total_effects(fit, times=1971)
    differences = [(nudged(push) - nudged(-push)).T / 2e-6 for push in 1e-6 * np.eye(3)]
    assert table["total"].to_numpy() == pytest.approx(np.ravel(differences), abs=1e-7)
    assert table["total_std_error"].isna().all()


def test_a_varying_slope_carries_the_uncertainty_of_its_state(varying):
    table = sceam.total_effects(varying, target="y", max_lag=1, times=range(STEPS))
    now, states = table[table["lag"] == 0], varying.states.query("variable == 'm'")
    of_x, of_m = now[now["source"] == "x"], now[now["source"] == "m"]
    assert list(of_x["total"]) == pytest.approx(list(states["estimate"]))
    assert list(of_x["total_std_error"]) == pytest.approx(list(states["std_error"]), rel=1e-4)
    mean = varying.parameters.loc["mu[x]"]
    assert list(of_m["total"]) == pytest.approx(list(varying.model.data["x"] - mean.estimate))
    assert list(of_m["total_std_error"]) == pytest.approx([mean.std_error] * STEPS, rel=1e-4)
    assert set(table.loc[table["time"] == STEPS - 1, "lag"]) == {0}


def test_a_moderated_path_is_never_taken_as_zero(varying):
    for arguments in ({}, {"at": {"x": 1.0}}):
        with pytest.raises(sceam.InputError, match="depend on the moderator m"):
            sceam.total_effects(varying, **arguments)
    row, rho = effects(varying, at={"m": 1.5}).loc["x", "y", 0], varying.parameters.loc["rho"]
    assert [row.total, row.total_std_error] == pytest.approx([1.5, 0])
    row = effects(varying, at={"m": 1.5, "x": 3.0}).loc["m", "y", 1]
    assert row.total == pytest.approx(rho.estimate * (3 - varying.parameters.loc["mu[x]", "estimate"]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "pres"}, "Did you mean 'press'"),
        ({"source": "X"}, "Did you mean 'x'"),
        ({"target": []}, "`target` is empty"),
        ({"max_lag": -1}, "whole number"),
        ({"times": 3}, "from 1961 to 2020"),
        ({"times": 1970, "at": {"x": 1}}, "not both"),
        ({"at": {"x": [1, 2]}}, "one finite number"),
    ],
)
def test_bad_questions(chain, arguments, message):
    with pytest.raises(sceam.InputError, match=message):
        sceam.total_effects(chain, **arguments)


@pytest.mark.parametrize("function", [sceam.total_effects, sceam.variance_partition, sceam.variance_explained])
def test_a_failed_fit_says_so(data, function):
    with pytest.warns(sceam.ConvergenceWarning):
        fit = sceam.fit(sceam.DSEM("x -> z, 0, a\ny -> z, 0, b", data.assign(y=data["x"])))
    with pytest.warns(sceam.ConvergenceWarning, match="NOT CONVERGED"):
        function(fit)
    with pytest.raises(sceam.InputError, match="takes a fit"):
        function(fit.model)


def test_variance_in_closed_form(chain):
    p = chain.params
    of_x, own = p["a"] ** 2 * p["V[x]"] ** 2 / (1 - p["rho"] ** 2), p["V[y]"] ** 2
    assert list(sceam.variance_partition(chain, "y")["variance"]) == pytest.approx([of_x, own, 0])
    table = sceam.variance_explained(chain).set_index("target")
    assert list(table.loc[["x", "y"], "explained"]) == pytest.approx([p["rho"] ** 2, of_x / (of_x + own)])
    assert list(table.loc[["x", "y"], "explained_by_others"]) == pytest.approx([0, of_x / (of_x + own)])


def test_covariances_have_their_share(data):
    model = sceam.DSEM(CHAIN + "\nx <-> y, 0, g\nz <-> y, 0, h", data)
    fit = unfitted(model, rho=0.5, a=0.7, b=0.6, c=0.3, g=0.8, h=-0.4, **{f"V[{v}]": 1.0 for v in "xyz"})
    table = sceam.variance_partition(fit, times=1966)
    assert list(table.groupby("target")["share"].sum()) == pytest.approx([1, 1, 1])
    assert set(table["source"]) == {"x", "y", "z", "x <-> y", "x <-> z", "y <-> z"}

    rng, x, y = np.random.default_rng(3), 0.0, 0.0
    for _ in range(6):
        u, v, w = rng.normal(size=(3, 400_000))
        z = 0.6 * y + 0.3 * x + w - 0.4 * v
        x = 0.5 * x + u + 0.8 * v
        y = 0.7 * x + v
    assert list(table.groupby("target")["variance"].sum()) == pytest.approx(np.var([x, y, z], 1), rel=0.01)


def test_constant_variance_is_respected(data):
    model = sceam.DSEM(CHAIN, data, constant_variance="marginal")
    fit = unfitted(model, rho=0.6, a=0.5, b=0.2, c=0.1, **{"V[x]": 1.0, "V[y]": 2.0, "V[z]": 3.0})
    table = sceam.variance_explained(fit, times=[1961, 1962, 2000])
    assert list(table["variance"]) == pytest.approx([1, 4, 9] * 3)
    assert list(table.query("target == 'x'")["explained"]) == pytest.approx([0, 0.36, 0.36])


def test_a_stationary_start_begins_with_the_long_run(data):
    model = sceam.DSEM(CHAIN + "\nx <-> y, 0, g\nz -> z, 2, s", data, stationary=True)
    fit = unfitted(model, rho=0.6, a=0.5, b=0.4, c=0.2, g=0.5, s=0.3)
    first, second, last = (sceam.variance_partition(fit, times=t)["variance"] for t in (1961, 1962, 2020))
    assert list(first) == pytest.approx(list(last))
    assert list(second) == pytest.approx(list(last))
    assert first[0] == pytest.approx((fit.params["V[x]"] ** 2 + 0.25) / 0.64)


def test_variance_with_moderators(varying, data):
    with pytest.raises(sceam.InputError, match="given_moderators=True"):
        sceam.variance_partition(varying, "y")
    assert sceam.variance_partition(varying, "x")["share"].tolist() == [1, 0, 0]
    slope, p = varying.states.query("variable == 'm'")["estimate"].iloc[0], varying.params
    table = sceam.variance_partition(varying, "y", times=0, given_moderators=True)
    assert list(table["variance"]) == pytest.approx([(slope * p["V[x]"]) ** 2, 0, p["V[y]"] ** 2])

    spread = unfitted(sceam.DSEM("y <-> y, 0, x", data, log_variance_moderators=True))
    table = sceam.variance_explained(spread, "y", times=1970, given_moderators=True)
    assert table["variance"].item() == pytest.approx(np.exp(2 * data.loc[1970, "x"]))
    with pytest.raises(sceam.InputError, match="shares a cause"):
        sceam.variance_explained(unfitted(sceam.DSEM("x -> y, 0, x", data)), given_moderators=True)


def at_r_estimates(reference, name):
    """R's extras follow from its estimates, so comparing at those needs no allowance for the optimisers."""
    case, model = load(reference, name, reml=False)
    return case["expected"], unfitted(model, **{p["name"]: p["estimate"] for p in case["expected"]["paths"]})


@pytest.mark.parametrize("name", ["bering_sea", "isle_royale", "loop"])
@pytest.mark.parametrize("kind", ["pulse", "press"])
def test_effects_match_r(reference, name, kind):
    expected, fit = at_r_estimates(reference, name)
    theirs = pd.DataFrame(expected["total_effect"][kind]).set_index(["from", "to", "lag"]).sort_index()
    ours = effects(fit, kind=kind, max_lag=expected["total_effect"]["n_lags"] - 1)
    assert list(ours.index) == list(theirs.index)
    for part in ("direct", "total"):
        assert list(ours[part]) == pytest.approx(list(theirs[f"{part}_effect"]), abs=1e-10)


@pytest.mark.parametrize("name", ["bering_sea", "covariance"])
def test_variance_matches_r(reference, name):
    expected, fit = at_r_estimates(reference, name)
    theirs = expected["partition_variance"]
    times = fit.model.times[: theirs["n_times"]]
    totals = sceam.variance_explained(fit, times=times)
    shares = sceam.variance_partition(fit, theirs["response"], times=times)
    for variable in fit.model.variables:
        ours = totals.loc[totals["target"] == variable, "variance"]
        assert list(ours) == pytest.approx(theirs["total_variance"][variable], abs=1e-10)
        ours = shares.loc[shares["source"] == variable, "share"]
        assert list(ours) == pytest.approx(theirs["proportion_variance_explained"][variable], abs=1e-10)
    assert list(shares.groupby("time")["share"].sum()) == pytest.approx([1] * len(times))


def test_effects_on_pollock_recruitment(reference):
    folder = reference / "pollock"
    stock = goa_pollock.Assessment(goa_pollock.read_dat(folder / "data" / "pk23_10.txt"))
    indicators = goa_pollock.read_indicators(folder / "data")
    dsem = sceam.DSEM(goa_pollock.GRAPHS["moderate"], indicators, family=sceam.Normal(sd=0.1), latent="recdev")
    fit = sceam.fit(sceam.couple(stock, dsem, links={"recruitment": "recdev"}))
    table = effects(fit, target="recdev", max_lag=2)
    for source, theirs in json.loads((folder / "moderate.json").read_text())["pulse_total_effect_on_recdev"].items():
        ours, errors = table.loc[source, "recdev"], np.array(theirs["std_error"])
        assert (np.abs(ours["total"] - theirs["estimate"]) <= 0.01 * errors).all()
        assert list(ours["total_std_error"]) == pytest.approx(errors, rel=0.01)
    assert sceam.variance_partition(fit, "recdev")["share"].sum() == pytest.approx(1)
