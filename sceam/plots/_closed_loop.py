"""The results of a closed loop."""

import numpy as np

from .._errors import InputError
from ..fitting._fit_arguments import Names
from ..management.loop._result import MSE
from . import _canvas
from ._canvas import GREY, INK, Figure, name_panel, panels, spelt, styled

_MARKERS = "osD^v<>"
_BAND, _WORMS = (0.05, 0.95), 2


def _finish(study: MSE, figure: Figure, title: str, caption: str) -> Figure:
    problem = "" if study.converged else study.message.partition(". ")[0] + "."
    return _canvas.finish(figure, title, caption, study._labels, problem)


def _check(study: object, function: str) -> None:
    if not isinstance(study, MSE):
        raise InputError(f"plots.{function} takes the result of sceam.mse.")


@styled
def trade_off(study: MSE, x: str = "yield", y: Names = ("risk_1", "variability", "green")) -> Figure:
    """What each procedure gains in one metric and loses in others.

    Args:
        study: The result of `sceam.mse`.
        x: A metric from `study.definitions`. `y` is one or more others, with a panel for each.

    Example:
        sceam.plots.trade_off(study, "yield", "risk_3").savefig("trade-off.png")
    """
    _check(study, "trade_off")
    (across,), upright = (_canvas.chosen(one, study.definitions.index, 6, "metric")[0] for one in ([x], y))
    scores, (figure, every), marks = study.metrics.set_index(["metric", "procedure"]), panels(len(upright)), {}
    for axes, metric in zip(every, upright, strict=True):
        for number, name in enumerate(study.procedures):
            centre, error = scores.loc[[(across, name), (metric, name)]].to_numpy().T
            style = {"color": _canvas.line_style(number)["color"], "marker": _MARKERS[number % len(_MARKERS)]}
            bars = 1.96 * np.nan_to_num(error)
            marks[name] = axes.errorbar(*centre, bars[1], bars[0], markersize=6, linewidth=0.9, linestyle="", **style)
        name_panel(axes, metric)
        axes.set_xlabel(across)
    _canvas.add_legend(every[-1], marks, loc="upper left", bbox_to_anchor=(1, 1))
    caption = "The bars are 95% Monte Carlo intervals. Differences are paired, and so are often better known."
    return _finish(study, figure, "Trade-offs", caption)


@styled
def trajectories(study: MSE, procedures: Names = None) -> Figure:
    """The true biomass, F and catch under each procedure, beside what its assessments took them to be.

    Args:
        study: The result of `sceam.mse`.
        procedures: Which to draw. The default is the first six.

    Example:
        sceam.plots.trajectories(study).savefig("trajectories.png")
    """
    _check(study, "trajectories")
    names, note = _canvas.chosen(procedures, study.procedures, 6, "procedure")
    rows, points = study.trajectories, study.reference_points.median()
    history, levels = study._history.set_index("time").tail(20), [points["biomass_limit"], points["f_target"], np.nan]
    figure, every = panels(3 * len(names), height=1.7, sharex=True, sharey="col")
    for place, axes in enumerate(every):
        (number, column), colour = divmod(place, 3), _canvas.line_style(place // 3)["color"]
        variable = study.names[column]
        own = rows[(rows["procedure"] == names[number]) & (rows["variable"] == variable)]
        truth, estimate = (own.pivot(index="time", columns="replicate", values=key) for key in ("truth", "estimate"))
        times, (low, high) = _canvas.on_time_axis(axes, truth.index), truth.quantile(_BAND, axis=1).to_numpy()
        axes.fill_between(times, low, high, color=colour, alpha=0.2, linewidth=0)
        axes.plot(times, truth.iloc[:, :_WORMS].clip(upper=high.max()), color=colour, linewidth=0.5)
        axes.plot(times, truth.median(axis=1), color=colour, linewidth=1.8)
        axes.plot(estimate.dropna(how="all").median(axis=1), ".", color=INK, markersize=2.5)
        axes.plot(history[variable], color=GREY)
        axes.axhline(levels[column], color=GREY, linewidth=0.8, linestyle="--")
        name_panel(axes, f"{names[number]}: {spelt(variable)}", study._labels.units.get(variable, ""))
    for axes in every[:3]:
        axes.set_ylim(bottom=0)
    caption = (
        "The median and the central 90% of the true values, with two single replicates. Dots are the median of the "
        f"assessments' last-year estimates. The dashed lines are the limit biomass and the target F.{note}"
    )
    return _finish(study, figure, "Trajectories", caption)
