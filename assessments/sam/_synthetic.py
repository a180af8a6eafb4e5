"""A made-up stock, for examples and tests that need no files."""

import numbers

import numpy as np
import pandas as pd

import sceam

from ._stock import Stock, Survey

_AGES, _LAST = np.arange(1, 7), 2024
_SELECTIVITY = np.array([0.2, 0.6, 1.0, 1.0, 0.9, 0.9])


def synthetic(years: int = 40, *, seed: int = 0) -> Stock:
    """A SYNTHETIC stock of ages 1 to 6 that ends in 2024, with two surveys at age. Its last year has no catch.

    Args:
        years: The number of years.
        seed: A whole number from 0, which makes the random draws repeatable.

    Example:
        data = sam.synthetic(years=30, seed=1)
    """
    if not (
        isinstance(years, numbers.Integral) and 12 <= years <= 2000 and isinstance(seed, numbers.Integral) and seed >= 0
    ):
        raise sceam.InputError(
            "A synthetic stock has from 12 to 2,000 years, and a seed that is a whole number from 0."
        )
    rng, time = np.random.default_rng(seed), np.arange(_LAST - years + 1, _LAST + 1)
    m, log_f, log_n = np.array([0.5, 0.3, 0.2, 0.2, 0.2, 0.2]), np.zeros((years, 5)), np.zeros((years, 6))
    log_n[0] = np.log(2e5) - 0.75 * np.arange(6)
    for year in range(1, years):
        # F and recruitment drift back, so that a long series stays a plausible stock.
        log_f[year] = 0.95 * log_f[year - 1] + rng.normal(0, 0.1) + rng.normal(0, 0.06, 5)
    f = 0.5 * _SELECTIVITY * np.exp(log_f[:, [0, 1, 2, 3, 4, 4]])
    for year in range(1, years):
        left = log_n[year - 1] - f[year - 1] - m
        young = 0.7 * log_n[year - 1, 0] + 0.3 * np.log(2e5) + rng.normal(0, 0.45)
        log_n[year] = np.append(young, np.append(left[:-2], np.logaddexp(*left[-2:])) + rng.normal(0, 0.12, 5))

    def table(values: object, noise: float = 0.0) -> pd.DataFrame:
        return pd.DataFrame(np.asarray(values) * rng.lognormal(0, noise, (years, 6)), time, _AGES)

    numbers_at_age, z, weights = np.exp(log_n), f + m, table(0.3 * _AGES**1.6, 0.05)
    spring, autumn = (table(numbers_at_age * np.exp(-when * z), 0.25) for when in (0.1, 0.7))
    surveys = [
        Survey("spring", (spring * [0.01, 0.03, 0.05, 0.05, 0.05, 0.05]).iloc[years // 4 :, :5], 0.1),
        Survey("autumn", (autumn * [0.02, 0.04, 0.05, 0.05, 0.05, 0.05]).iloc[years // 3 : -1, :4], 0.7),
    ]
    catch, caught = table(-numbers_at_age * np.expm1(-z) * f / z, 0.12).iloc[:-1], 1.1 * weights.iloc[:-1]
    maturity, landed = table([0.0, 0.2, 0.6, 0.9, 1.0, 1.0]), table([0.3, 0.8, 1.0, 1.0, 1.0, 1.0]).iloc[:-1]
    return Stock(
        catch, surveys, table(m), weights, maturity, cw=caught, lw=caught, dw=caught, lf=landed, synthetic=True
    )
