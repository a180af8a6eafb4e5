"""SAM's reference cases, and its plain model written in three other ways."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import sceam
from assessments import sam
from sceam import distributions

CASES = (
    "nscod/model",
    "nscod/us",
    "nsher/model",
    "nsher/bevholt",
    "codIN3Ben/model",
    "neaHaddock/model",
    "bfte2014/model",
    "mackerel/model",
)


def load(reference, case):
    """The assessment, and SAM's results."""
    folder, name = reference / "sam" / case.split("/")[0], case.split("/")[1]
    expected = json.loads((folder / ("expected.json" if name == "model" else f"{name}.expected.json")).read_text())
    return sam.Assessment(sam.read_stock(folder), sam.read_config(folder / f"{name}.cfg")), expected


def stretched(model, times):
    """A SYNTHETIC stock with the years of the catch repeated."""
    stock, years = model.stock, model.stock.cn.index.to_numpy()
    rows = np.resize(years, times * model.years.size)

    def longer(table):
        return table.reindex(rows).set_axis(years[0] + np.arange(rows.size))

    tables = {name: longer(one) for name, one in vars(stock).items() if isinstance(one, pd.DataFrame)}
    surveys = [dataclasses.replace(one, index=longer(one.index)) for one in stock.surveys]
    return sam.Assessment(dataclasses.replace(stock, **tables, surveys=surveys, synthetic=True), model.config)


class Plain:
    """The model of a stock like cod: a plus group, an F for each age with AR steps, and independent surveys at age."""

    def __init__(self, model):
        self.stock, self.years, self.fleets = model.stock, model.years, model._keys.fleets
        self.keys, self.m = model._keys, model.stock.nm.loc[model.years].to_numpy()
        states = model.processes()
        self.starts = {name: states[name].start for name in ("log_n", "log_f")}
        self.params = {name: one.start for name, one in model.parameters().items()}
        self.params |= {"log_sd_n": np.log([0.6, 0.2]), "log_sd_f": np.full(self.keys.f_sd.max() + 1, -1.5), "rho": 0.3}

    def sd_n(self, params):
        return jnp.exp(params["log_sd_n"])[self.keys.n_sd]

    def sd_f(self, params):
        return jnp.exp(params["log_sd_f"])[self.keys.f_sd]

    def correlation(self, params):
        return distributions.ar1_correlation(jnp.tanh(params["rho"]), self.keys.f_sd.size)

    def following(self, log_n, log_f, m):
        left = log_n - jnp.exp(log_f)[..., self.keys.f_state] - m
        return jnp.concatenate([log_n[..., :1], left[..., :-2], jnp.logaddexp(left[..., -2:-1], left[..., -1:])], -1)

    def observations(self, params, log_n, log_f):
        f, parts = jnp.exp(log_f)[:, self.keys.f_state], {}
        for fleet in self.fleets:
            z, keys = f + self.m, fleet.keys
            mean = log_n + jnp.log(f / z * (1 - jnp.exp(-z))) if fleet.time is None else log_n - fleet.time * z
            mean = mean[fleet.years[0] - self.years[0] :][: fleet.years.size, : fleet.ages.size]
            for name, sign in (("logFpar", 1), ("logScale", -1)):
                if name in keys and name in params:
                    mean += sign * jnp.append(params[name], 0.0)[keys[name]]
            normal = distributions.Normal(mean, jnp.exp(params["logSdLogObs"])[keys["logSdLogObs"]])
            parts[fleet.name] = sceam.Observation(fleet.years, fleet.logs, normal)
        return parts

    def steps(self, params, log_n, log_f):
        numbers = distributions.Normal(self.following(log_n, log_f, self.m)[:-1], self.sd_n(params))
        fishing = distributions.MultivariateNormal(log_f[:-1], self.sd_f(params), self.correlation(params))
        later = self.years[1:]
        return {"numbers": sceam.Prior(log_n[1:], numbers, later), "f": sceam.Prior(log_f[1:], fishing, later)}

    def derived(self, log_n):
        return {"ssb": (jnp.exp(log_n) * (self.stock.mo * self.stock.sw).loc[self.years].to_numpy()).sum(1)}


def as_bare_model(model):
    plain = Plain(model)

    def joint_nll(params, states):
        total = sum(-one.distribution.log_prob(one.value).sum() for one in plain.steps(params, **states).values())
        for one in plain.observations(params, **states).values():
            total -= jnp.sum(~np.isnan(one.value) * one.distribution.log_prob(np.nan_to_num(one.value)))
        return total

    return sceam.Model(joint_nll, plain.params, plain.starts, derived=lambda _, states: plain.derived(states["log_n"]))


class WithRandomParameters(sceam.Assessment):
    years: np.ndarray
    plain: Plain

    def parameters(self):
        return self.plain.params | {name: sceam.Parameter(one, random=True) for name, one in self.plain.starts.items()}

    def predict(self, params, processes, years):
        states = params, params["log_n"], params["log_f"]
        return sceam.Prediction(
            self.plain.observations(*states), self.plain.steps(*states), self.plain.derived(states[1])
        )


class WithDeviations(sceam.Assessment):
    """The first year is a flat random parameter, and standard normal processes lead on from it."""

    years: np.ndarray
    plain: Plain

    def parameters(self):
        return self.plain.params | {k: sceam.Parameter(one[0], random=True) for k, one in self.plain.starts.items()}

    def processes(self):
        return {k[-1]: sceam.Process(1.0, labels=range(one.shape[1])) for k, one in self.plain.starts.items()}

    def predict(self, params, processes, years):
        plain = self.plain
        steps = processes["f"][1:] @ jnp.linalg.cholesky(plain.correlation(params)).T * plain.sd_f(params)
        log_f = params["log_f"] + jnp.pad(jnp.cumsum(steps, axis=0), ((1, 0), (0, 0)))

        def year(log_n, inputs):
            return plain.following(log_n, *inputs[:2]) + inputs[2] * plain.sd_n(params), log_n

        log_n = jax.lax.scan(year, params["log_n"], (log_f, plain.m, jnp.roll(processes["n"], -1, axis=0)))[1]
        return sceam.Prediction(plain.observations(params, log_n, log_f), derived=plain.derived(log_n))


def in_each_way(model):
    plain = Plain(model)
    return {
        "states": model,
        "random": WithRandomParameters(model.years, plain),
        "deviations": WithDeviations(model.years, plain),
    }
