"""The order of the report: every verdict, then the comparison, then each fit."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .. import plots
from ..diagnostics._compare import comparison
from ..fitting._labels import shared_labels
from ..fitting._loaded import Detached
from ..fitting._result import Fit
from ..forecasting._hindcast import Hindcast
from ..simulation.self_test._result import SelfTest
from ..storage._saved_file import provenance
from . import _sections
from ._page import Section, Text, Verdict, render, table

Studies = Mapping[str, Mapping[str, Any]]  # by kind, and then by the name of the fit

_SECTIONS: dict[str, Any] = {
    "forecast": _sections.of_forecast,
    "retrospective": _sections.of_retrospective,
    "self_test": _sections.of_self_test,
}


def _verdicts(fits: Mapping[str, Fit], studies: Studies, hindcast: Hindcast | None) -> list[Verdict]:
    """Failures come first."""
    verdicts = [Verdict(name, fit.message, fit.converged) for name, fit in fits.items()]
    for kind, results in [*studies.items(), ("hindcast", {"": hindcast} if hindcast else {})]:
        for name, result in results.items():
            converged = bool(result.replicates["converged"].all()) if isinstance(result, SelfTest) else result.converged
            if kind != "forecast" or not converged:
                subject = " of ".join(filter(None, [kind.replace("_", "-"), name]))
                verdicts.append(Verdict(subject, result.message, converged))
    return sorted(verdicts, key=lambda verdict: verdict.converged)


def _overview(fits: Mapping[str, Fit]) -> Section:
    columns = ("converged", "nll", "n_fixed", "aic")
    plain = pd.DataFrame([{"model": name} | {key: getattr(fit, key) for key in columns} for name, fit in fits.items()])
    if len(fits) == 1:
        return Section("Likelihood", [table("", plain.drop(columns="model"))])
    ranked, reason = comparison(fits)
    blocks: list[Any] = [table("", ranked.reset_index())]
    if reason:
        blocks = [Text(reason), table("", plain[["model", "converged", "n_fixed"]])]
    return Section("Comparison", [*blocks, _sections.plotted(plots.compare, fits)])


def _best(fits: Mapping[str, Fit]) -> str:
    """By AIC where that ranks them, or else the first."""
    delta = comparison(fits)[0]["delta_aic"].dropna()
    return delta.idxmin() if len(delta) else next(iter(fits))


def _of_fit(fit: Fit, own: Mapping[str, Any], in_full: bool) -> list[Section]:
    forecast = own.get("forecast")
    studies = [_SECTIONS[kind](result, fit) for kind, result in own.items()]
    if not in_full:
        return [_sections.graph(fit, False), *studies]
    return [
        _sections.stock(fit, forecast),
        _sections.graph(fit, True),
        _sections.states(fit, forecast),
        _sections.data(fit),
        *studies,
        _sections.details(fit),
    ]


def _packages(record: Mapping[str, Any]) -> str:
    return f"{record['saved'][:10]} with " + ", ".join(f"{name} {one}" for name, one in record["packages"].items())


def page_of(
    fits: Mapping[str, Fit], studies: Studies, hindcast: Hindcast | None, title: str | None, detail: list[str] | None
) -> str:
    detail = [_best(fits)] if detail is None else detail
    several, ahead = len(fits) > 1, [_overview(fits)]
    of_hindcast = [_sections.of_hindcast(hindcast)] if hindcast else []
    parts = [("", ahead + of_hindcast * several)]
    for name in sorted(fits, key=lambda name: name not in detail):
        own = {kind: results[name] for kind, results in studies.items() if name in results}
        sections = _of_fit(fits[name], own, name in detail)
        if not several:
            sections[-1:-1] = of_hindcast
        heading = name + " (NOT CONVERGED)" * (not fits[name].converged)
        parts.append((heading * several, [section for section in sections if section.blocks]))
    labels = shared_labels(fit._labels for fit in fits.values())
    saved = [_packages(fit._saved["provenance"]) for fit in fits.values() if isinstance(fit, Detached)]
    return render(
        "report.html",
        title=title or labels.title or ("Fits compared" if several else next(iter(fits)) or "Report of a fit"),
        synthetic=labels.synthetic,
        verdicts=_verdicts(fits, studies, hindcast),
        parts=[part for part in parts if part[1]],
        footer=[f"Written on {_packages(provenance())}.", *(f"Fit saved on {text}." for text in dict.fromkeys(saved))],
    )
