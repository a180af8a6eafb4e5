"""The order of the report: every verdict, the leading sections, the checks, the comparison, and then each fit."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .. import plots
from ..diagnostics._compare import comparison
from ..fitting._labels import shared_labels
from ..fitting._loaded import Detached
from ..fitting._result import Fit
from ..storage._saved_file import provenance
from . import _checks, _sections
from ._kinds import SHOWN
from ._page import Section, Text, Verdict, render, table

Results = Mapping[str | None, list[Any]]  # by the name of their fit, or under None if they are of several


def _verdicts(fits: Mapping[str, Fit], results: Results) -> list[Verdict]:
    """Failures come first."""
    verdicts = [Verdict(name, fit.message, fit.converged) for name, fit in fits.items()]
    for name, own in results.items():
        for result in own:
            converged = getattr(result, "converged", True)
            if SHOWN[result._kind].announced or not converged:
                verdicts.append(Verdict(" of ".join(filter(None, [result._kind, name])), result.message, converged))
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


def _shown(results: list[Any], fit: Fit, leads: bool = False) -> list[Section]:
    return [SHOWN[one._kind].section(one, fit) for one in results if SHOWN[one._kind].leads == leads]


def _opening(fits: Mapping[str, Fit], results: Results, best: Fit) -> list[Section]:
    sections, checks = [], {}
    for name, own in results.items():
        fit, suffix = (best, "") if name is None else (fits[name], f": {name}" * (len(fits) > 1))
        sections += [one._replace(title=one.title + suffix) for one in _shown(own, fit, leads=True)]
        rows = [row for result in own for row in SHOWN[result._kind].checks(result, fit)]
        checks[name] = rows if name is None else _checks.of_fit(fit) + rows
    return [*sections, _checks.section(checks, len(fits) > 1), _overview(fits), *_shown(results.get(None, []), best)]


def _of_fit(fit: Fit, own: list[Any], in_full: bool) -> list[Section]:
    forecast = next((one for one in own if one._kind == "forecast" and not one._of_several), None)
    studies = _shown(own, fit)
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


def page_of(fits: Mapping[str, Fit], results: Results, title: str | None, detail: list[str] | None) -> str:
    best, several, kinds = _best(fits), len(fits) > 1, list(SHOWN)
    detail = [best] if detail is None else detail
    names = sorted(fits, key=lambda name: name not in detail)
    results = {name: sorted(results.get(name, []), key=lambda one: kinds.index(one._kind)) for name in [*names, None]}
    parts = [("", _opening(fits, results, fits[best]))]
    for name in names:
        sections = _of_fit(fits[name], results[name], name in detail)
        heading = name + " (NOT CONVERGED)" * (not fits[name].converged)
        parts.append((heading * several, [section for section in sections if section.blocks]))
    labels = shared_labels(fit._labels for fit in fits.values())
    saved = [_packages(fit._saved["provenance"]) for fit in fits.values() if isinstance(fit, Detached)]
    return render(
        "report.html",
        title=title or labels.title or ("Fits compared" if several else next(iter(fits)) or "Report of a fit"),
        synthetic=labels.synthetic,
        verdicts=_verdicts(fits, results),
        parts=[part for part in parts if part[1]],
        footer=[f"Written on {_packages(provenance())}.", *(f"Fit saved on {text}." for text in dict.fromkeys(saved))],
    )
