"""What all plots share: the style, the grid of panels, and the heading that carries the verdict."""

import functools
import io
import math
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ParamSpec

import matplotlib
import matplotlib.figure
import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from .._arguments import as_names
from .._errors import InputError, suggest
from ..fitting._fit_arguments import Names
from ..fitting._labels import Labels
from ..fitting._result import Fit

# The palette of Okabe and Ito, which people with any common colour blindness can tell apart.
BLUE, RED, GREEN, ORANGE, PINK, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
INK, GREY, PALE = "#222222", "#666666", "#F0F0F0"
COLOURS = (BLUE, RED, GREEN, ORANGE, PINK, SKY, INK)
NOT_CONVERGED = "NOT CONVERGED. Do not use these numbers."
WIDTH = 9.0
FIRST = ("ssb", "f", "recruitment")

_STYLE = {
    "text.parse_math": False,  # names are text, whatever dollar signs they hold
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "lines.linewidth": 1.4,
    "lines.markersize": 3.5,
    "figure.constrained_layout.h_pad": 0.07,
    "legend.frameon": False,
}
_Arguments = ParamSpec("_Arguments")


class Figure(matplotlib.figure.Figure):
    """A figure that pyplot does not hold on to, and that a notebook shows all the same."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def styled(plot: Callable[_Arguments, Figure]) -> Callable[_Arguments, Figure]:
    @functools.wraps(plot)
    def in_style(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> Figure:
        with matplotlib.rc_context(_STYLE), np.errstate(all="ignore"):  # type: ignore[arg-type]
            return plot(*arguments, **keywords)

    return in_style


def checked(fit: Fit, function: str) -> Fit:
    if not isinstance(fit, Fit):
        raise InputError(f"plots.{function} takes a fit, not a {type(fit).__name__}. Pass sceam.fit(model).")
    return fit


def chosen(names: Names, known: Iterable[str], most: int, what: str) -> tuple[list[str], str]:
    """The names asked for or else the first few, and a sentence on any that are left out."""
    known = list(dict.fromkeys(known))
    if not known:
        raise InputError(f"There is no {what} to plot.")
    if names is None:
        return known[:most], f" The first {most} of {len(known)} are shown." * (len(known) > most)
    names = as_names("names", names)
    for name in names or [""]:
        if name not in known:
            raise InputError(f"There is no {what} {name!r}. {suggest(name, known)}")
    return names, ""


def usual_first(names: Iterable[str]) -> list[str]:
    return sorted(dict.fromkeys(names), key=lambda name: FIRST.index(name) if name in FIRST else len(FIRST))


def panels(count: int, columns: int = 3, height: float = 1.9, **sharing: Any) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 and columns == 3 else min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(WIDTH, rows * max(height, 2.8 / rows) + 0.9), dpi=110, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def wrapped(text: str, width: int) -> str:
    return "\n".join(textwrap.wrap(text, width, break_on_hyphens=False)) or text


def name_panel(axes: Axes, title: str, unit: str = "") -> None:
    spec = axes.get_subplotspec()
    share = len(spec.colspan) / spec.get_gridspec().ncols if spec else 1
    axes.set_title(wrapped(title, int(102 * share)))
    axes.set_ylabel(wrapped(unit, 26), color=GREY, fontsize=8)


def finish(figure: Figure, title: str, caption: str, labels: Labels, problem: str = "") -> Figure:
    """Add the heading, which starts with any reason to distrust the plot, and a caption."""
    width = figure.get_figwidth()
    lines = [problem, " | ".join(filter(None, [title, str(labels)]))]
    heading = "\n".join(wrapped(line, int(10 * width)) for line in lines if line)
    figure.suptitle(heading, x=0.008, ha="left", fontsize=11, fontweight="bold", color=RED if problem else INK)
    figure.supxlabel(wrapped(caption, int(16.5 * width)), x=0.008, ha="left", fontsize=8, color=GREY)
    return figure


def finish_for(fit: Fit, figure: Figure, title: str, caption: str) -> Figure:
    return finish(figure, title, caption, fit._labels, "" if fit.converged else NOT_CONVERGED)


def add_legend(axes: Axes, entries: Mapping[str, Any], **options: Any) -> None:
    # matplotlib would drop a name that starts with an underscore.
    legend = axes.legend(list(entries.values()), ["entry"] * len(entries), fontsize=8, **options)
    for text, name in zip(legend.get_texts(), entries, strict=True):
        text.set_text(name)


def line_style(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": ("-", "--", "-.", ":")[number % 4]}


def on_time_axis(axes: Axes, times: Sequence[Any] | pd.Series | pd.Index) -> np.ndarray:
    """The times as positions, after giving the axis ticks that suit them."""
    index = pd.Index(list(times))
    if isinstance(index, pd.PeriodIndex):
        locator = dates.AutoDateLocator(minticks=2, maxticks=6)
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        return dates.date2num(index.to_timestamp().to_numpy())
    axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    return index.to_numpy(dtype=float)


def mark_forecast(axes: Axes, last_year: float | None) -> None:
    """Shade what lies after the last year with data."""
    left, right = axes.get_xlim()
    if last_year is not None and axes.dataLim.x1 > last_year + 0.5:
        axes.axvspan(last_year + 0.5, right, color=PALE, zorder=0, linewidth=0)
        axes.set_xlim(left, right)


def from_zero(axes: Axes) -> None:
    """Start the axis of a quantity that is never negative at zero, so that changes look their size."""
    if axes.dataLim.y0 >= 0 and 0 < axes.dataLim.y1 < math.inf:
        axes.set_ylim(0, 1.08 * axes.dataLim.y1)


def zero_line(axes: Axes) -> None:
    axes.axhline(0, color=GREY, linewidth=0.6, zorder=1)


def spelt(name: str) -> str:
    """A derived quantity as assessors write it."""
    return {"ssb": "SSB", "f": "F", "fbar": "Fbar"}.get(name, name)
