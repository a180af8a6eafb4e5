"""SAM on a synthetic stock, against its equations written out cell by cell."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sceam
from assessments import sam
from sceam.coupling._coupled import as_model

STOCK, N = sam.synthetic(), -1
MEASURES = [0, 1, 2, 5, 6, 10]


def rich_stock(first_age):
    """With gaps, mortality before spawning, and an index of each kind of the whole stock."""
    stock, rng = sam.synthetic(12), np.random.default_rng(0)

    def changed(table, gaps=0.0):
        return table.mask(rng.random(table.shape) < gaps).rename(columns=lambda age: age - 1 + first_age)

    tables = {
        name: changed(one, 0.1 * (name == "cn")) for name, one in vars(stock).items() if isinstance(one, pd.DataFrame)
    }
    surveys = [dataclasses.replace(one, index=changed(one.index, 0.2)) for one in stock.surveys]
    surveys += [sam.Survey(f"whole {n}", pd.Series(rng.lognormal(size=8), range(2015, 2023)), 0.4) for n in MEASURES]
    return sam.Stock(**tables, surveys=surveys, pf=0 * tables["nm"] + 0.2, pm=0 * tables["nm"] + 0.3)


def rich_keys(**changes):
    def rows(*first, rest):
        return [*first, *([key, N, N, N, N, N] for key in rest)]

    keys = {
        "maxAgePlusGroup": [1, 1, 0, *[0] * 6],
        "keyLogFsta": rows([N, 0, 1, 2, 3, 3], rest=[N] * 8),
        "keyVarF": rows([0, 1, 0, 0, 1, 0], rest=[N] * 8),
        "keyVarLogN": [0, 1, 1, 0, 2, 2],
        "keyLogFpar": rows([N] * 6, [0, 1, 2, 2, 3, N], [1, 4, N, 4, N, N], rest=range(5, 11)),
        "keyQpow": rows([N] * 6, [0, N, 1, 1, 1, N], [N] * 6, rest=[2] * 6),
        "keyVarObs": rows([0, 0, 1, 1, 1, 1], [2, 2, 2, 3, 3, N], [0, 4, 4, 4, N, N], rest=[5] * 6),
        "obsCorStruct": ["US", "AR", "US", *["ID"] * 6],
        "keyCorObs": [[N] * 5, [0, 1, 1, 0, N], *[[N] * 5] * 7],
        "keyBiomassTreat": [N, N, N, *MEASURES],
        "keyScaledYears": [2015, 2018],
        "keyParScaledYA": [[0, 0, 0, 1, 1, N], [2] * 6],
        "corFlag": 2,
        "stockRecruitmentModelCode": 0,
        "predVarObsLink": [[N] * 6] * 9,
    }
    return keys | changes


def written_out(stock, keys, p, log_n, log_f):
    """The joint nll, with the missing values that are random effects at 0."""
    ages, years, f_keys = stock.ages, stock.years, np.array(keys["keyLogFsta"][0])
    nm, sw, mo, pf, pm, cw = (
        getattr(stock, name).reindex(years).to_numpy() for name in ("nm", "sw", "mo", "pf", "pm", "cw")
    )
    n, f = np.exp(log_n), np.exp(log_f)[:, f_keys] * (f_keys >= 0)
    z = f + nm
    ssb, caught = (n * np.exp(-pf * f - pm * nm) * mo * sw).sum(1), n * f / z * (1 - np.exp(-z))
    apart, rho = np.abs(np.subtract.outer(range(4), range(4))), p.get("rho_labels[fishing]", 0.0)
    f_steps = np.outer(*[p["sd[fishing]"]] * 2) * rho ** (apart if keys["corFlag"] == 2 else apart > 0)
    total, code, r = 0.0, keys["stockRecruitmentModelCode"], p.get("rec_pars")
    for y in range(1, years.size):
        left, s = n[y - 1] * np.exp(-z[y - 1]), ssb[max(y - ages[0], 0)]
        young = log_n[y - 1, 0]
        if code == 3:
            young = r[sum(one < years[y] for one in keys["constRecBreaks"])]
        elif code:
            young = r[0] + np.log(s) - (np.exp(r[1]) * s if code == 1 else np.log(1 + np.exp(r[1]) * s))
        mean = [young, *np.log(left[:-2]), np.log(left[-2] + left[-1] * keys["maxAgePlusGroup"][0])]
        total -= stats.norm.logpdf(log_n[y], mean, [p["sd[recruitment]"], *p["sd[survival]"]]).sum()
        total -= stats.multivariate_normal.logpdf(log_f[y], log_f[y - 1], f_steps)

    unstructured = list(p["sigmaObsParUS"])
    for fleet, table in enumerate(stock.fleets):
        time, measure = stock.surveys[fleet - 1].time, keys["keyBiomassTreat"][fleet]
        own = [0] if measure >= 0 else [age - ages[0] for age in table if fleet or f_keys[age - ages[0]] >= 0]
        lower, place = np.eye(len(own)), np.zeros(len(own))
        for i, j in zip(*np.tril_indices(len(own), -1), strict=True) if keys["obsCorStruct"][fleet] == "US" else ():
            lower[i, j] = unstructured.pop(0)
        lower /= np.linalg.norm(lower, axis=1, keepdims=True)
        correlation = lower @ lower.T
        if keys["obsCorStruct"][fleet] == "AR":
            place[1:] = np.cumsum([np.exp(p["transfIRARdist"][keys["keyCorObs"][fleet][a]]) for a in own[:-1]])
            correlation = 0.5 ** np.abs(np.subtract.outer(place, place))
        for year, row in table.iterrows():
            y, means, sds = year - years[0], [], []
            alive = n[y] * np.exp(-time * z[y])
            for a in own:
                q, power, sd, link = (
                    keys[name][fleet][a] for name in ("keyLogFpar", "keyQpow", "keyVarObs", "predVarObsLink")
                )
                whole = {0: ssb[y], 1: caught[y] @ cw[y], 5: alive @ sw[y], 6: alive.sum(), 10: f[y, 1:4].mean()}
                whole[2] = f[y] / f[y].sum() * n[y] * np.exp(-z[y] / 2) @ cw[y]
                plus = a == own[-1] and keys["maxAgePlusGroup"][fleet]
                mean = np.log(
                    whole[measure]
                    if measure >= 0
                    else (alive if fleet else caught[y])[a : None if plus else a + 1].sum()
                )
                mean *= np.exp(p["logQpow"][power]) if power >= 0 and measure in (N, 0, 2) else 1
                mean += p["logFpar"][q] if q >= 0 else 0
                if not fleet and year in keys["keyScaledYears"]:
                    scale = keys["keyParScaledYA"][keys["keyScaledYears"].index(year)][a]
                    mean -= p["logScale"][scale] if scale >= 0 else 0
                sd = p["logSdLogObs"][sd]
                sds.append(
                    np.exp(sd) if link < 0 else np.log1p(np.exp(sd + np.expm1(p["predVarObs"][link]) * mean)) ** 0.5
                )
                means.append(mean)
                if link >= 0 and np.isnan(row[ages[a]]):
                    total -= stats.norm.logpdf(0, 0, sds[-1])
            logs = np.log(row.to_numpy() if measure >= 0 else row[ages[own]].to_numpy())
            if (seen := ~np.isnan(logs)).any():
                covariance = (np.outer(sds, sds) * correlation)[np.ix_(seen, seen)]
                total -= stats.multivariate_normal.logpdf(logs[seen], np.array(means)[seen], covariance)
    return total


@pytest.mark.parametrize(
    ("first_age", "changes"),
    [
        (1, {"maxAgePlusGroup": [0, 0, 1, *[0] * 6], "corFlag": 1}),
        (0, {"stockRecruitmentModelCode": 2, "corFlag": 0}),
        (
            3,
            {
                "stockRecruitmentModelCode": 1,
                "predVarObsLink": [[0, 0, 0, N, 1, 1], [1, 1, 1, 1, N, N], *[[N] * 6] * 7],
            },
        ),
        (1, {"stockRecruitmentModelCode": 3, "constRecBreaks": [2016, 2019.5]}),
    ],
)
def test_every_option_has_its_equation(first_age, changes):
    stock, keys, rng = rich_stock(first_age), rich_keys(**changes), np.random.default_rng(1)
    model = as_model(sam.Assessment(stock, sam.Config(keys, fbarRange=[first_age + 1, first_age + 3])))
    table = model._table
    params = table.unflatten(table.expand(table.start[table.free] + rng.uniform(-0.1, 0.1, table.free.size)))
    states = {k: v + rng.normal(0, 0.1, v.shape) * (k != "missing") for k, v in model.random_effects.items()}
    logs = (
        np.column_stack([one for name, one in states.items() if name.startswith(kind)]) for kind in ("log_n", "log_f")
    )
    assert jax.jit(model.joint_nll)(params, states) == pytest.approx(written_out(stock, keys, params, *logs), rel=1e-11)
    assert params["sd[recruitment]"] == params["sd[survival]"][2] != params["sd[survival]"][3]
    assert params["sd[fishing]"][0] == params["sd[fishing]"][3] != params["sd[fishing]"][1] == params["sd[fishing]"][2]


@pytest.fixture(scope="module")
def fit():
    return sceam.fit(sam.Assessment(STOCK))


def test_the_defaults_recover_the_synthetic_stock(fit):
    assert fit.n_fixed == 7 + 3 + 4 and "SYNTHETIC" in fit.summary()
    truth = {
        "logFpar[0]": np.log(0.01),
        "logFpar[5]": np.log(0.04),
        "logSdLogObs[1]": np.log(0.25),
        "sd[survival]": 0.12,
    }
    own = fit.parameters.loc[list(truth)]
    assert (abs(own["estimate"] - list(truth.values())) < 3 * own["std_error"]).all()


@pytest.mark.parametrize("code", [0, 2])
def test_units_and_the_order_of_surveys_do_not_matter(code):
    surveys = [
        dataclasses.replace(one, index=one.index * size) for one, size in zip(STOCK.surveys, (1e-12, 1e12), strict=True)
    ]
    other = dataclasses.replace(STOCK, cn=STOCK.cn * 1e9, sw=STOCK.sw * 1e-6, surveys=surveys[::-1])
    plain, changed = (sceam.fit(sam.Assessment(one, {"stockRecruitmentModelCode": code})) for one in (STOCK, other))
    assert changed.nll == pytest.approx(plain.nll, abs=1e-6)
    assert_allclose(changed.derived("ssb"), 1e3 * plain.derived("ssb"), rtol=1e-3)


def test_a_known_link_on_mortality_is_a_change_of_m():
    change = pd.Series(np.sin(np.arange(40) / 4) / 3, index=STOCK.years)
    dsem = sceam.DSEM("m <-> m, 0, NA, 1", change.to_frame("m"), estimate_mu=[])
    linked = sceam.fit(sceam.couple(sam.Assessment(STOCK), dsem, {"mortality": "m"}))
    plain = sceam.fit(sam.Assessment(dataclasses.replace(STOCK, nm=STOCK.nm.mul(np.exp(change), axis=0))))
    assert linked.nll == pytest.approx(plain.nll - stats.norm.logpdf(change).sum(), abs=1e-6)
    assert_allclose(linked.derived("ssb"), plain.derived("ssb"), rtol=1e-4)
    with pytest.raises(sceam.InputError, match="would ignore the graph"):
        sam.forecast(linked, fval=0.3)


@pytest.mark.parametrize("by_fleet", [False, True])
def test_data_after_the_cut_do_not_reach_a_peel(by_fleet):
    keys, catch = {"predVarObsLink": [[0] * 6, [N] * 6, [N] * 6], "fbarRange": [2, 4]}, STOCK.cn.copy()
    catch.loc[2000, 3] = np.nan
    changed = catch.copy()
    changed.loc[2023 - by_fleet :] *= [5, np.nan, 0.2, 1, 3, 1]
    fits = (sceam.fit(sam.Assessment(dataclasses.replace(STOCK, cn=one), keys)) for one in (catch, changed))
    first, second = (
        sceam.retrospective(one, 2, by_fleet=by_fleet).estimates.query("last_year == 2022") for one in fits
    )
    assert_allclose(first[["estimate", "std_error"]], second[["estimate", "std_error"]], rtol=1e-4, atol=1e-6)


TARGETS = {
    "fval": [0.3, None, None, None, None, 0.0, 0.2],
    "fscale": [None, 0.5],
    "catchval": [None, None, 30_000],
    "landval": [None, None, None, 25_000],
    "nextssb": [None, None, None, None, 150_000],
}


def test_each_target_is_met_by_sams_forecast(fit):
    table = sam.forecast(fit, draws=301, **TARGETS, catchval_exact=[*[None] * 7, 20_000]).set_index(
        ["variable", "time"]
    )
    cells = [("fbar", 2024), ("catch", 2026), ("landings", 2027), ("ssb", 2029), ("catch", 2029), ("fbar", 2030)]
    assert_allclose(table.loc[cells, "estimate"], [0.3, 30_000, 25_000, 150_000, 0, 0.2], rtol=1e-6)
    assert_allclose(table.loc[("catch", 2031)], 20_000)
    assert table.loc[("fbar", 2025), "estimate"] == pytest.approx(0.15, rel=0.03) and "SYNTHETIC" in str(table)
    for settings in ({"f_noise": False}, {"f_noise": False, "selectivity_years": [2000, 2001], "base_year": 2020}):
        fbar = sam.forecast(fit, fscale=[1, 0.5, 0.5], **settings).query("variable == 'fbar'")["upper"]
        assert_allclose(fbar / fbar.iloc[0], [1, 0.5, 0.25])
    with pytest.warns(UserWarning, match="not met.*catchval in 2025"):
        sam.forecast(fit, catchval=[1e4, 1e9])
    for wrong, message in (
        ({"fvals": 0.3}, "Did you mean fval"),
        ({"fval": 0.3, "fscale": 1}, "2024 has 2 targets"),
        ({}, "Give a target"),
    ):
        with pytest.raises(sceam.InputError, match=message):
            sam.forecast(fit, **wrong)


def test_each_target_is_met_by_the_models_own_forecast(fit):
    result = sceam.forecast(fit, 9, assessment=sam.Assessment(STOCK, harvest=TARGETS))
    table = result.table.set_index(["variable", "time"])
    cells = [
        ("fbar", 2025),
        ("fbar", 2026),
        ("catch", 2027),
        ("landings", 2028),
        ("ssb", 2030),
        ("catch", 2030),
        ("fbar", 2033),
    ]
    assert_allclose(table.loc[cells, "estimate"], [0.3, 0.15, 30_000, 25_000, 150_000, 0, 0.2], rtol=1e-6)
    with pytest.warns(UserWarning, match="Target not met: catchval in 2025"):
        sceam.forecast(fit, 1, assessment=sam.Assessment(STOCK, harvest={"catchval": 1e9}))


def test_a_forecast_starts_from_the_last_states(fit):
    last = fit.state_covariance(2024).loc["log_n[1]", "log_n[1]"]
    assert last**0.5 == pytest.approx(
        fit.states.set_index(["variable", "time"]).loc[("log_n[1]", 2024), "std_error"], rel=1e-3
    )
    drawn = sceam.forecast(fit, 2, draws=2000).table.query("variable == 'log_n[1]'")
    assert_allclose(
        drawn["std_error"], (last + np.array([1, 2]) * fit.params["sd[recruitment]"] ** 2) ** 0.5, rtol=0.06
    )


def test_a_self_test_and_the_laplace_check_run(fit):
    assert sceam.self_test(fit, 4, seed=1, std_errors=False).replicates["converged"].all()
    assert sceam.laplace_check(fit, 40, seed=1).verdict in ("no bias found", "small bias")
