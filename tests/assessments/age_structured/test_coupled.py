"""The synthetic two-fleet stock, in which one temperature series drives recruitment and mortality."""

import contextlib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sceam
from assessments import age_structured as age
from sceam.fitting._at_estimates import solve_at

from ...conftest import ROOT
from ...test_docs import run_page


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("manual")):
        return run_page(ROOT / "docs" / "age-structured.md")


def test_the_manual_finds_both_effects_and_forecasts(page):
    paths = page["fit"].paths.set_index("name")
    for name, truth in {"on_recruitment": -0.5, "on_mortality": 0.3}.items():
        assert abs(paths.loc[name, "estimate"] - truth) < 2 * paths.loc[name, "std_error"] < abs(truth) * 0.6
    table = page["forecast"].table.set_index(["variable", "time"])
    np.testing.assert_allclose(table.loc[("catch", 2025), ["lower", "upper"]].astype(float), 900)
    assert table.loc[("ssb", 2029), "std_error"] > table.loc[("ssb", 2025), "std_error"] > 0
    assert "SYNTHETIC" in repr(page["fit"]) and "SYNTHETIC" in repr(page["forecast"])
    for name in ("f_spr", "f_msy", "msy", "b0", "dynamic_b0"):
        found = page["fit"].derived(name)
        assert (found["std_error"] / found["estimate"]).between(0.01, 0.5).all()


@pytest.mark.slow
def test_a_self_test_recovers_both_effects(page):
    study = sceam.self_test(page["fit"], 200, seed=1, std_errors=False)
    bias = study.bias.set_index("name").loc[["on_recruitment", "on_mortality"]]
    print(study.message, bias.to_string(), sep="\n")
    # Maximum likelihood on 35 years is not free of bias. The effect on mortality has a relative error of a quarter.
    assert (bias["n"] == 200).all() and (bias["bias"].abs() < 0.1).all()


@pytest.mark.slow
def test_the_intervals_of_both_effects_cover_the_truth(page):
    bias = sceam.self_test(page["fit"], 40, seed=1).bias.set_index("name")
    assert (bias.loc[["on_recruitment", "on_mortality"], "coverage"] >= 0.85).all()


@pytest.mark.slow
def test_conditional_aic_and_d_separation(page):
    model = page["fit"].model
    exact = model.dsem._replace(sem=page["graph"] + "log_m <-> log_m, 0, NA, 0")
    fit = sceam.fit(sceam.couple(model.assessment, exact, model.links))
    result = sceam.d_separation(fit)
    assert result.n_failed == 0 and result.df == 6 and result.p_value > 0.05
    # At most one for each temperature, and one for each recruitment after the first. The data are precise.
    assert 60 < sceam.conditional_aic(fit).edf < 36 + 34


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["multinomial", "dirichlet_multinomial", "logistic_normal"])
def test_residuals_of_simulated_compositions_are_standard_normal(data, kind):
    scatter = {"dirichlet_multinomial": ("theta", -1.0), "logistic_normal": ("tau", 1.5)}.get(kind)
    overrides = {"sd[recruitment]": 0.8, "sd[survival]": 0.3}
    overrides |= {f"{name}_log_{scatter[0]}": scatter[1] for name in data._series} if scatter else {}
    stock = age.Assessment(data, random_ages="all", compositions=kind, bias_correction=True, overrides=overrides)
    fit = sceam.fit(stock, std_errors=False)
    fits = [solve_at(fit, draw.model, False) for draw in sceam.simulate(fit, 6, seed=1)]
    table = pd.concat(sceam.residuals(one, seed=seed) for seed, one in enumerate(fits))
    values = table["residual"][table["bin"].notna()].to_numpy()
    print(kind, values.size, values.mean(), values.std(), stats.kstest(values, "norm").pvalue)
    assert stats.kstest(values, "norm").pvalue > 0.01
    assert abs(values.std() - 1) < 3 / np.sqrt(2 * values.size)
    assert abs(np.corrcoef(values[1:], values[:-1])[0, 1]) < 3 / np.sqrt(values.size)


@pytest.mark.slow
def test_five_links_at_once_are_recovered(data):
    effects = {"recruitment": -0.4, "mortality_age1": 0.3, "survey_catchability": 0.2, "trawl_selectivity": 0.5}
    effects["weight"] = 0.15
    graph = "".join(f"temperature -> {name}, 0, on_{name}, {size}\n" for name, size in effects.items())
    graph += "".join(f"{name} <-> {name}, 0, NA, {0.3 * (name == 'recruitment')}\n" for name in effects)
    dsem = sceam.DSEM(graph, age.synthetic()[1], latent=list(effects))
    selectivity = {"survey": age.DoubleLogistic(descending_a50=6.0, descending_width=1.0)}
    stock = age.Assessment(data, recruitment="ricker", bias_correction=True, selectivity=selectivity)
    model = sceam.couple(stock, dsem, links={name: name for name in effects})
    fits = [sceam.fit(draw.model) for draw in sceam.simulate(model, 6, seed=1)]
    found = np.mean(
        [fit.parameters.loc[[f"on_{name}" for name in effects], ["estimate", "std_error"]] for fit in fits], 0
    )
    truth, margin = np.array(list(effects.values())), 3 * found[:, 1] / np.sqrt(len(fits))
    print(found)
    assert (np.abs(found[:, 0] - truth) < margin).all() and (margin < np.abs(truth)).all()
    closed = sceam.forecast(fits[0], 2, assessment=replace(stock, harvest=age.Harvest(f=0.0)))
    assert (closed.table.query("variable == 'catch'")["estimate"] == 0).all()
