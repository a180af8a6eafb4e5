"""Synthetic data of one size, so that tests share compiled code, and a count of compilations."""

import numpy as np
import pandas as pd

import sceam

STEPS = 60
CHAIN = "x -> x, 1, rho\nx -> y, 0, a\ny -> z, 1, b\nx -> z, 1, c"


def chain_data():
    """Drawn from CHAIN."""
    noise = np.random.default_rng(1).normal(size=(3, STEPS))
    x = noise[0].copy()
    for t in range(1, STEPS):
        x[t] += 0.6 * x[t - 1]
    y = 0.8 * x + noise[1]
    z = np.append(0, 0.5 * y[:-1] - 0.3 * x[:-1]) + noise[2]
    return pd.DataFrame({"x": x + 2, "y": y, "z": z}, index=range(1961, 1961 + STEPS))


class Survey(sceam.Assessment):
    """The smallest assessment: a precise index of its one process."""

    years: np.ndarray
    index: np.ndarray

    def parameters(self):
        return {"level": 0.0}

    def processes(self):
        return {"recruitment": sceam.Process()}

    def predict(self, params, processes, years):
        mean = params["level"] + processes["recruitment"][: self.years.size]
        index = sceam.Observation(self.years, self.index, sceam.distributions.Normal(mean, 0.05))
        return sceam.Prediction({"index": index})


def coupled(sem, **arguments):
    """The chain's data, with y seen only through an assessment."""
    data = chain_data()
    survey = Survey(data.index.to_numpy(), data["y"].to_numpy())
    dsem = sceam.DSEM(sem, data.assign(y=np.nan))
    return sceam.couple(survey, dsem, {"recruitment": "y"}, **arguments)
