"""Performance metrics. Each is a mean over replicates, so that it and its differences have Monte Carlo errors."""

import warnings

import numpy as np
import pandas as pd
from jaxtyping import Float

Table = Float[np.ndarray, "replicate year"]

DEFINITIONS = {
    "yield": "The mean catch.",
    "variability": "The root mean square of the change in catch from year to year, over the mean catch.",
    "biomass_ratio": "The mean of the biomass over its target.",
    "risk_1": "The chance of being below the limit biomass, averaged over the years.",
    "risk_2": "The chance of being below it in at least one year.",
    "risk_3": "The chance of being below it in the year in which that chance is highest.",
    "green": "The share of years with the biomass at or above its target and F at or below its target.",
    "closures": "The share of years with a catch below 1% of the mean catch of the real years.",
    "bias": "The mean relative error of an assessment's biomass in its last year with data.",
    "error": "The mean size of that error.",
    "projection_error": "The mean size of the relative error in the biomass that was expected for the advice year.",
    "failures": "The share of assessments that failed, so that the fallback set the catch.",
    "shortfalls": "The share of years in which the stock could not give the catch.",
}
_ROUNDING = 1e-9  # a stock that sits on its target counts as green


def by_replicate(tables: dict[str, Table], closed_below: float) -> dict[str, Float[np.ndarray, " replicate"]]:
    """One procedure's. `tables` has the truth, two of its estimates, the limit, and the flags of each year."""
    catch, biomass, ratio = tables["catch"], tables["biomass"], tables["biomass_ratio"]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # NaN stands for what there is none of
        below = np.where(np.isnan(tables["limit"]), np.nan, biomass < tables["limit"])
        green = (ratio >= 1 - _ROUNDING) & (tables["f_ratio"] <= 1 + _ROUNDING)
        errors = [np.round(tables[name] / biomass - 1, 12) for name in ("estimate", "expected")]
        change = np.sqrt(np.mean(np.diff(catch) ** 2, axis=1))
        return {
            "yield": catch.mean(1),
            "variability": np.where(catch.any(1), change / catch.mean(1), 0.0),
            "biomass_ratio": ratio.mean(1),
            "risk_1": below.mean(1),
            "risk_2": below.max(1),
            "risk_3": below[:, np.argmax(np.nansum(below, axis=0))],
            "green": np.where(np.isnan(ratio + tables["f_ratio"]), np.nan, green).mean(1),
            "closures": (catch < closed_below).mean(1),
            "bias": np.nanmean(errors[0], axis=1),
            "error": np.nanmean(np.abs(errors[0]), axis=1),
            "projection_error": np.nanmean(np.abs(errors[1]), axis=1),
            "failures": tables["failed"].sum(1) / tables["assessed"].sum(1),
            "shortfalls": tables["shortfall"].mean(1),
        }


def summarised(scores: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """From each procedure's table of replicates by metrics."""
    parts = {name: pd.DataFrame({"value": own.mean(), "mc_error": own.sem()}) for name, own in scores.items()}
    if not parts:
        return pd.DataFrame(columns=["procedure", "metric", "value", "mc_error"])
    return pd.concat(parts, names=["procedure", "metric"]).reset_index()
