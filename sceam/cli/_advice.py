"""`sceam advice`."""

import argparse
import warnings
from typing import Any

from .._limits import MOST_DRAWS, MOST_FORECAST_YEARS
from ..diagnostics.peels._retrospective import retrospective
from ..fitting._result import Fit
from ..management import _status
from ..management._catch_options import catch_options
from ._management import basis_of, check_stock, rule_of, scenarios_of, within
from ._output import note, status
from ._peels import PEELS, keep_retrospective
from ._project import Project
from ._results import Results
from ._source import of_project
from ._study import Count, add_project_study, settled_project


def add_commands(commands: Any) -> None:
    counts = {
        "years": Count(2, 2, "how many to project, from the advice year on", MOST_FORECAST_YEARS),
        "draws": Count(1000, 0, "how many futures; 0 for the delta method", MOST_DRAWS),
        "seed": Count(1, 0, "of the draws"),
    }
    text = "print the reference points, the status and the catch options, and save them for the report"
    command = add_project_study(commands, "advice", text, counts, _run)
    command.add_argument("--graph", nargs="+", action="extend", metavar="NAME", help="the project's (default: all)")


def _rho(project: Project, results: Results, name: str, fit: Fit) -> Any:
    """True stands for that of the project's retrospective, which is run unless it is up to date."""
    if not isinstance(rho := project["advice"].get("rho", False), bool):
        return tuple(rho) if isinstance(rho, list) else rho
    if not rho:
        return None
    if (peels := results.saved_study(name, "retrospective", {name: fit})) is None:
        note(f"Refitting the peels of {name}, for Mohn's rho ...")
        peels = retrospective(fit, **{"peels": PEELS["retrospective"], **project["retrospective"]})
        keep_retrospective(results, peels, name, fit)
    return peels


def _run(options: argparse.Namespace) -> int:
    check_stock(project := settled_project(options), "advice")
    table, basis, rules = project["advice"], basis_of(project, project["basis"]), {}
    for name, entry in table.get("options", {}).items():
        with within(project, f"the option {name!r}"):
            rules[name] = rule_of(project, entry)
    with within(project, "advice.interim"):
        settings = {"interim": rule_of(project, table.get("interim", []))}
    settings |= {"scenarios": scenarios_of(project, "advice"), **{key: getattr(options, key) for key in options.counts}}
    settings |= {"parameter_uncertainty": table.get("parameter_uncertainty", True)}
    fits, results = (source := of_project(project, options)).fits(), source.results
    assert results
    for name, fit in fits.items():
        if not fit.converged:
            note(f"There is no advice from {name}, which has not converged.")
            continue
        rho, own = _rho(project, results, name, fit), {name: fit}
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # the messages say it
            now = _status.status(fit, basis, rho=rho)
            ahead = catch_options(fit, rules or None, basis=basis, rho=rho, **settings)
        print(f"{name}: {now}\n\nCatch options\n{ahead}\n")
        for kind, result, tables in (
            ("status", now, {"status": now.table, "reference_points": now.reference_points.reset_index()}),
            ("catch_options", ahead, {"catch_options": ahead.table, "projections": ahead.projections}),
        ):
            results.keep_study(name, kind, result, True, own, *tables.values(), titles=[*tables], keys=["advice"])
    return status(fits.values())
