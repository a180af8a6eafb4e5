"""Units do not matter: a change of scale or origin gives the same fit in the new units. All data are synthetic."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sceam
from sceam import distributions as d

YEARS = np.arange(1981, 2021)


def series(seed):
    """A driver x, its effect y, a second effect z, and a column m that moderates the first."""
    rng = np.random.default_rng(seed)
    x, y, z = np.zeros((3, YEARS.size))
    m = rng.normal(0.8, 0.5, YEARS.size)
    for t in range(YEARS.size):
        x[t] = 0.7 * x[t - 1] + rng.normal()
        y[t] = 0.5 * y[t - 1] + m[t] * x[t] + rng.normal(0, 0.7)
        z[t] = -0.8 * x[t] + rng.normal(0, 0.6)
    table = pd.DataFrame({"x": x, "y": y, "z": z, "m": m}, index=YEARS) + rng.normal(0, 0.3, (YEARS.size, 4))
    return table.mask(rng.random(table.shape) < 0.08)


@dataclasses.dataclass
class Case:
    """`graph` and `options` may depend on the scale of each column."""

    columns: str
    graph: object
    options: object = dict
    positive: str = ""  # columns that are exponentiated, and so cannot be shifted
    unshifted: str = ""

    def model(self, seed, scale, shift):
        data = series(seed)[list(self.columns)]
        for name in self.positive:
            data[name] = np.exp(data[name] / 3)
        graph = self.graph if isinstance(self.graph, str) else self.graph(scale)
        options = self.options() if self.options is dict else self.options(scale)
        return sceam.DSEM(graph, (data + shift) * scale, **options)


CHAIN = "x -> x, 1, r\nx -> y, 0, b\ny -> y, 1, s\nx -> z, 0, c"
CASES = {
    "chain": Case("xyz", CHAIN),
    "given starts": Case("xyz", "x -> x, 1, r, 0.5\nx -> y, 0, b, 0.5\nx -> z, 0, c, -1\nx <-> x, 0, v, 1"),
    "known errors": Case("xyz", CHAIN, lambda k: {"family": {n: sceam.Normal(sd=0.3 * k[n]) for n in "xyz"}}),
    "estimated error": Case("xyz", CHAIN, lambda _: {"family": {"x": sceam.Normal()}}),
    "covariance": Case("xyz", "x -> x, 1, r\nx -> y, 1, b\nx <-> z, 0, g\ny <-> x, 0, h"),
    "reml": Case("xyz", CHAIN, lambda _: {"reml": True, "estimate_delta0": ["x"]}),
    "stationary": Case("xyz", CHAIN, lambda _: {"stationary": True}),
    "marginal": Case("xyz", CHAIN, lambda _: {"constant_variance": "marginal"}),
    "loop": Case("xyz", "x -> x, 1, r\ny -> y, 1, s\nx -> y, 0, b\ny -> x, 0, a\nz -> x, 0, c"),
    "factor": Case("xyz", "f -> x, 0, NA, 1\nf -> y, 0, b\nf -> z, 0, c\nf -> f, 1, r", lambda _: {"latent": "f"}),
    "bounds": Case("xyz", CHAIN, lambda k: {"bounds": {"b": (0, 0.3 * k["y"] / k["x"]), "V[z]": (0, None)}}),
    "moderator": Case(
        "xy", "x -> x, 1, r\nx -> y, 0, m\nm <-> m, 0, v", lambda _: {"latent": "m", "estimate_mu": True}
    ),
    "log variance": Case(
        "xy",
        "x -> y, 0, b\ny <-> y, 0, m\nm <-> m, 0, NA, 0.2",
        lambda _: {"latent": "m", "estimate_mu": True, "log_variance_moderators": True},
    ),
    **{
        name: Case("xy", "x -> x, 1, r\nx -> y, 0, b\ny <-> y, 0, NA, 0", lambda _, f=family: {"family": {"y": f}}, "y")
        for name, family in {
            "lognormal": sceam.LogNormal(),
            "gamma": sceam.Gamma(),
            "tweedie": sceam.Tweedie(),
            "normal, log link": sceam.Normal(link="log"),
        }.items()
    },
}


def changes(seed, case):
    """Scales from 1e-12 to 1e12, both ends among them, and shifts of up to a million standard deviations."""
    rng, names = np.random.default_rng(seed), list(case.columns)
    powers = rng.permutation([-12, 12, *rng.uniform(-12, 12, 2)][: len(names)]) if seed % 2 else None
    scale = pd.Series(10.0 ** (rng.uniform(-12, 12, len(names)) if powers is None else powers), names)
    shift = pd.Series(rng.choice([-1, 1], len(names)) * 10 ** rng.uniform(0, 6, len(names)), names)
    return scale, shift.mask(shift.index.isin(list(case.positive + case.unshifted)), 0.0)


def z_values(fit):
    paths = fit.paths
    return (paths["estimate"] / paths["std_error"]).to_numpy()


@pytest.mark.parametrize("name", CASES)
def test_a_dsem_is_the_same_in_any_units(name, seeds=(1, 2)):
    case = CASES[name]
    for seed in seeds:
        scale, shift = changes(seed, case)
        plain = sceam.fit(case.model(seed, scale**0, 0.0))
        other = sceam.fit(case.model(seed, scale, shift))
        assert other.converged and other.zero_variances == plain.zero_variances
        counts = plain.model.data.count()[scale.index] - (name == "reml")
        assert other.nll - counts @ np.log(scale) == pytest.approx(plain.nll, abs=1e-5)
        np.testing.assert_allclose(z_values(other), z_values(plain), rtol=5e-3, atol=1e-3)
        x, was = (fit.states.query("variable == 'x'") for fit in (other, plain))
        np.testing.assert_allclose(x["estimate"] / scale["x"] - shift["x"], was["estimate"], atol=1e-4)
        np.testing.assert_allclose(x["std_error"] / scale["x"], was["std_error"], rtol=5e-3, atol=1e-6)


class Production(sceam.Assessment):
    """Its parameters are on their natural scales, and so have the units of the catch and the index."""

    years: np.ndarray
    catch: np.ndarray
    index: np.ndarray
    logs: bool

    def parameters(self):
        starts = {"level": 5 * self.catch.mean(), "q": self.index.mean() / self.catch.mean() / 5}
        if self.logs:
            return {name: 0.0 for name in starts}
        return {name: sceam.Parameter(start, lower=0.0) for name, start in starts.items()}

    def processes(self):
        return {"growth": sceam.Process(sd=sceam.Parameter(0.3))}

    def predict(self, params, processes, years):
        level, q = (jnp.exp(params[name]) if self.logs else params[name] for name in ("level", "q"))
        biomass = level * jnp.exp(processes["growth"])
        observations = {
            "catch": sceam.Observation(self.years, self.catch, d.LogNormal(0.2 * biomass, 0.1)),
            "index": sceam.Observation(self.years, self.index, d.LogNormal(q * biomass, 0.2)),
        }
        return sceam.Prediction(observations, derived={"biomass": biomass})


@pytest.mark.parametrize("logs", [False, True])
@pytest.mark.parametrize("linked", [False, True])
def test_an_assessment_is_the_same_in_any_units(logs, linked, seeds=(1, 2, 3)):
    def fitted(seed, of_catch, of_index, of_driver, shift):
        rng, driver = np.random.default_rng(seed), series(seed)[["x"]]
        biomass = np.exp(0.3 * driver["x"].fillna(0).to_numpy() + rng.normal(0, 0.3, YEARS.size))
        catch, index = (biomass * rng.lognormal(0, sd, YEARS.size) for sd in (0.1, 0.2))
        model = Production(YEARS, catch * of_catch, index * of_index, logs)
        if linked:
            graph = sceam.DSEM("x -> x, 1, r\nx -> g, 0, b", (driver + shift) * of_driver, latent="g", reml=seed == 3)
            model = sceam.couple(model, graph, links={"growth": "g"})
        return sceam.fit(model)

    for seed in seeds:
        scale, shift = changes(seed, CASES["chain"])
        plain, other = fitted(seed, 1.0, 1.0, 1.0, 0.0), fitted(seed, *scale, shift["x"])
        assert other.converged
        np.testing.assert_allclose(other.derived("biomass") / scale["x"], plain.derived("biomass"), rtol=1e-3)
        np.testing.assert_allclose(z_values(other), z_values(plain), rtol=5e-3)


@pytest.mark.parametrize("std_errors", [True, False])
@pytest.mark.parametrize("of_x", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("of_y", [1e-12, 1e-5, 1e5, 1e12])
def test_a_bare_function_that_starts_from_zeros_finds_least_squares(of_y, of_x, std_errors):
    table = series(0).dropna()
    x, y = table["x"].to_numpy(), 3 + table["z"].to_numpy()

    def nll(p, _):
        return -d.Normal(p["a"] + p["b"] * x * of_x, jnp.exp(p["log_sd"])).log_prob(y * of_y).sum()

    fit = sceam.fit(sceam.Model(nll, {"a": 0.0, "b": 0.0, "log_sd": 0.0}), std_errors=std_errors)
    (slope, intercept), unscaled = np.polyfit(x, y, 1, cov="unscaled")
    assert fit.converged
    assert [fit.params["b"] * of_x / of_y, fit.params["a"] / of_y] == pytest.approx([slope, intercept], rel=1e-4)
    error = np.sqrt(unscaled[0, 0]) * np.std(y - intercept - slope * x)
    assert not std_errors or fit.parameters.loc["b", "std_error"] * of_x / of_y == pytest.approx(error, rel=1e-3)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_random_effects_may_have_any_units(unit):
    rng = np.random.default_rng(0)
    groups = rng.normal(0, 1, (8, 1)) + rng.normal(2, 0.5, (8, 5))

    def fitted(unit):
        def nll(p, u):
            within = d.Normal(p["mean"] + u[:, None], p["within"]).log_prob(groups * unit)
            return -within.sum() - d.Normal(0.0, p["between"]).log_prob(u).sum()

        sd = sceam.Parameter(unit, lower=0.0)
        start = {"mean": 0.0, "within": sd, "between": sd}
        return sceam.fit(sceam.Model(nll, start, np.zeros(8), derived=lambda p, u: {"means": p["mean"] + u}))

    np.testing.assert_allclose(fitted(unit).derived("means") / unit, fitted(1.0).derived("means"), rtol=1e-4)


def test_a_parameter_that_the_data_know_to_many_digits_converges():
    """Rounding alone gives it a gradient far above 1e-4."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)
    data = pd.DataFrame({"x": x, "y": 2 * x + rng.normal(0, 1e-6, 40)}, index=YEARS)
    fit = sceam.fit(sceam.DSEM("x -> y, 0, b", data))
    assert fit.params["b"] == pytest.approx(np.polyfit(x, data["y"], 1)[0], abs=1e-9)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_a_kink_is_no_optimum_in_any_units(unit):
    model = sceam.Model(lambda x, _: jnp.abs(x / unit - 0.3) + 0.1 * x / unit, unit)
    with pytest.warns(sceam.ConvergenceWarning):
        assert not sceam.fit(model).converged
