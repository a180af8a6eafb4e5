"""The model at the estimates of the authors' TMB model, against that model's results."""

import functools
import json

import numpy as np
import pandas as pd
import pooch
import pytest

from assessments import goa_pollock
from assessments.goa_pollock._fetch import SHA256

from .helpers import compiled, evaluate, run, starts


@functools.cache
def program(path, multiplier):
    stock = goa_pollock.Assessment(goa_pollock.read_dat(path), multiplier)
    return stock, compiled(functools.partial(evaluate, stock))


@pytest.mark.parametrize("case", [*(name for name in goa_pollock.GRAPHS if name != "dfa"), "moderate_without_age12"])
def test_likelihood_series_and_projection(reference, case):
    expected = json.loads((reference / "pollock" / f"{case}.json").read_text())
    stock, function = program(reference / "pollock/data/pk23_10.txt", None if "without" in case else 5.0)
    estimates = {name: np.asarray(value) for name, value in expected["assessment_parameters"].items()}
    assert [name for name, each in stock.parameters().items() if not each.fixed] == list(estimates)
    assert goa_pollock.GRAPHS[case.partition("_")[0]] == expected["sem"].strip()

    components, derived = function(starts(stock) | estimates, np.array(expected["states"]["recdev"]))
    components = {name: float(value) for name, value in components.items()}
    summer = components.pop("summer_acoustic_ages") + components.pop("summer_acoustic_lengths")
    wanted = {name: nll for name, nll in expected["nll_components"].items() if nll and "dsem" not in name}
    assert components | {"summer_acoustic_ages_and_lengths": summer} == pytest.approx(wanted, abs=1e-8)
    for name, series in expected["series"].items():
        np.testing.assert_allclose(derived[name][:54], series, rtol=1e-10)
    for name, series in expected["projection"].items():
        np.testing.assert_allclose(derived[name][54:], series, rtol=1e-8)


@pytest.mark.parametrize(("name", "last"), [("pk21_goa_pk.dat", 2021), ("pk24_12.txt", 2024)])
def test_other_years_run(reference, name, last):
    stock = goa_pollock.Assessment(goa_pollock.read_dat(reference / "pollock/data" / name))
    assert stock.years[-1] == last
    # The 2024 file switches both young indices off.
    assert stock.parameters()["age1_log_q"].fixed == (last == 2024)
    components, derived = run(stock, starts(stock), np.zeros(stock.years.size + 5))
    assert np.isfinite(list(components.values())).all()
    assert (derived["ssb"] > 0).all()


def test_indicators(reference):
    expected = pd.read_csv(reference / "pollock/indicators_transformed.csv", index_col="year")
    table = goa_pollock.read_indicators(reference / "pollock/data")
    pd.testing.assert_frame_equal(table.reindex(expected.index), expected, rtol=0, atol=1e-12)


def test_checksums_are_those_of_the_real_files(reference):
    assert {name: pooch.file_hash(reference / "pollock/data" / name) for name in SHA256} == SHA256
