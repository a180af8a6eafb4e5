"""A project's models: a DSEM for each graph, coupled to the assessment if there is one."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from assessments import goa_pollock

from .. import distributions
from .._errors import InputError, listed, suggest
from ..coupling._contract import Assessment
from ..coupling._coupled import Coupled, as_model, couple
from ..dsem._data import names_of
from ..dsem._dsem import DSEM
from ..dsem.notation._arrows import parse
from ..io import read_series, read_text, yearly
from ..laplace._model import BaseModel
from ._assessment import call, factory_of
from ._dsem import families_from
from ._project import Project, read_project

_OF_YEARLY = ("months", "statistic", "year_of", "min_months")
_PRIORS = {name.lower(): getattr(distributions, name) for name in ("Normal", "LogNormal", "Gamma", "Beta")}


def _table(project: Project, entry: Mapping[str, Any]) -> pd.DataFrame:
    options = dict(entry)
    if "pollock_indicators" in options and options.keys() <= {"pollock_indicators", "missing", "real"}:
        return goa_pollock.read_indicators(project.path(options.pop("pollock_indicators")), **options)
    if "file" not in options or "pollock_indicators" in options:
        raise InputError(f'In {project.file}, [data] needs file = "NAME", or pollock_indicators = "FOLDER" alone.')
    file, names = project.path(options.pop("file")), options.pop("rename", {})
    reduction = {key: options.pop(key) for key in _OF_YEARLY if key in options}
    table = read_series(file, **options)
    try:
        if reduction and "months" not in reduction:
            raise InputError(f"{listed(reduction)} needs `months`, such as [12, 1, 2].")
        table = yearly(table, **reduction) if reduction else table
        for name in names:
            if name not in table:
                raise InputError(f"`rename` names {name!r}, which is no variable. {suggest(name, table.columns)}")
    except InputError as error:
        raise InputError(f"In {project.file}, for {file.name}: {error}") from None
    return table.rename(columns=names)


def _data(project: Project, stock: Assessment | None) -> pd.DataFrame:
    """The tables of all the files, joined by time."""
    if not (tables := [_table(project, entry) for entry in project.data_entries()]):
        if stock is None:
            raise InputError(f'In {project.file}, the graphs need a table: add [data], with file = "NAME".')
        return pd.DataFrame(index=pd.Index(stock.years, name="year"))
    if len({table.index.dtype for table in tables}) > 1:
        raise InputError(
            f"In {project.file}, the files of [[data]] have different time steps. Give all the same, "
            "or make a monthly one yearly with `months`."
        )
    data = pd.concat(tables, axis=1).sort_index().rename_axis("time")
    if len(repeated := data.columns[data.columns.duplicated()].unique()):
        raise InputError(
            f"In {project.file}, more than one file of [[data]] has {listed(map(repr, repeated))}. Change one with "
            "`rename`, or choose among them with `columns`."
        )
    return data


def _graph_text(project: Project, entry: str) -> str:
    """The entry is a graph itself, one of pollock's, or a file."""
    if not entry.strip() or any(mark in entry for mark in "<>\u2192\u2190\u2194") or entry.lstrip().startswith("#"):
        return entry
    if entry.startswith("goa_pollock:"):
        if (name := entry.partition(":")[2]) not in goa_pollock.GRAPHS:
            raise InputError(f"There is no pollock graph {name!r}. {suggest(name, goa_pollock.GRAPHS)}")
        return goa_pollock.GRAPHS[name]
    if not (text := read_text(project.path(entry))).strip():
        raise InputError(f'{project.path(entry)} is empty. For a graph without arrows, write "" in place of its name.')
    return text


def _prior(name: str, entry: Mapping[str, list[float]]) -> distributions.Distribution:
    if len(entry) != 1 or (kind := next(iter(entry))) not in _PRIORS or len(entry[kind]) != 2:
        raise InputError(
            f"The prior of {name!r} is one of {', '.join(_PRIORS)} with two numbers, as in {{ normal = [0, 1] }}."
        )
    return call(_PRIORS[kind], kind, *map(float, entry[kind]))


def _dsem(project: Project, text: str, data: pd.DataFrame, used: set[str]) -> DSEM:
    """The options of [dsem] serve all graphs, so each takes those names that it has, and adds them to `used`."""
    options = dict(project["dsem"])
    latent, family = names_of(options.pop("latent", None)), options.pop("family", {})
    arrows = [arrow for arrow in parse(text, dict.fromkeys([*data, *latent])) if arrow.line]
    present = {*data, *project["links"].values(), *(end for a in arrows for end in (a.source, a.target, a.moderator))}
    absent = [name for name in latent if name not in present]
    for key in ("estimate_mu", "estimate_delta0", "stationary"):
        if not isinstance(options.get(key, False), bool):
            options[key] = [name for name in names_of(options[key]) if name not in absent]
    bounds, priors = options.pop("bounds", {}), options.pop("priors", {})
    family = families_from({"": family} if isinstance(family, str) else family, data)
    latent = [name for name in latent if name in present]
    dsem = DSEM(text, data, family=family, latent=latent, real=project.real(), **options)
    known = {*dsem._declared, *dsem._integrated}
    used |= known
    for name, pair in bounds.items():
        if len(pair) != 2:
            raise InputError(f"The bounds of {name!r} are two numbers, as in [0, inf].")
    bounds = {name: tuple(pair) for name, pair in bounds.items() if name in known}
    priors = {name: _prior(name, entry) for name, entry in priors.items() if name in known}
    return dsem._replace(bounds=bounds, priors=priors) if bounds or priors else dsem


def _check_links(project: Project, data: pd.DataFrame) -> None:
    """A misspelt link would otherwise make a new latent column, which no arrow reaches."""
    known = [*data, *names_of(project["dsem"].get("latent"))]
    for process, column in project["links"].items():
        if column not in known:
            raise InputError(
                f"In {project.file}, {process!r} is linked to {column!r}, which is neither in the data nor in "
                f"dsem.latent. {suggest(column, known)}"
            )


def models_of(project: Project, stock: Assessment | None, names: Iterable[str] | None) -> dict[str, BaseModel]:
    """A model for each graph that is named, or for all. An assessment without graphs is called "assessment"."""
    graphs, years = project["graphs"], project["assessment"].get("forecast_years")
    for name in names or ():
        if name not in graphs:
            raise InputError(f"{project.file} has no graph {name!r}. {suggest(name, graphs)}")
    if not graphs:
        alone = as_model(stock)
        assert isinstance(alone, Coupled)
        return {"assessment": alone if years is None else alone._replace(forecast_years=years)}
    data, dsems, used = _data(project, stock), {}, set[str]()
    _check_links(project, data)
    for name, entry in graphs.items():
        try:
            dsems[name] = _dsem(project, _graph_text(project, entry), data, used)
        except InputError as error:
            raise InputError(f"In {project.file}, for the graph {name!r}: {error}") from None
    for key in ("bounds", "priors"):
        for name in project["dsem"].get(key, {}):
            if name not in used:
                raise InputError(
                    f"In {project.file}, dsem.{key} names {name!r}, which no graph has. {suggest(name, used)}"
                )
    return {
        name: dsems[name] if stock is None else couple(stock, dsems[name], project["links"], forecast_years=years)
        for name in names or graphs
    }


def project_model(path: str | os.PathLike[str] = ".", graph: str | None = None) -> BaseModel:
    """The model that a project's commands fit, for use in Python. This runs the project's own code.

    Args:
        path: The project file, or its folder.
        graph: The name of one of its graphs, if it has several.

    Example:
        fit = sceam.fit(sceam.cli.project_model("example", "food"))
    """
    project = read_project(os.fspath(path))
    if graph is None and len(project["graphs"]) > 1:
        raise InputError(f"{project.file} has several graphs. Give one as `graph`: {listed(project['graphs'])}.")
    stock = factory_of(project)({}) if project["assessment"] else None
    (model,) = models_of(project, stock, None if graph is None else [graph]).values()
    return model
