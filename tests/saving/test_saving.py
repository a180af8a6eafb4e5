"""Saved fits and studies."""

import dataclasses
import hashlib
import json
import random
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sceam
from sceam import load
from sceam.storage._json import as_json, decode

from .. import saved_case as case
from ..conftest import ROOT

FIXTURE = case.FOLDER / "version-1-fit.json"


def identical(one, other):
    pd.testing.assert_frame_equal(pd.DataFrame(one), pd.DataFrame(other), check_exact=True)


def assert_same_tables(one, other):
    for name in ("parameters", "covariance", "paths", "states", "components"):
        identical(getattr(one, name), getattr(other, name))
    assert one.derived_names == other.derived_names and one.summary() == other.summary()
    for name in one.derived_names:
        identical(one.derived(name), other.derived(name))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.json"
    case.fitted().save(path)
    return path


def test_without_the_model_the_tables_are_identical(path, tmp_path):
    fit, loaded = case.fitted(), load(path)
    assert_same_tables(loaded, fit)
    identical(sceam.total_effects(loaded), sceam.total_effects(fit))
    some = {"source": [case.FORMULA, case.SCRIPT], "target": "recdev", "max_lag": 2}
    identical(sceam.total_effects(loaded, **some), sceam.total_effects(fit, **some))
    assert sceam.compare({"loaded": loaded, "live": fit})["delta_aic"].tolist() == [0, 0]
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == path.read_bytes()


@pytest.mark.parametrize(
    "call",
    [
        sceam.forecast,
        sceam.retrospective,
        sceam.variance_explained,
        lambda fit: sceam.total_effects(fit, max_lag=9),
        lambda fit: sceam.total_effects(fit, kind="press"),
        lambda fit: sceam.self_test(fit, seed=1),
        lambda fit: fit.params,
    ],
)
def test_what_needs_the_model_says_so(call):
    with pytest.raises(sceam.InputError, match=r"sceam.load\(path, model\)"):
        call(case.saved())


def test_with_the_model_it_forecasts_identically_and_refits(path):
    # Neither a comment nor a starting value makes another model.
    fit, loaded = case.fitted(), load(path, case.model(graph=case.GRAPH.replace("effect", "effect, 0.3 # guess")))
    assert_same_tables(loaded, fit)
    for draws in (0, 20):
        identical(sceam.forecast(loaded, 2, draws=draws).table, sceam.forecast(fit, 2, draws=draws).table)
    assert sceam.fit(loaded.model, start=load(path), std_errors=False).nll == pytest.approx(fit.nll, abs=1e-8)


class OtherCode(case.ThreeAges):
    def predict(self, params, processes, years):
        prediction = super().predict(params, processes, years)
        return dataclasses.replace(prediction, derived=prediction.derived | {"z": params["survival"]})


def other_models():
    stock, table = case.inputs()
    yield {"table": table.mask(table == table.iloc[5, 2], 0.123)}, r"the column '\$x_\$'"
    yield {"table": table.set_axis(table.index + 1)}, "the column"
    yield {"graph": case.GRAPH.replace("1, effect", "0, effect")}, "the arrows"
    yield {"family": sceam.Normal(sd=0.2)}, "the measurement sd"
    yield {"bounds": {"effect": (0, None)}}, "the parameter 'effect'"
    yield {"priors": {"ar": sceam.distributions.Normal(0.0, 1.0)}}, "the prior 'ar'"
    yield {"forecast_years": 3}, "forecast_years"
    yield {"stock": dataclasses.replace(stock, log_index=stock.log_index + 1e-4)}, "the observations 'survey'"
    yield {"stock": dataclasses.replace(stock, weight=0.5)}, "field 'weight'"
    yield {"stock": OtherCode(stock.years, stock.log_index, stock.ages)}, "the derived quantity 'z'"


@pytest.mark.parametrize(("changes", "message"), list(other_models()))
def test_another_model_or_other_data_are_refused(changes, message):
    with pytest.raises(sceam.InputError, match=message):
        load(FIXTURE, case.model(**changes))


def test_a_function_is_known_by_what_it_computes(tmp_path):
    def model(data):
        return sceam.Model(lambda params, _: jnp.sum((data - params["mean"]) ** 2) / 2, {"mean": 0.0, "idle": 0.0})

    with pytest.warns(sceam.ConvergenceWarning):
        fit = sceam.fit(model(np.array([1.0, 3.0])))
    fit.save(tmp_path / "fit.json")
    assert repr(load(tmp_path / "fit.json")).startswith("NOT CONVERGED")
    assert_same_tables(load(tmp_path / "fit.json", model(np.array([1.0, 3.0]))), fit)
    for data, message in (([1.0, 4.0], "the likelihood"), ([3.0, 3.0], "the gradient")):
        with pytest.raises(sceam.InputError, match=message):
            load(tmp_path / "fit.json", model(np.array(data)))


def edited(tmp_path, change):
    """The fixture after a change to its contents, with the checksum as the manual defines it."""
    whole = json.loads(FIXTURE.read_text())
    change(whole["contents"])
    whole["sha256"] = hashlib.sha256(json.dumps(whole["contents"], separators=(",", ":")).encode()).hexdigest()
    (tmp_path / "edited.json").write_text(json.dumps(whole, indent=1), newline="\r\n")
    return tmp_path / "edited.json"


@pytest.mark.parametrize("reordered", [False, True])
def test_version_1_rejoins_its_model_even_if_the_engine_orders_states_otherwise(tmp_path, reordered):
    def reverse(contents):
        for name in ("states", "state_errors", "unknowns") if reordered else ():
            contents["estimate"][name]["$array"].reverse()

    loaded, fit = load(edited(tmp_path, reverse), case.model()), case.fitted()
    assert loaded.nll == pytest.approx(fit.nll, abs=1e-6)
    pd.testing.assert_frame_equal(loaded.states, case.saved().states, atol=1e-5)
    pd.testing.assert_frame_equal(sceam.forecast(loaded, 2).table, sceam.forecast(fit, 2).table, rtol=1e-3, atol=1e-4)


def test_version_1_studies_open():
    effect = case.saved().paths.set_index("name").loc["effect"]
    assert abs(effect["estimate"] - 0.5) < 2 * effect["std_error"]  # the truth
    assert case.saved("hindcast").skill().query("variable == 'recruitment'")["n"].item() == 3
    assert case.saved("retrospective").peels["last_year"].tolist() == [2019, 2018]
    assert case.saved("self-test").errors["replicate"].nunique() == 4
    assert all(
        "SYNTHETIC" in repr(case.saved(kind)) for kind in ("fit", "forecast", "hindcast", "retrospective", "self-test")
    )


def test_studies_come_back_identical(tmp_path):
    fit = case.fitted()
    for result, tables in (
        (sceam.hindcast({"one": fit}, 1, std_errors=False), ["peels", "forecasts", "terminal"]),
        (sceam.forecast(fit, 2, draws=5), ["table", "draws"]),
        (sceam.retrospective(fit, 1, std_errors=False), ["peels", "estimates", "mohns_rho"]),
        (sceam.self_test(fit, 2, seed=1, std_errors=False), ["replicates", "errors", "bias", "bias_by_time"]),
    ):
        result.save(tmp_path / "study.json", overwrite=True)
        loaded = load(tmp_path / "study.json")
        assert type(loaded) is type(result) and repr(loaded) == repr(result)
        for name in tables:
            identical(getattr(loaded, name), getattr(result, name))


def test_tables_of_every_type_survive():
    months = pd.period_range("2020-01", periods=2, freq="M")
    table = pd.DataFrame(
        {
            "$float": [np.nan, -np.inf],
            "text": ["NaN", None],
            "mixed": [months[0], None],
            "names": [("a",), ()],
            "month": months,
            "bin": pd.array([1, None], dtype="Int64"),
            "flag": [True, False],
        }
    )
    for one in (table, table.set_index("month"), table.set_index(["month", "flag"]), table.iloc[:0]):
        identical(decode(json.loads(as_json(one))), one)


def test_a_damaged_file_is_refused_or_unchanged(tmp_path):
    rng, content, refused = random.Random(1), (case.FOLDER / "version-1-hindcast.json").read_bytes(), 0
    for _ in range(300):
        at = rng.randrange(rng.choice([150, len(content)]))
        rest = rng.choice([b"", bytes([rng.randrange(256)]) + content[at + 1 :], content[at + 1 :]])
        (tmp_path / "damaged.json").write_bytes(content[:at] + rest)
        try:
            identical(load(tmp_path / "damaged.json").forecasts, case.saved("hindcast").forecasts)
        except sceam.InputError as error:
            refused += "damaged.json" in str(error)
    assert refused > 280


def test_other_files_are_named_for_what_they_are(tmp_path):
    (tmp_path / "newer.json").write_text(FIXTURE.read_text().replace('"version":1', '"version":2'))
    for path, message in (
        (tmp_path / "newer.json", "newer sceam, in version 2"),
        (edited(tmp_path, lambda contents: contents.pop("estimate")), "lacks part of a fit"),
        (ROOT / "tests" / "stores" / "version-1.jsonl", "store of a running study"),
        (ROOT / "README.md", "not a fit or study"),
        (tmp_path / "absent.json", "cannot be read"),
    ):
        with pytest.raises(sceam.InputError, match=message):
            load(path)


def test_only_a_result_of_the_same_kind_is_replaced_unasked(tmp_path):
    target = tmp_path / "mine.csv"
    target.write_text("year,x")
    with pytest.raises(sceam.InputError, match="left as it is"):
        case.saved().save(target)
    assert target.read_text() == "year,x"
    case.saved().save(target, overwrite=True)
    case.saved().labelled("Second").save(target)
    with pytest.raises(sceam.InputError, match="not a saved hindcast"):
        case.saved("hindcast").save(target)
    assert "Second" in repr(load(target)) and list(tmp_path.iterdir()) == [target]


def test_a_killed_save_leaves_the_earlier_file_whole(tmp_path):
    target = tmp_path / "fit.json"
    target.write_bytes(FIXTURE.read_bytes())
    # The system kills the process in the middle of the write, at a limit on the size of files.
    script = f"""
import resource, signal
from sceam import load
fit = load({str(target)!r}).labelled("Second")
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))
fit.save({str(target)!r})
"""
    assert subprocess.run([sys.executable, "-B", "-c", script], cwd=ROOT).returncode < 0
    assert [file.stat().st_size for file in tmp_path.glob(".*.partial")] == [10_000]
    assert target.read_bytes() == FIXTURE.read_bytes()


def test_labels_are_checked():
    with pytest.raises(sceam.InputError, match="Did you mean 'ssb'"):
        case.saved().labelled(units={"SSB": "t"})


@pytest.mark.slow
@pytest.mark.parametrize("reml", [False, True])
def test_a_monthly_dsem_comes_back_identical(tmp_path, reml):
    table = (
        case.inputs()[1].set_axis(["x", "y", "z"], axis=1).set_axis(pd.period_range("2020-01", periods=21, freq="M"))
    )
    dsem = sceam.DSEM("x -> y, 0, z\nx -> x, 1, ar", table, family={"y": sceam.Normal(sd=0.1)}, reml=reml)
    fit = sceam.fit(dsem)
    fit.save(tmp_path / "fit.json")
    assert_same_tables(load(tmp_path / "fit.json"), fit)
    identical(sceam.forecast(load(tmp_path / "fit.json", dsem)).table, sceam.forecast(fit).table)
