"""Leave-future-out validation: forecasts from peels, and their skill."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._arguments import as_list, check_count, check_flags, check_level
from .._errors import InputError, listed
from ..diagnostics.peels._held_out import COLUMNS, held_out
from ..diagnostics.peels._result import PeelResult
from ..diagnostics.peels._run_peels import run_peels, verdict, warn_of
from ..fitting._intervals import interval, log_score
from ..fitting._labels import shared_labels
from ..fitting._result import Fit
from ..fitting._tables import as_text, times_with_data
from ..running._run_many import StorePath

_LABELS = ["model", "last_year", "time", "variable"]
_VALUES = ["estimate", "std_error", "lower", "upper", "full_fit"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Hindcast(PeelResult):
    """The result of `sceam.hindcast`. Every table is a copy, and begins with `model` if fits were given by name."""

    _kind = "hindcast"

    _forecasts: pd.DataFrame
    _terminal: pd.DataFrame
    _observations: pd.DataFrame = dataclasses.field(default_factory=lambda: pd.DataFrame(columns=COLUMNS))

    @property
    def converged(self) -> bool:
        """Whether the full fits and all peels did."""
        return bool(self._terminal["converged"].all())

    @property
    def forecasts(self) -> pd.DataFrame:
        """The median forecast, `estimate`, by last_year, time and variable, with its interval, target and scores."""
        return self._shown(self._forecasts)

    @property
    def terminal(self) -> pd.DataFrame:
        """Each peel's estimates for its own last year, beside the full fit's."""
        return self._shown(self._terminal)

    @property
    def observations(self) -> pd.DataFrame:
        """Each of an assessment's observations that a peel left out: its `estimate`, `target` and `naive` forecast.

        The target is the datum, on the log scale if it is lognormal or gamma. Of a composition it is the mean bin,
        counted from 1, which is the mean age but for a constant. The naive forecast is the last datum before the cut.
        """
        return self._shown(self._observations)

    def skill(self, last_years: Iterable[Any] | None = None, *, observations: bool = False) -> pd.DataFrame:
        """By variable and horizon: n, rmse, mase, log_score (lower is better) and coverage.

        A MASE below 1 beats carrying the last value forward. The last two need `std_errors=True`. A peel that has
        not converged for one model is left out for all, so that they are compared over the same years.

        Args:
            last_years: The peels to score, such as range(2013, 2022). The default is all.
            observations: True scores the forecasts of the assessment's held-out observations, by rmse and mase alone.
                Unlike SSB, they were observed, so this is the test of Kell et al. (2021).
        """
        check_flags(observations=observations)
        rows = self._observations if observations else self._forecasts
        if observations and rows.empty:
            raise InputError(
                "This hindcast has no forecasts of observations. They need an assessment with data in the years "
                "forecast. If an earlier sceam saved the result or began its store, run it again without that store."
            )
        if last_years is not None:
            chosen, known = as_list("last_years", last_years), [*self._peels["last_year"]]
            if not len(chosen) or (unknown := [year for year in chosen if np.ndim(year) or year not in known]):
                problem = f"No peel ends in {listed(unknown)}" if len(chosen) else "`last_years` is empty"
                raise InputError(f"{problem}. The peels end in {listed(dict.fromkeys(known))}.")
            rows = rows[rows["last_year"].isin(list(chosen))]
        if not rows["converged"].all():
            warn_of(self.message)
        return self._shown(scores_of(rows))

    def __repr__(self) -> str:
        text = self._as_text(self._shown(scores_of(self._forecasts)))
        if self._observations.empty:
            return text
        return f"{text}\n\nHeld-out observations\n{as_text(self._shown(scores_of(self._observations)), index=False)}"


def scores_of(rows: pd.DataFrame) -> pd.DataFrame:
    usable = rows["converged"].groupby(rows["last_year"]).transform("all") & rows["target"].notna()
    scores, others = [], list(rows.filter(["log_score", "covered"]))
    for labels, group in rows.assign(usable=usable).groupby(["model", "variable", "horizon"], sort=False):
        group = group[group["usable"]]
        errors, naive = ((group[name] - group["target"]).abs() for name in ("estimate", "naive"))
        scale = naive.mean()
        mase = errors[naive.notna()].mean(skipna=False) / scale if scale > 0 else np.nan
        means = [values.mean(skipna=False) for values in (errors**2, *(group[name] for name in others))]
        scores.append([*labels, len(group), np.sqrt(means[0]), mase, *means[1:]])
    table = pd.DataFrame(scores, columns=["model", "variable", "horizon", "n", "rmse", "mase", *others])
    return table.rename(columns={"covered": "coverage"})


def _scored(series: pd.DataFrame, level: float) -> pd.DataFrame:
    estimate, error, positive, target = (series[n].to_numpy() for n in ("estimate", "std_error", "positive", "target"))
    lower, upper = interval(estimate, error, positive, level)
    # A datum also carries its own measurement error.
    spread = np.hypot(error, series["noise"].to_numpy())
    least, most = interval(estimate, spread, positive, level)
    known = series["target"].where(series["horizon"] <= 0)
    return series.assign(
        lower=lower,
        upper=np.where(upper > series["cap"], series["cap"], upper),
        naive=known.groupby([series[name] for name in ("model", "last_year", "variable")]).ffill(),
        log_score=log_score(target, estimate, spread, positive),
        covered=np.where(np.isnan(least + target), np.nan, (least <= target) & (target <= most)),
    )


def hindcast(
    fit: Fit | Mapping[str, Fit],
    peels: int = 10,
    *,
    horizon: int = 1,
    level: float = 0.95,
    std_errors: bool = True,
    restarts: int = 0,
    workers: int = 1,
    executor: Any = None,
    store: StorePath | None = None,
    progress: bool | None = None,
) -> Hindcast:
    """Refit without the last 1, 2, ... years of observations and covariates, and forecast the years left out.

    After the cut, derived quantities still rest on the assessment's own inputs, such as weights and any catch that
    it takes as known. A yearly parameter that the cut leaves unidentified keeps its last year's estimate.

    Args:
        fit: A fit, or several by name to compare their skill.
        peels: The number of refits.
        horizon: How many steps each peel forecasts, within the years with data.
        level: The probability that each interval covers.
        std_errors: False is much faster, but gives no intervals, log score or coverage.
        restarts: Further searches for each peel, from other starts, of which the best is kept. Short covariate series
            can leave several optima, with very different forecasts.
        workers: The number of local processes; 1 is the calling process itself.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, to use instead.
        store: A file that receives each peel as it arrives, so that an interrupted study resumes.
        progress: Whether to show progress. By default a long run does so on a terminal.

    Example:
        sceam.hindcast(fit, peels=5).skill()
    """
    fits = dict(fit) if isinstance(fit, Mapping) else {"": fit}
    if not fits or not all(isinstance(name, str) and isinstance(one, Fit) for name, one in fits.items()):
        raise InputError("hindcast takes a fit, or fits by name: sceam.hindcast({'iid': first, 'causal': second}).")
    horizon, level = check_count("horizon", horizon, 1), check_level(level)
    if len(ends := {times_with_data(one.model)[-1] for one in fits.values()}) > 1:
        raise InputError(f"The data of these fits end at different times ({listed(ends)}). Hindcast each on its own.")
    rows, series, predicted = run_peels(
        fits, peels, std_errors, restarts, workers=workers, executor=executor, store=store, progress=progress
    )
    series = _scored(series, level)
    scores = ["target", "naive", "log_score", "covered", "converged"]
    result = Hindcast(
        verdict(fits, rows),
        level,
        rows,
        series.loc[series["horizon"].between(1, horizon), [*_LABELS, "horizon", *_VALUES, *scores]],
        series.loc[series["horizon"] == 0, [*_LABELS, *_VALUES, "converged"]],
        held_out(fits, rows, predicted, horizon),
        _named=isinstance(fit, Mapping),
        _labels=shared_labels(one._labels for one in fits.values()),
    )
    warn_of(result.message)
    return result
