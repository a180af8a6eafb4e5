"""The synthetic stock's indicators and recruitment deviations: the moderate graph with invented figures."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from ._graphs import INDICATORS


class Variable(NamedTuple):
    """How a variable moves, and the first year in which it is observed."""

    mean: float
    persistence: float
    sd: float
    first: int = 0


# Causes come before their effects of the same year.
VARIABLES = {
    "sst": Variable(0.0, 0.4, 0.9, first=1985),
    "wind": Variable(0.0, 0.2, 1.0, first=2000),
    "copepods": Variable(0.0, 0.5, 0.9, first=1995),
    "euphausiids": Variable(0.0, 0.5, 0.9, first=2000),
    "euphausiid_diet": Variable(0.0, 0.3, 1.0, first=1995),
    "adult_condition": Variable(0.0, 0.3, 0.8, first=1990),
    "larvae": Variable(5.0, 0.2, 0.8, first=1980),
    "offshore_yoy": Variable(-2.0, 0.2, 0.8, first=1990),
    "nearshore_yoy": Variable(1.0, 0.3, 1.0, first=2005),
    "yoy_condition": Variable(0.0, 0.4, 0.8, first=1995),
    "recdev": Variable(0.0, 0.0, 0.4),
}
EFFECTS = {
    ("euphausiids", "adult_condition", 0): 0.5,
    ("adult_condition", "larvae", 1): 0.4,
    ("wind", "larvae", 0): -0.5,
    ("larvae", "offshore_yoy", 0): 0.7,
    ("sst", "yoy_condition", 0): -0.5,
    ("offshore_yoy", "recdev", 1): 0.6,
    ("sst", "recdev", 1): -0.3,
    ("yoy_condition", "recdev", 1): 0.4,
}
"""The coefficient of each (cause, effect, lag)."""

OFFSHORE_WITH_NEARSHORE = 0.6
"""The share of the offshore series' standardised shock that the nearshore series receives."""

OBSERVATION_SD = 0.1


def simulate(years: Int[np.ndarray, " year"], rng: np.random.Generator) -> pd.DataFrame:
    """The true states. As in a DSEM, everything is at its mean before the first year."""
    shocks = {name: rng.standard_normal(years.size) for name in VARIABLES}
    innovations = {name: variable.sd * shocks[name] for name, variable in VARIABLES.items()}
    innovations["nearshore_yoy"] += OFFSHORE_WITH_NEARSHORE * shocks["offshore_yoy"]

    anomalies = {name: np.zeros(years.size + 1) for name in VARIABLES}
    for now in range(1, years.size + 1):
        for name, variable in VARIABLES.items():
            caused = sum(
                size * anomalies[cause][now - lag] for (cause, effect, lag), size in EFFECTS.items() if effect == name
            )
            anomalies[name][now] = variable.persistence * anomalies[name][now - 1] + caused
            anomalies[name][now] += innovations[name][now - 1]
    states = {name: variable.mean + anomalies[name][1:] for name, variable in VARIABLES.items()}
    return pd.DataFrame(states, index=pd.Index(years, name="year"))


def observe(states: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The indicators as measured: with error, from different first years, and with surveys missed."""
    table = states[list(INDICATORS)] + rng.normal(0.0, OBSERVATION_SD, (len(states), len(INDICATORS)))
    years = states.index.to_numpy()
    for name in INDICATORS:
        # Satellites and the fishery miss no year. Survey ships go out only every other year from 2012.
        missed = (years >= 2012) & (years % 2 == 0) & (name not in ("sst", "wind", "adult_condition"))
        table.loc[(years < VARIABLES[name].first) | missed, name] = np.nan
    table.attrs["synthetic"] = True
    return table
