"""The Laplace engine on bare functions, against closed forms, quadrature and finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from scipy import integrate, optimize, stats

import sceam
from sceam import Model, Parameter
from sceam.distributions import Normal, Poisson
from sceam.laplace.marginal._choice import evaluate

RNG = np.random.default_rng(3)
GROUPS = 2 + RNG.normal(0, 1.2, (12, 1)) + RNG.normal(0, 0.7, (12, 5))
COUNTS = RNG.poisson(np.exp(2.5 + RNG.normal(0, 0.6, (8, 1))), (8, 6))
SAMPLE = RNG.normal(3, 2, 50)


def one_way(params, effects, data=GROUPS):
    return {
        "groups": -Normal(params["mean"], jnp.exp(params["log_between"])).log_prob(effects).sum(),
        "data": -Normal(effects[:, None], jnp.exp(params["log_within"])).log_prob(data).sum(),
    }


def one_way_model(data=GROUPS, **settings):
    start = {"mean": 0.0, "log_between": 0.0, "log_within": 0.0}
    return Model(lambda p, u: one_way(p, u, data), start, np.zeros(12), **settings)


def exact_one_way(mean, between, within):
    covariance = between**2 + within**2 * np.eye(5)
    return -stats.multivariate_normal(np.full(5, mean), covariance).logpdf(GROUPS).sum()


def counts_nll(params, effects):
    prior = Normal(params[0], jnp.exp(params[1])).log_prob(effects).sum()
    return -prior - Poisson(jnp.exp(effects)[:, None]).log_prob(COUNTS).sum()


def sample_nll(params, _):
    return -Normal(params["mean"], params["sd"]).log_prob(SAMPLE).sum()


def failed(model, **settings):
    with pytest.warns(sceam.ConvergenceWarning, match="^NOT CONVERGED"):
        fit = sceam.fit(model, **settings)
    assert not fit.converged
    assert fit.summary().startswith("NOT CONVERGED")
    return fit


@pytest.fixture(scope="module")
def anova():
    def derived(params, effects):
        share = jax.nn.sigmoid(2 * (params["log_between"] - params["log_within"]))
        return {
            "share": share,
            "contrast": effects[0] - effects[1],
            "odd": jnp.log(jnp.array([-1, 1, 0]) * effects[0] ** 2),
        }

    return sceam.fit(one_way_model(derived=derived))


def test_gaussian_model_has_the_closed_form_estimates(anova):
    within = np.sqrt(GROUPS.var(axis=1, ddof=1).mean())
    between = np.sqrt(GROUPS.mean(1).var() - within**2 / 5)
    assert anova.converged
    assert anova.nll == pytest.approx(exact_one_way(GROUPS.mean(), between, within), abs=1e-9)
    assert np.exp(anova.params["log_between"]) == pytest.approx(between, rel=1e-5)
    assert anova.parameters.loc["mean", "std_error"] == pytest.approx(np.sqrt(GROUPS.mean(1).var() / 12), rel=1e-3)
    assert anova.aic == pytest.approx(2 * anova.nll + 6)
    assert anova.components.sum() == pytest.approx(anova.model.joint_nll(anova.params, anova.random_effects))


def test_errors_of_states_and_derived_quantities_include_the_parameters(anova):
    def mode(theta):
        precision = np.exp(-2 * theta[0]) + 5 * np.exp(-2 * theta[1])
        return (theta[2] * np.exp(-2 * theta[0]) + GROUPS.sum(1) * np.exp(-2 * theta[1])) / precision, 1 / precision

    order = ["log_between", "log_within", "mean"]
    theta, covariance = (
        anova.parameters["estimate"][order].to_numpy(),
        anova.covariance.loc[order, order].to_numpy(),
    )
    slopes = optimize.approx_fprime(theta, lambda t: mode(t)[0])
    total = mode(theta)[1] * np.eye(12) + slopes @ covariance @ slopes.T
    np.testing.assert_allclose(anova.states["estimate"], mode(theta)[0], atol=1e-8)
    np.testing.assert_allclose(anova.states["std_error"], np.sqrt(np.diag(total)), rtol=1e-4)
    contrast = np.r_[1, -1, np.zeros(10)]
    assert anova.derived("contrast")["std_error"].item() == pytest.approx(
        np.sqrt(contrast @ total @ contrast), rel=1e-4
    )
    share = anova.derived("share").iloc[0]
    slope = 2 * share["estimate"] * (1 - share["estimate"]) * np.array([1, -1, 0])
    assert share["std_error"] == pytest.approx(np.sqrt(slope @ covariance @ slope), rel=1e-4)


def test_a_derived_value_that_is_not_finite_spoils_no_other(anova):
    errors, first = anova.derived("odd")["std_error"], anova.states.iloc[0]
    assert errors.isna().tolist() == [True, False, True]
    assert errors[1] == pytest.approx(2 * first["std_error"] / abs(first["estimate"]), rel=1e-4)
    with pytest.raises(sceam.InputError, match="Did you mean 'share'"):
        anova.derived("shares")


def test_a_fit_cannot_be_changed(anova):
    with pytest.raises(AttributeError):
        anova.nll = 0.0
    before = anova.derived("contrast"), anova.params["mean"].copy(), anova.random_effects.copy()
    table = anova.derived("contrast")
    table.iloc[0, 0] = anova.params["mean"][...] = anova.random_effects[:] = 99.0
    assert anova.derived("contrast").equals(before[0])
    assert anova.params["mean"] == before[1]
    assert (anova.random_effects == before[2]).all()


def test_laplace_is_close_to_quadrature_and_its_gradient_is_exact():
    model, theta = Model(counts_nll, np.array([2.0, -0.3]), np.zeros(8)), np.array([2.2, -0.4])
    grid = np.linspace(0, 5, 4001)
    densities = stats.poisson.pmf(COUNTS[..., None], np.exp(grid)).prod(1) * stats.norm.pdf(grid, 2.2, np.exp(-0.4))
    point = evaluate(model._problem, theta)
    # Laplace's own error is about 1 / (12 * count) for each of eight groups.
    assert point.value == pytest.approx(-np.log(integrate.simpson(densities, x=grid)).sum(), abs=0.02)
    differences = [
        (evaluate(model._problem, theta + step).value - evaluate(model._problem, theta - step).value) / 2e-5
        for step in 1e-5 * np.eye(2)
    ]
    np.testing.assert_allclose(point.gradient, differences, rtol=1e-7)
    value, gradient = jax.jit(jax.value_and_grad(model.marginal_nll))(theta)
    np.testing.assert_allclose([value, *gradient], [point.value, *point.gradient], rtol=1e-9)


def test_the_marginal_likelihood_is_a_jax_function():
    model = Model(counts_nll, np.array([2.0, -0.3]), np.zeros(8))
    fit = sceam.fit(model)
    solution = optimistix.minimise(lambda p, _: model.marginal_nll(p), optimistix.BFGS(1e-9, 1e-9), model.params)
    np.testing.assert_allclose(solution.value, fit.params, atol=1e-5)
    hessian = jax.jit(jax.hessian(model.marginal_nll))(fit.params)
    np.testing.assert_allclose(np.linalg.inv(hessian), fit.covariance, rtol=1e-3, atol=1e-5)
    both = jax.vmap(model.marginal_nll)(np.stack([fit.params, model.params]))
    assert both[0] == pytest.approx(fit.nll) and both[1] > both[0]


def test_no_random_effects():
    fit = sceam.fit(Model(sample_nll, {"mean": 0, "sd": Parameter(1.0, lower=0)}))
    np.testing.assert_allclose(fit.parameters["estimate"], [SAMPLE.mean(), SAMPLE.std()], rtol=1e-6)
    np.testing.assert_allclose(fit.parameters["std_error"], SAMPLE.std() / np.sqrt([50, 100]), rtol=1e-3)
    assert fit.states.empty and fit.paths.empty


def test_nothing_estimated():
    start = {"mean": 1.0, "log_between": 0.2, "log_within": -0.1}
    fit = sceam.fit(Model(one_way, {k: Parameter(v, fixed=True) for k, v in start.items()}, np.zeros(12)))
    assert (fit.converged, fit.n_fixed) == (True, 0)
    assert fit.nll == pytest.approx(exact_one_way(1.0, np.exp(0.2), np.exp(-0.1)), abs=1e-9)
    np.testing.assert_allclose(fit.states["std_error"], (np.exp(-0.4) + 5 * np.exp(0.2)) ** -0.5)
    assert sceam.fit(Model(lambda p, u: 3.0, {})).nll == 3


def test_bounds_hold_and_are_reported():
    fit = sceam.fit(Model(sample_nll, {"mean": Parameter(0.0, upper=1.0), "sd": Parameter(1.0, lower=0)}))
    assert fit.converged and fit.params["mean"] == 1
    assert fit.params["sd"] == pytest.approx(np.sqrt(np.mean((SAMPLE - 1) ** 2)), rel=1e-6)
    assert "On a bound: mean" in fit.message
    assert fit.parameters["std_error"].isna().tolist() == [True, False]


def test_a_component_named_like_a_prior_adds_to_it():
    model = Model(lambda p, _: {"prior[x]": (p["x"] - 3) ** 2 / 2}, {"x": Parameter(0.0, prior=Normal(1.0, 1.0))})
    assert sceam.fit(model).params["x"] == pytest.approx(2.0, abs=1e-5)


def test_a_prior_gives_the_posterior_mode():
    fit = sceam.fit(
        Model(sample_nll, {"mean": Parameter(0.0, prior=Normal(1.0, 0.5)), "sd": Parameter(2.0, fixed=True)})
    )
    precision = 50 / 4 + 4
    assert fit.params["mean"] == pytest.approx((SAMPLE.sum() / 4 + 4) / precision)
    assert fit.parameters.loc["mean", "std_error"] == pytest.approx(precision**-0.5, rel=1e-5)
    assert "prior[mean]" in fit.components


def test_fixed_and_shared_elements_in_any_pytree():
    class Settings(eqx.Module):
        means: Parameter
        other: tuple
        label: str

    def nll(params, _):
        means = jnp.append(params.means, params.other[0])
        return -Normal(means, 1.0).log_prob(GROUPS).sum()

    means = Parameter(np.zeros(4), shared=["a", "a", None, None], fixed=[False, False, False, True])
    model = Model(nll, Settings(means, (Parameter(0.0, shared="a"),), "kept"))
    fit = sceam.fit(model)
    pooled = GROUPS[:, [0, 1, 4]].mean()
    np.testing.assert_allclose(fit.params.means, [pooled, pooled, GROUPS[:, 2].mean(), 0], atol=1e-7)
    assert (fit.n_fixed, fit.params.label) == (2, "kept")
    assert fit.parameters.loc["other.0", "std_error"] == pytest.approx(1 / 6, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-5, 1e6])
def test_units_do_not_matter(unit):
    data = SAMPLE * unit
    start = {"mean": unit, "sd": Parameter(5 * unit, lower=0)}
    fit = sceam.fit(Model(lambda p, _: -Normal(p["mean"], p["sd"]).log_prob(data).sum(), start))
    np.testing.assert_allclose(fit.parameters["estimate"], [data.mean(), data.std()], rtol=1e-5)
    np.testing.assert_allclose(fit.parameters["std_error"], data.std() / np.sqrt([50, 100]), rtol=1e-3)


@pytest.mark.parametrize("combine", [lambda a, b: a + b, lambda a, b: a * b, lambda a, b: a**2 + b**2])
def test_unidentified_parameters_are_named(combine):
    model = Model(
        lambda p, _: sample_nll({"mean": combine(p["a"], p["b"]), "sd": p["sd"]}, _),
        {"a": 1, "b": 0.8, "sd": 1},
    )
    fit = failed(model)
    assert "cannot separate a, b:" in fit.message
    assert fit.parameters["std_error"].isna().all()


def test_an_unused_parameter_is_named():
    assert "do not determine spare" in failed(Model(sample_nll, {"mean": 0, "sd": 1, "spare": 0})).message


def test_the_component_that_is_nan_at_the_start_is_named():
    model = Model(lambda p, _: {"fine": p["x"] ** 2, "survey": jnp.log(p["x"] - 5)}, {"x": 1.0})
    assert "starting values, in: survey." in failed(model).message
    assert (
        "gradient is NaN or infinite at the starting values, for: x"
        in failed(Model(lambda p, _: jnp.sqrt(p["x"] ** 2), {"x": 0})).message
    )


def test_a_random_effect_without_a_density_is_named():
    model = Model(lambda p, u: (p - 1) ** 2 + u["a"] ** 2, 0.0, {"a": 0.0, "loose": 0.0})
    assert "(see loose)" in failed(model).message


def test_a_kink_is_not_convergence():
    assert "gradient above" in failed(Model(lambda p, _: jnp.abs(p["x"] - 0.3) + 0.1 * p["x"], {"x": 1.0})).message


def test_a_saddle_is_left():
    fit = sceam.fit(Model(lambda p, _: (p[0] ** 2 - 1) ** 2 + p[1] ** 2, np.array([0.0, 1.0])))
    assert fit.converged and fit.nll == pytest.approx(0, abs=1e-10)


def test_the_inner_search_leaves_a_region_that_is_not_convex():
    fit = sceam.fit(Model(lambda p, u: jnp.sum(3 * jnp.log1p((u - 40) ** 2)), None, np.zeros(2)))
    assert fit.nll == pytest.approx(np.log(6 / (2 * np.pi)))


def test_a_warm_start_reaches_the_same_optimum_sooner(anova):
    cold, warm = (sceam.fit(one_way_model(GROUPS + 0.01), start=start) for start in (None, anova))
    assert warm.nll == pytest.approx(cold.nll, abs=1e-9)
    assert warm._estimate.evaluations < cold._estimate.evaluations


def test_changed_data_or_code_never_meets_stale_compiled_code():
    data, settings = SAMPLE.copy(), {"power": 1.0}

    def nll(mean, _):
        return jnp.sum((mean * settings["power"] - data) ** 2)

    first = sceam.fit(Model(nll, 0.0))
    assert first.params == pytest.approx(SAMPLE.mean())
    data += 1
    assert sceam.fit(first.model).params == pytest.approx(SAMPLE.mean() + 1)
    assert first.components.sum() == pytest.approx(50 * SAMPLE.var())
    settings["power"] = 2.0
    assert sceam.fit(Model(nll, 0.0)).params == pytest.approx((SAMPLE.mean() + 1) / 2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Model(sample_nll, {"mean": np.nan}), "mean is not a finite number"),
        (lambda: Model(sample_nll, {"sd": Parameter(-1.0, lower=0)}), "sd lies outside its bounds"),
        (lambda: Model(sample_nll, {"x": Parameter(np.zeros(3), lower=[0, 0])}), "Parameter x"),
        (lambda: Model(sample_nll, {"x": Parameter(1.0, fixed=2.0)}), "True or False"),
        (lambda: Model(sample_nll, {"x": Parameter([0.0, 1.0], shared="a")}), r"x\[0\] and x\[1\] are one"),
        (lambda: Model(lambda p, _: p * jnp.ones(3), 1.0), "jnp.sum"),
        (lambda: Model(lambda p, _: np.exp(p), 1.0), r"jnp.exp\(x\), not np.exp"),
        (lambda: Model(lambda p, _: p if p > 0 else -p, 1.0), "jnp.where"),
        (lambda: sample_nll, "sceam.Model"),
    ],
)
def test_bad_input_names_the_cure(build, message):
    with pytest.raises(sceam.InputError, match=message):
        sceam.fit(build())


def assigning(make):
    def nll(value, _):
        series = make(3)
        series[0] = value
        return series.sum()

    return nll


@pytest.mark.parametrize(
    ("nll", "message"),
    [
        (lambda value, _: np.exp(value), r"jnp.exp.*\n.*test_engine.py, line \d+: .*np.exp"),
        (lambda value, _: max(value, 1.0), r"jnp.maximum.*\n.*test_engine.py, line \d+: .*max"),
        (assigning(np.zeros), r"\.at.*\n.*line \d+: series\[0\] = value"),
        (assigning(jnp.zeros), r"\.at.*\n.*line \d+: series\[0\] = value"),
    ],
)
def test_a_habit_from_numpy_gets_its_cure_and_its_line(nll, message):
    with pytest.raises(sceam.InputError, match=message):
        sceam.fit(Model(nll, 0.5))
