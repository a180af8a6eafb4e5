"""The self-test, on small synthetic models."""

import dataclasses
import inspect
import json
import pickle
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import sceam
from assessments import goa_pollock
from sceam import distributions
from sceam.cli import main
from sceam.running._fingerprint import fingerprint
from sceam.simulation._drawing import Simulator
from sceam.simulation.self_test import _replicate
from sceam.simulation.self_test._bias import Errors

from ..compilations import compilations

YEARS = np.arange(2001, 2013)


class Level(sceam.Assessment):
    """A constant abundance and its index: the mean and sd of a normal sample."""

    years: np.ndarray
    index: np.ndarray

    def parameters(self):
        return {"mean": 1.0, "sd": sceam.Parameter(1.0, lower=1e-3), "held": sceam.Parameter(2.0, fixed=True)}

    def predict(self, params, processes, years):
        mean = params["mean"] + jnp.zeros(len(years))
        index = sceam.Observation(self.years, self.index, distributions.Normal(mean, params["sd"]))
        return sceam.Prediction({"index": index}, derived={"biomass": params["held"] * mean})


class Recruits(sceam.Assessment):
    years: np.ndarray
    survey: np.ndarray
    forecast_years: int = 2

    def parameters(self):
        return {"log_mean": 2.0}

    def processes(self):
        return {"recruitment": sceam.Process(sd=sceam.Parameter(0.5))}

    def predict(self, params, processes, years):
        logs = params["log_mean"] + processes["recruitment"]
        survey = sceam.Observation(self.years, self.survey, distributions.Normal(logs[: len(self.years)], 0.3))
        return sceam.Prediction({"survey": survey}, derived={"recruitment": jnp.exp(logs)})


def level():
    return Level(YEARS, 5 + np.cos(np.arange(12.0)))


def covariates():
    rng = np.random.default_rng(4)
    heat = rng.normal(size=12)
    table = pd.DataFrame({"heat": heat, "growth": 3 + 0.8 * heat + rng.normal(0, 0.3, 12)}, index=YEARS)
    table.loc[[2003, 2008], "heat"] = np.nan
    return table


def coupled(graph="heat -> recdev, 0, effect", table=None, stock=None):
    table = covariates()[["heat"]] if table is None else table
    stock = stock or Recruits(YEARS, covariates()["growth"].to_numpy() + 0.4 * np.cos(2 * np.arange(12)))
    return sceam.couple(stock, sceam.DSEM(graph, table, latent=["recdev"]), links={"recruitment": "recdev"})


@pytest.fixture(scope="module")
def fit():
    return sceam.fit(level())


@pytest.fixture(scope="module")
def serial(fit):
    return sceam.self_test(fit, 6, seed=1)


@pytest.fixture(scope="module")
def linked():
    return sceam.fit(coupled())


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.replicates, other.replicates, check_exact=True)
    pd.testing.assert_frame_equal(one.errors, other.errors, check_exact=True)


def test_bias_and_coverage_are_those_of_a_normal_sample(fit):
    n, count, truth = 12, 200, fit.params
    study = sceam.self_test(fit, count, seed=1, level=0.9)
    bias, z = study.bias.set_index("name"), stats.norm.ppf(0.95)
    assert list(bias.index) == ["mean", "sd", "biomass"] and (bias["n"] == count).all()
    assert (bias["scale"] == "relative").all()

    # The same data, through the textbook's formulas.
    samples = np.array([one.observations["index"]["value"] for one in sceam.simulate(fit, count, seed=1)])
    means, sds = samples.mean(1), samples.std(1)
    errors, covered = means / truth["mean"] - 1, abs(means - truth["mean"]) <= z * sds / n**0.5
    expected = [errors.mean(), stats.sem(errors), np.median(errors), np.mean(errors**2) ** 0.5, covered.mean()]
    columns = ["bias", "bias_mc_error", "median", "rmse", "coverage"]
    # Twelve years that share one error are worth no more than one.
    for name in ("mean", "biomass"):
        np.testing.assert_allclose(bias.loc[name, columns].to_numpy(float), expected, atol=1e-6)
    np.testing.assert_allclose(study.replicates["nll"], n * (np.log(2 * np.pi * sds**2) + 1) / 2, atol=1e-6)

    # And the theory: the estimate of the sd is too small, and so is the interval of the mean.
    shrinkage = (2 / n) ** 0.5 * special.gamma(n / 2) / special.gamma((n - 1) / 2) - 1
    assert abs(bias.loc["sd", "bias"] - shrinkage) < 3 * bias.loc["sd", "bias_mc_error"] < -shrinkage
    coverage = 2 * stats.t.cdf(z * ((n - 1) / n) ** 0.5, n - 1) - 1
    assert abs(bias.loc["mean", "coverage"] - coverage) < 3 * bias.loc["mean", "coverage_mc_error"]


def test_the_scale_is_absolute_near_zero_and_a_constant_has_no_coverage():
    names = ["clear", "near", "gone", "catch", "catch", "anomaly", "anomaly"]
    quantities = pd.DataFrame({"kind": ["parameter"] * 3 + ["derived"] * 4, "name": names})
    truth = np.array([[-2, 0.01, 1e-9, 10, 0, -1, 1]] * 2)
    estimate = np.array([[-2.2, 0.51, 1e-9, 11, 0, 0, 2], [-2.2, -0.29, 1e-9, 13, 0, 0, 2]])
    errors = np.array([[0, 1, 1, 1, 0, 1, 1]] * 2)
    table = Errors(quantities, truth, estimate, errors, 0.95, ["gone"]).statistics(["kind", "name"])
    assert list(table["scale"]) == ["relative", "absolute", "absolute", "relative", "absolute"]
    np.testing.assert_allclose(table["bias"], [0.1, 0.1, 0, 0.2, 1])
    np.testing.assert_allclose(table["coverage"], [0, 1, 1, 0.5, 1])


def test_without_standard_errors_there_is_no_coverage(fit, serial):
    study = sceam.self_test(fit, 6, seed=1, std_errors=False)
    assert study.bias["coverage"].isna().all() and study.errors["covered"].isna().all()
    assert repr(study).startswith("6 replicates: 6 converged, 0 converged on a boundary, 0 failed.")
    assert "no coverage" in repr(study) and "no coverage" not in repr(serial)
    np.testing.assert_allclose(study.bias["bias"], serial.bias["bias"], atol=1e-6)


def test_failures_are_retried_and_accounted_for(fit, serial, monkeypatch):
    refit, draw, numbers = _replicate.fit_quietly, Simulator.draw, []

    def drawing(self, seed, number):
        numbers.append(number)
        if number == 4:
            raise sceam.InputError("The process explodes.")
        return draw(self, seed, number)

    def fitting(model, std_errors, start):
        if numbers[-1] == 1 and start:
            raise np.linalg.LinAlgError("singular")
        if numbers[-1] == 2:
            index = model._data["index"]
            model = model._replace(data={"index": index._replace(value=np.inf * index.value)})
        return refit(model, std_errors, start)

    monkeypatch.setattr(Simulator, "draw", drawing)
    monkeypatch.setattr(_replicate, "fit_quietly", fitting)
    with pytest.warns(sceam.ConvergenceWarning, match="4 converged, 0 converged on a boundary, 2 failed"):
        study = sceam.self_test(fit, 6, seed=1)
    table = study.replicates
    assert list(table["converged"]) == [True, True, False, True, False, True]
    assert list(table["attempts"]) == [1, 2, 2, 1, 0, 1]
    assert "default starts" in table["reason"][2] and "explodes" in table["reason"][4]
    assert (study.bias["n"] == 4).all()
    kept = serial.errors.query("replicate not in (2, 4)").reset_index(drop=True)
    pd.testing.assert_frame_equal(study.errors, kept, atol=1e-4)

    monkeypatch.setattr(Simulator, "draw", lambda self, seed, number: drawing(self, seed, 4))
    with pytest.warns(sceam.ConvergenceWarning):
        study = sceam.self_test(fit, 2, seed=1)
    assert "No replicate converged" in repr(study) and study.errors.empty and (study.bias["n"] == 0).all()


def test_a_store_serves_the_same_optimum_and_synthetic_data_that_differ_by_rounding(fit, tmp_path):
    class Synthetic(Level):
        synthetic = True

    def study(factor, shift=0.0):
        model = sceam.fit(Synthetic(YEARS, level().index * factor)).model
        estimate = dataclasses.replace(fit._estimate, values=fit._estimate.values + shift)
        return sceam.self_test(sceam.Fit(model, estimate), 2, seed=1, store=tmp_path / "study.jsonl")

    assert_same(study(1.0), study(1 + 1e-15, 5e-8))
    with pytest.raises(sceam.InputError, match="differs in: predictions"):
        study(1 + 1e-5)


def test_a_resumed_and_extended_study_is_the_same(fit, serial, tmp_path):
    store = tmp_path / "study.jsonl"
    sceam.self_test(fit, 4, seed=1, store=store)
    store.write_bytes(store.read_bytes()[:-40])
    assert_same(sceam.self_test(sceam.fit(level()), 6, seed=1, store=store), serial)
    assert len(store.read_text().splitlines()) == 7

    before, moved = store.read_bytes(), dataclasses.replace(fit._estimate, values=fit._estimate.values + 1e-5)
    for source, settings, named in [
        (fit, {"seed": 2}, "seed"),
        (fit, {"seed": 1, "std_errors": False}, "std_errors"),
        (fit, {"seed": 1, "idealistic": True}, "idealistic"),
        (fit, {"seed": 1, "estimation_model": level()}, "estimation_model"),
        (dataclasses.replace(fit, _estimate=moved), {"seed": 1}, "estimates"),
        (sceam.fit(Level(YEARS, level().index[::-1])), {"seed": 1}, "data"),
    ]:
        with pytest.raises(sceam.InputError, match=f"differs in: {named}"):
            sceam.self_test(source, 8, store=store, **settings)
    assert store.read_bytes() == before


def test_the_fingerprint_sees_graphs_data_and_edited_code():
    def changed(model):
        one, other = fingerprint(coupled()), fingerprint(model)
        return {name for name in one if not np.array_equal(one[name], other[name])}

    def predict(self, params, processes, years):
        prediction = Recruits.predict(self, params, processes, years)
        return dataclasses.replace(prediction, derived={"recruitment": 2 * prediction.derived["recruitment"]})

    edited = type("Recruits", (Recruits,), {"predict": predict})(YEARS, coupled().assessment.survey)
    assert changed(coupled()) == set()
    assert "model" in changed(coupled("heat -> recdev, 1, effect"))
    assert "data" in changed(coupled(table=covariates()[["heat"]] + 1e-12))
    assert changed(coupled(stock=edited)) == {"predictions"}


def test_two_workers_run_a_class_from_main_and_survive_a_loss(fit, serial, tmp_path):
    script = f"""
import os, pathlib, pickle, numpy as np, jax.numpy as jnp, sceam
from sceam import distributions
from sceam.coupling._coupled import as_model
YEARS, PARENT = np.arange(2001, 2013), os.getpid()
{inspect.getsource(Level)}
{inspect.getsource(level)}
def predict(self, *arguments, original=Level.predict):
    if os.getpid() != PARENT and not os.path.exists("lost"):
        pathlib.Path("lost").touch()
        os._exit(1)
    return original(self, *arguments)
Level.predict = predict
fit = sceam.Fit(as_model(level()), pickle.loads(pathlib.Path("estimate").read_bytes()))
sceam.self_test(fit, 6, seed=1, workers=2, store="study.jsonl")
"""
    (tmp_path / "estimate").write_bytes(pickle.dumps(fit._estimate))  # spares the script a compilation
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    store = tmp_path / "study.jsonl"
    assert (tmp_path / "lost").exists()
    assert sum("value" in json.loads(line) for line in store.read_text().splitlines()) == 6
    assert_same(sceam.self_test(fit, 6, seed=1, store=store), serial)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(processes=True, **settings) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_dask_gives_the_same_replicates(fit, serial, client):
    assert_same(sceam.self_test(fit, 6, seed=1, executor=client), serial)
    assert_same(sceam.self_test(fit, 6, seed=1, executor=client.get_executor()), serial)


def test_coupled_replicates_do_not_recompile_and_name_zero_variances(linked):
    sceam.self_test(linked, 1, seed=0)
    with compilations() as compiled:
        study = sceam.self_test(linked, 30, seed=1)
    assert compiled == []
    boundary = study.replicates.query("status == 'boundary'")
    assert set(boundary["zero_variances"]) == {("V[recdev]",)} and boundary["converged"].all()
    assert f"V[recdev] in {len(boundary)}" in repr(study)

    simulation = sceam.simulate(linked, 3, seed=1)[2]
    refit, errors = sceam.fit(simulation.model), study.errors.query("replicate == 2")
    series = errors.query("name == 'recruitment'").set_index("time")
    np.testing.assert_allclose(series["truth"], simulation.derived("recruitment"), rtol=1e-13)
    np.testing.assert_allclose(series[["estimate", "std_error"]], refit.derived("recruitment"), rtol=1e-3)
    assert list(series.index[series["forecast"]]) == [2013, 2014]
    quick = sceam.self_test(linked, 3, seed=1, std_errors=False).errors.query("replicate == 2")
    np.testing.assert_allclose(quick["estimate"], errors["estimate"], rtol=1e-9)
    by_time = study.bias_by_time.set_index("time")
    assert by_time.loc[2005, "bias"] == pytest.approx(study.errors.query("time == 2005")["relative_error"].mean())


def test_a_cross_test_fits_the_other_model_to_the_same_data(linked):
    simulation, plain = sceam.simulate(linked, seed=3)[0], coupled("heat -> recdev, 0, NA, 0")
    study = sceam.self_test(linked, 1, seed=3, estimation_model=plain)
    survey = simulation.observations["survey"]["value"].to_numpy()
    by_hand = coupled(plain.dsem.sem, simulation.data[["heat"]], Recruits(YEARS, survey))
    assert study.replicates["nll"][0] == pytest.approx(sceam.fit(by_hand).nll, abs=1e-6)
    assert "effect" not in set(study.bias["name"]) and "Cross-test" in repr(study)

    # The estimation model may use fewer years. Rows are then matched by label.
    fewer = Recruits(YEARS[3:], linked.model.assessment.survey[3:], forecast_years=0)
    study = sceam.self_test(linked, 1, seed=3, estimation_model=fewer)
    series = study.errors.query("name == 'recruitment'")
    np.testing.assert_allclose(series["truth"], simulation.derived("recruitment").loc[2004:2012], rtol=1e-13)
    assert study.errors.set_index("name").loc["log_mean", "estimate"] == pytest.approx(survey[3:].mean())


def test_bad_arguments_are_refused(linked):
    heat, survey = covariates()[["heat"]], linked.model.assessment.survey
    for settings, message in [
        ({"replicates": 0}, "replicates"),
        ({"seed": -1}, "seed"),
        ({"level": 95}, "level"),
        ({"idealistic": "no"}, "idealistic"),
        ({"estimation_model": linked}, "not a fit"),
        ({"estimation_model": linked.model.dsem}, "must be an Assessment"),
        ({"estimation_model": level()}, "observes 'index'"),
        ({"estimation_model": Recruits(YEARS, np.exp(survey))}, "values of 'survey'"),
        ({"estimation_model": coupled(table=2 * heat)}, "other values of heat"),
        ({"estimation_model": coupled(table=heat.fillna(0.0))}, "heat where the fit simulates none"),
        ({"estimation_model": coupled(table=covariates())}, "growth where the fit simulates none"),
    ]:
        with pytest.raises(sceam.InputError, match=message):
            sceam.self_test(linked, **{"seed": 1} | settings)
    with pytest.raises(sceam.InputError, match="takes a fit"):
        sceam.self_test(linked.model, seed=1)


def test_a_lone_dsem_compares_the_states_that_it_cannot_see():
    fit = sceam.fit(sceam.DSEM("heat -> growth, 0, slope", covariates()))
    simulation = sceam.simulate(fit, seed=1)[0]
    states = sceam.self_test(fit, 1, seed=1).errors.query("kind == 'state'")
    assert list(zip(states["name"], states["time"], strict=True)) == [("heat", 2003), ("heat", 2008)]
    np.testing.assert_array_equal(states["truth"], simulation.states.loc[[2003, 2008], "heat"])
    refit = sceam.fit(simulation.model).states.query("observed.isna()")
    np.testing.assert_allclose(states[["estimate", "std_error"]], refit[["estimate", "std_error"]], rtol=1e-3)

    # Without gaps the slope is that of least squares, on all the years.
    errors = sceam.self_test(fit, 1, seed=1, idealistic=True).errors.set_index("name")
    assert set(errors["kind"]) == {"parameter"}
    slope = stats.linregress(simulation.states["heat"], simulation.states["growth"]).slope
    assert errors.loc["slope", "estimate"] == pytest.approx(slope, abs=1e-5)


def test_the_command_runs_on_a_scheduler_and_resumes(tmp_path, monkeypatch, capsys, client):
    monkeypatch.chdir(tmp_path)
    covariates().to_csv("data.csv", index_label="year")
    (tmp_path / "graph.txt").write_text("heat -> growth, 0, slope")
    command = ["selftest", "dsem", "--graph", "graph.txt", "--data", "data.csv", "--replicates", "3"]
    assert main(command) == 0
    expected = capsys.readouterr().out
    assert expected.startswith("graph.txt: 3 replicates: 3 converged") and "slope" in expected
    assert main([*command, "--scheduler", client.scheduler.address, "--store", "study.jsonl"]) == 0
    assert capsys.readouterr().out == expected
    for arguments, message in [
        ([*command, "--store", "study.jsonl", "--seed", "2"], "seed (1 there, 2 here)"),
        ([*command, "--workers", "0"], "--workers"),
        (["selftest", "dsem"], "needs both"),
        (["selftest", "synthetic", "--graph", "modrate"], "Did you mean 'moderate'"),
        (["selftest", "synthetic", "--reml"], "takes no --reml"),
    ]:
        assert main(arguments) == 2
        assert message in capsys.readouterr().err


def test_simulated_pollock_data_are_valid_with_sample_sizes_below_one():
    data, _ = goa_pollock.synthetic(1)
    ages = data.fishery.ages
    ages = dataclasses.replace(ages, sample_sizes=np.resize([0.37, 1.5, 20.2], ages.sample_sizes.shape))
    stock = goa_pollock.Assessment(dataclasses.replace(data, fishery=dataclasses.replace(data.fishery, ages=ages)))
    for simulation in sceam.simulate(stock, 3, seed=1):
        for name, table in simulation.observations.items():
            assert np.isfinite(table.to_numpy()).all(), name  # catches and indices are logs, so positive
            if name.endswith(("ages", "lengths")):
                np.testing.assert_allclose(table.sum(axis=1), 1)
        assert (simulation.observations["fishery_ages"].iloc[::3].max(axis=1) == 1).all()
