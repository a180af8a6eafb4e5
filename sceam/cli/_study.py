"""What the study commands share: their settings, the way to run many fits, and the tables that they print."""

import argparse
import contextlib
import os
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd

from .._arguments import check_count
from .._errors import InputError, suggest
from .._files import as_path
from .._limits import MOST_PROCESSES
from ..fitting._result import Fit
from ._project import DEFAULT, Project, read_project
from ._source import Source, add_project_options, add_source_options, project_from, source_from


class Count(NamedTuple):
    """A whole-number setting, which a flag gives, or else the project, or else the default."""

    default: int
    least: int
    help: str
    most: int | None = None


def _add_counted(commands: Any, name: str, text: str, counts: Mapping[str, Count], run: Any) -> argparse.ArgumentParser:
    command = commands.add_parser(name, help=text, description=text)
    for flag, count in counts.items():
        command.add_argument(f"--{flag}", type=int, metavar="N", help=f"{count.help} (default: {count.default})")
    command.set_defaults(run=run, study=name, counts=counts)
    return command


def add_study(commands: Any, name: str, text: str, counts: Mapping[str, Count], run: Any) -> argparse.ArgumentParser:
    """A command that takes a project or a built-in source. It begins with `settle`."""
    add_source_options(command := _add_counted(commands, name, text, counts, run))
    return command


def add_project_study(
    commands: Any, name: str, text: str, counts: Mapping[str, Count], run: Any
) -> argparse.ArgumentParser:
    """A command that needs a project. It begins with `settled_project`."""
    command = _add_counted(commands, name, text, counts, run)
    command.add_argument("project", nargs="?", default=DEFAULT, help=f"the project file (default: {DEFAULT})")
    add_project_options(command)
    return command


def _settle_counts(options: argparse.Namespace, settings: Mapping[str, Any]) -> None:
    for name, count in options.counts.items():
        flag = getattr(options, name)
        label, value = (
            (f"{options.study}.{name}", settings.get(name, count.default)) if flag is None else (f"--{name}", flag)
        )
        setattr(options, name, check_count(label, value, count.least, count.most))


def settled_project(options: argparse.Namespace) -> Project:
    _settle_counts(options, (project := read_project(options.project))[options.study])
    return project


def settle(options: argparse.Namespace) -> Project | None:
    """Fill in what the flags leave open, and check it before anything slow begins."""
    project = project_from(options)
    _settle_counts(options, settings := project[options.study] if project else {})
    defaults = {"mean": False, "idealistic": False, "std_errors": True, "target_f": None, "priors": "declared"}
    defaults |= {"by_fleet": False, "average": False}
    for name, default in defaults.items():
        if getattr(options, name, None) is None:
            setattr(options, name, settings.get(name, default))
    if output := getattr(options, "output", None):
        inputs = [options.source, options.data, *(options.graph or ()), *(getattr(options, "scenario", None) or ())]
        inputs += project.files() if project else []
        if not (target := as_path(output)).parent.is_dir() or target.is_dir():
            raise InputError(f"--output {output} cannot be written. Name a file in a folder that exists.")
        if target.is_file() and any(path and os.path.exists(path) and target.samefile(path) for path in inputs):
            raise InputError(f"--output would replace {output}, which is an input. Choose another name.")
    return project


def add_table_options(command: argparse.ArgumentParser, default: str) -> None:
    command.add_argument(
        "--variable", nargs="+", action="extend", metavar="NAME", help=f"to print (default: {default}; dsem: all)"
    )
    command.add_argument(
        "--output",
        metavar="FILE",
        help="also write the rows of all variables here, as CSV, or as JSON if it is so named",
    )


def chosen(table: pd.DataFrame, names: list[str] | None, fit: Fit, usual: list[str]) -> pd.DataFrame:
    """The rows of the variables named; or else of the usual ones, or of the derived quantities, or of all."""
    known = list(table["variable"].unique())
    for name in names or ():
        if name not in known:
            raise InputError(f"There is no variable {name!r}. {suggest(name, known)}")
    derived = [name for name in fit.derived_names if name in known]
    return table[table["variable"].isin(names or [name for name in usual if name in derived] or derived or known)]


@contextlib.contextmanager
def refitting(
    options: argparse.Namespace, project: Project | None, first_std_errors: bool
) -> Iterator[tuple[Source, dict[str, Fit], dict[str, Any]]]:
    """The models, their fits, and the keywords of a study that refits them."""
    source = source_from(options, project)
    with running(options) as settings:
        yield source, source.fits(first_std_errors), settings | {"std_errors": options.std_errors}


def add_running_options(command: argparse.ArgumentParser, lost: str = "") -> None:
    """The options that `running` reads. `lost` is what a study lacks without standard errors, if it can skip them."""
    group = command.add_argument_group("running the fits")
    if lost:
        text = f"skip standard errors: much faster, but no {lost}"
        group.add_argument("--no-std-errors", dest="std_errors", action="store_false", default=None, help=text)
    where = group.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, default=1, metavar="N", help="local processes (default: 1)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster, as in tcp://HOST:8786")
    group.add_argument(
        "--store", metavar="FILE", help="keep results here as they arrive; the same command then resumes"
    )


@contextlib.contextmanager
def running(options: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """The `workers`, `executor` and `store` of a study. Enter it before fitting, so a bad address fails early."""
    settings = {"workers": check_count("--workers", options.workers, 1, MOST_PROCESSES), "store": options.store}
    if options.scheduler is None:
        yield settings | {"executor": None}
        return
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'.") from None
    try:
        client = distributed.Client(options.scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {options.scheduler} ({error}). Give the address that "
            "`dask scheduler` printed."
        ) from error
    with contextlib.closing(client):
        yield settings | {"executor": client}
