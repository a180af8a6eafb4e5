"""The DSEM against a Kalman filter, dense normal densities and its own `joint_nll`."""

import pickle

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import optimistix
import pandas as pd
import pytest
from scipy import linalg, stats
from statsmodels.tsa.statespace.mlemodel import MLEModel

import sceam
from sceam import DSEM, Normal

from ..dense_laplace import assert_equals_dense_laplace

VAR = "x -> x, 1, xx\ny -> y, 1, yy\nx -> y, 0, xy\ny -> x, 1, yx"


def series(steps=40, seed=0, gaps=0.2, noise=0.3):
    rng = np.random.default_rng(seed)
    states = np.zeros((steps + 1, 2))
    for t in range(1, steps + 1):
        states[t, 0] = 0.6 * states[t - 1, 0] - 0.2 * states[t - 1, 1] + rng.normal()
        states[t, 1] = 0.5 * states[t - 1, 1] + 0.7 * states[t, 0] + rng.normal(0, 0.6)
    values = states[1:] + np.array([1.0, -2.0]) + rng.normal(0, noise, (steps, 2))
    values[rng.random(values.shape) < gaps] = np.nan
    return pd.DataFrame(values, index=np.arange(1981, 1981 + steps), columns=["x", "y"])


def kalman(data, p, sd, stationary=False):
    loading = np.linalg.inv([[1, 0], [-p["xy"], 1]])
    transition = loading @ [[p["xx"], p["yx"]], [0, p["yy"]]]
    innovation = loading @ np.diag([p["V[x]"] ** 2, p["V[y]"] ** 2]) @ loading.T
    model = MLEModel(data.to_numpy(), k_states=2)
    model["design"] = model["selection"] = np.eye(2)
    model["obs_intercept"] = np.array([[p["mu[x]"]], [p["mu[y]"]]], dtype=float)
    model["obs_cov"], model["transition"], model["state_cov"] = sd**2 * np.eye(2), transition, innovation
    first = linalg.solve_discrete_lyapunov(transition, innovation) if stationary else innovation
    model.ssm.initialize_known(np.zeros(2), first)
    model.ssm.tolerance = 0
    return model.ssm.smooth()


@pytest.mark.parametrize(("sd", "stationary"), [(0.3, False), (0.0, False), (0.3, True)])
def test_a_linear_gaussian_fit_equals_a_kalman_filter(sd, stationary):
    data, family = series(), Normal(sd=sd) if sd else None
    fit = sceam.fit(DSEM(VAR, data, family=family, stationary=stationary))
    smoothed = kalman(data, fit.params, sd, stationary)
    assert fit.nll == pytest.approx(-smoothed.llf, abs=1e-9)
    for name, value in fit.params.items():
        up, down = (kalman(data, fit.params | {name: value + h}, sd, stationary).llf for h in (1e-5, -1e-5))
        assert abs(up - down) / 2e-5 < 1e-4

    known = {name: (value, value) for name, value in fit.params.items()}
    states = sceam.fit(DSEM(VAR, data, family=family, stationary=stationary, bounds=known)).states
    means = [[fit.params["mu[x]"]], [fit.params["mu[y]"]]]
    np.testing.assert_allclose(states["estimate"], (smoothed.smoothed_state + means).ravel(), atol=1e-9)
    np.testing.assert_allclose(
        states["std_error"] ** 2, np.einsum("iit->it", smoothed.smoothed_state_cov).ravel(), atol=1e-9
    )
    assert (fit.states["std_error"] >= states["std_error"] - 1e-12).all()


def dense_nll(arrows, data, sd):
    """The normal density of the observed cells, from M and G written out in full."""
    steps, names = len(data), list(data)
    m, gamma = np.eye(data.size), np.eye(len(names))
    for source, kind, target, lag, value in arrows:
        entry = np.zeros((len(names),) * 2)
        entry[names.index(target), names.index(source)] = 1
        if kind == "->":
            m -= value * np.kron(np.eye(steps, k=-lag), entry)
        else:
            gamma[entry > 0] = value
    root = np.linalg.solve(m, np.kron(np.eye(steps), gamma.T))
    seen = data.notna().to_numpy().ravel()
    covariance = (root @ root.T + sd**2 * np.eye(data.size))[np.ix_(seen, seen)]
    return -stats.multivariate_normal(cov=covariance).logpdf(data.to_numpy().ravel()[seen])


@pytest.mark.parametrize("seed", range(8))
def test_random_graphs_equal_a_dense_normal_density(seed):
    """Lags and leads up to 3, loops within and across times, covariances and a variable without variance."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(11, 3)), columns=list("abc")).mask(rng.random((11, 3)) < 0.3)
    arrows = [
        (source, "->", target, lag, round(rng.uniform(-0.35, 0.35), 3) * (rng.random() < 0.6))
        for lag in (-2, 0, 1, 3)
        for source in "abc"
        for target in "abc"
        if lag or source != target
    ]
    arrows += [
        ("a", "<->", "b", 0, 0.4),
        ("a", "<->", "a", 0, 0.8),
        ("b", "<->", "b", 0, 1.3),
        ("c", "<->", "c", 0, seed % 2),
    ]
    text = "\n".join(f"{source} {kind} {target}, {lag}, NA, {value}" for source, kind, target, lag, value in arrows)
    assert sceam.fit(DSEM(text, data, family=Normal(sd=0.5), estimate_mu=[])).nll == pytest.approx(
        dense_nll(arrows, data, 0.5), abs=1e-9
    )


def test_many_variables_are_split_into_groups_without_changing_the_density():
    rng = np.random.default_rng(0)
    names = [f"v{number}" for number in range(19)]
    data = pd.DataFrame(rng.normal(size=(7, 19)), columns=names).mask(rng.random((7, 19)) < 0.3)
    pairs = [(0, 18, 1), (18, 5, 0), (5, 9, 2), (1, 2, 1), (3, 4, 0), (4, 7, -1), (6, 6, 1)]
    arrows = [(names[a], "->", names[b], lag, 0.5) for a, b, lag in pairs] + [(v, "<->", v, 0, 1.0) for v in names]
    dsem = DSEM("\n".join("{} {} {}, {}, NA, {}".format(*arrow) for arrow in arrows), data, estimate_mu=[])
    fit = sceam.fit(dsem)
    assert dsem._layout._saddle.groups > 1
    assert fit.nll == pytest.approx(dense_nll(arrows, data, 0.0), abs=1e-9)
    seen = fit.states.dropna()
    assert (seen["estimate"] == seen["observed"]).all()


COUNTS = {"x": Normal(), "y": sceam.Poisson()}
FEATURES = {
    "counts, reml, delta0": (VAR, {"family": COUNTS, "reml": True, "estimate_delta0": True}),
    "stationary arma": (
        "z -> x, 0, NA, 1\nz -> x, 1, ma, 0.3\nx -> x, 2, ar, 0.4\nx <-> x, 0, NA, 0\nx -> y, 1, b, 0.2",
        {"family": Normal(sd=0.3), "stationary": True, "priors": {"ar": sceam.distributions.Normal(0, 1)}},
    ),
    "exact moderator": (
        "x -> z, 0, a, 0.2\nz <-> z, 0, NA, 0\nz -> z, 1, r, 0.3\nx -> y, 2, z",
        {"family": {"x": Normal(sd=0.2)}},
    ),
    "moderated loop": ("x -> y, 0, z\ny -> x, 0, b, 0.2\nz <-> z, 0, s, 0.1", {}),
    "moderated variance": (
        "x <-> x, 0, z\nx <-> y, 0, c, 0.3\nz -> z, 1, r, 0.5\nz <-> z, 0, s, 0.3",
        {"log_variance_moderators": True},
    ),
    "exact loop": (
        "x -> y, 0, a, 0.4\ny -> z, 0, b, 0.5\nz -> y, 0, c, 0.3\ny <-> y, 0, NA, 0\nz <-> z, 0, NA, 0",
        {"family": Normal()},
    ),
    "constant variance": (VAR + "\nx <-> y, 0, c, 0.2", {"constant_variance": "marginal"}),
}


@pytest.mark.parametrize("feature", FEATURES)
def test_the_band_equals_a_dense_laplace_approximation_of_joint_nll(feature):
    """The two share the innovations alone: one works with multipliers, the other with the states' density."""
    sem, settings = FEATURES[feature]
    data = series(steps=9)
    if settings.get("family") is COUNTS:
        data["y"] = np.round(np.exp(data["y"] + 3))
    dsem = DSEM(sem, data, latent=["z"], **settings)
    assert_equals_dense_laplace(dsem, flatness=1e-7, step=1e-6)


def test_the_marginal_likelihood_of_a_dsem_goes_to_optimistix():
    dsem = DSEM(VAR, series(), family=Normal(sd=0.3))
    solution = optimistix.minimise(lambda p, _: dsem.marginal_nll(p), optimistix.BFGS(1e-8, 1e-8), dsem.params)
    assert dsem.marginal_nll(solution.value) == pytest.approx(sceam.fit(dsem).nll, abs=1e-7)


def test_joint_nll_maps_over_random_effects():
    dsem = DSEM("x -> y, 0, b, 0.5", series(gaps=0.0).assign(x=np.nan))
    draws = np.random.default_rng(0).normal(size=(3, 40))
    values = jax.jit(jax.vmap(lambda states: dsem.joint_nll(dsem.params, {"states": states})))(draws)
    y = stats.norm(dsem.params["mu[y]"] + 0.5 * draws, dsem.params["V[y]"]).logpdf(dsem.data["y"])
    np.testing.assert_allclose(values, -(y + stats.norm.logpdf(draws)).sum(1))
    np.testing.assert_array_equal(dsem.states(dsem.params, {"states": jnp.asarray(draws[0])})["x"], draws[0])


def test_a_reversed_arrow_is_the_regression_that_it_reads_as():
    data = series(gaps=0.0)
    slope = sceam.fit(DSEM("y <- x, 0, b", data)).paths.iloc[0]
    expected = stats.linregress(data["x"], data["y"])
    assert slope["estimate"] == pytest.approx(expected.slope, rel=1e-6)
    assert slope["std_error"] == pytest.approx(expected.stderr * np.sqrt(38 / 40), rel=1e-3)


def test_estimates_do_not_depend_on_whether_errors_were_computed():
    with_errors, without = (sceam.fit(DSEM(VAR, series()), std_errors=choice) for choice in (True, False))
    assert with_errors.paths["estimate"].equals(without.paths["estimate"])
    assert without.paths["p_value"].isna().all() and "not checked" in without.message


def test_variances_that_the_data_cannot_separate_are_named_and_get_no_p_values():
    with pytest.warns(sceam.ConvergenceWarning, match=r"cannot separate V\[y\], sd\[y\]"):
        fit = sceam.fit(DSEM("x -> y, 0, b", series(), family={"y": Normal()}))
    assert fit.paths["p_value"].isna().all()


def test_a_variance_at_zero_is_an_answer():
    data = series() * [1, 0.05]
    fit = sceam.fit(DSEM("x -> x, 1, ar", data, family=Normal(sd=0.3)))
    assert fit.converged and fit.zero_variances == ("V[y]",) and "Variance at zero: V[y]" in fit.message
    fixed = sceam.fit(DSEM("x -> x, 1, ar\ny <-> y, 0, NA, 0", data, family=Normal(sd=0.3)))
    assert fit.nll == pytest.approx(fixed.nll, abs=1e-8)
    again = sceam.fit(DSEM("x -> x, 1, ar", series(), family=Normal(sd=0.3)), start=fit)
    assert again.params["V[y]"] > 0.5


@pytest.mark.parametrize("seed", range(6))
def test_standard_deviations_are_positive_and_covariances_keep_their_sign(seed):
    data = series(seed=seed, gaps=0.0) * [1e-3, -50]
    p = sceam.fit(DSEM("x <-> y, 0, g\nx <-> x, 0, sx, 1\ny <-> y, 0, sy, 1", data)).params
    assert p["sx"] > 0 and p["sy"] > 0
    gamma = np.array([[p["sx"], 0], [p["g"], p["sy"]]])
    np.testing.assert_allclose(gamma.T @ gamma, data.cov(ddof=0), rtol=1e-5)


def test_bounds_and_priors_by_name():
    free = sceam.fit(DSEM(VAR, series())).params["xx"]
    bounded = sceam.fit(DSEM(VAR, series(), bounds={"xx": (None, 0.1)}))
    assert free > 0.3 and bounded.params["xx"] == 0.1 and "On a bound: xx" in bounded.message
    prior = sceam.distributions.Normal(0.0, 0.05)
    shrunk = sceam.fit(DSEM(VAR, series(), priors={"xx": prior}))
    assert 0 < shrunk.params["xx"] < 0.15
    assert shrunk.nll == pytest.approx(
        -kalman(series(), shrunk.params, 0).llf - stats.norm(0, 0.05).logpdf(shrunk.params["xx"])
    )


def test_tweedie_reaches_a_low_dispersion_and_power():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": sceam.distributions.Tweedie(np.full(600, 1.0), 0.5, 1.2).sample(rng)})
    table = sceam.fit(DSEM("y <-> y, 0, NA, 0", data, family=sceam.Tweedie())).parameters
    for name, truth in (("dispersion[y]", 0.5), ("power[y]", 1.2)):
        assert abs(table.loc[name, "estimate"] - truth) < 3 * table.loc[name, "std_error"] < 0.15


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.sample(frac=1, random_state=1),
        lambda data: data.dropna(how="all"),
        lambda data: data.rename_axis("Year").reset_index(),
        lambda data: data.set_axis(data.index.astype(str)),
        lambda data: data.set_axis(pd.date_range("2000-01-31", periods=40, freq="ME")).dropna(how="all"),
        lambda data: data.set_axis(np.round(2000 + np.arange(40) / 12, 3)).dropna(how="all"),
        lambda data: data[["y", "x"]],
    ],
)
def test_the_layout_of_the_table_does_not_matter(change):
    data = series()
    data.iloc[[5, 6, 20]] = np.nan
    assert sceam.fit(DSEM(VAR, change(data))).nll == pytest.approx(sceam.fit(DSEM(VAR, data)).nll, abs=1e-8)


def test_a_fit_survives_pickling():
    fit = sceam.fit(DSEM(VAR, series()))
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.states.equals(fit.states) and sceam.fit(copy.model).nll == fit.nll


def test_compare_ranks_by_aic_and_not_across_other_data():
    data = series()
    fits = {"none": sceam.fit(DSEM("", data)), "var": sceam.fit(DSEM(VAR, data))}
    table = sceam.compare(fits)
    assert table["delta_aic"].tolist() == [fits["none"].aic - fits["var"].aic, 0]
    assert table["weight"].sum() == pytest.approx(1)
    with pytest.warns(UserWarning, match="differ in the column 'y'"):
        assert sceam.compare(fits | {"other": sceam.fit(DSEM(VAR, data * [1, 2]))})["weight"].isna().all()


@pytest.mark.parametrize(
    ("sem", "change", "settings", "message"),
    [
        ("x -> why, 0, b\n", None, {}, "ine 1"),
        ("x -> y, 40, b", None, {}, "Line 1.*lag of 40"),
        ("", lambda d: pd.concat([d, d.iloc[:1]]), {}, "more than one row for 1981"),
        ("", lambda d: d.assign(x=["?", *d["x"][1:]]), {}, "'x' holds '\\?' at 1981"),
        ("", lambda d: d.assign(x=np.inf), {}, "'x' holds .*inf"),
        ("", lambda d: d.to_numpy(), {}, "DataFrame"),
        ("", lambda d: d.set_axis([*d.index[:-1], 20200000]), {}, "mistyped time"),
        ("", None, {"latent": ["x"]}, "'x' is listed as latent but has data"),
        ("", None, {"family": sceam.Poisson()}, "'x' holds .* Poisson family takes whole numbers"),
        ("", None, {"family": {"X": Normal()}}, "Did you mean 'x'"),
        ("", None, {"family": Normal}, "with its brackets"),
        ("", None, {"family": Normal(sd=-1)}, "sd of 'x' is -1"),
        ("", None, {"family": Normal(sd=pd.Series(0.1, index=range(1990, 2030)))}, "sd of 'x' is nan at 198"),
        ("y <-> y, 0, NA, 0", None, {}, "'y' has data, no variance"),
        ("y <-> y, 0, s, 0", None, {}, "Start 's' above 0"),
        ("x -> y, 1, b", None, {"stationary": ["y"]}, "'y' cannot start stationary unless 'x'"),
        ("x -> y, -1, b", None, {"constant_variance": "marginal"}, "Line 1"),
        ("x -> y, 0, slope", None, {"bounds": {"slop": (0, 1)}}, "Did you mean 'slope'"),
        ("", None, {"constant_variance": "marginl"}, "Did you mean 'marginal'"),
    ],
)
def test_bad_input_names_the_cause(sem, change, settings, message):
    with pytest.raises(sceam.InputError, match=message):
        DSEM(sem, change(series()) if change else series(), **settings)
