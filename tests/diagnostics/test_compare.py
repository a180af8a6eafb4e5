"""Only likelihoods of the same thing are ranked. All data are synthetic."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sceam
from assessments import age_structured as age
from sceam import distributions as dist
from sceam.fitting._loaded import Detached

YEARS = np.arange(2000, 2012)
RNG = np.random.default_rng(1)
COUNTS, SHARES = 1.0 * RNG.poisson(6, 12) + 1, RNG.multinomial(50, [0.5, 0.3, 0.2], 12) / 50


class Tempered(dist.Distribution):
    mean: float
    weight: float

    def log_prob(self, value):
        return self.weight * dist.Normal(self.mean, 2.0).log_prob(value)

    def sample(self, rng):
        return rng.normal(self.mean, 2.0)


class Toy(sceam.Assessment):
    years: np.ndarray
    index: str = "normal"
    ages: str = "multinomial"
    n: float = 50.0
    first: int = 0
    prior: float | None = None
    backwards: bool = False

    def parameters(self):
        return {
            "mean": 6.0,
            "logits": np.zeros(2),
            "log_sd": sceam.Parameter(0.7, fixed=self.index != "free"),
            "log_n": sceam.Parameter(0.0, fixed=self.ages != "estimated", lower=-1.0, upper=1.0),
        }

    def predict(self, params, processes, years):
        mean, odds = params["mean"], jnp.exp(jnp.append(params["logits"], 0.0))
        shares, rows = odds / odds.sum(), np.arange(self.first, self.first + 10)[:: -1 if self.backwards else 1]
        index = {
            "poisson": dist.Poisson(mean),
            "lognormal": dist.LogNormal(mean, 0.4),
            "own": Tempered(mean, 1.0),
            "tempered": Tempered(mean, 0.5),
        }.get(self.index, dist.Normal(mean, jnp.exp(params["log_sd"])))
        ages = {
            "dirichlet": dist.DirichletMultinomial(shares, self.n, 30.0),
            "logistic": dist.LogisticNormal(shares, 0.4),
            "offset": dist.Multinomial(shares, self.n, offset=0.001),
        }.get(self.ages, dist.Multinomial(shares, self.n * jnp.exp(params["log_n"])))
        observations = {
            "index": sceam.Observation(self.years[rows], COUNTS[rows - self.first], index),
            "ages": sceam.Observation(self.years, SHARES, ages),
        }
        priors = {"mean": sceam.Prior(mean, dist.Normal(6.0, self.prior))} if self.prior else {}
        return sceam.Prediction(observations, priors)


def toy(**changes):
    return sceam.fit(Toy(YEARS, **changes), std_errors=False)


def reloaded(fit, folder, earlier=False):
    """As loaded without its model; `earlier` drops the entries that the first release did not save."""
    fit.save(folder / "fit.sceam")
    loaded = sceam.load(folder / "fit.sceam")
    inputs = {k: v for k, v in loaded._inputs.items() if not earlier or k not in ("measures", "penalties")}
    return Detached(loaded._estimate, loaded._labels, inputs, loaded._saved)


def unranked(one, other, reason):
    with pytest.warns(UserWarning, match=reason):
        table = sceam.compare({"one": one, "other": other})
    assert table[["delta_aic", "weight"]].isna().all(axis=None) and table["aic"].tolist() == [one.aic, other.aic]


def ranked(one, other):
    delta = sceam.compare({"one": one, "other": other})["delta_aic"]
    assert delta["one"] - delta["other"] == pytest.approx(one.aic - other.aic)


@pytest.fixture(scope="module")
def base():
    return toy()


@pytest.mark.parametrize(
    ("changes", "reason", "shows_in_residuals"),
    [
        ({"n": 12.5}, "sample sizes or weights of 'ages'", True),
        ({"ages": "dirichlet"}, "likelihood.* of 'ages'", True),
        ({"ages": "logistic"}, "likelihood.* of 'ages'", True),
        ({"ages": "estimated"}, "sample sizes", True),
        ({"index": "poisson"}, "counted or measured", True),
        ({"first": 2}, "years of 'index'", True),
        ({"ages": "offset"}, "empty bins", False),
        ({"index": "tempered"}, "'index'", False),
        ({"prior": 100.0}, "prior or penalty 'mean'", False),
    ],
)
def test_other_measures_are_not_ranked(base, changes, reason, shows_in_residuals, tmp_path):
    other = toy(**changes)
    unranked(base, other, reason)
    unranked(reloaded(other, tmp_path), base, reason)
    if shows_in_residuals:
        unranked(base, reloaded(other, tmp_path, earlier=True), reason)


@pytest.mark.parametrize("changes", [{"index": "free"}, {"index": "lognormal"}, {"backwards": True}])
def test_other_models_of_the_same_data_are(base, changes, tmp_path):
    other = toy(**changes)
    for one in (other, reloaded(other, tmp_path), reloaded(other, tmp_path, earlier=True)):
        ranked(base, one)


def test_a_density_of_ones_own_is_ranked_if_it_has_its_constants(base):
    ranked(base, toy(index="own"))


def test_the_age_structured_assessment(tmp_path):
    data = age.synthetic()[0]
    stock = age.Assessment(data, compositions="dirichlet_multinomial")
    fit, fixed, weighted = (
        sceam.fit(dataclasses.replace(stock, **changes), std_errors=False)
        for changes in ({}, {"overrides": {"sd[recruitment]": 0.6}}, {"composition_weights": {"trawl_ages": 0.25}})
    )
    for one in (fit, reloaded(fit, tmp_path, earlier=True)):
        ranked(one, fixed)
        unranked(one, weighted, "sample sizes or weights of 'trawl_ages'")
    with pytest.warns(UserWarning, match="'a', 'c' compare with each other"):
        assert sceam.compare({"a": fit, "b": weighted, "c": fixed})["weight"].isna().all()
    assert "trawl_ages" in sceam.plots.compare({"a": fit, "b": weighted}).get_supxlabel()


def lone(values, graph="", **options):
    return sceam.fit(sceam.DSEM(graph, pd.DataFrame({"y": values}, index=YEARS), **options), std_errors=False)


@pytest.mark.filterwarnings("ignore::sceam.ConvergenceWarning")
@pytest.mark.parametrize(("unit", "origin"), [(1e-12, 0.0), (1.0, 1e10)])
def test_data_are_told_apart_in_any_units(unit, origin):
    unranked(lone(origin + unit * COUNTS), lone(origin + unit * COUNTS[::-1]), "the column 'y'")


def test_a_tweedie_zero_is_no_density():
    values = np.where(COUNTS < 6, 0.0, COUNTS)
    unranked(lone(values), lone(values, "y <-> y, 0, NA, 0.1", family=sceam.Tweedie()), "counted or measured")


def test_a_vague_prior_neither_ranks_fits_nor_sways_a_selection():
    values, graph = np.sin(YEARS / 2.0), "y -> y, 1, rho"
    vague = lone(values, graph, priors={"rho": dist.Normal(0.0, 1e6)})
    unranked(lone(values), vague, "the prior of rho")
    ranked(vague, lone(values, f"{graph}\ny -> y, 2, NA, -0.1", priors={"rho": dist.Normal(0, 1e6)}))
    gain = sceam.stepwise(vague.model, graph, std_errors=False).steps.query("step == 1 and action == 'drop'")
    assert gain["delta_aic"].item() == pytest.approx(lone(values).aic - lone(values, graph).aic, abs=1e-5)
