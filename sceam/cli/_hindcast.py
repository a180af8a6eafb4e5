"""`sceam hindcast`."""

import argparse
from typing import Any

import pandas as pd

from .._errors import InputError, suggest
from ..coupling._coupled import Coupled
from ..results._solving import check_count
from ..studies._hindcast import hindcast
from ._output import NOT_CONVERGED, fit_each, note, show
from ._source import add_running_options, add_source_options, models_from, running


def add_commands(commands: Any) -> None:
    text = "refit without the last years, forecast them, and print the skill of each graph"
    command = commands.add_parser("hindcast", help=text, description=text)
    command.add_argument("--peels", type=int, default=10, metavar="N", help="how many refits (default: 10)")
    command.add_argument("--horizon", type=int, default=1, metavar="N", help="years to forecast (default: 1)")
    command.add_argument(
        "--no-std-errors", action="store_true", help="skip standard errors: much faster, but no log score or coverage"
    )
    command.add_argument(
        "--restarts", type=int, default=0, metavar="N", help="further searches for each peel's best optimum"
    )
    add_table_options(command, "recruitment")
    add_source_options(command)
    add_running_options(command)
    command.set_defaults(run=_run)


def add_table_options(command: argparse.ArgumentParser, default: str) -> None:
    command.add_argument(
        "--variable", nargs="+", action="extend", metavar="NAME", help=f"to print (default: {default}; dsem: all)"
    )
    command.add_argument("--output", metavar="FILE", help="also write the forecasts of all variables here, as CSV")


def chosen(table: pd.DataFrame, names: list[str] | None) -> pd.DataFrame:
    """The rows of some variables, or of all."""
    known = list(table["variable"].unique())
    for name in names or ():
        if name not in known:
            raise InputError(f"There is no variable {name!r}. {suggest(name, known)}")
    return table[table["variable"].isin(names or known)]


def _run(options: argparse.Namespace) -> int:
    check_count("--peels", options.peels, 1)
    check_count("--horizon", options.horizon, 1)
    check_count("--restarts", options.restarts, 0)
    models = models_from(options)
    with running(options) as settings:
        fits = fit_each(models, std_errors=not options.no_std_errors)
        note(f"Refitting {options.peels * len(fits)} peels ...")
        result = hindcast(
            fits,
            options.peels,
            horizon=options.horizon,
            restarts=options.restarts,
            std_errors=not options.no_std_errors,
            **settings,
        )
    print(f"{result.message}\n")
    if options.output:
        result.forecasts.to_csv(options.output, index=False)
    names = options.variable or (["recruitment"] if isinstance(next(iter(models.values())), Coupled) else None)
    columns = ["model", "last_year", "time", "variable", "estimate", "lower", "upper", "target", "converged"]
    show("Median forecasts", chosen(result.forecasts, names)[columns], index=False)
    show("Skill (lower is better; coverage should be 0.95)", chosen(result.skill(), names), index=False)
    return 0 if result.converged else NOT_CONVERGED
