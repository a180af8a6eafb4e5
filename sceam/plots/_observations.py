"""The assessment's fit to its data, and the residuals."""

import math

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from .._errors import InputError
from ..diagnostics.residuals import _residuals
from ..fitting._fit_arguments import Names
from ..fitting._result import Fit
from ..saving import _extra_tables
from . import _canvas
from ._canvas import BLUE, GREY, INK, RED, Figure, checked, chosen, finish_for, name_panel, on_time_axis, panels, styled

_BAR = "#C9CED3"


def observed(fit: Fit, binned: bool) -> pd.DataFrame:
    """The assessment's observations with their predictions: either those with bins, or those without."""
    table = _extra_tables.residuals(fit)
    return pd.DataFrame(columns=["variable"]) if table is None else table[table["bin"].notna() == binned]


def _unit(fit: Fit, name: str, default: str = "") -> str:
    """An observation that shares its name with a derived quantity, as catch may, need not share its unit."""
    shared = name in fit.derived_names or name in fit._inputs.get("families", ())
    return fit._labels.units.get(f"observation[{name}]", default if shared else fit._labels.units.get(name, default))


def _bin(name: str) -> str:
    return "age bin" if name.endswith("ages") else "length bin" if name.endswith("lengths") else "bin"


def _over_time(axes: Axes, rows: pd.DataFrame) -> np.ndarray:
    x = on_time_axis(axes, rows["time"])
    if x.min() == x.max():
        axes.set_xlim(x[0] - 2, x[0] + 2)
    return x


@styled
def indices(fit: Fit, names: Names = None) -> Figure:
    """The fit to each of the assessment's series with one number a year, such as indices and catch.

    Args:
        fit: The result of `sceam.fit`.
        names: The observations to draw.

    Example:
        sceam.plots.indices(fit).savefig("indices.png")
    """
    table = observed(checked(fit, "indices"), False)
    names, rest = chosen(names, table["variable"], 24, "index")
    figure, grid = panels(len(names), 2 if len(names) <= 8 else 3)
    for axes, name in zip(grid, names, strict=True):
        rows = table[table["variable"] == name].sort_values("time")
        x = _over_time(axes, rows)
        axes.vlines(x, rows["observed"] - 1.96 * rows["sd"], rows["observed"] + 1.96 * rows["sd"], color=_BAR, lw=1)
        axes.plot(x, rows["predicted"], color=BLUE, marker="_" if len(rows) == 1 else "")
        axes.plot(x, rows["observed"], "o", color=INK, markersize=3)
        name_panel(axes, name, _unit(fit, name))
    caption = "Points are data, give or take 1.96 sd of the observation, on the scale on which they are modelled."
    return finish_for(fit, figure, "Fits to indices", f"{caption} Lines are predictions.{rest}")


def _by_year(fit: Fit, name: str, table: pd.DataFrame) -> Figure:
    """Small panels, drawn in one set of axes since fifty real ones take seconds."""
    years, bins = table.groupby("time"), table["bin"].to_numpy(dtype=float)
    columns = min(len(years), 8 if len(years) > 24 else 6)
    rows, first, last = math.ceil(len(years) / columns), bins.min(), bins.max()
    span, top = 1.25 * (last - first + 1), np.nanmax(table[["observed", "predicted"]].to_numpy(), initial=1e-12)
    figure, (axes,) = panels(1, height=0.95 * rows)
    bars, lines = [], []
    for number, (year, one) in enumerate(years):
        left, base = span * (number % columns), -1.15 * top * (number // columns)
        x = left + one["bin"].to_numpy(dtype=float)
        for at, value in zip(x, base + one["observed"], strict=True):
            bars.append([(at - 0.42, base), (at - 0.42, value), (at + 0.42, value), (at + 0.42, base)])
        lines.append(np.column_stack([x, base + one["predicted"]]))
        axes.hlines(base, left + first - 0.5, left + last + 0.5, color=GREY, linewidth=0.5)
        axes.text(left + last + 0.5, base + 0.8 * top, str(year), ha="right", va="top", fontsize=8)
    axes.add_collection(PolyCollection(bars, facecolor=_BAR, linewidth=0))
    axes.add_collection(LineCollection(lines, color=BLUE, linewidth=1.2))
    marked = sorted({first, (first + last) // 2, last})
    axes.set_xticks([span * k + at for k in range(columns) for at in marked], [f"{at:.0f}" for at in marked] * columns)
    step = float(f"{0.6 * top:.1g}")
    axes.set_yticks([-1.15 * top * k + at for k in range(rows) for at in (0, step)], ["0", f"{step:g}"] * rows)
    axes.set(
        xlabel=_bin(name),
        xlim=(first - 1, span * (columns - 1) + last + 1),
        ylim=(-1.15 * top * (rows - 0.95), 1.04 * top),
    )
    axes.spines["bottom"].set_visible(False)
    name_panel(axes, "", _unit(fit, name, "proportion"))
    return finish_for(fit, figure, f"Fit to {name}", "Bars are data, and lines predictions. Bins count from 1.")


@styled
def compositions(fit: Fit, name: str | None = None) -> Figure:
    """The fit to one composition year by year or, without a name, to the mean over years of each.

    Args:
        fit: The result of `sceam.fit`.
        name: The name of a composition among the assessment's observations.

    Example:
        sceam.plots.compositions(fit).savefig("compositions.png")
    """
    table = observed(checked(fit, "compositions"), True)
    names, rest = chosen(name, table["variable"], 24, "composition")
    if name is not None:
        return _by_year(fit, names[0], table[table["variable"] == names[0]])
    figure, grid = panels(len(names))
    for axes, one in zip(grid, names, strict=True):
        rows = table[table["variable"] == one]
        # A bin that a year lacks, because it was pooled with another, holds none of that year's fish.
        means = rows.groupby("bin")[["observed", "predicted"]].sum() / rows["time"].nunique()
        axes.bar(means.index.to_numpy(dtype=float), means["observed"], color=_BAR)
        axes.plot(means.index.to_numpy(dtype=float), means["predicted"], "o-", color=BLUE)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(10, integer=True))
        axes.set_xlabel(_bin(one), fontsize=8, labelpad=1)
        name_panel(axes, one, _unit(fit, one, "proportion"))
    caption = f"Means over years. Bars are data, and lines predictions. Bins count from 1.{rest}"
    return finish_for(fit, figure, "Fits to compositions", caption)


def _bubbles(axes: Axes, x: np.ndarray, rows: pd.DataFrame) -> None:
    values = rows["residual"].to_numpy()
    bins, size = rows["bin"].to_numpy(dtype=float), 16 * np.minimum(np.abs(values), 6)
    for side, face, edge in ((values > 0, BLUE, BLUE), (values < 0, "none", RED)):
        axes.scatter(x[side], bins[side], size[side], facecolors=face, edgecolors=edge, linewidths=0.7, alpha=0.75)
    axes.yaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    axes.margins(y=0.08)


@styled
def residuals(fit: Fit, table: pd.DataFrame | None = None, *, names: Names = None) -> Figure:
    """Residuals over time, as bubbles for compositions.

    Args:
        fit: The result of `sceam.fit`.
        table: From `sceam.residuals(fit, kind)`. The default is the Pearson residuals of an assessment, or the
            one-step-ahead residuals of a lone DSEM.
        names: The observations or columns to draw.

    Example:
        sceam.plots.residuals(fit, sceam.residuals(fit, "one_step_ahead")).savefig("residuals.png")
    """
    title, kind = "Residuals", checked(fit, "residuals")._inputs["kind"]
    if table is None and kind == "assessment":
        title, table = "Pearson residuals", _extra_tables.residuals(fit)
    elif table is None:
        title, table = "One-step-ahead residuals", _residuals.residuals(fit)
    if not isinstance(table, pd.DataFrame) or not {"source", "time", "variable", "residual"} <= {*table}:
        raise InputError("There are no residuals to plot. Pass a table from sceam.residuals(fit, kind).")
    names, rest = chosen(names, table["variable"], 36, "series of residuals")
    groups = [rows for name in names for _, rows in table[table["variable"] == name].groupby("source", sort=False)]
    groups.sort(key=lambda rows: "bin" in rows and bool(rows["bin"].notna().any()))
    figure, grid = panels(len(groups), 2)
    caption = ""
    for axes, rows in zip(grid, groups, strict=True):
        x, name = _over_time(axes, rows), rows["variable"].iloc[0]
        if "bin" in rows and rows["bin"].notna().any():
            _bubbles(axes, x, rows)
            name_panel(axes, f"{name} (largest {rows['residual'].abs().max():.1f})", _bin(name))
            caption = (
                " A bubble's area is the size of its residual, up to 6: filled blue if positive, open if negative."
            )
            continue
        axes.axhspan(-1.96, 1.96, color=_canvas.PALE, linewidth=0, zorder=0)
        axes.vlines(x, 0, rows["residual"], color=GREY, linewidth=0.7)
        axes.scatter(x, rows["residual"], 10, np.where(rows["residual"] > 0, BLUE, RED), zorder=3)
        _canvas.zero_line(axes)
        name_panel(axes, name, "residual")
    caption = f"Positive where the data lie above the prediction. Grey spans \u00b11.96.{caption}{rest}"
    return finish_for(fit, figure, title, caption)
