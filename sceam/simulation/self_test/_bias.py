"""From the truths and estimates of many replicates to bias, RMSE and coverage."""

import math
from collections.abc import Collection

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

Grid = Float[np.ndarray, "replicate quantity"]

STATISTICS = ["scale", "n", "truth", "bias", "bias_mc_error", "median", "rmse", "coverage", "coverage_mc_error"]


def _mean_and_error(values: Grid) -> tuple[float, float, int]:
    """The mean, its Monte Carlo error, and the number of replicates behind them.

    The years of one replicate are not independent, so each replicate counts once, by its own mean.
    """
    counts = np.sum(~np.isnan(values), axis=1)
    means = np.nansum(values, axis=1)[counts > 0] / counts[counts > 0]
    n = means.size
    return means.mean() if n else math.nan, means.std(ddof=1) / math.sqrt(n) if n > 1 else math.nan, n


def _clear_of_zero(truth: Grid, estimate: Grid) -> bool:
    """Whether a relative error means something for this parameter or series."""
    counted = np.isfinite(truth) & ((truth != 0) | (estimate != 0))  # leaves out a year without fishing
    true = truth[counted]
    if not true.size or not ((true > 0).all() or (true < 0).all()):
        return False
    if (true == true[0]).all():
        return bool(abs(true[0]) > max(np.std(estimate[counted]), 1e-6 * np.abs(estimate[counted]).max()))
    return bool(np.abs(true).min() > 1e-9 * np.median(np.abs(true)))


class Errors:
    """The errors of the replicates that converged."""

    @np.errstate(all="ignore")
    def __init__(
        self,
        quantities: pd.DataFrame,
        truth: Grid,
        estimate: Grid,
        std_error: Grid,
        level: float,
        at_zero: Collection[str],
    ) -> None:
        self.quantities, self.truth, self.estimate, self.std_error = quantities, truth, estimate, std_error
        self._z = special.ndtri((1 + level) / 2)
        # One scale serves a whole series in all replicates, since errors on two scales cannot be averaged.
        self.relative: Bool[np.ndarray, " quantity"] = np.zeros(len(quantities), dtype=bool)
        for (kind, name), at in quantities.groupby(["kind", "name"]).indices.items():
            if kind == "derived" or (kind == "parameter" and name not in at_zero):
                self.relative[at] = _clear_of_zero(truth[:, at], estimate[:, at])

    @np.errstate(all="ignore")
    def _scores(self, at: np.ndarray | slice) -> tuple[Grid, Grid, Grid]:
        """The difference, the relative error, and 1 or 0 for whether the interval covers the truth."""
        truth, std_error = self.truth[:, at], self.std_error[:, at]
        difference = self.estimate[:, at] - truth
        # A known constant has no interval to judge, but a wrong value that claims no error is a miss.
        known = (std_error == 0) & (np.abs(difference) <= 1e-12 * np.abs(truth))
        unjudged = known | np.isnan(difference + std_error)
        covered = np.where(unjudged, np.nan, np.abs(difference) <= self._z * std_error)
        return difference, np.where(self.relative[at], difference / truth, np.nan), covered

    def tidy(self, numbers: np.ndarray) -> pd.DataFrame:
        table = self.quantities.iloc[np.tile(np.arange(len(self.quantities)), len(numbers))]
        table = table.reset_index(drop=True)
        table.insert(0, "replicate", np.repeat(numbers, len(self.quantities)))
        names = ("truth", "estimate", "std_error", "error", "relative_error", "covered")
        grids = (self.truth, self.estimate, self.std_error, *self._scores(slice(None)))
        return table.assign(**{name: grid.flatten() for name, grid in zip(names, grids, strict=True)})

    @np.errstate(all="ignore")
    def statistics(self, by: list[str]) -> pd.DataFrame:
        """A row for each group of quantities. Its keys hold the kind and the name, and so fix the scale."""
        group = self.quantities.groupby(by, sort=False, dropna=False).ngroup().to_numpy()
        firsts, rows = np.unique(group, return_index=True)[1], []
        for number, first in enumerate(firsts):
            at = np.flatnonzero(group == number)
            difference, relative, covered = self._scores(at)
            error = relative if self.relative[first] else difference
            bias, mc_error, n = _mean_and_error(error)
            rows.append(
                [
                    "relative" if self.relative[first] else "absolute",
                    n,
                    _mean_and_error(self.truth[:, at])[0],
                    bias,
                    mc_error,
                    np.median(error[~np.isnan(error)]) if n else math.nan,
                    math.sqrt(_mean_and_error(error**2)[0]),
                    *_mean_and_error(covered)[:2],
                ]
            )
        keys = self.quantities.iloc[firsts][by].reset_index(drop=True)
        return pd.concat([keys, pd.DataFrame(rows, columns=STATISTICS)], axis=1)
