"""What the commands that work on models share: the choice of the models, and their fits."""

import argparse
import dataclasses
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from assessments import goa_pollock

from .._arguments import check_count
from .._errors import InputError, listed, suggest
from ..coupling._contract import Assessment
from ..coupling._targets import without_targets
from ..dsem._data import names_of
from ..fitting._labels import labels_of
from ..fitting._result import Fit
from ..fitting._tables import dsem_of
from ..laplace._model import BaseModel
from ._assessment import factory_of
from ._dsem import OF_A_TABLE, add_dsem_options, dsem_from
from ._models import models_of
from ._output import fit_each, note, print_verdicts
from ._pollock import pollock_models, real_stock
from ._project import DEFAULT, Project, read_project
from ._results import Results

_OF_A_DSEM = ("family", "latent", "reml", "delta0", "stationary", *OF_A_TABLE)
_BUILT_IN = ("pollock", "synthetic", "dsem")


@dataclasses.dataclass(frozen=True)
class Source:
    """A model for each graph, by a name to print. Those of a project come with its folder of results."""

    models: Mapping[str, BaseModel]
    project: Project | None = None
    results: Results | None = None
    factory: Callable[[Mapping[str, Any]], Assessment] | None = None

    def fits(self, std_errors: bool = True, afresh: bool = False) -> dict[str, Fit]:
        """A project's saved fits serve again while their models stay the same. They always have standard errors."""
        if self.results is None:
            return fit_each(self.models, std_errors)
        fits = {}
        for name, model in self.models.items():
            if saved := None if afresh else self.results.saved_fit(name, model):
                note(f"Using the saved fit of {name}.")
            fits[name] = self._labelled(saved or fit_each({name: model}, verdicts=False)[name])
            if not saved or saved._labels != fits[name]._labels:
                self.results.keep_fit(name, fits[name])
        print_verdicts(fits)
        return fits

    def _labelled(self, fit: Fit) -> Fit:
        assert self.project
        own, settings = labels_of(fit.model), self.project.settings
        labels = dataclasses.replace(
            own,
            title=settings.get("title", ""),
            units={**own.units, **self.project["units"]},
            synthetic=own.synthetic or settings.get("synthetic", False),
        )
        return dataclasses.replace(fit, _given_labels=labels)


def add_project_options(command: Any) -> None:
    command.add_argument("--format", choices=("csv", "json"), help="of a project's tables (default: csv)")


def add_source_options(command: argparse.ArgumentParser) -> None:
    """The options that `source_from` reads."""
    group = command.add_argument_group("the model")
    group.add_argument(
        "source",
        nargs="?",
        metavar="PROJECT|pollock|synthetic|dsem",
        help=f"a project file, Gulf of Alaska pollock, a made-up stock like it, or a DSEM on its own (default: "
        f"{DEFAULT} if it is here and there is no --data, or else pollock)",
    )
    group.add_argument(
        "--data",
        metavar="PATH",
        help="pollock: the folder with the four data files (default: download them); dsem: the table",
    )
    group.add_argument(
        "--graph",
        nargs="+",
        action="extend",
        metavar="GRAPH",
        help=f"a project's (default: all); pollock: any of {', '.join(goa_pollock.GRAPHS)} (default: moderate); "
        "dsem: files in arrow-lag notation",
    )
    group.add_argument("--stock-seed", type=int, metavar="SEED", help="of the synthetic stock (default: 1)")
    add_project_options(group)
    add_dsem_options(command)


def _given(options: argparse.Namespace, *names: str) -> list[str]:
    return [f"--{name.replace('_', '-')}" for name in names if getattr(options, name)]


def project_from(options: argparse.Namespace) -> Project | None:
    """The project that the command names or stands in. It also settles `options.source`."""
    if options.source is None:
        options.source = DEFAULT if os.path.exists(DEFAULT) and not options.data else "pollock"
    if options.source in _BUILT_IN:
        return None
    if not Path(options.source).expanduser().exists() and not options.source.lower().endswith(".toml"):
        raise InputError(f"There is no project file or stock {options.source!r}. {suggest(options.source, _BUILT_IN)}")
    if given := _given(options, *_OF_A_DSEM, "data") + ["--stock-seed"] * bool(options.stock_seed):
        raise InputError(f"A project takes no {listed(given)}. Its model is set in {options.source}.")
    return read_project(options.source)


def of_project(project: Project, options: argparse.Namespace) -> Source:
    factory = factory_of(project) if project["assessment"] else None
    models = models_of(project, factory({}) if factory else None, options.graph)
    _check_units(project, models)
    return Source(models, project, Results(project, options.format), factory)


def _check_units(project: Project, models: Mapping[str, Any]) -> None:
    if not project["units"]:
        return
    model, known = next(iter(models.values())), names_of(project["dsem"].get("latent"))
    if dsem := dsem_of(model):
        known += dsem.variables
    if project["assessment"]:
        population, years = model._population, model.years.size
        known += [*population.data, *population.processes, *(f"observation[{name}]" for name in population.data)]
        known += without_targets(dict.fromkeys(population.report(years).names))
    for name in project["units"]:
        if name not in known:
            raise InputError(
                f"In {project.file}, [units] names {name!r}, which the model lacks. {suggest(name, known)}"
            )


def source_from(options: argparse.Namespace, project: Project | None) -> Source:
    """The names of synthetic models say that they are."""
    if project:
        return of_project(project, options)
    if options.format:
        raise InputError("--format is for a project's tables. For JSON here, give --output a name that ends in .json.")
    if options.stock_seed is not None and options.source != "synthetic":
        raise InputError("--stock-seed is for the synthetic stock. Write `synthetic` after the command.")
    if options.source == "dsem":
        if not (options.graph and options.data):
            raise InputError("A DSEM needs both --graph FILE and --data FILE.")
        return Source({path: dsem_from(path, options) for path in options.graph})
    cure = "For a DSEM from files, write `dsem` after the command."
    if given := _given(options, *_OF_A_DSEM):
        raise InputError(f"The {options.source} stock takes no {listed(given)}. {cure}")
    graphs = options.graph or ["moderate"]
    for name in graphs:
        if name not in goa_pollock.GRAPHS:
            raise InputError(f"There is no pollock graph {name!r}. {suggest(name, goa_pollock.GRAPHS)} {cure}")
    if options.source == "pollock":
        return Source(pollock_models(*real_stock(options.data), graphs))
    if options.data:
        raise InputError("The synthetic stock reads no files. Leave out --data.")
    seed = 1 if options.stock_seed is None else check_count("--stock-seed", options.stock_seed, 0)
    models = pollock_models(*goa_pollock.synthetic(seed), graphs)
    return Source({f"{name} (SYNTHETIC stock)": model for name, model in models.items()})
