"""Series over time: states, derived quantities with their forecasts, and several fits together."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._errors import InputError, listed
from ..coupling._targets import caps
from ..diagnostics import _compare
from ..dsem._families import LINKS
from ..fitting._fit_arguments import Names
from ..fitting._intervals import interval
from ..fitting._labels import shared_labels
from ..fitting._result import Fit
from ..forecasting._forecast import Forecast
from ..saving import _extra_tables
from . import _canvas
from ._canvas import BLUE, INK, Figure, checked, chosen, finish_for, name_panel, on_time_axis, panels, styled

LEVEL = 0.95


def last_year(fit: Fit) -> int | None:
    return int(fit._inputs["years"][-1]) if "years" in fit._inputs else None


def with_limits(table: pd.DataFrame, positive: bool, cap: Any = np.nan) -> pd.DataFrame:
    flags = np.full(len(table), positive)
    lower, upper = interval(table["estimate"].to_numpy(), table["std_error"].to_numpy(), flags, LEVEL)
    return table.assign(lower=lower, upper=np.where(upper > cap, cap, upper))


def yearly(fit: Fit) -> dict[str, pd.DataFrame]:
    """Each derived series with one value a year: time, estimate, std_error, lower and upper."""
    tables = {name: fit.derived(name) for name in _canvas.usual_first(fit.derived_names)}
    positive = _extra_tables.positive(fit) or ()
    most = caps({name: value for name, (value, _) in fit._estimate.derived.items()})
    return {
        name: with_limits(table.rename_axis("time").reset_index(), name in positive, most.get(name, np.nan))
        for name, table in tables.items()
        if table.index.nlevels == 1 and table.index.name is not None
    }


def _band(axes: Axes, table: pd.DataFrame, alpha: float = 0.2, **style: Any) -> Any:
    x = on_time_axis(axes, table["time"])
    if len(table) == 1:
        axes.vlines(x, table["lower"], table["upper"], color=style["color"])
    axes.fill_between(x, table["lower"], table["upper"], color=style["color"], alpha=alpha, linewidth=0)
    return axes.plot(x, table["estimate"], marker="o" if len(table) == 1 else "", **style)[0]


def _with_forecast(axes: Axes, past: pd.DataFrame, future: pd.DataFrame | None, legend: bool) -> None:
    if future is None or future.empty:
        _band(axes, past, color=BLUE)
        return
    past = past[past["time"] < future["time"].min()]
    _band(axes, past, color=BLUE)
    cases = future.groupby("scenario", sort=False) if "scenario" in future else [("forecast", future)]
    lines = {
        str(name): _band(axes, pd.concat([past.tail(1), rows]), 0.15, **_canvas.line_style(number))
        for number, (name, rows) in enumerate(cases, 1)
    }
    if legend:
        _canvas.add_legend(axes, lines)


def _future(forecast: Forecast | None, *names: str) -> pd.DataFrame | None:
    """The rows of the first of these names that the forecast has."""
    if forecast is None:
        return None
    if not isinstance(forecast, Forecast):
        raise InputError(f"`forecast` takes the result of sceam.forecast(fit), not a {type(forecast).__name__}.")
    table = forecast.table
    return next((rows for name in names if len(rows := table[table["variable"] == name])), None)


def _about(forecast: Forecast | None, shaded: bool) -> str:
    if forecast is not None:
        return f" The forecast is the {forecast.statistic}, with its {100 * forecast.level:g}% interval."
    return " Grey years are projected." * shaded


@styled
def states(fit: Fit, variables: Names = None, *, forecast: Forecast | None = None) -> Figure:
    """Each state with its 95% interval and its data, on the scale of the data. By default the first 36.

    Args:
        fit: The result of `sceam.fit`.
        variables: The states to draw.
        forecast: From `sceam.forecast(fit)`. It is drawn for the variables whose link is the identity.

    Example:
        sceam.plots.states(fit, ["sst", "recdev"]).savefig("states.png")
    """
    table = checked(fit, "states").states
    names, rest = chosen(variables, table["variable"], 36, "state")
    figure, grid = panels(len(names))
    for axes, name in zip(grid, names, strict=True):
        rows = with_limits(table[table["variable"] == name], False)
        link = fit._inputs.get("families", {}).get(name, {}).get("link", "identity")
        rows = rows.assign(**{key: LINKS[link].to_mean(rows[key], np) for key in ("estimate", "lower", "upper")})
        spellings = [f"state[{name}]", f"process[{name}]", *([] if name in fit.derived_names else [name])]
        # A forecast does not say whether it is on the scale of the link or of the data.
        _with_forecast(axes, rows, _future(forecast, *spellings) if link == "identity" else None, axes is grid[0])
        axes.plot(on_time_axis(axes, rows["time"]), rows["observed"], "o", color=INK, markersize=2.5)
        _canvas.mark_forecast(axes, last_year(fit))
        name_panel(axes, name, fit._labels.units.get(name, ""))
    caption = "Estimates with 95% intervals. Points are data."
    return finish_for(fit, figure, "States", caption + _about(forecast, bool(fit._inputs.get("forecast_years"))) + rest)


@styled
def derived(fit: Fit, names: Names = None, *, forecast: Forecast | None = None) -> Figure:
    """Yearly derived quantities such as SSB, F and recruitment, with 95% intervals. By default the first six.

    Args:
        fit: The result of `sceam.fit`.
        names: One or more of `fit.derived_names`.
        forecast: From `sceam.forecast(fit)`, to draw in place of the years that the fit itself projects.

    Example:
        sceam.plots.derived(fit, ["ssb", "recruitment"], forecast=sceam.forecast(fit)).savefig("stock.png")
    """
    series = yearly(checked(fit, "derived"))
    names, rest = chosen(names, series, 6, "yearly derived quantity")
    figure, grid = panels(len(names), 1 if len(names) <= 3 else 2, 2.1)
    for axes, name in zip(grid, names, strict=True):
        _with_forecast(axes, series[name], _future(forecast, name), axes is grid[0])
        _finish_quantity(axes, fit, name)
    caption = "Estimates with 95% intervals." + _about(forecast, bool(fit._inputs.get("forecast_years")))
    return finish_for(fit, figure, "Derived quantities", caption + rest)


def _finish_quantity(axes: Axes, fit: Fit, name: str) -> None:
    _canvas.from_zero(axes)
    _canvas.mark_forecast(axes, last_year(fit))
    name_panel(axes, _canvas.spelt(name), fit._labels.units.get(name, ""))


def _ranking(axes: Axes, fits: Mapping[str, Fit]) -> str:
    """Draw the names, with their lines and their differences in AIC, and return any reason why there are none."""
    table, reason = _compare.comparison(fits)
    delta = table["delta_aic"]
    for number, (name, fit) in enumerate(fits.items()):
        style = _canvas.line_style(number)
        text = "NOT CONVERGED" if not fit.converged else "not comparable" if reason else f"{delta[name]:.1f}"
        axes.plot([0, delta[name]], [number] * 2, marker="o", markevery=[1], markersize=5, **style)
        axes.annotate(text, (np.nan_to_num(delta[name]), number), (7, 0), textcoords="offset points", va="center")
    axes.set_yticks(range(len(fits)), [_canvas.wrapped(str(name), 24) for name in fits])
    axes.set(ylim=(len(fits) - 0.5, -0.5), xlim=np.array([-0.03, 1.25]) * max(delta.fillna(0).max(), 1))
    name_panel(axes, "\u0394AIC (lower is better)")
    return reason


def _paths(axes: Axes, fits: Mapping[str, Fit]) -> dict[str, Any]:
    tables = {name: with_limits(fit.paths, False) for name, fit in fits.items()}
    tables = {
        name: t.set_axis([f"{a}, lag {b}" for a, b in t[["path", "lag"]].to_numpy()]) for name, t in tables.items()
    }
    rows, marks = pd.Index([label for table in tables.values() for label in table.index]).unique(), {}
    for number, (name, table) in enumerate(tables.items()):
        y = rows.get_indexer(table.index) + 0.6 * ((number + 0.5) / len(fits) - 0.5)
        colour = _canvas.line_style(number)["color"]
        axes.hlines(y, table["lower"], table["upper"], color=colour, linewidth=1)
        marks[str(name)] = axes.plot(table["estimate"], y, "os^Dv"[number % 5], color=colour)[0]
    axes.axvline(0, color=_canvas.GREY, linewidth=0.6)
    axes.set_yticks(range(len(rows)), rows)
    axes.invert_yaxis()
    axes.figure.set_figheight(min(max(3.5, 1.5 + len(rows) * (0.12 + 0.06 * len(fits))), 40))  # type: ignore[union-attr]
    name_panel(axes, "Paths")
    return marks


@styled
def compare(fits: Mapping[str, Fit], names: Names = None) -> Figure:
    """Fits by name: their differences in AIC, and the derived quantities that all have, or else their paths.

    Args:
        fits: The fits, as a dict by name.
        names: The derived quantities to draw.

    Example:
        other = sceam.couple(stock, sceam.DSEM("", covariates, latent=["recdev"]), {"recruitment": "recdev"})
        sceam.plots.compare({"no arrows": sceam.fit(other), "linked": fit}, "ssb").savefig("compare.png")
    """
    _compare.check_fits(fits)
    series, labels = [yearly(fit) for fit in fits.values()], shared_labels(fit._labels for fit in fits.values())
    common = [name for name in series[0] if all(name in others for others in series)]
    names, rest = chosen(names, common, 5, "derived quantity in all the fits") if common or names else ([], "")
    figure, grid = panels(max(len(names), 1) + 1, 2, 2.3)
    marks = {} if names else _paths(grid[0], fits)
    for axes, name in zip(grid, names, strict=False):
        for number, (label, own) in enumerate(zip(fits, series, strict=True)):
            marks[str(label)] = _band(axes, own[name], 0.3 / len(fits), **_canvas.line_style(number))
        _finish_quantity(axes, next(iter(fits.values())), name)
        axes.set_ylabel(labels.units.get(name, ""))
    _canvas.add_legend(grid[0], marks, ncols=1 + (len(fits) > 4))
    reason = _ranking(grid[-1], fits)
    failed = [name for name, fit in fits.items() if not fit.converged]
    problem = f"NOT CONVERGED: {listed(failed)}. Do not use those numbers." if failed else ""
    return _canvas.finish(figure, "Fits compared", f"Estimates with 95% intervals.{rest} {reason}", labels, problem)
