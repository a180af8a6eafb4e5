"""`sceam forecast`."""

import argparse
import dataclasses
import math
import warnings
from typing import Any

import numpy as np
import pandas as pd

from .._arguments import check_count
from .._errors import InputError
from .._limits import MOST_DRAWS, MOST_FORECAST
from ..coupling._coupled import as_model
from ..forecasting._forecast import check_size, forecast
from ..io import read_series
from ._export import write_table
from ._management import scenarios_of
from ._output import note, print_heading, show, status
from ._project import Project
from ._source import Source, source_from
from ._study import Count, add_study, add_table_options, chosen, settle

_AVERAGE = "(average)"  # no graph can have this name


def add_commands(commands: Any) -> None:
    counts = {
        "years": Count(5, 1, "how far", MOST_FORECAST),
        "draws": Count(1000, 0, "how many futures; 0 for the delta method", MOST_DRAWS),
        "seed": Count(1, 0, "of the draws"),
    }
    command = add_study(commands, "forecast", "fit, and print forecasts with their intervals", counts, _run)
    command.add_argument(
        "--scenario", nargs="+", action="extend", metavar="FILE", help="tables of future covariate values to set"
    )
    command.add_argument("--target-f", type=float, metavar="F", help="of pollock's harvest rule; 0 stops fishing")
    command.add_argument("--mean", action="store_true", default=None, help="report means, not medians")
    command.add_argument("--average", action="store_true", default=None, help="also average the graphs, by AIC weights")
    add_table_options(command, "recruitment, ssb and catch")


def _harvest(source: Source, target: float | None) -> Any:
    """The assessment with the settings of the forecast, or None for its own."""
    changes = source.project["forecast"].get("options") if source.project else None
    if changes and not source.factory:
        raise InputError("forecast.options changes the options of the [assessment], and the project has none.")
    stock: Any = source.factory(changes) if changes and source.factory else None
    if target is None:
        return stock
    stock = stock or getattr(next(iter(source.models.values())), "assessment", None)
    if not hasattr(getattr(stock, "data", None), "target_f") or not 0 <= target < math.inf:
        raise InputError(
            "--target-f is a fishing mortality from 0, for the pollock or synthetic stock. For another assessment, "
            "set its harvest in the project's [forecast.options]."
        )
    data = dataclasses.replace(stock.data, target_f=np.full_like(stock.data.target_f, target))
    return dataclasses.replace(stock, data=data)


def _scenarios(options: argparse.Namespace, project: Project | None) -> dict[str, pd.DataFrame | None] | None:
    real = project.real() if project else options.real
    if options.scenario:
        return {path: read_series(path, real=real) for path in options.scenario}
    return scenarios_of(project, "forecast") if project else None


def _run(options: argparse.Namespace) -> int:
    project = settle(options)
    check_count("--draws", options.draws, 2 if options.draws else 0)
    scenarios, source = _scenarios(options, project), source_from(options, project)
    if options.average and (len(source.models) < 2 or not options.draws):
        raise InputError("An average needs draws, and at least two graphs. Give those, or leave out `average`.")
    for model in source.models.values():
        check_size(as_model(model), options.years, options.draws, len(scenarios or [None]))
    harvest, fits, tables = _harvest(source, options.target_f), source.fits(), {}
    settings = {**(project["forecast"].get("options", {}) if project else {}), "target_f": options.target_f}
    changes = ", ".join(f"{name} = {value}" for name, value in settings.items() if value is not None)
    # The verdict on a fit that has not converged has been printed, and it has no errors to draw from.
    cases = {name: {name: fit} for name, fit in fits.items() if fit.converged}
    if options.average and not status(fits.values()):
        cases[_AVERAGE] = fits
    elif options.average:
        note("The graphs are not averaged, since a fit that has not converged has no AIC weight.")
    for name, own in cases.items():
        fit = next(iter(own.values()))
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # the message says it
            result = forecast(
                own if name == _AVERAGE else fit,
                options.years,
                scenarios=scenarios,
                assessment=harvest,
                draws=options.draws,
                seed=options.seed,
                statistic="mean" if options.mean else "median",
                scale="response",
            )
        if changes:
            result = dataclasses.replace(result, message=f"{result.message}\nThe forecast sets {changes}.")
        tables[name] = result.table
        print_heading(result, name)
        rows = chosen(result.table, options.variable, fit, ["recruitment", "ssb", "catch"])
        show("Forecast", rows.drop(columns="statistic"), index=False)
        if source.results:
            place = "" if name == _AVERAGE else name
            source.results.keep_study(place, "forecast", result, True, own, result.table, inputs=options.scenario or ())
    if options.output and tables:
        write_table(options.output, pd.concat(tables, names=["model"]).reset_index("model"))
    return status(fits.values())
