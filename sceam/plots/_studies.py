"""Peels and self-tests."""

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from .._errors import InputError
from ..diagnostics.peels._retrospective import Retrospective
from ..fitting._fit_arguments import Names
from ..fitting._tables import in_long_vector
from ..forecasting._hindcast import Hindcast
from ..simulation.self_test._result import SelfTest
from . import _canvas
from ._canvas import BLUE, INK, Figure, chosen, name_panel, on_time_axis, panels, spelt, styled

_QUANTILES = [0.025, 0.25, 0.5, 0.75, 0.975]


def _usual(names: pd.Series) -> list[str]:
    """SSB, F and recruitment where there are any, or else everything."""
    return [name for name in _canvas.FIRST if name in {*names}] or list(names.unique())


def _retrospective(axes: Axes, rows: pd.DataFrame, last: pd.DataFrame) -> None:
    ends = sorted(rows["last_year"].unique())
    rows = rows[rows["time"].isin(sorted(rows["time"].unique())[-max(25, 3 * len(ends)) :])]
    for colour, end in zip(matplotlib.colormaps["viridis"](np.linspace(0.85, 0.2, len(ends))), ends, strict=True):
        peel = rows[(rows["last_year"] == end) & rows["converged"]]
        if len(peel):
            axes.plot(on_time_axis(axes, peel["time"]), peel["estimate"], "o-", color=colour, markevery=[-1], lw=1.1)
    full = pd.concat([rows[["time", "full_fit"]], last]).drop_duplicates("time").sort_values("time")
    axes.plot(on_time_axis(axes, full["time"]), full["full_fit"], color=INK, zorder=1.9, linewidth=2)


def _hindcast(axes: Axes, rows: pd.DataFrame, legend: bool) -> None:
    cases, marks = list(rows.groupby("model", sort=False)) if "model" in rows else [("forecast", rows)], {}
    step = np.diff(np.unique(on_time_axis(axes, rows["time"]))).min(initial=np.inf)
    for number, (name, case) in enumerate(cases):
        shift = np.nan_to_num(step, posinf=1.0) * 0.6 * ((number + 0.5) / len(cases) - 0.5)
        colour, targets = _canvas.line_style(number)["color"], case.drop_duplicates("time")
        x = on_time_axis(axes, targets["time"]) + shift
        (dashes,) = axes.plot(x, targets["target"], "_", color=INK, ms=11, mew=2)
        for _, peel in case[case["converged"]].groupby("last_year"):
            x = on_time_axis(axes, peel["time"]) + shift
            axes.vlines(x, peel["lower"], peel["upper"], color=colour, linewidth=1, alpha=0.6)
            marks[str(name)] = axes.plot(x, peel["estimate"], marker="os^Dv"[number % 5], color=colour, ms=4.5, lw=1)[0]
    if legend:
        _canvas.add_legend(axes, marks | {"target": dashes}, ncols=4, loc="lower right", bbox_to_anchor=(1, 0.98))


@styled
def peels(study: Retrospective | Hindcast, variables: Names = None) -> Figure:
    """A retrospective's peels beside the full fit, or a hindcast's forecasts beside their targets.

    Args:
        study: The result of `sceam.retrospective` or `sceam.hindcast`.
        variables: By default SSB, F and recruitment, or the first nine where there are none of those.

    Example:
        sceam.plots.peels(sceam.retrospective(fit, peels=5)).savefig("peels.png")
    """
    if not isinstance(study, Retrospective | Hindcast):
        raise InputError("plots.peels takes the result of sceam.retrospective(fit) or of sceam.hindcast(fit).")
    table = study.estimates if isinstance(study, Retrospective) else study.forecasts
    names, rest = chosen(variables, _usual(table["variable"]) if variables is None else table["variable"], 9, "series")
    figure, grid = panels(len(names), 1 if len(names) <= 3 else 3, 2.1)
    for axes, name in zip(grid, names, strict=True):
        rows, title = table[table["variable"] == name], spelt(name)
        if isinstance(study, Retrospective):
            _retrospective(axes, rows, study._last[study._last["variable"] == name])
            rho = study.mohns_rho.loc[name, "rho"]
            title += "" if np.isnan(rho) else f", Mohn's rho {rho:.2f}"
        else:
            _hindcast(axes, rows, axes is grid[0 if len(grid) <= 3 else 2])
        _canvas.from_zero(axes)
        name_panel(axes, title, study._labels.units.get(name, ""))
    if isinstance(study, Retrospective):
        title, caption = "Retrospective", "Black is the full fit. Each coloured line is a peel, and ends at its point."
    else:
        title = "Hindcast"
        caption = (
            f"Median forecasts from the years before, with any {100 * study.level:g}% intervals. The target is the "
            "datum, or else the estimate of the full fit."
        )
    problem = "" if study.converged else f"{study.message.partition('. ')[0]}. What failed is not drawn."
    return _canvas.finish(figure, title, caption + rest, study._labels, problem)


def _spread(rows: pd.DataFrame, by: str, relative: bool) -> pd.DataFrame:
    """The quantiles of the error, a column each."""
    errors = rows["relative_error" if relative else "error"].replace([np.inf, -np.inf], np.nan)
    return errors.groupby(rows[by], sort=False).quantile(np.array(_QUANTILES)).unstack().reindex(rows[by].unique())


def _over_time(axes: Axes, rows: pd.DataFrame, unit: str) -> None:
    relative = bool(rows["relative_error"].notna().any())
    spread = _spread(rows, "time", relative)
    x, (least, low, middle, high, most) = on_time_axis(axes, spread.index), spread.to_numpy().T
    for lower, upper in ((least, most), (low, high)):
        axes.fill_between(x, lower, upper, color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(x, middle, color=BLUE)
    _canvas.zero_line(axes)
    if relative:
        axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    name_panel(axes, spelt(rows["name"].iloc[0]), "relative error" if relative else f"error {unit and f'({unit})'}")


def _of_parameters(axes: Axes, rows: pd.DataFrame, relative: bool) -> None:
    spread = _spread(rows, "name", relative)
    y, (least, low, middle, high, most) = np.arange(len(spread)), spread.to_numpy().T
    axes.hlines(y, least, most, color=BLUE, linewidth=1)
    axes.hlines(y, low, high, color=BLUE, linewidth=4, alpha=0.6)
    axes.plot(middle, y, "|", color=INK, markersize=8)
    axes.axvline(0, color=_canvas.GREY, linewidth=0.6)
    axes.set_yticks(y, spread.index)
    axes.set(ylim=(len(y) - 0.4, -0.6), xlabel="relative error" if relative else "error")
    axes.xaxis.set_major_locator(ticker.MaxNLocator(5))
    if relative:
        axes.xaxis.set_major_formatter(ticker.PercentFormatter(1))


@styled
def self_test(study: SelfTest, names: Names = None) -> Figure:
    """The spread of the errors over the replicates, for series over time and for parameters.

    Args:
        study: The result of `sceam.self_test`.
        names: Of series and parameters. By default SSB, F and recruitment, or other series where there are none of
            those, and the first 60 parameters that are not part of a long vector.

    Example:
        sceam.plots.self_test(sceam.self_test(fit, 50, seed=1)).savefig("self-test.png")
    """
    if not isinstance(study, SelfTest):
        raise InputError("plots.self_test takes the result of sceam.self_test(fit, seed=1).")
    errors, replicates = study.errors, study.replicates
    if errors.empty:
        raise InputError("NOT CONVERGED: no replicate did, so there is no error to plot. See .replicates['reason'].")
    series = errors[errors["time"].notna() & (errors["element"] == "") & (errors["kind"] != "parameter")]
    single, rest = errors[errors["time"].isna() | (errors["kind"] == "parameter")], ""
    single = single[single["element"] == ""]
    if names is None:
        each = single["name"].drop_duplicates()
        each = each[~in_long_vector(each)]
        names = [*_usual(series["name"])[:3], *each[:60]]
        rest = " The first 60 parameters are shown." * (len(each) > 60)
    names, _ = chosen(names, [*series["name"].unique(), *single["name"].unique()], 0, "series or parameter")
    curves = [rows for name in names for _, rows in series[series["name"] == name].groupby("kind")]
    single = single[single["name"].isin(names)]
    scales = list(single.groupby(single["relative_error"].notna().groupby(single["name"]).transform("any")))
    heights = [1.8] * len(curves)
    if scales:
        heights.append(0.5 + 0.17 * max(rows["name"].nunique() for _, rows in scales))
    figure = Figure(figsize=(_canvas.WIDTH, sum(heights) + 1.1), dpi=110, layout="constrained")
    parts = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    for part, rows in zip(parts, curves, strict=False):
        axes = part.subplots()
        _over_time(axes, rows, study._labels.units.get(rows["name"].iloc[0], ""))
        if rows["forecast"].any():
            _canvas.mark_forecast(axes, rows.loc[~rows["forecast"], "time"].max())
    for place, (relative, rows) in enumerate(scales, 1):
        _of_parameters(parts[-1].add_subplot(1, len(scales), place), rows, bool(relative))
    failed = int((~replicates["converged"]).sum())
    problem = f"NOT CONVERGED: {failed} of {len(replicates)} replicates, which are left out." if failed else ""
    if any("NOT CONVERGED" in note for note in study._notes):
        problem = f"NOT CONVERGED: the fit that serves as the truth. {problem}"
    caption = (
        f"Estimate minus truth in {len(replicates) - failed} simulated data sets: the median, and the middle 50% and "
        f"95%. Grey years are forecasts.{rest}"
    )
    return _canvas.finish(figure, "Self-test errors", caption, study._labels, problem)
