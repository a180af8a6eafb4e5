"""Small assessments whose likelihood, residuals or optima are known apart from the engine."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import sceam
from sceam import Observation, Parameter, Prediction, Process
from sceam import distributions as d

YEARS = np.arange(1991, 2021)
LOADINGS = np.array([[1.0, 0.0], [0.5, 1.0], [1.0, -1.0], [0.0, 0.7]])
SDS = np.array([0.3, 0.4, 0.25, 0.25])


class Walks(sceam.Assessment):
    """Two random walks, seen through two indices and the log-ratios of a composition: linear and Gaussian."""

    years: np.ndarray
    seen: np.ndarray

    def parameters(self):
        return {"level": 0.0}

    def processes(self):
        return {"steps": Process(Parameter(0.3), labels=["a", "b"], bias_correction=True)}

    def predict(self, params, processes, years):
        n = self.years.size
        means = params["level"] + np.tri(n) @ processes["steps"][:n] @ LOADINGS.T
        ratios = jnp.exp(jnp.pad(means[:, 2:], [(0, 0), (0, 1)]))
        shares = np.exp(np.pad(self.seen[:, 2:], [(0, 0), (0, 1)]))
        observations = {
            "spring": Observation(self.years, self.seen[:, 0], d.Normal(means[:, 0], SDS[0])),
            "autumn": Observation(self.years, np.exp(self.seen[:, 1]), d.LogNormal(jnp.exp(means[:, 1]), SDS[1])),
            "ages": Observation(self.years, shares / shares.sum(1, keepdims=True), d.LogisticNormal(ratios, SDS[2])),
        }
        return Prediction(observations, derived={"double": 2 * params["level"], "last": processes["steps"][:, 1]})


@functools.cache
def walks_fit():
    rng = np.random.default_rng(3)
    seen = 1 + rng.normal(0, 0.4, (30, 2)).cumsum(0) @ LOADINGS.T + rng.normal(0, SDS, (30, 4))
    seen[[2, 9], 0] = seen[5, 1] = seen[11, 2:] = np.nan
    return sceam.fit(Walks(YEARS, seen))


class Cohorts(sceam.Assessment):
    """Year classes of very different sizes pass through four ages, and are sampled in several ways."""

    years: np.ndarray
    overdispersed: bool = False

    def parameters(self):
        return {"decay": 0.4}

    def processes(self):
        return {"recruitment": Process(1.0)}

    def predict(self, params, processes, years):
        n = self.years.size
        logs = jnp.stack([jnp.pad(processes["recruitment"], (a, 0))[:n] - a * params["decay"] for a in range(4)], 1)
        shares, flat = jax.nn.softmax(logs), np.full((n, 4), 0.25)
        ages = d.DirichletMultinomial(shares, 60, 20.0) if self.overdispersed else d.Multinomial(shares, 60)
        count = Observation(self.years, np.full(n, 8.0), d.Poisson(3 * jnp.exp(logs).sum(1)))
        return Prediction({"ages": Observation(self.years, flat, ages), "count": count})


@functools.cache
def cohorts_fit(overdispersed=False):
    return sceam.fit(sceam.simulate(Cohorts(YEARS, overdispersed), seed=1)[0].model)


class Mean(sceam.Assessment):
    """Independent normal data, with a prior on their mean if asked."""

    years: np.ndarray
    values: np.ndarray
    prior: d.Distribution | None = None

    def parameters(self):
        return {
            "mean": Parameter(0.0, prior=self.prior),
            "sd": Parameter(1.0, lower=0.0),
            "known": Parameter(1.0, fixed=True),
        }

    def predict(self, params, processes, years):
        normal = d.Normal(params["mean"] * params["known"], params["sd"])
        return Prediction({"data": Observation(self.years, self.values, normal)}, derived={"twice": 2 * params["mean"]})


VALUES = np.random.default_rng(0).normal(2.0, 0.5, 30)
