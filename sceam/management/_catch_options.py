"""The table of catch options."""

import dataclasses
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from .._arguments import check_count, check_flags, check_level, check_number, check_product
from .._errors import InputError, listed
from .._limits import MOST_DRAWS, MOST_FORECAST_YEARS
from ..coupling._targets import HEADING, spans
from ..fitting._fit_arguments import check_fit
from ..fitting._intervals import interval
from ..fitting._result import Fit
from ..fitting._saveable import Saveable
from ..fitting._tables import as_text
from ..forecasting._false_tails import false_tails
from ..forecasting._sources import Noise
from ._basis import Basis
from ._rules import Catch, F, Rule, followed
from ._stock import Stock
from ._uncertainty import Rho, Uncertain

Option = Rule | Callable[[Fit], float] | Sequence[Rule]
Paths = Float[np.ndarray, "*draw option variable year"]

SHORT = 1e-6  # the share of a catch that may be missing before that counts
_USUAL = {
    "target F": F(of="f_target"),
    "75% of target F": F(0.75, of="f_target"),
    "last year's F": F(of="last"),
    "no fishing": F(0),
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CatchOptions(Saveable):
    """The result of `sceam.catch_options`. Every table is a copy, and begins with `scenario` if there are several.

    Attributes:
        message: What the numbers are, after any reason to distrust them.
        converged: Whether the fit had.
        names: Those of the assessment's catch, F and biomass.
        year: The year that the advice is for.
    """

    _kind = "catch options"

    message: str
    converged: bool
    level: float
    names: tuple[str, ...]
    year: int
    _table: pd.DataFrame
    _projections: pd.DataFrame

    @property
    def table(self) -> pd.DataFrame:
        """A row for each option: its catch and F in the advice year, and the biomass then and a year later.

        `change` is that of the biomass between the two, and `risk` the chance that the later is below the limit.
        """
        return self._table.copy()

    @property
    def projections(self) -> pd.DataFrame:
        """Every year: option, time, variable, estimate, std_error, lower and upper.

        Besides the assessment's quantities it has `risk`, and `shortfall`, the chance that a catch cannot be taken.
        """
        return self._projections.copy()

    def __repr__(self) -> str:
        return "\n".join(filter(None, [self.message, str(self._labels)])) + f"\n\n{as_text(self._table, index=False)}"


def _as_rules(name: object, option: Any, fit: Fit) -> list[Rule]:
    if isinstance(name, str) and callable(option) and not isinstance(option, Rule | type):
        return [Catch(check_number(f"The catch of the option {name!r}", option(fit), 0.0))]
    rules = list(option) if isinstance(option, list | tuple) else [option]
    if not (isinstance(name, str) and rules and all(isinstance(rule, Rule) for rule in rules)):
        raise InputError(
            f"The option {name!r} must be a rule, such as sceam.rules.F(0.2) or sceam.rules.Catch(1000), a list with a "
            f"rule for each year, or a function from a fit to a catch. It is {option!r:.60}."
        )
    return rules


class _Projector:
    """From a stock to the paths of all options: of `names`, of the biomass over its limit, and of any shortfall."""

    def __init__(self, uncertain: Uncertain, options: Sequence[Sequence[Rule]]) -> None:
        self._uncertain, self._options, shape = uncertain, options, uncertain.shape
        self.names = [shape.catch, shape.f, shape.biomass, *filter(None, [shape.recruitment])]

    def __call__(self, stock: Stock) -> Paths:
        points, deviations, paths = self._uncertain.reference.points(stock), stock.ahead(stock.drawn), []
        limit = self._uncertain.reference.basis.biomass_limit or points()["biomass_limit"]
        for rules in self._options:
            for _, order, values in followed(stock, rules, deviations, points):
                catch, _, biomass, *_ = own = [values[name] for name in self.names]
                paths.append([*own, np.divide(biomass, limit), catch < (1 - SHORT) * order.catch])
        return np.reshape(paths, (len(self._options), len(deviations), -1)).swapaxes(1, 2)


@np.errstate(all="ignore")
def _from_draws(draws: Paths, level: float) -> Paths:
    """The four columns of each path. The last two variables become chances."""
    quantiles = np.quantile(draws, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf")
    summary = np.array([quantiles[0], (draws - quantiles[0]).std(axis=0, ddof=1), *quantiles[1:]])
    chances = np.stack([draws[:, :, -2] < 1, draws[:, :, -1]], axis=2).mean(0)
    summary[:2, :, -2:], summary[2:, :, -2:] = (chances, np.sqrt(chances * (1 - chances) / len(draws))), np.nan
    return summary


@np.errstate(all="ignore")
def _by_delta_method(uncertain: Uncertain, paths: Callable[[Noise], Paths], level: float) -> Paths:
    shape = paths(np.zeros(uncertain.sources.size)).shape
    values, slopes = uncertain.linearised(lambda noise: paths(noise).ravel(), uncertain.sources.size)
    errors = np.sqrt(np.sum(slopes**2, axis=0))
    summary = np.reshape([values, errors, *interval(values, errors, values > -np.inf, level)], (4, *shape))
    ratio, error = summary[:2, :, -2]
    summary[0, :, -2], summary[1:, :, -2:] = special.ndtr(-np.log(ratio) * ratio / error), np.nan
    return summary


def _drawn(uncertain: Uncertain, paths: Callable[[Noise], Paths], draws: int, seed: int, lines: list[str]) -> Paths:
    """Those draws in which every option has a path, so that all are compared on the same ones."""
    every = np.array([paths(uncertain.sources.noise(seed, number)) for number in range(draws)])
    usable = ~np.isnan(every).any(axis=(1, 2, 3))
    if usable.sum() < 2:
        raise InputError("Hardly any draw has the reference points that are needed. See sceam.reference_points(fit).")
    if not usable.all():
        lines.append(
            f"Left out: {draws - usable.sum()} of {draws} draws, in which a reference point does not exist or the "
            "model is undefined. Fix the most uncertain parameters, or give the Basis its targets as numbers."
        )
    return every[usable]


def catch_options(
    fit: Fit,
    options: Mapping[str, Option] | None = None,
    *,
    basis: Basis | None = None,
    interim: Rule | Sequence[Rule] = (),
    years: int = 2,
    given: pd.DataFrame | None = None,
    scenarios: Mapping[str, pd.DataFrame | None] | None = None,
    rho: Rho = None,
    draws: int = 1000,
    seed: int = 0,
    level: float = 0.95,
    parameter_uncertainty: bool = True,
) -> CatchOptions:
    """Project the stock under each of several options, and tabulate the catch, F, biomass and risk.

    All options meet the same draws of the parameters, the last year's stock and the future. A draw has its own
    reference points, and a rule or an F takes the catch that it gives in that draw. For the risk of one catch in all
    draws, add that catch as an option.

    Args:
        fit: Of an assessment that has `Dynamics`, as the built-in ones do.
        options: By name, a rule from `sceam.rules`; a list with one for each year, of which the last carries on; or a
            function from the fit to a catch. The default is the target F, 75% of it, last year's F and no fishing.
        basis: The reference points of the rules, and the limit of the risk. See `sceam.Basis`.
        interim: The rule of each year between the data and the advice year, such as the catch that is already set.
        years: How many to project, from the advice year on.
        given: Future values of the graph's columns. It and `scenarios` are as in `sceam.forecast`.
        rho: Adjusts the last year by Mohn's rho, as in `sceam.status`.
        draws: How many futures. Estimates are their medians. 0 projects the estimates, with the delta method's errors.
        seed: The same seed gives the same draws.
        level: Of the intervals.
        parameter_uncertainty: False takes the parameters as known, and so works without standard errors.

    Example:
        from sceam.rules import Catch, F, Tier3
        sceam.catch_options(fit, {"ABC": Tier3(), "as now": F(of="last"), "fixed": Catch(1000)}).table
    """
    check_fit(fit, "catch_options")
    years, seed = check_count("years", years, 2, MOST_FORECAST_YEARS), check_count("seed", seed, 0)
    draws = check_count("draws", draws, 2 if isinstance(draws, numbers.Integral) and draws else 0, MOST_DRAWS)
    level = check_level(level)
    check_flags(parameter_uncertainty=parameter_uncertainty)
    if scenarios is not None and (given is not None or not isinstance(scenarios, Mapping) or not scenarios):
        raise InputError("Give either `given`, one table, or `scenarios`, tables by name: {'warm': table}.")
    if options is not None and not (isinstance(options, Mapping) and options):
        raise InputError("`options` is a dict by name, such as {'no fishing': sceam.rules.F(0)}.")
    first = [] if isinstance(interim, list | tuple) and not interim else _as_rules("interim", interim, fit)
    uncertain = Uncertain(fit, "catch_options", basis, len(first) + years, rho, parameter_uncertainty)
    if draws and not uncertain.known:
        raise InputError("Draws need a fit with standard errors. Fit with them, or use parameter_uncertainty=False.")
    rules = {name: first + _as_rules(name, one, fit) for name, one in (options or _USUAL).items()}
    check_product(draws=draws, options=len(rules), years=len(first) + years, variables=6)
    project, times, at = _Projector(uncertain, list(rules.values())), uncertain.sources.times, len(first)
    stocks = {name: uncertain.under(table) for name, table in (scenarios or {"": given}).items()}

    tables, projections, lines = [], [], list[str]()
    for scenario, stock in stocks.items():

        def paths(noise: Noise, stock: Callable[[Noise], Stock] = stock) -> Paths:
            return project(stock(noise))

        if draws:
            summary = _from_draws(_drawn(uncertain, paths, draws, seed, lines), level)
        else:
            summary = _by_delta_method(uncertain, paths, level)
        with np.errstate(all="ignore"):
            change = summary[0, :, 2, at + 1] / summary[0, :, 2, at] - 1
        label, (catch, f, biomass) = {"scenario": scenario} if scenarios else {}, project.names[:3]
        columns = {catch: summary[0, :, 0, at], f: summary[0, :, 1, at]}
        columns |= {f"{biomass}_{times[row]}": summary[0, :, 2, row] for row in (at, at + 1)}
        tables.append(label | {"option": list(rules)} | columns | {"change": change, "risk": summary[0, :, -2, at + 1]})
        levels = {"option": list(rules), "variable": [*project.names, "risk", "shortfall"], "time": times}
        rows = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False)
        values = dict(zip(("estimate", "std_error", "lower", "upper"), summary.reshape(4, -1), strict=True))
        projections.append(label | dict(rows[["option", "time", "variable"]].items()) | values)
        lines += _shortfalls(dict(zip(rules, summary[0, :, -1], strict=True)), times, scenario, bool(draws))
    if lines:
        warnings.warn("\n".join(lines), stacklevel=2)
    if draws:
        biomass, first_stock = uncertain.shape.biomass, next(iter(stocks.values()))
        cure = "; or use the delta method (draws=0)"
        lines += false_tails(uncertain.sources, lambda noise: {biomass: first_stock(noise).last(biomass)}, cure)
    if len(tables) > 1 and all(pd.DataFrame(one | label).equals(pd.DataFrame(tables[-1])) for one in tables):
        lines.append("The scenarios have not yet reached the stock in this table. See .projections, with more `years`.")
    how = f"medians of {draws} draws (seed {seed})" if draws else "the projection of the estimates"
    lines.append(
        f"Advice for {times[at]}, as {how}. The risk is that of {project.names[2]} below its limit in {times[at + 1]}."
        + " The parameters are taken as known." * (not parameter_uncertainty)
    )
    table, every = (pd.concat(map(pd.DataFrame, parts), ignore_index=True) for parts in (tables, projections))
    message, year = uncertain.message(*lines), int(times[at])
    return CatchOptions(message, fit.converged, level, (catch, f, biomass), year, table, every, _labels=fit._labels)


def _shortfalls(chances: Mapping[str, np.ndarray], times: pd.Index, scenario: str, drawn: bool) -> list[str]:
    cases = [
        f"{name!r} in {spans(times[own > 0].to_numpy())}" + f" (up to {own.max():.1%} of draws)" * drawn
        for name, own in chances.items()
        if own.any()
    ]
    where = f" under {scenario!r}" * bool(scenario)
    return [f"{HEADING}: the stock cannot give the catch of {listed(cases)}{where}."] if cases else []
