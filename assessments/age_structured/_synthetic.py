"""A made-up stock, for demonstrations and tests. It is simulated in plain NumPy, apart from the model's own code."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

import sceam

from ._curves import ByAge, Logistic
from ._data import Data
from ._fields import Fleet, Index

_YEARS, _AGES = pd.RangeIndex(1990, 2025, name="year"), pd.RangeIndex(1, 7, name="age")
_WEIGHT = np.array([0.1, 0.3, 0.6, 0.9, 1.2, 1.5])
_MATURITY = np.array([0.0, 0.3, 0.8, 1.0, 1.0, 1.0])
_M, _SPAWNING_TIME, _SURVEY_TIME, _CATCHABILITY = 0.3, 0.25, 0.5, 0.2
_ON_RECRUITMENT, _ON_MORTALITY = -0.5, 0.3


def synthetic(seed: int = 1) -> tuple[Data, pd.DataFrame]:
    """Simulate two fleets, a survey and a temperature series. They say nothing about any real stock.

    Temperature is an autoregression. A degree of it adds -0.5 to the log of next year's recruitment, and 0.3 to the
    log of this year's natural mortality.

    Args:
        seed: A whole number from 0, which makes the random draws repeatable.

    Returns:
        The data, with `synthetic` true, and a table of `temperature` by year, with `attrs["synthetic"]` true.

    Example:
        data, temperature = age.synthetic(seed=1)
    """
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise sceam.InputError(f"The seed must be a whole number from 0, not {seed!r}: synthetic(seed=1).")
    rng, n_years, ages = np.random.default_rng(seed), len(_YEARS), _AGES.to_numpy()
    temperature = rng.normal(0, 0.8, n_years + 1)
    for year in range(n_years):
        temperature[year + 1] += 0.5 * temperature[year]

    phase = np.linspace(0, 1, n_years)[:, None]
    fishing = {
        "trawl": (0.1 + 0.6 * np.sin(np.pi * phase) ** 2) * _logistic(2.5, 0.5),
        "gillnet": (0.05 + 0.1 * phase) * np.array([0.05, 0.2, 0.6, 1.0, 0.7, 0.4]),
    }
    total = _M * np.exp(_ON_MORTALITY * temperature[1:, None]) + sum(fishing.values())
    stock = np.empty(total.shape)
    stock[0] = 10_000 * np.exp(-0.4 * (ages - 1)) * np.where(ages == ages[-1], 3.0, 1.0)
    for year in range(1, n_years):
        ssb = stock[year - 1] * np.exp(-_SPAWNING_TIME * total[year - 1]) @ (_MATURITY * _WEIGHT)
        surprise = _ON_RECRUITMENT * temperature[year] + rng.normal(0, 0.3)
        left = stock[year - 1] * np.exp(-total[year - 1])
        stock[year] = np.r_[2.5 * ssb / (1 + 2e-4 * ssb) * np.exp(surprise), left[:-2], left[-2:].sum()]

    def sample(at_age: np.ndarray, weight: Any, cv: float) -> tuple[pd.Series, dict[str, Any]]:
        totals = (at_age * weight).sum(1) * rng.lognormal(0, np.log1p(cv**2) ** 0.5, n_years)
        counts = rng.multinomial(200, at_age / at_age.sum(1, keepdims=True))
        sampled = {"cv": cv, "ages": pd.DataFrame(counts, _YEARS, _AGES), "sample_size": 200}
        return pd.Series(totals.round(1), _YEARS), sampled

    fleets = {}
    for (name, f), curve in zip(fishing.items(), (Logistic(), ByAge(full=[4])), strict=True):
        catch, sampled = sample(stock * f / total * -np.expm1(-total), _WEIGHT, 0.05)
        fleets[name] = Fleet(catch, selectivity=curve, **sampled)
    values, sampled = sample(_CATCHABILITY * stock * _logistic(1.5, 0.6) * np.exp(-_SURVEY_TIME * total), 1.0, 0.15)
    data = Data(
        fleets=fleets,
        indices={"survey": Index(values, timing=_SURVEY_TIME, units="numbers", **sampled)},
        natural_mortality=_M,
        maturity=pd.Series(_MATURITY, _AGES),
        weight=pd.Series(_WEIGHT, _AGES),
        spawning_time=_SPAWNING_TIME,
        mean_f_ages=(3, 5),
        synthetic=True,
    )
    measured = temperature + rng.normal(0, 0.1, temperature.size)
    covariates = pd.DataFrame({"temperature": measured.round(3)}, index=_YEARS.insert(0, _YEARS[0] - 1))
    covariates.attrs["synthetic"] = True
    return data, covariates


def _logistic(a50: float, width: float) -> Float[np.ndarray, " age"]:
    curve = special.expit((_AGES.to_numpy() - a50) / width)
    return curve / curve[-1]
