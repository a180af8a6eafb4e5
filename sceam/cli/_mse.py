"""`sceam mse`."""

import argparse
import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any

from .._errors import InputError, listed, suggest
from .._limits import MOST_REPLICATES
from ..fitting._result import Fit
from ..management.loop._procedure import Procedure
from ..management.loop._study import mse
from ._management import basis_of, check_stock, rule_of, scenarios_of, within
from ._models import models_of
from ._output import NOT_CONVERGED, note, show
from ._project import Project
from ._source import Source, of_project
from ._study import Count, add_project_study, add_running_options, running, settled_project

_AS_THEY_ARE = ("sampling", "implementation_sd", "parameter_uncertainty", "process_error", "stationary")


def add_commands(commands: Any) -> None:
    counts = {
        "years": Count(30, 1, "how many to manage"),
        "replicates": Count(100, 1, "how many", MOST_REPLICATES),
        "seed": Count(1, 0, "of the replicates"),
    }
    command = add_project_study(commands, "mse", "test management procedures in a closed loop", counts, _run)
    command.add_argument("--graph", nargs=1, metavar="NAME", help="of the operating model (default: mse.graph)")
    add_running_options(command)


def _operating_graph(project: Project, flag: list[str] | None) -> list[str]:
    names = flag or ([project["mse"]["graph"]] if "graph" in project["mse"] else list(project["graphs"]))
    if len(names) > 1:
        raise InputError(
            f'In {project.file}, say which of {listed(names)} is the truth: graph = "{names[-1]}" in [mse].'
        )
    return names


def _estimation_model(source: Source, entry: Mapping[str, Any]) -> Any:
    """None for the operating model. A graph of "" stands for the assessment alone."""
    project, (truth,) = source.project, source.models
    assert project and source.factory
    graph = entry.get("graph", truth if project["graphs"] else "")
    if graph and graph not in project["graphs"]:
        raise InputError(f'there is no graph {graph!r}. {suggest(graph, project["graphs"])} For none, write "".')
    if (graph or "assessment") == truth and not entry.get("options"):
        return None
    stock = source.factory(entry.get("options", {}))
    return models_of(project, stock, [graph])[graph] if graph else stock


def _procedures(source: Source) -> dict[str, Procedure]:
    project, procedures = source.project, {}
    assert project
    for name, entry in project["mse"]["procedures"].items():
        settings = {key: value for key, value in entry.items() if key not in ("rule", "graph", "options")}
        settings |= {"basis": basis_of(project, entry["basis"])} if "basis" in entry else {}
        with within(project, f"the procedure {name!r}"):
            if "rule" not in entry:
                raise InputError('it needs a rule, such as rule = { kind = "F", of = "f_target" }.')
            procedures[name] = Procedure(rule_of(project, entry["rule"]), _estimation_model(source, entry), **settings)
    return procedures


def _suffixes(project: Project, scenarios: Iterable[str]) -> dict[str, str]:
    """What sets the files of each scenario apart."""
    suffixes = {name: f"_{re.sub(r'[^a-z0-9]+', '_', name.lower())}"[:60] * bool(name) for name in scenarios}
    if len({*suffixes.values()}) < len(suffixes):
        raise InputError(f"In {project.file}, the names in mse.scenarios must differ in their letters or digits.")
    return suffixes


def _keep(source: Source, study: Any, suffix: str, fits: Mapping[str, Fit]) -> None:
    assert source.results
    tables = {f"mse{suffix}_{key}": getattr(study, key) for key in ("metrics", "differences", "trajectories", "years")}
    place = next(iter(fits)), f"mse{suffix}"
    source.results.keep_study(*place, study, study.converged, fits, *tables.values(), titles=[*tables], keys=["mse"])


def _run(options: argparse.Namespace) -> int:
    check_stock(project := settled_project(options), "mse")
    if not project["mse"].get("procedures"):
        raise InputError(
            f'{project.file} has no [mse.procedures]. Add that table, with lines like: target = {{ rule = {{ kind = "F"'
            ', of = "f_target" } }'
        )
    options.graph, scenarios = _operating_graph(project, options.graph), scenarios_of(project, "mse") or {"": None}
    settings = {key: project["mse"][key] for key in _AS_THEY_ARE if key in project["mse"]}
    settings |= {"basis": basis_of(project, project["basis"]), **{key: getattr(options, key) for key in options.counts}}
    suffixes, source, converged = _suffixes(project, scenarios), of_project(project, options), True
    procedures = _procedures(source)
    with running(options) as where:
        ((name, fit),) = (fits := source.fits()).items()
        if not fit.converged:
            note("sceam: a fit that has not converged cannot serve as the truth.")
            return NOT_CONVERGED
        for scenario, given in scenarios.items():
            note(f"Trying the procedures, and running {options.replicates} replicates ...")
            where["store"] = options.store and f"{options.store}{suffixes[scenario]}"  # one belongs to one study
            study = mse(fit, procedures, given=given, **settings, **where)
            if scenario:
                study = dataclasses.replace(study, message=f"{study.message}\nThe scenario is {scenario!r}.")
            print(f"{name}: {study}\n")
            if len(procedures) > 1:
                title = f"Differences from {study.procedures[0]}, with their paired errors"
                show(title, study._wide(study.differences).reset_index(allow_duplicates=True), index=False)
            _keep(source, study, suffixes[scenario], fits)
            converged &= study.converged
    return 0 if converged else NOT_CONVERGED
