import dataclasses
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import sceam
from assessments import age_structured as age
from assessments import population
from sceam.compiler._tracing import trace

AGES = np.arange(1, 7)


def inputs(stock, n_years, spread=0.2):
    """Parameters near their starts, and a value for every process."""
    rng = np.random.default_rng(1)
    params = {
        name: np.where(one.fixed, one.start, one.start + rng.normal(0, 0.1, np.shape(one.start)))
        for name, one in stock.parameters().items()
    }
    return params, {name: rng.normal(0, spread, one._shape(n_years)) for name, one in stock.processes().items()}


def predict(stock, params, processes):
    """Each observation's distribution, and the derived quantities, without compiling."""
    years = stock.years[0] + np.arange(len(processes["recruitment"]))

    def run(params, processes):
        found = stock.predict(params, processes, years)
        return {name: one.distribution for name, one in found.observations.items()}, found.derived

    return trace(run, params, processes).plainly(params, processes)


def selectivity(name, year, p, shift):
    def rising(label):
        return special.expit((AGES - p[f"{label}_a50"]) / p[f"{label}_width"] + shift)

    if name in ("gillnet", "cpue"):
        return special.expit(special.logit([p[f"{name}_selectivity_age{a}"] for a in AGES]) + shift)
    if name == "trawl" and year >= 2005:
        falling = 1 - special.expit((AGES - p["trawl_2005_descending_a50"]) / p["trawl_2005_descending_width"])
        return rising("trawl_2005") * falling / (rising("trawl_2005") * falling).max()
    curve = rising("trawl_1990" if name == "trawl" else name)
    return curve / curve[-1]


def recruits(form, p, ssb):
    if form == "mean":
        return np.exp(p["log_mean_recruitment"])
    a, b = np.exp([p["stock_recruit_log_a"], p["stock_recruit_log_b"]])
    return a * ssb * np.exp(-b * ssb) if form == "ricker" else a * ssb / (1 + b * ssb)


def a_year_on(numbers, total, new):
    left = numbers * np.exp(-total)
    return np.r_[new, left[:-2], left[-2:].sum()]


@pytest.mark.parametrize("form", ["mean", "beverton_holt", "ricker"])
def test_the_equations_written_plainly(varied, form):
    kinds = {"gillnet": "dirichlet_multinomial", "cpue": "logistic_normal"}
    stock = age.Assessment(varied, recruitment=form, random_ages="all", compositions=kinds, bias_correction=True)
    stock = replace(stock, at_age=True)
    p, x = inputs(stock, 35)
    found, derived = predict(stock, p, x)
    numbers = unfished = np.exp([p[f"log_initial_numbers_age{a}"] for a in AGES])
    expected = {name: [] for name in [*found, "ssb", "dynamic_b0", "f", "mean_f", "catch", "numbers_age6", "f_age2"]}
    for t, year in enumerate(varied.years):
        m, growth = (np.exp(x[k][t] + [x[f"{k}_age{a}"][t] for a in AGES]) for k in ("mortality", "weight"))
        m = m * varied.natural_mortality.loc[year].to_numpy()
        s = {n: selectivity(n, year, p, x[f"{n}_selectivity"][t]) for n in [*varied.fleets, *varied.indices]}
        f = {n: np.exp(p[f"{n}_log_f"][t]) * s[n] * (one.catch[year] > 0) for n, one in varied.fleets.items()}
        z = m + sum(f.values())
        at_age = {n: numbers * f[n] / z * (1 - np.exp(-z)) for n in f}
        totals = {"trawl": at_age["trawl"] * growth @ varied.fleets["trawl"].weight.loc[year]}
        totals["gillnet"] = 1.1 * at_age["gillnet"] @ growth
        at_age["survey"] = numbers * s["survey"] * np.exp(-0.25 * z)
        at_age["cpue"] = numbers * s["cpue"] * (1 - np.exp(-z)) / z * growth * varied.indices["cpue"].weight.loc[year]
        totals |= {n: at_age[n].sum() * np.exp(p[f"{n}_log_q"] + x[f"{n}_catchability"][t]) for n in varied.indices}
        for n, one in (varied.fleets | varied.indices).items():
            if totals[n] > 0 if n in f else year in one.values.index:
                cv = one.cv[year] if n == "cpue" else one.cv
                expected[f"{n}_{'catch' if n in f else 'index'}"].append(np.log(totals[n]) - np.log(1 + cv**2) / 2)
            if year in one.ages.index:
                expected[f"{n}_ages"].append(at_age[n] / at_age[n].sum())
        mature = (varied.maturity * varied.weight).loc[year].to_numpy() * growth
        ssb, b0 = numbers * np.exp(-0.25 * z) @ mature, unfished * np.exp(-0.25 * m) @ mature
        row = (ssb, b0, (z - m).max(), (z - m)[2:5].mean(), totals["trawl"] + totals["gillnet"], numbers[5], (z - m)[1])
        for name, value in zip(list(expected)[-7:], row, strict=True):
            expected[name].append(value)
        surprise = np.exp(np.r_[x["recruitment"][(t + 1) % 35], x["survival"][(t + 1) % 35]])
        numbers = a_year_on(numbers, z, recruits(form, p, ssb)) * surprise
        unfished = a_year_on(unfished, m, recruits(form, p, b0)) * surprise
    for name, values in expected.items():
        ours = (
            found[name].proportions if name.endswith("_ages") else found[name].mean if name in found else derived[name]
        )
        assert_allclose(ours, values, rtol=1e-10, err_msg=name)
    assert_allclose(found["gillnet_ages"].concentration, 200 * np.exp(p["gillnet_log_theta"]))
    assert_allclose(found["cpue_ages"].sd, np.exp(p["cpue_log_tau"]) / 200**0.5)


@pytest.mark.parametrize("form", ["mean", "beverton_holt", "ricker"])
def test_reference_points_equal_a_projection_to_equilibrium(varied, form):
    stock = age.Assessment(varied, recruitment=form, spr=0.35, recent_years=4)
    p, x = inputs(stock, 35, spread=0.0)
    x["mortality"] = np.linspace(-0.3, 0.3, 35)
    points = predict(stock, p, x)[1]
    m = varied.natural_mortality[-4:].mean().to_numpy() * np.exp(x["mortality"][-4:].mean())
    mature = (varied.maturity * varied.weight)[-4:].mean().to_numpy()
    fleets = np.array([np.exp(p[f"{n}_log_f"][-4:]).mean() * selectivity(n, 2024, p, 0) for n in varied.fleets])
    fleets, weight = (
        fleets / fleets.sum(0).max(),
        np.array([varied.fleets["trawl"].weight[-4:].mean(), np.full(6, 1.1)]),
    )

    def settle(f):
        numbers, z = np.full(6, 1000.0), m + f * fleets.sum(0)
        for _ in range(600):
            ssb = numbers * np.exp(-0.25 * z) @ mature
            numbers = a_year_on(numbers, z, recruits(form, p, ssb))
        return ssb, (numbers * f * fleets / z * (1 - np.exp(-z)) * weight).sum(), ssb / numbers[0]

    unfished, at_spr = settle(0.0), settle(points["f_spr"])
    expected = [unfished[0], *at_spr[:2], at_spr[2] / unfished[2]]
    assert_allclose([points["b0"], points["ssb_spr"], points["yield_spr"], 0.35], expected, rtol=1e-9)
    if form == "mean":
        assert "f_msy" not in points
        return
    best = optimize.minimize_scalar(lambda f: -settle(f)[1], bounds=(0, 1.5), options={"xatol": 1e-9})
    assert_allclose([points["f_msy"], points["msy"], points["ssb_msy"]], [best.x, -best.fun, settle(best.x)[0]], 1e-6)
    assert points["steepness"] == pytest.approx(recruits(form, p, 0.2 * unfished[0]) * unfished[2] / unfished[0])


def test_the_forecast_settles_at_the_reference_points(varied):
    stock = age.Assessment(varied, recruitment="beverton_holt", harvest=age.Harvest(f={2027: 0.0, 2030: "f_msy"}))
    found = predict(stock, *inputs(stock, 235, spread=0.0))[1]
    assert_allclose(found["f"][35:41], [found["f"][34]] * 2 + [0] * 3 + [found["f_msy"]])
    assert_allclose(
        [found[k][-1] for k in ("catch", "ssb", "dynamic_b0")], [found[k] for k in ("msy", "ssb_msy", "b0")]
    )


def test_a_catch_and_then_a_harvest_rule(varied):
    harvest = age.Harvest(catch={2025: 300.0, 2026: 0, 2027: 1e9}, f="f_spr", trigger="ssb_spr", cut_off=0.1)
    stock = age.Assessment(varied, random_ages="all", harvest=harvest)
    p, x = inputs(stock, 60)
    found = predict(stock, p, x)[1]
    assert_allclose([*found["catch"][35:37], found["f"][37]], [300, 0, 5], rtol=1e-10)
    share = np.clip((found["ssb"][38:] / found["ssb_spr"] - 0.1) / 0.9, 0, 1)
    assert_allclose(found["f"][38:], found["f_spr"] * share, rtol=1e-10)
    assert share.min() < 0.5 and share.max() == 1
    assert_allclose(found["recruitment"][1:], np.exp(p["log_mean_recruitment"] + x["recruitment"][1:]))


def test_a_forecast_year_is_a_year_like_any_other(data):
    """The last years are projected under their own F, and so must come out as when they have data."""
    whole = age.Assessment(data, recruitment="ricker", random_ages="all")
    p, x = inputs(whole, 35)
    p["gillnet_log_f"] = p["trawl_log_f"] - 1
    expected = predict(whole, p, x)[1]
    fleets = {name: replace(one, catch=one.catch[:30], ages=None) for name, one in data.fleets.items()}
    survey = replace(data.indices["survey"], values=data.indices["survey"].values[:30], ages=None)
    harvest = age.Harvest(f=pd.Series(expected["f"], data.years)[30:])
    cut = replace(whole, data=replace(data, fleets=fleets, indices={"survey": survey}), harvest=harvest)
    found = predict(cut, {name: value[:30] if value.ndim else value for name, value in p.items()}, x)[1]
    for name in ("ssb", "catch", "recruitment", "dynamic_b0", "mean_f"):
        assert_allclose(found[name], expected[name], rtol=1e-10)


def test_a_reference_point_out_of_reach_is_nan(data):
    late = {name: age.ByAge(full=[6], fixed=dict.fromkeys(range(1, 6), 1e-6)) for name in data.fleets}
    stock = age.Assessment(data, recruitment="beverton_holt", selectivity=late, spr=0.1)
    points = predict(stock, *inputs(stock, 35, spread=0.0))[1]
    assert np.isnan([points[name] for name in ("f_spr", "ssb_spr", "yield_spr", "f_msy", "msy")]).all()
    assert points["b0"] > 0


def test_a_root_has_implicit_derivatives_and_stops_at_its_limits():
    def root(target):
        return population.solve_f(lambda f: f**3 - target, 0.0, 2.0)

    code = trace(jax.value_and_grad(root), 1.0)
    assert_allclose([code.plainly(target) for target in (-1.0, 3.375, 9.0)], [[0, 0], [1.5, 1 / 6.75], [2, 0]])


def test_tables_are_joined_by_label(varied):
    def shuffled(table):
        table = table.sample(frac=1, random_state=0)
        if table.ndim == 2:
            table = table.iloc[:, ::-1].rename(columns=lambda a: f"age {a}{'+' * (a == 6)}")
        return table.rename(index=str)

    def mixed(one):
        tables = {f.name: getattr(one, f.name) for f in dataclasses.fields(one)}
        return replace(one, **{k: shuffled(v) for k, v in tables.items() if isinstance(v, pd.Series | pd.DataFrame)})

    groups = {k: {name: mixed(one) for name, one in getattr(varied, k).items()} for k in ("fleets", "indices")}
    first, second = (age.Assessment(one)._arrays() for one in (varied, replace(mixed(varied), **groups)))
    np.testing.assert_equal(vars(first), vars(second))


def test_shared_curves_overrides_and_weights(data):
    both = age.Logistic(width=0.3, shared="net")
    stock = age.Assessment(
        data,
        selectivity={"trawl": {1990: both, 2000: age.Logistic(), 2010: both}, "survey": both},
        overrides={"sd[recruitment]": 0.4, "survey_log_q": sceam.Parameter(-1.0, upper=0.0)},
        composition_weights=pd.Series({"trawl_ages": 0.25}),
    )
    declared = stock.parameters()
    assert [name for name in declared if name.endswith("a50")] == ["net_a50", "trawl_2000_a50"]
    assert declared["net_width"].fixed and declared["survey_log_q"].upper == 0
    assert (stock.processes()["recruitment"].sd.start, stock.processes()["recruitment"].sd.fixed) == (0.4, True)
    found = predict(stock, *inputs(stock, 35))[0]
    assert {*found["trawl_ages"].sample_size, *found["survey_ages"].sample_size} == {50, 200}


def with_survey(data, **changes):
    return replace(data, indices={"survey": replace(data.indices["survey"], **changes)})


def with_trawl(data, **changes):
    return replace(data, fleets=data.fleets | {"trawl": replace(data.fleets["trawl"], **changes)})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda d: with_trawl(d, catch=d.fleets["trawl"].catch.drop(2001)), "'trawl' is missing in 2001"),
        (lambda d: with_trawl(d, catch=d.fleets["trawl"].catch.mask(d.years == 2001, 0)), "0 in 2001.*has ages"),
        (lambda d: with_trawl(d, catch=d.fleets["trawl"].catch.reset_index(drop=True)), "Index it by year"),
        (lambda d: with_trawl(d, catch=np.ones(35)), "Series indexed by year"),
        (lambda d: with_trawl(d, ages=d.fleets["trawl"].ages.reset_index()), "label 'year' where ages belong|outside"),
        (lambda d: with_trawl(d, ages=d.fleets["trawl"].ages.iloc[:, 1:]), "needs each of 1 to 6"),
        (lambda d: with_trawl(d, ages=d.fleets["trawl"].ages - 3), "at age 1, but a sampled year needs 0 or more"),
        (lambda d: with_trawl(d, sample_size=None), "sample_size of 'trawl'"),
        (lambda d: with_trawl(d, weight=0.0), "weight of 'trawl' is 0 in 1990"),
        (lambda d: replace(d, natural_mortality=20), "at most 10"),
        (lambda d: with_trawl(d, cv=0), "cv of 'trawl' is 0 in 1990"),
        (lambda d: with_survey(d, values=pd.Series({1989: 1.0, 1990: 1.0})), "data for 1989, outside"),
        (lambda d: with_survey(d, values=pd.Series({1990: -999.0})), "-999 in 1990.*NaN"),
        (lambda d: with_survey(d, values=pd.Series([1.0, 2.0], [1990, 1990])), "year 1990 twice"),
        (lambda d: with_survey(d, values=pd.Series({1990: "n/a"})), "must hold numbers"),
        (lambda d: with_survey(d, timing=7), r"\(month - 1\) / 12"),
        (lambda d: with_survey(d, units="kg"), "'numbers', 'biomass'"),
        (lambda d: with_survey(d, age_range=(0, 3)), "age_range"),
        (lambda d: replace(d, maturity=100 * d.maturity), "maturity is 30 in 1990 at age 2"),
        (lambda d: replace(d, natural_mortality=[0.2] * 6), "Series by age"),
        (lambda d: replace(d, indices={"trawl": d.indices["survey"]}), "both a fleet and an index"),
        (lambda d: age.Assessment("stock.dat"), "read_asap3"),
        (lambda d: age.Assessment(d, recruitment="bevholt"), "'beverton_holt'"),
        (lambda d: age.Assessment(d, compositions={"trawl": "dirichlet"}), "'dirichlet_multinomial'"),
        (lambda d: age.Assessment(d, zeros="pooled"), "needs compositions='logistic_normal'"),
        (lambda d: age.Assessment(d, selectivity=[age.Logistic()]), "each of trawl, gillnet, survey"),
        (lambda d: age.Assessment(d, selectivity={"trawl": age.ByAge()}), "holds no age"),
        (lambda d: age.Assessment(d, selectivity={"trawl": age.ByAge(full=[0])}), "held age.*cannot be 0"),
        (lambda d: age.Assessment(d, selectivity={"trawl": age.ByAge([4], {2: 0})}), "fish of age 2 in 1990"),
        (lambda d: age.Assessment(d, selectivity={"trawl": {2000: age.Logistic()}}), "must start in 1990"),
        (lambda d: age.Assessment(d, selectivity={"trawl": age.Logistic(2, shared="survey")}), "but differ"),
        (lambda d: age.Assessment(d, overrides={"sigma_r": 1}), "cannot be 'sigma_r'"),
        (lambda d: age.Assessment(d, composition_weights={"trawl": 1}), "'trawl_ages'"),
        (lambda d: age.Assessment(d, spr=40), "such as 0.4"),
        (lambda d: age.Assessment(d, harvest=age.Harvest(f="f_msy")), "choices are: 'f_spr'"),
        (lambda d: age.Assessment(d, harvest=age.Harvest(catch={2024: 1})), "start in 2025"),
        (lambda d: age.Harvest(catch=100, f=0.2), "Name its years"),
        (lambda d: age.Harvest(f=[0.1, 0.2]), "dict of those by year"),
    ],
)
def test_bad_input_is_refused(data, build, message):
    with pytest.raises(sceam.InputError, match=message):
        build(data)
