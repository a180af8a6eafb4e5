"""Status and catch options."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from .._errors import InputError
from ..management._catch_options import CatchOptions
from ..management._status import Status
from . import _canvas
from ._canvas import GREEN, GREY, INK, NOT_CONVERGED, ORANGE, RED, Figure, name_panel, panels, spelt, styled


def _region(last: pd.Series, level: float) -> np.ndarray:
    """The outline of a year's joint lognormal region."""
    angle, rho = np.linspace(0, 2 * np.pi, 200), np.nan_to_num(last["correlation"]).clip(-1, 1)
    circle = np.array([np.cos(angle), rho * np.cos(angle) + np.sqrt(1 - rho**2) * np.sin(angle)])
    centre, sds = (last[[f"biomass_{key}", f"f_{key}"]].to_numpy(float)[:, None] for key in ("ratio", "log_sd"))
    return centre * np.exp(np.sqrt(special.chdtri(2, 1 - level)) * sds * circle)


def _quadrants(axes: Axes, right: float, top: float) -> None:
    for sides, heights, colour in (
        ((0, 1), (1, top), RED),
        ((1, right), (1, top), ORANGE),
        ((0, 1), (0, 1), "#F0E442"),
        ((1, right), (0, 1), GREEN),
    ):
        axes.fill_between(sides, *heights, color=colour, alpha=0.22, linewidth=0)
    axes.set(xlim=(0, right), ylim=(0, top))


@styled
def kobe(status: Status) -> Figure:
    """The Kobe plot: the path of biomass and F relative to their targets, with the last year's joint uncertainty.

    Args:
        status: The result of `sceam.status`.

    Example:
        sceam.plots.kobe(sceam.status(fit)).savefig("kobe.png")
    """
    if not isinstance(status, Status):
        raise InputError("plots.kobe takes the result of sceam.status(fit).")
    rows = status.table.replace(np.inf, np.nan).dropna(subset=["biomass_ratio", "f_ratio"])
    if not len(rows):
        raise InputError("There is no Kobe plot, since a target does not exist. Choose another Basis.")
    figure, (axes,) = panels(1, height=4.4)
    path, region = rows[["biomass_ratio", "f_ratio"]].to_numpy().T, _region(rows.iloc[-1], status.level)
    ends = np.maximum(path.max(1), 1.4)
    _quadrants(axes, *1.06 * np.fmax(ends, np.minimum(region.max(1), 2 * ends)))
    axes.axvline(status.limit, color=INK, linewidth=0.8, linestyle="--")
    axes.plot(*path, "o-", color=GREY, linewidth=0.8, markersize=2.5)
    axes.fill(*region, facecolor="white", edgecolor=INK, alpha=0.6, linewidth=0.8)
    for row, marker in ((0, "s"), (-1, "o")):
        axes.plot(*path[:, row], marker, color=INK, markersize=6)
        axes.annotate(f"{rows['time'].iloc[row]:g}", path[:, row], xytext=(6, 5), textcoords="offset points")
    biomass, f = map(spelt, status.names)
    axes.set(xlabel=f"{biomass} / target", ylabel=f"{f} / target")
    caption = "Green is above the target biomass and below the target F. The dashed line is the limit."
    caption += f" The outline is the last year's {100 * status.level:g}% region." * bool(np.isfinite(region).all())
    return _canvas.finish(figure, "Kobe plot", caption, status._labels, "" if status.converged else NOT_CONVERGED)


@styled
def catch_options(options: CatchOptions, scenario: str | None = None) -> Figure:
    """The catch, F and biomass that each option projects.

    Args:
        options: The result of `sceam.catch_options`.
        scenario: Which to draw, if it has several. The default is the first.

    Example:
        sceam.plots.catch_options(sceam.catch_options(fit, years=10)).savefig("options.png")
    """
    if not isinstance(options, CatchOptions):
        raise InputError("plots.catch_options takes the result of sceam.catch_options(fit).")
    rows, title = options.projections, "Catch options"
    if "scenario" in rows or scenario is not None:
        scenario = _canvas.chosen(scenario, rows.get("scenario", ()), 1, "scenario")[0][0]
        rows, title = rows[rows["scenario"] == scenario], f"{title}: {scenario}"
    (figure, every), lines = panels(3), {}
    for axes, name in zip(every, options.names, strict=True):
        for number, (option, own) in enumerate(rows[rows["variable"] == name].groupby("option", sort=False)):
            times, style = _canvas.on_time_axis(axes, own["time"]), _canvas.line_style(number)
            lines[option] = axes.plot(times, own["estimate"], marker="o", **style)[0]
            axes.fill_between(times, own["lower"], own["upper"], color=style["color"], alpha=0.08, linewidth=0)
        name_panel(axes, spelt(name), options._labels.units.get(name, ""))
        _canvas.from_zero(axes)
    _canvas.add_legend(every[-1], lines, loc="upper left", bbox_to_anchor=(1, 1))
    caption = f"The bands are {100 * options.level:g}% intervals."
    return _canvas.finish(figure, title, caption, options._labels, "" if options.converged else NOT_CONVERGED)
