"""How estimates of the past change as years of data are added."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ..._arguments import check_level
from ..._errors import InputError
from ...fitting._intervals import interval
from ...fitting._result import Fit
from ...running._run_many import StorePath
from ._result import PeelResult
from ._run_peels import run_peels, verdict, warn_of


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Retrospective(PeelResult):
    """The result of `sceam.retrospective`. Every table is a copy."""

    _kind = "retrospective"

    _estimates: pd.DataFrame
    _rho: pd.DataFrame
    _last: pd.DataFrame  # the full fit in its last year, which no peel reaches

    @property
    def converged(self) -> bool:
        """Whether the full fit and all peels did."""
        return bool(self._estimates["converged"].all())

    @property
    def estimates(self) -> pd.DataFrame:
        """Each peel's series up to its last year: last_year, time, variable, estimate, its interval and full_fit."""
        return self._estimates.copy()

    @property
    def mohns_rho(self) -> pd.DataFrame:
        """By variable, over the n peels that converged: how far a peel's last year lies above the full fit.

        `rho` is the mean relative difference, and NaN for a series that is ever negative. `difference` is the
        mean difference itself.
        """
        return self._rho.copy()

    def __repr__(self) -> str:
        return self._as_text(self._rho.reset_index())


def _mohns_rho(series: pd.DataFrame) -> pd.DataFrame:
    rows = {}
    for name, group in series.groupby("variable", sort=False):
        last = group[(group["horizon"] == 0) & group["converged"]]
        differences = last["estimate"] - last["full_fit"]
        positive = (group["full_fit"] >= 0).all() and (last["full_fit"] > 0).all()
        rho = (differences / last["full_fit"]).mean(skipna=False) if positive else np.nan
        rows[name] = {"n": len(last), "rho": rho, "difference": differences.mean(skipna=False)}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("variable")


def retrospective(
    fit: Fit,
    peels: int = 7,
    *,
    by_fleet: bool = False,
    level: float = 0.95,
    std_errors: bool = True,
    restarts: int = 0,
    workers: int = 1,
    executor: Any = None,
    store: StorePath | None = None,
    progress: bool | None = None,
) -> Retrospective:
    """Refit without the last 1, 2, ... years of observations and covariates, and compare with the full fit.

    The peels are those of `sceam.hindcast`, so one `store` serves both.

    Args:
        fit: The result of `sceam.fit`.
        peels: The number of refits.
        by_fleet: Take the years from the end of each of an assessment's observations, as SAM does, and not from the
            model's. A survey that ends a year after the catch then stays a year ahead of it.
        level: The probability that each interval covers.
        std_errors: False is much faster, but gives the peels no intervals.
        restarts: Further searches for each peel, from other starts, of which the best is kept.
        workers: The number of local processes. With 1, everything runs in the calling process.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, to use in place of `workers`.
        store: A file that receives each result as it arrives, so that an interrupted run can resume.
        progress: Whether to show progress. By default a long run does so on a terminal.

    Example:
        sceam.retrospective(fit, peels=5).mohns_rho
    """
    if not isinstance(fit, Fit):
        raise InputError(f"retrospective takes a fit, not a {type(fit).__name__}: retrospective(sceam.fit(model)).")
    level, fits = check_level(level), {"": fit}
    rows, series, _ = run_peels(
        fits, peels, std_errors, restarts, by_fleet, workers=workers, executor=executor, store=store, progress=progress
    )
    past = series[series["horizon"] <= 0].reset_index(drop=True)
    estimate, error, positive = (past[name].to_numpy() for name in ("estimate", "std_error", "positive"))
    past["lower"], past["upper"] = interval(estimate, error, positive, level)
    past["upper"] = past["upper"].clip(upper=past["cap"])
    columns = ["last_year", "time", "variable", "estimate", "std_error", "lower", "upper", "full_fit", "converged"]
    last = series.loc[series["time"] == series["time"].max(), ["time", "variable", "full_fit"]].drop_duplicates()
    message = verdict(fits, rows) + "\nEach observation was cut from its own last year." * bool(by_fleet)
    result = Retrospective(message, level, rows, past[columns], _mohns_rho(series), last, _labels=fit._labels)
    warn_of(result.message)
    return result
