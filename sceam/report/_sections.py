"""What the report says about one fit, and about each kind of study."""

import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd

from .. import plots
from .._errors import ConvergenceWarning, InputError
from ..diagnostics.peels._retrospective import Retrospective
from ..fitting._result import Fit
from ..fitting._tables import in_long_vector
from ..forecasting._forecast import Forecast
from ..forecasting._hindcast import Hindcast
from ..plots._observations import observed
from ..plots._series import last_year, yearly
from ..saving import _extra_tables
from ..simulation.self_test._result import SelfTest
from ._page import Block, Section, Text, picture, table

_FOLD = 30  # longer tables start closed


def plotted(plot: Callable[..., Any], *arguments: Any, **options: Any) -> Block:
    """The plot, or the reason why there is none."""
    try:
        return picture(plot(*arguments, **options))
    except InputError as error:
        return Text(str(error))


def listing(title: str, frame: pd.DataFrame) -> Block:
    return table(title, frame, len(frame) > _FOLD)


def stock(fit: Fit, forecast: Forecast | None) -> Section:
    series, latest, blocks = yearly(fit), fit._latest(), []
    if series:
        blocks.append(plotted(plots.derived, fit, forecast=forecast))
    if len(latest):
        blocks.append(listing("Latest estimates", latest))
    for name, rows in series.items():
        end = last_year(fit)
        rows = rows if end is None else rows.assign(projected=rows["time"] > end)
        blocks.append(table(f"{fit._labels.with_unit(name)}, with 95% intervals", rows, True))
    return Section("Stock" if fit._inputs["kind"] == "assessment" else "Derived quantities", blocks)


def graph(fit: Fit, in_full: bool) -> Section:
    if "arrows" not in fit._inputs:
        return Section("Causal graph", [])
    arrows = fit._inputs["arrows"]
    paths = fit.paths.iloc[(arrows["source"] == arrows["target"]).argsort(kind="stable")]  # causes first
    blocks = [plotted(plots.graph, fit), table("Paths", paths, not in_full or len(fit.paths) > 2 * _FOLD)]
    if in_full and _extra_tables.total_effects(fit) is not None:
        blocks.append(plotted(plots.total_effects, fit))
    elif in_full:
        blocks.append(Text("For the total effects of a moderated or very large graph, see sceam.total_effects."))
    return Section("Causal graph", blocks)


def states(fit: Fit, forecast: Forecast | None) -> Section:
    return Section("States", [plotted(plots.states, fit, forecast=forecast)] if len(fit.states) else [])


def data(fit: Fit) -> Section:
    blocks = [] if fit._inputs["kind"] == "function" else [plotted(plots.data, fit)]
    single, binned = observed(fit, False), observed(fit, True)
    if len(single):
        blocks.append(plotted(plots.indices, fit))
    if len(binned):
        blocks.append(plotted(plots.compositions, fit))
        years = binned.groupby("variable", sort=False)["time"].nunique()
        blocks += [plotted(plots.compositions, fit, name) for name in years.index[years > 1]]
    if len(single) or len(binned):
        blocks.append(plotted(plots.residuals, fit))
    return Section("Data and fit", blocks)


def details(fit: Fit) -> Section:
    inputs = fit._inputs
    blocks = [
        listing("Parameters", fit.parameters.reset_index()),
        listing("Joint negative log-likelihood at the mode", fit.components.rename_axis("component").reset_index()),
    ]
    if "graph" in inputs:
        families = pd.DataFrame.from_dict(inputs["families"], orient="index").rename_axis("column").reset_index()
        settings = [f"{name}: {value}" for name, value in inputs["options"].items()]
        settings += [f"{column} drives {process}" for process, column in inputs.get("links", {}).items()]
        blocks += [
            table("Families", families, True),
            Text(f"{inputs['graph'].strip()}\n\n" + "\n".join(settings), True),
        ]
    return Section("Parameters and inputs", blocks)


def of_forecast(result: Forecast, fit: Fit) -> Section:
    rows = result.table.drop(columns="statistic")
    own = rows["variable"].isin(fit.derived_names)
    rows["variable"] = rows["variable"].map(fit._labels.with_unit)
    parts = (("Derived quantities", rows[own]), ("States", rows[~own]))
    blocks = [Text(result.message), *(listing(title, part) for title, part in parts if len(part))]
    if result._of_several:
        return Section("Forecast averaged over fits", [*blocks, listing("Weights", result.weights.reset_index())])
    return Section("Forecast", blocks)


def _peels(result: Retrospective | Hindcast) -> Block:
    return table("Peels", result.peels.filter(["model", "last_year", "converged", "nll", "max_gradient"]), True)


def of_retrospective(result: Retrospective, fit: Fit) -> Section:
    rho = listing("Mohn's rho", result.mohns_rho.reset_index())
    return Section("Retrospective", [plotted(plots.peels, result), rho, _peels(result)])


def of_hindcast(result: Hindcast, fit: Fit) -> Section:
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # the page starts with it
        skill = listing(f"Skill (lower is better; coverage should be {result.level:g})", result.skill())
        blocks = [plotted(plots.peels, result), skill]
        if len(result.observations):
            skill = listing("Skill on the held-out observations", result.skill(observations=True))
            blocks += [plotted(plots.held_out, result), skill]
    return Section("Hindcast", [*blocks, _peels(result)])


def of_self_test(result: SelfTest, fit: Fit) -> Section:
    blocks = [Text(" ".join(result._notes)), plotted(plots.self_test, result)]
    if result.replicates["converged"].any():
        bias = result.bias
        blocks.append(listing("Bias", bias[~in_long_vector(bias["name"])].dropna(axis="columns", how="all")))
    return Section("Self-test", blocks)
