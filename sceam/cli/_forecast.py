"""`sceam forecast`."""

import argparse
import dataclasses
import math
import warnings
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from ..coupling._coupled import Coupled
from ..io import read_series
from ..results._fit import Fit
from ..results._solving import check_count
from ..studies._forecast import forecast
from ._hindcast import add_table_options, chosen
from ._output import fit_each, show, status
from ._source import add_source_options, models_from


def add_commands(commands: Any) -> None:
    text = "fit, and print forecasts with their intervals"
    command = commands.add_parser("forecast", help=text, description=text)
    command.add_argument("--years", type=int, default=5, metavar="N", help="how far (default: 5)")
    command.add_argument(
        "--scenario", nargs="+", action="extend", metavar="FILE", help="tables of future covariate values to set"
    )
    command.add_argument("--target-f", type=float, metavar="F", help="of the stock's harvest rule; 0 stops fishing")
    command.add_argument(
        "--draws", type=int, default=1000, metavar="N", help="how many futures (default: 1000); 0 for the delta method"
    )
    command.add_argument("--seed", type=int, default=1, help="of the draws (default: 1)")
    command.add_argument("--mean", action="store_true", help="report means, not medians")
    add_table_options(command, "recruitment, ssb and catch")
    add_source_options(command)
    command.set_defaults(run=_run)


def _with_target(fit: Fit, target: float | None) -> Any:
    if target is None:
        return None
    assert isinstance(fit.model, Coupled)
    stock: Any = fit.model.assessment
    data = dataclasses.replace(stock.data, target_f=np.full_like(stock.data.target_f, target))
    return dataclasses.replace(stock, data=data)


def _run(options: argparse.Namespace) -> int:
    check_count("--years", options.years, 1)
    check_count("--seed", options.seed, 0)
    check_count("--draws", options.draws, 2 if options.draws else 0)
    if options.target_f is not None and (options.source == "dsem" or not 0 <= options.target_f < math.inf):
        raise InputError("--target-f is a fishing mortality from 0, for the pollock or synthetic stock.")
    scenarios = {path: read_series(path) for path in options.scenario} if options.scenario else None
    fits = fit_each(models_from(options))
    names = options.variable or (None if options.source == "dsem" else ["recruitment", "ssb", "catch"])
    tables = {}
    for name, fit in fits.items():
        if not fit.converged:
            continue  # its verdict has been printed, and it has no errors to draw from
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # the message says it
            result = forecast(
                fit,
                options.years,
                scenarios=scenarios,
                assessment=_with_target(fit, options.target_f),
                draws=options.draws,
                seed=options.seed,
                statistic="mean" if options.mean else "median",
                scale="response",
            )
        tables[name] = result.table
        show(f"{name}: {result.message}", chosen(result.table, names).drop(columns="statistic"), index=False)
    if options.output and tables:
        pd.concat(tables, names=["model"]).reset_index("model").to_csv(options.output, index=False)
    return status(fits.values())
