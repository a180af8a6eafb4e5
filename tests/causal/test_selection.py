import collections

import numpy as np
import pytest

import sceam

from ..causal_helpers import chain_data, coupled
from ..compilations import compilations
from ..dsem_cases import load

OPTIONS = ["x -> x, 1, rho", "x -> y, 0, a", "y -> z, 1, b", "z -> x, 1, back"]


@pytest.fixture(scope="module")
def forward():
    return sceam.stepwise(sceam.DSEM("", chain_data()), OPTIONS)


def test_the_true_arrows_are_found(forward):
    assert forward.selected == tuple(OPTIONS[:3])
    direct = sceam.fit(sceam.DSEM("\n".join(OPTIONS[:3]), chain_data()))
    assert forward.fit.aic == pytest.approx(direct.aic, abs=1e-6)
    assert forward.sem == direct.model.sem
    chosen = forward.steps.query("chosen")
    assert list(chosen["action"]) == ["add", "add", "add", "keep"]
    assert list(chosen["aic"]) == pytest.approx(list(forward.steps.groupby("step")["aic"].min()))
    assert repr(forward).count("<- chosen") == 4


def test_a_gain_in_aic_is_that_of_least_squares(forward):
    gain = forward.steps.query("step == 1 and option == 'x -> y, 0, a'")["delta_aic"].item()
    data = chain_data()
    assert gain == pytest.approx(len(data) * np.log(1 - data["x"].corr(data["y"]) ** 2) + 2, abs=1e-6)


def test_options_in_the_model_can_be_dropped_with_their_bounds(forward):
    model = sceam.DSEM("\n".join(OPTIONS), chain_data(), bounds={"back": (-1, 1), "rho": (0, 1)})
    backward = sceam.stepwise(model, "\n".join(OPTIONS))
    assert list(backward.steps.query("chosen")["action"]) == ["drop", "keep"]
    assert backward.fit.aic == pytest.approx(forward.fit.aic, abs=1e-6)


def test_the_lines_of_an_option_go_together():
    result = sceam.stepwise(sceam.DSEM("", chain_data()), ["x -> y, 0, a\nz -> x, 1, back"])
    assert list(result.steps["n_fixed"]) == [6, 8, 8, 6]


def twins():
    """With y a copy of x, the slopes on the two cannot be told apart."""
    return chain_data().assign(y=lambda table: table["x"], z=chain_data()["y"])


def test_a_failed_candidate_is_never_chosen():
    both = "x -> z, 0, a\ny -> z, 0, b"  # it would lower the AIC most
    with pytest.warns(sceam.ConvergenceWarning, match="2 of 4 candidates failed"):
        result = sceam.stepwise(sceam.DSEM("", twins()), [both, "x -> x, 1, rho"])
    assert result.selected == ("x -> x, 1, rho",)
    failed = result.steps.query("not converged")
    assert set(failed["option"]) == {both}
    assert failed["aic"].isna().all() and failed["message"].str.contains("cannot separate a, b").all()
    assert "FAILED" in repr(result)


def test_a_failed_start_is_left_or_reported():
    model = sceam.DSEM("x -> z, 0, a\ny -> z, 0, b", twins())
    with pytest.warns(sceam.ConvergenceWarning, match="1 of 2"):
        assert sceam.stepwise(model, "y -> z, 0, b").selected == ()
    with pytest.warns(sceam.ConvergenceWarning, match="NOT CONVERGED"):
        result = sceam.stepwise(model, "x -> x, 1, rho")
    assert not result.steps["chosen"].any()
    assert repr(result).startswith("NOT CONVERGED")


def test_candidates_share_compiled_code(monkeypatch):
    monkeypatch.setenv("SCEAM_CACHE", "off")  # what is loaded is not compiled
    with compilations() as events:
        result = sceam.stepwise(sceam.DSEM("", chain_data()), ["x -> y, 0, a", "y -> x, 2, b", "y -> y, 3, c"])
    # The candidates have three sets of lags or more. The selected graph, unpadded, may compile on its own.
    assert 1 <= max(collections.Counter(events).values()) <= 2
    assert len({tuple(one for one in included if ", 0," not in one) for included in result.steps["included"]}) > 2


def test_a_coupled_model(forward):
    model = coupled("")
    sceam.fit(model)
    with compilations() as events:
        result = sceam.stepwise(model, OPTIONS)
    assert not events
    assert result.selected == forward.selected
    assert result.fit.aic == pytest.approx(sceam.fit(coupled(result.sem)).aic, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "needs an arrow"),
        (["x -> w, 0, b"], "'w' is not a variable"),
        (["x -> z, 0, b", "x -> z, 0, c"], "repeats"),
        (["x -> y, 0, other"], "overlaps"),
        (["x -> z, 60, far"], "lag of 60"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sceam.InputError, match=message):
        sceam.stepwise(sceam.DSEM("x -> y, 0, a", chain_data()), options)


def test_every_candidate_matches_r(reference):
    case, model = load(reference, "stepwise")
    theirs = case["expected"]["stepwise"]
    result = sceam.stepwise(model._replace(sem=theirs["shared"]), theirs["options"])
    candidates = [candidate for step in theirs["steps"] for candidate in step["candidates"]]
    assert list(result.selected) == theirs["selected"]
    assert list(map(list, result.steps["included"])) == [one["included"] for one in candidates]
    assert list(result.steps["aic"]) == pytest.approx([one["aic"] for one in candidates], abs=2e-4)
