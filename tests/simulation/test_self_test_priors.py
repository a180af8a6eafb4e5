"""A self-test's priors, against the closed forms of a normal mean. All data are synthetic."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import sceam
from sceam import distributions as dist
from sceam.cli import main
from sceam.simulation.self_test._priors import moved

from ..compilations import compilations

YEARS = np.arange(2000, 2016)
VALUES = np.random.default_rng(0).normal(5.0, 1.0, 16)


class Mean(sceam.Assessment):
    """Sixteen data with an sd of 1, and a prior at 3 that weighs as much as they do."""

    years: np.ndarray
    declared: bool

    def parameters(self):
        return {"mean": sceam.Parameter(4.0, prior=dist.Normal(3.0, 0.25) if self.declared else None)}

    def predict(self, params, processes, years):
        priors = {} if self.declared else {"twice": sceam.Prior(2 * params["mean"], dist.Normal(6.0, 0.5))}
        return sceam.Prediction({"y": sceam.Observation(years, VALUES, dist.Normal(params["mean"], 1.0))}, priors)


def graph(**options):
    data = pd.DataFrame({"y": VALUES}, YEARS)
    return sceam.DSEM("y <-> y, 0, NA, 1", data, priors={"mu[y]": dist.Normal(3.0, 0.25)}, **options)


@pytest.mark.parametrize("model", [Mean(YEARS, True), Mean(YEARS, False), graph(), graph(reml=True)])
def test_the_pull_of_a_prior_is_taken_out(model):
    fit = sceam.fit(model)
    truth = (VALUES.mean() + 3) / 2
    draws = sceam.simulate(fit, 40, seed=1)
    means = np.array([np.mean(one.observations["y"] if one.observations else one.data) for one in draws])
    sceam.self_test(fit, 1, seed=1, priors="redrawn")
    with compilations() as compiled:
        studies = {one: sceam.self_test(fit, 40, seed=1, priors=one) for one in ("declared", "centred", "redrawn")}
    assert len(compiled) < 10
    found = {name: study.errors.query("kind == 'parameter'")["estimate"].to_numpy() for name, study in studies.items()}
    np.testing.assert_allclose(found["declared"], (means + 3) / 2, atol=1e-5)
    np.testing.assert_allclose(found["centred"], (means + truth) / 2, atol=1e-5)
    centres = 2 * found["redrawn"] - means
    assert abs(centres.mean() - truth) < 0.12 and 0.17 < centres.std() < 0.33
    assert "not centred on the truth" in studies["declared"].message
    assert "flatters" in studies["centred"].message and "not centred" not in studies["redrawn"].message


@pytest.mark.parametrize("prior", [dist.LogNormal(2.0, 0.4), dist.Gamma(2.0, 0.3), dist.Beta(3.0, 9.0)])
def test_a_moved_prior_has_no_pull_at_the_truth(prior):
    centred = type(prior)(*moved(prior, np.array(0.6), None))
    mode = optimize.minimize_scalar(lambda x: -float(centred.log_prob(x)), bounds=(0.01, 0.99)).x
    assert mode == pytest.approx(0.6, abs=1e-4)
    drawn = type(prior)(*moved(prior, np.full(20_000, 0.6), np.random.default_rng(0)))
    slopes = np.asarray(drawn.log_prob(0.6001) - drawn.log_prob(0.5999))
    assert abs(slopes.mean()) < 3 * slopes.std() / np.sqrt(slopes.size)


class Walk(sceam.Assessment):
    years: np.ndarray

    def parameters(self):
        return {"level": sceam.Parameter(np.zeros(16), random=True), "mean": 5.0}

    def predict(self, params, processes, years):
        seen = sceam.Observation(years, VALUES, dist.Normal(params["mean"] + params["level"], 1.0))
        return sceam.Prediction({"y": seen}, {"levels": sceam.Prior(params["level"], dist.Normal(0.0, 0.5), years)})


def test_states_drawn_given_the_data_are_named(tmp_path):
    study = sceam.self_test(sceam.fit(Walk(YEARS)), 2, seed=1)
    assert "The states level are drawn given the data" in study.message and "levels" not in study.message
    study.save(tmp_path / "study")
    assert sceam.load(tmp_path / "study").message == study.message


def test_a_store_knows_its_priors(tmp_path):
    fit = sceam.fit(graph())
    sceam.self_test(fit, 1, seed=1, store=tmp_path / "store")
    with pytest.raises(sceam.InputError, match="priors"):
        sceam.self_test(fit, 1, seed=1, store=tmp_path / "store", priors="centred")


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    graph().data.to_csv("data.csv", index_label="year")
    (tmp_path / "graph.txt").write_text("y <-> y, 0, NA, 1")
    seen = []
    monkeypatch.setattr("sceam.cli._selftest.self_test", lambda *a, **k: seen.append(k) or sceam.self_test(*a, **k))
    source = ["dsem", "--graph", "graph.txt", "--data", "data.csv"]
    assert main(["selftest", *source, "--replicates", "2", "--priors", "redrawn"]) == 0
    assert seen[0]["priors"] == "redrawn" and "2 converged" in capsys.readouterr().out
