"""Small models for the tests of simulation, prediction and residuals. They share shapes, to compile less."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd

import sceam
from sceam.distributions import LogNormal, Normal

YEARS = np.arange(1961, 2021)
GRAPH = "x -> x, 1, arx\ny -> y, 1, ary\nx -> y, 0, b"
KNOWN = """
x -> x, 1, NA, 0.7
y -> y, 1, NA, 0.4
x -> y, 0, NA, 0.5
x <-> x, 0, NA, 0.8
y <-> y, 0, NA, 0.6
"""
VOLATILE = """
y <-> y, 0, x
x -> x, 1, NA, 0.8
x <-> x, 0, NA, 0.3
"""
SLOPED = """
y -> y, 1, x
y <-> y, 0, NA, 0.5
x -> x, 1, NA, 0.6
x <-> x, 0, NA, 0.3
"""


def blank(steps, columns="xy"):
    return pd.DataFrame(np.nan, index=np.arange(1, steps + 1), columns=list(columns))


def joint_covariance(steps, arx=0.7, ary=0.4, b=0.5, sdx=0.8, sdy=0.6):
    """Of the states of GRAPH: x at all times, then y."""
    same, lag = np.eye(steps), np.eye(steps, k=-1)
    root = np.linalg.inv(np.block([[same - arx * lag, 0 * same], [-b * same, same - ary * lag]]))
    return root * np.repeat([sdx, sdy], steps) ** 2 @ root.T


def series(seed=1):
    """Data from KNOWN with an error of sd 0.3 in y, and gaps."""
    rng = np.random.default_rng(seed)
    values = np.linalg.cholesky(joint_covariance(YEARS.size)) @ rng.normal(size=2 * YEARS.size)
    data = pd.DataFrame(values.reshape(2, -1).T, index=YEARS, columns=["x", "y"])
    data["y"] += 0.3 * rng.normal(size=YEARS.size)
    return data.mask(rng.random(data.shape) < 0.15)


def gaussian(data=None, sem=GRAPH, **settings):
    return sceam.DSEM(sem, series() if data is None else data, family={"y": sceam.Normal(sd=0.3)}, **settings)


@functools.cache
def gaussian_fit(reml=False):
    return sceam.fit(gaussian(reml=reml))


def moments(params, steps):
    """The mean and covariance of the states of GRAPH."""
    coefficients = (params[name] for name in ("arx", "ary", "b", "V[x]", "V[y]"))
    return np.repeat([params["mu[x]"], params["mu[y]"]], steps), joint_covariance(steps, *coefficients)


def smoothed(params, data):
    """The mean and covariance of the states of `gaussian` given data, by conditioning a dense normal."""
    (mean, covariance), values = moments(params, len(data)), data[["x", "y"]].to_numpy().T.ravel()
    seen, noise = ~np.isnan(values), np.diag(np.repeat([0.0, 0.09], len(data)))
    gain = np.linalg.solve((covariance + noise)[seen][:, seen], covariance[seen]).T
    return mean + gain @ (values - mean)[seen], covariance - gain @ covariance[seen]


@functools.cache
def count_fit():
    """Counts of y, with every coefficient known."""
    data = series()
    counts = np.random.default_rng(2).poisson(np.exp(data["y"].fillna(0.0)))
    data["y"] = np.where(data["y"].isna(), np.nan, counts)
    return sceam.fit(sceam.DSEM(KNOWN, data, family={"y": sceam.Poisson()}, estimate_mu=False))


def moderated(sem, data):
    return sceam.DSEM(sem, data, estimate_mu=False, log_variance_moderators=True)


@functools.cache
def moderated_fit(sem):
    """A latent x is the log sd (VOLATILE) or the autocorrelation (SLOPED) of y."""
    (draw,) = sceam.simulate(moderated(sem, blank(20)), seed=3)
    return sceam.fit(moderated(sem, draw.states.assign(x=np.nan)))


class Survey(sceam.Assessment):
    """An index whose log is a level, plus recruitment, plus noise of sd 0.3: the y of `gaussian`."""

    years: np.ndarray
    index: np.ndarray

    forecast_years = 2

    def parameters(self):
        return {"level": 0.0}

    def processes(self):
        return {"recruitment": sceam.Process(sd=sceam.Parameter(0.5))}

    def predict(self, params, processes, years):
        abundance = jnp.exp(params["level"] + processes["recruitment"])
        index = sceam.Observation(self.years, self.index, LogNormal(abundance[: self.years.size], 0.3))
        return sceam.Prediction({"index": index}, derived={"abundance": abundance})


class Tagged(sceam.Assessment):
    """Two random parameters, of which one declares its prior and the other does not."""

    years: np.ndarray

    def parameters(self):
        return {
            "declared": sceam.Parameter(np.zeros(3), random=True, prior=Normal(2.0, 0.5)),
            "penalised": sceam.Parameter(0.0, random=True),
        }

    def predict(self, params, processes, years):
        observations = {
            "first": sceam.Observation(self.years, np.zeros(3), Normal(params["declared"], 0.1)),
            "second": sceam.Observation(self.years, np.full(3, 4.0), Normal(params["penalised"], 1.0)),
        }
        return sceam.Prediction(observations, {"penalty": sceam.Prior(params["penalised"], Normal(0.0, 1.0))})


def survey():
    return Survey(YEARS, np.exp(series()["y"].to_numpy()))


@functools.cache
def coupled_fit():
    """The model of `gaussian_fit`, with the data of y in an assessment."""
    dsem = sceam.DSEM(GRAPH, series()[["x"]], latent="y")
    return sceam.fit(sceam.couple(survey(), dsem, links={"recruitment": "y"}))


def unconverged():
    """A fit whose verdict is a failure."""
    fit = gaussian_fit()
    verdict = dataclasses.replace(fit._estimate.verdict, problems=("The search stopped early.",))
    return sceam.Fit(fit.model, dataclasses.replace(fit._estimate, verdict=verdict))
