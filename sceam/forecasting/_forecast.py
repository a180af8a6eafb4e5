"""Forecasts of states and derived quantities, at a fit's parameters."""

import dataclasses
import functools
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._arguments import check_choice, check_count, check_flags, check_level, check_product
from .._errors import InputError, listed
from .._limits import MOST_DRAWS, MOST_FORECAST, MOST_FORECAST_YEARS, MOST_ROWS
from ..coupling._contract import Assessment
from ..coupling._coupled import Coupled
from ..coupling._targets import HEADING, without_targets
from ..dsem._families import Family
from ..dsem._recursion import Cells
from ..fitting._at_estimates import has_errors
from ..fitting._fit_arguments import check_fit
from ..fitting._intervals import interval, never_negative
from ..fitting._labels import shared_labels
from ..fitting._result import Fit
from ..fitting._saveable import Saveable
from ..fitting._tables import as_text, dsem_of
from ..laplace._model import BaseModel
from ..simulation._predict import as_response
from ._averaging import pooled, shares_of
from ._false_tails import false_tails
from ._future import Future, Series, flat
from ._scenarios import given_cells, harvest_of
from ._shortfalls import Shortfalls

Draws = Float[np.ndarray, "draw row"]
Summary = Float[np.ndarray, "4 row"]

_COLUMNS = ("estimate", "std_error", "lower", "upper")
_AT_ONCE = 5_000_000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast(Saveable):
    """The result of `sceam.forecast`. Every table is a copy, and begins with `scenario` if there are several.

    Attributes:
        message: What the numbers are, after any reason to distrust them.
        converged: Whether the fit had.
        statistic: What `estimate` is: "median" or "mean".
        level: The share that the intervals should cover.
    """

    _kind = "forecast"

    message: str
    converged: bool
    statistic: str
    level: float
    _table: pd.DataFrame
    _draws: Draws
    _weights: pd.DataFrame | None = None

    @property
    def weights(self) -> pd.DataFrame:
        """For an average over fits, the `weight` of each and its number of `draws`."""
        if self._weights is None:
            raise InputError("This is the forecast of one fit. For an average, give sceam.forecast fits by name.")
        return self._weights.copy()

    @property
    def _of_several(self) -> bool:
        return self._weights is not None

    @property
    def table(self) -> pd.DataFrame:
        """time, variable, estimate, std_error, lower, upper and statistic."""
        return self._table.copy()

    @property
    def draws(self) -> pd.DataFrame:
        """draw, time, variable and value. A draw has the same random numbers in every scenario."""
        if not len(self._draws):
            raise InputError("This forecast has no draws. Ask for them: sceam.forecast(fit, draws=1000, seed=1).")
        count, rows = self._draws.shape
        table = self._table.filter(["scenario", "time", "variable"]).iloc[np.tile(np.arange(rows), count)]
        table.insert(table.shape[1] - 2, "draw", np.repeat(np.arange(count), rows))
        return table.assign(value=self._draws.flatten()).reset_index(drop=True)

    def __repr__(self) -> str:
        table = self._table.drop(columns="statistic")
        rest = f"\n{len(table) - 100} more rows are in .table." if len(table) > 100 else ""
        heading = "\n".join(filter(None, [self.message, str(self._labels)]))
        return f"{heading}\n\n{as_text(table.head(100), index=False)}{rest}"


@np.errstate(all="ignore")
def _by_delta_method(
    series: Series, future: Future, given: Cells | None, level: float, families: Mapping[str, Family]
) -> Summary:
    """`families` has each state, whose distribution is normal whatever its sign."""
    at_mode = series(np.zeros(future.size))
    estimate, errors = flat(at_mode), np.sqrt(future.variances(series, given))
    positive = never_negative(series, future.size) - families.keys() if len(at_mode) > len(families) else set()
    flags = np.repeat([name in positive for name in at_mode], len(future.times))
    return np.array([estimate, errors, *interval(estimate, errors, flags, level)])


@np.errstate(all="ignore")
def _from_draws(draws: Draws, statistic: str, level: float) -> Summary:
    if draws.size > _AT_ONCE and draws.shape[1] > 1:  # the summaries make several copies
        return np.hstack([_from_draws(half, statistic, level) for half in np.array_split(draws, 2, axis=1)])
    # Taking the nearest draw keeps an infinite one from spoiling the quantiles, and a constant exact.
    quantiles = np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0, method="inverted_cdf")
    centred = draws - np.nan_to_num(quantiles[1], posinf=0.0, neginf=0.0)
    estimate = quantiles[1] + centred.mean(axis=0) if statistic == "mean" else quantiles[1]
    return np.array([estimate, centred.std(axis=0, ddof=1), quantiles[0], quantiles[2]])


def check_size(source: Fit | BaseModel, years: int, draws: int, scenarios: int) -> None:
    """Until a model is fitted, its derived quantities count as one."""
    model = source.model if isinstance(source, Fit) else source
    check_count("years", years, 1, MOST_FORECAST_YEARS if isinstance(model, Coupled) else MOST_FORECAST)
    derived = without_targets(source._estimate.derived).values() if isinstance(source, Fit) else ()
    variables = sum(value.size // len(value) for value, _ in derived if value.ndim and len(value))
    variables = max(variables + (len(dsem.variables) if (dsem := dsem_of(model)) else 0), 1)
    sides = {"years": years, "variables": variables} | ({"scenarios": scenarios} if scenarios > 1 else {})
    check_product(MOST_ROWS, **sides)
    check_product(draws=draws, **sides)


def forecast(
    fit: Fit | Mapping[str, Fit],
    years: int = 5,
    *,
    given: pd.DataFrame | None = None,
    scenarios: Mapping[str, pd.DataFrame | None] | None = None,
    assessment: Assessment | None = None,
    draws: int = 0,
    seed: int = 0,
    statistic: str = "median",
    level: float = 0.95,
    scale: str = "state",
    parameter_uncertainty: bool = True,
    weights: Mapping[str, float] | None = None,
) -> Forecast:
    """Forecast the states and each yearly derived quantity, with intervals. Nothing is estimated again.

    Without draws, the estimate is the projection of the median states and the errors come from the delta method.
    That is the median of a linear state, and of recruitment that is its exponential, but it understates the
    median of a sum such as SSB. Draws give every quantity's own distribution.

    Args:
        fit: A fit, or several by name. Each then supplies its share of the draws, of the variables that all have.
        years: The time steps after the assessment's last year, or after a lone DSEM's last datum.
        given: Future values of DSEM columns by time, in the units of the data; NaN leaves one to the model. They are
            set, as by an intervention: their effects follow, and their causes and the past stay as they were.
        scenarios: Several such tables by name, in place of `given`. None sets nothing.
        assessment: A copy of the assessment with another harvest setting. Its fitted likelihood must be the same.
        draws: How many futures to draw and summarise. 0 uses the delta method.
        seed: A whole number from 0, which makes the random draws repeatable.
        statistic: "median" or "mean". The mean of anything nonlinear needs draws.
        level: The probability that each interval covers.
        scale: "state", or "response" for the inverse link of each DSEM column. Neither adds measurement error.
        parameter_uncertainty: False takes the parameters as known, and so works without standard errors.
        weights: For several fits, a number for each. The default is their AIC weights.

    Example:
        warm = pd.DataFrame({"sst": 1.0}, index=range(2025, 2030))
        sceam.forecast(fit, years=5, given=warm, draws=1000, seed=1).table
    """
    check_choice("statistic", statistic, ("median", "mean"))
    check_choice("scale", scale, ("state", "response"))
    years, seed, level = check_count("years", years, 1), check_count("seed", seed, 0), check_level(level)
    draws = check_count("draws", draws, 2 if isinstance(draws, numbers.Integral) and draws else 0, MOST_DRAWS)
    check_flags(parameter_uncertainty=parameter_uncertainty)
    if scenarios is not None and (given is not None or not isinstance(scenarios, Mapping) or not scenarios):
        raise InputError(
            "Give either `given`, one table, or `scenarios`, tables by name: {'warm': table, 'as is': None}."
        )
    if isinstance(fit, Mapping):
        settings: dict[str, Any] = {"given": given, "scenarios": scenarios, "assessment": assessment, "seed": seed}
        settings |= {"level": level, "scale": scale, "parameter_uncertainty": parameter_uncertainty}
        shares = shares_of(fit, weights, draws)
        counts = shares.loc[shares["draws"] > 0, "draws"].sort_index()
        parts = {name: forecast(fit[name], years, draws=max(count, 2), **settings) for name, count in counts.items()}
        return _averaged(parts, shares, statistic, level, seed, weights is None)
    if weights is not None:
        raise InputError("`weights` are for several fits by name: sceam.forecast({'a': first, 'b': second}, ...).")
    check_fit(fit, "forecast")
    check_size(fit, years, draws, len(scenarios or [given]))
    unknown = parameter_uncertainty and not has_errors(fit)
    if unknown and draws:
        raise InputError("Draws need a fit with standard errors. Fit with them, or use parameter_uncertainty=False.")
    harvest = harvest_of(fit, assessment)
    future = Future(fit, years, harvest, parameter_uncertainty and not unknown)
    graph, cases = future.graph, {"": given} if scenarios is None else scenarios
    cells = {name: given_cells(graph, table, future.times[-1]) for name, table in cases.items()}
    functions = {name: future.under(one) for name, one in cells.items()}
    names = list(next(iter(functions.values()))(np.zeros(future.size)))
    if not names:
        raise InputError("The assessment derives nothing for forecast years. Give it a row for each of `years`.")
    # The DSEM's columns come first, and then the processes that none of them drives.
    families = dict(zip(names, graph.dsem._families.values(), strict=False)) if graph else {}
    linked = {name: family for name, family in families.items() if scale == "response" and family.link != "identity"}
    if statistic == "mean" and not draws and (harvest or linked or (graph and graph.dsem._graph.moderated)):
        raise InputError("The mean of this forecast is not its median, and needs draws: add draws=1000.")

    rows = {name: slice(place * years, (place + 1) * years) for place, name in enumerate(names)}
    unmet: list[str] = []
    tables, drawn = [], np.empty((draws, len(cases) * len(names) * years))
    for (name, series), values in zip(functions.items(), np.split(drawn, len(cases), axis=1), strict=True):
        series(np.zeros(future.size))
        shortfalls = Shortfalls(future.reported, future.times, harvest.population.years[0]) if harvest else None
        for number in range(draws):
            values[number] = flat(series(future.noise(seed, number)))
            if shortfalls:
                shortfalls.count(future.reported)
        summary = values if draws else _by_delta_method(series, future, cells[name], level, families)
        for variable, family in linked.items():
            at = rows[variable]
            with np.errstate(over="ignore"):
                if draws:
                    values[:, at] = family.mean(values[:, at], np)
                else:
                    summary[:2, at] = as_response(family, *summary[:2, at]).T
                    summary[2:, at] = family.mean(summary[2:, at], np)
        summary = _from_draws(values, statistic, level) if draws else summary
        if unknown:
            summary[1:] = np.nan
        labels = {"time": future.times[np.tile(np.arange(years), len(names))], "variable": np.repeat(names, years)}
        columns = ({} if scenarios is None else {"scenario": name}) | labels | dict(zip(_COLUMNS, summary, strict=True))
        tables.append(pd.DataFrame(columns).assign(statistic=statistic))
        if shortfalls:
            tables[-1] = tables[-1] if draws else shortfalls.capped(tables[-1])
            unmet += shortfalls.lines(level, None if scenarios is None else name)
    if draws and harvest:
        last = functools.partial(future.last_fitted, next(iter(functions.values())))
        unmet += false_tails(future, last, "; or use the delta method (draws=0), or sceam.mcmc")
    table = pd.concat(tables, ignore_index=True)
    message = _message(fit, table, unmet, draws, seed, level, parameter_uncertainty)
    if future.left_out:
        message += (
            f"\nLeft out, for lack of rows in the forecast years: {listed(future.left_out)}. In predict, run the model "
            "over all of `years`, with inputs such as catch extended to them."
        )
    return Forecast(message, fit.converged, statistic, level, table, drawn, _labels=fit._labels)


def _averaged(
    parts: Mapping[str, Forecast], shares: pd.DataFrame, statistic: str, level: float, seed: int, by_aic: bool
) -> Forecast:
    table, drawn = pooled([(one._table, one._draws[: shares["draws"][name]]) for name, one in parts.items()])
    table = table.assign(**dict(zip(_COLUMNS, _from_draws(drawn, statistic, level), strict=True)), statistic=statistic)
    lines = []
    for name, one in sorted(parts.items(), key=lambda item: item[1].converged):
        # Each part's last such line says what its own numbers are.
        own = [line for line in one.message.splitlines() if not line.startswith("Each estimate is the")]
        lines += [f"{line} (in {name!r})" for line in own]
    spread = next(iter(parts.values())).message.rpartition(f"(seed {seed}). ")[2].partition("\n")[0]
    lines += [
        f"An average over fits, with {'AIC' if by_aic else 'the given'} weights: "
        f"{listed(f'{name} {weight:.3f}' for name, weight in shares['weight'].items())}.",
        f"Each estimate is the {statistic} of {len(drawn)} draws (seed {seed}). {spread}",
    ]
    converged, labels = all(one.converged for one in parts.values()), shared_labels(p._labels for p in parts.values())
    return Forecast("\n".join(lines), converged, statistic, level, table, drawn, shares, _labels=labels)


def _message(
    fit: Fit, table: pd.DataFrame, unmet: list[str], draws: int, seed: int, level: float, uncertain: bool
) -> str:
    # The fit's own projection may have had other targets.
    lines = [line for line in fit.message.splitlines() if not line.startswith(HEADING)]
    lines = [*([] if fit.converged and len(lines) == 1 else lines), *unmet]
    unknown = uncertain and not has_errors(fit)
    if len(broken := table[~np.isfinite(table[list(_COLUMNS[: 1 if unknown else 4])]).all(axis=1)]):
        lines.append(
            f"The forecast of {listed(broken['variable'].unique())} is not finite, first in {broken['time'].min()}: "
            "the process explodes or the model is undefined there. Shorten it, or bound the parameters involved."
        )
        warnings.warn(lines[-1], RuntimeWarning, stacklevel=3)
    how = f"of {draws} draws (seed {seed})" if draws else "by the delta method (for a sum such as SSB, approximate)"
    spread = f"{100 * level:g}% intervals {'include' if uncertain else 'leave out'} the uncertainty in the parameters"
    spread = "The fit has no standard errors, so there are no intervals" if unknown else spread
    return "\n".join([*lines, f"Each estimate is the {table['statistic'].iloc[0]} {how}. {spread}."])
