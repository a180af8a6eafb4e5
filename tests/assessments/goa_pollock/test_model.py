import dataclasses
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import sceam
from assessments import goa_pollock, population
from assessments.goa_pollock._data import NATURAL_MORTALITY
from assessments.goa_pollock._parameters import selectivity
from assessments.population import harvest_rule

from .helpers import compiled, evaluate, run, starts


@pytest.mark.parametrize(("n_years", "n_ages"), [(44, 6), (3, 8), (1, 2)])
def test_numbers_at_age_equal_a_loop(n_years, n_ages):
    rng = np.random.default_rng(n_years)
    mortality, recruits = rng.uniform(0.1, 2, (n_years, n_ages)), rng.lognormal(size=n_years)
    first_year = np.r_[1, rng.uniform(size=n_ages - 1)]
    expected = [recruits[0] * first_year]
    for year in range(1, n_years):
        left = expected[-1] * np.exp(-mortality[year - 1])
        expected.append(np.r_[recruits[year], left[:-2], left[-2:].sum()])
    # Compiled without options, as in a user's own program.
    np.testing.assert_allclose(jax.jit(population.numbers_at_age)(recruits, mortality, first_year), expected)
    if n_years > 1:
        np.testing.assert_allclose(jax.jit(population.next_year)(expected[0], mortality[0], recruits[1]), expected[1])


@pytest.mark.parametrize("rate", [0.01, 30.0, 5000.0])
def test_the_plus_group_and_its_gradient_hold_over_many_years_of_any_mortality(rate):
    mortality = np.column_stack([np.zeros(200), np.random.default_rng(0).uniform(0.9, 1.1, 200) * rate])

    def plus_group(mortality):
        return population.numbers_at_age(jnp.ones(200), mortality, np.ones(2))[:, 1]

    expected = [1.0]
    for deaths in mortality[:-1, 1]:
        expected.append(expected[-1] * np.exp(-deaths) + 1)
    np.testing.assert_allclose(jax.jit(plus_group)(mortality), expected, rtol=1e-12)
    slope = jax.jit(jax.grad(lambda mortality: plus_group(mortality)[-1]))(mortality)
    assert np.isfinite(slope).all() and slope[-2, 1] == pytest.approx(1 - expected[-1], abs=1e-12)


def test_observations_equal_the_equations_written_plainly(data):
    rng = np.random.default_rng(0)
    pooled = replace(data.fishery.ages, first_bin=rng.integers(1, 4, data.fishery.ages.years.size))
    stock = goa_pollock.Assessment(replace(data, fishery=replace(data.fishery, ages=pooled)), 2.0)
    params = {name: start + rng.normal(0, 0.2, start.shape) for name, start in starts(stock).items()}
    recdev = rng.normal(size=54)

    def predict(params, recdev):
        seen = stock.predict(params, {"recruitment": recdev}, stock.years).observations
        return {name: each.distribution for name, each in seen.items()}, selectivity(params)

    found, curves = jax.tree.map(np.asarray, compiled(predict)(params, recdev))
    fishing = np.exp(-1.97 + params["log_f_dev"])[:, None] * curves["fishery"]
    total = fishing + NATURAL_MORTALITY
    numbers = np.empty((54, 10))
    numbers[:, 0] = np.exp(params["log_mean_recruitment"] + recdev)
    for age in range(1, 10):
        numbers[0, age] = numbers[0, age - 1] * np.exp(-NATURAL_MORTALITY[age if age > 1 else 0])
    numbers[0, -1] /= 1 - np.exp(-NATURAL_MORTALITY[-1])
    for year in range(53):
        left = numbers[year] * np.exp(-total[year])
        numbers[year + 1, 1:] = np.r_[left[:-2], left[-2:].sum()]

    caught = numbers * fishing / total * (1 - np.exp(-total))
    np.testing.assert_allclose(found["catch"].mean, np.log(1e6 * (caught * data.fishery.weight).sum(1)))
    for row, (year, first) in enumerate(zip(pooled.years - 1970, pooled.first_bin, strict=True)):
        read = caught[year] / caught[year].sum() @ data.ageing_error
        ages = found["fishery_ages"]
        np.testing.assert_allclose(ages.proportions[row, ages.bins[row]], [read[:first].sum(), *read[first:]])

    trawl = data.bottom_trawl
    counted = numbers * curves["bottom_trawl"] * np.exp(-trawl.timing[:, None] * total)
    biomass = (counted * trawl.weight).sum(1)[trawl.index.years - 1970]
    median = params["bottom_trawl_log_q"] + np.log(biomass) - trawl.index.log_sd**2 / 2
    np.testing.assert_allclose(found["bottom_trawl_index"].mean, median)
    lengths = counted[-1] / counted[-1].sum() @ data.ageing_error @ data.age_to_length
    np.testing.assert_allclose(found["bottom_trawl_lengths"].proportions, [lengths])
    median = params["age2_log_q"] + np.log(numbers[data.age2.years - 1970, 1]) - 0.2**2 / 2
    np.testing.assert_allclose(found["age2_index"].mean, median)


def test_mortality_and_catchability_processes(data):
    stock = goa_pollock.Assessment(replace(data, target_f=np.zeros(5)))
    rng, years = np.random.default_rng(1), np.arange(1970, 2027)
    params, recdev, (m, q) = starts(stock), rng.normal(size=57), rng.normal(0, 0.3, (2, 57))
    assert {"mortality", "adfg_catchability", "age1_catchability"} < stock.processes().keys()

    @compiled
    def predict(m, q):
        found = stock.predict(params, {"recruitment": recdev, "mortality": m, "adfg_catchability": q}, years)
        means = {name: found.observations[f"{name}_index"].distribution.mean for name in ("adfg", "shelikof")}
        return means, found.derived["ssb"], found.derived["f"], selectivity(params)["fishery"]

    (plain, *_), (means, ssb, f, curve) = jax.tree.map(np.asarray, (predict(m, 0 * q), predict(m, q)))
    np.testing.assert_allclose(means["adfg"] - plain["adfg"], q[data.adfg.index.years - 1970], atol=1e-12)
    np.testing.assert_array_equal(means["shelikof"], plain["shelikof"])

    total = f[:, None] * np.pad(curve, [(0, 3), (0, 0)]) + NATURAL_MORTALITY * np.exp(m)[:, None]
    recruits = np.exp(params["log_mean_recruitment"] + recdev)
    numbers = recruits[0] * np.exp(-np.cumsum(np.r_[0, NATURAL_MORTALITY[0], NATURAL_MORTALITY[2:]]))
    numbers[-1] /= 1 - np.exp(-NATURAL_MORTALITY[-1])
    weight = data.shelikof.weight
    weight = np.vstack([weight, *3 * [weight[np.unique(data.shelikof.ages.years)[-5:] - 1970].mean(0)]])
    for year in range(57):
        assert ssb[year] == pytest.approx(0.5 * numbers * np.exp(-0.21 * total[year]) @ (weight[year] * data.maturity))
        left = numbers * np.exp(-total[year])
        numbers = np.r_[recruits[(year + 1) % 57], left[:-2], left[-2:].sum()]


def traced(stock):
    """A prediction whose data are concrete, got without running anything."""
    kept = []
    jax.eval_shape(
        lambda params, recdev: kept.append(stock.predict(params, {"recruitment": recdev}, stock.years)),
        starts(stock),
        np.zeros(54),
    )
    return kept[0]


def test_switched_off_rows_are_left_out(data):
    index = data.adfg.index
    thinned = replace(index, log_sd=np.where(index.years < 2000, 0, index.log_sd))
    off = replace(data.shelikof.index, log_sd=0 * data.shelikof.index.log_sd)
    changed = replace(data, adfg=replace(data.adfg, index=thinned), shelikof=replace(data.shelikof, index=off))
    stock = goa_pollock.Assessment(changed, None)
    prediction = traced(stock)
    assert not {"shelikof_index", "age1_index", "age2_index"} & set(prediction.observations)
    np.testing.assert_array_equal(prediction.observations["adfg_index"].years, np.arange(2000, 2024))
    assert all(isinstance(each.value, np.ndarray) for each in prediction.observations.values())
    np.testing.assert_array_equal(prediction.priors["catchability_walks"].years, np.arange(1971, 2024))
    fixed = {name for name, each in stock.parameters().items() if each.fixed}
    assert fixed == {"shelikof_log_q_dev", "age1_log_q", "age2_log_q"}


def test_the_history_has_no_loop(data):
    stock = goa_pollock.Assessment(data)
    program = str(jax.make_jaxpr(lambda recdev: evaluate(stock, starts(stock), recdev))(np.zeros(54)))
    assert not any(word in program for word in ("scan", "while", "custom_root", "callback"))


def test_a_long_projection_leaves_the_history_alone(data):
    stock = goa_pollock.Assessment(replace(data, target_f=np.array([0.1, 0, 0.2]), b40=0.01))
    recdev = np.r_[np.random.default_rng(0).normal(size=54), np.zeros(40), np.full(40, -12.0)]
    short, long = run(stock, starts(stock), recdev[:54]), run(stock, starts(stock), recdev)
    np.testing.assert_allclose(list(long[0].values()), list(short[0].values()), rtol=1e-12)
    for name, series in long[1].items():
        assert series.shape == (134,)
        np.testing.assert_allclose(series[:54], short[1][name])
    f, catch = long[1]["f"][54:], long[1]["catch"][54:]
    assert f[:40].tolist() == [0.1, 0] + [0.2] * 38
    # Without recruits the stock ends below the cut-off.
    assert catch[1] == f[-1] == catch[-1] == 0


SELECTIVITY = np.linspace(0.1, 1, 10)


def rule(inputs):
    return harvest_rule(lambda f: (inputs[1:] * jnp.exp(-0.21 * f * SELECTIVITY)).sum(), inputs[0])


def brute_force(inputs):
    def gap(f):
        relative = (inputs[1:] * np.exp(-0.21 * f * SELECTIVITY)).sum()
        return f - inputs[0] * np.clip((relative - 0.05) / 0.95, 0, 1)

    return optimize.brentq(gap, -1, 11, xtol=1e-15, rtol=1e-15)


def test_harvest_rule_and_its_derivatives():
    rng = np.random.default_rng(0)
    biomass = rng.dirichlet(np.ones(10), 200) * np.exp(rng.uniform(-4, 2, (200, 1)))
    cases = np.c_[np.exp(rng.uniform(-3, 2.3, 200)), biomass]
    forward = jax.jacfwd(rule)
    f, slopes, reverse = compiled(jax.vmap(lambda x: (rule(x), forward(x), jax.grad(rule)(x))))(cases)
    np.testing.assert_allclose(f, [brute_force(case) for case in cases], atol=1e-13)
    steps = 1e-7 * np.eye(11)
    differences = [[(brute_force(x + h) - brute_force(x - h)) / 2e-7 for h in steps] for x in cases]
    np.testing.assert_allclose(slopes, differences, atol=1e-6)
    np.testing.assert_allclose(reverse, slopes, atol=1e-12)

    closed = biomass.sum(1) < 0.05
    np.testing.assert_array_equal(f == 0, closed)
    assert closed.sum() > 10
    assert 10 < (f == cases[:, 0]).sum() < 150
    assert compiled(rule)(np.r_[0.0, biomass[0]]) == 0


@pytest.mark.parametrize("multiplier", [0, -1.0, np.nan, np.inf, "5", False])
def test_a_bad_multiplier_is_refused(data, multiplier):
    with pytest.raises(sceam.InputError, match="age12_sd_multiplier=None"):
        goa_pollock.Assessment(data, multiplier)


def test_misuse_is_refused(data):
    with pytest.raises(sceam.InputError, match="read_dat"):
        goa_pollock.Assessment("pk23_10.txt")
    for change, message in [
        ({"years": data.age1.years - 50}, "outside 1970-2023"),
        ({"log_sd": -data.age1.log_sd}, "at least 0"),
        ({"values": 0 * data.age1.values}, "positive"),
    ]:
        with pytest.raises(sceam.InputError, match=message):
            goa_pollock.Assessment(replace(data, age1=replace(data.age1, **change)))
    stock = goa_pollock.Assessment(data)
    with pytest.raises(sceam.InputError, match="1970 to 2023"):
        stock.predict(starts(stock), {"recruitment": np.zeros(54)}, stock.years + 1)
    with pytest.raises(sceam.InputError, match="each of 54 years"):
        stock.predict(starts(stock), {"recruitment": np.zeros(59)}, stock.years)
    with pytest.raises(dataclasses.FrozenInstanceError):
        data.b40 = 1.0
    with pytest.raises(TypeError):
        goa_pollock.GRAPHS["iid"] = ""
