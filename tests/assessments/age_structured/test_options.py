"""The options beyond the plain model, against the same equations written out in NumPy."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import sceam
from assessments import age_structured as age
from sceam.cli._assessment import _age_structured
from sceam.compiler._tracing import trace
from sceam.coupling._coupled import as_model
from sceam.laplace.marginal._choice import evaluate

from .test_model import AGES, a_year_on, inputs, predict, recruits

MISREAD = 0.7 * np.eye(6) + 0.2 * np.eye(6, k=-1) + 0.1 * np.eye(6, k=1)
MISREAD /= MISREAD.sum(1, keepdims=True)


class InDeviations(age.Assessment):
    def predict(self, params, processes, years):
        return super().predict(params, processes, years)


def logistic(a50, width):
    return special.expit((AGES - a50) / width) / special.expit((6 - a50) / width)


def table(derived, name="numbers"):
    return np.column_stack([value for key, value in sorted(derived.items()) if key.startswith(f"{name}_age")])


def with_first_age(data, first):
    def relabelled(one):
        return one.set_axis(AGES - 1 + first, axis=one.ndim - 1)

    def series(group):
        return {
            name: replace(one, ages=relabelled(one.ages), selectivity=age.Logistic()) for name, one in group.items()
        }

    biology = {"maturity": relabelled(data.maturity), "weight": relabelled(data.weight), "mean_f_ages": None}
    return replace(data, fleets=series(data.fleets), indices=series(data.indices), **biology)


def test_discards_an_age_range_and_ageing_error(discarding):
    stock = age.Assessment(discarding, ageing_error={"survey": MISREAD, "trawl_discards": MISREAD}, at_age=True)
    p, x = inputs(stock, 37, spread=0.0)
    found, derived = predict(stock, p, x)
    weight, released = discarding.weight.to_numpy(), discarding.fleets["trawl"].discards.released.to_numpy()
    trawl = np.exp(p["trawl_log_f"])[:, None] * logistic(p["trawl_a50"], p["trawl_width"])
    gillnet = np.exp(p["gillnet_log_f"])[:, None] * [p[f"gillnet_selectivity_age{a}"] for a in AGES]
    total = 0.3 + trawl * (1 - released + 0.6 * released) + gillnet
    numbers = [np.exp([p[f"log_initial_numbers_age{a}"] for a in AGES])]
    for z in total[:-1]:
        numbers.append(a_year_on(numbers[-1], z, recruits("mean", p, None)))
    mean = numbers * (1 - np.exp(-total)) / total
    landed, dead, counted = mean * trawl * (1 - released), mean * trawl * released * 0.6, mean * gillnet * (AGES < 6)
    seen = numbers * np.exp(-total / 2) * logistic(p["survey_a50"], p["survey_width"])
    for name, at_age in {"trawl_catch": landed, "trawl_discards": 0.8 * dead[5:], "gillnet_catch": counted}.items():
        assert_allclose(np.exp(found[name].mean), at_age @ weight, rtol=1e-10)
    compositions = {
        "trawl": landed,
        "trawl_discards": dead[10:] @ MISREAD,
        "gillnet": counted,
        "survey": seen @ MISREAD,
    }
    for name, at_age in compositions.items():
        assert_allclose(found[f"{name}_ages"].proportions, at_age / at_age.sum(1, keepdims=True), rtol=1e-10)
    assert_allclose(derived["catch"][:35], (landed + counted) @ weight, rtol=1e-10)
    assert_allclose(derived["discards"][:35], 0.8 * dead @ weight, rtol=1e-10)
    assert_allclose(derived["f"][:35], (total - 0.3).max(1), rtol=1e-10)

    # A long projection at f_spr lands yield_spr.
    settled = predict(replace(stock, harvest=age.Harvest(f="f_spr")), p, inputs(stock, 135, spread=0.0)[1])[1]
    assert settled["catch"][-1] == pytest.approx(settled["yield_spr"], rel=1e-9)


@pytest.mark.parametrize("first", [0, 1, 3])
def test_recruits_come_from_the_spawners_of_their_year_of_birth(data, first):
    harvest = age.Harvest(catch={2026: 500.0}, f=0.2)
    stock = age.Assessment(with_first_age(data, first), recruitment="ricker", harvest=harvest)
    p, x = inputs(stock, 40)
    derived = predict(stock, p, x)[1]
    parents = derived["ssb"][np.maximum(np.arange(1, 40) - first, 0)]
    assert_allclose(derived["recruitment"][1:], recruits("ricker", p, parents) * np.exp(x["recruitment"][1:]), 1e-10)
    assert derived["catch"][36] == pytest.approx(500.0, rel=1e-9)


@pytest.mark.parametrize("form", ["beverton_holt", "ricker"])
def test_steepness_and_r0_are_those_of_the_curve(varied, form):
    stock = age.Assessment(varied, recruitment=age.StockRecruit(form, 0.65), harvest=age.Harvest(f=0.0))
    p, x = inputs(stock, 335, spread=0.0)
    derived = predict(stock, p, x)[1]
    assert derived["steepness"] == pytest.approx(0.65, rel=1e-10)
    assert derived["recruitment"][-1] == pytest.approx(np.exp(p["stock_recruit_log_r0"]), rel=1e-8) == derived["r0"]


def test_random_rates_an_estimated_m_and_an_equilibrium_start(data):
    deviations = {
        "mortality": age.Deviations(on=[1, 2]),
        "trawl_selectivity": age.Deviations(over_years="ar1"),
        "gillnet_selectivity": age.Deviations(shared=True, on=[1, 2]),
        "survey_catchability": age.Deviations(ceiling=2.0),
    }
    stock = age.Assessment(data, deviations=deviations, estimate_m=True, first_year="equilibrium", at_age=True)
    p, x = inputs(stock, 35)
    x = {name: value * name.endswith("_deviations") for name, value in x.items()}
    found, derived = predict(stock, p, x)

    def moved(value, top, by):
        return top * special.expit(special.logit(value / top) + by)

    a50, width = (
        moved(p[f"trawl_{k}"], 6, x["trawl_selectivity_deviations"][:, [j]]) for j, k in enumerate(("a50", "width"))
    )
    by_age = np.array([p[f"gillnet_selectivity_age{a}"] for a in AGES])
    fishing = np.exp(p["trawl_log_f"])[:, None] * logistic(a50, width)
    fishing += np.exp(p["gillnet_log_f"])[:, None] * moved(
        by_age, 1, x["gillnet_selectivity_deviations"][:, None] * (AGES < 3)
    )
    natural = np.exp(p["log_natural_mortality"] + np.pad(x["mortality_deviations"], ((0, 0), (0, 4))))
    assert_allclose(table(derived, "f"), fishing, rtol=1e-10)
    assert_allclose(derived["mean_m"], natural.mean(1), rtol=1e-10)
    numbers, at_rest = table(derived), natural[0] + np.exp(p["log_initial_f"]) * fishing[0] / fishing[0].max()
    assert_allclose(a_year_on(numbers[0], at_rest, np.exp(p["log_initial_recruits"])), numbers[0], rtol=1e-10)
    seen = numbers * np.exp(-(natural + fishing) / 2) @ logistic(p["survey_a50"], p["survey_width"])
    q = moved(np.exp(p["survey_log_q"]), 2.0, x["survey_catchability_deviations"])
    assert_allclose(np.exp(found["survey_index"].mean), q * seen, rtol=1e-10)


CORRELATED = age.Deviations(over_years="ar1", over_ages="ar1")


@pytest.mark.parametrize(
    ("first", "options"),
    [
        (1, {"random_ages": "all", "deviations": {"numbers": CORRELATED}, "bias_correction": True}),
        (0, {"recruitment": "ricker", "deviations": {"recruitment": age.Deviations(over_years="ar1")}}),
        pytest.param(2, {"recruitment": "beverton_holt", "random_ages": "all"}, marks=pytest.mark.slow),
    ],
)
def test_states_and_deviations_are_one_model(data, first, options):
    """A fit runs the first, and `joint_nll` and `random_effects` are those of the second."""
    options = options | {"data": with_first_age(data, first), "forecast_years": 2}
    ours, plain = (as_model(kind(**options)) for kind in (age.Assessment, InDeviations))
    assert ours._population.transitions.states and not plain._population.transitions.states
    table = ours._table
    one, other = (evaluate(model._problem, table.first[table.free]) for model in (ours, plain))
    assert one.value == pytest.approx(other.value, abs=1e-7)
    assert_allclose(one.gradient, other.gradient, rtol=1e-5, atol=1e-5)
    effects, expected = (
        ours._random_effects_at(table.first, one.states),
        plain._random_effects_at(table.first, other.states),
    )
    assert effects.keys() == expected.keys() == ours.random_effects.keys()
    for name in effects:
        assert_allclose(effects[name], expected[name], atol=1e-6)
    params = table.unflatten(table.first)
    joint = [trace(lambda model=model: model._joint_nll(params, effects)).plainly() for model in (ours, plain)]
    assert joint[0] == joint[1]
    reports = [
        model._problem.report.code.plainly(model._own(table.first), point.states[model._places(37)])
        for model, point in ((ours, one), (plain, other))
    ]
    assert reports[0].keys() == reports[1].keys()
    for name in ("ssb", "recruitment", "dynamic_b0"):
        assert_allclose(reports[0][name], reports[1][name], rtol=1e-6)


def test_what_the_first_years_leave_open_gets_no_parameter(data):
    late = {
        group: {name: replace(one, ages=one.ages.loc[1996:]) for name, one in getattr(data, group).items()}
        for group in ("fleets", "indices")
    }
    late["indices"]["survey"] = replace(late["indices"]["survey"], values=data.indices["survey"].values.loc[1996:])
    stock = age.Assessment(replace(data, **late))
    declared, notes = stock.parameters(), " ".join(stock._equations().notes)
    assert not [name for name in declared if "initial" in name] and "ages 1 to 6" in notes and "Until 1995" in notes
    assert declared["trawl_early_log_f"].random and declared["trawl_log_f"].fixed.sum() == 6
    assert replace(stock, first_year="free").parameters().keys() == age.Assessment(data).parameters().keys()


def test_a_project_reaches_the_options(data, tmp_path):
    age.write_asap3(data, tmp_path / "stock.dat")
    prior = {"kind": "Parameter", "start": 0.7, "prior": {"kind": "Beta", "alpha": 7, "beta": 3}}
    options = {"recruitment": {"steepness": prior}, "deviations": {"mortality": {"over_years": "ar1", "on": [1, 2]}}}
    stock = _age_structured(
        tmp_path / "stock.dat", strict=False, month_zero=1, ageing_error=MISREAD.tolist(), **options
    )
    assert stock.parameters()["stock_recruit_steepness"].prior.alpha == 7
    assert stock.processes()["mortality_deviations"].labels == [1, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"deviations": {"survival": CORRELATED}}, "need random_ages='all'"),
        (lambda: {"deviations": {"growth": CORRELATED}}, "choices are: 'recruitment'"),
        (lambda: {"deviations": {"survey_catchability": CORRELATED}}, "`over_ages` does not apply"),
        (lambda: {"deviations": {"gillnet_selectivity": age.Deviations(on=[4])}}, "cannot be 4"),
        (lambda: {"recruitment": age.StockRecruit(steepness=1.0)}, "from 0.201 to 0.999"),
        (lambda: {"recruitment": age.StockRecruit(years=(1980, 1990))}, r"within \(1990, 2024\)"),
        (lambda: {"ageing_error": MISREAD.T}, "transpose"),
        (lambda: {"ageing_error": pd.DataFrame(MISREAD)}, "needs each of 1 to 6"),
    ],
)
def test_wrong_options_are_refused(data, options, message):
    with pytest.raises(sceam.InputError, match=message):
        age.Assessment(data, **options())


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["discards", "ageing error"])
def test_a_self_test_recovers_the_stock(data, discarding, feature):
    stock = age.Assessment(discarding) if feature == "discards" else age.Assessment(data, ageing_error=MISREAD)
    study = sceam.self_test(sceam.fit(stock), 40, seed=1)
    for name in ("ssb", "f", "recruitment"):
        rows = study.errors.query(f"name == '{name}' and kind == 'derived'")
        print(feature, name, rows[["relative_error", "covered"]].astype(float).mean().to_dict())
        assert abs(rows["relative_error"].mean()) < 0.02 and 0.9 < rows["covered"].mean() < 0.99


def test_a_fleet_may_release_all_that_it_catches(data, tmp_path):
    gillnet = data.fleets["gillnet"]
    dead = age.Discards(1.0, values=gillnet.catch, cv=gillnet.cv, ages=gillnet.ages, sample_size=gillnet.sample_size)
    fleet = age.Fleet(0 * gillnet.catch, cv=0.1, selectivity=gillnet.selectivity, discards=dead)
    age.write_asap3(replace(data, fleets=data.fleets | {"gillnet": fleet}), tmp_path / "stock.dat")
    landing, releasing = age.Assessment(data), age.Assessment(age.read_asap3(tmp_path / "stock.dat"))
    (before, was), (after, now) = (predict(stock, *inputs(landing, 35)) for stock in (landing, releasing))
    assert "gillnet_catch" not in after
    assert_allclose(after["gillnet_discards"].mean, before["gillnet_catch"].mean)
    assert_allclose(now["catch"] + now["discards"], was["catch"])
    starts = [stock.as_of(2020).overrides["gillnet_log_f"].start[:31] for stock in (landing, releasing)]
    assert_allclose(*starts, rtol=1e-9)
