"""The closed loop with real refits."""

import dataclasses
import signal
import subprocess
import sys
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sceam
from assessments import age_structured as age
from sceam import Procedure
from sceam.management.loop import _estimator, _world
from sceam.rules import ICES, F, Tier3

from ..conftest import ROOT
from . import cases
from .cases import paths


def fifth(fit):
    return 0.2 * fit.derived("biomass")["estimate"].iloc[-1]


def by_hand(known, fit):
    """The plug-in with the data that a rule is shown, built as a user would."""
    stock, dsem, years = fit.model.assessment, fit.model.dsem, known.catch.index.to_numpy()
    index = np.exp(known.observations["survey"][0]).reindex(years).to_numpy()
    stock = dataclasses.replace(stock, years=years, catch=known.catch.to_numpy(), index=index)
    table = pd.DataFrame({name: known.observations[name][0] for name in ("warmth", "prey")})
    graph = sceam.DSEM(dsem.sem, table, family=sceam.Normal(sd=0.1), latent=["growth"])
    return sceam.couple(stock, graph, fit.model.links)


def test_a_refit_equals_an_ordinary_fit_of_the_same_data():
    shown = []

    def rule(fit):
        shown.append(fit)
        return fifth(fit)

    procedure = Procedure(rule, std_errors=True)
    sceam.mse(cases.plug_in(), {"a": procedure}, 7, 1, seed=1, sampling={"survey": 2, "prey": 3})
    known = shown[-3]  # two years short of the final length
    assert known.catch.index[-1] == 2028 and known.observations["survey"].index[-3:].tolist() == [2024, 2026, 2028]
    ordinary = sceam.fit(by_hand(known, cases.plug_in()))
    assert_allclose(known.derived("biomass"), ordinary.derived("biomass").loc[:2028], 1e-3)
    assert_allclose(known.reference_points, cases.points(ordinary), 1e-3)
    assert known.nll == pytest.approx(ordinary.nll, abs=1e-6)
    assert_allclose(known.parameters[["estimate", "std_error"]], ordinary.parameters[["estimate", "std_error"]], 2e-3)


def advice(study, name="a"):
    return study.years.query(f"procedure == '{name}'")["advice"].to_numpy()


def test_a_procedure_cannot_see_the_future():
    """Two climates part in 2028. Its data arrive in time for 2029, or with a lag for 2030."""
    procedures, years = {"a": Procedure(F(of="f_target")), "b": Procedure(F(of="f_target"), lag=1)}, range(2028, 2031)
    cold, warm = (
        sceam.mse(cases.plug_in(), procedures, 6, 1, seed=1, given=pd.DataFrame({"warmth": level}, years))
        for level in (-2.0, 2.0)
    )
    for name, blind in (("a", 4), ("b", 5)):
        assert_array_equal(advice(cold, name)[:blind], advice(warm, name)[:blind])
        assert advice(warm, name)[blind] > 1.05 * advice(cold, name)[blind]


def test_a_procedure_cannot_see_the_truth():
    """Without new samples, very different stocks get the same advice."""
    nothing = dict.fromkeys(("survey", "warmth", "prey"), 0)
    study = sceam.mse(cases.plug_in(), {"a": Procedure(F(0.05))}, 5, 3, seed=1, sampling=nothing)
    assert np.ptp(paths(study, "biomass"), axis=0).min() > 30
    assert_allclose(advice(study).reshape(3, -1), np.tile(advice(study)[:5], (3, 1)), 1e-6)


@pytest.mark.parametrize("fallback", ["last_catch", "last_fit", "close"])
def test_a_failed_refit_follows_the_fallback_and_is_counted(fallback):
    after, expected = _estimator.Estimator.after, {}

    def failing(self, last, data):
        if len(data.catches) == 3:
            expected["last_fit"] = last.perceived.projected(data.catches[2:], F(0.1))[0]
            raise _estimator.Failed("NOT CONVERGED: made to fail.")
        return after(self, last, data)

    with mock.patch.object(_estimator.Estimator, "after", failing), pytest.warns(sceam.ConvergenceWarning):
        study = sceam.mse(cases.plug_in(), {"a": Procedure(F(0.1), fallback=fallback)}, 5, 1, seed=1)
    assert advice(study)[3] == (expected | {"last_catch": advice(study)[2], "close": 0})[fallback]
    assert study.years["failed"].tolist() == [False, False, False, True, False] and not study.converged
    assert study.message.startswith("NOT CONVERGED: 1 of 5") and advice(study)[4] > 0


def study(**running):
    procedures = {"refit": Procedure(fifth), "noisy": Procedure(F(of="f_target"), knowledge="shortcut")}
    return sceam.mse(cases.plug_in(), procedures, 5, 8, seed=3, implementation_sd=0.1, **running)


def assert_same(one, other):
    for table in ("trajectories", "years", "reference_points"):
        pd.testing.assert_frame_equal(getattr(one, table), getattr(other, table), check_exact=True)


@pytest.fixture(scope="module")
def alone():
    return study()


@pytest.mark.slow
def test_two_workers_give_the_same(alone):
    assert_same(study(workers=2), alone)


@pytest.mark.slow
def test_dask_gives_the_same(alone):
    distributed = pytest.importorskip("distributed")
    with distributed.Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        assert_same(study(executor=client), alone)


KILLED = """
import os, signal, sys
from sceam.management.loop import _replicate
from tests.management import test_refits

call = _replicate.Task.__call__
_replicate.Task.__call__ = lambda task, key: os.kill(os.getpid(), signal.SIGKILL) if key[1] == 5 else call(task, key)
test_refits.study(store=sys.argv[1])
"""


def test_a_killed_study_resumes_and_gives_the_same(alone, tmp_path):
    store = tmp_path / "study.db"
    assert subprocess.run([sys.executable, "-c", KILLED, store], cwd=ROOT).returncode == -signal.SIGKILL
    with mock.patch.object(_world.Truth, "__init__", autospec=True, side_effect=_world.Truth.__init__) as made:
        assert_same(study(store=store), alone)
    assert {call.args[2] for call in made.call_args_list} == {0, 5, 6, 7}  # the trial, and what was missing
    with pytest.raises(sceam.InputError, match="procedure refit"):
        procedures = {"refit": Procedure(fifth, lag=1), "noisy": Procedure(F(of="f_target"), knowledge="shortcut")}
        sceam.mse(cases.plug_in(), procedures, 5, 8, seed=3, implementation_sd=0.1, store=store)


def other_assessment():
    return age.Assessment(age.synthetic()[0], recruitment="beverton_holt", bias_correction=True)


@pytest.mark.parametrize(
    ("truth", "model", "rule"),
    [
        (cases.plug_in, lambda: cases.plug_in("noise"), F(of="f_msy")),
        pytest.param(cases.linked, cases.general, Tier3(), marks=pytest.mark.slow),
        pytest.param(cases.linked, None, Tier3(), marks=pytest.mark.slow),
        pytest.param(cases.general, other_assessment, F(0.75, of="f_spr"), marks=pytest.mark.slow),
        pytest.param(cases.of_sam, None, ICES(), marks=pytest.mark.slow),
        pytest.param(cases.pollock, None, Tier3(closure=0.2), marks=pytest.mark.slow),
    ],
)
def test_each_kind_of_model_is_refitted_as_it_would_be_at_its_true_length(truth, model, rule):
    shown = []

    def watched(fit):
        shown.append(fit)
        return rule(fit)

    study = sceam.mse(truth(), {"a": Procedure(watched, model and model())}, 6, 2, seed=1, parameter_uncertainty=False)
    known, name = shown[-3], study.names[0]
    assert study.converged and study.metrics.set_index("metric")["value"]["error"] < 0.3
    ordinary = sceam.fit(known.model, std_errors=False)
    assert ordinary.model.years[-1] == known.catch.index[-1] == truth().model.assessment.years[-1] + 3
    assert_allclose(known.derived(name)["estimate"], ordinary.derived(name)["estimate"], 2e-3)
    assert rule(known) == pytest.approx(rule(ordinary), 2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sceam.ConvergenceWarning")
@pytest.mark.parametrize(("truth", "failures"), [(cases.linked, 0), (cases.pollock, 0), (cases.of_sam, 1)])
def test_refits_go_on_through_a_closure(truth, failures):
    """SAM's random walk of F takes a closure for a correlation near 1, at which a search can fail."""
    last = truth().model.assessment.years[-1]

    def rule(fit):
        return 0.0 if last < fit.catch.index[-1] + 1 <= last + 2 else F(0.2)(fit)

    study = sceam.mse(truth(), {"a": Procedure(rule)}, 6, 2, seed=1)
    assert study.years["failed"].sum() <= failures and (paths(study, "catch").iloc[:, :2] == 0).all(axis=None)
    assert study.metrics.set_index("metric")["value"]["error"] < 0.3
