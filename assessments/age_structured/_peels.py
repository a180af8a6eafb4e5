"""The data and settings as they stood in an earlier year. What a peel forecasts must not rest on the later ones."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ._arrays import Arrays
from ._curves import Selectivity
from ._data import Data


def blocks_until(name: str, selectivity: Selectivity, year: int) -> Selectivity:
    """The curve of that year goes on through all later blocks, under the name that it had."""
    if not isinstance(selectivity, Mapping) or max(selectivity) <= year:
        return selectivity
    kept = {first: curve for first, curve in selectivity.items() if first <= year}
    return {first: dataclasses.replace(one, shared=one.shared or f"{name}_{first}") for first, one in kept.items()}


def known_until(arrays: Arrays, year: int) -> Arrays:
    """For starting values: the later observations replaced by means of the earlier ones, which they then keep."""
    later, fleets = arrays.years > year, arrays.n_fleets

    def filled(values: np.ndarray, default: float) -> np.ndarray:
        means = np.ma.masked_invalid(values[:, ~later]).mean(1).filled(default)
        return np.where(later & ~np.isnan(values), means[:, None], values)

    catch = arrays.totals[:fleets]
    usual = np.nansum(catch[:, ~later], axis=0).mean() or 1.0
    totals = np.vstack([filled(catch, 1e-3 * usual), np.exp(filled(np.log(arrays.totals[fleets:]), 0.0))])
    return dataclasses.replace(arrays, totals=totals, sample_sizes=filled(arrays.sample_sizes, 100.0))


def without_later_closures(data: Data, arrays: Arrays, year: int) -> Data:
    """The data with a stand-in for each later catch of 0. A peel gives it no weight, but fishes on in that year."""
    fleets = dict(data.fleets)
    for row, (name, fleet) in enumerate(data.fleets.items()):
        if (closed := ~arrays.fished[row] & (arrays.years > year)).any():
            catch, weight = np.nan_to_num(arrays.totals[row]), arrays.weight[row].copy()
            # A file may give no weights for a year without catch.
            known = arrays.years <= max(year, arrays.years[arrays.fished[row]][0])
            weight[closed & ~weight.any(1)] = weight[known & weight.any(1)][-1]
            fleets[name] = dataclasses.replace(
                fleet,
                catch=pd.Series(np.where(closed, np.nanmean(arrays.totals[row]), catch), arrays.years),
                cv=pd.Series(np.nan_to_num(arrays.cv[row], nan=1.0), arrays.years),
                weight=pd.DataFrame(weight, arrays.years, arrays.ages),
            )
    return (
        data
        if all(fleets[name] is fleet for name, fleet in data.fleets.items())
        else dataclasses.replace(data, fleets=fleets)
    )
