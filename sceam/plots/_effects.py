"""Total effects, lag by lag."""

import warnings
from typing import Any

from matplotlib import ticker

from .._errors import ConvergenceWarning, InputError
from ..causal import _total_effects
from ..fitting._fit_arguments import Names
from ..fitting._result import Fit
from . import _canvas
from ._canvas import INK, Figure, checked, styled
from ._series import with_limits

_MOST = 24


@styled
def total_effects(fit: Fit, target: Names = None, **options: Any) -> Figure:
    """A panel for each variable that acts on a target, directly or not: the effect by lag, with its 95% interval.

    Args:
        fit: The result of `sceam.fit`.
        target: By default the columns that drive the assessment, or all of a lone DSEM.
        options: Those of `sceam.total_effects`: source, max_lag, kind, times and at.

    Example:
        sceam.plots.total_effects(fit, "recdev", max_lag=5).savefig("effects.png")
    """
    linked = list(checked(fit, "total_effects")._inputs.get("links", {}).values())
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # the heading says it
        table = _total_effects.total_effects(fit, target=(linked or None) if target is None else target, **options)
    acting = [(ends, rows) for ends, rows in table.groupby(["source", "target"], sort=False) if rows["total"].any()]
    # A variable's effect on itself is worth a panel only where there is no other.
    pairs = [pair for pair in acting if pair[0][0] != pair[0][1]]
    pairs = pairs or [pair for pair in acting if pair[1].loc[pair[1]["lag"] != 0, "total"].any()]
    if not pairs:
        raise InputError("No variable acts on the target, so there is no effect to plot. Choose another `target`.")
    rest = f" The first {_MOST} of {len(pairs)} are shown: choose a target or a source." * (len(pairs) > _MOST)
    one_target = len({ends[1] for ends, _ in pairs}) == 1
    figure, grid = _canvas.panels(len(pairs[:_MOST]), sharey=one_target)
    # Under any other link, the state does not have the unit of the data.
    plain = [name for name, family in fit._inputs["families"].items() if family["link"] == "identity"]
    units, marks = {name: unit for name, unit in fit._labels.units.items() if name in plain}, {}
    for axes, ((source, effect), rows) in zip(grid, pairs, strict=False):
        cases = list(rows.groupby("time", sort=False)) if "time" in rows else [("", rows)]
        for number, (time, case) in enumerate(cases):
            case = with_limits(case.assign(estimate=case["total"], std_error=case["total_std_error"]), False)
            x, colour = case["lag"] + 0.5 * ((number + 0.5) / len(cases) - 0.5), _canvas.line_style(number)["color"]
            axes.vlines(x, case["lower"], case["upper"], color=colour)
            marks[f"pushed in {time}"] = axes.plot(x, case["total"], "o", color=colour, markersize=5)[0]
            axes.plot(x, case["direct"].where(case["direct"] != 0), "_", color=INK, markersize=13)
        _canvas.zero_line(axes)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
        axes.set_xlabel("lag", fontsize=8, labelpad=1)
        axes.margins(x=0.1)
        unit = f"{units.get(effect, 'units')} per {units.get(source, 'unit')}" if {source, effect} & {*units} else ""
        _canvas.name_panel(axes, f"{source} \u2192 {effect}", unit)
    if "time" in table:
        _canvas.add_legend(grid[0], marks)
    push = "held from then on" if options.get("kind") == "press" else "at one time"
    caption = (
        f"The change in the target for one more unit of the source {push}, on the scale of the states. Points are "
        f"total effects with 95% intervals, and black dashes their direct part.{rest}"
    )
    return _canvas.finish_for(fit, figure, "Total effects", caption)
