"""`sceam hindcast` and `sceam retrospective`."""

import argparse
from collections.abc import Mapping
from typing import Any

import pandas as pd

from .._limits import MOST_SEARCHES, MOST_STEPS
from ..diagnostics.peels._retrospective import Retrospective, retrospective
from ..fitting._result import Fit
from ..forecasting._hindcast import Hindcast, hindcast
from ._export import write_table
from ._output import NOT_CONVERGED, note, print_heading, show
from ._results import Results
from ._study import Count, add_running_options, add_study, add_table_options, chosen, refitting, settle

PEELS = {"hindcast": 10, "retrospective": 7}
_RESTARTS = {"restarts": Count(0, 0, "further searches for each peel's best optimum", MOST_SEARCHES)}


def add_commands(commands: Any) -> None:
    text = "refit without the last years, forecast them, and print the skill of each graph"
    counts = {
        "peels": Count(PEELS["hindcast"], 1, "how many refits", MOST_STEPS),
        "horizon": Count(1, 1, "years to forecast"),
    }
    command = add_study(commands, "hindcast", text, counts | _RESTARTS, _hindcast)
    add_table_options(command, "recruitment")
    add_running_options(command, "log score or coverage")

    text = "refit without the last years, and print Mohn's rho"
    counts = {"peels": Count(PEELS["retrospective"], 1, "how many refits", MOST_STEPS)}
    command = add_study(commands, "retrospective", text, counts | _RESTARTS, _retrospective)
    command.add_argument("--by-fleet", action="store_true", default=None, help="cut each fleet from its own last year")
    add_table_options(command, "ssb, f or fbar, and recruitment")
    add_running_options(command, "intervals")


def keep_hindcast(results: Results, result: Hindcast, fits: Mapping[str, Fit]) -> None:
    held_out = result.skill(observations=True) if len(result.observations) else None
    tables = result.forecasts, result.skill(), result.peels, result.observations, held_out
    results.keep_study("", "hindcast", result, result.converged, fits, *tables)


def keep_retrospective(results: Results, result: Retrospective, name: str, fit: Fit) -> None:
    tables = result.estimates, result.mohns_rho.reset_index()
    results.keep_study(name, "retrospective", result, result.converged, {name: fit}, *tables)


def _hindcast(options: argparse.Namespace) -> int:
    with refitting(options, settle(options), options.std_errors) as (source, fits, settings):
        note(f"Refitting {options.peels * len(fits)} peels ...")
        result = hindcast(fits, options.peels, horizon=options.horizon, restarts=options.restarts, **settings)
    print_heading(result)
    forecasts, skill, first = result.forecasts, result.skill(), next(iter(fits.values()))
    if options.output:
        write_table(options.output, forecasts)
    if source.results:
        keep_hindcast(source.results, result, fits)
    columns = ["model", "last_year", "time", "variable", "estimate", "lower", "upper", "target", "converged"]
    forecasts, skill = (chosen(table, options.variable, first, ["recruitment"]) for table in (forecasts, skill))
    show("Median forecasts", forecasts[columns], index=False)
    show("Skill (lower is better; coverage should be 0.95)", skill, index=False)
    if len(result.observations):
        show("Skill on the held-out observations", result.skill(observations=True), index=False)
    return 0 if result.converged else NOT_CONVERGED


def _retrospective(options: argparse.Namespace) -> int:
    results = {}
    with refitting(options, settle(options), options.std_errors) as (source, fits, settings):
        for number, (name, fit) in enumerate(fits.items(), 1):
            note(f"Refitting {options.peels} peels of {name} ...")
            # A store belongs to one fit.
            store: dict[str, Any] = {"store": f"{options.store}.{number}"} if options.store and number > 1 else {}
            results[name] = result = retrospective(
                fit, options.peels, by_fleet=options.by_fleet, restarts=options.restarts, **settings | store
            )
            if source.results:
                keep_retrospective(source.results, result, name, fit)
    for name, result in sorted(results.items(), key=lambda item: item[1].converged):
        print_heading(result, name)
        rho = chosen(result.mohns_rho.reset_index(), options.variable, fits[name], ["ssb", "f", "fbar", "recruitment"])
        show("Mohn's rho", rho, index=False)
    if options.output:
        table = pd.concat({name: result.estimates for name, result in results.items()}, names=["model"])
        write_table(options.output, table.reset_index("model"))
    return 0 if all(result.converged for result in results.values()) else NOT_CONVERGED
