"""The data and settings as they stood in an earlier year. What a peel forecasts must not rest on the later ones."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ._arrays import Arrays, grid_of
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

    usual, of_fleets = arrays.removals[:, ~later].sum(0).mean() or 1.0, arrays.gear_of[:, None] < fleets
    totals = np.where(of_fleets, filled(arrays.totals, 1e-3 * usual), np.exp(filled(np.log(arrays.totals), 0.0)))
    totals[len(arrays.gears) :, later] = np.nan  # of discards, which a later year may have or lack
    return dataclasses.replace(arrays, totals=totals, sample_sizes=filled(arrays.sample_sizes, 100.0))


def without_later_closures(data: Data, arrays: Arrays, year: int) -> Data:
    """The data with a stand-in for each later catch of 0. A peel gives it no weight, but fishes on in that year."""
    fleets, grid = dict(data.fleets), grid_of(data)
    for row, (name, fleet) in enumerate(data.fleets.items()):
        closed = np.isnan(arrays.totals[row]) & (arrays.years > year)
        if (closed & ~arrays.fished[row]).any():
            catch, weight = np.nan_to_num(arrays.totals[row]), arrays.weight[row].copy()
            # A file may give no weights for a year without catch.
            known = arrays.years <= max(year, arrays.years[arrays.fished[row]][0])
            weight[closed & ~weight.any(1)] = weight[known & weight.any(1)][-1]
            discards = fleet.discards
            if discards and (lost := closed & ~arrays.landed[row].any(1)).any():
                released = np.where(lost[:, None], 0.5, grid.at_age("released", discards.released))
                discards = dataclasses.replace(discards, released=pd.DataFrame(released, arrays.years, arrays.ages))
            fleets[name] = dataclasses.replace(
                fleet,
                discards=discards,
                catch=pd.Series(np.where(closed, arrays.removals[row, arrays.fished[row]].mean(), catch), arrays.years),
                cv=pd.Series(np.nan_to_num(arrays.cv[row], nan=1.0), arrays.years),
                weight=pd.DataFrame(weight, arrays.years, arrays.ages),
            )
    return (
        data
        if all(fleets[name] is fleet for name, fleet in data.fleets.items())
        else dataclasses.replace(data, fleets=fleets)
    )
