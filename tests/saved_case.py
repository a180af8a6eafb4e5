"""A tiny SYNTHETIC stock, whose saved results in tests/saved/ stand for users' files. Its numbers must never change.

Its covariates have names that a page, a spreadsheet or a plot could mistake for code.
"""

import dataclasses
import functools
import os
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sceam
from sceam import distributions

SCRIPT, FORMULA, MATHS = ODD_NAMES = "<script>alert(1)</script>", "=1+1", "$x_$"
GRAPH = f"""
`{SCRIPT}` -> `{SCRIPT}`, 1, ar
`{SCRIPT}` -> `{FORMULA}`, 0, `@link`
`{FORMULA}` -> recdev, 1, effect
`{MATHS}` -> recdev, 0, nothing
"""
YEARS = np.arange(2001, 2021)
FOLDER = Path(__file__).parent / "saved"


class ThreeAges(sceam.Assessment):
    years: np.ndarray
    log_index: np.ndarray
    ages: np.ndarray
    weight: float = 0.4

    def parameters(self):
        return {"log_mean": 2.0, "survival": sceam.Parameter(0.5, lower=0.01, upper=1.0)}

    def processes(self):
        return {"recruitment": sceam.Process(sd=sceam.Parameter(0.5))}

    def predict(self, params, processes, years):
        recruits = jnp.exp(params["log_mean"] + jnp.concatenate([jnp.zeros(2), processes["recruitment"]]))
        numbers = jnp.stack(
            [recruits[2 - age : len(recruits) - age] * params["survival"] ** age for age in range(3)], 1
        )
        seen = numbers[: len(self.years)]
        observations = {
            "survey": sceam.Observation(self.years, self.log_index, distributions.Normal(jnp.log(seen.sum(1)), 0.15)),
            "ages": sceam.Observation(
                self.years, self.ages, distributions.Multinomial(seen / seen.sum(1)[:, None], 60.0)
            ),
        }
        derived = {"recruitment": numbers[:, 0], "ssb": self.weight * numbers[:, 2], "z": -jnp.log(params["survival"])}
        return sceam.Prediction(observations, derived=derived)


def inputs():
    rng = np.random.RandomState(3)  # unlike a Generator's, its stream is frozen
    first, second, third = rng.normal(size=(3, 21))
    second = 0.8 * first + 0.5 * second
    recruits = np.exp(2 + np.r_[0, 0, 0.5 * second[:-1] + rng.normal(0, 0.3, 20)])
    numbers = np.column_stack([recruits[2 - age : 22 - age] * 0.6**age for age in range(3)])
    log_index = (np.log(numbers.sum(1)) + rng.normal(0, 0.15, 20)).round(3)
    ages = np.array([rng.multinomial(60, row / row.sum()) for row in numbers]) / 60
    table = pd.DataFrame(dict(zip(ODD_NAMES, (first, second, third), strict=True)), index=np.arange(2000, 2021)).round(
        3
    )
    log_index[4], table.iloc[[3, 9], 1] = np.nan, np.nan
    return ThreeAges(YEARS, log_index, ages), table


def model(stock=None, table=None, graph=GRAPH, forecast_years=2, **options):
    own_stock, own_table = inputs()
    options = {"family": sceam.Normal(sd=0.1), "latent": ["recdev"]} | options
    dsem = sceam.DSEM(graph, own_table if table is None else table, **options)
    return sceam.couple(stock or own_stock, dsem, links={"recruitment": "recdev"}, forecast_years=forecast_years)


@functools.cache
def fitted():
    return sceam.fit(model()).labelled("Three ages", units={"ssb": "kt", MATHS: "$ per kg_$"}, synthetic=True)


@functools.cache
def saved(kind="fit"):
    return sceam.load(FOLDER / f"version-1-{kind}.json")


def failed(fit):
    """A loaded fit with the verdict of a failure."""
    verdict = dataclasses.replace(fit._estimate.verdict, problems=("The search stopped early.",))
    return type(fit)(dataclasses.replace(fit._estimate, verdict=verdict), fit._labels, fit._inputs, fit._saved)


def program(name):
    """The path of a program that CI installs. Elsewhere its tests skip without it."""
    if not (path := shutil.which(name)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path
