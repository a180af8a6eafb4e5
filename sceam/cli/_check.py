"""`sceam check`."""

import argparse
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pandas as pd

from .._arguments import as_names, check_count
from .._errors import InputError, listed
from .._limits import MOST_DRAWS, MOST_PROCESSES, MOST_REPLICATES
from ..causal._d_separation import d_separation
from ..causal._stepwise import stepwise
from ..diagnostics._derived_means import derived_means
from ..diagnostics._jitter import jitter
from ..diagnostics._laplace_check import laplace_check
from ..diagnostics._profile import profile
from ..diagnostics.peels._leave_out import leave_out
from ..diagnostics.peels._retrospective import retrospective
from ..diagnostics.placebo._placebo import has_link, placebo
from ..fitting._result import Fit
from ..fitting._tables import dsem_of
from ..forecasting._hindcast import hindcast
from ..posterior._sampler import mcmc
from ._output import NOT_CONVERGED, REFUSED, note, print_heading, status
from ._peels import PEELS, keep_hindcast, keep_retrospective
from ._project import Project
from ._results import Results
from ._source import of_project
from ._study import add_project_study, settled_project

# In the order in which they run, the quickest first. The last two run only if they are asked for.
_USUAL = ("means", "retrospective", "leave_out", "jitter", "profile", "laplace", "d_separation", "placebo", "hindcast")
_ALL = (*_USUAL, "selection", "posterior")
_BIOMASS: tuple[str, ...] = ("ssb", "biomass")
_COUNTS = {"jitter": (20, 1), "laplace": (200, 20), "placebo": (200, 1), "posterior": (1000, 4)}  # default and least


def add_commands(commands: Any) -> None:
    text = "run the checks that a review asks for, save them for the report, and print their verdicts"
    command = add_project_study(commands, "check", text, {}, _run)
    command.add_argument(
        "--only", nargs="+", action="extend", choices=_ALL, metavar="CHECK", help=f"any of {', '.join(_ALL)}"
    )
    command.add_argument("--graph", nargs="+", action="extend", metavar="NAME", help="the project's (default: all)")
    command.add_argument("--workers", type=int, default=1, metavar="N", help="local processes (default: 1)")


def _plan(project: Project, only: list[str] | None) -> dict[str, Any]:
    """The setting of each check that is to run, where True stands for its default. It fails before anything slow."""
    given = project["check"]
    if only:
        plan = {check: given.get(check) or True for check in _ALL if check in only}
    else:
        plan = {check: setting for check in _ALL if (setting := given.get(check, check in _USUAL))}
    if not plan:
        raise InputError(f"In {project.file}, [check] turns every check off. Turn one on, or name it with --only.")
    if plan.get("selection") is True:
        raise InputError(f'In {project.file}, give [check] the arrows to choose from: selection = ["x -> y, 0, b"].')
    for check in plan.keys() & _COUNTS.keys():
        (default, least), most = _COUNTS[check], MOST_DRAWS if check == "posterior" else MOST_REPLICATES
        plan[check] = default if plan[check] is True else check_count(f"check.{check}", plan[check], least, most)
    return plan


def _biomass(fit: Fit) -> list[str]:
    return [name for name in _BIOMASS if name in fit.derived_names][:1]


def _applies(check: str, setting: Any, fit: Fit) -> bool:
    return {
        "means": bool(fit.derived_names),
        "leave_out": fit._inputs["kind"] == "assessment",
        "profile": setting is not True or bool(_biomass(fit)),
        "d_separation": dsem_of(fit.model) is not None,
        "selection": dsem_of(fit.model) is not None,
        "placebo": has_link(fit),
    }.get(check, True)


def _results(check: str, setting: Any, fit: Fit, seed: int, workers: int) -> Iterator[tuple[str, Any]]:
    """Each result of a check, by the name of its file."""
    if check == "profile":
        for name in _biomass(fit) if setting is True else as_names("check.profile", setting):
            yield "profile_" + re.sub(r"\W+", "_", name).strip("_"), profile(fit, name)
        return
    calls: dict[str, Callable[[], Any]] = {
        "means": lambda: derived_means(fit),
        "leave_out": lambda: leave_out(fit, None if setting is True else setting, workers=workers),
        "jitter": lambda: jitter(fit, setting, seed=seed, workers=workers),
        "laplace": lambda: laplace_check(fit, setting, seed=seed, workers=workers),
        "d_separation": lambda: d_separation(fit, seed=seed),
        "placebo": lambda: placebo(fit, setting, seed=seed, workers=workers),
        "selection": lambda: stepwise(fit.model, setting),  # type: ignore[arg-type]
        "posterior": lambda: mcmc(fit, setting, seed=seed),
    }
    yield check, calls[check]()


def _table(check: str, result: Any) -> pd.DataFrame:
    if check == "means":
        series = {name: result.derived(name) for name in result.table.index}
        plain = {name: rows for name, rows in series.items() if rows.index.nlevels == 1}
        parts = [rows.reset_index(drop=not rows.index.name).assign(name=name) for name, rows in plain.items()]
        columns = ["name", "year", "estimate", "std_error", "mean", "ratio"]
        return pd.concat(parts or [pd.DataFrame()]).reindex(columns=columns).astype({"year": "Int64"})
    tables = {"leave_out": "estimates", "d_separation": "tests", "selection": "steps", "posterior": "parameters"}
    table = getattr(result, tables.get(check, "table"))
    table = table.drop(columns=[table.index.name, "given", "included"], errors="ignore")
    return table.reset_index(drop=not table.index.name)


def _check(
    check: str, setting: Any, fits: Mapping[str, Fit], project: Project, results: Results, workers: int
) -> Iterator[Any]:
    """Run one check, and save each result as it comes. Only a hindcast takes several fits."""
    name, fit = next(iter(fits.items()))
    if check in PEELS:
        settings = {"peels": PEELS[check], **project[check], "workers": workers}
        if check == "hindcast":
            keep_hindcast(results, skill := hindcast(fits, **settings), fits)
            yield skill
        else:
            keep_retrospective(results, peels := retrospective(fit, **settings), name, fit)
            yield peels
        return
    for kind, result in _results(check, setting, fit, project["check"].get("seed", 1), workers):
        converged, keys = getattr(result, "converged", True), ["check", check, "seed"]
        results.keep_study(name, kind, result, converged, fits, _table(check, result), titles=[kind], keys=keys)
        yield result


def _print_verdicts(done: list[tuple[str, Any]], fits: Mapping[str, Fit]) -> None:
    from ..report._checks import verdict_of
    from ..report._kinds import SHOWN

    for name, result in sorted(done, key=lambda pair: getattr(pair[1], "converged", True)):
        rows = SHOWN[result._kind].checks(result, fits[name])
        if not rows or not getattr(result, "converged", True):
            print_heading(result, "" if result._of_several else name)
        for row in rows:
            print(f"{row.model or name}: {row.name}: {verdict_of(row)}\n    {row.figure}")
    if any(fit._labels.synthetic for fit in fits.values()):
        print("The data are SYNTHETIC.")


def _run(options: argparse.Namespace) -> int:
    project, workers = settled_project(options), check_count("--workers", options.workers, 1, MOST_PROCESSES)
    plan, source = _plan(project, options.only), of_project(project, options)
    check_count("check.seed", project["check"].get("seed", 1), 0)
    every, done, refused = source.fits(), [], False
    assert source.results
    fits = {name: fit for name, fit in every.items() if fit.converged}
    if failed := [name for name in every if name not in fits]:
        note(f"Not checking {listed(failed)}, which has not converged.")
    for check, setting in plan.items() if fits else ():
        asked = bool(options.only or project["check"].get(check))
        suited = {name: fit for name, fit in fits.items() if _applies(check, setting, fit)}
        if asked and not suited:
            print(f"NOT RUN: {check} applies to none of {listed(fits)}. See docs/review.md.")
            refused = True
        for own in [suited] if check == "hindcast" else [{name: fit} for name, fit in suited.items()]:
            note(f"Running {check} on {listed(own)} ...")
            try:
                for result in _check(check, setting, own, project, source.results, workers):
                    done.append((next(iter(own)), result))
            except InputError as error:  # one refusal must not cost the other checks
                print(f"NOT RUN: {check} of {listed(own)}. {error}")
                refused |= asked
    _print_verdicts(done, fits)
    note("`sceam report` puts the checks on one page, with the rule for each.")
    if status(every.values()) or not all(getattr(result, "converged", True) for _, result in done):
        return NOT_CONVERGED
    return REFUSED if refused else 0
