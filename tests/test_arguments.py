"""Bad arguments of the functions that take a fit are refused by name, before any work. All data are synthetic."""

import itertools

import numpy as np
import pandas as pd
import pytest

import sceam
from sceam.cli import main

from .compilations import compilations

BAD = {
    "count": [-1, 2.5, "3", [3], np.nan, 10**12],
    "seed": [-1, 2.5, "3", None],
    "flag": ["no", 2, [True], np.nan],
    "share": [0, 1.5, "0.9", None, np.nan, [0.9]],
    "choice": ["neither", 3, ["x"], None],
    "names": [3.5, ["nothing"], [["x"]], {"x": 1}.items(), itertools.count()],
    "object": ["text", 3, [1]],
}
RUNNING = {"workers": "count", "executor": "object", "progress": "flag"}
PEELS = {"peels": "count", "level": "share", "std_errors": "flag", "restarts": "count"} | RUNNING
SHARES = {"target": "names", "times": "names", "given_moderators": "flag"}
CALLS = {
    "forecast": (
        {},
        {"years": "count", "draws": "count", "seed": "seed", "level": "share", "parameter_uncertainty": "flag"}
        | dict.fromkeys(("given", "scenarios", "assessment"), "object")
        | dict.fromkeys(("statistic", "scale"), "choice"),
    ),
    "hindcast": ({}, PEELS | {"horizon": "seed"}),
    "retrospective": ({}, PEELS),
    "self_test": (
        {"seed": 1},
        {"replicates": "count", "seed": "seed", "idealistic": "flag", "priors": "choice", "level": "share"}
        | {"estimation_model": "object", "std_errors": "flag"}
        | RUNNING,
    ),
    "simulate": (
        {"seed": 1},
        {"draws": "count", "seed": "seed"}
        | dict.fromkeys(("conditional", "parameter_uncertainty", "fill_gaps"), "flag"),
    ),
    "jitter": ({"seed": 1}, {"runs": "count", "seed": "seed", "spread": "choice"} | RUNNING),
    "laplace_check": ({"seed": 1}, {"replicates": "count", "seed": "seed"} | RUNNING),
    "profile": ({"name": "b"}, {"name": "choice", "level": "share", "progress": "flag"}),
    "mcmc": (
        {"seed": 1},
        dict.fromkeys(("draws", "warmup", "chains"), "count")
        | {"seed": "seed", "laplace": "flag", "progress": "flag", "target_acceptance": "share"},
    ),
    "residuals": ({}, {"kind": "choice", "seed": "seed"}),
    "d_separation": ({}, {"impute": "choice", "test": "choice", "seed": "seed", "progress": "flag"}),
    "total_effects": (
        {},
        {"source": "names", "target": "names", "max_lag": "count", "kind": "choice", "times": "names", "at": "object"},
    ),
    "variance_partition": ({}, SHARES),
    "variance_explained": ({}, SHARES),
    "backdoor_sets": (
        {"exposure": "x", "outcome": "y"},
        {"exposure": "choice", "outcome": "choice", "lag": "count", "unobserved": "names", "limit": "count"},
    ),
    "write_report": (
        {"path": "report.html"},
        dict.fromkeys(("forecast", "hindcast", "retrospective", "self_test"), "object")
        | {"detail": "names", "overwrite": "flag"},
    ),
    "plots.states": ({}, {"variables": "names", "forecast": "object"}),
    "plots.residuals": ({}, {"table": "object", "names": "names"}),
    "plots.total_effects": ({}, {"target": "names", "max_lag": "count"}),
}
VALID = {("jitter", "spread", "3"), ("backdoor_sets", "lag", "-1")}  # sound values among those of their kind


def series():
    x = np.random.default_rng(0).normal(size=(30, 2)) @ [[1, 0.5], [0, 1]]
    return pd.DataFrame(x, range(1990, 2020), ["x", "y"])


@pytest.fixture(scope="module")
def fit():
    return sceam.fit(sceam.DSEM("x -> y, 0, b\nx -> x, 1, a", series()))


def function(name):
    return getattr(sceam.plots if "." in name else sceam, name.removeprefix("plots."))


@pytest.mark.parametrize("name", CALLS)
def test_bad_values(fit, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (needed, kinds), accepted = CALLS[name], []
    for argument, value in ((argument, value) for argument, kind in kinds.items() for value in BAD[kind]):
        if (name, argument, repr(value)) not in VALID:
            try:
                function(name)(fit, **needed | {argument: value})
                accepted.append((argument, value))
            except sceam.InputError:
                pass
            except Exception as error:
                accepted.append((argument, value, error))
    assert not accepted


@pytest.mark.parametrize(
    "name",
    [*CALLS, "compare", "conditional_aic", "francis_weights", *(f"plots.{name}" for name in sceam.plots.__all__)],
)
@pytest.mark.parametrize("first", [None, 3, {"a": 1}])
def test_what_is_no_fit(name, first):
    with pytest.raises(sceam.InputError):
        function(name)(first, **CALLS.get(name, [{}])[0])


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("forecast", {"years": 10**8}),
        ("forecast", {"draws": 10**10}),
        ("forecast", {"years": 50_000, "draws": 500_000}),
        ("forecast", {"years": 100_000, "scenarios": dict.fromkeys(map(str, range(1000)))}),
        ("simulate", {"draws": 10**6, "seed": 1}),
        ("mcmc", {"draws": 10**6, "chains": 1000, "seed": 1}),
        ("profile", {"name": "b", "values": range(10**10)}),
        ("total_effects", {"max_lag": 10**9}),
    ],
)
def test_a_size_past_a_limit(fit, name, arguments):
    with compilations() as compiled, pytest.raises(sceam.InputError, match=r"limit|at most|from 0 to"):
        function(name)(fit, **arguments)
    assert not compiled


@pytest.mark.parametrize(
    "words",
    [
        "forecast --years 100000000",
        "forecast --draws 10000000000",
        "forecast --years 50000 --draws 500000",
        "selftest --replicates 1000000000",
        "hindcast --restarts 1000000",
        "hindcast --workers 1000000",
        "hindcast --peels 1000000",
    ],
)
def test_the_command_refuses_before_it_fits(words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sceam.fitting._fit.estimate", lambda *_: pytest.fail("It was fitted."))
    series().to_csv("data.csv", index_label="year")
    (tmp_path / "graph.txt").write_text("x -> y, 0, b")
    command, *flags = words.split()
    assert main([command, "dsem", "--graph", "graph.txt", "--data", "data.csv", *flags]) == 2
    error = capsys.readouterr().err
    assert "limit" in error or "at most" in error


@pytest.mark.parametrize(
    "wrong",
    [
        {"reml": "no"},
        {"log_variance_moderators": "no"},
        {"priors": [1]},
        {"bounds": (0, 1)},
        {"stationary": 3},
        {"latent": 3},
        {"family": sceam.Normal(sd="a")},
    ],
)
def test_the_arguments_of_a_dsem_are_checked_at_once(wrong):
    with pytest.raises(sceam.InputError):
        sceam.DSEM("x -> x, 1, r", pd.DataFrame({"x": [1.0, 3.0, 2.0]}), **wrong)


def test_a_dense_hessian_that_cannot_fit_in_memory_is_refused():
    with pytest.raises(sceam.InputError, match="past the limit of 30,000"):
        sceam.fit(sceam.Model(lambda p, u: (p - 1) ** 2 + (u**2).sum() + u.sum() ** 2, 0.0, np.zeros(30_001)))
