"""The public function. It imports matplotlib and Jinja only when it is called."""

from collections.abc import Iterable, Mapping
from typing import Any

from .._arguments import as_list, as_names, check_flags
from .._errors import InputError, suggest
from .._files import FilePath, check_target, write_whole
from ..diagnostics.peels._retrospective import Retrospective
from ..fitting._fit_arguments import Names
from ..fitting._result import Fit
from ..fitting._saveable import Saveable
from ..forecasting._forecast import Forecast
from ..forecasting._hindcast import Hindcast
from ..simulation.self_test._result import SelfTest

BEGINNING = "<!DOCTYPE html><!-- sceam report -->"


def check_destination(path: FilePath, overwrite: bool = False) -> None:
    check_target(path, None if overwrite else BEGINNING, "a report of sceam's")


def _by_fit(argument: str, given: Any, kind: type, fits: Mapping[str, Fit]) -> dict[str, Any]:
    """The results of one kind of study, by the name of their fit."""
    if given is None:
        return {}
    results = dict(given) if isinstance(given, Mapping) else {next(iter(fits)): given}
    for name, result in results.items():
        if not isinstance(result, kind):
            raise InputError(f"`{argument}` takes the result of sceam.{argument}, not a {type(result).__name__}.")
        if name not in fits:
            raise InputError(f"`{argument}` names {name!r}, which is not among the fits. {suggest(name, fits)}")
    if len(fits) > 1 and not isinstance(given, Mapping):
        raise InputError(f"Say which fit the {argument} belongs to, as in {argument}={{{next(iter(fits))!r}: result}}.")
    return results


def _results_by_fit(given: Any, fits: Mapping[str, Fit]) -> dict[str | None, list[Any]]:
    """Those of several fits go under None, wherever they were given."""
    first, sorted_out = next(iter(fits)), dict[str | None, list[Any]]()
    for name, results in (given if isinstance(given, Mapping) else {first: given}).items():
        if name not in fits:
            raise InputError(f"`results` names {name!r}, which is not among the fits. {suggest(name, fits)}")
        for result in as_list("results", () if results is None else results):
            if not isinstance(result, Saveable):
                raise InputError(
                    f"`results` takes a list of results that can be saved, such as [sceam.jitter(fit, seed=1)], not a "
                    f"{type(result).__name__}. Open a saved one with sceam.load."
                )
            shared = result._of_several and len(fits) > 1
            if len(fits) > 1 and not shared and not isinstance(given, Mapping):
                raise InputError(f"Say which fit the {result._kind} belongs to, as in results={{{first!r}: [result]}}.")
            if result not in (own := sorted_out.setdefault(None if shared else name, [])):
                own.append(result)
    return sorted_out


def write_report(
    fit: Fit | Mapping[str, Fit],
    path: FilePath,
    *,
    results: Iterable[Saveable] | Mapping[str, Iterable[Saveable]] | None = None,
    forecast: Forecast | Mapping[str, Forecast] | None = None,
    retrospective: Retrospective | Mapping[str, Retrospective] | None = None,
    hindcast: Hindcast | None = None,
    self_test: SelfTest | Mapping[str, SelfTest] | None = None,
    title: str | None = None,
    detail: Names = None,
    overwrite: bool = False,
) -> None:
    """Write one HTML file, with no scripts or links to other files, that starts with the verdict on convergence.

    Args:
        fit: A fit, or several by name to compare. With several, give each study by the name of its fit too. A hindcast
            covers several by itself.
        path: The file to write.
        results: A list of any results that can be saved, such as a jitter, a profile or a retrospective. With several
            fits, such lists by the name of the fit. Each gets a section, and each check a row in the table of checks.
        forecast: The result of `sceam.forecast`. It could equally be among the `results`, as could the next three.
        retrospective: The result of `sceam.retrospective`.
        hindcast: The result of `sceam.hindcast`.
        self_test: The result of `sceam.self_test`.
        title: The heading, in place of the fit's title.
        detail: The fits to show in full, where there are several. The default is the best by AIC. The others show their
            graph, their paths and their studies.
        overwrite: An earlier report is replaced in any case. True replaces any other file too.

    Example:
        sceam.write_report(fit, "report.html", results=[sceam.retrospective(fit, peels=5)])
    """
    fits = dict(fit) if isinstance(fit, Mapping) else {"": fit}
    if not fits or not all(isinstance(name, str) and isinstance(one, Fit) for name, one in fits.items()):
        raise InputError("write_report takes a fit, or fits by name, and then a file: write_report(fit, 'stock.html').")
    if not isinstance(hindcast, Hindcast | None):
        raise InputError("`hindcast` takes one result of sceam.hindcast, which may be of several fits.")
    if not isinstance(title, str | None):
        raise InputError(f"`title` is text, not {title!r:.60}.")
    check_flags(overwrite=overwrite)
    studies = {
        "forecast": _by_fit("forecast", forecast, Forecast, fits),
        "retrospective": _by_fit("retrospective", retrospective, Retrospective, fits),
        "self_test": _by_fit("self_test", self_test, SelfTest, fits),
    }
    by_fit = _results_by_fit(results, fits)
    for study in studies.values():
        for name, result in study.items():
            by_fit.setdefault(name, []).append(result)
    if hindcast:
        by_fit.setdefault(None if len(fits) > 1 else next(iter(fits)), []).append(hindcast)
    detail = None if detail is None else as_names("detail", detail)
    for name in detail or ():
        if name not in fits:
            raise InputError(f"`detail` names {name!r}, which is not among the fits. {suggest(name, fits)}")
    check_destination(path, overwrite)

    from ._contents import page_of

    write_whole(path, BEGINNING + page_of(fits, by_fit, title, detail))
