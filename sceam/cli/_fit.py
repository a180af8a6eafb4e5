"""`sceam fit` and `sceam report`."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .._errors import InputError
from ..diagnostics._compare import comparison
from ..fitting._result import Fit
from ..io import load
from ..report import write_report
from ..report._writing import check_destination
from ._output import note, print_verdicts, show, status
from ._project import DEFAULT, read_project
from ._results import Results
from ._source import add_project_options, of_project


def add_commands(commands: Any) -> None:
    text = "fit each graph of a project, and save the fits and their tables"
    fit = commands.add_parser("fit", help=text, description=text)
    fit.add_argument("project", nargs="?", default=DEFAULT, help=f"the project file (default: {DEFAULT})")
    fit.set_defaults(run=_fit)

    text = "write one HTML page on a project's fits and studies, or on saved fits"
    report = commands.add_parser("report", help=text, description=text)
    report.add_argument(
        "files", nargs="*", metavar="FILE", help=f"the project file (default: {DEFAULT}), or saved fits"
    )
    report.add_argument("--output", metavar="FILE", help="default: report.html, in a project's folder of results")
    report.add_argument("--detail", nargs="+", metavar="NAME", help="the fits to show in full (default: the best)")
    report.add_argument("--overwrite", action="store_true", help="replace a file that is not an earlier report")
    report.set_defaults(run=_report)
    for command in (fit, report):
        command.add_argument("--graph", nargs="+", action="extend", metavar="NAME", help="the project's (default: all)")
        add_project_options(command)


def _fit(options: argparse.Namespace) -> int:
    source = of_project(read_project(options.project), options)
    fits = source.fits(afresh=True)
    assert source.results
    for name, fit in fits.items():
        print(f"{name}: {fit.summary()}\n")
    ranked, reason = comparison(fits)
    table = ranked.reset_index() if len(fits) > 1 else None
    if reason:
        note(reason)
    synthetic = {"synthetic": True} if any(fit._labels.synthetic for fit in fits.values()) else {}
    source.results.write("", {"comparison": table}, {"converged": not status(fits.values()), **synthetic})
    if table is not None:
        show(
            "Comparison" + ", SYNTHETIC data" * bool(synthetic), table.round(3).astype({"nll": str, "aic": str}), False
        )
    note(f"Saved the fits and their tables in {source.results.folder}. `sceam report` puts them on one page.")
    return status(fits.values())


def _studies(results: Results, fits: Mapping[str, Fit]) -> dict[str, Any]:
    """The saved studies that are up to date, by the name of their fit. Those of several go with the first."""
    studies = {name: results.saved_studies(name, fits) for name in fits}
    studies[next(iter(fits))] += results.saved_studies("", fits)
    return studies


def _saved_fits(files: list[str]) -> dict[str, Fit]:
    fits = [load(file) for file in files]
    for file, fit in zip(files, fits, strict=True):
        if not isinstance(fit, Fit):
            raise InputError(f"{file} holds a study. Name saved fits, or use sceam.write_report in Python.")
    stems = [Path(file).stem for file in files]
    return dict(zip(stems if len(set(stems)) == len(stems) else files, fits, strict=True))


def _report(options: argparse.Namespace) -> int:
    first, *others = options.files or [DEFAULT]
    if options.output:
        check_destination(options.output, options.overwrite)
    if not others and (first.lower().endswith(".toml") or Path(first).is_dir()):
        source = of_project(read_project(first), options)
        assert source.results
        fits, folder = source.fits(), source.results.folder
        studies = _studies(source.results, fits)
    elif options.graph or options.format:
        raise InputError("--graph and --format are for a project, and not for saved fits.")
    else:
        fits, folder, studies = _saved_fits(options.files), Path(), {}
        print_verdicts(fits)
    path = options.output or folder / "report.html"
    write_report(fits, path, detail=options.detail, overwrite=options.overwrite, results=studies)
    print(f"Wrote {path}")
    return status(fits.values())
