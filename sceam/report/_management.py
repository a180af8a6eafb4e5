"""The sections for reference points, status, catch options and closed loops."""

import pandas as pd

from .. import plots
from ..fitting._result import Fit
from ..management._catch_options import CatchOptions
from ..management._status import ReferencePoints, Status
from ..management.loop._result import MSE
from ._page import Block, Section, Text, table
from ._sections import plotted


def _points(result: ReferencePoints) -> Block:
    return table(f"Reference points, with {100 * result.level:g}% intervals", result._points.reset_index())


def _in_percent(rows: pd.DataFrame, **forms: str) -> pd.DataFrame:
    return rows.assign(**{name: rows[name].map(form.format, na_action="ignore") for name, form in forms.items()})


def of_reference_points(result: ReferencePoints, fit: Fit) -> Section:
    return Section("Reference points", [Text(result.message), _points(result)])


def of_status(result: Status, fit: Fit) -> Section:
    years = _in_percent(result.table, p_overfished="{:.1%}", p_overfishing="{:.1%}").filter(regex="^(?!.*log_sd)")
    blocks = [Text(result.message), plotted(plots.kobe, result), _points(result), table("Status by year", years, True)]
    return Section("Status", blocks)


def of_catch_options(result: CatchOptions, fit: Fit) -> Section:
    rows = _in_percent(result.table, change="{:+.1%}", risk="{:.1%}")
    scenarios = rows["scenario"].unique() if "scenario" in rows else [None]
    units, biomass = {name: result._labels.with_unit(name) for name in result.names}, result.names[2]
    units |= {name: name + units[biomass].removeprefix(biomass) for name in rows if name.startswith(f"{biomass}_")}
    blocks = [
        Text(result.message),
        table("", rows.rename(columns=units)),
        *(plotted(plots.catch_options, result, scenario) for scenario in scenarios),
        table(f"Projections, with {100 * result.level:g}% intervals", result.projections, True),
    ]
    return Section(f"Catch options for {result.year}", blocks)


def of_mse(result: MSE, fit: Fit) -> Section:
    metrics, differences = (result._wide(one) for one in (result.metrics, result.differences))
    blocks: list[Block] = [
        Text(result.message),
        table("Procedures", result._procedures),
        table("Metrics, with their Monte Carlo errors", metrics.reset_index(allow_duplicates=True)),
    ]
    if len(result.procedures) > 1:
        title = f"Differences from {result.procedures[0]}, with their paired errors"
        blocks.append(table(title, differences.reset_index(allow_duplicates=True)))
    blocks += [plotted(plots.trade_off, result), plotted(plots.trajectories, result)]
    blocks += [table("Definitions", result.definitions.reset_index()), table("Sampling", result.sampling, True)]
    if len(failed := result.years.query("failed")):
        rows = failed[["procedure", "replicate", "time", "message"]].head(100)
        blocks.append(table("Failed assessments" + ": the first 100" * (len(failed) > 100), rows, True))
    return Section("Management strategy evaluation", blocks)
